"""The commands on a database."""

import json
import shlex
from urllib.parse import quote

import pandas as pd
import pytest

import fee_econ as fe
from benchmarks.postgres import PASSWORD
from fee_econ.cli import main
from fee_econ.data.reading.addresses import Address

ROLES = shlex.split("--time ordered_at --price total --fee fee --every 1h")
ALL = "select * from orders"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        try:
            assert main(list(words)) == code
        except SystemExit as stop:
            assert stop.code == code
        output = capsys.readouterr()
        assert not has_password(output.out + output.err)
        return output.err if code else output.out

    return run


@pytest.fixture(scope="module")
def world():
    return fe.data.simulate_world("switchback", days=14)


def has_password(text):
    return any(part in text for part in (PASSWORD[:5], quote(PASSWORD, safe="")[:6]))


@pytest.mark.slow
def test_a_query_and_a_file_give_the_same_json(run, database, world, tmp_path):
    tables = {"orders": world.orders(), "fees": world.cells[["ordered_at", "posted"]]}
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    url = database(**tables)
    filed = run("analyze", "orders.csv", "--calendar", "fees.csv", *ROLES, "--json")
    queries = "--query", ALL, "--calendar", "select * from fees"
    report = ["--report", "report.html"] * url.startswith("postgres")
    queried = run("analyze", url, *queries, *ROLES, "--json", *report)
    place = Address(url) if report else "my shop.db"
    renamed = queried.replace(f"the calendar table's query on {place}", "fees.csv")
    renamed = renamed.replace(f"the query on {place}", "orders.csv")
    assert json.loads(renamed) == json.loads(filed)
    assert not report or not has_password((tmp_path / "report.html").read_text("utf-8"))


@pytest.mark.slow
def test_the_proposed_command_keeps_the_query_and_runs(run, database, world, monkeypatch):
    described = run("analyze", database(orders=world.orders()), "--query", ALL)
    command = shlex.split(described.split("Try:")[1].strip().splitlines()[0])
    assert command[command.index("--query") + 1] == ALL
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    assert "orders" in run(*command[1:])


def test_a_misplaced_url_is_not_echoed(run):
    url = f"postgresql://me:{PASSWORD}@127.0.0.1/shop"
    assert "postgresql://me@127.0.0.1/shop" in run("analyze", "a.csv", "--db", url, code=2)
    assert "--query" in run("analyze", url, *ROLES, code=2)


@pytest.mark.slow
def test_a_policy_learns_and_observes_from_a_database(run, database, world, tmp_path):
    past = world.orders()
    day = past["ordered_at"].max().ceil("D")
    url = database(orders=past, fees=world.cells[["ordered_at", "posted"]])
    start = shlex.split("policy start state --min-fee 2 --max-fee 6 --initial-fee 4")
    start += [*ROLES, "--past", url, "--query", ALL, "--calendar", f"{url} select * from fees"]
    run(*start)
    assert "already" in run(*start)
    run("policy", "fees", "state", "--date", f"{day:%F}", "--out", "fees.csv")
    today = pd.read_csv("fees.csv", parse_dates=["ordered_at"])
    database(today=today.assign(fee=today["posted_fee"], total=30.0))
    observed = run("policy", "observe", "state", url, "--query", "select * from today")
    assert "24 orders counted" in observed
    assert not has_password((tmp_path / "state").read_bytes().decode("latin-1"))


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
@pytest.mark.parametrize(
    ("setting", "design", "more"),
    [("assignments", "ab", {}), ("visit_log", "zone_hour", {"every": "1h", "by": "zone"})],
)
def test_the_tables_of_customers_may_be_queries(database, setting, design, more):
    market = fe.data.simulate_customers(design=design, customers=1500, days=21)
    orders, other = market.orders(), market.assignments() if design == "ab" else market.visits()
    roles = {"time": "time", "base": "basket", "fee": "fee", "customer": "customer_id"} | more
    url = database(orders=orders, other=other)
    queried = fe.analyze(url, query=ALL, **roles, **{setting: "select * from other"})
    framed = fe.analyze(orders, **roles, **{setting: other})
    assert queried.conclusion == framed.conclusion
    assert queried.response.semi_elasticity == pytest.approx(framed.response.semi_elasticity)
