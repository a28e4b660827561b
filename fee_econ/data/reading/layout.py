"""Finds the table among titles, blank rows and totals, and its columns however they are spelled."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from fee_econ.arrays import Bools
from fee_econ.data.reading.chunks import Cells, Notes, is_text, label, plain
from fee_econ.data.reading.options import flag
from fee_econ.errors import DataError

SAMPLE_ROWS = 100

_DATA_LIKE = re.compile(r"\W{0,3}\d[\d\W]*(?:[eET][\d\W]+Z?)?")
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt(summe)?|totaal|average|итого|合计|合計)\W*",
    re.I,
)


def fold(name: object) -> str:
    """A name without its letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _signed(name: str) -> tuple[bool, str]:
    """A minus in front is no matter of spelling: "-cost" does not name the column "cost"."""
    return name.lstrip().startswith("-"), fold(name)


def find_column(name: str, header: Sequence[str], table: str) -> int | None:
    """The position of the column that best matches `name`. A tie is an error."""
    for spelling in (str.strip, lambda text: text.strip().casefold(), _signed):
        found = [at for at, held in enumerate(header) if spelling(held) == spelling(str(name))]
        if len(found) > 1:
            raise DataError(
                f"There are {len(found)} columns that {name!r} could mean in {table} "
                f"({', '.join(repr(header[at]) for at in found)}). Rename or remove all but one."
            )
        if found:
            return found[0]
    return None


@dataclass(frozen=True)
class HeaderLayout:
    """The header's names, how many of the wanted ones it has, and the rows before the data."""

    header: list[str]
    matches: int
    header_at: int
    data_at: int

    def describe(self, table: str, notes: Notes) -> None:
        """Note the rows that were passed over."""
        if self.header_at:
            notes.add(
                f"The column names of {table} are in row {self.header_at + 1}; the rows above "
                "were skipped."
            )
        if not self.matches and any(
            re.fullmatch(r"-?\d+[.,]\d+|.*\d:\d\d.*", n) for n in self.header
        ):
            notes.warn(
                f"Row {self.header_at + 1} of {table} was taken as its column names, but looks "
                "like data. If it is, add a row of names above it."
            )
        if self.data_at > self.header_at + 1:
            notes.add(f"Row {self.data_at} of {table} was skipped as a row of units.")


def find_layout(
    rows: Sequence[Sequence[Any]], wanted: Iterable[str], header_row: int | None, table: str
) -> HeaderLayout:
    """The layout of a table from its first rows. The row with most `wanted` names is the header."""
    texts = [[label(cell).strip() for cell in row] for row in rows]
    if header_row is not None and header_row > len(texts):
        raise DataError(
            f"{table} has no row {header_row}. Correct " + flag("header_row", header_row) + "."
        )
    if not any(map(any, texts)):
        return HeaderLayout([], 0, 0, len(texts))
    names = set(map(fold, wanted))
    matches = [len(names & {fold(cell) for cell in row if cell}) if names else 0 for row in texts]
    filled = [sum(map(bool, row)) for row in texts]
    if header_row is not None:
        at = header_row - 1
    else:
        at = _header_by_shape(texts, filled)
        if max(matches) > matches[at] and (max(matches) > 1 or len(names) == 1):
            at = matches.index(max(matches))
    header = texts[at]
    while header and not header[-1]:
        header = header[:-1]
    return HeaderLayout(header, matches[at], at, at + 1 + _has_units(texts[at + 1 :]))


def _is_data(row: Sequence[str]) -> bool:
    return any(_DATA_LIKE.fullmatch(cell) for cell in row)


