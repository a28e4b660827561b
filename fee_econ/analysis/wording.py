"""The findings of an analysis as sentences for a reader who is no econometrician."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fee_econ.display import number
from fee_econ.experiments.pilots.design import Pilot
from fee_econ.inference.covariance import Interval
from fee_econ.panel import MarketPanel
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.simple import SimpleSchedule
from fee_econ.time_axis import TimeAxis

# The share of orders that the whole range of fees tried must move, to be worth the word.
_BARELY = 0.05
# A share that would be printed as 0.0%.
_UNSEEN = 0.0005
# The headline names a few fees, and a sentence lists some more.
MOST_FEES_NAMED, _MOST_FEES_LISTED = 3, 10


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
    parts = [name for name in ("margin", "commission") if np.any(getattr(plan.objective, name))]
    return f"revenue with {' and '.join(parts)}" if parts else "revenue from fees alone"


def of_revenue(plan: FeePlan, amount: float, sign: str = "") -> str:
    """A mean amount as a share of observed revenue or, where that is not positive, in money."""
    if plan.observed_revenue > 0:
        return percent(amount / plan.observed_revenue, sign)
    return f"{'+' * bool(sign and amount > 0)}{number(amount, 3)}"


def gain_of(plan: FeePlan, sign: str = "") -> str:
    """The plan's gain, as `of_revenue` gives it."""
    return of_revenue(plan, plan.gain, sign) + " a period" * (plan.observed_revenue <= 0)


def revenue_change(plan: FeePlan) -> str:
    """The plan's gain with its interval."""
    low, high = (of_revenue(plan, end, "+") for end in plan.revenue_interval(plan.level))
    return f"{gain_of(plan, '+')} ({100 * plan.level:g}% interval {low} to {high})"


def order_change(plan: FeePlan) -> str:
    """The plan's change in orders with its interval."""
    change, low, high = (
        percent(x, "+") for x in (plan.order_change, *plan.order_interval(plan.level))
    )
    return f"{change} ({low} to {high})"


def on_free_mean(plan: FeePlan) -> str:
    """What a plan with a free mean would earn, for a user who held the mean."""
    before, after = (number(fees.mean(), 3) for fees in (plan.observed_fees, plan.fees))
    return (
        f"The mean fee was held as it is. With --free-mean it would go from {before} to {after}, "
        f"changing revenue by {revenue_change(plan)} and orders by {order_change(plan)}."
    )


def trial_step(panel: MarketPanel) -> float:
    """A round change of fee, near a tenth of its usual size."""
    return float(f"{0.1 * (np.abs(panel.fees).mean() or 1.0):.1g}")


def on_response(
    slope: float, interval: Interval, panel: MarketPanel, level: float, step: float | None = None
) -> str:
    """What a rise in the fee, by default a small round one, does to orders at this slope."""
    step = step or trial_step(panel)
    change, low, high = np.expm1(np.minimum(np.multiply(step, [slope, *interval]), 700))
    barely = np.abs(interval).max() * np.ptp(panel.fees) < _BARELY
    digits = 2 if max(-low, high) < 0.01 else 1
    return (
        f"{'Orders barely respond. ' * bool(barely)}A fee higher by {number(step)} changes orders "
        f"by {change:+.{digits}%} ({100 * level:g}% interval {low:+.{digits}%} to "
        f"{high:+.{digits}%})."
    )


def on_elasticity(plan: FeePlan) -> str:
    """How orders answer the fee, for a fit that has no one slope."""
    low, high = plan.fee_elasticity_interval(plan.level)
    return (
        f"Fees that earn 1% more on each order change orders by {low:+.2f}% to {high:+.2f}% "
        f"({100 * plan.level:g}% interval)."
    )


def on_plan(plan: FeePlan, axis: TimeAxis) -> Iterator[str]:
    """What the plan would have earned, and what that leaves out."""
    if not plan.changes_fees:
        return
    before, after = (number(fee, 3) for fee in plan.tidy().loc["fee on the average order"])
    scope = f"{counted(len(plan.panel), 'row')} that were held out"
    if plan.panel.time:
        scope = "the last " + axis.in_words(plan.panel.periods.max() + 1).removeprefix("1 ")
    yield (
        f"Tried on {scope}, the plan would have changed {revenue_name(plan)} "
        f"by {revenue_change(plan)} and orders by {order_change(plan)}. The fee on the average "
        f"order goes from {before} to {after}."
    )


