"""The findings of an analysis as sentences for a reader who is no econometrician."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.analysis.models import Model
from fee_econ.display import number
from fee_econ.experiments.pilots.design import Pilot
from fee_econ.panel import MarketPanel
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.scoring import Gain

CANNOT_SAY = "This data cannot say what the fee does. Do not change fees on it."
CHECK_THE_FILE = "This data cannot say what the fee does until it is counted correctly."
STILL_RUNNING = "The pilot cannot say yet what to do. Let it run."
KEEP = "Keep the current fees: no plan shows a clear gain."
NO_PLAN = "No plan could be made, so fees stay as they are for now."
AS_IS = "If the file is right as it is, add --as-is."
_NOTICEABLE = 0.005
_BARELY = 0.01
_PART_WORTH_NAMING = 0.1


def percent(share: float, sign: str = "") -> str:
    """A share as a percentage, with a decimal only where it is small."""
    if not math.isfinite(share):
        return number(share)
    return f"{round(100 * share, 1) + 0.0:{sign},.{int(abs(share) < 0.0995)}f}%"


def counted(count: int, noun: str) -> str:
    """A count and its noun, such as "1 market" or "1,200 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def revenue_name(plan: FeePlan) -> str:
    """What the plan maximises."""
    return "fee revenue" if plan.objective.is_fee_revenue else "revenue with margin and commission"


def of_revenue(plan: FeePlan, amount: float, sign: str = "") -> str:
    """A mean amount as a share of observed revenue or, where that is not positive, in money."""
    if plan.observed_revenue > 0:
        return percent(amount / plan.observed_revenue, sign)
    return f"{'+' * bool(sign and amount > 0)}{number(amount, 3)}"


def _gain(plan: FeePlan, sign: str = "") -> str:
    return of_revenue(plan, plan.gain, sign) + " a period" * (plan.observed_revenue <= 0)


def revenue_change(plan: FeePlan) -> str:
    """The plan's gain with its interval."""
    low, high = (of_revenue(plan, end, "+") for end in plan.revenue_interval(plan.level))
    return f"{_gain(plan, '+')} ({100 * plan.level:g}% interval {low} to {high})"


def order_change(plan: FeePlan) -> str:
    """The plan's change in orders with its interval."""
    change, low, high = (
        percent(x, "+") for x in (plan.order_change, *plan.order_interval(plan.level))
    )
    return f"{change} ({low} to {high})"


def _with_orders(plan: FeePlan) -> str:
    if abs(change := plan.order_change) < _NOTICEABLE:
        return ""
    return f", with {percent(abs(change))} {'fewer' if change < 0 else 'more'} orders"


def _level_change(plan: FeePlan) -> int:
    """1 if the plan raises the mean fee by a good part of all that it moves, -1 if it cuts it."""
    moves = plan.fees - plan.observed_fees
    return int(np.sign(moves.mean())) if abs(moves.mean()) > 0.5 * np.abs(moves).mean() else 0


def _over_steady_fees(plan: FeePlan) -> Gain:
    """The gain over each market's mean fee. A fee that moves at random earns less than that."""
    steady = pd.Series(plan.observed_fees).groupby(plan.panel.markets).transform("mean")
    return plan.gain_over(steady.to_numpy(), plan.level)


def only_steadies(plan: FeePlan) -> bool:
    """Whether the gain is mostly that of holding each market at its mean fee, as after a pilot."""
    beyond = _over_steady_fees(plan)
    return beyond.low <= 0 and beyond.gain < plan.gain / 2


def _better_level(plan: FeePlan) -> str:
    level = "higher" if _level_change(plan) > 0 else "lower"
    return f"{level} fees would raise revenue by about {_gain(plan)}{_with_orders(plan)}"


def gain_headline(plan: FeePlan, with_free_mean: FeePlan | None) -> str:
    """The headline of a recommended plan. `with_free_mean` is one that would do clearly better."""
    gain = f"would raise revenue by about {_gain(plan)}"
    if not only_steadies(plan):
        action = ("Reallocating", "Raising", "Lowering")[_level_change(plan)]
        if (own := _over_steady_fees(plan).gain) < (1 - _PART_WORTH_NAMING) * plan.gain:
            gain += f" ({of_revenue(plan, own)} against holding the fee steady at its mean)"
        return f"{action} fees {gain}{_with_orders(plan)}."
    if with_free_mean is None:
        return f"Holding the fee steady {gain}. No other change shows a clear gain."
    return f"Holding the fee steady {gain}, and {_better_level(with_free_mean)}."


