"""A column of times, however they are written, on one clock."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fee_econ.arrays import Bools
from fee_econ.data.reading import time_formats
from fee_econ.data.reading.chunks import (
    Chunk,
    Convention,
    Notes,
    Unsettled,
    distinct,
    is_text,
    mask,
    plain,
    trimmed,
    try_cast,
)
from fee_econ.data.reading.numerals import missing_words
from fee_econ.data.reading.options import ReadOptions, flag
from fee_econ.data.reading.time_formats import DAY, HOUR, NO_TIME, SECOND
from fee_econ.data.reading.time_zones import LocalClock

_PARTS = (
    r"(?is)^(?P<date>.*?)(?:(?: at |[\sT,_\x{a0}]+)(?P<hour>\d\d?)(?::(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))?[\s\x{a0}\x{202f}]*(?P<half>[ap]\.?m\b\.?)?"
    r"|\s*(?P<bare_half>[ap]m\b))\s*(?P<zone>.*))?$"
)
# Rewritten first: ISO 8601 without separators, and the year last as in "Mon Jan 1 10:00:00 2024".
_REWRITES = {
    r"^(\d{8})[T _](\d\d)(\d\d)(\d\d)": r"\1 \2:\3:\4",
    r"^([A-Za-z ]+\d\d?) (\d\d:\d\d:\d\d.*) (\d{4})$": r"\1 \3 \2",
}
_NOT_A_TIME = "which is not a date or time. Write it like 2024-01-31 18:30, or leave it empty."


class Instants(NamedTuple):
    """Microseconds since 1970, in UTC where `zoned` and on an unnamed clock elsewhere."""

    values: NDArray[np.int64]
    zoned: Bools | bool


def _integers(times: pa.Array) -> NDArray[np.int64]:
    kind = pa.timestamp("us", getattr(times.type, "tz", None))
    values = times.cast(kind, safe=False).cast(pa.int64())
    return (values.fill_null(NO_TIME) if values.null_count else values).to_numpy()


class TimeParser:
    """Turns the chunks of one column into times. With `or_numbers`, 1, 2, 3 may number periods."""

    def __init__(self, options: ReadOptions, notes: Notes, or_numbers: bool = False) -> None:
        self._options, self.notes, self._or_numbers = options, notes, or_numbers
        self._missing = pa.array(sorted(missing_words(options)))
        self._zone: Any = options.timezone
        self._clock = LocalClock(options, notes)
        self._form: str | None = None
        # The first dates that could go either way, and whether they have dots.
        self._doubt: tuple[Chunk, Bools, bool] | None = None
        self.day_first = Convention("date orders", "Write them all one way.", options.day_first)
        self.zoned = Convention(
            "kinds of time, with and without a zone",
            "Name the zone of those without, as in " + flag("timezone", "Europe/Paris") + ".",
        )
        self.conventions = (self.day_first, self.zoned)

    def parse(self, chunk: Chunk) -> pd.DatetimeIndex | NDArray[Any]:
        """The times, in the zone of the options or of the source, or else UTC or no zone."""
        read = self._read(chunk)
        if not isinstance(read, Instants):
            return read
        values, present = read.values, read.values != NO_TIME
        zoned, unzoned = present & read.zoned, present & ~np.asarray(read.zoned)
        if self._clock.zone is not None:
            values = self._clock.to_utc(values, unzoned, chunk)
        else:
            for has_zone, where in ((True, zoned), (False, unzoned)):
                if where.any() and self.zoned.value is not has_zone:
                    self.zoned.observe(chunk.column, has_zone, chunk.cite(where))
        times = pd.DatetimeIndex(values.view("datetime64[us]"))
        if self._clock.zone is None and not self.zoned.value:
            return times
        if self._zone is None:
            self.notes.add(
                f"The times of {chunk.column!r} are given in UTC. For local hours and days, name "
                "the market's zone, as in " + flag("timezone", "Europe/Paris") + "."
            )
        return times.tz_localize("UTC").tz_convert(self._zone or "UTC")

    def settle(self, chunks: Iterable[Chunk], again: Iterable[Chunk]) -> None:
        """Look through the whole column for the order of dates and of repeated hours."""
        for chunk in chunks:
            with contextlib.suppress(Unsettled):
                self._read(chunk)
            if self.day_first.value is not None:
                break
        if self.day_first.value is None and self._doubt:
            chunk, where, dotted = self._doubt
            if not dotted:
                raise chunk.error(
                    where,
                    "and no date in the column shows whether the day or the month comes first. "
                    "Pass " + flag("day_first", True) + " or " + flag("day_first", False) + ".",
                )
            self.day_first.observe(chunk.column, True, chunk.cite(where))
            self.notes.add(f"The dates of {chunk.column!r} have dots, so the day was read first.")
        self._doubt = None
        if self._clock.zone is not None:
            reads = ((self._read(chunk), chunk) for chunk in again)
            self._clock.study(
                (np.where(read.zoned, NO_TIME, read.values), chunk)
                for read, chunk in reads
                if isinstance(read, Instants)
            )

    def _read(self, chunk: Chunk) -> Instants | NDArray[Any]:
        if not is_text(chunk.cells):
            cells = plain(chunk.cells)
            if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
                zone = getattr(cells.type, "tz", None)
                if zone and self._zone is None and zone != "UTC":
                    self._zone = cells[:0].to_pandas().dt.tz
                return Instants(_integers(cells), zone is not None)
            if pa.types.is_temporal(cells.type) or pa.types.is_boolean(cells.type):
                raise self._no_date(chunk, mask(cells.is_valid()))
            return self._numbers(cells, chunk)
        self._refuse_half_converted(chunk)
        text = trimmed(chunk.cells)
        if (read := self._plain_text(text, chunk)) is not None:
            return read
        absent = pc.is_in(pc.utf8_lower(text), self._missing.cast(text.type))
        text = pc.if_else(absent, pa.scalar(None, text.type), text)
        read = self._plain_text(text, chunk)
        return self._spelled(text, chunk) if read is None else read

    def _plain_text(self, text: pa.Array, chunk: Chunk) -> Instants | NDArray[Any] | None:
        """The quick way, for text that is all numbers or all ISO 8601."""
        if (numbers := self._written_numbers(text, chunk)) is not None:
            return self._numbers(numbers, chunk)
        for zone in (None, "UTC"):
            if (times := try_cast(text, pa.timestamp("us", zone))) is not None:
                return Instants(_integers(times), zone is not None)
        return None

    def _no_date(self, chunk: Chunk, where: Bools) -> Exception:
        return chunk.error(
            where,
            "which has no date. If the date is in a column of its own, name both, as in "
            f"'date+{chunk.column}'.",
        )

    def _refuse_half_converted(self, chunk: Chunk) -> None:
        """A spreadsheet in another locale swaps the dates that it can, and leaves the others."""
        if not isinstance(chunk.cells, np.ndarray):
            return
        days = {cell.day for cell in chunk.cells if isinstance(cell, dt.date)}
        left = np.array([bool(re.match(r"\s*\d\d?[/.-]\d\d?[/.-]", str(c))) for c in chunk.cells])
        if days and max(days) <= 12 and left.sum() > 1:
            raise chunk.error(
                left,
                "as text, and real dates only up to the 12th of a month. A spreadsheet has "
                "probably swapped their days and months. Use the file that it was given.",
            )

    def _written_numbers(self, text: pa.Array, chunk: Chunk) -> pa.Array | None:
        if try_cast(pc.replace_substring(text[:50], ",", "."), pa.float64()) is None:
            return None
        if (whole := try_cast(text, pa.int64())) is not None:
            return whole
        rounded = mask(pc.match_substring_regex(text, r"^\d([.,]\d{1,5})?[eE]\+?(09|9|1\d)$"))
        if rounded.sum() > max(0.9 * (len(text) - text.null_count), 1):
            raise chunk.error(
                rounded,
                "which a spreadsheet has rounded, losing the time of day. Export the file again.",
            )
        return try_cast(pc.replace_substring(text, ",", "."), pa.float64())

    def _numbers(self, cells: pa.Array, chunk: Chunk) -> Instants | NDArray[Any]:
        whole = pa.types.is_integer(cells.type) and not cells.null_count
        numbers = (cells if whole else cells.cast(pa.float64(), safe=False)).to_numpy(
            zero_copy_only=False
        )
        numbers = numbers.astype(np.int64) if whole else numbers
        present = ~np.isnan(numbers)
        if self._form is None and present.any():
            sample = numbers[present][:: max(1, int(present.sum()) // 1000)]
            shares = {
                f: time_formats.read_numbers(sample, f)[1].mean() for f in time_formats.NUMBER_FORMS
            }
            best = max(shares, key=shares.__getitem__)
            if self._or_numbers and shares[best] < 0.95:
                self._form = "period numbers"
            elif not shares[best]:
                raise chunk.error(present, _NOT_A_TIME)
            else:
                self._form = best
                self.notes.add(f"The numbers in {chunk.column!r} were read as {best}.")
        if self._form == "period numbers":
            return numbers
        if self._form is None:
            return Instants(np.full(len(numbers), NO_TIME), False)
        values, fits = time_formats.read_numbers(numbers, self._form)
        if (misfit := present & ~fits).any():
            raise chunk.error(misfit, f"among {self._form}. Correct it or leave it empty.")
        return Instants(np.where(present, values, NO_TIME), self._form.endswith("1970"))

    def _spelled(self, text: pa.Array, chunk: Chunk) -> Instants:
        present = mask(text.is_valid())
        numeric = mask(pc.match_substring_regex(text, r"^\d+([.,]\d+)?$"))
        if numeric.sum() > present.sum() / 2:
            raise chunk.error(present & ~numeric, "among numbers. Correct it or leave it empty.")
        for pattern, rewrite in _REWRITES.items():
            if pc.any(pc.match_substring_regex(text.drop_null()[:50], pattern)).as_py():
                text = pc.replace_substring_regex(text, pattern, rewrite)
        parts = pc.extract_regex(text.fill_null(""), _PARTS)

        def each(part: str, read: Any) -> NDArray[Any]:
            values, codes, _ = distinct(parts.field(part))
            return np.array([read(value or "") for value in values])[codes]

        hour = each("hour", lambda text: int(text or 0))
        minute = each("minute", lambda text: int(text or 0))
        written = pc.binary_join_element_wise("0", parts.field("second").cast(pa.string()), "")
        second = pc.replace_substring(written, ",", ".").cast(pa.float64()).to_numpy()
        half = sum(
            each(part, lambda text: {"a": 1, "p": 2}.get(text[:1].lower(), 0))
            for part in ("half", "bare_half")
        )
        local = self._options.timezone or self._options.stored_timezone
        offset = each("zone", lambda text: time_formats.read_zone(text, local) if text else 0)
        hour = np.where((half > 0) & (hour <= 12), hour % 12 + 12 * (half == 2), hour)
        clock = hour * HOUR + minute * 60 * SECOND + (second * SECOND).astype(np.int64)
        if (wrong := (clock > DAY) | (minute > 59) | (second >= 61)).any():
            raise chunk.error(wrong, _NOT_A_TIME)
        if (unknown := offset == NO_TIME).any():
            raise chunk.error(
                unknown,
                "whose zone is unknown or has several meanings. Use an offset such as +02:00, or "
                "name the zone that it abbreviates, as in "
                + flag("timezone", "Asia/Kolkata")
                + ".",
            )
        midnight = self._dates(parts.field("date"), present, chunk)
        return Instants(np.where(present, midnight + clock - offset, NO_TIME), each("zone", bool))

    def _dates(self, text: pa.Array, present: Bools, chunk: Chunk) -> NDArray[np.int64]:
        values, codes, _ = distinct(text)
        written = [value or "" for value in values]
        by_day, by_month = np.array([time_formats.read_date(date) for date in written]).T
        if (wrong := ((by_day == NO_TIME) & (by_month == NO_TIME))[codes] & present).any():
            if re.match(r"\d\d?:\d\d", written[codes[np.argmax(wrong)]]):
                raise self._no_date(chunk, wrong)
            raise chunk.error(wrong, _NOT_A_TIME)
        if self._options.day_first is None and time_formats.year_seems_first(written):
            raise chunk.error(
                present,
                "which seems to start with a two-digit year. Write years in full or, if the year "
                "is last, pass " + flag("day_first", True) + ".",
            )
        for order, own, other in ((True, by_day, by_month), (False, by_month, by_day)):
            if (shows := (own != NO_TIME) & (other == NO_TIME)).any():
                if self._options.day_first not in (None, order):
                    given = flag("day_first", self._options.day_first)
                    raise chunk.error(shows[codes], "which does not fit " + given + ".")
                self.day_first.observe(chunk.column, order, chunk.cite(shows[codes]))
        if self.day_first.value is None and (open_ := by_day != by_month).any():
            dotted = all("." in written[at] for at in np.flatnonzero(open_))
            self._doubt = self._doubt or (chunk, open_[codes], dotted)
            raise Unsettled(chunk.column)
        return (by_day if self.day_first.value else by_month)[codes]
