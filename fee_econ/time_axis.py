"""`TimeAxis`: how a panel's periods follow one another, and which come next."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Ints
from fee_econ.errors import DataError, SettingError, worded

HOUR, DAY, WEEK = pd.Timedelta("1h"), pd.Timedelta("1D"), pd.Timedelta("7D")
DAY_SECONDS = 86_400
_MONTH, _MONDAY = 365.25 / 12 * DAY, pd.Timestamp("2001-01-01")
_GAP_IN_STEPS = 1.5
# A pattern holds although this share of the periods breaks it, as holidays and stray rows do.
_STRAYS = 0.1
_DAYS_IN = {"year": 365.25, "quarter": 365.25 / 4, "month": 365.25 / 12, "week": 7, "day": 1}
_DAYS_IN |= {"hour": 1 / 24}
_SPOKEN = (
    ("year", 365.25, 365),
    ("day", 1, 1),
    ("hour", 1 / 24, 1 / 24),
    ("minute", 1 / 1440, 1e-3),
)


def localised(times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Plain times on the clock of `zone`. One that occurs twice is its first showing."""
    first = np.ones(len(times), dtype=bool)
    return times.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def duration_in_words(duration: pd.Timedelta | float) -> str:
    """A length of time, or a number of days, in minutes, hours, days or years."""
    days = duration / DAY if isinstance(duration, pd.Timedelta) else duration
    for unit, length, least in _SPOKEN:
        if days >= least:
            count = round(float(days / length), int(unit == "year"))
            return f"{count:,.1f}".removesuffix(".0") + f" {unit}{'s' * (count != 1)}"
    return "a minute"


def _commonest(values: Any) -> Any:
    return pd.Series(values).mode().iloc[0]


