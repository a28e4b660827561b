"""CSV and its kin, read in blocks: by Arrow where a block is regular, and otherwise by `csv`."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from fee_econ.data.reading.chunks import Notes
from fee_econ.data.reading.decoding import Decoder
from fee_econ.data.reading.files import Blob
from fee_econ.data.reading.layout import (
    SAMPLE_ROWS,
    HeaderLayout,
    RowBlock,
    Table,
    data_rows,
    find_layout,
)
from fee_econ.data.reading.options import ReadOptions, flag
from fee_econ.errors import DataError

BLOCK_BYTES = 1 << 23
_SAMPLE_BYTES = 1 << 18
_LONGEST_QUOTE = 1 << 25
_DELIMITERS = ",;\t|"


class DelimitedTable(Table):
    """A text file of rows and fields. Rows are numbered as a spreadsheet would show them."""

    categorical: frozenset[int] = frozenset()

    def __init__(
        self, blob: Blob, wanted: Sequence[str], options: ReadOptions, notes: Notes
    ) -> None:
        self.name, self._notes = blob.name, notes
        self._decoder = Decoder(blob, options.encoding, notes)
        sample = next(self._decoder.blocks(_SAMPLE_BYTES), b"").decode()
        if re.match(r'\s*(\[\s*)?\{\s*"|\s*<(\?xml|!doctype|html)', sample, re.I):
            raise DataError(f"{self.name} holds JSON or a web page. Save the table as CSV.")
        hint = re.match(r'"?sep=(.)"?[\r\n]', sample)
        choices = options.delimiter or (hint[1] if hint else _DELIMITERS)
        trials = [self._try(sample, delimiter, wanted, options) for delimiter in choices]
        _, self._delimiter, self._layout, self._width = max(trials, key=lambda trial: trial[0])
        self.header = self._layout.header
        # A comma between fields all but rules out a decimal comma.
        self.usual_decimal = "." if self._delimiter == "," else None
        self._padded_quote = f'{self._delimiter} "'.encode()

    def _try(
        self, sample: str, delimiter: str, wanted: Sequence[str], options: ReadOptions
    ) -> tuple[tuple[float, ...], str, HeaderLayout, int]:
        rows = list(
            islice(self._records(sample, delimiter), SAMPLE_ROWS + (options.header_row or 0))
        )
        layout = find_layout(rows, wanted, options.header_row, self.name)
        widths = [len(row) for row in rows[layout.data_at :] if row] or [0]
        width = max(len(layout.header), max(set(widths), key=widths.count))
        regular = widths.count(len(rows[layout.header_at])) / len(widths) if rows else 0
        # Splitting at decimal commas is regular too, but it passes over the true header.
        score = (layout.matches, len(layout.header) > 1, regular > 0.5, -layout.header_at, width)
        return score, delimiter, layout, width

    def _records(self, text: str, delimiter: str) -> Iterator[list[str]]:
        try:
            yield from csv.reader(
                io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
            )
        except csv.Error as error:
            raise DataError(
                f"{self.name} cannot be split into fields ({error}). Look for a quotation mark "
                "that is never closed."
            ) from error

    def grids(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        """The data of the columns at `positions`."""
        self._layout.describe(self.name, self._notes)
        for grid in data_rows(self._all_rows(), self.header, self.name, self._notes):
            yield RowBlock([grid.columns[at] for at in positions], grid.rows)

    def _all_rows(self) -> Iterator[RowBlock]:
        done, pending = 0, b""
        for piece in self._decoder.blocks(BLOCK_BYTES):
            block, pending = pending + piece, b""
            if self._open_quote(block) is not None:
                pending = block
                if len(pending) > _LONGEST_QUOTE:
                    break
                continue
            if done < self._layout.data_at:
                block, skipped = self._skip(block, self._layout.data_at - done)
                done += skipped
            if block:
                columns = self._regular(block) or self._irregular(block, done)
                yield RowBlock(columns, pd.RangeIndex(done + 1, done + 1 + len(columns[0])))
                done += len(columns[0])
        if pending:
            row = done + len(pending[: self._open_quote(pending)].splitlines() or [b""])
            raise DataError(
                f"A quotation mark near row {row} of {self.name} is never closed. Close or "
                "remove it."
            )

    def _open_quote(self, block: bytes) -> int | None:
        """Where a quoted field starts that `block` does not close."""
        if block.count(b'"') % 2 == 0:
            return None
        start = re.escape(self._delimiter.encode())
        for field in re.finditer(rb'(?<![^%s\r\n])"(?:[^"]++|"")*+("?)' % start, block):
            if not field[1]:
                return field.start() + 1
        return None

    def _skip(self, block: bytes, count: int) -> tuple[bytes, int]:
        lines = io.TextIOWrapper(io.BytesIO(block), encoding="utf-8", newline="")
        sizes: list[int] = []

        def counted() -> Iterator[str]:
            for line in lines:
                sizes.append(len(line.encode()))
                yield line

        records = csv.reader(counted(), delimiter=self._delimiter, skipinitialspace=True)
        skipped = len(list(islice(records, count)))
        return block[sum(sizes) :], skipped

    def _regular(self, block: bytes) -> list[pa.Array] | None:
        if self._padded_quote in block:
            return None
        names = [str(at) for at in range(self._width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._delimiter, newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        extras = columns[len(self.header) :]
        if any(value.strip() for extra in extras for value in extra.unique().to_pylist()):
            return None
        return columns[: len(self.header)]

    def _irregular(self, block: bytes, done: int) -> list[pa.Array]:
        width = len(self.header)
        rows = list(self._records(block.decode(), self._delimiter))
        short = []
        for number, row in enumerate(rows, done + 1):
            if len(row) == width:
                continue
            if row and row[0].startswith("#" if len(row) == 1 else "# "):
                self._notes.add(f"Lines of {self.name} that start with # were skipped as comments.")
                row.clear()
            elif any(field.strip() for field in row[width:]):
                raise DataError(
                    f"Row {number} of {self.name} has {len(row)} fields, and the header has "
                    f"{width}. Put quotation marks around values that hold {self._delimiter!r}, "
                    "or set the layout, as in "
                    + flag("delimiter", ";")
                    + " or "
                    + flag("header_row", 3)
                    + "."
                )
            elif 1 < len(row) < width and any(row):
                short.append(number)
            row[:] = row[:width] + [""] * (width - len(row))
        if short:
            more = f" (and {len(short) - 1:,} more)" if short[1:] else ""
            self._notes.warn(
                f"Row {short[0]} of {self.name}{more} has fewer fields than the header. The last "
                "ones were taken as empty; check that the file was not cut short."
            )
        return [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
