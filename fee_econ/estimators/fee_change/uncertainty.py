"""How far the estimates may be off, judged across markets or, failing that, over time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.errors import require_fraction
from fee_econ.estimators.fee_change.cohorts import ratio
from fee_econ.estimators.fee_change.stack import CellSums, Stack, StackSolution
from fee_econ.inference.covariance import Interval

_NOTHING_LEFT = 1e-9
_MOST_PERSISTENT = 0.8


@dataclass(frozen=True, eq=False)
class ChangeEstimate:
    """One estimate with a t reference and, if it has them, the sorted sizes of its placebos."""

    value: float
    std_error: float
    df: float
    placebos: Floats | None = None

    def resolves(self, chance: float) -> bool:
        """Whether there are placebos enough for a p-value as small as `chance`."""
        return self.placebos is not None and chance * (len(self.placebos) + 1) >= 1 - 1e-9

    def interval(self, level: float) -> Interval:
        """The wider of the t interval and, if there are enough placebos, the permutation one."""
        require_fraction("level", level)
        margin = float(stats.t.ppf((1 + level) / 2, self.df)) * self.std_error
        if self.placebos is not None and self.resolves(1 - level):
            rank = math.ceil(level * (len(self.placebos) + 1) - 1e-9)
            margin = max(margin, float(self.placebos[rank - 1]))
        return Interval(self.value - margin, self.value + margin)

    @property
    def t(self) -> float:
        """The estimate over its error. Rounding error in data with no noise counts as zero."""
        return 0.0 if abs(self.value) < 1e-10 else self.value / max(self.std_error, 1e-300)

    @property
    def t_p_value(self) -> float:
        """The two-sided p-value of `t`."""
        return 2 * float(stats.t.sf(abs(self.t), self.df))

    @property
    def permutation_p_value(self) -> float | None:
        """The share of assignments, the true one included, with an effect at least as large."""
        if self.placebos is None:
            return None
        return float(1 + np.sum(self.placebos >= abs(self.value))) / (len(self.placebos) + 1)

    @property
    def p_value(self) -> float:
        """The p-value that agrees with the 95% interval."""
        return max(self.t_p_value, (self.permutation_p_value or 0.0) * self.resolves(0.05))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Errors of several estimates, one a column: their covariance is ``deviations' deviations``.

    A column that holds NaN has no valid error. `method` is ``"jackknife"``, ``"permutation"``,
    where each row is a placebo, or ``"time"``.
    """

    method: str
    deviations: Floats
    df: Floats

    @property
    def is_valid(self) -> Bools:
        """Whether each estimate has an error."""
        return ~np.isnan(self.deviations.sum(axis=0))

    def widened(self, column: int, error: float) -> Uncertainty:
        """The same, with one more independent `error` in one estimate."""
        added = error * (np.arange(len(self.df)) == column)
        return replace(self, deviations=np.vstack([self.deviations, added]))

    def of(self, values: Floats, mix: dict[int, float]) -> ChangeEstimate:
        """The sum of some of the `values`, each times its factor in `mix`."""
        columns = [column for column, factor in mix.items() if factor]
        factors = np.array([mix[column] for column in columns])
        deviations = self.deviations[:, columns] @ factors
        size = float(np.linalg.norm(deviations))
        placebos = None
        if self.method == "permutation":
            placebos = np.sort(np.abs(deviations)) * math.sqrt(len(deviations))
        return ChangeEstimate(
            float(values[columns] @ factors),
            math.inf if math.isnan(size) else size,
            float(self.df[columns].min()),
            placebos,
        )


