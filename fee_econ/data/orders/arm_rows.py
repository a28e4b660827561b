"""The tables of a test by customer, under common names, whichever of its shapes they came in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.data.orders.customer_log import CustomerLog
from fee_econ.data.orders.notices import Notice
from fee_econ.data.reading.keys import NO_KEY
from fee_econ.data.reading.options import ReadOptions, for_another_table
from fee_econ.data.reading.source import Source
from fee_econ.errors import DataError, SettingError, worded
from fee_econ.ledger import Ledger

_MOST_ARMS = 50
_DAY = 86_400e6


@dataclass(frozen=True, eq=False)
class ArmRows:
    """What was read. A column is there only if the input has it.

    Attributes
    ----------
    rows
        ``customer``, ``day``, ``arm``, ``market``, ``orders``, and the ``fee`` and ``basket`` of
        each order. ``count`` is the number of visitors that a row stands for.
    assignments
        ``customer``, ``arm``, ``day`` and ``market``.
    further
        Other columns of `rows` that were asked for, by their own names.
    dated
        Whether ``day`` counts days since a local midnight, and not the table's own periods.
    arms_are_fees
        Whether the arm is the column of fees or prices.
    """

    rows: pd.DataFrame
    assignments: pd.DataFrame | None
    further: pd.DataFrame
    dated: bool
    arms_are_fees: bool
    ledger: Ledger
    notices: tuple[Notice, ...]


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame[f"{name}_" if f"{name}_" in frame else name]


def days_of(times: Any, zone: Any = None) -> Any:
    """Days since 1970 on the local clock. Numbers that count periods stay as they are."""
    if times.dtype.kind != "M":
        return np.asarray(times, float)
    times = pd.DatetimeIndex(times)
    if times.tz is not None:
        times = times.tz_convert(zone or times.tz).tz_localize(None)
    days = times.as_unit("us").asi8 / _DAY
    return np.where(times.isna(), np.nan, days) if times.hasnans else days


def _arms(values: pd.Series, name: str) -> pd.Categorical:
    """Arms as categories, which are numbers if all of them are."""
    arms = pd.Categorical(values)
    numbers = pd.to_numeric(arms.categories, errors="coerce")
    if numbers.notna().all() and numbers.is_unique:
        arms = arms.rename_categories(numbers)
    if len(arms.categories) > _MOST_ARMS:
        raise DataError(
            f"{name!r} has {len(arms.categories):,} values, too many to be arms. "
            + worded("Name the column of arms, or leave out {arm} to fit a curve through them.")
        )
    return arms


def _common(
    frame: pd.DataFrame, log: CustomerLog, arm: str, by: Sequence[str], zone: Any
) -> dict[str, Any]:
    columns = {"customer": frame["customer"]} if log.customer else {}
    columns |= {"day": days_of(frame["time"], zone)} if log.time else {}
    columns |= {"arm": _arms(_column(frame, arm), arm)} if arm in log.columns else {}
    if by and set(by) <= set(log.columns):
        first, *others = (_column(frame, name) for name in by)
        for part in others:
            first = first.astype(object).map(str) + " / " + part.astype(object).map(str)
        columns["market"] = pd.Categorical(first)
    return columns


def _kept(
    frame: pd.DataFrame, ledger: Ledger, faults: Mapping[str, Any]
) -> tuple[pd.DataFrame, Ledger]:
    for step, fault in faults.items():
        if np.any(fault):
            left = frame.drop(np.flatnonzero(fault), errors="ignore")
            ledger = ledger.record(step, removed=len(frame) - len(left), remaining=len(left))
            frame = left
    if frame.empty:
        raise DataError(f"No rows are left to compare.\n{ledger}")
    return frame, ledger


def _assignments(
    source: Any, named: Mapping[str, Any], options: ReadOptions, zone: Any
) -> tuple[pd.DataFrame, bool, tuple[str, ...]]:
    options = for_another_table(options)
    has = Source(source, [named["customer"]], options).has
    time = next((n for n in ("assigned_at", named["time"]) if n and has(n, "time")), None)
    arm = named["arm"] if named["arm"] and has(named["arm"]) else "arm"
    by = [name for name in named["by"] if has(name)]
    log = CustomerLog(
        source,
        customer=named["customer"],
        time=time,
        orders=False,
        labels=[arm, *by],
        options=options,
    )
    frame = log.frame()
    read = log.ledger()
    table = pd.DataFrame(_common(frame, log, arm, named["by"], zone), copy=False)
    blank = (table["customer"] == NO_KEY) | table.filter(["arm", "day"]).isna().any(axis=1)
    notes = [f"{blank.sum():,} assignments with no id, arm or time were left out."] * bool(
        blank.any()
    )
    table = _kept(table, read, {"assignments with no id, arm or time": blank})[0]
    return table, bool(time) and frame["time"].dtype.kind == "M", (*read.notes, *notes)


def _visitors(rows: pd.DataFrame, visitors: Any, name: str) -> tuple[pd.DataFrame, list[str]]:
    """Each row of a table of arms as two: its buyers, and those who bought nothing."""
    orders, notes = rows["orders"].to_numpy(), []
    if (visitors % 1).any() or ((orders % 1).any() and orders.max() <= 1):
        raise DataError(
            f"With {name!r} as the visitors of each row, it and the quantity must be counts, and "
            "not shares or rates."
        )
    each = np.ones(len(rows))
    if (orders > visitors).any():
        each += 2 * orders / np.maximum(visitors, 1)
        notes.append(
            "Some rows have more orders than visitors, and a table cannot show how those are "
            "spread. The intervals assume a geometric spread, and the buyers shown follow from "
            "that. One row a customer would need no such guess."
        )
    bought = rows.assign(orders=each, count=orders / each)
    return pd.concat([bought, rows.assign(orders=0.0, count=visitors - orders / each)]), notes


def read_arm_rows(
    source: Any, named: Mapping[str, Any], numbers: Sequence[str], **sale: Any
) -> ArmRows:
    """Read an order log, one row a visitor, or a table of arms.

    Parameters
    ----------
    named
        The settings of `analyze` that name columns and tables: ``customer``, ``time``, ``arm``,
        ``assignments``, ``quantity``, ``exposure``, ``by`` and ``features``.
    numbers
        Further columns of numbers.
    **sale
        As in `CustomerLog`.
    """
    arm, quantity, exposure = named["arm"] or "arm", named["quantity"], named["exposure"]
    assigned = named["assignments"] is not None
    if assigned and named["customer"] is None:
        raise SettingError(worded("{assignments} needs {customer}, the column of customers' ids."))
    if exposure and (named["customer"] or not quantity):
        raise SettingError(worded("{exposure} is for a table of arms: {quantity}, no {customer}."))
    if not quantity and not named["time"]:
        raise SettingError(worded("Give {time} if each row is an order, or else {quantity}."))
    # A column of prices is read as numbers, even if it is the arm too.
    is_amount = arm in (sale["price"], sale["fee"], sale["base"])
    features = named["features"] if quantity and not assigned else ()
    log = CustomerLog(
        source,
        customer=named["customer"],
        time=named["time"],
        orders=not quantity,
        labels=[arm, *(name for name in named["by"] if name != arm)],
        numbers=[*filter(None, [quantity, exposure]), *numbers],
        others=features,
        optional=[arm] * assigned + [name for name in features if name not in numbers],
        **sale,
    )
    frame, ledger = log.frame(screened=True), log.ledger()
    dated = bool(log.time) and frame["time"].dtype.kind == "M"
    zone = frame["time"].dt.tz if dated else None
    columns = _common(frame, log, arm, [name for name in named["by"] if name != arm], zone)
    columns |= {"fee": frame["fee"], "basket": frame["basket"]}
    columns |= {"orders": _column(frame, quantity).astype(float)} if quantity else {}
    rows = pd.DataFrame(columns, copy=False)
    faults = {"no customer id": rows["customer"] == NO_KEY} if log.customer else {}
    faults |= {"no time": np.isnan(rows["day"])} if log.time else {}
    faults |= {f"blank or negative {quantity}": ~(rows["orders"] >= 0)} if quantity else {}
    faults |= {f"no {exposure}": ~(_column(frame, exposure) > 0)} if exposure else {}
    faults |= {} if assigned or log.customer else {f"no {arm}": rows["arm"].isna()}
    rows, ledger = _kept(rows, ledger, faults)
    if exposure:
        rows, notes = _visitors(rows, _column(frame, exposure)[rows.index].to_numpy(), exposure)
        rows, ledger = rows[rows["count"] > 0], ledger.note(*notes)
    wanted = [name for name in dict.fromkeys([*numbers, *features]) if name in log.columns]
    further = pd.DataFrame({name: _column(frame, name).loc[rows.index].array for name in wanted})
    table = None
    if assigned:
        table, on_dates, remarks = _assignments(named["assignments"], named, sale["options"], zone)
        ledger = ledger.note(*remarks)
        if "day" in table and log.time and on_dates != dated:
            raise DataError("The log and the assignments must both have dates, or both numbers.")
    rows = rows.reset_index(drop=True)
    # Visitors' rows are often alike, and one who bought nothing need have no fee.
    natural = {"repeated_rows"} if quantity else set()
    natural |= (
        {"blank_fee"} if quantity and rows["fee"][rows["orders"] > 0].notna().all() else set()
    )
    notices = tuple(notice for notice in log.notices() if notice.kind not in natural)
    return ArmRows(rows, table, further, dated, is_amount, ledger, notices)
