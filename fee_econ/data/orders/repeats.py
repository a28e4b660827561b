"""Rows that a log holds twice, as when two exports overlap, told apart from chance likeness.

Different orders may share a time, a market and their amounts. But if they arrive independently, at
whatever rates, the numbers n(k) of rows that occur k times obey n(k)² ≤ n(k-1) n(k+1) (k+1) / k, by
the Cauchy-Schwarz inequality. A copy makes pairs without the triples that chance would bring.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Ints
from fee_econ.data.reading.batches import Batch, length, select, stacked
from fee_econ.data.reading.time_formats import DAY

_SAMPLED_ROWS, _MOST_COPIES = 100_000, 5
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# The root of a count has an error of 0.5, so this is four of them.
_MARGIN = 2


@dataclass
class RowSample:
    """The rows at some of a log's times, so that a row and its copies are in or out together.

    The first entry of each part is its times.
    """

    parts: list[Batch] = field(default_factory=list)
    seen: int = 0

    @property
    def share(self) -> float:
        """The share of all times that is kept."""
        return 0.5 ** (self.seen // _SAMPLED_ROWS).bit_length()

    def add(self, *parts: Batch, seen: int | None = None) -> None:
        """Take in more rows, or a sample of `seen` rows."""
        before = self.share
        self.seen += sum(map(length, parts)) if seen is None else seen
        if self.share < before:
            parts, self.parts = (*self.parts, *parts), []
        for part in parts:
            draws = next(iter(part.values())).asi8.view(np.uint64) * _GOLDEN
            self.parts.append(select(part, np.flatnonzero(draws <= int(self.share * 2**64) - 1)))

    def __add__(self, other: RowSample) -> RowSample:
        both = RowSample([*self.parts], self.seen)
        both.add(*other.parts, seen=other.seen)
        return both

    def distinct(self, by: Sequence[str]) -> pd.DataFrame | None:
        """Each distinct row's ``time``, ``market``, ``rows``, and ``copies`` beyond chance."""
        if (table := pd.DataFrame(stacked(self.parts))).empty:
            return None
        table = table[table.iloc[:, 0].notna()]
        digests = pd.util.hash_pandas_object(table, index=False).to_numpy()
        _, first, rows = np.unique(digests, return_index=True, return_counts=True)
        if len(rows) == len(table):
            return None
        table = table.iloc[first]
        times = pd.DatetimeIndex(table.iloc[:, 0]).tz_localize(None)
        markets = table.groupby(list(by), observed=True).ngroup().fillna(-1) if by else 0 * rows
        markets, days = np.asarray(markets, dtype=int), times.asi8 // DAY
        copied = np.zeros(len(rows), dtype=bool)
        for stretch in (days, days // 7, 0 * days):
            for place in (markets, 0 * markets):
                groups = pd.factorize(stretch * (markets.max() + 2) + place)[0]
                # A wider group speaks only for the rows that no narrower one has accounted for.
                copied |= _beyond_chance(np.where(copied, 0, rows), groups)
        found = {"time": times, "market": markets, "rows": rows, "copies": (rows - 1) * copied}
        return pd.DataFrame(found | {f"by {name}": table[name].array for name in by})


def _beyond_chance(rows: Ints, groups: Ints) -> Bools:
    """Which distinct rows occur a number of times that is too common in their group."""
    width, k = _MOST_COPIES + 3, np.arange(2, _MOST_COPIES + 1)
    times = np.minimum(rows, width - 1)
    counts = np.bincount(groups * width + times, minlength=(groups.max() + 1) * width)
    roots = np.sqrt(counts.reshape(-1, width))
    too_many = np.zeros(roots.shape, dtype=bool)
    by_chance = np.sqrt((k + 1) / k) * (roots[:, k - 1] + _MARGIN) * (roots[:, k + 1] + _MARGIN)
    too_many[:, k] = np.maximum(roots[:, k] - _MARGIN, 0) ** 2 > by_chance
    return too_many[groups, times]
