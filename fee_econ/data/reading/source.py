"""An opened source, and where in its tables a named column lies."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from fee_econ.data.reading.chunks import Cells, Chunk, Notes, plain, trimmed
from fee_econ.data.reading.layout import Table, find_column, fold
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.tables import open_tables
from fee_econ.errors import SettingError

Places = dict[str, tuple[int, ...]]


class Column(NamedTuple):
    """A column to read.

    `kind` is "number", "time", "period" (a time or a period's number), "category", "id" (text that
    is only compared), "key" (an id as a number), or "auto". `aliases` are tried where `name` is
    absent.
    """

    name: str
    kind: str = "auto"
    aliases: tuple[str, ...] = ()
    optional: bool = False


def locate(column: Column, table: Table) -> tuple[int, ...] | None:
    """The position of `column`, or of each part of a time such as ``"date+clock"``."""
    for name in (column.name, *column.aliases):
        if (at := find_column(name, table.header, table.name)) is not None:
            return (at,)
    if column.kind in ("time", "period") and "+" in column.name:
        parts = [find_column(name, table.header, table.name) for name in column.name.split("+")]
        if None not in parts:
            return tuple(at for at in parts if at is not None)
    return None


class Source:
    """The tables of a file, folder or frame. The `wanted` names help to find their headers."""

    def __init__(self, data: Any, wanted: Sequence[str], options: ReadOptions | None) -> None:
        if not all(isinstance(name, str) for name in wanted):
            raise SettingError(f"Column names must be strings; got {list(wanted)!r}.")
        self.options, self.notes = options or ReadOptions(), Notes()
        parts = [part for name in wanted for part in (*name.split("+"), *re.split("[-+]", name))]
        wanted = [*wanted, *filter(None, parts)]
        self.tables = open_tables(data, wanted, self.options, self.notes)
        self._wanted = set(map(fold, wanted))

    def _fit(self, table: Table) -> int:
        return len(self._wanted & set(map(fold, table.header)))

    @property
    def header(self) -> list[str]:
        """The column names of the table that has most of those wanted."""
        return max(self.tables, key=self._fit).header if self.tables else []

    def has(self, name: str, kind: str = "auto") -> bool:
        """Whether the table that has most of the wanted columns has this one."""
        best = max(self.tables, key=self._fit, default=None)
        return best is not None and locate(Column(name, kind), best) is not None

    def narrow(self) -> None:
        """Of a workbook's sheets, keep those that have most of the wanted columns."""
        most = max(map(self._fit, self.tables), default=0)
        self.tables = [t for t in self.tables if self._fit(t) == most or not hasattr(t, "workbook")]


def chunks_of(table: Table, number: int, places: Places) -> Iterator[dict[str, Chunk]]:
    """The columns at `places` of the source's table `number`, part by part."""
    positions = sorted({at for place in places.values() for at in place})
    done = 0
    for grid in table.grids(positions):
        held = dict(zip(positions, grid.columns, strict=True))
        if len(grid.rows):
            yield {
                name: Chunk(
                    _joined([held[at] for at in place], name) if place[1:] else held[place[0]],
                    name,
                    table.name,
                    grid.rows,
                    (number, done),
                )
                for name, place in places.items()
            }
        done += len(grid.rows)


def _joined(columns: Sequence[Cells], name: str) -> pa.Array:
    """The parts of a time as text: a date, or a year and its parts, and then perhaps a clock."""
    parts = [
        pc.replace_substring_regex(trimmed(plain(cells).cast(pa.string())), r"^(\d+)\.0$", r"\1")
        for cells in columns
    ]
    years = [at for at, part in enumerate(parts[:3]) if _holds_years(part)]
    if not years:
        date, clock = pc.replace_substring_regex(parts[0], r"[ T]00:00:00(\.0+)?$", ""), parts[1:]
    else:
        names = name.casefold().split("+")
        order = [0, 1, 2] if years[0] == 0 else [1, 0, 2] if years[0] == 1 else [2, 1, 0]
        if years[0] == 2 and re.search("mon|mois|mes", names[0]):
            order = [2, 0, 1]
        year, part, *day = (parts[at] for at in order[: len(parts)])
        if unit := re.search(r"^q|quarter|week|^wk|day", names[order[1]]):
            # A day of the year has no spelling here, so it is refused and not read as a month.
            letter = "Q" if unit[0][0] == "q" else unit[0][0].upper()
            part = pc.replace_substring_regex(part, r"^(\d+)$", rf"{letter}\1")
        date, clock = pc.binary_join_element_wise(year, part, *day, "-"), parts[3:]
    if not clock:
        return date
    hours = pc.binary_join_element_wise(*(pc.utf8_lpad(part, 2, "0") for part in clock), ":")
    hours = pc.replace_substring_regex(hours, r"^(\d\d)$", r"\1:00")
    return pc.binary_join_element_wise(date, hours, " ")


def _holds_years(text: pa.Array) -> bool:
    years = pc.match_substring_regex(text.drop_null()[:100], r"^(1[89]|2[01])\d\d$")
    return (pc.mean(years).as_py() or 0) > 0.9
