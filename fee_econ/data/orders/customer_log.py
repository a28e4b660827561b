"""Rows that belong to customers: orders, visits or assignments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.data.orders.notices import Notice, of_rows
from fee_econ.data.orders.request import Request
from fee_econ.data.orders.rows import LogRows
from fee_econ.data.orders.sales import BASKET, FEE, Tally
from fee_econ.data.reading.batches import Batch, as_column, stacked
from fee_econ.errors import SettingError, both_ways
from fee_econ.ledger import Ledger


class _CustomerRequest(Request):
    fewest_amounts = 0


class CustomerLog:
    """Reads a table by customer, in batches of bounded size. It can be read once.

    An id becomes a 64-bit key that is the same in every table, whether that stores it as a number
    or as text, and 0 if it is blank. Keys are for matching only: never show or save one.

    Parameters
    ----------
    customer, time
        The columns of ids and of times. Either may be None.
    orders
        Whether each row is an order, so that refunds are left out and cancellations are noticed.
        If not, `time` may also hold numbers that count periods.
    labels, numbers, others
        Further columns: of categories, of numbers, or of either. Those in `optional` may be absent.
    text_ids
        Keep the ids as text, to assign or to hash them.
    **settings
        Those of `aggregate` that say what a sale is: up to two of `price`, `fee` and `base`;
        `where`, `order_id`, `lines`, `blank_fee`, `keep_refunds`, `join`, `on` and `options`.
    """

    def __init__(
        self,
        source: Any,
        *,
        customer: str | None,
        time: str | None = None,
        orders: bool = True,
        labels: Sequence[str] = (),
        numbers: Sequence[str] = (),
        others: Sequence[str] = (),
        optional: Sequence[str] = (),
        text_ids: bool = False,
        **settings: Any,
    ) -> None:
        if orders and time is None:
            raise SettingError("An order log needs " + both_ways("time") + ", the column of times.")
        shape: dict[str, Any] = {"every": "1d"} if orders else {"quantity": ""}
        request = _CustomerRequest(time=time, **shape, **settings)
        kinds = dict.fromkeys(others, "auto") | dict.fromkeys(labels, "category")
        kinds |= dict.fromkeys([*numbers, *request.amounts.values()], "number")
        if customer in (*kinds, time) and customer is not None:
            raise SettingError(
                f"{customer!r} holds customers' ids, so it cannot have another role as well."
            )
        kinds |= {time: "time" if orders else "period"} if time else {}
        kinds |= {customer: "id" if text_ids else "key"} if customer else {}
        self.customer, self.time, self._tally = customer, time, Tally()
        self._rows = LogRows(source, request, kinds, optional)
        further = dict.fromkeys([*labels, *numbers, *others])
        self.columns = [name for name in further if name in self._rows.kinds]

    def batches(self) -> Iterator[Batch]:
        """Each batch has the named columns, `FEE` and `BASKET`. See `spelled` for categories."""
        return self._rows.orders(self._tally)

    def spelled(self, name: str, values: Any) -> Any:
        """Once all is read: values of a column, with categories as the table spells them."""
        parser = self._rows.parsers.get(name)
        if isinstance(values, pd.Categorical) and parser is not None:
            labels = parser.labels()
            named = values.rename_categories([labels[key] for key in values.categories])
            return named.reorder_categories(sorted(named.categories))
        return as_column(values, parser)

    def notices(self) -> tuple[Notice, ...]:
        """Once all is read: what may change the answer."""
        return tuple(of_rows(self._rows, self._tally))

    def ledger(self) -> Ledger:
        """Once all is read: the steps from rows to sales."""
        return self._rows.ledger(self._tally)

    def _whole(self, entries: set[str], *, screened: bool) -> Batch:
        def read() -> tuple[Batch, Tally]:
            self._tally = Tally()
            return stacked({n: batch[n] for n in entries} for batch in self.batches()), self._tally

        if not screened:
            return read()[0]
        # Other rows than orders may be a table of arms, in which a far-off price is no mistake.
        real = {} if self._rows.request.period else dict.fromkeys([FEE, *self._rows.kinds], np.inf)
        return self._rows.screened(read, lambda _: real)[0]

    def frame(self, *, screened: bool = False) -> pd.DataFrame:
        """All rows: ``customer``, ``time``, ``fee``, ``basket``, and the further columns.

        The first two are there if they were named. A further column that is called like one of
        those four gets a trailing underscore. If `screened`, absurd times are set aside, and so
        are orders of absurd amounts.
        """
        own = {"customer": self.customer, "time": self.time, "fee": FEE, "basket": BASKET}
        entries = {name: entry for name, entry in own.items() if entry}
        further = {f"{name}_" if name in own else name: name for name in self.columns}
        wanted = {*entries.values(), *further.values()}
        whole = self._whole(wanted, screened=screened)
        if not whole:
            return pd.DataFrame({name: np.zeros(0) for name in entries | further})
        columns = {name: whole[entry] for name, entry in entries.items()}
        columns |= {name: self.spelled(entry, whole[entry]) for name, entry in further.items()}
        return pd.DataFrame(columns, copy=False)
