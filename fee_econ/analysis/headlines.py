"""The first lines of a verdict: what to charge, or why that cannot be said."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fee_econ.analysis.wording import MOST_FEES_NAMED, gain_of, percent, revenue_name
from fee_econ.display import fee_decimals
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.simple import SimpleSchedule

CANNOT_SAY = "This data cannot say what the fee does. Do not change fees on it."
CHECK_THE_FILE = "This data cannot say what the fee does until it is counted correctly."
NAME_THE_ARMS = "This looks like a test by customer. Name its arms, and it can be read as one."
STILL_RUNNING = "The pilot cannot say yet what to do. Let it run."
TOO_BRIEF = "This data cannot say what a lasting change of the fee would do. Do not make one on it."
NO_PLAN = "No plan could be made, so fees stay as they are for now."
_NOTICEABLE = 0.005


def _effect(plan: FeePlan) -> str:
    effect = f"would raise {revenue_name(plan)} by about {gain_of(plan)}"
    if abs(change := plan.order_change) < _NOTICEABLE:
        return effect
    return f"{effect}, with {percent(abs(change))} {'fewer' if change < 0 else 'more'} orders"


def _only_steadies(plan: FeePlan) -> bool:
    """Whether the gain is mostly that of holding each market at its mean fee, as after a pilot."""
    steady = pd.Series(plan.observed_fees).groupby(plan.panel.markets).transform("mean")
    beyond = plan.gain_over(steady.to_numpy(), plan.level)
    return beyond.low <= 0 and beyond.gain < plan.gain / 2


def changes_mean(plan: FeePlan) -> bool:
    """Whether the plan's point is a higher or a lower mean fee."""
    moves = plan.fees - plan.observed_fees
    return abs(moves.mean()) > 0.5 * np.abs(moves).mean() and not _only_steadies(plan)


def _better_mean(plan: FeePlan) -> str:
    higher = plan.fees.mean() > plan.observed_fees.mean()
    return f"{'higher' if higher else 'lower'} fees {_effect(plan)}"


def _what_to_charge(simple: SimpleSchedule, *, steadies: bool) -> str:
    plan, table = simple.plan, simple.table
    before, decimals = plan.observed_fees.mean(), max(fee_decimals(table["fee"].to_numpy()), 2)
    *fees, usual = (
        f"{100 * fee:.3g}%" if plan.panel.fee == "posted_rate" else f"{fee:,.{decimals}f}"
        for fee in (*table["fee"], before)
    )
    varied = np.ptp(plan.observed_fees) > 0
    usual_fee = f"a mean of {usual}" if varied else usual
    if len(set(fees)) == 1:
        if table["fee"][0] < 0:
            return f"Offer a reward of {fees[0][1:]}, in place of a mean fee of {usual}"
        if steadies or fees[0] == usual:
            return f"Charge {fees[0]} in every period"
        return f"Charge {fees[0]}, {'up' if table['fee'][0] > before else 'down'} from {usual_fee}"
    if len(table) <= MOST_FEES_NAMED and simple.is_simple:
        *first, last = (f"{fee} {when}" for fee, when in zip(fees, simple.when, strict=True))
        return f"Charge {', '.join(first)} and {last}, in place of {usual_fee}"
    lowest, highest = fees[table["fee"].argmin()], fees[table["fee"].argmax()]
    by = " and ".join(simple.by) if simple.is_simple else "period"
    return f"Charge from {lowest} to {highest} by {by}, in place of {usual_fee}"


def quoted_plan(simple: SimpleSchedule, held_out: FeePlan) -> FeePlan:
    """The plan whose gain the headline gives.

    The fees to post are valued against steady ones, so they do not show what steadying gains.
    """
    steadies = simple.plan.gain < held_out.gain / 2 and _only_steadies(held_out)
    return (
        held_out if steadies and set(simple.by) <= {"market"} and simple.is_simple else simple.plan
    )


def charge(simple: SimpleSchedule, held_out: FeePlan, with_free_mean: FeePlan | None) -> str:
    """The headline of a recommended plan. `with_free_mean` is one that would do clearly better."""
    steadies = quoted_plan(simple, held_out) is not simple.plan
    what = _what_to_charge(simple, steadies=steadies)
    if not steadies:
        return f"{what}. That {_effect(simple.plan)}."
    steady = f"{what}. Holding the fee steady {_effect(held_out)}"
    if with_free_mean is None:
        return f"{steady}. No other change shows a clear gain."
    return f"{steady}, and {_better_mean(with_free_mean)}."


def keep(plan: FeePlan, with_free_mean: FeePlan | None, within_tested: bool) -> str:
    """The headline if no plan shows a gain, unless it is the one `with_free_mean`."""
    if with_free_mean is not None:
        return (
            f"Moving fees between periods shows no clear gain, but {_better_mean(with_free_mean)}."
        )
    scope = " within the fees tried" * within_tested
    return f"Keep the current fees: no plan{scope} shows a clear gain in {revenue_name(plan)}."


def undecided(with_free_mean: FeePlan | None, *, signed: bool) -> str:
    """The headline if the plan's gain is too uncertain, though that `with_free_mean` may not be."""
    if with_free_mean is not None:
        return (
            "This data cannot say whether moving fees between periods would pay, but "
            f"{_better_mean(with_free_mean)}."
        )
    if not signed:
        return CANNOT_SAY
    return "This data cannot say whether other fees would earn more. Do not change fees on it."
