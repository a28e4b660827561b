"""The response model with a given slope, through which estimators of one slope make plans."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError, worded
from fee_econ.estimators.controls import require_panel
from fee_econ.estimators.response.design import Choices
from fee_econ.estimators.response.estimator import exposed_rows, orders_outcome
from fee_econ.estimators.response.model import ResponseModel
from fee_econ.estimators.response.per_order import Amounts
from fee_econ.estimators.response.rows import RowResponse
from fee_econ.estimators.response.terms import MAIN_SLOPE
from fee_econ.inference.covariance import Interval
from fee_econ.inference.reference import normal_quantile
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderResponse

_MOST_BASELINE_LEVELS = 500


@lru_cache(maxsize=1)
def _constant_model(panel: MarketPanel, semi_elasticity: float) -> tuple[ResponseModel, Amounts]:
    panel = exposed_rows(panel)[0]
    # With the slope given, effects matter only for the forecast, and the finest do not help it.
    coarse = [
        name
        for name in panel.absorb
        if name == panel.market or panel.column(name).nunique() <= _MOST_BASELINE_LEVELS
    ]
    panel = panel if len(coarse) == len(panel.absorb) else panel.replace(absorb=coarse)
    certain = 1e-5 / (float(np.ptp(panel.fees)) or 1.0)
    choices = Choices((), "proportional", False, (semi_elasticity, certain))
    return ResponseModel.fit(panel, orders_outcome(panel), choices)[0], Amounts(panel)


def constant_response(
    fitted: MarketPanel,
    rows: MarketPanel,
    semi_elasticity: float,
    std_error: float,
    notes: Sequence[str] = (),
    also_tested: tuple[Floats, Floats] | None = None,
) -> OrderResponse:
    """The response of `rows`, for an estimator that found one semi-elasticity in `fitted`.

    The usual orders, the range of fees and the amounts of each order are those of `FeeResponse`.
    `also_tested` gives each row a lowest and a highest fee that its range must include.
    """
    require_panel(rows)
    rows = rows.with_terms(fitted.terms)
    model, amounts = _constant_model(fitted, float(semi_elasticity))
    own = math.sqrt(model.last.estimate.posterior.covariance(MAIN_SLOPE).item())
    return RowResponse(
        model, amounts, rows, std_error * model.design.scale / own, notes, also_tested
    )


def planning_response(
    fitted: MarketPanel,
    rows: MarketPanel,
    estimate: float,
    interval: Interval,
    notes: Sequence[str],
    also_tested: tuple[Floats, Floats] | None = None,
) -> OrderResponse:
    """A response with one semi-elasticity, whose normal draws span its 95% `interval`."""
    if math.isinf(interval.high):
        raise EstimationError(
            "The fee's effect has no valid interval, so no plan can rest on it. Read the fit's "
            + worded("notes, or plan {an experiment}.")
        )
    std_error = (interval.high - estimate) / normal_quantile(0.95)
    return constant_response(fitted, rows, estimate, std_error, notes, also_tested)
