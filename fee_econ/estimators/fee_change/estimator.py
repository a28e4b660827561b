"""`FeeChange`: picks the design that a history of changes allows, and fits it."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from fee_econ.arrays import Ints
from fee_econ.errors import (
    DataError,
    EstimationError,
    SettingError,
    require_choice,
    require_count,
    worded,
)
from fee_econ.estimators.controls import require_panel
from fee_econ.estimators.fee_change.baseline import SPANS_IN_A_MONTH, long_baseline
from fee_econ.estimators.fee_change.cohorts import Cohorts, Window
from fee_econ.estimators.fee_change.counts import Counts
from fee_econ.estimators.fee_change.designs import DESIGNS, LEAST_TO_COMPARE, candidates
from fee_econ.estimators.fee_change.grid import PanelGrid
from fee_econ.estimators.fee_change.history import FeeHistory, history_on, read_history
from fee_econ.estimators.fee_change.measures import DRIFT, EFFECT, Measures, solve
from fee_econ.estimators.fee_change.result import FeeChangeFit
from fee_econ.estimators.fee_change.stack import Stack
from fee_econ.estimators.fee_change.synthetic import Pool, permute, synthesise
from fee_econ.estimators.fee_change.uncertainty import (
    jackknife,
    over_time,
    period_loadings,
)
from fee_econ.panel import MarketPanel

_MOST_ROWS = 10_000_000


class FeeChange(BaseEstimator):
    """The response of orders to a few lasting changes of the posted fee.

    Each change is a difference in differences. Let B be a market's orders in the baseline before
    its change, G the growth of its comparison markets from that baseline to a later period, and d
    the change of fee. The semi-elasticity b solves Σ d · (orders - B · G · exp(b · d)) = 0, summed
    over changed markets and later periods. A market is compared only with markets whose fee has so
    far moved as its own has, so b remains an average of the true effects when these differ between
    markets or grow with time. Where such markets are too scarce, another `design` takes over.

    Hours are added up to days. The panel's features are controls, and its exposure and weights
    are honoured. Every market and period has its own effect, so absorbed columns are not needed.

    Parameters
    ----------
    design
        What the changed markets are compared with. ``"auto"`` chooses from the history.

        - ``"staggered"``: markets that have not changed, or not yet.
        - ``"synthetic"``: a mix of unchanged markets for each of a few changed ones, tested by
          permutation.
        - ``"repeated"``: where a few markets all change several times, any whose fee stayed put,
          whatever its past. The earlier drift is taken out.
        - ``"exposure"``: markets with a smaller change on the same date.
        - ``"before_after"``: nothing but their own earlier drift.
    baseline
        The periods before a change that set a market's usual orders. By default 28 days, or four
        points of the event study; twice that in the two designs that take out the drift. Up to a
        year is used if the markets did not drift apart over half a year or more before.
    horizon
        The periods to follow after a change. By default all that have a comparison; in those two
        designs, 28 days or four points.
    within
        A column that groups markets, such as the city of a vendor. Comparisons stay within groups.
    trend
        Whether to assume that any drift before the changes went on after them, and take it out.
        By default only in those two designs.
    seed
        Fixes the placebos, if there are too many to try them all.

    References
    ----------
    Callaway and Sant'Anna (2021), Difference-in-differences with multiple time periods, Journal of
    Econometrics 225(2).

    Wooldridge (2023), Simple approaches to nonlinear difference-in-differences with panel data,
    Econometrics Journal 26(3).

    Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021), Synthetic difference-in-differences,
    American Economic Review 111(12).

    Ferman and Pinto (2019), Inference in differences-in-differences with few treated groups and
    heteroskedasticity, Review of Economics and Statistics 101(3).

    Examples
    --------
    >>> import fee_econ as fe
    >>> fit = FeeChange().fit(fe.data.simulate_world("steps").panel())
    >>> fit.design, fit.semi_elasticity < 0
    ('repeated', True)
    """

    def __init__(
        self,
        design: str = "auto",
        *,
        baseline: int | None = None,
        horizon: int | None = None,
        within: str | None = None,
        trend: bool | None = None,
        seed: int = 0,
    ) -> None:
        self.design = design
        self.baseline = baseline
        self.horizon = horizon
        self.within = within
        self.trend = trend
        self.seed = seed

    def fit(self, panel: MarketPanel) -> FeeChangeFit:
        """Fit the panel, whose fee must be the posted one, and return the result."""
        require_panel(panel)
        require_choice("design", self.design, ["auto", *DESIGNS])
        for name in ("baseline", "horizon"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        history = self._history(panel)
        grid = history.grid
        design, stack, pools, shares = self._compare(history)
        solutions = solve(stack, grid.span)
        if np.isnan(solutions[EFFECT].estimates[0]):
            raise EstimationError(
                "The changed markets, or those that they are compared with, have no orders after "
                "the change, so its effect has no finite estimate. Check that the log covers them."
            )
        drifts = not np.isnan(solutions[DRIFT].estimates[0])
        if self.trend and not drifts:
            raise EstimationError(
                "trend=True needs at least two periods before a change. Supply a longer record."
            )
        trend = drifts and (DESIGNS[design].detrended if self.trend is None else bool(self.trend))
        measures = Measures.of(history, stack, solutions)
        if pools:
            errors = permute(pools, period_loadings(stack, solutions, grid.shape[1]), self.seed)
        elif (clusters := _enough_clusters(design, stack, grid)) is not None:
            errors = jackknife(stack, solutions, clusters)
        else:
            errors = over_time(stack, solutions, grid.span, trend)
            if drifts and not trend:
                # So few markets cannot show how far each drifts, so the earlier drift is an error.
                errors = errors.widened(EFFECT, measures.values[DRIFT] * measures.reach)
        return FeeChangeFit(history, design, trend, shares, measures, errors)

    def _history(self, panel: MarketPanel) -> FeeHistory:
        if panel.time is None:
            raise DataError(worded("{FeeChange} needs to know the time. Name it with {time=}."))
        history = read_history(panel)
        if history is None:
            raise EstimationError(
                f"The fee {panel.fee!r} is not a series of lasting steps. If it is the mean fee "
                "paid, give the posted fee instead; if the rows hold several markets, name their "
                + worded("column with {market=}. For a fee that changes often, use {FeeResponse}, ")
                + worded("and for one that never changed, plan {an experiment}.")
            )
        rows = len(set(history.starts[1])) * history.spell.size
        in_days = self.baseline or self.horizon
        if rows > _MOST_ROWS and history.grid.unit == "day" and not in_days:
            return history_on(PanelGrid.of(panel, weekly=True)) or history
        return history

    def _window(self, history: FeeHistory, counts: Counts, design: str) -> Window:
        grid = history.grid
        month = SPANS_IN_A_MONTH * (7 if grid.unit == "day" else grid.span)
        # A drift needs a long record to measure it, and can be carried on only so far.
        detrended = DESIGNS[design].detrended
        baseline, horizon = (2 * month, month) if detrended else (month, grid.shape[1])
        if not detrended and not self.trend:
            baseline = long_baseline(history, counts) or baseline
        baseline = self.baseline or baseline
        return Window(baseline, max(baseline, 2 * month), self.horizon or horizon)

    def _groups(self, grid: PanelGrid) -> Ints:
        if self.within is None:
            return np.zeros(grid.shape[0], dtype=int)
        if (groups := grid.of_markets(self.within)) is None:
            raise SettingError(
                f"within={self.within!r} must group the markets, but it varies within one. Give "
                "each market a single value."
            )
        return groups

    def _compare(self, history: FeeHistory) -> tuple[str, Stack, list[Pool], pd.DataFrame | None]:
        """The first design that the settings and the history allow, with its comparisons."""
        groups, counts = self._groups(history.grid), cache(partial(Counts.of, history))
        for design in candidates(history) if self.design == "auto" else [self.design]:
            compared = design != "before_after"
            window = self._window(history, counts(common_shocks=compared), design)
            cohorts = Cohorts(history, counts(common_shocks=compared), window)
            pools, shares = synthesise(cohorts, groups) if design == "synthetic" else ([], None)
            if design != "synthetic":
                cohorts.add_all(design, groups * compared)
            if stack := cohorts.stack():
                return design, stack, pools, shares
        raise EstimationError(
            f"No change can be measured: the {design!r} design needs {DESIGNS[design].needs}. "
            + ("Supply a longer record." if self.design == "auto" else "Try design='auto'.")
        )


def _enough_clusters(design: str, stack: Stack, grid: PanelGrid) -> Ints | None:
    """Each market's cluster, unless one side of the comparison has too few for a jackknife."""
    clusters = grid.of_markets(grid.panel.cluster) if grid.panel.cluster else None
    clusters = np.arange(grid.shape[0]) if clusters is None else clusters
    later = stack.after[stack.cell]
    sides = (later & (stack.dose != 0), later & (stack.anchor > 0))
    fewest = min(len(set(clusters[np.unique(stack.market[side])])) for side in sides)
    return clusters if fewest >= LEAST_TO_COMPARE + 2 * (design == "exposure") else None