def keep_headline(with_free_mean: FeePlan | None) -> str:
    """The headline if no plan shows a gain, unless it is the one `with_free_mean`."""
    if with_free_mean is None:
        return "Keep the current fees: no plan within the fees tried shows a clear gain."
    return f"Moving fees between periods shows no clear gain, but {_better_level(with_free_mean)}."


def undecided_headline(plan: FeePlan, with_free_mean: FeePlan | None) -> str:
    """The headline if the plan's gain is too uncertain, though that `with_free_mean` may not be."""
    if with_free_mean is not None:
        return (
            "This data cannot say whether moving fees between periods would pay, but "
            f"{_better_level(with_free_mean)}."
        )
    if not plan.response_is_signed:
        return CANNOT_SAY
    return "This data cannot say whether other fees would earn more. Do not change fees on it."


def changes_level(plan: FeePlan) -> bool:
    """Whether the plan's point is a higher or a lower mean fee."""
    return _level_change(plan) != 0 and not only_steadies(plan)


def on_level(plan: FeePlan) -> str:
    """What a plan with a free mean would earn, for a user who held the mean."""
    before, after = (number(fees.mean(), 3) for fees in (plan.observed_fees, plan.fees))
    return (
        f"The mean fee was held as it is. With --free-mean it would go from {before} to {after}, "
        f"changing revenue by {revenue_change(plan)} and orders by {order_change(plan)}."
    )


def trial_step(panel: MarketPanel) -> float:
    """A round change of fee, near a tenth of its usual size."""
    return float(f"{0.1 * (np.abs(panel.fees).mean() or 1.0):.1g}")


def order_effect(fit: Any, panel: MarketPanel, level: float) -> tuple[str, float, float, float]:
    """A round rise in the fee, and the share of orders that it adds, with the interval."""
    step = trial_step(panel)
    logs = np.multiply(step, [fit.semi_elasticity, *fit.conf_int(level)])
    change, low, high = np.expm1(np.minimum(logs, 700)).tolist()
    return number(step), change, low, high


def on_response(model: Model, level: float) -> Iterator[str]:
    """How orders answer the fee."""
    fit = model.fit
    if model.kind == "linear":
        if fit.elasticity_problem is None:
            yield f"A price 1% higher changes demand by about {number(fit.elasticity, 2)}%."
        if effect := fit.fee_effect:
            yield (
                f"Each extra unit of fee costs about {number(effect.drop, 2)} units of quantity "
                "a period, if that is the same in busy and quiet ones."
            )
    elif model.kind != "deep":
        step, change, low, high = order_effect(fit, model.panel, level)
        barely = "Orders barely respond. " * (max(-low, high) < _BARELY)
        digits = 2 if barely else 1
        yield (
            f"{barely}A fee higher by {step} changes orders by {change:+.{digits}%} "
            f"({100 * level:g}% interval {low:+.{digits}%} to {high:+.{digits}%})."
        )


def on_elasticity(plan: FeePlan) -> str:
    """How orders answer the fee, for a fit that has no one slope."""
    low, high = plan.fee_elasticity_interval(plan.level)
    return (
        f"Fees that earn 1% more on each order change orders by {low:+.2f}% to {high:+.2f}% "
        f"({100 * plan.level:g}% interval)."
    )


def on_history(model: Model) -> Iterator[str]:
    """That the fee's history is one of lasting changes, if it was treated so."""
    if model.kind == "change" and model.fit is not None:
        how = "against other markets" if model.fit.has_comparison else "with no comparison"
        yield (
            f"{model.fit.history.description} So the estimate is from before and after those "
            f"lasting changes, {how} (FeeChange)."
        )


def on_plan(plan: FeePlan) -> Iterator[str]:
    """What the plan would have earned, and what that leaves out."""
    if not plan.changes_fees:
        return
    before, after = (number(fee, 3) for fee in plan.tidy().loc["fee on the average order"])
    periods = counted(int(plan.panel.periods.max()) + 1, "period")
    scope = f"the last {periods if plan.panel.time else counted(len(plan.panel), 'row')}"
    yield (
        f"In {scope}, the plan would have changed {revenue_name(plan)} by {revenue_change(plan)} "
        f"and orders by {order_change(plan)}. The fee on the average order goes from {before} to "
        f"{after}."
    )