def on_simplicity(simple: SimpleSchedule) -> Iterator[str]:
    """What a schedule with a fee for every period and market would add to the simple one."""
    full, count = simple.full, len(np.unique(simple.full.fees))
    if simple.is_simple and MOST_FEES_NAMED < len(simple.table) <= _MOST_FEES_LISTED:
        fees = map(" ".join, zip(simple.shown["fee"], simple.when, strict=True))
        yield f"The fees are {'; '.join(fees)}."
    if simple.plan is full or not full.changes_fees:
        return
    if not simple.is_simple:
        yield "No schedule by market or time of day keeps the gain, so fees differ by period."
    if simple.cost.gain > _UNSEEN * abs(full.observed_revenue):
        gain, low, high = (of_revenue(full, amount, "+") for amount in simple.cost)
        yield (
            f"The full schedule, with {counted(count, 'different fee')}, would add {gain} to "
            f"revenue ({low} to {high}). That is what keeping it simple costs."
        )
    elif simple.is_simple:
        yield "A more detailed schedule would add next to nothing."


def on_lost_orders(plan: FeePlan, counts_later: bool) -> Iterator[str]:
    """What could cancel a recommended plan's gain."""
    if (value := plan.break_even_order_value) is not None and plan.order_interval(
        plan.level
    ).high < 0:
        yield (
            f"The gain is gone if each lost order is worth {number(value, 3)} more to you than is "
            "counted here. Count that with --commission and --margin, or set --max-order-loss."
            + " Count customers who drift away with --customer and --visit-log, or --lasting-loss."
            * (not counts_later)
        )


def on_retest(plan: FeePlan) -> Iterator[str]:
    """That the held-out orders rejected the curves of the earlier periods, if they did."""
    if (test := plan.retest) and test.rejected:
        yield (
            f"Orders in those periods answered the fee {test.ratio:.1f} times as strongly as the "
            "fit expected, and that is how the plan was scored."
        )


def on_unsure_schedule(ahead: FeePlan) -> str:
    """Why a plan that gained in the held-out periods is not advised."""
    return (
        "On all the data, the best plan shows no clear gain over holding the usual fees "
        f"steady: {revenue_change(ahead)}."
    )


def on_untried_fees(plan: FeePlan) -> Iterator[str]:
    """That revenue is still rising, or falling, at the edge of the fees that were tried."""
    if side := plan._rising_edge():
        yield (
            f"{'Higher' if side > 0 else 'Lower'} fees than those tried would probably earn more. "
            "Test them in a pilot, or allow a guess with --free-mean and --extrapolate."
        )


def on_ceiling(ahead: FeePlan) -> str:
    """The most that a plan for the periods to come could gain."""
    most = of_revenue(ahead, max(ahead.revenue_interval(ahead.level).high, 0.0))
    return (
        f"That is a rough test, but all the data together rules out a gain of over {most} on the "
        "usual fees."
    )


def on_imprecision(plan: FeePlan, worthwhile: float, *, signed: bool, weak: bool) -> str:
    """Why a plan can be neither recommended nor ruled out.

    All of the data may have `signed` the response, and the IV estimate may call the fee `weak`.
    """
    _, high = plan.revenue_interval(plan.level)
    words = " In an economist's words, the instrument is weak." * weak
    if not plan.response_is_signed and signed:
        return (
            "All the data together shows that a higher fee lowers orders, but the part that trains "
            f"the plan does not, so no plan can be tested.{words}"
        )
    if not plan.response_is_signed:
        return f"For this many orders, the fee has varied too little to show what it does.{words}"
    if high > worthwhile * abs(plan.observed_revenue):
        return (
            "The best plan may lose revenue or may gain enough to matter, which is "
            f"{100 * worthwhile:g}% unless you set --worthwhile."
        )
    return "The response is known too roughly to rule out a gain that matters."


def on_pilot(pilot: Pilot | None) -> str:
    """The experiment that would settle it."""
    if pilot is None:
        return "A pilot with random fees would settle it."
    length = pilot.panel.time_axis.in_words(pilot.periods)
    if pilot.practical:
        return (
            f"A pilot would settle it, with a chance of {pilot.promised_in_words}: move "
            f"the fee by up to ±{number(pilot.band)} at random for {length}, at an expected cost "
            f"of {number(pilot.cost, 3)} in revenue. --pilot FILE writes the schedule."
        )
    slow = (pilot.panel.time_axis.days_a_period or 0) > 7
    remedy = "log orders by day or by week" if slow else "pool more markets"
    remedy = f"No wider swing would do either: {remedy}, or decide on other grounds."
    if (band := pilot.practical_band) is not None:
        subsidy = ", though it takes the fee below zero" * bool(0 <= pilot.panel.fees.mean() < band)
        remedy = f"A wider swing of ±{number(band)} would do{subsidy}: try --pilot-band {band:g}."
    return f"A pilot of ±{number(pilot.band)} is not practical: it would take {length}. {remedy}"
