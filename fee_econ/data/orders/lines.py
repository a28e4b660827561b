"""A log with one row a line of an order, to one row an order."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from fee_econ.data.orders.blocks import ID, Lines, blocks_of
from fee_econ.data.orders.layouts import Gaps, MoneyColumn, copied_down
from fee_econ.data.orders.request import EVERY_AMOUNT, Request
from fee_econ.data.orders.sales import Rules, Tally
from fee_econ.data.reading.batches import Batch, blanks, take_or_blank
from fee_econ.data.reading.keys import NO_KEY
from fee_econ.data.reading.layout import fold
from fee_econ.data.reading.time_formats import HOUR
from fee_econ.errors import DataError, SettingError, both_ways, suggest

_LONGEST_ORDER = 12 * HOUR
_DESCRIBED = {
    "repeated": "is repeated on each line of an order, and counts once",
    "first": "is given on one line of an order",
    "split": "is split over the lines of an order, which were added up",
}


class Merger:
    """Merges the lines of each order. Afterwards, `notes` tell how the file was read."""

    def __init__(self, rules: Rules, request: Request) -> None:
        self._rules, self._request = rules, request
        self._layouts = _declared(request.layouts, rules.amount_columns)
        self._amounts = [MoneyColumn(name) for name in self._layouts]
        # Orders whose lines are far apart, by the column in which they are.
        self._scattered: Counter[str] = Counter()
        self._long_orders = 0
        self.notes: list[str] = []

    def orders(self, batches: Iterable[Batch], tally: Tally) -> Iterator[Batch]:
        """The orders that pass the filter, without refunds. All batches have the entry `ID`."""
        blocks = blocks_of(batches)
        if nameless := sum(int((block[ID] == NO_KEY).sum()) for block in blocks):
            name = self._request.order_id
            self.notes.append(f"{nameless:,} lines have no {name!r}; each counts as an order.")
        once = self._given_once(blocks)
        self._layouts |= {name: "first" for name in once if name in self._layouts}
        merged = [self._merged(blocks.pop(0), once, tally) for _ in range(len(blocks))]
        self._check_ids()
        self._settle_layouts()
        while merged:
            orders = merged.pop(0)
            for name, layout in self._layouts.items():
                first, total = orders[name]
                added = (layout == "split") | ((layout == "first") & (first == 0))
                orders[name] = np.where(added, total.round(9), first) if added.any() else first
            yield orders

    def _given_once(self, blocks: Sequence[Batch]) -> list[str]:
        """The columns whose one value speaks for the whole order, as a first line's status does."""
        condition = self._rules.condition
        gaps = {
            name: Gaps()
            for name in (*self._layouts, *(condition.kinds if condition else ()))
            if any(blanks(block[name]).any() for block in blocks)
        }
        for block in blocks:
            if any(not seen.twice for seen in gaps.values()):
                lines = Lines.of(block[ID])
                if self._rules.drops_refunds:
                    lines = lines.among(~self._rules.refunds(block))
                for name, seen in gaps.items():
                    seen.observe(block[name], lines)
        return [name for name, seen in gaps.items() if seen.once_an_order]

    def _merged(self, block: Batch, once: Sequence[str], tally: Tally) -> Batch:
        """One row an order. Each amount is a pair: its first value, and its sum."""
        lines, sales = Lines.of(block[ID]), ~self._rules.refunds(block)
        # Copied before the filter, which may part an order from its first line.
        block |= {name: copied_down(block[name], lines, sales) for name in once}
        lines = lines.among(self._rules.kept(block, tally))
        self._look_for_reuse(block, lines.among(sales))
        left = lines.first >= 0
        first = lines.first[left]
        tally.counts["merged"] += len(lines.positions) - len(first)
        merged: Batch = {a.name: a.observe(block.pop(a.name), lines, left) for a in self._amounts}
        for name, values in block.items():
            merged[name] = values[first]
            if blanks(merged[name]).any():
                merged[name] = take_or_blank(values, lines.among(~blanks(values)).first[left])
        return merged

    def _look_for_reuse(self, block: Batch, lines: Lines) -> None:
        time = str(self._request.time)
        self._long_orders += int((lines.sizes > 1).sum())
        for name in (time, *self._request.by):
            values = block[name]
            positions, orders, heads = lines.among(~blanks(values)).later
            codes, reach = (values.asi8, _LONGEST_ORDER) if name == time else (values.codes, 0)
            apart = np.abs(codes[positions] - codes[heads]) > reach
            self._scattered[name] += len(np.unique(orders[apart]))

    def _check_ids(self) -> None:
        request = self._request
        for name, count in (+self._scattered).most_common(1):
            apart = "are over 12 hours apart" if name == request.time else f"differ in {name!r}"
            finding = f"The lines of {count:,} orders {apart}"
            if not request.layouts and count > max(2, 0.05 * self._long_orders):
                example = f"{request.order_id}+{'date' if name == request.time else name}"
                raise DataError(
                    f"{finding}, so {request.order_id!r} seems to be used again for other orders. "
                    "Name the columns that together tell orders apart, as in --order-id "
                    f"{shlex.quote(example)}. If they are single orders, confirm "
                    "their layout with " + both_ways("lines") + "."
                )
            self.notes.append(f"{finding}. Each counts where its first line does.")

    def _settle_layouts(self) -> None:
        prices = [term.column for term in self._rules.amounts.get("price", ("", ()))[1]]
        for amount in self._amounts:
            name, split = amount.name, any(self._layouts[price] == "split" for price in prices)
            layout = self._layouts[name] = self._layouts[name] or amount.layout(split)
            if self._long_orders:
                self.notes.append(f"{name!r} {_DESCRIBED[layout]}.")
            if layout == "repeated" and amount.differing:
                self.notes.append(
                    f"{amount.differing:,} orders have lines that differ in {name!r}; the first "
                    "line counts."
                )


def _declared(layouts: Mapping[str, str], columns: Sequence[str]) -> dict[str, str | None]:
    """The layout that the caller gave for each of `columns`, if any."""
    by_name = {fold(name): layout for name, layout in layouts.items()}
    for name in layouts:
        if name != EVERY_AMOUNT and fold(name) not in map(fold, columns):
            raise SettingError(
                both_ways("lines")
                + f" names {name!r}, which is not an amount. {suggest(name, columns)}"
            )
    return {name: by_name.get(fold(name), by_name.get(EVERY_AMOUNT)) for name in columns}
