"""A confidence set on the real line, which may be empty, split or unbounded."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from fee_econ.display import number
from fee_econ.inference.covariance import Interval


def _inverse(value: float, at_zero: float) -> float:
    return 1 / value if value else at_zero


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A union of closed intervals, in increasing order. Test a value with ``value in set``.

    Examples
    --------
    >>> split = ConfidenceSet.of([(-math.inf, -2), (20, math.inf)], level=0.95)
    >>> print(split)
    (-∞, -2] ∪ [20, ∞)
    >>> 0 in split, split.is_bounded
    (False, False)
    """

    intervals: tuple[Interval, ...]
    level: float
    simulated: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, intervals: Iterable[tuple[float, float]], level: float) -> ConfidenceSet:
        """The union of `intervals`, merged where they touch."""
        merged: list[Interval] = []
        for low, high in sorted(intervals):
            if merged and low <= merged[-1].high:
                merged[-1] = Interval(merged[-1].low, max(float(high), merged[-1].high))
            else:
                merged.append(Interval(float(low), float(high)))
        return cls(tuple(merged), level)

    def labelled(self, simulated: bool) -> ConfidenceSet:
        """The same set, marked as coming from `simulated` data or not."""
        return replace(self, simulated=simulated)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected, as happens when instruments disagree."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether the set has no infinite end."""
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    @property
    def hull(self) -> Interval:
        """The least interval around the set; the whole line if the set is empty."""
        if self.is_empty:
            return Interval(-math.inf, math.inf)
        return Interval(self.intervals[0].low, self.intervals[-1].high)

    @property
    def sign(self) -> int:
        """-1 or 1 if every value in the set has that sign, and otherwise 0."""
        return int(self.hull.low > 0) - int(self.hull.high < 0)

    def scaled(self, factor: float) -> ConfidenceSet:
        """The set of ``factor * value``."""
        ends = [(factor * low, factor * high) if factor else (0, 0) for low, high in self.intervals]
        return self.of([(min(pair), max(pair)) for pair in ends], self.level)

    def reciprocal(self) -> ConfidenceSet:
        """The set of ``1 / value``. An interval around zero becomes two rays, and the reverse."""
        pieces = []
        for low, high in self.intervals:
            if low < 0:
                pieces.append((_inverse(min(high, 0), -math.inf), 1 / low + 0.0))
            if high > 0:
                pieces.append((1 / high, _inverse(max(low, 0), math.inf)))
        return self.of(pieces, self.level)

    def __str__(self) -> str:
        pieces = [
            f"{'(['[math.isfinite(low)]}{number(low)}, {number(high)}{')]'[math.isfinite(high)]}"
            for low, high in self.intervals
        ]
        return " ∪ ".join(pieces) or "empty"

    def __repr__(self) -> str:
        return f"{100 * self.level:g}% confidence set: {self}"
