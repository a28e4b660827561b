"""Every period of every market, whether or not the data has a row for it."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.orders.draft import Draft
from fee_econ.data.orders.summary import check_panel_size
from fee_econ.data.reading.batches import as_times
from fee_econ.data.reading.derived import unused_name
from fee_econ.data.reading.time_formats import DAY
from fee_econ.errors import DataError, both_ways
from fee_econ.time_axis import localised

MAX_FILLED_ROWS = 20_000_000
# A run of empty periods that should have had this many orders is a closure or a hole in the data.
SILENT_ORDERS = 20


def as_clock(times: Any) -> Floats:
    """Times as microseconds, which a float holds exactly, or the numbers of periods."""
    if times.dtype.kind != "M":
        return np.asarray(times, dtype=float)
    index = pd.DatetimeIndex(times).as_unit("us")
    return np.where(index.isna(), np.nan, index.asi8)


class TooManyPeriods(DataError):
    """The grid would not fit in memory."""


class PeriodGrid:
    """Arrays have one row a period and one column a market. The draft has no blank time or market.

    Attributes
    ----------
    starts, ends
        Of each period, as `as_clock` gives them.
    cells
        The period and the market of each row of the draft.
    markets
        The values of `by` for each market.
    regular
        Whether the periods follow each other at one pace, so that missing ones can be named.
    missing
        The cells in the log's holes, which have no row and must be given none.
    """

    def __init__(self, draft: Draft, whole_days: bool = False) -> None:
        self.draft, frame = draft, draft.frame
        self._times = frame[draft.time]
        self.dated = self._times.dtype.kind == "M"
        self.zone = self._times.dt.tz if self.dated else None
        market = (
            frame.groupby(draft.by).ngroup().to_numpy() if draft.by else np.zeros(len(frame), int)
        )
        self.markets = frame[draft.by].iloc[np.unique(market, return_index=True)[1]]
        clock = as_clock(self._times)
        distinct = np.unique(clock)
        edges = self._log_edges(whole_days) if draft.request.period else self._table_edges(distinct)
        self.regular = edges is not None
        if edges is None:
            self.starts, self.ends = distinct, np.nextafter(distinct, np.inf)
        else:
            edges = np.union1d(edges, distinct)
            self.starts, self.ends = edges[:-1], edges[1:]
        self._check_size(len(self.starts))
        self.cells = np.searchsorted(self.starts, clock), market
        self.shape = len(self.starts), len(self.markets)
        self.present, self.missing = self.spread(True, False), np.zeros(self.shape, dtype=bool)

    def without(self, missing: Bools) -> tuple[PeriodGrid, Bools]:
        """The same periods and markets, less the draft's rows in `missing`; and the rows kept."""
        grid, draft, kept = copy.copy(self), self.draft, ~missing[self.cells]
        vars(grid).pop("trading", None)
        if removed := int((~kept).sum()):
            ledger = draft.ledger.record("periods in holes", removed=removed, remaining=kept.sum())
            grid.draft = replace(
                draft, frame=draft.frame[kept].reset_index(drop=True), ledger=ledger
            )
        grid.cells, grid.present = (
            (self.cells[0][kept], self.cells[1][kept]),
            self.present & ~missing,
        )
        grid.missing = missing | ~grid.present.any(axis=0)
        return grid, kept

    def _check_size(self, periods: int) -> None:
        if (rows := periods * len(self.markets)) > MAX_FILLED_ROWS:
            raise TooManyPeriods(
                f"Keeping empty periods from {self._times.min()} to {self._times.max()} would make "
                f"{rows:,} rows, over the limit of {MAX_FILLED_ROWS:,}. Look for a stray date, or "
                "use longer periods."
            )

    def _log_edges(self, whole_days: bool) -> Floats:
        period, first, last = self.draft.request.period, self._times.min(), self._times.max()
        assert period is not None
        self._check_size(period.count(first, last))
        if whole_days and period.within_day:
            first -= first.tz_localize(None) - first.tz_localize(None).normalize()
            last += last.tz_localize(None).replace(hour=23, minute=59) - last.tz_localize(None)
        return period.edges(first, max(last, self._times.max())).astype(float)

    def _table_edges(self, distinct: Floats) -> Floats | None:
        """Even steps that pass through every time of a table, if there are such."""
        if len(distinct) < 2:
            return None
        local = self.times(distinct).tz_localize(None) if self.dated else None
        unit, counts = "us", distinct
        if local is not None and (local == local.normalize()).all():
            unit = "M" if (local.day == 1).all() else "D"
            counts = local.to_numpy().astype(f"M8[{unit}]").astype(float)
        step = np.diff(counts).min()
        if ((counts - counts[0]) % step).any() or np.ptp(counts) / step > 50 * len(counts):
            return None
        edges = np.arange(counts[0], counts[-1] + 1.5 * step, step)
        if unit == "us":
            return edges
        return as_clock(
            localised(pd.DatetimeIndex(edges.astype(int).view(f"M8[{unit}]")), self.zone)
        )

    def times(self, clock: Floats) -> Any:
        """The inverse of `as_clock`."""
        return as_times(clock, self.zone) if self.dated else clock.astype(self._times.dtype)

    def spread(self, values: Any, elsewhere: Any = np.nan) -> Any:
        """An array with each row's value in its cell."""
        array = np.full(self.shape, elsewhere)
        array[self.cells] = values
        return array

    @cached_property
    def cycles(self) -> dict[str, Ints]:
        """Each period's hour of day, weekday and date, as far as its length gives it one."""
        length = np.median(self.ends - self.starts)
        if not self.dated or length > DAY:
            return {}
        local = self.times(self.starts).tz_localize(None)
        cycles = {"weekday": local.day_of_week.to_numpy()}
        days = local.asi8 // DAY
        return cycles | (
            {"hour": local.hour.to_numpy(), "day": days - days[0]} if length < DAY else {}
        )

    @cached_property
    def trading(self) -> Bools:
        """The periods from each market's first row to its last."""
        return between_first_and_last(self.present)

    def usual_orders(self, open_: Bools) -> Floats:
        """A rough count to expect in the cells of `open_`, by market, hour and weekday."""
        orders = self.spread(np.nan_to_num(self.draft.frame[self.draft.quantity]), 0.0)
        open_ = open_ & ~self.missing
        counted = open_ & self.trading
        usual = counted * (level := (orders * counted).sum(0) / np.maximum(counted.sum(0), 1))
        profile = np.ones(len(orders))
        for name in {"hour", "weekday"} & self.cycles.keys():
            cycle = self.cycles[name]
            seen, due = (np.bincount(cycle, (a * counted).sum(1)) for a in (orders, usual))
            profile *= np.divide(seen, due, out=np.ones(len(due)), where=due > 0)[cycle]
        return open_ * np.outer(profile, level)

    def with_rows(self, kept: Bools, added: Bools) -> tuple[pd.DataFrame, Ints, tuple[Ints, Ints]]:
        """The `kept` rows of the draft, and one with no orders for each of the `added` cells.

        An added row copies the market's last row, or else its first. Also returns the draft's row
        behind each row, and each row's cell.
        """
        draft, (periods, markets), new = self.draft, self.cells, np.nonzero(added)
        check_panel_size(int(kept.sum()) + len(new[0]), draft.frame.shape[1])
        source = np.flatnonzero(kept)
        cells = periods[source], markets[source]
        if not added.any():
            return draft.frame.iloc[source].reset_index(drop=True), source, cells
        nearest = pd.DataFrame(self.spread(np.arange(len(kept)))).ffill().bfill().to_numpy()
        periods, markets = (np.concatenate(pair) for pair in zip(cells, new, strict=True))
        order = np.argsort(periods * self.shape[1] + markets, kind="stable")
        source, cells = (
            np.append(source, nearest[new].astype(np.intp))[order],
            (periods[order], markets[order]),
        )
        frame = draft.frame.iloc[source].reset_index(drop=True)
        frame[draft.time] = self.times(self.starts[cells[0]])
        frame[draft.quantity] = np.where(added[cells], 0, frame[draft.quantity])
        return frame, source, cells


