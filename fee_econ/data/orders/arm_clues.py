"""Signs that a log is of a test by customer, though no arm or customer was named."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fee_econ.data.orders.column_names import PLACE, customer_column, names_arms
from fee_econ.data.orders.notices import Notice, typed
from fee_econ.data.orders.rows import LogRows
from fee_econ.data.orders.sales import FEE
from fee_econ.data.reading.chunks import distinct, is_text
from fee_econ.data.reading.layout import fold

_MOST_COLUMNS, _MOST_ARMS, _SAMPLE_ROWS = 40, 12, 100_000


def _within(values: pd.Series, groups: list[pd.Series]) -> float:
    """The share of rows in groups that hold more than one of the `values`."""
    return float((values.groupby(groups).transform("nunique") > 1).mean())


def _fees_differ(fee: pd.Series, arm: pd.Series, cell: pd.Series) -> bool:
    """Whether, in one period and market, the arms pay different fees."""
    apart = (fee - fee.groupby(cell).transform("mean")).groupby(arm).agg(["mean", "sem"])
    return bool((apart["mean"].abs() > 6 * apart["sem"] + 1e-6).any())


def arms_or_customers(rows: LogRows, *, varied: bool, market: str | None) -> Iterator[Notice]:
    """Propose the flags of a test by customer.

    `varied` says that the orders of one period pay different fees, and `market` is a column within
    whose values they do not, which may be an arm by another name.
    """
    request, customer = rows.request, customer_column(rows.header)
    used = set(map(fold, [*rows.rules.amount_columns, request.time or "", customer or ""]))
    names = [name for name in rows.header if name and fold(name) not in used]
    names = sorted(names, key=lambda name: not names_arms(name, ()) and name != market)
    batch, raw = rows.opening(names[:_MOST_COLUMNS])
    found = {
        name: distinct(chunk.cells[:_SAMPLE_ROWS])
        for name, chunk in raw.items()
        if is_text(chunk.cells)
        or names_arms(name, ())
        or PLACE.search(fold(name))
        or name == market
    }
    codes = {name: pd.Series(each.codes) for name, each in found.items()}
    fee = pd.Series(batch[FEE][:_SAMPLE_ROWS])
    times = batch[request.time][:_SAMPLE_ROWS] if request.time else np.zeros(len(fee))
    period = pd.Series(request.period.starts(times) if request.period else times)
    places = [name for name in found if PLACE.search(fold(name)) and not names_arms(name, ())]
    ids = f"--customer {typed(customer or 'COLUMN')}"
    for name, arm in codes.items():
        # A switchback's markets each go through many fees, and a test's arms do not.
        steady = name == market and name not in places and fee.groupby(arm).nunique().max() <= 2
        if not 2 < len(found[name].values) <= _MOST_ARMS + 1 or not (
            steady or names_arms(name, found[name].values)
        ):
            continue
        by = {each: pd.Series(batch[each].codes[:_SAMPLE_ROWS]) for each in request.by}
        is_market = fold(name) in map(fold, by)
        cells = [period, *(each for other, each in by.items() if fold(other) != fold(name))]
        drawn_by_place = any(_within(arm, [codes[place]]) < 0.1 for place in places)
        one_row_each = (
            not request.period and not pd.concat([*cells, arm], axis=1).duplicated().any()
        )
        if drawn_by_place or one_row_each or _within(arm, cells) < 0.2:
            continue
        if varied or is_market or _fees_differ(fee, arm, fee.groupby(cells).ngroup()):
            flag, rest = f"--arm {typed(name)}", ""
            if request.period:
                flag += f" {ids} --assignments FILE"
                rest = " The file lists everyone in the test, whether or not they ordered."
            if steady and not names_arms(name, found[name].values):
                rest += f" If they are markets, add --by {typed(name)}."
            message = (
                f"{name!r} looks like the arms of a test by customer, which must not be taken for "
                f"markets. To read it as one, add {flag}.{rest}"
            )
            yield Notice(
                "arms", message, flag, serious=bool(request.period) or is_market, column=name
            )
            return
    if customer and request.period:
        message = (
            f"{customer!r} seems to hold customers' ids. If they were assigned different fees, add "
            f"{ids} --assignments FILE."
            if varied and market is None
            else f"{customer!r} seems to hold customers' ids. Add {ids} to use them."
        )
        yield Notice("customers", message, ids, column=customer)
