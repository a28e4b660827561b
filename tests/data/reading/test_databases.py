"""Queries on SQLite, DuckDB and a real PostgreSQL server, which these tests start on loopback."""

import sqlite3
import sys
import traceback
from contextlib import closing
from urllib.parse import quote

import duckdb
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from pandas.testing import assert_frame_equal

import fee_econ as fe
from benchmarks.postgres import PASSWORD, USER
from fee_econ.data.reading import databases
from fee_econ.data.reading.addresses import Address, split_query, without_password
from fee_econ.data.reading.queries import as_query
from fee_econ.errors import DataError, DataNotFoundError, SettingError

ALL = "select * from orders"


def hourly(source, **settings):
    roles = {"features": ["city", "rain"]} | settings
    return fe.aggregate(source, "ordered_at", "total", "service_fee", **roles).frame


@pytest.fixture
def small_fetches(monkeypatch):
    monkeypatch.setattr(databases, "BATCH_CELLS", 300)


@pytest.mark.slow
def test_a_query_gives_what_the_same_rows_give(database, log, small_fetches):
    url = database(orders=log)
    for source, query in ((url, f"{ALL};"), (f"{url} -- all of them\n {ALL}", None)):
        assert_frame_equal(hourly(source, query=query), hourly(log))
    one = fe.read_table(url, query="select count(*) as n from orders where city like '%ork'")
    assert one["n"].item() == (log["city"] == "York").sum()


def test_a_joined_table_may_be_a_query_on_the_same_database_or_another(database, log):
    log = log.assign(id=log.index)
    url = database(orders=log.drop(columns="rain"), weather=log[["id", "rain"]])
    weather = "select * from weather"
    assert_frame_equal(hourly(url, query=ALL, join=weather, on="id"), hourly(log))
    dry = log.drop(columns="rain")
    assert_frame_equal(hourly(dry, join=f"{url} {weather}", on="id"), hourly(log))
    with pytest.raises(SettingError, match="join table's query needs one"):
        hourly(dry, join=weather, on="id")


def test_passes_agree_though_the_rows_would_differ(database, log, small_fetches):
    query = as_query(database(orders=log), "select random() as luck, total from orders")
    assert len(next(query.batches([1]))[0]) <= len(log)
    first, second = fe.read_table(query), fe.read_table(query)
    assert_frame_equal(first, second)
    assert len(first) == len(log)


@pytest.mark.parametrize(
    "query",
    [
        "delete from orders returning *",
        "with gone as (delete from orders returning *) select * from gone",
        "with one as (select 1) delete from orders returning *",
        "select 1; delete from orders",
        "select 1; commit; delete from orders; commit",
    ],
)
def test_a_query_cannot_change_the_database(database, log, query):
    url = database(orders=log)
    with pytest.raises((DataError, SettingError)):
        fe.read_table(url, query=query)
    assert len(fe.read_table(url, query=ALL)) == len(log)


def test_mistakes_are_named(database, log):
    url = database(orders=log)
    with pytest.raises(SettingError, match="is a database. Give a query"):
        hourly(url)
    with pytest.raises(DataError, match="Cannot read the query on .*ordres"):
        hourly(url, query="select * from ordres")
    with pytest.raises(DataError, match="no column 'total' in the query on"):
        hourly(url, query="select ordered_at, service_fee, city, rain from orders")
    with pytest.raises(DataError, match="no rows in the query on"):
        hourly(url, query=f"{ALL} where total < 0")


