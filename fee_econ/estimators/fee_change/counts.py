"""The orders of each market and period, and how far exposure and controls account for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fee_econ.arrays import Bools, Floats
from fee_econ.columns import CALENDAR
from fee_econ.encoding import FeatureEncoder
from fee_econ.estimators.fee_change.grid import PanelGrid
from fee_econ.estimators.fee_change.history import FeeHistory
from fee_econ.estimators.fixed_effects import Effects, in_empty_levels
from fee_econ.estimators.poisson.likelihood import SeparationError, maximise
from fee_econ.estimators.poisson.sample import amounts, order_counts


@dataclass(frozen=True, eq=False)
class Counts:
    """Tables of markets by periods. Both are zero where the fee was not steady or no row exists."""

    orders: Floats
    exposure: Floats

    @property
    def usable(self) -> Bools:
        """Where there is something to compare."""
        return self.exposure > 0

    @classmethod
    def of(cls, history: FeeHistory, *, common_shocks: bool) -> Counts:
        """The counts, with the effect of the controls folded into the exposure.

        That effect is learned within spells, so that no change of fee enters it. Without
        `common_shocks` to take the days' own effects out, the weekday is a control too.
        """
        grid, panel = history.grid, history.grid.panel
        weights = amounts(panel, panel.weights)
        orders = grid.total(order_counts(panel) * weights)
        if panel.exposure:
            exposure = grid.total(panel.values(panel.exposure) * weights)
        else:
            exposure = grid.coverage() * grid.mean(weights)
        exposure = np.where(history.steady, exposure, 0.0)
        if panel.truncated and not (panel.exposure or panel.weights):
            exposure = np.where(_gaps_within_spells(history), grid.known(), exposure)
        counts = cls(orders * history.steady, exposure)
        controls = _controls(grid, common_shocks)
        if not len(controls):
            return counts
        coefficients = counts._coefficients(history, controls, common_shocks)
        return cls(counts.orders, exposure * np.exp(np.tensordot(coefficients, controls, 1)))

    def _coefficients(self, history: FeeHistory, controls: Floats, common_shocks: bool) -> Floats:
        markets, periods = np.nonzero(self.usable)
        orders, exposure = self.orders[markets, periods], self.exposure[markets, periods]
        spells = markets * (history.spell.max() + 1) + history.spell[markets, periods]
        sets = [spells, periods] if common_shocks else [spells]
        rows, coefficients = np.flatnonzero(~in_empty_levels(sets, orders)), np.zeros(len(controls))
        while len(rows):
            regressors = controls[:, markets[rows], periods[rows]]
            effects = Effects([codes[rows] for codes in sets])
            try:
                optimum = maximise(orders[rows], exposure[rows], regressors, effects)
            except SeparationError as separation:
                rows = rows[~separation.rows]
            else:
                coefficients[optimum.kept] = optimum.coefficients
                break
        return coefficients


def _gaps_within_spells(history: FeeHistory) -> Bools:
    """Periods with no row and the same fee on both sides: in a truncated panel, nothing sold."""
    ahead = np.where(history.steady, history.spell, history.spell.max() + 1)
    ahead = np.minimum.accumulate(ahead[:, ::-1], axis=1)[:, ::-1]
    return (history.grid.total() == 0) & (ahead == history.spell)


def _controls(grid: PanelGrid, common_shocks: bool) -> Floats:
    """The mean of each encoded feature in each market and period, centred on zero."""
    panel, tables = grid.panel, []
    features = [name for name in panel.features if name not in CALENDAR]
    if features:
        encoder = FeatureEncoder.learn(panel)
        chosen = FeatureEncoder(tuple(features), encoder.levels)
        for values in chosen.transform(panel).T:
            by_period = np.zeros(panel.periods.max() + 1)
            by_period[panel.periods] = values
            if not (common_shocks and (by_period[panel.periods] == values).all()):
                tables.append(np.nan_to_num(grid.mean(values - values.mean())))
    if grid.unit == "day" and not common_shocks:
        weekday = np.broadcast_to(np.arange(grid.shape[1]) % 7, grid.shape)
        tables += [(weekday == day).astype(float) for day in range(1, 7)]
    return np.array(tables)
