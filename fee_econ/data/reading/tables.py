"""Every source, from a zipped workbook to a database, as tables that yield rows in parts."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote
from weakref import WeakKeyDictionary

import pandas as pd
import pyarrow as pa

from fee_econ.data.reading.addresses import system_of
from fee_econ.data.reading.cells import from_arrow, from_pandas
from fee_econ.data.reading.chunks import Notes
from fee_econ.data.reading.delimited import DelimitedTable
from fee_econ.data.reading.files import Blob, reading_as
from fee_econ.data.reading.lakes import Lakes
from fee_econ.data.reading.layout import RowBlock, Table
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.parquet import ParquetSource
from fee_econ.data.reading.queries import Query, QueryTable, as_query
from fee_econ.data.reading.stata import StataTable
from fee_econ.data.reading.workbooks import open_sheets
from fee_econ.errors import DataError, SettingError, worded

BATCH_ROWS = 1 << 20
FRAME = "the frame"
# A reader gives its rows only once, and a source is read several times.
_DRAINED: WeakKeyDictionary[pa.RecordBatchReader, pa.Table] = WeakKeyDictionary()


class PandasTable(Table):
    """A pandas frame, or one that `load` gives when its rows are needed. A named index counts."""

    usual_decimal: str | None = "."

    def __init__(
        self, frame: pd.DataFrame, name: str = FRAME, load: Callable[[], pd.DataFrame] | None = None
    ) -> None:
        self.name, self._frame, self._load = name, frame, load
        self._levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
        self.header = [str(name) for name in (*frame.columns, *self._levels)]
        self.categorical = frozenset(
            at for at, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.CategoricalDtype)
        )

    def grids(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        """The data of the columns at `positions`."""
        frame = self._load() if self._load else self._frame
        width = frame.shape[1]
        for start in range(0, len(frame), BATCH_ROWS):
            part = frame.iloc[start : start + BATCH_ROWS]
            columns = [
                part.iloc[:, at]
                if at < width
                else pd.Series(part.index.get_level_values(self._levels[at - width]))
                for at in positions
            ]
            yield RowBlock([from_pandas(column) for column in columns], part.index)


class ArrowTable(Table):
    """Parquet, Polars or Arrow data. `batches` gives record batches of the named columns."""

    usual_decimal: str | None = "."

    def __init__(
        self, name: str, schema: pa.Schema, batches: Callable[[list[str]], Any], first_row: int
    ) -> None:
        self.name, self._batches, self._first_row = name, batches, first_row
        self.header = [n for n in schema.names if not n.startswith("__index_level_")]
        self.categorical = frozenset(
            at for at, kind in enumerate(schema.types) if pa.types.is_dictionary(kind)
        )

    def grids(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        """The data of the columns at `positions`."""
        names, start = [self.header[at] for at in positions], self._first_row
        for batch in self._batches(list(dict.fromkeys(names))):
            rows = pd.RangeIndex(start, start + batch.num_rows)
            start += batch.num_rows
            yield RowBlock([from_arrow(batch.column(name)) for name in names], rows)


def _in_memory(table: pa.Table, name: str = FRAME, first_row: int = 0) -> Table:
    return ArrowTable(name, table.schema, lambda _: table.to_batches(BATCH_ROWS), first_row)


def _drained(reader: pa.RecordBatchReader) -> pa.Table:
    if reader not in _DRAINED:
        # Should it break off, what is left of it must not pass for the whole on a second try.
        _DRAINED[reader] = reader.schema.empty_table()
        _DRAINED[reader] = reader.read_all()
    return _DRAINED[reader]


def _arrow_stream(source: Any) -> Table:
    """An Arrow table, batch or reader, or whatever exports one, such as a DuckDB query."""
    try:
        if isinstance(source, pa.RecordBatchReader):
            source = _drained(source)
        elif hasattr(source, "to_arrow_table"):
            source = source.to_arrow_table()  # Older DuckDB gives a query's stream only once.
        return _in_memory(source if isinstance(source, pa.Table) else pa.table(source))
    except MemoryError:
        raise
    except Exception as error:
        raise DataError(
            f"The {type(source).__name__} cannot be read as a table ({error}). Make it again, or "
            "pass a DataFrame."
        ) from error


def _arrow_dataset(source: Any) -> Table:
    if not hasattr(source, "scanner"):
        return _in_memory(source.to_table())  # A scanner, whose columns are chosen already.
    return ArrowTable(FRAME, source.schema, lambda names: source.to_batches(columns=names), 0)


def _polars(frame: Any) -> Table:
    lazy = frame.lazy()

    def batches(names: list[str]) -> Iterator[pa.Table]:
        chosen = lazy.select([_exact_column(frame, name) for name in names])
        streams = lazy is frame and hasattr(chosen, "collect_batches")
        parts = chosen.collect_batches() if streams else chosen.collect().iter_slices(BATCH_ROWS)
        return (part.to_arrow() for part in parts)

    return ArrowTable(FRAME, lazy.head(0).collect().to_arrow().schema, batches, first_row=0)


def _exact_column(frame: Any, name: str) -> Any:
    import polars

    # By position, since Polars reads a name such as "*" or "^a$" as a pattern.
    return polars.nth(frame.collect_schema().names().index(name))


class Partitioned(Table):
    """A table in folders such as ``city=Leeds/``, whose names stand for columns."""

    def __init__(self, table: Table, constants: dict[str, str]) -> None:
        self._table, self._values = table, list(constants.values())
        self.name, self.header = table.name, [*table.header, *constants]
        self.categorical, self.usual_decimal = table.categorical, table.usual_decimal

    def expect(self, kinds: Mapping[int, str]) -> None:
        """Pass the kinds on."""
        self._table.expect(kinds)

    def grids(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        """The data of the columns at `positions`."""
        width = len(self._table.header)
        for grid in self._table.grids([at for at in positions if at < width] or [0]):
            stored, size = iter(grid.columns), len(grid.rows)
            columns = [
                next(stored) if at < width else pa.repeat(self._values[at - width], size)
                for at in positions
            ]
            yield RowBlock(columns, grid.rows)


def _with_partitions(table: Table, blob: Blob, logged: dict[str, str]) -> Table:
    folders = [part.split("=", 1) for part in PurePosixPath(blob.name).parent.parts if "=" in part]
    constants = {
        key: "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in folders
    }
    constants = {
        key: value for key, value in (constants | logged).items() if key not in table.header
    }
    return Partitioned(table, constants) if constants and table.header else table


def _in_file(
    blob: Blob, logged: dict[str, str], wanted: Sequence[str], options: ReadOptions, notes: Notes
) -> list[Table]:
    head = blob.head(16)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return open_sheets(blob, wanted, options, notes)
    if system := system_of(head):
        raise SettingError(
            f"{blob.name} is a database. Give a query, such as 'select * from orders', "
            + worded(f"with {{query}} or after its URL, {system}:///PATH.")
        )
    table: Table
    if head.startswith(b"PAR1"):
        parquet = ParquetSource(blob, options, notes, BATCH_ROWS)
        table = ArrowTable(blob.name, parquet.schema, parquet.batches, first_row=1)
    elif head.startswith(b"ARROW1"):
        with reading_as(blob.name, "an Arrow file"):
            table = _in_memory(pa.ipc.open_file(blob.seekable()).read_all(), blob.name, 1)
    elif head.startswith(b"<stata_dta>") or head[1:3] in (b"\x01\x01", b"\x02\x01"):
        table = StataTable(blob, notes)
    else:
        table = DelimitedTable(blob, wanted, options, notes)
    return [_with_partitions(table, blob, logged)]


def library_of(source: object) -> str:
    """The top-level package that defines the type of `source`."""
    return type(source).__module__.partition(".")[0]


def open_tables(
    source: Any, wanted: Sequence[str], options: ReadOptions, notes: Notes
) -> list[Table]:
    """The tables of `source`. The `wanted` names help to find a header; they need not be there."""
    if isinstance(source := as_query(source), Query):
        return [QueryTable(source)]
    if isinstance(source, pd.DataFrame):
        return [PandasTable(source)]
    if library_of(source) == "polars" and hasattr(source, "lazy"):
        return [_polars(source)]
    if library_of(source) == "dask" and hasattr(source, "columns"):
        return [
            PandasTable(source._meta, f"partition {number}", part.compute)
            for number, part in enumerate(source.to_delayed())
        ]
    if type(source).__module__.startswith("pyarrow._dataset") and hasattr(source, "to_table"):
        return [_arrow_dataset(source)]
    if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pd.Series):
        return [_arrow_stream(source)]
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) and str(path) for path in paths):
        raise DataError(
            "The data must be a path, a glob, a folder, a list of those, a pandas, Polars or Dask "
            f"frame, or an Arrow table or reader; got {type(source).__name__}."
        )
    lakes = Lakes()
    return [
        table
        for blob in lakes.blobs(paths, notes)
        for table in _in_file(blob, lakes.constants.get(blob.path, {}), wanted, options, notes)
    ]
