"""Clock times in a named zone, where daylight saving skips one hour and repeats another."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fee_econ.arrays import Bools
from fee_econ.data.reading.chunks import Chunk, Notes, Unsettled
from fee_econ.data.reading.options import ReadOptions, flag
from fee_econ.data.reading.time_formats import DAY, NO_TIME

Times = NDArray[np.int64]


def _places(chunk: Chunk) -> Times:
    """Numbers that rise with each row, from one table to the next."""
    return (chunk.start[0] << 40) + chunk.start[1] + np.arange(len(chunk), dtype=np.int64)


class LocalClock:
    """Converts times that carry no offset to UTC, if the options name their zone."""

    def __init__(self, options: ReadOptions, notes: Notes) -> None:
        self.zone = options.stored_timezone or options.timezone
        self._rule, self._notes = options.repeated_hour, notes
        # For each day with a repeated hour: the place where the rows pass from one showing of it
        # to the other, and whether they run forward in time.
        self._turns: dict[int, tuple[int, bool]] | None = None

    def _both_ways(self, values: Times) -> tuple[Times, Times]:
        """The earlier and the later instant of each clock time. `NO_TIME` if it was skipped."""
        times = pd.DatetimeIndex(values.view("datetime64[us]"))
        one, other = (
            times.tz_localize(self.zone, ambiguous=np.full(len(times), dst), nonexistent="NaT").asi8
            for dst in (True, False)
        )
        return np.minimum(one, other), np.maximum(one, other)

    def to_utc(self, values: Times, unzoned: Bools, chunk: Chunk) -> Times:
        """`values`, with those that `unzoned` marks moved from the local clock to UTC."""
        if self.zone == "UTC" or not unzoned.any():
            return values
        first, second = self._both_ways(values)
        if (skipped := unzoned & (first == NO_TIME)).any():
            raise chunk.error(
                skipped,
                f"a time that the clocks of {self.zone} skipped. If the times were written in "
                "another zone, name it, as in " + flag("stored_timezone", "UTC") + ".",
            )
        repeated = unzoned & (first != second)
        if repeated.any() and self._rule == "drop":
            self._notes.add(f"Times in the hour that {self.zone} repeats count as missing.")
            first = np.where(repeated, NO_TIME, first)
        elif repeated.any() and self._rule == "infer":
            first = np.where(self._in_second_pass(values, repeated, chunk), second, first)
        elif repeated.any():
            self._notes.add(
                f"Times in the hour that {self.zone} repeats count as its {self._rule}."
            )
            first = second if self._rule == "second" else first
        return np.where(unzoned, first, values)

    def _in_second_pass(self, values: Times, repeated: Bools, chunk: Chunk) -> Bools:
        if self._turns is None:
            raise Unsettled(chunk.column)
        second = np.zeros(len(values), dtype=bool)
        for day in np.unique(values[repeated] // DAY):
            rows = repeated & (values // DAY == day)
            if day not in self._turns:
                raise chunk.error(
                    rows,
                    f"a time that occurs twice in {self.zone} as daylight saving ends, and the "
                    "order of the rows does not tell which is meant. Pass "
                    + flag("repeated_hour", "drop")
                    + ", or 'first' or 'second' in its place.",
                )
            turn, forward = self._turns[day]
            second |= rows & ((_places(chunk) >= turn) == forward)
        self._notes.add(f"The hour that {self.zone} repeats was split by the order of the rows.")
        return second

    def study(self, parts: Iterable[tuple[Times, Chunk]]) -> None:
        """Find where a log in time order steps back, as the clock does."""
        times, places = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        rises = falls = 0
        for values, chunk in parts:
            first, second = self._both_ways(values)
            steps = np.diff(values[(first == second) & (values != NO_TIME)])
            rises, falls = rises + (steps > 0).sum(), falls + (steps < 0).sum()
            times.append(values[first != second])
            places.append(_places(chunk)[first != second])
        time, place = np.concatenate(times), np.concatenate(places)
        self._turns = {}
        if min(rises, falls) > 0.01 * max(rises, falls):
            return
        forward = bool(rises >= falls)
        for day in np.unique(time // DAY):
            rows = time // DAY == day
            back = np.flatnonzero(np.diff(time[rows]) * (1 if forward else -1) < 0)
            if rows.sum() == 2 and time[rows][0] == time[rows][1]:
                back = np.array([0])  # An hourly series shows the same time twice.
            if len(back) == 1:
                self._turns[int(day)] = int(place[rows][back[0] + 1]), forward
