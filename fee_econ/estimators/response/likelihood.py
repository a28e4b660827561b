"""How the predictor becomes expected orders, and how far orders scatter around that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from fee_econ.arrays import Floats

_LOG_LIMIT = 30.0
_NOISE_ROWS = 50_000


@dataclass(frozen=True)
class Link:
    """Expected orders for one unit of exposure: ``unit * exp(predictor)``, or without the exp."""

    additive: bool
    unit: float

    def rate(self, predictor: Floats) -> Floats:
        """The expectation, which on an additive link may be negative."""
        if self.additive:
            return self.unit * predictor
        return self.unit * np.exp(np.clip(predictor, -_LOG_LIMIT, _LOG_LIMIT))

    def predictor(self, rate: Floats) -> Floats:
        """The inverse of `rate`."""
        relative = rate / self.unit
        return relative if self.additive else np.log(np.maximum(relative, 1e-6))


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is explained. If `truncated`, rows with a count of zero were never recorded."""

    values: Floats
    exposure: Floats
    weights: Floats
    truncated: bool = False

    @property
    def unit(self) -> float:
        """The typical value for one unit of exposure."""
        return float(np.abs(self.values).sum() / self.exposure.sum())

    def moments(self, link: Link, predictor: Floats) -> tuple[Floats, Floats]:
        """Each row's mean, and its derivative in the predictor."""
        mean = self.exposure * link.rate(predictor)
        if link.additive:
            return mean, self.exposure * link.unit
        if not self.truncated:
            return mean, mean
        seen = mean / -np.expm1(-mean)
        return seen, np.maximum(seen * (1 + mean - seen), 1e-9)


@dataclass(frozen=True)
class VarianceFunction:
    """Variance as a constant, plus a part like a count's, plus a part like a common shock's.

    The first alone gives least squares, the second Poisson, and the last two negative binomial.
    """

    parts: tuple[float, ...] = (0.0, 1.0, 0.01)

    @staticmethod
    def _columns(outcome: Outcome, mean: Floats, derivative: Floats) -> list[Floats]:
        count = derivative if outcome.truncated else np.abs(mean)
        return [np.ones(len(mean)), count, count**2]

    def variance(self, outcome: Outcome, mean: Floats, derivative: Floats) -> Floats:
        """Each row's variance."""
        columns = self._columns(outcome, mean, derivative)
        variance = sum(part * column for part, column in zip(self.parts, columns, strict=True))
        # No row may count for too much: not one that is fitted exactly, nor one expected to be
        # empty on an additive link.
        least = 1e-7 * derivative**2 if mean is derivative else 0.01 * np.median(variance)
        return np.maximum(variance, least + 1e-12 * np.mean(derivative**2))

    def refitted(
        self, outcome: Outcome, mean: Floats, derivative: Floats, used: float
    ) -> VarianceFunction:
        """The parts that best explain the squared residuals of a fit with `used` parameters."""
        n = len(mean)
        rows = np.random.default_rng(0).integers(n, size=_NOISE_ROWS) if n > _NOISE_ROWS else ...
        columns = np.column_stack([c[rows] for c in self._columns(outcome, mean, derivative)])
        squares = (outcome.values - mean)[rows] ** 2 * n / (n - used)
        parts = np.array(self.parts)
        for _ in range(2):
            variance = columns @ parts
            if not variance.any():
                break
            steadied = variance + 0.25 * np.median(variance) + 1e-3 * variance.mean()
            root = np.sqrt(outcome.weights[rows]) / steadied
            weighted = columns * root[:, None]
            lengths = np.linalg.norm(weighted, axis=0)
            parts = optimize.nnls(weighted / lengths, squares * root)[0] / lengths
        return VarianceFunction(tuple(parts.tolist())) if parts.any() else self
