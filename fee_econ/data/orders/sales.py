"""What counts as a sale, and what each one cost. These rules apply to one batch at a time."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats
from fee_econ.data.orders.conditions import Condition
from fee_econ.data.orders.outliers import Measurements, Screen
from fee_econ.data.orders.repeats import RowSample
from fee_econ.data.orders.sums import Summand
from fee_econ.data.reading.batches import BASKET, FEE, Batch, blanks, length, select, take_or_blank
from fee_econ.data.reading.keys import NO_KEY, Keys, combined
from fee_econ.data.reading.time_formats import DAY

WATCHED_IDS = 2_000_000


@dataclass
class Tally:
    """Counts of what the rules did and saw. Those of parts add up to those of the whole."""

    counts: Counter[str] = field(default_factory=Counter)
    # Sales by the watched column and its value.
    statuses: Counter[tuple[str, str]] = field(default_factory=Counter)
    ids: list[Keys] = field(default_factory=list)
    seen: Measurements = field(default_factory=Measurements)
    sample: RowSample = field(default_factory=RowSample)

    def __add__(self, other: Tally) -> Tally:
        ids = self.ids if sum(map(len, self.ids)) >= WATCHED_IDS else [*self.ids, *other.ids]
        counts, statuses = self.counts + other.counts, self.statuses + other.statuses
        return Tally(counts, statuses, ids, self.seen + other.seen, self.sample + other.sample)


@dataclass(frozen=True)
class Lookup:
    """The columns of a second table, to be found by the keys in the `by` entries of a batch."""

    by: tuple[str, ...]
    keys: pd.Index
    columns: Batch


@dataclass(frozen=True)
class Rules:
    """The steps from rows to sales. They can be sent to a worker.

    `amounts` holds the name and the terms of the roles that were given, out of "price", "fee"
    and "base". `statuses` and `watched_id` are entries of a batch that are only tallied. Rows are
    alike if they share the entries in `compared`.
    """

    amounts: dict[str, tuple[str, tuple[Summand, ...]]]
    time: str | None = None
    lookup: Lookup | None = None
    condition: Condition | None = None
    keep_case: bool = False
    drops_refunds: bool = True
    blank_fee_is_zero: bool = False
    statuses: tuple[str, ...] = ()
    watched_id: str | None = None
    screen: Screen | None = None
    compared: tuple[str, ...] = ()

    @property
    def amount_columns(self) -> list[str]:
        """The columns that the amounts are made of."""
        return list(dict.fromkeys(t.column for _, terms in self.amounts.values() for t in terms))

    def sales(self, batch: Batch, tally: Tally) -> Batch:
        """All the steps, for rows that are each one order or one period."""
        batch = self.joined(batch, tally)
        kept = self.kept(batch, tally)
        return self.priced(batch if kept.all() else select(batch, kept), tally)

    def joined(self, batch: Batch, tally: Tally) -> Batch:
        """`batch` with the columns of the second table, which are blank where it has no match."""
        tally.counts["read"] += length(batch)
        if self.lookup is None:
            return batch
        found = self.lookup.keys.get_indexer(combined([batch.pop(n) for n in self.lookup.by]))
        tally.counts["unmatched"] += int((found < 0).sum())
        return batch | {
            n: take_or_blank(values, found) for n, values in self.lookup.columns.items()
        }

    def refunds(self, batch: Batch) -> Bools:
        """The rows whose total is negative."""
        if not self.amounts.keys() & {"price", "base"}:
            return np.zeros(length(batch), dtype=bool)
        roles = ["price"] if "price" in self.amounts else self.amounts
        terms = [term for role in roles for term in self.amounts[role][1]]
        if len(terms) == 1 and terms[0].sign == 1:
            return batch[terms[0].column] < 0
        return _sum(terms, lambda column: np.nan_to_num(batch[column])) < -1e-9

    def kept(self, batch: Batch, tally: Tally) -> Bools:
        """The rows that pass the filter and are not refunds."""
        kept = np.ones(length(batch), dtype=bool)
        if self.condition is not None:
            kept &= self.condition.holds(batch, self.keep_case)
            tally.counts["filtered"] += int((~kept).sum())
        if self.drops_refunds:
            refunds = kept & self.refunds(batch)
            tally.counts["refunds"] += int(refunds.sum())
            kept &= ~refunds
        return kept

    def priced(self, batch: Batch, tally: Tally) -> Batch:
        """`batch` with each amount under its name, and with `FEE` and `BASKET`; screened."""
        self._watch(batch, tally)
        given = {role: _sum(terms, batch.__getitem__) for role, (_, terms) in self.amounts.items()}
        if "fee" in given:
            tally.counts["blank_fee"] += int(np.isnan(given["fee"]).sum())
            if self.blank_fee_is_zero:
                given["fee"] = _sum(self.amounts["fee"][1], lambda n: np.nan_to_num(batch[n]))
        blank = np.isnan([values for role, values in given.items() if role != "fee"]).any(axis=0)
        basket: Floats
        fee: Floats
        if given.keys() == {"price", "base"}:
            if blank.any():
                # The fee is a difference of two means, which must be over the same orders.
                given = {role: np.where(blank, np.nan, values) for role, values in given.items()}
            fee, basket = given["price"] - given["base"], given["base"]
            fee = np.where(np.abs(fee) < 1e-6 * np.abs(basket), 0.0, fee)
        else:
            unknown: Floats = np.broadcast_to(np.nan, length(batch))
            fee, basket = given.get("fee", unknown), given.get("base", given.get("price", unknown))
            basket = basket - fee if given.keys() == {"price", "fee"} else basket
        tally.counts["free"] += int((fee == 0).sum())
        tally.counts["blank_price"] += int(blank.sum())
        named = {self.amounts[role][0]: values for role, values in given.items()}
        batch = batch | named | {FEE: fee, BASKET: basket}
        if self.compared and isinstance(batch[self.compared[0]], pd.DatetimeIndex):
            tally.sample.add({name: batch[name] for name in self.compared})
        return self.screen.sift(batch, tally.seen) if self.screen else batch

    def _watch(self, batch: Batch, tally: Tally) -> None:
        tally.counts["sales"] += length(batch)
        for name in self.statuses:
            values = batch[name]
            if isinstance(values, pd.Categorical):
                counts = np.bincount(values.codes[values.codes >= 0])
                levels = zip(values.categories, counts.tolist(), strict=False)
                tally.statuses.update({(name, key): count for key, count in levels if count})
            else:
                tally.statuses[name, "filled"] += int((~blanks(values)).sum())
        if self.watched_id and self.time and (known := batch[self.watched_id] != NO_KEY).any():
            # Receipt numbers may start again each day.
            days = (batch[self.time].asi8[known] // DAY).view(np.uint64) | np.uint64(1 << 62)
            tally.ids.append(combined([batch[self.watched_id][known], days]))


def _sum(terms: Any, values_of: Callable[[str], Any]) -> Floats:
    if len(terms) == 1 and terms[0].sign == 1:
        return values_of(terms[0].column).astype(float, copy=False)
    # Rounding makes 0.1 + 0.2 the same fee as 0.3.
    return np.round(sum(sign * values_of(column).astype(float) for column, sign in terms), 9)


def split_key(name: str, exists: Callable[[str], bool]) -> list[str]:
    """The columns of a key such as ``"store+receipt"``."""
    return [name.strip()] if exists(name) else re.split(r"\s*\+\s*", name.strip())
