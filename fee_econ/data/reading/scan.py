"""The one reader: chosen columns of any source, as batches of numbers, times and categories."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fee_econ.data.reading.batches import ROW, TABLE, Batch, as_column, stacked
from fee_econ.data.reading.categories import CategoryParser
from fee_econ.data.reading.chunks import Chunk, Notes, Unsettled, is_text, plain, trimmed
from fee_econ.data.reading.keys import KeyParser
from fee_econ.data.reading.layout import Table
from fee_econ.data.reading.numerals import NumberParser, holds_numbers
from fee_econ.data.reading.options import ReadOptions, flag
from fee_econ.data.reading.source import Column, Places, Source, chunks_of, locate
from fee_econ.data.reading.tables import FRAME
from fee_econ.data.reading.time_parser import TimeParser
from fee_econ.data.reading.workbooks import require_one_sheet
from fee_econ.errors import DataError, both_ways, joined, suggest


class IdParser:
    """Passes ids on as text."""

    conventions = ()

    def parse(self, chunk: Chunk) -> Any:
        """The ids, with `None` where there is none."""
        cells = plain(chunk.cells)
        if pa.types.is_floating(cells.type):
            cells = cells.cast(pa.int64(), safe=False)
        return trimmed(cells.cast(pa.large_string())).to_numpy(zero_copy_only=False)


@dataclass
class Parsers:
    """A parser for each column, with all that they have learned. It can be sent to a worker.

    If `cites` is set, each batch also tells each row's `ROW` and `TABLE`.
    """

    of: dict[str, Any]
    notes: Notes
    cites: bool = False

    def parse(self, chunks: dict[str, Chunk]) -> Batch:
        """One batch. Raises `Unsettled` before any category is counted, so it can be retried."""
        last = sorted(chunks, key=lambda name: isinstance(self.of[name], CategoryParser))
        batch = {name: self.of[name].parse(chunks[name]) for name in last}
        if self.cites:
            chunk = chunks[last[0]]
            rows = chunk.rows if chunk.rows.dtype.kind == "i" else range(len(chunk))
            batch[ROW] = np.asarray(rows) + chunk.start[1] * isinstance(rows, range)
            batch[TABLE] = pd.Categorical.from_codes(np.zeros(len(chunk), np.int8), [chunk.table])
        return batch

    def absorb(self, other: Parsers) -> None:
        """Take in what a copy learned from other rows."""
        self.notes.update(other.notes)
        for name, parser in self.of.items():
            for own, theirs in zip(parser.conventions, other.of[name].conventions, strict=True):
                own.observe(name, theirs.value, theirs.witness)
            if isinstance(parser, CategoryParser):
                parser.spellings.update(other.of[name].spellings)


class Scan:
    """Finds `columns` in `source`, and reads them in batches of bounded size.

    With `others`, the remaining columns are read too. What one batch leaves open, such as the
    order of day and month, is settled from the whole column.
    """

    def __init__(
        self,
        source: Any,
        columns: Sequence[Column],
        options: ReadOptions | None = None,
        others: bool = False,
    ) -> None:
        if not isinstance(source, Source):
            source = Source(source, [n for c in columns for n in (c.name, *c.aliases)], options)
        self.options, self.notes = source.options, source.notes
        self._unnamed: set[str] = set()
        self.tables = self._fitting(source.tables, [c for c in columns if not c.optional])
        require_one_sheet(self.tables, self.options)
        columns = self._with_others(columns) if others else columns
        located = [{c.name: locate(c, table) for c in columns} for table in self.tables]
        present = [c for c in columns if not c.optional or all(at[c.name] for at in located)]
        for table in self.tables:
            self._require(table, present)
        self.places: list[Places] = [{c.name: at[c.name] or () for c in present} for at in located]
        self.kinds = {c.name: c.kind for c in present}
        for table, places in zip(self.tables, self.places, strict=True):
            # A column that is also looked at under another name keeps the kind of its first use.
            table.expect({at: self.kinds[n] for n in reversed(places) for at in places[n]})
        self.kinds |= self._inferred([c.name for c in present if c.kind == "auto"])
        self.parsers = Parsers({c.name: self._parser(c) for c in present}, self.notes)
        self._note_sources()

    def _fitting(self, tables: list[Table], needed: list[Column]) -> list[Table]:
        """The tables that have the columns. A near miss beside them is an error, not a skip."""
        filled = [table for table in tables if table.header]
        if not filled:
            name = tables[0].name if tables else "The workbook"
            raise DataError(f"{name} is empty. Supply a table with a header and rows.")
        counts = [sum(locate(c, table) is not None for c in needed) for table in filled]
        self._require(filled[int(np.argmax(counts))], needed)
        if not needed:
            # Beside a table, a sheet of notes has a single column.
            counts = [len(table.header) > 1 for table in filled]
        fitting = [table for table, n in zip(filled, counts, strict=True) if n == max(counts)]
        books = {getattr(table, "workbook", None) for table in fitting} - {None}
        for table, count in zip(filled, counts, strict=True):
            if count < max(counts):
                if count >= len(needed) / 2 > 0 and getattr(table, "workbook", None) not in books:
                    self._require(table, needed)
                self.notes.add(f"{table.name} was skipped: it lacks the columns.")
        return fitting

    def _require(self, table: Table, columns: Sequence[Column]) -> None:
        absent = [column.name for column in columns if locate(column, table) is None]
        if not absent:
            return
        more = f" It also lacks {', '.join(map(repr, absent[1:8]))}." if absent[1:] else ""
        layout = ""
        if len(absent) == len(columns) and table.name != FRAME:
            examples = flag("header_row", 3), flag("delimiter", ";"), flag("encoding", "cp1251")
            layout = " If its layout was misread, set it, as in " + joined(examples, " or ") + "."
        hint = suggest(absent[0], [name[:60] for name in table.header if name])
        raise DataError(f"There is no column {absent[0]!r} in {table.name}. {hint}{more}" + layout)

    def _with_others(self, columns: Sequence[Column]) -> list[Column]:
        """Every column of the first table, in order. Blank and repeated names are numbered."""
        for table in self.tables:
            seen: Counter[str] = Counter()
            for at, name in enumerate(table.header):
                if not name:
                    name = f"column {at + 1}"
                    self._unnamed.add(name)
                table.header[at] = f"{name}.{seen[name]}" if seen[name] else name
                seen[name] += 1
        first = self.tables[0]
        chosen = {(locate(column, first) or (0,))[0]: column for column in columns}
        return [chosen.get(at, Column(name)) for at, name in enumerate(first.header)]

    def _inferred(self, names: list[str]) -> dict[str, str]:
        """The kind of each column, from the first part in which it has values."""
        kinds = {n: "category" for n in names if self.places[0][n][0] in self.tables[0].categorical}
        for chunks in self._chunks([name for name in names if name not in kinds]):
            for name, chunk in chunks.items():
                if name in kinds:
                    continue
                if not is_text(chunk.cells):
                    stored = plain(chunk.cells).type
                    dated = pa.types.is_timestamp(stored) or pa.types.is_date(stored)
                    clock = pa.types.is_time(stored)
                    kinds[name] = "time" if dated else "category" if clock else "number"
                elif (numeric := holds_numbers(chunk, self.options)) is not None:
                    kinds[name] = "number" if numeric else "category"
            if len(kinds) == len(names):
                break
        return dict.fromkeys(names, "number") | kinds

    def _parser(self, column: Column) -> Any:
        kind = self.kinds[column.name]
        if kind == "number":
            remedy = ", or declare the column with " + both_ways("categorical")
            return NumberParser(self.options, remedy if column.kind == "auto" else "")
        if kind in ("time", "period"):
            return TimeParser(self.options, self.notes, or_numbers=kind == "period")
        if kind == "key":
            return KeyParser(self.options)
        return CategoryParser(self.options) if kind == "category" else IdParser()

    def _note_sources(self) -> None:
        names = [table.name for table in self.tables]
        if names[0] in (FRAME, "partition 0"):
            return
        more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
        self.notes.add(f"Read from {', '.join(names[:5])}{more}.")
        stems: dict[str, str] = {}
        for name in names:
            stem = re.sub(r"[^/]*\.zip/| \(sheet .*\)$| \(\d\)(?=\.)", "", name)
            stem = re.sub(r"(\.[A-Za-z][A-Za-z0-9]{1,6})+$", "", stem)
            twin = stems.setdefault(stem, name)
            if twin.partition(" (sheet")[0] != name.partition(" (sheet")[0]:
                self.notes.warn(
                    f"Both {twin} and {name} were read. If one is a copy of the other, name just "
                    "one, or rows may count twice."
                )

    def _chunks(self, names: Sequence[str]) -> Iterator[dict[str, Chunk]]:
        for number, (table, places) in enumerate(zip(self.tables, self.places, strict=True)):
            if names:
                yield from chunks_of(table, number, {name: places[name] for name in names})

    def _column(self, name: str) -> Iterator[Chunk]:
        return (chunks[name] for chunks in self._chunks([name]))

    def settle(self, name: str) -> None:
        """Answer an `Unsettled` from the whole column, or raise an error that names the flag."""
        parser = self.parsers.of[name]
        if isinstance(parser, TimeParser):
            parser.settle(self._column(name), self._column(name))
            return
        parser.study(self._column(name))
        numbers = {n: p for n, p in self.parsers.of.items() if isinstance(p, NumberParser)}
        if parser.decimal.value is None:
            for other, neighbour in numbers.items():
                neighbour.study(self._column(other))
        marks = {neighbour.decimal.value for neighbour in numbers.values()} - {None}
        usual = {table.usual_decimal for table in self.tables}
        parser.settle(marks, usual.pop() if len(usual) == 1 else None)

    def batches(self) -> Iterator[Batch]:
        """Numbers as arrays, times as a `DatetimeIndex`, and categories as their keys."""
        return map(self._parsed, self._chunks(list(self.kinds)))

    def _parsed(self, chunks: dict[str, Chunk]) -> Batch:
        while True:
            try:
                return self.parsers.parse(chunks)
            except Unsettled as doubt:
                self.settle(doubt.args[0])

    def opening(self, others: Sequence[str]) -> tuple[Batch, dict[str, Chunk]]:
        """Once all is read: the first batch again, and the raw cells of `others` beside it."""
        for number, (table, places) in enumerate(zip(self.tables, self.places, strict=True)):
            found = {f"{n} (raw)": (table.header.index(n),) for n in others if n in table.header}
            for chunks in chunks_of(table, number, places | found):
                raw = {name.removesuffix(" (raw)"): chunks.pop(name) for name in found}
                return self._parsed(chunks), raw
        raise self.no_rows()

    def frame(self) -> pd.DataFrame:
        """All rows at once, with each category in its commonest spelling."""
        whole = stacked(self.batches())
        if not whole:
            raise self.no_rows()
        frame = pd.DataFrame({n: as_column(whole.pop(n), self.parsers.of[n]) for n in self.kinds})
        return frame.drop(
            columns=[n for n in frame if n in self._unnamed and frame[n].isna().all()]
        )

    def no_rows(self) -> DataError:
        """The error for a source with a header alone."""
        return DataError(f"There are no rows in {self.tables[0].name}, only column names.")

    def remarks(self) -> tuple[str, ...]:
        """Once all is read: issue the warnings, and return the notes for a ledger."""
        for name, parser in self.parsers.of.items():
            if isinstance(parser, CategoryParser):
                parser.describe(name, self.notes)
            elif isinstance(parser, NumberParser):
                if parser.decimal.value == "," and not self.options.decimal:
                    self.notes.add(f"{name!r} was read with a decimal comma.")
                if parser.unit.value == "%":
                    self.notes.add(f"The percentages in {name!r} were divided by 100.")
            elif isinstance(parser, TimeParser) and parser.day_first.witness:
                first = "day" if parser.day_first.value else "month"
                self.notes.add(f"{name!r} has the {first} first, as in {parser.day_first.witness}.")
        return self.notes.announce()
