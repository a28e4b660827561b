r"""Each arm's mean against the control's, within strata and net of what customers did before.

For an outcome :math:`y` and earlier values :math:`x`, CUPED compares the means of
:math:`y - \theta (x - \bar x)`, where :math:`\theta` is the slope of :math:`y` on :math:`x` in all
arms together. Errors are summed by customer, who may be in one arm and later in another.

References
----------
Deng, Xu, Kohavi and Walker (2013), "Improving the Sensitivity of Online Controlled Experiments by
Utilizing Pre-Experiment Data", *WSDM*. Zou and Donner (2008), "Construction of Confidence Limits
about Effect Measures: A General Approach", *Statistics in Medicine* 27.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.experiments.customers.trial import Trial
from fee_econ.inference.covariance import Interval


@dataclass(frozen=True, eq=False)
class Contrast:
    """An arm's mean, `own`, and the control's, `base`, over the same strata.

    `errors` has a row for each, with each customer's part in its error. `step` is what one more
    buyer would add to each mean, for an outcome that is never negative; otherwise it is None.
    """

    own: float
    base: float
    errors: Floats
    step: tuple[float, float] | None = None

    @cached_property
    def covariance(self) -> Floats:
        """Of the two means."""
        return self.errors @ self.errors.T

    @property
    def difference(self) -> float:
        """`own` less `base`."""
        # A measure that is the same in every order differs by rounding error alone.
        return 0.0 if math.isclose(self.own, self.base, rel_tol=1e-12) else self.own - self.base

    @property
    def std_error(self) -> float:
        """Of the `difference`."""
        return math.sqrt(max(np.array([1, -1]) @ self.covariance @ [1, -1], 0))

    @property
    def is_relative(self) -> bool:
        """Whether `base` is far enough from zero to give the difference as a share of it."""
        return abs(self.base) > 3 * math.sqrt(self.covariance[1, 1])

    @property
    def share(self) -> float:
        """The `difference` as a share of `base`."""
        return self.difference / abs(self.base) if self.base else math.nan

    @property
    def share_errors(self) -> Floats:
        """Each customer's part in the error of `share`."""
        return (self.errors[0] - self.own / self.base * self.errors[1]) / abs(self.base)

    def over(self, other: Contrast) -> Contrast:
        """Both means as ratios to those of `other`, such as fees over orders."""
        below = np.array([other.own or math.nan, other.base or math.nan])
        ratios = [self.own, self.base] / below
        errors = (self.errors - ratios[:, None] * other.errors) / below[:, None]
        return Contrast(ratios[0], ratios[1], errors)

    def _margins(self, which: int, critical: float) -> tuple[float, float]:
        """How far one mean may lie below and above its estimate: for sales, as far as a count."""
        mean = (self.own, self.base)[which]
        margin = critical * math.sqrt(self.covariance[which, which])
        if self.step is None:
            return margin, margin
        if mean <= self.step[which] / 1e6:
            return margin, max(margin, critical**2 * self.step[which])
        factor = math.exp(2 * math.asinh(margin / mean / 2))
        return mean * (1 - 1 / factor), mean * (factor - 1)

    def _ends(self, critical: tuple[float, float]) -> list[tuple[float, float, float]]:
        """For the lower end and the upper: the two means' margins, and their covariance."""
        spread = math.sqrt(self.covariance[0, 0] * self.covariance[1, 1])
        correlation = self.covariance[0, 1] / spread if spread else 0.0
        pairs = [
            (self._margins(0, c)[up], self._margins(1, c)[1 - up]) for up, c in enumerate(critical)
        ]
        return [(own, base, correlation * own * base) for own, base in pairs]

    def interval(self, critical: tuple[float, float]) -> Interval:
        """For the `difference`, given the critical values of the lower end and the upper."""
        below, above = (
            math.sqrt(max(a * a + b * b - 2 * ab, 0)) for a, b, ab in self._ends(critical)
        )
        return Interval(self.difference - below, self.difference + above)

    def share_interval(self, critical: tuple[float, float]) -> Interval:
        """For the `share`, by Fieller's method. It holds zero if and only if `interval` does."""
        roots = []
        for side, (own, base, both) in zip((-1, 1), self._ends(critical), strict=True):
            a, b, c = self.base**2 - base**2, self.own * self.base - both, self.own**2 - own**2
            below = b + math.sqrt(max(b * b - a * c, 0))
            if min(self.own, self.base, below, c if side < 0 else a) > 0:
                roots.append(c / below - 1 if side < 0 else below / a - 1)
        scale = abs(self.base) or math.nan
        return Interval(
            *(roots if len(roots) == 2 else (e / scale for e in self.interval(critical)))
        )


