"""`ReadOptions`: the answers that a file cannot always give about itself."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from fee_econ.errors import Message, SettingError, flag_name, require_choice, require_count, suggest

REPEATED_HOUR = ("infer", "first", "second", "drop")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Whatever is left as `None` is worked out from the file itself.

    Each field has a command-line flag of the same name, such as ``--encoding``.

    Parameters
    ----------
    encoding
        The code page of a text file, such as ``"cp1251"``.
    delimiter
        The character between fields. ``"tab"`` stands for a tab.
    decimal
        The decimal mark, ``"."`` or ``","``. The other one may then separate thousands.
    day_first
        Whether 01/02/2024 is 1 February (`True`) or 2 January (`False`).
    timezone
        The market's zone, such as ``"Europe/Paris"``. Periods and hours of day follow its clock.
        Without it, times with an offset and epoch times are in UTC, and others stay as written.
    sheet
        The name of a workbook's sheet, or ``"*"`` for every sheet that has the columns.
    header_row
        The row that holds the column names, counted from 1.
    stored_timezone
        The zone in which times with no offset were written, if it is not `timezone`.
    repeated_hour
        Where to put a clock time that occurs twice as daylight saving ends: ``"infer"`` from the
        order of the rows, in the ``"first"`` or ``"second"`` pass, or ``"drop"`` it.
    missing
        More spellings of a missing value, such as ``("unknown", "-999")``.
    keep_case
        Keep categories apart that differ only in letter case, as some ids do.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    stored_timezone: str | None = None
    repeated_hour: str = "infer"
    missing: tuple[str, ...] = ()
    keep_case: bool = False

    def __post_init__(self) -> None:
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        words = (self.missing,) if isinstance(self.missing, str) else self.missing or ()
        object.__setattr__(self, "missing", tuple(map(str, words)))
        if self.delimiter is not None and not (
            len(self.delimiter) == 1 and self.delimiter.isascii()
        ):
            raise SettingError(f"delimiter must be one ASCII character; got {self.delimiter!r}.")
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        if self.day_first not in (None, True, False):
            raise SettingError(f"day_first must be True, False or None; got {self.day_first!r}.")
        if self.header_row is not None:
            require_count("header_row", self.header_row)
        require_choice("repeated_hour", self.repeated_hour, REPEATED_HOUR)
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise SettingError(
                    f"There is no encoding {self.encoding!r}. Try 'utf-8' or 'cp1252'."
                ) from None
        for zone in (self.timezone, self.stored_timezone):
            if zone is not None:
                _require_zone(zone)


def for_another_table(options: ReadOptions, **changes: Any) -> ReadOptions:
    """`options` without those that describe the layout of the main file."""
    return replace(options, sheet=None, header_row=None, delimiter=None, **changes)


def _require_zone(zone: str) -> None:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError, TypeError):
        hint = suggest(zone, sorted(available_timezones()))
        hint = hint if hint.startswith("Did") else "Use a name such as 'Europe/Paris' or 'UTC'."
        raise SettingError(f"There is no time zone {zone!r}. {hint}") from None


def flag(field: str, value: object) -> str:
    """One option as a command-line user and as a Python user would give it, for messages."""
    name = flag_name(field)
    if field == "day_first":
        typed = name if value else "--month-first"
    elif value is True:
        typed = name
    else:
        plain = str(value).replace("/", "").replace("_", "").isalnum()
        typed = f"{name} {value}" if plain else f"{name} {value!r}"
    return Message(f"{typed} (ReadOptions({field}={value!r}))", typed)
