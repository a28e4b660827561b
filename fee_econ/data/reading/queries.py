"""A query on a database as one more table.

The reader passes over a table several times, and a live database may change in between. So the
query runs once, and its rows are kept, compressed, in a temporary file that has no name.
"""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import pandas as pd
import pyarrow as pa

from fee_econ.data.reading.addresses import (
    Address,
    address_of,
    is_query,
    is_url,
    only_reads,
    split_query,
)
from fee_econ.data.reading.databases import IN_FILES, answer
from fee_econ.data.reading.layout import RowBlock, Table
from fee_econ.errors import DataError, FeeEconError, SettingError, StorageError, worded

_PACKING = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_EXAMPLE = "select * from orders"


class Query:
    """The rows of one run of a query. They are fetched when first needed, and then kept."""

    def __init__(self, address: Address, text: str, role: str = "the") -> None:
        place = address.path.name if address.system in IN_FILES else address
        self.address, self.name = address, f"{role} query on {place}"
        if not isinstance(text, str) or not only_reads(text):
            raise SettingError(f"Write {self.name} as a select, such as {_EXAMPLE!r}.")
        self._answer = answer(address, text)
        self._names: list[str] | None = None
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed with this object)
        weakref.finalize(self, self._file.close)
        # For each batch, where each column starts in the file and how long it is.
        self._kept: list[list[tuple[int, int]]] = []
        self._complete = self._broken = False

    def __repr__(self) -> str:
        return self.name

    def _advance(self) -> None:
        """Take the next part of the answer. Only its true end makes the rows complete."""
        if self._broken:
            raise DataError(f"Reading {self.name} broke off earlier. Run it again.")
        self._broken, failure = True, None
        try:
            part = next(self._answer, None)
        except (FeeEconError, MemoryError):
            raise
        except Exception as error:
            failure = self._explained(error)
        if failure:
            raise failure  # Out here, the driver's own error is not chained to it.
        if part is None:
            self._complete = True
        elif self._names is None:
            self._names = list(map(str, part))
        elif len(part[0]):
            self._kept.append([self._keep(column) for column in part])
        self._broken = False

    def _explained(self, error: Exception) -> DataError:
        cause = getattr(error, "orig", None) or error
        said = " ".join(self.address.hidden_in(str(cause)).partition("\nLINE ")[0].split())
        if isinstance(cause, ImportError) or type(cause).__name__ == "NoSuchModuleError":
            remedy = "Install the extra with `pip install '.[sql]'` in fee_econ's folder"
            if self.address.system != "postgresql":
                remedy += f", and SQLAlchemy's driver for {self.address.system}"
        elif self._names is not None:
            remedy = "It broke off before the last row, so none was used. Mend that, or try again"
        elif "password" in said.lower() and self.address.system == "postgresql":
            remedy = "Give the password in PGPASSWORD, in ~/.pgpass or in the URL"
        else:
            remedy = "Check the address and the query"
        return DataError(f"Cannot read {self.name}: {said[:400].rstrip('.')}. {remedy}.")

    def _keep(self, column: pa.Array) -> tuple[int, int]:
        batch, packed = pa.record_batch([column], ["cells"]), pa.BufferOutputStream()
        with pa.ipc.new_stream(packed, batch.schema, options=_PACKING) as stream:
            stream.write(batch)
        try:
            place = self._file.seek(0, 2), self._file.write(packed.getvalue())
            self._file.flush()
        except OSError as error:
            raise StorageError(
                f"Cannot keep the rows of {self.name} in {tempfile.gettempdir()}: "
                f"{error.strerror}. Select fewer columns, or set TMPDIR to a folder with room."
            ) from error
        return place

    def _column(self, start: int, size: int) -> pa.Array:
        self._file.seek(start)
        return pa.ipc.open_stream(self._file.read(size)).read_next_batch().column(0)

    def names(self) -> list[str]:
        """The names of the columns."""
        while self._names is None:
            self._advance()
        return list(self._names)

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        """The columns at `positions`, the same on every pass."""
        for number in count():
            while number == len(self._kept) and not self._complete:
                self._advance()
            if number == len(self._kept):
                return
            yield [self._column(*self._kept[number][at]) for at in positions]


class QueryTable(Table):
    """A `Query`, for the reader. Its rows are numbered from 1."""

    categorical: frozenset[int] = frozenset()
    usual_decimal: str | None = "."

    def __init__(self, query: Query) -> None:
        self._query, self.name, self.header = query, query.name, query.names()

    def grids(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        """The data of the columns at `positions`."""
        start = 1
        for columns in self._query.batches(positions):
            rows = pd.RangeIndex(start, start := start + len(columns[0]))
            yield RowBlock(columns, rows)


def as_query(source: Any, query: str | None = None, role: str = "the") -> Any:
    """A `Query` for a database and `query`, or for a URL that a query follows; else `source`."""
    place = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    if query is None and is_url(place):
        place, query = split_query(place)
    address = address_of(place) if query is not None or is_url(place) else None
    if address is not None and query is not None:
        return Query(address, query, role)
    if address is not None:
        how = worded("with {query}") if role == "the" else "after the URL and a space"
        raise SettingError(
            f"{address} is a database. Give a query, such as {_EXAMPLE!r}, " + how + "."
        )
    if query is not None:
        raise SettingError(
            "A query needs one database: a URL such as postgresql://host/shop or "
            "sqlite:///shop.db, or the path of a SQLite or DuckDB file that exists."
        )
    return source


def with_queries(
    source: Any, settings: Mapping[str, Any], tables: Iterable[str] = ("calendar", "join")
) -> tuple[Any, dict[str, Any]]:
    """`source` and `settings`, with ``query`` used up and each query made a `Query`.

    Among the settings that are `tables`, a query with no URL runs on the database of `source`.
    """
    settings = dict(settings)
    source = as_query(source, settings.pop("query", None))
    for name in settings.keys() & tables:
        role = f"the {name.replace('_', ' ')} table's"
        if not is_query(table := settings[name]):
            settings[name] = as_query(table, role=role)
        elif isinstance(source, Query):
            settings[name] = Query(source.address, table, role)
        else:
            raise SettingError(
                f"The log is not in a database, so {role} query needs one. Put its URL first, as "
                f"in 'sqlite:///shop.db {_EXAMPLE}'."
            )
    return source, settings
