"""Comparisons between markets in long form, and the estimating equation that pools them.

A *cohort* is the markets that changed their fee on one date, with the markets that they are
compared with. A *cell* is one cohort in one period, and it has one row for each of those markets.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints

_MAX_STEPS, _SETTLED = 60, 1e-9


class CellSums(NamedTuple):
    """Sums of orders y and of their means m, weighted by the anchor a or by the dose d."""

    ay: Floats
    am: Floats
    amd: Floats
    dy: Floats
    dm: Floats
    dmd: Floats

    def by(self, groups: Ints) -> CellSums:
        """The totals of these sums in each group."""
        return CellSums._make(np.bincount(groups, values) for values in self)

    def _per_anchor(self, values: Floats) -> Floats:
        return np.divide(values, self.am, out=np.zeros(values.shape), where=self.am > 0)

    @property
    def shock(self) -> Floats:
        """The common shock: how the comparison markets did, against their baseline."""
        return self._per_anchor(self.ay)

    @property
    def mean_dose(self) -> Floats:
        """The dose that each unit of the anchor offsets."""
        return self._per_anchor(self.dm)

    @property
    def score(self) -> Floats:
        """Orders beyond those expected, weighted by the dose."""
        return (self.dy - self.dm * self.shock) * (self.am > 0)

    @property
    def information(self) -> Floats:
        """How fast the score falls as the semi-elasticity rises."""
        return (self.dmd - self.mean_dose * self.amd) * self.shock


@dataclass(frozen=True, eq=False)
class Stack:
    """Rows of markets, and the `cells` that they belong to.

    A row's `baseline` is the orders that it would have with no shock and no change. Its `dose` is
    its change of fee; in an earlier period, the change that is to come. Rows count toward the
    common shock in proportion to their `anchor`. `cells` has the columns ``cohort``, ``period``,
    ``since`` (the change), ``lag`` (since the middle of the baseline), ``in_baseline``, ``weight``.
    """

    cell: Ints
    market: Ints
    orders: Floats
    baseline: Floats
    dose: Floats
    anchor: Floats
    cells: pd.DataFrame

    @classmethod
    def joined(cls, cohorts: list[Stack]) -> Stack:
        """One stack of several cohorts, numbered in order."""
        starts = np.cumsum([0, *(len(cohort.cells) for cohort in cohorts)])
        columns = ("market", "orders", "baseline", "dose", "anchor")
        return cls(
            cell=np.concatenate(
                [c.cell + start for c, start in zip(cohorts, starts, strict=False)]
            ),
            cells=pd.concat(
                [c.cells.assign(cohort=index) for index, c in enumerate(cohorts)], ignore_index=True
            ),
            **{name: np.concatenate([getattr(c, name) for c in cohorts]) for name in columns},
        )

    @property
    def after(self) -> Bools:
        """Whether each cell follows its change."""
        return self.cells["since"].to_numpy() >= 0

    def terms(self, slopes: Floats) -> CellSums:
        """Each row's part of its cell's sums, given one semi-elasticity for each cell."""
        means = self.baseline * np.exp(slopes[self.cell] * self.dose)
        am, dm = self.anchor * means, self.dose * means
        y = self.orders
        return CellSums(self.anchor * y, am, am * self.dose, self.dose * y, dm, dm * self.dose)

    def sums(self, slopes: Floats) -> CellSums:
        """Each cell's sums."""
        return self.terms(slopes).by(self.cell)

    def solve(self, label: Ints, factor: Floats) -> StackSolution:
        """One estimate for each `label`. A cell's semi-elasticity is its `factor` times that."""
        weights, estimates = self.cells["weight"].to_numpy() * factor, np.zeros(label.max() + 1)
        longest = 1 / (np.abs(self.dose).max() * max(np.abs(factor).max(), 1))
        for _ in range(_MAX_STEPS):
            sums = self.sums(estimates[label] * factor)
            information = np.bincount(label, weights * factor * sums.information)
            found = information > 0
            steps = np.bincount(label, weights * sums.score) / np.where(found, information, np.inf)
            if (np.abs(steps) < _SETTLED * longest).all():
                break
            estimates += np.clip(steps, -longest, longest)
        found &= np.abs(steps) < _SETTLED * longest
        weights = weights / np.where(found, information, np.inf)[label]
        slopes = np.where(found, estimates, 0)[label] * factor
        return StackSolution(np.where(found, estimates, np.nan), label, factor, weights, slopes)


@dataclass(frozen=True, eq=False)
class StackSolution:
    """`estimates`, which are NaN where no orders bear on them, and how each cell enters them.

    A change in a cell's score moves the estimate of its `label` by its weight times as much.
    """

    estimates: Floats
    label: Ints
    factor: Floats
    weights: Floats
    slopes: Floats
