"""How a column lies on the lines of an order: repeated on each, on one only, or split over them.

Evidence is gathered block by block, and the whole file decides.
"""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np

from fee_econ.arrays import Bools, Floats
from fee_econ.data.orders.blocks import Lines
from fee_econ.data.reading.batches import blanks, take_or_blank
from fee_econ.errors import DataError

# A column is repeated if at most `_FEW` of the orders with several lines say otherwise, and split
# if `_MOST` do. Between the two, orders of like items cannot be told from repeated totals.
_FEW, _MOST = 0.02, 2 / 3
_SAMPLED_ORDERS = 20_000


@dataclass
class Gaps:
    """Whether a column is filled in once an order and blank on its other lines."""

    twice: bool = False
    late: bool = False
    long_orders: int = 0
    long_and_filled: int = 0

    def observe(self, values: Any, lines: Lines) -> None:
        """Take in the `lines` of one block."""
        if self.twice:
            return
        filled, long = lines.among(~blanks(values)), lines.sizes > 1
        self.twice = bool(filled.sizes.max() > 1)
        self.late |= bool((filled.first > lines.first).any())
        self.long_orders += int(long.sum())
        self.long_and_filled += int(filled.sizes[long].sum())

    @property
    def once_an_order(self) -> bool:
        """False too for what marks single lines, such as the time at which an item came back."""
        needed = 0.9 * self.long_orders if self.late else 0
        return not self.twice and self.long_and_filled > needed


def copied_down(values: Any, lines: Lines, sales: Bools) -> Any:
    """`values`, in which blank lines have their order's value: that of one of `sales`, if any."""
    blank = blanks(values)
    filled = lines.among(~blank)
    sold = filled.among(sales).first
    source = np.where(sold < 0, filled.first, sold)[lines.orders]
    return take_or_blank(values, np.where(blank, source, lines.positions))


class MoneyColumn:
    """What the orders with several lines show of one column of money."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.long_orders = self.differing = self._on_first = self._by_cents = 0
        self._samples: list[Floats] = []

    def observe(self, values: Any, lines: Lines, left: Bools) -> tuple[Floats, Floats]:
        """Take in one block. Returns the first value and the sum of each order that is `left`."""
        values = values.astype(float, copy=False)
        lines = lines.among(~np.isnan(values))
        first, (positions, orders, heads) = take_or_blank(values, lines.first), lines.later
        later = values[positions]
        rest = np.bincount(orders, later, lines.count)
        gaps, furthest = np.abs(later - values[heads]), np.zeros(lines.count)
        apart = np.flatnonzero(gaps > 1e-9)
        np.maximum.at(furthest, orders[apart], gaps[apart])
        differing = np.flatnonzero(furthest) if len(apart) else apart
        self.long_orders += int(((lines.sizes > 1) & ((first != 0) | (furthest > 0))).sum())
        self.differing += len(differing)
        self._on_first += int((rest[differing] == 0).sum())
        self._by_cents += int((furthest[differing] < 0.01 * lines.sizes[differing]).sum())
        step = 1 + lines.count // _SAMPLED_ORDERS
        self._samples.append(np.array([lines.sizes[::step], np.abs(first[::step])]))
        return first[left], (first + rest)[left]

    def layout(self, price_is_split: bool) -> str:
        """The layout that the file shows. Raises a `DataError` if it leaves that open."""
        share = self.differing / max(self.long_orders, 1)
        layout: str | None = "first"
        if self.long_orders and share <= _FEW:
            layout = self._repeated_or_even(price_is_split)
        elif self._on_first < self.differing:
            layout = "split" if share >= _MOST or self._by_cents > 0.9 * self.differing else None
        elif self.long_orders and share < 1 - _FEW:
            layout = None
        if layout is None:
            raise self._question()
        return layout

    def _repeated_or_even(self, price_is_split: bool) -> str | None:
        """Equal lines are even shares if they shrink in proportion as an order's lines grow."""
        samples = np.hstack(self._samples)
        size, value = np.log(samples[:, samples[1] > 0])
        slope, margin = 0.0, np.inf
        if len(size) > 5 and np.ptp(size) > 0:
            size, value = size - size.mean(), value - value.mean()
            slope = size @ value / (size @ size)
            margin = 3 * np.std(value - slope * size, ddof=2) / np.sqrt(size @ size)
        if slope < -0.5 and slope + margin < 0:
            return "split" if abs(slope + 1) < margin + 0.1 else None
        return None if price_is_split and slope - margin < -1 else "repeated"

    def _question(self) -> DataError:
        repeated, split = (shlex.quote(f"{self.name}={way}") for way in ("repeated", "split"))
        return DataError(
            f"{self.name!r} is the same on every line in {self.long_orders - self.differing:,} of "
            f"the {self.long_orders:,} orders that have several lines, and the file does not "
            f"settle whether to add the lines up. Pass --lines {repeated} if each line shows the "
            f"whole order's amount, or --lines {split} if it shows its own part. "
            "Separate several columns with commas."
        )