def on_gain(plan: FeePlan) -> Iterator[str]:
    """How much of a recommended plan's gain is its own, and what could cancel it."""
    if (flat := plan.over_flat_fee) and np.ptp(plan.fees) > 0 and not only_steadies(plan):
        gain, low, high = (of_revenue(plan, x, "+") for x in (flat.gain, flat.low, flat.high))
        simpler = " A flat fee may do as well." * (flat.low <= 0)
        if flat.high < 0:
            simpler = " That fee would earn more, but is beyond your limits or the fees tried."
        yield (
            f"Against a flat fee of {number(flat.fee, 3)} in every period and market, the gain is "
            f"{gain} ({low} to {high}).{simpler}"
        )
    if (value := plan.break_even_order_value) is not None and plan.order_interval(
        plan.level
    ).high < 0:
        yield (
            f"The gain is gone if each lost order is worth {number(value, 3)} more to you than is "
            "counted here, in commission or in customers who drift away, which a log cannot show. "
            "Count that with --commission and --margin, or set --max-order-loss."
        )


def on_untried_fees(plan: FeePlan) -> Iterator[str]:
    """That revenue is still rising, or falling, at the edge of the fees that were tried."""
    steepest, flattest = plan.fee_elasticity_interval(plan.level)
    if plan.observed_revenue > 0 and (steepest > -1 or flattest < -1):
        yield (
            f"{'Higher' if steepest > -1 else 'Lower'} fees than those tried would probably earn "
            "more. Test them in a pilot, or allow a guess with --free-mean and --extrapolate."
        )


def on_ceiling(ahead: FeePlan) -> str:
    """The most that a plan for the periods to come could gain."""
    most = of_revenue(ahead, max(ahead.revenue_interval(ahead.level).high, 0.0))
    return (
        f"That is a rough test, but all the data together rules out a gain of over {most} on the "
        "usual fees."
    )


def on_imprecision(plan: FeePlan, worthwhile: float) -> str:
    """Why a plan can be neither recommended nor ruled out."""
    _, high = plan.revenue_interval(plan.level)
    if not plan.response_is_signed:
        return (
            "The fee has varied too little, for this many orders, to show how they respond. In an "
            "economist's words, the instrument is weak."
        )
    if high > worthwhile * abs(plan.observed_revenue):
        return (
            "The best plan may lose revenue or may gain enough to matter, which is "
            f"{100 * worthwhile:g}% unless you set --worthwhile."
        )
    return "The response is known too roughly to rule out a gain that matters."


def span(duration: pd.Timedelta) -> str:
    """A length of time in days, or in years if it is long."""
    days = duration / pd.Timedelta("1D")
    return f"{days / 365.25:,.1f} years" if days > 730 else counted(math.ceil(days), "day")


def on_pilot(pilot: Pilot | None) -> str:
    """The experiment that would settle it."""
    if pilot is None:
        return "A pilot with random fees would settle it."
    length = counted(pilot.periods, "period")
    length += "" if pilot.duration is None else f" ({span(pilot.duration)})"
    if pilot.practical:
        return (
            f"A pilot would settle it, with a chance of {pilot.promised_in_words}: move "
            f"the fee by up to ±{number(pilot.band)} at random for {length}, at an expected cost "
            f"of {number(pilot.cost, 3)} in revenue. --pilot FILE writes the schedule."
        )
    remedy = "No wider band would do either: pool more markets, or decide on other grounds."
    if (band := pilot.practical_band) is not None:
        subsidy = ", though it takes the fee below zero" * bool(0 <= pilot.panel.fees.mean() < band)
        remedy = f"A wider band of ±{number(band)} would do{subsidy}: try --pilot-band {band:g}."
    return f"A pilot of ±{number(pilot.band)} is not practical: it would take {length}. {remedy}"


def assumption(model: Model, *, randomised: bool) -> str:
    """What must hold for the answer to be right."""
    if model.kind == "change":
        return str(model.fit.assumption)
    if randomised:
        return (
            "The fees were random, so they did not follow demand. What remains to assume is that "
            "buyers will go on as they did in the pilot."
        )
    return "All of this assumes that fees did not follow demand that the controls miss."
