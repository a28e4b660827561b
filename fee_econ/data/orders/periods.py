"""The periods that orders are grouped into. They follow the local clock."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fee_econ.data.reading.time_formats import DAY, HOUR, SECOND
from fee_econ.errors import SettingError, both_ways
from fee_econ.time_axis import localised

_UNITS = {
    "s|secs?|seconds?": SECOND,
    "t|mins?|minutes?": 60 * SECOND,
    "h|hrs?|hours?|hourly": HOUR,
    "d|days?|daily": DAY,
    "w|weeks?|weekly": 7 * DAY,
}
_FIRST_MONDAY = 4 * DAY


@dataclass(frozen=True)
class Period:
    """A length in microseconds, or in calendar months. Weeks start on Monday."""

    name: str
    length: int = 0
    months: int = 0

    @classmethod
    def parse(cls, every: str | dt.timedelta) -> Period:
        """The period that text such as "15min", "1h", "1d", "1w" or "1mo" names."""
        text = f"{every.total_seconds():.0f}s" if isinstance(every, dt.timedelta) else str(every)
        parts = re.fullmatch(r"([1-9]\d{0,6})? ?([a-z]+)", text.strip().lower())
        count, unit = (int(parts[1] or 1), parts[2]) if parts else (0, "")
        if re.fullmatch("mo|months?|monthly", unit):
            return cls(text, months=count)
        length = count * next((n for names, n in _UNITS.items() if re.fullmatch(names, unit)), 0)
        if not 0 < length < 3660 * DAY or (DAY % length and length % DAY):
            raise SettingError(
                both_ways("every")
                + " must divide a day evenly, or be whole days, weeks or months, "
                f"such as '15min', '1h', '1d', '1w' or '1mo'; got {every!r}."
            )
        return cls(text, length)

    @property
    def within_day(self) -> bool:
        """Whether a day has several periods."""
        return 0 < self.length < DAY

    @property
    def parts(self) -> int:
        """How many parts of one are counted apart, so that hours lost from a day can be seen."""
        return {DAY: 6, 7 * DAY: 7}.get(self.length, 0)

    def _floor(self, clock: NDArray[np.int64]) -> NDArray[np.int64]:
        if self.months:
            months = clock.view("datetime64[us]").astype("datetime64[M]").view(np.int64)
            starts = (months - months % self.months).view("datetime64[M]")
            return starts.astype("datetime64[us]").view(np.int64)
        return (clock - _FIRST_MONDAY) // self.length * self.length + _FIRST_MONDAY

    def starts(self, times: pd.DatetimeIndex) -> NDArray[np.int64]:
        """The start of each time's period, in microseconds: UTC if the times have a zone."""
        if times.tz is None:
            return self._floor(times.asi8)
        clock = times.tz_localize(None).asi8
        floored = self._floor(clock)
        if self.length and HOUR % self.length == 0:
            # The hour that daylight saving repeats stays two periods.
            return times.asi8 - (clock - floored)
        codes, starts = pd.factorize(floored)
        return localised(pd.DatetimeIndex(starts.view("datetime64[us]")), times.tz).asi8[codes]

    def count(self, first: pd.Timestamp, last: pd.Timestamp) -> int:
        """The number of periods from the one that starts at `first` to that at `last`."""
        if self.months:
            return ((last.year - first.year) * 12 + last.month - first.month) // self.months + 1
        return round((last - first).total_seconds() * SECOND / self.length) + 1

    def span(self, first: pd.Timestamp, last: pd.Timestamp) -> NDArray[np.int64]:
        """The start of every period from `first` to `last`."""
        step = min(self.length or HOUR, HOUR // 2)
        probes = pd.date_range(first, last, freq=pd.Timedelta(microseconds=step), unit="us")
        return np.unique(self.starts(probes))

    def edges(self, first: pd.Timestamp, last: pd.Timestamp) -> NDArray[np.int64]:
        """The start of every period from that of `first` to that of `last`, and the last's end."""
        reach = pd.Timedelta(microseconds=(self.length or self.months * 31 * DAY) + 2 * HOUR)
        starts = self.span(first, last + reach)
        final = self.starts(pd.DatetimeIndex([last]).as_unit("us"))[0]
        return starts[: np.searchsorted(starts, final) + 2]
