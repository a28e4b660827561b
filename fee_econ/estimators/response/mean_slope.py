"""The mean semi-elasticity of a fitted model, with an error that does not rest on the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from fee_econ.errors import EstimationError, joined
from fee_econ.estimators.response.effects import FoundEffects
from fee_econ.estimators.response.likelihood import Outcome
from fee_econ.estimators.response.model import CONTROL, CodedRows, ResponseModel
from fee_econ.estimators.response.per_order import Amounts, relative_weights
from fee_econ.estimators.response.rows import Curves, RowResponse
from fee_econ.estimators.response.terms import ModelTerm, predictor
from fee_econ.inference.covariance import Covariance
from fee_econ.inference.persistence import covering
from fee_econ.inference.reference import normal_quantile
from fee_econ.panel import MarketPanel

STEP = 0.25
"""Slopes are measured over this many standard deviations of the fee, either side."""
_FEW_GROUPS = (
    "Few markets or stretches of time hold the changes of fee that the estimate rests on. Its "
    "error is widened to allow for that."
)
_FEWEST_GROUPS = 5
_FEWEST_PERIODS_FOR_HAC = 20


class MeanSlope(NamedTuple):
    """`widen` is the factor by which the model's own errors had to grow."""

    estimate: float
    std_error: float
    widen: float
    notes: list[str]


def _covariances(panel: MarketPanel, cov: str | None, lags: int | None) -> list[Covariance]:
    """The one asked for; otherwise all that the panel's shape allows."""
    if cov is not None or lags is not None:
        return [Covariance.for_panel(panel, cov or "hac", lags)]
    found = [Covariance("robust", len(panel))]
    n_periods = int(panel.periods.max()) + 1
    if panel.time is not None and n_periods >= _FEWEST_PERIODS_FOR_HAC:
        found += [Covariance.for_panel(panel, "hac")]
    elif panel.cluster is not None:
        found += [Covariance.for_panel(panel, "cluster")]
    if panel.time is not None and panel.markets.max() + 1 >= n_periods:
        found += [Covariance("cluster", len(panel), panel.markets)]
    return [each for each in found if each.n_groups >= _FEWEST_GROUPS]


def mean_slope(
    model: ResponseModel,
    rows: CodedRows,
    terms: Sequence[ModelTerm],
    outcome: Outcome,
    cov: str | None,
    lags: int | None,
) -> MeanSlope:
    """The change in log total orders if every fee rose by one unit for good.

    The posterior variance assumes that, given the effects, rows are independent with the variance
    fitted. Whatever a sandwich estimate finds beyond that is added.
    """
    fitted, panel, design = model.last.estimate, rows.labels.panel, model.design
    fees, step, layout = panel.fees, STEP * design.scale, fitted.posterior.layout
    mean, derivative = outcome.moments(model.link, fitted.predictor)
    orders = outcome.exposure * model.link.rate(fitted.predictor)
    share = outcome.weights * (derivative if model.link.additive else orders)
    share /= 2 * step * (outcome.weights @ orders)
    above, below = rows.multipliers(fees + step), rows.multipliers(fees - step)
    parts = {
        term.name: term.accumulate(share * (above[term.role] - below[term.role]))
        for term in terms
        if term.role != "level"
    }
    for up, down in zip(*map(design.kink_terms, (fees + step, fees - step)), strict=True):
        parts[up.name] = up.accumulate(share) - down.accumulate(share)
    gradient = layout.pack(parts)
    direction = fitted.posterior.times(gradient)
    variance = float(gradient @ direction)

    noise = fitted.noise.variance(outcome, mean, derivative)
    leverage = predictor(terms, layout.unpack(direction), rows.multipliers(fees))
    influence = leverage * outcome.weights * derivative / noise
    net_fee = influence * np.sqrt(noise / outcome.weights)
    residuals, assumed = outcome.values - mean, float(net_fee @ net_fee)
    for term in terms:
        # Shrunk effects and the control soak up error that the estimate is still exposed to.
        if term.role == "level" and (term.prior.learned or term.name == CONTROL):
            residuals = residuals + derivative * term.apply(fitted.coefficients[term.name])
        if term.role == "level" and term.prior.learned:
            exposed = fitted.spreads[term.name] * term.accumulate(influence * derivative)
            precision = term.prior.precision
            shaped = exposed if precision is None else np.linalg.solve(precision, exposed)
            assumed += float(exposed @ shaped)
    spare = max(len(panel) - fitted.used, 2.0)
    excess, notes = 0.0, []
    for covariance in _covariances(panel, cov, lags) if assumed else ():
        covariance.require_groups(1)
        if lags is None:
            covariance = covering(covariance, panel, net_fee[:, None])
        covariance = covariance.adjust_df(int(len(panel) - spare)).for_regressors(net_fee)
        if covariance.allows_inference:
            found = covariance.of_sums(influence, residuals).item()
            excess = max(excess, _excess(covariance, found, assumed))
            notes += [_FEW_GROUPS] * bool(covariance.corrected)
        elif design.choices.prior is None:
            raise EstimationError(joined(covariance.caveats))
    widened = (variance + excess) * (stats.t.ppf(0.975, spare) / normal_quantile(0.95)) ** 2
    estimate = float(gradient @ layout.pack(fitted.coefficients))
    return MeanSlope(estimate, math.sqrt(widened), math.sqrt(widened / variance), notes[:1])


def with_effects(
    slope: MeanSlope,
    model: ResponseModel,
    amounts: Amounts,
    panel: MarketPanel,
    effects: FoundEffects,
) -> tuple[float, float]:
    """The mean slope and its error as they are now, less the orders that only move or wait."""
    if not effects.errors:
        return slope.estimate, slope.std_error
    fees, step, weights = panel.fees, STEP * model.design.scale, relative_weights(panel)

    def measured(curves: Curves) -> float:
        above, below = (weights @ curves.orders(fees + shift) for shift in (step, -step))
        return math.log(above / below) / (2 * step)

    before = measured(RowResponse(model, amounts, panel, 1.0))
    response = RowResponse(model, amounts, panel, 1.0, effects=effects, now=True)
    now, change = measured(response), model.design.choices.change
    errors = [measured(response.varied(error)) - now for error in effects.errors]
    own = slope.std_error * (1.0 if change is None else change.strengths[1])
    return slope.estimate + now - before, math.hypot(own, *errors)


def _excess(covariance: Covariance, found: float, assumed: float) -> float:
    """How far a sandwich variance exceeds the `assumed` one, allowing for its own error."""
    doubt = covariance.critical_f(0.95) / stats.chi2.ppf(0.95, 1)
    # Where few groups hold the variation the sandwich is biased low, and cannot clear the model.
    return doubt * found - assumed if covariance.corrected else doubt * (found - assumed)
