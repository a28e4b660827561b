"""A fee calendar: a table of the fee on offer from each time on, in each market."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.columns import CALENDAR
from fee_econ.data.orders.draft import market_labels
from fee_econ.data.orders.grid import PeriodGrid, as_clock
from fee_econ.data.orders.outliers import absurd, shown
from fee_econ.data.orders.request import Request
from fee_econ.data.reading.categories import category_key
from fee_econ.data.reading.options import ReadOptions, flag, for_another_table
from fee_econ.data.reading.scan import Scan
from fee_econ.data.reading.source import Column, Source
from fee_econ.data.reading.time_formats import DAY
from fee_econ.errors import DataError, both_ways, suggest

# In order of preference.
_STARTS = (
    "start", "starts_at", "start_time", "start_date", "valid_from", "effective_from", "from",
    "timestamp", "datetime", "date+hour", "day+hour", "time", "date", "day", "year+month", "week",
    "month", "period",
)  # fmt: skip
_ENDS = ("end", "ends_at", "end_time", "end_date", "valid_to", "effective_to", "until", "to")
_FEES = ("posted", "posted_fee", "posted_rate")


class MarketsNeeded(DataError):
    """A calendar has several fees at one time, and its `column` tells them apart."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


class Calendar:
    """The calendar of a request, read and checked.

    Attributes
    ----------
    fee
        The column of posted fees.
    supplied
        The columns that the request names and the calendar has.
    carried
        Its other columns.
    outliers
        The absurd cell of each row that was taken as a gap, among its `rows`.
    unused_markets
        Once laid `on` a grid, the markets that the data lacks.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        # A calendar is written on the market's clock, whichever the log was stored on.
        options = for_another_table(request.options, stored_timezone=None)
        table = self._read(replace(options, timezone=None))
        # Times with an offset need the zone, and so does an hour that is listed twice.
        if options.timezone and (
            any(isinstance(dtype, pd.DatetimeTZDtype) for dtype in table.dtypes)
            or _lists_both_showings(table[[*self._by, self._start]], options.timezone)
        ):
            table = self._read(options)
        self.rows, self.outliers = len(table), [] if request.keep_outliers else self._screen(table)
        self.unused_markets: list[str] = []
        self._table = self._distinct(table)

    def _read(self, options: ReadOptions) -> pd.DataFrame:
        request, time = self._request, str(self._request.time)
        fees = [request.posted] if request.posted else [*_FEES, request.fee or "fee", "fee", "rate"]
        wanted = [time, *fees, *request.by, *request.named, *_STARTS]
        source = Source(request.calendar, wanted, options)
        source.narrow()
        header = [name for name in source.header if name]
        starts = [name for name in (time, *_STARTS) if source.has(name, "period")]
        self._start = next(iter([*starts, *header, time]))
        self._end = next((n for n in _ENDS if source.has(n) and n != self._start), None)
        self.fee = next(filter(source.has, fees), "")
        if header and not self.fee:
            raise DataError(
                f"The calendar has no column {fees[0]!r}. Name the column of its fees with "
                + both_ways("posted")
                + f". {suggest(fees[0], header)}"
            )
        self._by = [name for name in request.by if source.has(name)]
        if request.by and not self._by and source.has("market"):
            self._by = ["market"]
        own = (self._start, *self._start.split("+"), self._end, self.fee, *self._by)
        self.supplied = [name for name in request.named if name not in own and source.has(name)]
        kinds = {n: "category" if n in request.categorical else "auto" for n in self.supplied}
        numbers = (request.exposure, *request.other_instruments)
        kinds |= {name: "number" for name in self.supplied if name in numbers}
        kinds |= dict.fromkeys(self._by, "category") | {self.fee: "number"}
        kinds |= dict.fromkeys(filter(None, [self._start, self._end]), "period")
        scan = Scan(source, [Column(*pair) for pair in kinds.items()], others=True)
        table = scan.frame()
        self.notes = list(scan.remarks())
        self.carried = [name for name in table if name not in kinds and name not in CALENDAR]
        return table

    def _screen(self, table: pd.DataFrame) -> list[str]:
        """Blank the fee of each row with an outlier, and cite those."""
        request, cited = self._request, {}
        markets = table.groupby(self._by, dropna=False).ngroup().to_numpy() if self._by else None
        controls = set(request.features) - set(request.categorical) | {*request.other_instruments}
        gaps = {name: limits.FEATURE_GAP for name in self.supplied if name in controls}
        gaps |= {request.exposure or "": limits.COUNT_GAP, self.fee: limits.FEE_GAP}
        for name in table.select_dtypes("number").columns.intersection(list(gaps)):
            for row in np.flatnonzero(absurd(table[name], gaps[name], markets)):
                cited[row] = f"{name!r} is {shown(table[name].iloc[row])} in its data row {row + 1}"
        if cited:
            table[self.fee] = table[self.fee].mask(np.isin(np.arange(len(table)), list(cited)))
        return list(cited.values())

    def _distinct(self, table: pd.DataFrame) -> pd.DataFrame:
        """One row a market and start, in that order."""
        keys = [*self._by, self._start]
        if (blank := table[keys].isna().any(axis=1)).any():
            raise DataError(
                f"The calendar's data row {np.argmax(blank) + 1:,} has no "
                f"{' or no '.join(map(repr, keys))}. Fill it in or remove the row."
            )
        table = table.sort_values(keys, kind="stable")
        if not table.duplicated(keys).any():
            return table
        table = table.drop_duplicates()
        if (clash := table.drop_duplicates([*keys, self.fee]).duplicated(keys, keep=False)).any():
            raise self._conflict(table, table.loc[clash.index[clash][:2]], keys)
        if (visits := self._request.exposure) in self.supplied:
            table[visits] = table.groupby(keys)[visits].transform("sum", min_count=1)
        return table.drop_duplicates(keys)

    def _conflict(self, table: pd.DataFrame, pair: pd.DataFrame, keys: list[str]) -> DataError:
        place = ", ".join(str(value) for value in pair[keys].iloc[0])
        fees = " and ".join(f"{fee:g}" for fee in pair[self.fee])
        problem = f"The calendar has two fees, {fees}, for {place}."
        for name in sorted([*self.carried, *self.supplied], key=lambda n: table[n].nunique()):
            few = table[name].dtype.kind == "O" or table[name].nunique() <= len(table) / 2
            if few and name != self._request.exposure and not table.duplicated([*keys, name]).any():
                remedy = (
                    f"Give its column {name!r} the name that the log has for the markets."
                    if self._request.by and not self._by
                    else f"If {name!r} names the markets, add it to " + both_ways("by") + "."
                )
                return MarketsNeeded(f"{problem} " + remedy, name)
        return DataError(f"{problem} Keep one row for each time and market.")

    def _clock(self, name: str, grid: PeriodGrid) -> Floats:
        times = self._table[name]
        if times.isna().all():
            return np.full(len(times), np.nan)
        if (times.dtype.kind == "M") != grid.dated:
            raise DataError(
                f"The calendar's {name!r} and the data's {self._request.time!r} must both hold "
                "dates, or both the numbers of periods. Give the calendar a column of the second "
                "name that holds the start of each fee."
            )
        if grid.dated and times.dt.tz is not None and grid.zone is None:
            raise DataError(
                "The calendar's times have a zone and the data's have none. Name the zone of the "
                "data, as in " + flag("timezone", "Europe/Paris") + "."
            )
        return as_clock(times)

    def _keys(self, table: pd.DataFrame, by: Sequence[str]) -> list[tuple[str, ...]]:
        keep_case = self._request.options.keep_case
        return [
            tuple(category_key(v, keep_case) for v in row) for row in table[by].to_numpy(object)
        ]

    def on(self, grid: PeriodGrid) -> CalendarFees:
        """What the calendar says of each cell of `grid`."""
        table, by = self._table, self._by
        opens = ~table.duplicated(by).to_numpy() if by else np.arange(len(table)) == 0
        starts, fees = self._clock(self._start, grid), table[self.fee].to_numpy(float)
        bounds = grid.starts, grid.ends
        if grid.zone is not None and table[self._start].dt.tz is None:
            # Plain times are the wall clock's, so an hour that it repeats has its fee both times.
            bounds = _on_the_wall(grid, grid.starts), _on_the_wall(grid, grid.ends - 1) + 1
        following = np.where(np.append(opens[1:], True), np.inf, np.roll(starts, -1))
        if self._end is None:
            ends = _implied_ends(starts, following, fees)
        else:
            ends = self._stated_ends(starts, following, grid)
        ends = np.where(np.isinf(ends), np.maximum(bounds[1].max(), starts + 1), ends)
        # A blank fee means that nothing was on offer.
        posted = ~np.isnan(fees)
        cuts = np.append(0, np.cumsum(posted))[np.append(np.flatnonzero(opens), len(table))]
        spans = dict(zip(self._keys(table[opens], by), map(slice, cuts, cuts[1:]), strict=True))
        labels = grid.markets.set_axis(list(self._request.by), axis=1)
        if by and by[0] not in labels:
            labels = market_labels(labels, self._request.by).to_frame("market")
        keys = self._keys(labels, by)
        offer = CalendarFees(
            table[posted], starts[posted], ends[posted], [*map(spans.get, keys)], bounds
        )
        if self._end is None:
            offer.covers[_between_slots(np.isin(bounds[0], starts), grid)] = False
        if not offer.covers[grid.cells].any():
            raise self._no_overlap(grid, labels)
        if by:
            used, names = set(keys), market_labels(table[opens], by)
            self.unused_markets = [
                n for n, key in zip(names, spans, strict=False) if key not in used
            ]
        return offer

    def _stated_ends(self, starts: Floats, following: Floats, grid: PeriodGrid) -> Floats:
        ends = self._clock(str(self._end), grid)
        given = self._table[[self._start, self._end]].stack().dropna()
        whole = not grid.dated or all(time == time.normalize() for time in given.unique())
        if whole and not (ends == following).any():
            ends = ends + (DAY if grid.dated else 1)  # "1 to 7 March" takes in the 7th.
            ends = np.where(np.abs(ends - following) < grid.dated * DAY / 12, following, ends)
        ends = np.where(np.isnan(ends), following, ends)
        if (wrong := (ends > following) | (ends <= starts)).any():
            row = self._table[[*self._by, self._start, self._end]].iloc[np.argmax(wrong)]
            raise DataError(
                f"The calendar's row ({', '.join(map(str, row))}) must end after it starts, and "
                "before the next row of its market does. Correct it, or name the markets with "
                + both_ways("by")
                + "."
            )
        return ends

    def _no_overlap(self, grid: PeriodGrid, labels: pd.DataFrame) -> DataError:
        def extent(times: Any, markets: pd.DataFrame) -> str:
            names = (
                ", ".join(map(repr, market_labels(markets, self._by).unique()[:3]))
                if self._by
                else ""
            )
            return f"from {times.min()} to {times.max()}" + (
                names and f", in markets such as {names}"
            )

        return DataError(
            "The calendar covers no period with orders. It runs "
            f"{extent(self._table[self._start], self._table)}, and the data "
            f"{extent(grid.times(grid.starts), labels)}. Check the dates and the markets' names."
        )


def _lists_both_showings(keys: pd.DataFrame, zone: str) -> bool:
    """Whether a market has two rows for a time that occurs twice. The last column has the times."""
    twice = pd.Index(keys[keys.duplicated()].iloc[:, -1].dropna())
    return twice.dtype.kind == "M" and (
        twice.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").hasnans
    )


def _on_the_wall(grid: PeriodGrid, clock: Floats) -> Floats:
    return as_clock(grid.times(clock).tz_localize(None))


def _implied_ends(starts: Floats, following: Floats, fees: Floats) -> Floats:
    """A list of changes holds each fee until the next. A row for each period holds for one.

    A list of changes has no reason to repeat a fee, or to come at even steps.
    """
    steps = following - starts
    inner = np.isfinite(steps)
    if not inner.any():
        return following
    even = np.abs(steps / np.median(steps[inner]) - 1) < 0.11  # Months differ by up to a tenth.
    if even[inner].mean() < 0.5 or (fees == np.roll(fees, -1))[inner].mean() < 0.02:
        return following
    return np.where(even, following, np.minimum(following, starts + np.median(steps[even])))


def _between_slots(listed: Bools, grid: PeriodGrid) -> Bools:
    """The hours and weekdays with no order that a timetable of several slots a day leaves out."""
    closed = np.zeros(len(grid.starts), dtype=bool)
    if "hour" in grid.cycles and listed.sum() > grid.cycles["day"][-1] + 1:
        for cycle in (grid.cycles["hour"], grid.cycles["weekday"]):
            closed |= ~np.isin(cycle, cycle[listed | grid.present.any(axis=1)])
    return closed


class CalendarFees:
    """A calendar laid over a grid. `covers` marks the cells in which a fee was on offer."""

    def __init__(
        self,
        table: pd.DataFrame,
        starts: Floats,
        ends: Floats,
        markets: Sequence[slice | None],
        periods: tuple[Floats, Floats],
    ) -> None:
        self._table, self._starts, self._ends = table, starts, ends
        (self._opens, self._closes), shape = periods, (len(periods[0]), len(markets))
        # The first and the last row of the calendar that overlap each cell.
        self._first, self._last = np.zeros(shape, np.intp), np.full(shape, -1)
        for market, rows in enumerate(markets):
            if rows is not None:
                self._first[:, market] = rows.start + ends[rows].searchsorted(self._opens, "right")
                self._last[:, market] = rows.start + starts[rows].searchsorted(self._closes) - 1
        self.covers = self._first <= self._last

    def _weighted(self, rates: Floats, cells: tuple[Ints, Ints]) -> Floats:
        """The sum over each cell's rows of `rates` times the row's time in the cell."""
        first, last = self._first[cells], self._last[cells]
        owner = np.repeat(np.arange(len(first)), counts := np.maximum(last - first + 1, 0))
        rows = np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]
        periods = cells[0][owner]
        opened = np.maximum(self._starts[rows], self._opens[periods])
        spent = np.minimum(self._ends[rows], self._closes[periods]) - opened
        return np.where(counts, np.bincount(owner, rates[rows] * spent, len(first)), np.nan)

    def first(self, name: str, cells: tuple[Ints, Ints]) -> Any:
        """A column's value as each cell's offer begins."""
        rows = np.where(self.covers[cells], self._first[cells], -1)
        column = self._table[name]
        held = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        return pd.api.extensions.take(held, rows, allow_fill=True)

    def mean(self, name: str, cells: tuple[Ints, Ints]) -> Any:
        """A column's value in each cell. If it changes there, a number's mean over time."""
        values, several = self.first(name, cells), (self._last > self._first)[cells]
        if values.dtype.kind not in "if" or not several.any():
            return values
        within, numbers = (cells[0][several], cells[1][several]), self._table[name].to_numpy(float)
        means = self._weighted(numbers, within) / self._weighted(np.ones(len(numbers)), within)
        values = values.astype(float)
        values[several] = means.round(9)
        return values

    def total(self, name: str, cells: tuple[Ints, Ints]) -> Floats:
        """A count, such as visits, shared out over the cells in proportion to time."""
        rates = self._table[name].to_numpy(float) / (self._ends - self._starts)
        return self._weighted(rates, cells).round(9)
