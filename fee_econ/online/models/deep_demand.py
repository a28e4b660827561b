"""Deep IV as a demand class: price is any function of quantity and features."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from sklearn.base import clone

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError
from fee_econ.estimators.deep_iv import DeepIV, DeepIVFit
from fee_econ.estimators.deep_iv.checks import MIN_ROWS, check_settings
from fee_econ.online.models.demand import (
    DemandClass,
    DemandModel,
    RefitSample,
    State,
    TooEarlyError,
)
from fee_econ.panel import MarketPanel

_NODES, _GRID, _BLOCK = 9, 401, 2_048
_REACH = 1.25
_PATIENCE = 2_000


def clearing_fee(
    quantities: Floats, prices: Floats, supply_intercept: Floats, supply_slope: Floats
) -> Floats:
    """The best fee for each row of `prices`, a demand curve on an even grid of `quantities`.

    A fee clears the market where it equals the gap between the curves, so choosing a fee is
    choosing a quantity. Where the curve rises it is held level, as a slope is cut at zero.
    """
    gap = np.minimum.accumulate(prices, axis=1) - supply_intercept[:, None]
    gap -= supply_slope[:, None] * quantities
    revenue, rows = gap * quantities, np.arange(len(gap))
    at = np.clip(revenue.argmax(axis=1), 1, len(quantities) - 2)
    before, peak, after = (revenue[rows, at + step] for step in (-1, 0, 1))
    bend = before - 2 * peak + after
    # The top of the parabola through three grid points, in steps from the middle one.
    shift = np.divide(before - after, 2 * bend, out=np.sign(after - before), where=bend < 0)
    fee = gap[rows, at] + np.clip(shift, -1, 1) * (gap[rows, at + 1] - gap[rows, at - 1]) / 2
    return np.maximum(fee, 0.0)


@dataclass(frozen=True, eq=False)
class DeepModel(DemandModel):
    """A Deep IV fit. Its slope is the mean of the local slopes."""

    fit: DeepIVFit
    slope: float

    def intercept(self, features: Floats) -> Floats:
        return self.fit.predict_arrays(features, np.zeros(len(features)))

    def best_fee(self, features: Floats, supply_intercept: Floats, supply_slope: Floats) -> Floats:
        # The curve is trusted only a little beyond the quantities that it was fitted to.
        top = _REACH * self.fit.quantity_support[1]
        nodes, grid = np.linspace(0, top, _NODES), np.linspace(0, top, _GRID)
        fees = []
        for start in range(0, len(features), _BLOCK):
            rows = slice(start, start + _BLOCK)
            x = features[rows]
            prices = self.fit.predict_arrays(np.repeat(x, _NODES, axis=0), np.tile(nodes, len(x)))
            curves = CubicSpline(nodes, prices.reshape(len(x), _NODES), axis=1)(grid)
            fees.append(clearing_fee(grid, curves, supply_intercept[rows], supply_slope[rows]))
        return np.concatenate(fees)

    def to_state(self) -> State:
        return self.fit.to_state()


@dataclass(frozen=True, eq=False)
class DeepDemand(DemandClass):
    """Fits a `DeepIV` to each episode, with the supply intercept plus the fee as its instrument."""

    learner: DeepIV

    def __post_init__(self) -> None:
        check_settings(self.learner.get_params())

    def fit(self, sample: RefitSample) -> DemandModel:
        rows = sample.rows
        if len(rows.fee) < MIN_ROWS:
            raise TooEarlyError(f"Deep IV needs at least {MIN_ROWS} rounds.")
        features = {f"x{index}": column for index, column in enumerate(rows.features.T)}
        cost = rows.supply_intercept + rows.fee
        frame = pd.DataFrame({"price": rows.price, "quantity": rows.quantity, "cost": cost})
        panel = MarketPanel(frame.assign(**features), "price", "quantity", "cost", list(features))
        fit = clone(self.learner).set_params(seed=self.learner.seed + sample.seed).fit(panel)
        if fit.first_stage.is_weak:
            error = TooEarlyError if len(panel) < _PATIENCE else EstimationError
            raise error(
                "On held-out rounds, supply and the fee predict quantity too weakly for Deep IV. "
                "These rounds are kept for the next refit; a larger perturbation_scale would help."
            )
        return DeepModel(fit, fit.slope)

    def restore(self, state: Mapping[str, Any], arrays: Mapping[str, Any]) -> DemandModel:
        fit = DeepIVFit.from_state(state, arrays)
        return DeepModel(fit, fit.slope)