@pytest.mark.parametrize("database", ["sqlite", "duckdb"], indirect=True)
def test_a_file_needs_no_url_and_no_extra(database, log, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sqlalchemy", None)
    url = database(orders=log)
    assert len(fe.read_table(Address(url).path, query=ALL)) == len(log)
    with pytest.raises(SettingError, match="is a database"):
        fe.read_table(Address(url).path)
    with pytest.raises(DataNotFoundError, match="no database at"):
        fe.read_table(f"{url}.absent", query=ALL)
    assert not list(tmp_path.glob("*.absent"))
    with pytest.raises(DataError, match=r"pip install .*\[sql\]"):
        fe.read_table("postgresql://127.0.0.1/shop", query=ALL)


def test_a_duckdb_file_that_the_caller_has_open_can_be_read(tmp_path):
    with duckdb.connect(tmp_path / "a.db") as own:
        own.execute("create table orders as select 1 as n")
        assert list(fe.read_table(tmp_path / "a.db", query=ALL)["n"]) == [1]


def test_sqlite_may_change_a_columns_type_from_row_to_row(tmp_path, monkeypatch):
    monkeypatch.setattr(databases, "BATCH_CELLS", 2)
    cells = [None, None, 1, 2, 2.5, 3, "4.5", 5, "", "6"]
    with closing(sqlite3.connect(tmp_path / "a.db")) as own, own:
        own.execute("create table orders (fee)")
        own.executemany("insert into orders values (?)", zip(cells))
    read = fe.read_table(tmp_path / "a.db", query=ALL)["fee"]
    assert list(read.fillna(0)) == [0, 0, 1, 2, 2.5, 3, 4.5, 5, 0, 6]


def test_postgresql_types_are_read_as_an_export_is(postgres):
    query = """select 1.234::numeric as fee, 2.5::money as tip, 0.1::real as rate, true as paid,
        12345678901234567891::numeric as buyer, date '2025-03-01' as day, '10:30'::time as clock,
        timestamptz '2025-03-01 10:00+02' as at, '50%:off' as code,
        'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid as id"""
    row = fe.read_table(postgres, query=query).iloc[0]
    assert list(row[["fee", "tip", "rate", "paid"]]) == [1.234, 2.5, 0.1, 1]
    assert (row["buyer"], row["code"], row["id"][:9]) == (
        "12345678901234567891",
        "50%:off",
        "a0eebc99-",
    )
    assert (str(row["at"]), row["day"]) == ("2025-03-01 08:00:00+00:00", pd.Timestamp("2025-03-01"))


def test_postgresql_is_opened_read_only(postgres):
    query = "select current_setting('transaction_read_only') = 'on' as safe"
    assert fe.read_table(postgres, query=query)["safe"].item() == 1


def test_a_dropped_connection_is_an_error_on_every_pass(postgres, small_fetches):
    import psycopg

    query = as_query(postgres, "select pg_backend_pid() as pid from generate_series(1, 5000)")
    first = next(query.batches([0]))[0]
    assert len(first) == 300
    with psycopg.connect(postgres) as other:
        other.execute("select pg_terminate_backend(%s, 5000)", [first[0].as_py()])
    with pytest.raises(DataError, match="broke off before the last row"):
        fe.read_table(query)
    with pytest.raises(DataError, match="broke off earlier"):
        fe.read_table(query)


def test_an_error_in_a_late_row_is_not_a_shorter_log(postgres, small_fetches):
    with pytest.raises(DataError, match="division by zero.*broke off"):
        fe.read_table(postgres, query="select 1 / (4000 - n) from generate_series(1, 5000) n")


@pytest.mark.parametrize("place", ["url", "unescaped", "parameter", "environment", "file"])
def test_the_password_comes_from_the_usual_places(postgres_port, place, tmp_path, monkeypatch):
    login = {"url": f":{quote(PASSWORD, safe='')}", "unescaped": f":{PASSWORD}"}.get(place, "")
    url = f"postgres://{USER}{login}@127.0.0.1:{postgres_port}/postgres"
    url += f"?password={quote(PASSWORD, safe='')}" * (place == "parameter")
    (file := tmp_path / "pgpass").touch(0o600)
    file.write_text("*:*:*:*:" + PASSWORD.replace(":", "\\:") if place == "file" else "")
    monkeypatch.setenv("PGPASSFILE", str(file))
    monkeypatch.setenv("PGPASSWORD", PASSWORD * (place == "environment"))
    notes = fe.read_table(url, query="select 1 as n").attrs["notes"]
    assert notes == (
        f"Read from the query on postgresql://{USER}@127.0.0.1:{postgres_port}/postgres.",
    )


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://analyst:hunter2@127.0.0.1:{port}/postgres",
        "postgresql://analyst:hunter2@hunter2@127.0.0.1:{port}/postgres",
        "postgresql://analyst@127.0.0.1:{port}/postgres?password=hunter2",
        "postgresql://analyst:hunter2@127.0.0.1:{port}x/postgres",
        "postgresql://analyst:hunter2@127.0.0.1:{port}/postgres?sslmode=hunter2",
        "postgresql+absent://analyst:hunter2@127.0.0.1:{port}/postgres",
        "postgresq://analyst:hunter2@127.0.0.1:{port}/postgres",
        "https://analyst:hunter2@127.0.0.1:{port}/orders.csv",
    ],
)
@pytest.mark.parametrize("query", [ALL, None])
def test_no_error_shows_a_password(postgres_port, url, query):
    with pytest.raises((DataError, DataNotFoundError, SettingError)) as caught:
        fe.read_table(url.format(port=postgres_port), query=query)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None


@given(st.text(st.characters(min_codepoint=32, max_codepoint=300), min_size=1))
def test_any_password_is_hidden(password):
    url = f"postgresql://me:{password}@host:5432/shop?token=1"
    assert str(Address(url)) == "postgresql://me@host:5432/shop"
    assert without_password(f"--past={url} {ALL}") == f"--past=postgresql://me@host:5432/shop {ALL}"


def test_a_url_is_told_from_its_query():
    assert split_query(f"sqlite:///my shop.db\n({ALL})") == ("sqlite:///my shop.db", f"({ALL})")
    assert (
        str(Address("postgresql://host:5432/shop?user=a@b"))
        == "postgresql://host:5432/shop?user=a@b"
    )