def _since_midnight(local: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    return local - local.normalize()


def _by_the_month(date: pd.Timestamp, months: int) -> Iterator[tuple[Any, pd.Timedelta]]:
    """Other rules by which `date` may recur, such as the month's first Monday, and their pace."""
    yield pd.offsets.SemiMonthBegin(day_of_month=16), _MONTH / 2
    yield pd.offsets.SemiMonthBegin(), _MONTH / 2
    yield pd.offsets.SemiMonthEnd(), _MONTH / 2
    yield pd.offsets.BMonthBegin(months), months * _MONTH
    yield pd.offsets.BMonthEnd(months), months * _MONTH
    yield pd.offsets.WeekOfMonth(months, week=0, weekday=date.day_of_week), months * _MONTH


class TimeAxis:
    """The periods of a column of `times`, which is None if a panel has none.

    Timestamps follow the local clock. A day is cut into equal periods if that fits them, and
    otherwise at the times of day that they keep to. Hours and days on which a shop is closed still
    count as periods: they have no rows.
    """

    def __init__(self, times: pd.Series | None) -> None:
        self._times = pd.Series([], dtype=float) if times is None else times
        self.dated = self._times.dtype.kind == "M"

    @cached_property
    def _past(self) -> Any:
        return pd.Index(self._times.unique()).sort_values()

    @cached_property
    def _local(self) -> pd.DatetimeIndex:
        return self._past.tz_localize(None)

    @cached_property
    def _elapsed(self) -> np.ndarray:
        times = self._times
        if self.dated:
            return (times - times.min()).dt.total_seconds().to_numpy()
        numbers = times if times.dtype.kind in "iuf" else pd.factorize(times, sort=True)[0]
        return np.asarray(numbers, dtype=float)

    @cached_property
    def step(self) -> float | None:
        """The gap between periods that adjoin, in seconds if dated. None if there are not two."""
        gaps = np.diff(np.sort(pd.unique(self._elapsed)))
        return float(np.quantile(gaps, 0.25)) if gaps.size else None

    def previous_rows(self, markets: Ints, step: float | None) -> Ints:
        """The position of the row one `step` earlier in each row's market, or -1."""
        previous = np.full(len(markets), -1)
        if self._times.empty or step is None:
            return previous
        order = np.lexsort((self._elapsed, markets))
        gaps, same = np.diff(self._elapsed[order]), np.diff(markets[order]) == 0
        # Where a period has several rows, as with one row a visitor, none follows another.
        if not (same & (gaps == 0)).any():
            follows = same & (gaps <= _GAP_IN_STEPS * step)
            previous[order[1:][follows]] = order[:-1][follows]
        return previous

    @cached_property
    def days(self) -> Ints:
        """Each row's date, counted in days from the first."""
        dates = self._times.dt.tz_localize(None).dt.normalize()
        return (dates - dates.min()).dt.days.to_numpy()

    @cached_property
    def _gap(self) -> Any:
        gaps = pd.Series(self._past[1:] - self._past[:-1])
        if self.dated:
            paced = gaps.median().round("min")
            # Rows may be stamped a little late.
            if ((gaps - paced).abs() < min(_STRAYS * paced, HOUR / 30)).mean() > 0.5:
                return paced
        return _commonest(gaps)

    @cached_property
    def _day(self) -> tuple[pd.TimedeltaIndex, bool]:
        """The times at which a day's periods start, and whether they keep to the local clock."""
        clock, gap = _since_midnight(self._local), max(self._gap, pd.Timedelta("1s"))
        uneven = ((self._past - self._past[0]) % gap).to_numpy().any()
        once_a_day = self._local.normalize().nunique() > (1 - _STRAYS) * len(clock)
        if once_a_day and gap > DAY / 2 and (uneven or not gap % DAY):
            return clock[-1:], True
        even = pd.to_timedelta(np.arange(np.ceil(DAY / gap)) * gap)
        counts = clock.value_counts().sort_index()
        # In two weeks even a time that belongs to one weekday has come round again.
        usual = counts[counts > int(self._local[-1] - self._local[0] >= 2 * WEEK)]
        repeats = usual.sum() >= max((1 - _STRAYS) * len(clock), 2 * len(usual))
        if not DAY % gap and usual.index.isin(even + clock[-1] % gap).all():
            # The hour that daylight saving repeats stays two periods.
            return even + clock[-1] % gap, bool(HOUR % gap)
        if repeats and uneven:
            return pd.TimedeltaIndex(usual.index), True
        return even, False

    @cached_property
    def _dates(self) -> tuple[Any, pd.Timedelta]:
        """For periods of a day or more: the offset from one date to the next, and its mean size."""
        dates = self._local.normalize().unique()
        gaps = (dates[1:] - dates[:-1]).days
        days, latest = int(_commonest(gaps)), dates.day.max()
        months = round(days * DAY / _MONTH)
        if days >= 28 and (dates.day == np.minimum(latest, dates.days_in_month)).all():
            day = 31 if dates.is_month_end.all() else latest
            return pd.DateOffset(months=months, day=day), months * _MONTH
        if np.mean(gaps % days > 0) > _STRAYS:
            if days < 7:
                return pd.DateOffset(days=1), DAY
            for offset, length in _by_the_month(dates[-1], months or 1):
                if abs(length / DAY - days) <= 7 and all(map(offset.is_on_offset, dates)):
                    return offset, length
        return pd.DateOffset(days=days), days * DAY

    @cached_property
    def period_length(self) -> pd.Timedelta | None:
        """The mean time from one period to the next. None unless there are two timestamps."""
        if not self.dated or len(self._past) < 2:
            return None
        starts, by_clock = self._day
        if not by_clock:
            return self._gap
        return DAY / len(starts) if len(starts) > 1 else self._dates[1]

    @cached_property
    def days_a_period(self) -> float | None:
        """`period_length` in days; for numbers, as far as they or their column's name tell it."""
        past = self._past
        if self.dated or len(past) < 2:
            return None if self.period_length is None else self.period_length / DAY
        if isinstance(past.dtype, pd.PeriodDtype):
            return float(np.median((past.end_time - past.start_time) / DAY))
        if past.dtype.kind not in "iuf":
            return None
        words = re.findall("[a-z]+", str(self._times.name).lower())
        units = [word for word in words if word in _DAYS_IN] or ["year"] * bool(
            past[0] >= 1800 and past[-1] <= 2200
        )
        return _DAYS_IN[units[-1]] * float(self._gap) if units else None

    def in_words(self, periods: float) -> str:
        """A number of periods as a length of time, if that is known."""
        if self.days_a_period is None:
            return f"{periods:,.0f} period{'s' * (round(periods) != 1)}"
        return duration_in_words(periods * self.days_a_period)

    def periods_in(self, span: pd.Timedelta) -> int:
        """The number of periods in a span of time; one, if they are longer or are not dated."""
        return 1 if self.period_length is None else max(round(span / self.period_length), 1)

    @cached_property
    def cycle(self) -> pd.Timedelta:
        """The span over which the periods can be seen to repeat: a week, or a day if too few."""
        length = self.period_length
        return DAY if length and self._local[-1] - self._local[0] + length < WEEK else WEEK

    def slots(self, times: pd.Series | pd.Index, cycle: pd.Timedelta) -> Ints:
        """Each time's place in a day or a week, on the local clock; all zero if it has none."""
        if self.periods_in(cycle) == 1:
            return np.zeros(len(times), dtype=int)
        local, starts = pd.DatetimeIndex(times).tz_localize(None), self._day[0]
        in_day = np.searchsorted(starts[1:].as_unit("ns"), _since_midnight(local), side="right")
        return np.asarray((local - _MONDAY) % cycle // DAY * len(starts) + in_day)

    def is_open(self, times: pd.Index) -> Bools:
        """Whether each time's place in the `cycle` has had a row, or has not yet come round."""
        if not self.period_length or self._local[-1] - self._local[0] + self.period_length < DAY:
            return np.ones(len(times), dtype=bool)
        return np.isin(self.slots(times, self.cycle), self.slots(self._past, self.cycle))

    @property
    def open_share(self) -> float:
        """The share of a week's periods that are open."""
        return float(self.is_open(self.following()).mean()) if self.period_length else 1.0

    def following(self, periods: int | None = None, start: Any = None) -> pd.Index:
        """The next periods, or those from `start`: by default a week of them, or one if longer."""
        if self.period_length is not None:
            try:
                return self._following(periods, None if start is None else pd.Timestamp(start))
            except (ValueError, OverflowError) as error:
                raise SettingError(
                    f"Cannot date {periods or self.periods_in(WEEK):,} periods from {start!r}: "
                    f"{error}. Give a date such as '2030-01-31', or ask for fewer periods."
                ) from error
        past, periods = self._past, periods or 1
        if start is not None:
            raise SettingError("start needs a panel whose time column holds timestamps.")
        if isinstance(past.dtype, pd.PeriodDtype):
            return pd.period_range(past[-1] + 1, periods=periods)
        if past.dtype.kind not in "iufm" or len(past) < 2:
            raise DataError(
                "The panel has no time column of dates or numbers with two periods in it, so the "
                + worded("periods to come are unknown. Name one with {time=}.")
            )
        return pd.Index(past[-1] + self._gap * np.arange(1, periods + 1)).astype(past.dtype)

    def _following(self, periods: int | None, start: pd.Timestamp | None) -> pd.DatetimeIndex:
        (starts, by_clock), last = self._day, self._past[-1]
        zone, wanted = last.tz, periods or self.periods_in(WEEK)
        if start is not None:
            if pd.isna(start):
                raise ValueError("it is empty")
            zone = zone or start.tz
            start = start.tz_convert(zone) if start.tz else localised(pd.Index([start]), zone)[0]
        first = last if start is None else start
        # The first day may be over already, and a change of the clocks may take a period away.
        count, date = wanted + 2 * len(starts), first.tz_localize(None).normalize()
        if not by_clock:
            origin = localised(pd.Index([date + starts[0]]), zone)[0] if start else last
            times = pd.date_range(origin, periods=count, freq=self._gap)
        elif len(starts) > 1:
            dates = pd.date_range(date, periods=count // len(starts) * 101 // 100 + 1)
            times = localised(dates.repeat(len(starts)) + np.tile(starts, len(dates)), zone)
        else:
            offset = self._dates[0]
            date += pd.DateOffset(day=offset.kwds.get("day", date.day))
            dates = pd.date_range(date, periods=count, freq=offset)
            # One period a day may start at another time on some weekdays.
            clock = pd.Series(_since_midnight(self._local)).groupby(self._local.day_of_week).last()
            usual = clock.reindex(dates.day_of_week, fill_value=starts[0]).to_numpy()
            times = localised(dates + usual, zone)
        times = times[times > last if start is None else times >= start].unique()
        if periods is None and len(starts) > 1:
            # A week in which the clocks change is an hour longer or shorter.
            local = times.tz_localize(None)
            wanted = int(np.sum(local < local[0] + WEEK))
        return times[:wanted].as_unit(self._past.unit)
