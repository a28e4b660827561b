"""Places each of a customer's orders or visits in the row of a panel that it belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Ints
from fee_econ.data.orders.customer_log import CustomerLog
from fee_econ.data.orders.draft import market_labels
from fee_econ.data.reading.categories import category_key
from fee_econ.errors import DataError
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY, HOUR, localised


class PlacedEvents(NamedTuple):
    """The `customers` and `rows` of the events that have both, and how many do not."""

    customers: np.ndarray
    rows: Ints
    left_out: int


def _periods(times: pd.Series, panel: MarketPanel) -> Ints:
    """The period that each time falls in, or -1."""
    starts = pd.DatetimeIndex(panel.column(str(panel.time)).unique()).sort_values()
    if times.dtype.kind != "M":
        raise DataError(f"Its column {panel.time!r} must hold dates and times.")
    when = pd.DatetimeIndex(times)
    if when.tz is None and starts.tz is not None:
        when = localised(when, starts.tz)
    elif when.tz is not None and starts.tz is None:
        raise DataError("Its times have a zone and the orders' have none. Name theirs: --timezone.")
    when, starts = when.as_unit("ns"), starts.as_unit("ns")
    periods = np.searchsorted(starts.asi8, when.asi8, side="right") - 1
    # A period ends with the next, unless that one is missing. Uneven ones may last until tomorrow.
    length, clock = panel.time_axis.period_length or DAY, starts.tz_localize(None)
    if length < DAY and ((clock - clock[0]) % length).to_numpy().any():
        length = DAY
    inside = when - starts[periods] < length + HOUR * int(length >= DAY and starts.tz is not None)
    return np.where(inside & (periods >= 0), periods, -1)


def _markets(frame: pd.DataFrame, by: Sequence[str], panel: MarketPanel, keep_case: bool) -> Ints:
    """The number of each row's market, or -1. Spellings match as they do within one file."""
    if not by:
        return np.zeros(len(frame), dtype=int)
    known = pd.factorize(panel.column(str(panel.market)), sort=True)[1]
    numbers = {category_key(name, keep_case): number for number, name in enumerate(known)}
    codes, names = pd.factorize(frame[by[0]] if len(by) == 1 else market_labels(frame, by))
    return np.array([*(numbers.get(category_key(n, keep_case), -1) for n in names), -1])[codes]


def place_events(
    source: Any, panel: MarketPanel, customer: str, by: Sequence[str], **settings: Any
) -> PlacedEvents:
    """Read a log by customer, with the `settings` of `CustomerLog`. `by` names its markets.

    A customer's rows within one hour are one event, as the pages of one visit are.
    """
    frame = CustomerLog(source, customer=customer, labels=by, **settings).frame()
    if frame.empty:
        raise DataError("It has no rows.")
    by = [f"{name}_" if name in ("customer", "time", "fee", "basket") else name for name in by]
    periods = _periods(frame["time"], panel)
    markets = _markets(frame, by, panel, getattr(settings.get("options"), "keep_case", False))
    width, customers = panel.markets.max() + 1, frame["customer"].to_numpy()
    rows = pd.Index(panel.periods * width + panel.markets).get_indexer(periods * width + markets)
    placed = (rows >= 0) & (periods >= 0) & (markets >= 0) & (customers != 0)
    hours = frame["time"].dt.tz_localize(None).dt.floor("h")
    first = placed.copy()
    first[placed] = ~frame[["customer"]].assign(hour=hours)[placed].duplicated()
    return PlacedEvents(customers[first], rows[first], int(np.sum(~placed)))
