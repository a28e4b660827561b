"""What passes from tables to the parsers of their columns."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fee_econ.arrays import Bools, Ints
from fee_econ.errors import DataError, FeeEconWarning

# An Arrow array, or an array of Python objects where the cells are of several types.
Cells: TypeAlias = Any

MISSING = frozenset({"", "null", "n/a", "#n/a", "nan", "nat", "<na>", "\\n"})
# These can also be real categories, such as North America, or no discount.
MISSING_UNLESS_CATEGORY = frozenset({"na", "n.a.", "none", "."})


class Notes(dict[str, bool]):
    """Remarks on how the input was read, each once, and whether it calls for a warning."""

    def add(self, note: str) -> None:
        """Keep `note` for the ledger."""
        self.setdefault(note, False)

    def warn(self, note: str) -> None:
        """Keep `note` for the ledger and for a warning."""
        self[note] = True

    def announce(self) -> tuple[str, ...]:
        """Issue the warnings, and return every note."""
        for note, serious in self.items():
            if serious:
                warnings.warn(note, FeeEconWarning, stacklevel=4)
        return tuple(self)


@dataclass(frozen=True)
class Chunk:
    """Part of one column. `start` is the table's number and the rows before this part."""

    cells: Cells
    column: str
    table: str
    rows: pd.Index
    start: tuple[int, int]

    def __len__(self) -> int:
        return len(self.cells)

    def cite(self, where: Bools) -> str:
        """The value and the place of the first cell that `where` marks."""
        position = int(np.argmax(where))
        cell = self.cells[position]
        value = cell.as_py() if isinstance(cell, pa.Scalar) else cell
        shown = repr(value[:60]) if isinstance(value, str) else str(value)
        return f"{shown} in row {self.rows[position]} of {self.table}"

    def error(self, where: Bools, problem: str) -> DataError:
        """An error about the cells that `where` marks."""
        others = int(where.sum()) - 1
        more = f" (and {others:,} more)" if others else ""
        return DataError(f"Column {self.column!r} holds {self.cite(where)}{more}, " + problem)


class Unsettled(Exception):
    """A chunk of the named column cannot be parsed without a look at the whole column."""


@dataclass
class Convention:
    """One fact about a whole column, such as its decimal mark, and the cell that showed it."""

    subject: str
    remedy: str
    value: Any = None
    witness: str = field(default="")

    def observe(self, column: str, value: Any, witness: str) -> None:
        """Take in what one cell shows. Two cells that disagree are an error."""
        if self.value is None:
            self.value, self.witness = value, witness
        elif value is not None and value != self.value:
            raise DataError(
                f"Column {column!r} mixes two {self.subject}: {self.witness}, and {witness}. "
                + self.remedy
            )


def is_text(cells: Cells) -> bool:
    """Whether the cells are strings, or of several types."""
    if isinstance(cells, np.ndarray):
        return True
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind)


def plain(cells: Cells) -> pa.Array:
    """The cells as an Arrow array with no dictionary. Those of several types become text."""
    if isinstance(cells, np.ndarray):
        return pa.array([None if cell is None else label(cell) for cell in cells], pa.string())
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    return cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells


def trimmed(cells: Cells) -> pa.Array:
    """Text without surrounding space, in which empty cells are null."""
    text = pc.utf8_trim_whitespace(plain(cells))
    empty = pc.equal(pc.binary_length(text), 0)
    return pc.if_else(empty, pa.scalar(None, text.type), text) if pc.any(empty).as_py() else text


def mask(flags: pa.Array) -> Bools:
    """Arrow's flags as a mask, in which null is false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def try_cast(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """`text` converted by Arrow, or `None` if any cell is not in the plainest form."""
    try:
        text[:50].cast(kind)  # Failing on a whole chunk is slow.
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None


class Distinct(NamedTuple):
    """The values present, with `None` last; the position of each cell's; and each one's count."""

    values: list[Any]
    codes: Ints
    counts: Ints


def distinct(cells: Cells) -> Distinct:
    """The distinct values of `cells`, so that each need be parsed only once."""
    if isinstance(cells, np.ndarray):
        codes, values = pd.factorize(cells)
        codes = np.where(codes < 0, len(values), codes)
        return Distinct([*values, None], codes, np.bincount(codes, minlength=len(values) + 1))
    if not pa.types.is_dictionary(cells.type):
        cells = plain(cells).dictionary_encode()
    size = len(cells.dictionary)
    indices = cells.indices.cast(pa.int32())
    codes = (indices.fill_null(size) if indices.null_count else indices).to_numpy()
    counts = np.bincount(codes, minlength=size + 1)
    kept = np.append(counts[:size] > 0, True)
    if not kept.all():
        codes = (np.cumsum(kept) - 1)[codes]
    return Distinct([*cells.dictionary.filter(kept[:size]).to_pylist(), None], codes, counts[kept])


def label(value: object) -> str:
    """A cell as text, the same whichever format stored it."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, dt.datetime) and value.tzinfo is None and value.time() == dt.time():
        return str(value.date())
    return "" if value is None else str(value)


def from_objects(values: Sequence[Any]) -> Cells:
    """Python objects as an Arrow array if they are of one type, and otherwise as they are."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds & {list, dict, set, tuple, np.ndarray}:
        return as_text(values)
    if kinds == {dt.date, dt.datetime}:
        midnight = dt.time()
        values = [dt.datetime.combine(v, midnight) if type(v) is dt.date else v for v in values]
    elif kinds and kinds <= {Decimal, float, int} and kinds != {int}:
        return pa.array([None if v is None else float(v) for v in values], pa.float64())
    elif len(kinds) > 1 or (kinds & {dt.datetime, pd.Timestamp} and _mixed_zones(values)):
        return np.fromiter(values, dtype=object, count=len(values))
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return as_text(values)


def as_text(values: Sequence[Any]) -> pa.Array:
    """Objects that Arrow has no plain type for, as they print."""
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def _mixed_zones(times: Sequence[Any]) -> bool:
    return len({str(time.tzinfo) for time in times if time is not None}) > 1