def jackknife(stack: Stack, solutions: Sequence[StackSolution], clusters: Ints) -> Uncertainty:
    """Leave out one cluster at a time, by one Newton step from each of the `solutions`.

    The degrees of freedom are Satterthwaite's, for errors that are the same in all of a cluster's
    periods, so that a few large markets count as few.
    """
    n_clusters = int(clusters.max()) + 1
    pair, pairs = pd.factorize(stack.cell * n_clusters + clusters[stack.market])
    cell, cluster = np.divmod(pairs, n_clusters)
    deviations, df = [], []
    for solution in solutions:
        own = stack.terms(solution.slopes).by(pair)
        whole = CellSums._make(totals[cell] for totals in own.by(cell))
        rest = CellSums(*np.subtract(whole, own))
        rest = rest._replace(am=rest.am * (rest.am > _NOTHING_LEFT * whole.am))
        weights, shape = solution.weights[cell], (n_clusters, len(solution.estimates))
        place = cluster * shape[1] + solution.label[cell]
        loading = weights * (own.dm - whole.mean_dose * own.am) * whole.shock
        score, lost, up, down = (
            np.bincount(place, values, math.prod(shape)).reshape(shape)
            for values in (
                weights * (rest.score - whole.score),
                weights * solution.factor[cell] * (whole.information - rest.information),
                np.maximum(loading, 0),
                np.minimum(loading, 0),
            )
        )
        deviations.append(score / np.where(lost < 1 - 1e-6, 1 - lost, np.nan))
        shares = up**2 + down**2
        df.append(np.maximum(ratio(shares.sum(axis=0) ** 2, (shares**2).sum(axis=0)), 1))
    return Uncertainty("jackknife", np.hstack(deviations), np.concatenate(df))


def _typical_dose(stack: Stack, sums: CellSums) -> Floats:
    """The signed change of fee by which each cell's gap in log orders is divided."""
    changed = np.bincount(stack.cell, stack.baseline * (stack.dose != 0)) * sums.shock
    return np.copysign(np.sqrt(ratio(np.abs(sums.information), changed)), sums.dm)


def period_loadings(stack: Stack, solutions: Sequence[StackSolution], n_periods: int) -> Floats:
    """How a shock to log orders moves each estimate, by cohort, period and estimate."""
    cohort, period = (stack.cells[name].to_numpy() for name in ("cohort", "period"))
    dose = _typical_dose(stack, stack.sums(np.zeros(len(cohort))))
    tables = []
    for solution in solutions:
        reach = solution.weights * stack.sums(solution.slopes).information
        table = np.zeros((cohort.max() + 1, n_periods, len(solution.estimates)))
        table[cohort, period, solution.label] = ratio(reach * np.sign(dose), np.abs(dose))
        # Every period is measured against the baseline, so a shock there moves all of them.
        in_baseline = stack.cells["in_baseline"].to_numpy()[:, None]
        table[cohort, period] -= in_baseline * table.sum(axis=1)[cohort]
        tables.append(table)
    return np.concatenate(tables, axis=2)


def over_time(
    stack: Stack, solutions: Sequence[StackSolution], span: int, trend: bool
) -> Uncertainty:
    """Errors from how the gap in orders wanders between one `span` of periods and the next."""
    sums = stack.sums(solutions[0].slopes)
    gaps = ratio(sums.score, sums.information) * _typical_dose(stack, sums)
    cells = stack.cells.assign(gap=gaps, after=stack.after, block=stack.cells["since"] // span)
    squares, products, free = 0.0, 0.0, 0
    for (_, after), side in cells.groupby(["cohort", "after"]):
        blocks = side.groupby("block")["gap"].agg(["mean", "size"])
        terms = np.vander(blocks.index.to_numpy(), 1 + (trend and not after))
        roots = np.sqrt(blocks["size"].to_numpy())
        scaled, terms = blocks["mean"].to_numpy() * roots, terms * roots[:, None]
        left = scaled - terms @ np.linalg.lstsq(terms, scaled)[0]
        squares, products = squares + left @ left, products + left[1:] @ left[:-1]
        free += max(len(terms) - terms.shape[1], 0)
    loadings = period_loadings(stack, solutions, int(cells["period"].max()) + 1).sum(axis=0)
    if free < 2:
        return Uncertainty("time", loadings * np.nan, np.ones(loadings.shape[1]))
    # Residuals of short stretches look less persistent than they are, by about 2 / free.
    persistence = np.clip(products / (squares or 1) + 2 / free, 0, _MOST_PERSISTENT)
    variance = squares / free * (1 + persistence) / (1 - persistence)
    distinct = cells["period"].nunique() / len(cells)
    df = np.full(loadings.shape[1], max(free * distinct, 1))
    return Uncertainty("time", loadings * math.sqrt(variance), df)
