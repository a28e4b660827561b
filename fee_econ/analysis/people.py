"""What `analyze` reads and says of customers who come back less, move, wait or change."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.analysis import wording
from fee_econ.analysis.loading import Inputs, read_options
from fee_econ.analysis.wording import percent
from fee_econ.checks import Check
from fee_econ.data.orders.customer_rows import PlacedEvents, place_events
from fee_econ.data.reading.frames import read_table
from fee_econ.data.reading.options import for_another_table
from fee_econ.display import number
from fee_econ.errors import DataError, EstimationError, FeeEconWarning, flag_name
from fee_econ.estimators.response import FeeResponseFit
from fee_econ.estimators.response.lasting import LastingLoss
from fee_econ.pricing.plan import FeePlan

TEST_BY_CUSTOMER = (
    "What is in doubt is whether customers come back less, which another pilot by the hour would "
    "be slow to show. Run a test by customer for two months or more, or supply a longer visit log."
)
_WORTH_NAMING = 0.1
_SALES = ("price", "fee", "base", "where", "order_id", "lines", "blank_fee", "keep_refunds")


def _note(text: str) -> None:
    warnings.warn(text, FeeEconWarning, stacklevel=3)


def read_neighbours(settings: Mapping[str, Any]) -> pd.DataFrame | None:
    """The table of neighbours, if one was named."""
    if (table := settings["neighbours"]) is None:
        return None
    return read_table(table, options=for_another_table(read_options(settings)))


def _visits(fit: FeeResponseFit, inputs: Inputs, settings: Mapping[str, Any]) -> PlacedEvents:
    options, table = for_another_table(read_options(settings)), settings["visit_log"]
    named = {"time": settings["time"], "orders": False, "options": options}
    try:
        return place_events(table, fit.panel, settings["customer"], inputs.by, **named)
    except DataError as error:
        raise DataError(
            "Cannot use the visit log, which needs the order log's columns for the customer, the "
            "time and the market. " + str(error)
        ) from error


def with_customers(
    fit: FeeResponseFit, inputs: Inputs, settings: Mapping[str, Any]
) -> FeeResponseFit:
    """The fit with the lasting loss that was stated or that its customers show."""
    if settings["lasting_loss"] is not None:
        return fit.with_lasting_loss(settings["lasting_loss"])
    if settings["customer"] is None or settings["every"] is None:
        return fit
    named = {name: settings[name] for name in (*_SALES, "time", "join", "on")}
    named["options"] = read_options(settings)
    logs = {
        "orders": place_events(inputs.source, fit.panel, settings["customer"], inputs.by, **named)
    }
    if settings["visit_log"] is not None:
        logs["visits"] = visits = _visits(fit, inputs, settings)
        if len(visits.rows) < limits.LEAST_MATCHED * len(logs["orders"].rows):
            raise DataError(
                f"Only {len(visits.rows):,} visits have a customer, and a time and market of the "
                "order log. Check that both logs have the same dates, time zone and markets."
            )
    for name, log in logs.items():
        if log.left_out:
            _note(
                f"{log.left_out:,} {name} have no customer id, or lie outside the periods and "
                "markets fitted, and are not followed."
            )
    try:
        return fit.following(*(log[:2] for log in logs.values()))
    except EstimationError as error:
        _note(f"The lasting effect is unknown. {error}")
        return fit


def unused(model: Any, settings: Mapping[str, Any]) -> list[str]:
    """A note of the settings that only `FeeResponse` takes, if the model is another."""
    given = [n for n in ("visit_log", "lasting_loss", "neighbours") if settings[n] is not None]
    if not given or model.fit is None or isinstance(model.fit, FeeResponseFit):
        return []
    return [f"This model takes no account of {' or '.join(map(flag_name, given))}."]


def _shown(loss: LastingLoss, step: float) -> str:
    shares = loss.loss, *loss.interval()
    share, low, high = (percent(-np.expm1(-step * each)) for each in shares)
    rise = f"a fee higher by {number(step)}"
    if loss.source == "stated":
        return f"That counts the lasting loss that you stated: {share} of orders for {rise}."
    if not loss.loss:
        who = "Customers who saw" if loss.source == "visits" else "Buyers who paid"
        return f"{who} a higher fee show no clear sign of coming back less."
    if loss.source == "orders":
        return (
            f"Customers come back less: {rise} loses at least {share} of orders in the following "
            "weeks. That is a lower bound, since those who saw the fee and left are not in the log."
        )
    return (
        f"Customers come back less: for {rise}, {share} of orders are lost in the following weeks "
        f"(95% interval {low} to {high}). The figure above counts that."
    )


def findings(fit: FeeResponseFit) -> Iterator[str]:
    """Each effect that the fit found, or looked for among customers."""
    if change := fit.sensitivity_change:
        how = "Over the log" if change["gradual"] else f"Around {change['since']}"
        yield (
            f"{how.removesuffix(' 00:00:00')}, sensitivity to the fee changed to "
            f"{change['ratio']:.1f} times what it was. Plans rest on the latest."
        )
    if moved := fit.moved_share:
        yield (
            f"Of the orders that a market loses to its fee, about {min(moved, 1):.0%} move to "
            "other markets, and are not counted as lost."
        )
    if fit.lasting_loss is not None:
        yield _shown(fit.lasting_loss, wording.trial_step(fit.panel))


def on_waiting(fit: FeeResponseFit, plan: FeePlan) -> Iterator[str]:
    """For a plan that gains by winning orders, how many of those may only come sooner."""
    if plan.order_interval(plan.level).low > 0 and "put off" in (table := fit.lost_orders()).index:
        unseen = table.at["put off", "high"] - table.at["put off", "share"]
        at_once = table.at["lost at once", "share"]
        if 0 < at_once * _WORTH_NAMING < unseen:
            yield (
                f"Up to {min(unseen / at_once, 1):.0%} of the orders that a lower fee wins may "
                "only have come some days sooner. The interval takes that as unlikely; a pilot "
                "that holds each fee for a week would show."
            )


def how_long(loss: LastingLoss | None, plan: FeePlan) -> str:
    """The end of a headline: for how long the plan's gain holds."""
    if loss is None:
        return "That gain is for the first weeks: customers may change their habits later."
    if loss.source == "orders" and not loss.loss:
        return "That gain is for the first weeks: orders alone cannot rule out a lasting loss."
    if not loss.loss:
        return "That is both the first week's gain and the lasting one."
    first = wording.of_revenue(plan, plan.first_week_gain, "+")
    if loss.source == "orders":
        return f"Customers come back less. That is the lasting gain; the first week's is {first}."
    return f"That is the lasting gain; the first week's is {first}."


def return_check(loss: LastingLoss, advised: bool) -> Check:
    """Fails if orders alone show a loss, unless a plan is `advised` even at its greatest."""
    return Check.of(
        "customers_return",
        advised or loss.source != "orders" or not loss.loss,
        loss.chance,
        0.5,
        fine="Any lasting loss that customers show is counted (the figure is the chance of one).",
        fault="Buyers who paid a higher fee came back less, and an order log cannot show how large "
        "the lasting loss is.",
        remedy="Supply --visit-log, or state the loss with --lasting-loss.",
    )
