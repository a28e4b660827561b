"""The fitted curve of each row of a panel, cheap to evaluate at any fees."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fee_econ.arrays import Floats, Ints
from fee_econ.estimators.response.fees import Kinks
from fee_econ.estimators.response.likelihood import Link


@dataclass(frozen=True)
class SensitivityChange:
    """Sensitivity moved steadily from the time `start` to `end`, or jumped if they are the same.

    `size` is the change as a share of the panel's mean sensitivity, which has the share `done` of
    it. `date_error` is the error in `size` that comes of not knowing when.
    """

    start: float
    end: float
    size: float
    done: float
    date_error: float

    @property
    def strengths(self) -> tuple[float, float]:
        """Sensitivity before and after, as multiples of the mean."""
        return 1 - self.size * self.done, 1 + self.size * (1 - self.done)

    def path(self, times: Floats) -> Floats:
        """The share of the change that had happened by these times, less `done`."""
        if self.end == self.start:
            return (times >= self.start) - self.done
        return np.clip((times - self.start) / (self.end - self.start), 0, 1) - self.done


@dataclass(frozen=True, eq=False)
class FeeAxis:
    """Each row's usual fee and the range of its market's, and the row that precedes it, or -1."""

    lowest: Floats
    usual: Floats
    highest: Floats
    scale: float
    previous: Ints | None

    def distance(self, fees: Floats) -> Floats:
        """The fee on the model's scale."""
        return (fees - self.usual) / self.scale

    def square(self, fees: Floats) -> Floats:
        """The squared distance less its mean. Beyond the fees tested it goes on as a line."""
        inside = self.distance(np.clip(fees, self.lowest, self.highest))
        return inside * (2 * self.distance(fees) - inside) - 1

    def earlier(self, fees: Floats) -> Floats:
        """The fee of the period before; a row's own, if there is none."""
        if self.previous is None:
            return fees
        return np.where(self.previous < 0, fees, fees[..., self.previous])


@dataclass(frozen=True, eq=False)
class RowCurves:
    """Each row's coefficients. If orders are put off, `before` has the previous rows' curves."""

    axis: FeeAxis
    link: Link
    level: Floats
    slope: Floats
    bend: Floats | None = None
    carry: Floats | None = None
    kinks: tuple[Kinks, Floats] | None = None
    before: RowCurves | None = None

    def take(self, rows: Ints) -> RowCurves:
        """The curves of some rows, without carry-over."""
        old = self.axis
        axis = FeeAxis(old.lowest[rows], old.usual[rows], old.highest[rows], old.scale, None)
        bend = None if self.bend is None else self.bend[rows]
        level, slope = self.level[rows], self.slope[rows]
        return replace(self, axis=axis, level=level, slope=slope, bend=bend, carry=None)

    def along(self, fees: Floats) -> Floats:
        """The distance at which each row's tangent loses the orders that its curve does."""
        usual = self(self.axis.usual)
        tangent = self.slope * (
            self.link.unit if self.link.additive else self.link.rate(self.level)
        )
        return (self(fees) - usual) / np.where(tangent == 0, np.inf, tangent)

    def predictor(self, fees: Floats, previous_fees: Floats | None = None) -> Floats:
        """The linear predictor at these fees."""
        axis = self.axis
        value = self.level + self.slope * axis.distance(fees)
        if self.bend is not None:
            value += self.bend * axis.square(fees)
        if self.kinks is not None:
            value += self.kinks[0].effect(fees, self.kinks[1])
        if self.carry is not None:
            earlier = axis.earlier(fees) if previous_fees is None else previous_fees
            value += self.carry * (self.before.along if self.before else axis.distance)(earlier)
        return value

    def __call__(self, fees: Floats, previous_fees: Floats | None = None) -> Floats:
        """The expectation for one unit of exposure."""
        return self.link.rate(self.predictor(fees, previous_fees))