def _header_by_shape(texts: list[list[str]], filled: list[int]) -> int:
    usual = np.median([count for count in filled if count][-SAMPLE_ROWS // 2 :])
    full = [at for at, count in enumerate(filled) if count > 0.75 * usual]
    at = next((at for at in full if not texts[at][0].startswith("# ")), full[0])
    if _is_data(texts[at]) and at and filled[at - 1] >= usual - 1 and not _is_data(texts[at - 1]):
        return at - 1  # A header with no name over its index.
    return at


def _has_units(body: list[list[str]]) -> bool:
    """Whether the first row has words, and no digit, above two or more columns of numbers."""
    if len(body) < 3 or re.search(r"(?<![a-z^])\d", " ".join(body[0])):
        return False
    numeric = [
        word
        for word, *below in zip(*body[:3], strict=False)
        if all(_DATA_LIKE.fullmatch(cell) for cell in below)
    ]
    return len(numeric) >= 2 and any(numeric)


class RowBlock(NamedTuple):
    """Consecutive rows of a table: its columns, and the label of each row."""

    columns: list[Cells]
    rows: pd.Index

    def where(self, keep: Bools) -> RowBlock:
        """The rows that `keep` marks."""
        if keep.all():
            return self
        columns = [c[keep] if isinstance(c, np.ndarray) else c.filter(keep) for c in self.columns]
        return RowBlock(columns, self.rows[keep])

    def texts(self, position: int) -> list[str]:
        """One row, as text."""
        return [label(plain(c[position : position + 1])[0].as_py()).strip() for c in self.columns]


class Table(Protocol):
    """Named columns that can be read any number of times."""

    name: str
    header: list[str]
    # The positions of columns that the source itself marks as categories.
    categorical: frozenset[int]
    # How to read "1.234" when nothing in the data tells.
    usual_decimal: str | None

    def expect(self, kinds: Mapping[int, str]) -> None:
        """Learn each wanted position's kind, for a format whose cells can be read in two ways."""
        return

    def grids(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        """The data of the columns at `positions`."""


def _rows_equal(grid: RowBlock, values: Sequence[str]) -> Bools:
    """The rows whose cells are `values`, apart from spaces."""
    same = np.ones(len(grid.rows), dtype=bool)
    for cells, value in zip(grid.columns, values, strict=False):
        if is_text(cells):
            text = pc.utf8_trim(plain(cells).fill_null(""), " \t\xa0\ufeff")
            same &= pc.equal(text, value).to_numpy(zero_copy_only=False)
        else:
            same &= cells.is_null().to_numpy(zero_copy_only=False) & (not value)
        if not same.any():
            break
    return same


def data_rows(
    grids: Iterable[RowBlock], header: list[str], table: str, notes: Notes
) -> Iterator[RowBlock]:
    """`grids` without empty rows, repeats of the header, and totals or remarks at the end."""
    held = None
    for grid in grids:
        repeats = _rows_equal(grid, header)
        if repeats.any():
            notes.add(f"Rows of {table} that repeat its column names were skipped.")
        grid = grid.where(~repeats & ~_rows_equal(grid, [""] * len(grid.columns)))
        if len(grid.rows):
            if held is not None:
                yield held
            held = grid
    if held is not None:
        yield _without_footer(held, table, notes)


def _without_footer(grid: RowBlock, table: str, notes: Notes) -> RowBlock:
    keep = np.ones(len(grid.rows), dtype=bool)
    for position in range(len(keep) - 1, max(len(keep) - 11, -1), -1):
        cells = grid.texts(position)
        at, first = next(((at, cell) for at, cell in enumerate(cells) if cell), (0, ""))
        column = RowBlock(grid.columns[at : at + 1], grid.rows)
        total = _TOTAL.fullmatch(first) and _rows_equal(column, [first]).sum() == 1
        remark = len(cells) > 2 and sum(map(bool, cells)) == 1 and at == 0 and not _is_data([first])
        if not (total or remark):
            break
        keep[position] = False
        what = "totals" if total else "a remark"
        notes.add(f"Row {grid.rows[position]} of {table} was skipped as {what}: {first[:40]!r}.")
    return grid.where(keep)
