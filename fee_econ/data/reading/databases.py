"""Runs one query, read-only, and streams its rows as Arrow columns.

SQLite and DuckDB files need nothing more. Every other database goes through SQLAlchemy.
"""

from __future__ import annotations

import datetime as dt
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from decimal import Decimal
from typing import Any, TypeAlias

import pyarrow as pa

from fee_econ.data.reading.addresses import Address
from fee_econ.data.reading.cells import from_arrow
from fee_econ.data.reading.chunks import as_text, label
from fee_econ.errors import DataNotFoundError, SettingError

# The names of the columns, and then the columns of each batch of rows.
Answer: TypeAlias = Iterator[list[Any]]

# Drivers give Python objects, which take about 100 bytes a cell.
BATCH_CELLS = 500_000
_READ_ONLY = {
    "postgresql": "set transaction read only",
    "mysql": "start transaction read only",
    "mariadb": "start transaction read only",
    "oracle": "set transaction read only",
}
# Without these, a server that has gone silent is waited for, for hours.
_PATIENCE = {"connect_timeout": 30, "keepalives_idle": 60, "keepalives_interval": 10}


def _column(values: Sequence[Any]) -> pa.Array:
    """Plain values in their own type. Others are text, as in an export, for the reader to parse."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float} or (len(kinds) == 1 and kinds <= {str, bytes, bool, dt.date}):
        with suppress(pa.ArrowException, OverflowError):
            return from_arrow(pa.array(values))
    if kinds == {dt.datetime}:
        zoned = next(filter(None, values)).tzinfo is not None
        # The zone of the session is an accident of the server's settings.
        return pa.array(values, pa.timestamp("us", "UTC" if zoned else None))
    written: Callable[[Any], str] = "{:f}".format if kinds == {Decimal} else label
    return as_text([None if value is None else written(value) for value in values])


def _batches(names: list[str], fetch: Callable[[int], Sequence[Any]]) -> Answer:
    yield names
    while rows := fetch(max(BATCH_CELLS // len(names), 1)):
        columns = [_column(values) for values in zip(*rows, strict=True)]
        del rows
        yield columns


def _from_sqlite(address: Address, query: str) -> Answer:
    uri = f"{address.path.resolve().as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True, timeout=30, check_same_thread=False)) as database:
        cursor = database.execute(query)
        yield from _batches([column[0] for column in cursor.description], cursor.fetchmany)


def _from_duckdb(address: Address, query: str) -> Answer:
    import duckdb

    try:
        database = duckdb.connect(address.path, read_only=True)
    except duckdb.ConnectionException:
        database = duckdb.connect(address.path)  # The caller has it open, and DuckDB shares it.
    with database:
        database.execute("set autoinstall_known_extensions = false; set timezone = 'UTC'")
        if [each.type.name for each in database.extract_statements(query)] != ["SELECT"]:
            raise SettingError("The query must be one select statement.")
        database.execute("begin transaction read only")
        reader = pa.RecordBatchReader.from_stream(database.sql(query))
        yield reader.schema.names
        for batch in reader:
            yield [from_arrow(column) for column in batch.columns]


def _from_server(address: Address, query: str) -> Answer:
    import sqlalchemy

    url = sqlalchemy.make_url(address.url)
    url = url.set(drivername="postgresql+psycopg") if url.drivername == "postgresql" else url
    if url.drivername.startswith("postgresql+psycopg"):
        given = {*url.query, *["connect_timeout"] * ("PGCONNECT_TIMEOUT" in os.environ)}
        url = url.update_query_dict({k: str(v) for k, v in _PATIENCE.items() if k not in given})
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    # Nothing is ever committed. With no parameters, a % or a : in the query is left alone.
    with engine.connect().execution_options(no_parameters=True) as database:
        if address.system in _READ_ONLY:
            database.exec_driver_sql(_READ_ONLY[address.system])
        if engine.driver == "psycopg":
            # Making a Decimal of each amount, only to print it, would take a third of the time.
            types = database.connection.adapters
            types.register_loader("numeric", types.get_loader(types.types["text"].oid, 0))
        with database.exec_driver_sql(query, execution_options={"stream_results": True}) as result:
            yield from _batches(list(result.keys()), result.fetchmany)


IN_FILES = {"sqlite": _from_sqlite, "duckdb": _from_duckdb}


def answer(address: Address, query: str) -> Answer:
    """The rows of `query`. What the driver raises may hold the password, and is not to be shown."""
    in_file = IN_FILES.get(address.system)
    if in_file and not address.path.is_file():
        raise DataNotFoundError(
            f"There is no database at {address.path}. Write {address.system}:///shop.db for a "
            "file in this folder, and four slashes before a full path."
        )
    yield from (in_file or _from_server)(address, query.strip().rstrip(";"))
