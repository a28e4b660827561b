"""Intervals, tests, and the distribution that a Wald statistic is referred to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from scipy import stats

from fee_econ.display import number
from fee_econ.errors import require_fraction


def normal_quantile(level: float) -> float:
    """The standard errors on either side of a normal interval: 1.96 for a `level` of 0.95."""
    require_fraction("level", level)
    return float(stats.norm.isf((1 - level) / 2))


class Interval(NamedTuple):
    """The two ends of an interval."""

    low: float
    high: float


@dataclass(frozen=True)
class HypothesisTest:
    """A test statistic with its null hypothesis, reference distribution and p-value."""

    name: str
    null: str
    statistic: float
    distribution: str
    p_value: float

    def __str__(self) -> str:
        p_value = "p < 0.0001" if self.p_value < 1e-4 else f"p = {self.p_value:.3g}"
        return f"{self.distribution} = {number(self.statistic, 3)}, {p_value}"


class Reference(NamedTuple):
    """A Wald statistic over its restrictions is `scale` times an F with `df` below the line."""

    scale: float
    df: float

    def critical(self, level: float, n_restrictions: int = 1) -> float:
        """The value that the statistic stays below with probability `level`."""
        return self.scale * float(stats.f.ppf(level, n_restrictions, self.df))
