"""The fees that a panel tested: their usual level, their range, and a basis for their curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.estimators.response.segments import Factor, Labels

_MOST_KNOTS, _FEWEST_KNOTS = 9, 4


@dataclass(frozen=True, eq=False)
class FeeRange:
    """The lowest, mean and highest fee at each level of a factor. A new level gets the overall."""

    factor: Factor
    table: Floats

    @classmethod
    def learn(cls, labels: Labels, factor: Factor) -> FeeRange:
        """The ranges in a panel."""
        fees, measures = pd.Series(labels.panel.fees), ["min", "mean", "max"]
        by_level = fees.groupby(factor.codes(labels)).agg(measures)
        return cls(factor, np.vstack([by_level, fees.agg(measures)]))

    def of_rows(self, labels: Labels) -> Floats:
        """Three rows, lowest, mean and highest, with a column for each of the panel's rows."""
        return self.table.T.take(self.factor.codes(labels), axis=1)


def tested(ranges: Sequence[FeeRange], labels: Labels) -> tuple[Floats, Floats]:
    """For each row, the fees that lie in all of its `ranges`, and its own."""
    lowest, _, highest = np.stack([each.of_rows(labels) for each in ranges], axis=1)
    fees, low, high = labels.panel.fees, lowest.max(axis=0), highest.min(axis=0)
    return np.minimum(low, fees), np.maximum(high, fees)


@dataclass(frozen=True, eq=False)
class Kinks:
    """Departures from a smooth curve at the fees tested, as at a round number or at no fee."""

    knots: Floats

    @classmethod
    def learn(cls, fees: Floats) -> Kinks | None:
        """Knots at the fees tested, or at their quantiles. None if there are too few."""
        knots = np.sort(pd.unique(fees.round(9)))
        if len(knots) > _MOST_KNOTS:
            knots = np.unique(np.quantile(fees, np.linspace(0, 1, _MOST_KNOTS), method="nearest"))
        knots = knots[np.append(True, np.diff(knots) > 1e-3 * np.ptp(knots))]
        return cls(knots) if len(knots) >= _FEWEST_KNOTS else None

    @property
    def precision(self) -> Floats:
        """That of a Brownian bridge at the inner knots, so that near fees have like effects."""
        differences = np.diff(np.eye(len(self.knots)), axis=0)[:, 1:-1]
        return differences.T @ (differences / np.diff(self.knots)[:, None]) * np.ptp(self.knots) / 4

    def effect(self, fees: Floats, coefficients: Floats) -> Floats:
        """The departure at each fee. It is zero at both ends of the range, and outside it."""
        return np.interp(fees, self.knots, np.concatenate([[0.0], coefficients, [0.0]]))

    def basis(self, fees: Floats) -> Floats:
        """The matrix that `effect` applies."""
        return np.column_stack([self.effect(fees, unit) for unit in np.eye(len(self.knots) - 2)])