class Comparer:
    """Compares the arms over the spells that have a `count`.

    Markets weigh by their size, since an arm would be shipped to all of them. Within a market, a
    stage or cohort weighs more the more evenly it was split.
    """

    def __init__(self, trial: Trial, count: Floats) -> None:
        self.trial, self.count, arms = trial, count, len(trial.names)
        self._stratum, market, _ = trial.strata
        self._cell = self._stratum * arms + trial.arm
        self._sizes = sizes = np.bincount(self._cell, count, len(market) * arms).reshape(-1, arms)
        self._whole = whole = sizes.sum(axis=1, keepdims=True)
        base = sizes[:, [trial.control]]
        precision = sizes * base / np.maximum(sizes + base, 1e-100)
        precision[:, trial.control] = (whole * (base > 0))[:, 0]
        self.weights = np.zeros(sizes.shape)
        for arm, within in enumerate(precision.T):
            share = np.bincount(market, whole[:, 0] * (within > 0)) / np.maximum(
                np.bincount(market, within), 1e-100
            )
            self.weights[:, arm] = within * share[market]
        self.reach = self.weights.sum(axis=0) / max(whole.sum(), 1e-100)
        # A customer's mean is the sum of the means of their spells.
        self.stages = whole.sum() / max(count.reshape(-1, trial.size).max(axis=0).sum(), 1e-100)
        self.weights *= self.stages / np.maximum(self.weights.sum(axis=0), 1e-100)
        self._root = np.sqrt(count)

    def _centred(self, values: Floats) -> Floats:
        if len(self._whole) == 1:
            return values - self.count @ values / self._whole[0, 0]
        sums = np.bincount(self._stratum, self.count * values, len(self._whole))
        return values - (sums / np.maximum(self._whole[:, 0], 1e-100))[self._stratum]

    def _adjusted(self, outcome: Floats, covariates: Sequence[Floats]) -> Floats:
        if not covariates:
            return outcome
        centred = np.array([self._centred(values) for values in covariates])
        weighted = centred * self.count
        gram = weighted @ centred.T
        scale = np.sqrt(np.diag(gram)) + 1e-100
        slopes = np.linalg.lstsq(gram / np.outer(scale, scale), weighted @ outcome / scale, 1e-10)[
            0
        ]
        return outcome - slopes / scale @ centred

    def compare(
        self, outcome: Floats, covariates: Sequence[Floats] = (), offers: Floats | None = None
    ) -> dict[int, Contrast]:
        """For each arm that shares a stratum with the control, the control itself included.

        `offers` is the least that a sale would add to the outcome in each arm.
        """
        trial, sizes, total = self.trial, self._sizes, self._whole.sum()
        # A covariate needs many buyers to estimate its slope.
        covariates = covariates[: int(np.count_nonzero(outcome)) // 20]
        adjusted = self._adjusted(outcome, covariates)
        sums = np.bincount(self._cell, self.count * adjusted, sizes.size).reshape(sizes.shape)
        means = sums / np.maximum(sizes, 1e-100)
        # A lone customer shows no spread about their own mean, so the arm's stands in.
        centres = np.where(sizes > 1, means, sums.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1))
        errors = (adjusted - centres.ravel()[self._cell]) * self._root
        spare = max(total - 1, 1) / max(total - max(len(covariates), 1), 1)
        scale = np.sqrt(spare / np.maximum(sizes * (sizes - 1), 1))
        sale = self.count @ outcome / max(float(self.count @ (outcome > 0)), 1)
        counts, contrasts = outcome.min() >= 0, {}
        for arm in np.flatnonzero(self.reach > 0).tolist():
            pair, weights, parts = (
                (arm, trial.control),
                self.weights[:, arm],
                np.empty((2, trial.size)),
            )
            for part, each in zip(parts, pair, strict=True):
                factors = np.zeros(sizes.shape)
                factors[:, each] = weights * scale[:, each]
                (factors.ravel()[self._cell] * errors).reshape(-1, trial.size).sum(axis=0, out=part)
            own, base = (float(weights @ means[:, each]) for each in pair)
            largest = sale if offers is None else np.fmax(sale, offers[arm])
            step = largest / sizes[:, arm].sum(), sale / sizes[:, trial.control].sum()
            contrasts[arm] = Contrast(own, base, parts, step if counts else None)
        return contrasts