def between_first_and_last(marked: Bools) -> Bools:
    """In each column, the rows from the first that is marked to the last."""
    return np.logical_or.accumulate(marked) & np.logical_or.accumulate(marked[::-1])[::-1]


def omits_zeros(counts: Any) -> bool:
    """A table that lists zeros, or whose quantities are large, lacks a row for other reasons."""
    return bool(0 < counts.min() <= 2 and not (counts % 1).any())


def silent(present: Bools, usual: Floats) -> Bools:
    """The runs of cells with no row that are too long for chance, given the `usual` orders."""
    due = np.cumsum(usual * ~present, axis=0)
    before = np.maximum.accumulate(np.where(present, due, 0))
    after = np.minimum.accumulate(np.where(present, due, due[-1])[::-1])[::-1]
    return ~present & (after - before > SILENT_ORDERS)


def with_empty_periods(draft: Draft, with_holes: PeriodGrid | None = None) -> Draft:
    """A log's draft with every period of every market if they are to be kept, or else a note."""
    frame, ledger, period = draft.frame, draft.ledger, draft.request.period
    assert period is not None
    if not draft.request.keep_empty:
        first, last = frame[draft.time].iloc[0], frame[draft.time].iloc[-1]
        rows = period.count(first, last) * (frame.groupby(draft.by).ngroups if draft.by else 1)
        if rows > len(frame):
            ledger = ledger.note(
                f"{rows - len(frame):,} of {rows:,} periods{' of markets' if draft.by else ''} "
                f"from {first.date()} to {last.date()} have no orders and no row. Keep them "
                "with " + both_ways("keep_empty") + "."
            )
        return replace(draft, ledger=ledger)
    grid = copy.copy(with_holes) or PeriodGrid(draft)
    grid.draft, empty = (
        draft,
        ~grid.present & ~grid.missing & grid.trading.any(axis=1, keepdims=True),
    )
    frame, _, cells = grid.with_rows(np.ones(len(frame), dtype=bool), empty)
    mark = unused_name("filled", frame.columns)
    frame[mark] = filled = ~grid.present[cells]
    ledger = ledger.record("empty periods added", remaining=len(frame))
    if filled.any():
        ledger = ledger.note(
            f"{filled.sum():,} periods with no orders have quantity 0 and are marked in {mark!r}. "
            "Their price, fee and features are copied from the market's last period with orders, "
            "or else its first. They are not observations: compare results with and without them."
        )
    return replace(draft, frame=frame, ledger=ledger)
