"""Times and amounts that cannot belong with the rest of a log, such as a fee of 1e9.

A value is an outlier if a wide gap parts it from all but a few others. A long tail has no such gap,
so bulk orders stay. Only counts by size and by day are needed, and those of parts add up. So a log
of any length is measured as it is read, and is read again only if something must be set aside.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.reading.batches import BASKET, FEE, ROW, TABLE, Batch, select
from fee_econ.data.reading.time_formats import DAY

# A float's exponent and its next three bits sort sizes into steps of at most an eighth.
_SPARE_BITS, _STEPS = 49, 1 << 14
_SIZES = (np.arange(_STEPS - 8) << _SPARE_BITS).view(float)
A_FEW = 3
_FEWEST_VALUES, _FEWEST_FOR_A_NARROW_GAP = 8, 20
# Absurd values of many sizes may bridge each other's gaps, but no real tail is this long.
_LONGEST_TAIL = 200
_ORDERS_IN_A_GAP, _STEPS_IN_A_GAP, _MOST_STRAYS = 20, 6, 0.01


def _by_size(values: Any) -> Ints:
    """How many values have each of `_SIZES`. Zeros and blanks have none."""
    steps = np.abs(values, dtype=float).view(np.int64) >> _SPARE_BITS
    counts = np.bincount(steps, minlength=_STEPS)[: len(_SIZES)]
    counts[0] = 0
    return counts


def _quantile(counts: Ints, share: float) -> float:
    return float(_SIZES[np.searchsorted(np.cumsum(counts), share * counts.sum())])


def _fence(counts: Ints, gap: float, known_real: float = 0.0) -> float:
    """The size from which values are outliers. The wider their `gap`, the more there may be."""
    sizes, total = _SIZES[counts > 0], int(counts.sum())
    if total < _FEWEST_VALUES:
        return np.inf
    gap = gap if total >= _FEWEST_FOR_A_NARROW_GAP else max(gap, limits.AMOUNT_GAP)
    beyond = (total - np.cumsum(counts[counts > 0]))[:-1]
    tail = _LONGEST_TAIL * _quantile(counts, 1 - limits.MOST_OUTLIERS)
    with np.errstate(over="ignore"):
        widths = sizes[1:] / np.maximum(np.minimum(sizes[:-1], tail), known_real) / gap
        most = max(min(A_FEW, total // _FEWEST_VALUES), limits.MOST_OUTLIERS * total)
        apart = (widths >= 1) & (beyond <= np.minimum(A_FEW * widths**2, most))
        fences = np.minimum(sizes[1:], gap * sizes[:-1])[apart]
    return float(fences.min(initial=np.inf))


def absurd(values: Any, gap: float = limits.AMOUNT_GAP, markets: Ints | None = None) -> Bools:
    """Which `values` are outliers, among those of all `markets` once each is on its own scale.

    Examples
    --------
    >>> absurd([20, 25, 31, 18, 22, 27, 900, 24, 1e9]).nonzero()[0]
    array([8])
    """
    sizes = np.abs(np.asarray(values, dtype=float))
    if markets is not None and (sizes > 0).any():
        known = pd.Series(np.where(sizes > 0, sizes, np.nan))
        own = known.groupby(markets)
        scales = own.quantile(0.5, interpolation="lower").where(own.count() > 1, known.median())
        sizes = sizes / scales[markets].to_numpy()
    return sizes >= _fence(_by_size(sizes), gap)


def _span(counts: Mapping[Any, int], *, orders: bool) -> tuple[float, float]:
    """The first and last of the days, or periods, in `counts` that are not strays."""
    days, rows = (np.array(each, dtype=float) for each in zip(*sorted(counts.items()), strict=True))
    total, gaps, through = rows.sum(), np.diff(days), np.cumsum(rows)
    most = max(min(A_FEW, total // _FEWEST_VALUES), _MOST_STRAYS * total)
    core = (through > most) & (through - rows < total - most)
    usual, length = np.median(rows[core]), np.ptp(days[core]) + 1
    inner = np.diff(days[core]) if core.sum() > 1 else np.ones(1)
    # Closed weekends and chance make gaps too, and then the middle of the log has them as well.
    chance = _ORDERS_IN_A_GAP * length / total if orders else _STEPS_IN_A_GAP * np.median(inner)
    clusters = np.split(
        np.arange(len(days)), 1 + np.flatnonzero(gaps > max(2 * inner.max(), chance))
    )
    first, last = days[core][[0, -1]]

    def stray(cluster: Ints) -> bool:
        away = max(first - days[cluster[-1]], days[cluster[0]] - last)
        return away > 0 and (
            rows[cluster].sum() <= max(A_FEW, usual / 10) or away > max(length, 300)
        )

    kept = [cluster for cluster in clusters if not stray(cluster)]
    return days[kept[0][0]], days[kept[-1][-1]]


def _days(times: Any) -> Any:
    if not isinstance(times, pd.DatetimeIndex):
        return times
    return np.where(times.isna(), np.nan, times.asi8 // DAY) if times.hasnans else times.asi8 // DAY


@dataclass
class Measurements:
    """What a screen has seen: rows by size and by day, and the first that it set aside."""

    sizes: dict[str, Ints] = field(default_factory=dict)
    days: Counter[float] = field(default_factory=Counter)
    set_aside: int = 0
    cited: list[str] = field(default_factory=list)

    def __add__(self, other: Measurements) -> Measurements:
        sizes = {name: counts + other.sizes.get(name, 0) for name, counts in self.sizes.items()}
        count, cited = self.set_aside + other.set_aside, [*self.cited, *other.cited][:A_FEW]
        return Measurements(other.sizes | sizes, self.days + other.days, count, cited)


@dataclass(frozen=True)
class Screen:
    """The entries of a batch to look at. `gaps` holds the gap that marks an outlier in each.

    It sets nothing aside until `fenced` has given it the `fences` and the `span` of a whole log.
    """

    time: str | None
    gaps: Mapping[str, float]
    fee_name: str
    fences: Mapping[str, float] = field(default_factory=dict)
    span: tuple[float, float] | None = None
    usual_basket: float = np.inf

    def sift(self, batch: Batch, seen: Measurements) -> Batch:
        """A batch of a log, without its outliers if those are known, or else measured."""
        if self.span is not None:
            beyond = {name: np.abs(batch[name]) >= fence for name, fence in self.fences.items()}
            if FEE in beyond:
                # A percentage fee is as large as its basket.
                in_step = self.fences[FEE] * (_worth(batch) / self.usual_basket)
                beyond[FEE] &= ~(np.abs(batch[FEE]) < in_step)
            return self._without(batch, beyond, self.span, seen)
        for name in self.gaps:
            seen.sizes[name] = seen.sizes.get(name, 0) + _by_size(batch[name])
        if self.time:
            seen.days.update(_by_day(batch[self.time]))
        return batch

    def fenced(self, seen: Measurements, known_real: Mapping[str, float]) -> Screen | None:
        """The screen for a second reading, if the first has `seen` any outlier."""
        fences = {n: _fence(c, self.gaps[n], known_real.get(n, 0)) for n, c in seen.sizes.items()}
        fences = {name: fence for name, fence in fences.items() if fence < np.inf}
        span = _span(seen.days, orders=True) if seen.days else (-np.inf, np.inf)
        if not fences and all(span[0] <= d <= span[1] for d in seen.days):
            return None
        baskets = [_quantile(c, 0.5) for name, c in seen.sizes.items() if name != FEE]
        return replace(
            self, fences=fences, span=span, usual_basket=next(iter(baskets), 0) or np.inf
        )

    def sift_table(self, table: Batch, markets: Ints, seen: Measurements) -> Batch:
        """A whole table of periods or of visitors, without its outliers."""
        beyond = {name: absurd(table[name], gap, markets) for name, gap in self.gaps.items()}
        if FEE in beyond and beyond[FEE].any() and ((worth := _worth(table)) > 0).any():
            baskets = np.fmax(worth, np.median(worth[worth > 0]))
            beyond[FEE] &= absurd(table[FEE] / baskets, self.gaps[FEE], markets)
        days = _by_day(table[self.time]) if self.time else {}
        span = _span(days, orders=False) if days else (-np.inf, np.inf)
        return self._without(table, beyond, span, seen)

    def _without(
        self, batch: Batch, beyond: dict[str, Bools], span: tuple[float, float], seen: Measurements
    ) -> Batch:
        if self.time:
            days = _days(batch[self.time])
            beyond[self.time] = (days < span[0]) | (days > span[1])
        outliers = np.any([*beyond.values()], axis=0)
        if not outliers.any():
            return batch
        for row in np.flatnonzero(outliers)[: A_FEW - len(seen.cited)]:
            cells = " and ".join(
                f"{self.fee_name if name == FEE else repr(name)} is {shown(batch[name][row])}"
                for name, marked in beyond.items()
                if marked[row]
            )
            seen.cited.append(f"{cells} in row {batch[ROW][row]} of {batch[TABLE][row]}")
        seen.set_aside += int(outliers.sum())
        return select(batch, ~outliers)


def _worth(batch: Batch) -> Floats:
    """Each basket, unless it is large only as a price less a negative fee."""
    return batch[BASKET] + np.minimum(batch[FEE], 0)


def _by_day(times: Any) -> dict[float, int]:
    days = np.asarray(_days(times))
    # A log is mostly in order of time, so it has few runs of one day.
    starts = np.flatnonzero(np.append(True, days[1:] != days[:-1])[: len(days)])
    runs = pd.Series(np.diff(starts, append=len(days)))
    return runs.groupby(days[starts], sort=False).sum().to_dict()


def shown(cell: Any) -> str:
    """A time or a number in few characters."""
    if isinstance(cell, pd.Timestamp):
        return str(cell.tz_localize(None))[:16].removesuffix(" 00:00")
    return f"{cell:.10g}"
