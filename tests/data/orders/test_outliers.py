"""One absurd row, or a repeated file, is named and kept out of the panel."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.data.orders.order_rows import read_orders
from fee_econ.data.orders.outliers import absurd

LOG = fe.data.simulate_orders(days=7).rename(columns={"ordered_at": "at", "service_fee": "fee"})
ROLES = {"time": "at", "price": "total", "fee": "fee"}
TABLE = fe.aggregate(LOG, **ROLES, by="city").frame[["at", "city", "total", "fee", "quantity"]]


def changed(rows, row=100, **cells):
    rows = rows.astype({name: float for name in cells if name != "at"})
    rows.loc[row, list(cells)] = list(cells.values())
    return rows


def notices(rows, **asked):
    shape = {} if "quantity" in asked else {"every": "1h"}
    return {n.kind: n for n in fe.read_market(rows, **(ROLES | shape | asked)).notices}


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        ({"total": 1e9}, "'total' is 1000000000 in row 100"),
        ({"fee": 1e200, "total": 1e200}, "'fee' is 1e+200"),
        ({"fee": -999}, "'fee' is -999"),
        ({"fee": 45}, "'fee' is 45"),
        ({"rain": 9999}, "'rain' is 9999"),
        ({"at": pd.Timestamp("2026-04-08 12:00")}, "'at' is 2026-04-08 12:00"),
        ({"at": pd.Timestamp("2025-04-20")}, "'at' is 2025-04-20"),
        ({"at": pd.Timestamp("1970-01-01")}, "'at' is 1970-01-01"),
    ],
)
def test_an_absurd_cell_is_named_and_set_aside(cells, said):
    panel = fe.aggregate(changed(LOG, **cells), **ROLES, features="rain")
    without = fe.aggregate(LOG.drop(100), **ROLES, features="rain")
    pd.testing.assert_frame_equal(panel.frame, without.frame)
    assert panel.ledger.steps[1] == ("outliers", 1, len(LOG) - 1)
    assert said in " ".join(panel.ledger.notes)


def test_one_flag_keeps_it():
    panel = fe.aggregate(changed(LOG, total=1e9), **ROLES, keep_outliers=True)
    assert panel.quantities.sum() == len(LOG) and panel.prices.max() > 1e7


def test_a_file_is_judged_against_all_the_files(tmp_path):
    changed(LOG[:2], 1, total=1e9).to_csv(tmp_path / "a.csv", index=False)
    LOG[2:].to_parquet(tmp_path / "b.parquet")
    assert "in row 3 of a.csv" in notices(tmp_path)["outliers"].message


def test_the_lines_of_an_order_and_the_partitions_of_a_dask_frame():
    log = changed(LOG, total=1e9).rename_axis("order").reset_index()
    assert notices(pd.concat([log, log]), order_id="order")["outliers"].count == 1
    frame = pytest.importorskip("dask.dataframe").from_pandas(log, npartitions=3)
    assert "row 100 of partition 0" in notices(frame)["outliers"].message


def test_the_orders_for_a_policy_are_screened_but_may_come_late():
    log = changed(changed(LOG, fee=35_000, total=35_020), 5, at=pd.Timestamp("2024-01-01"))
    orders, ledger = read_orders(log, **ROLES)
    assert len(orders) == len(LOG) - 1 and "row 100" in " ".join(ledger.notes)


@pytest.mark.parametrize("count", [1, 3, 30])
def test_bulk_orders_stay_even_with_a_percentage_fee(count):
    basket = LOG["basket"] * np.where(LOG["basket"].rank(ascending=False) <= count, 40, 1)
    assert "outliers" not in notices(LOG.assign(fee=0.1 * basket, total=1.1 * basket))


def test_a_small_market_with_a_currency_of_its_own_stays():
    abroad = LOG[::100].assign(city="Bali", total=LOG["total"] * 15_000, fee=LOG["fee"] * 15_000)
    assert "outliers" not in notices(pd.concat([LOG, abroad]), by="city")


def test_many_outliers_are_serious():
    notice = notices(LOG.assign(total=LOG["total"].mask(LOG.index % 30 == 0, 999_999)))["outliers"]
    assert notice.serious and notice.count == len(LOG[::30])


@pytest.mark.parametrize(
    "cells", [{"quantity": 900}, {"fee": 40}, {"total": 1e7}, {"at": pd.Timestamp("2052-04-08")}]
)
def test_a_table_is_judged_market_by_market(cells):
    large = TABLE[TABLE["city"] == "York"].assign(
        city="London", quantity=lambda t: 500 * t.quantity
    )
    table = pd.concat([TABLE, large], ignore_index=True)
    asked = {"quantity": "quantity", "by": "city"}
    assert "outliers" not in notices(table, **asked)
    notice = notices(changed(table, **cells), **asked)["outliers"]
    assert notice.count == 1 and f"{next(iter(cells))!r} is" in notice.message


def test_a_visitor_may_buy_forty_but_not_a_million():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"fee": rng.choice([5, 9], 500), "bought": rng.integers(0, 2, 500)})
    asked = {"time": None, "price": "fee", "quantity": "bought"}
    assert "outliers" not in notices(changed(rows, bought=40), **asked)
    assert "'bought' is 1000000" in notices(changed(rows, bought=1e6), **asked)["outliers"].message


def test_an_absurd_cell_of_the_calendar_is_a_gap():
    calendar = changed(TABLE[["at", "city", "fee"]], fee=350)
    data = fe.read_market(LOG, **ROLES, every="1h", by="city", calendar=calendar)
    assert data.posted.fees.max() < 10 and "'fee' is 350 in its data row 101" in repr(data)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(20, 3000), st.floats(0.1, 1), st.integers(5, 300))
def test_a_long_tail_is_no_outlier_and_a_far_value_is_one(seed, size, spread, power):
    values = np.random.default_rng(seed).lognormal(3, spread, size)
    assert not absurd(values).any()
    assert absurd(np.append(values, 10.0**power)).nonzero()[0].tolist() == [size]


@pytest.mark.parametrize("copies", [2, 3])
def test_a_repeated_day_is_named_with_a_remedy_that_works(copies):
    day = LOG[(LOG["at"].dt.day == 9) & (LOG["city"] == "York")]
    log = pd.concat([LOG, *[day] * (copies - 1)]).sample(frac=1, random_state=0)
    notice = notices(log, by="city")["repeated_rows"]
    assert notice.serious and notice.count == (copies - 1) * len(day)
    assert "in 'York' from 2025-04-09 to 2025-04-09" in notice.message
    mended = fe.aggregate(log, **ROLES, by="city", order_id=notice.flag.split()[1])
    assert mended.quantities.sum() == len(LOG)


def test_orders_that_are_alike_by_chance_are_no_repeats():
    coarse = LOG.assign(at=LOG["at"].dt.floor("h"), total=LOG["fee"] + LOG["basket"].round(-1))
    assert coarse.duplicated(["at", "total"]).mean() > 0.3
    assert "repeated_rows" not in notices(coarse)
    assert notices(pd.concat([coarse, coarse]))["repeated_rows"].serious


def test_a_long_log_is_sampled_for_repeats(monkeypatch):
    monkeypatch.setattr("fee_econ.data.orders.repeats._SAMPLED_ROWS", 1000)
    monkeypatch.setattr("fee_econ.data.reading.tables.BATCH_ROWS", 500)
    count = notices(pd.concat([LOG, LOG]))["repeated_rows"].count
    assert count == pytest.approx(len(LOG), rel=0.05)


def test_the_copies_in_a_table_count_once():
    panel = fe.read_panel(
        pd.concat([TABLE, TABLE[:50]]), **ROLES, quantity="quantity", market="city"
    )
    assert len(panel) == len(TABLE) and ("copies", 50, len(TABLE)) in panel.ledger.steps
