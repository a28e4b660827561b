"""The sales of a log one by one, for a reader that does its own counting."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fee_econ.data.orders.blocks import ID
from fee_econ.data.orders.notices import of_rows
from fee_econ.data.orders.request import Request
from fee_econ.data.orders.rows import LogRows
from fee_econ.data.orders.sales import BASKET, FEE, Tally
from fee_econ.data.reading.batches import as_column, stacked
from fee_econ.ledger import Ledger


class CountingRequest(Request):
    """A request in which the amounts are optional."""

    fewest_amounts = 0


def read_orders(
    source: Any, *, time: str, customer: str | None = None, **settings: Any
) -> tuple[pd.DataFrame, Ledger]:
    """One row a sale, and the ledger of what was left out. There may be no rows.

    `settings` are those of `aggregate` that say what a sale is, and `by`. Amounts are optional. The
    frame has ``time``, the columns of `by`, ``fee`` and ``basket``, any of which may be blank. With
    an `order_id` it also has ``id``: a number that is the same in every file, or 0 for a blank id.
    With a column of `customer` ids it has ``customer``, as text.
    """
    request = CountingRequest(time=time, every="1d", **settings)
    kinds = dict.fromkeys(request.amounts.values(), "number") | dict.fromkeys(
        request.by, "category"
    )
    kinds |= {customer: "id"} if customer else {}
    rows = LogRows(source, request, kinds | {time: "time"}, optional=())
    sales, tally = rows.screened(lambda: (stacked(rows.orders(t := Tally())), t), whole=False)
    entries = {"time": time, **{name: name for name in request.by}, "fee": FEE, "basket": BASKET}
    entries |= {"id": ID} if request.order_id else {}
    entries |= {"customer": customer} if customer else {}
    if not sales:
        types = {"time": "M8[us]", "fee": float, "basket": float, "id": np.uint64}
        empty = {name: pd.Series(dtype=types.get(name, object)) for name in entries}
        return pd.DataFrame(empty), Ledger().record("orders read", remaining=0)
    sales |= {name: as_column(sales[name], rows.parsers[name]) for name in request.by}
    ledger = rows.ledger(tally).note(*(notice.message for notice in of_rows(rows, tally)))
    return pd.DataFrame({name: sales[entry] for name, entry in entries.items()}), ledger
