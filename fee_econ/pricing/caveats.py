"""What a reader should know before acting on a plan."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.display import number
from fee_econ.errors import worded
from fee_econ.estimators.linear.fee_effect import FOLLOWS_PRICE
from fee_econ.panel import MarketPanel
from fee_econ.pricing.constraints import Problem
from fee_econ.pricing.evidence import DrawnEvidence, Evidence

_NOTICEABLE = 0.05
_MOST = 0.5


def fee_follows_price(fit: object) -> bool:
    """Whether a fit found that its instrument, the fee, is a share of the price."""
    return getattr(fit, "fee_follows_price", False)


def on_fit(fit: object, panel: MarketPanel, fees: Floats) -> Iterator[str]:
    """What the fit itself has to say of these fees."""
    if fee_follows_price(fit):
        yield FOLLOWS_PRICE
    if hasattr(fit, "plan_notes") and not np.array_equal(fees, panel.fees):
        yield from fit.plan_notes(panel, fees)


def on_response(evidence: Evidence, level: float, *, changed: bool) -> Iterator[str]:
    """Whether the data can sign the response of quantity to the fee."""
    direction = evidence.direction(level)
    action = (
        "The cautious plan is to change nothing; this one takes the point estimate on trust."
        if changed
        else "The plan is to change nothing, even where today's fees break a constraint."
    )
    if direction > 0:
        yield (
            "Quantity is higher when the fee is higher, so the fee probably follows demand and is "
            f"no valid instrument. {action}"
        )
    elif not evidence.allows_caution(level):
        yield (
            "The data cannot sign the response of quantity to the fee: there is no evidence at "
            f"{100 * level:g}% confidence that a higher fee lowers it. {action}"
        )
    yield from evidence.notes


def _fee_per_order(problem: Problem, fees: Floats) -> float:
    return float(np.average(fees, weights=np.maximum(problem.curves.orders(fees), 1e-100)))


def _on_tested_range(problem: Problem, fees: Floats) -> Iterator[str]:
    (low, high), slack = problem.evidence.support, 1e-9 * np.abs(fees).max()
    moved = fees != problem.current
    if beyond := np.mean(moved & ((fees < low - slack) | (fees > high + slack))):
        yield (
            f"{beyond:.0%} of the planned fees lie outside those that were tested, where the curve "
            "is a guess and the interval may be too narrow."
        )
    elif problem.rules.free_mean:
        for side, end in (("lowest", low), ("highest", high)):
            if (share := np.mean(moved & (np.abs(fees - end) <= slack))) > _MOST:
                yield (
                    f"{share:.0%} of the planned fees are the {side} that was tested, so the best "
                    "fee may lie further out. A pilot there would show."
                )


def on_problem(problem: Problem, fees: Floats) -> Iterator[str]:
    """Where the solution or its score is less than it seems."""
    panel = problem.panel
    if np.allclose(panel.quantities, problem.current_orders):
        yield (
            "These rows hold forecasts and not outcomes, so the gain and its interval leave out "
            "errors of prediction. Score the same constraints on past periods too."
        )
    before, after = (_fee_per_order(problem, charged) for charged in (problem.current, fees))
    keeps_mean = not problem.rules.free_mean
    if keeps_mean and problem.rules.mean_fee is None and after - before > _NOTICEABLE * abs(before):
        yield (
            "The plan moves fees toward busy rows, so the average order pays more: that is where "
            + worded("much of the gain comes from. {mean_over:orders} rules this out.")
        )
    if isinstance(problem.evidence, DrawnEvidence):
        yield from _on_tested_range(problem, fees)
        if problem.evidence.gaps:
            yield problem.evidence.gaps.note(fees)
    elif np.any(problem.objective.commission):
        yield "The interval takes as known how much of a change in the fee reaches the price."
    if keeps_mean and problem.grid is not None:
        weights = problem.curves.orders(fees) if problem.over_orders else np.ones(len(fees))
        shortfall = weights @ (problem.targets[problem.row_groups] - fees) / (weights.sum() or 1)
        if shortfall > 1e-9 * np.abs(fees).mean():
            amount = number(float(shortfall), 2)
            yield f"On the allowed fees, the mean falls {amount} short of its target."
