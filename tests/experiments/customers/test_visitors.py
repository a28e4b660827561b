"""Tests with one row a visitor, or one an arm."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.errors import DataError
from fee_econ.experiments.customers.choice import shrunk

CURVE = {10: 0.5, 20: 0.38, 30: 0.28, 40: 0.17, 50: 0.1}


def test_rows_in_any_order_and_their_table_give_one_answer(visitors, priced):
    rows = visitors(CURVE)
    table = rows.groupby("price", as_index=False).bought.agg(["sum", "size"])
    first = priced(rows)
    assert first.recommended_arm == 30 and first.to_dict()["n_dropped"] == 0
    assert first.arms.orders.tolist() == pytest.approx(list(table["sum"] / table["size"]))
    assert first.response.curve.set_index("fee").revenue.idxmax() == pytest.approx(30, abs=5)
    for other in (priced(rows.sample(frac=1)), priced(table, "sum", exposure="size")):
        pd.testing.assert_frame_equal(other.arms, first.arms)


def test_a_free_arm_and_one_that_sold_nothing_keep_their_visitors(visitors, priced):
    analysis = priced(visitors({0: 0.5, 2: 0.3, 90: 0.0}))
    assert analysis.recommended_arm == 2 and analysis.arms.customers.tolist() == [2000] * 3
    assert analysis.arms.high[90] > 90 * 3 / 2000 and "for each customer" in analysis.conclusion[0]


def test_the_control_is_todays_fee_if_the_rows_show_it(visitors, priced):
    rows = visitors(CURVE).assign(day=pd.Timestamp("2025-01-10"))
    before = visitors({30: 0.28}).assign(day=pd.Timestamp("2025-01-08"))
    assert priced(pd.concat([before, rows]), time="day").response.control == 30
    assert priced(rows, control="20.0").response.control == 20


def test_shares_that_differ_by_market_do_not_reverse_the_answer(visitors, priced):
    keen = visitors({10: 0.6, 11: 0.4}, [300, 3000]).assign(city="keen")
    cool = visitors({10: 0.15, 11: 0.1}, [3000, 300]).assign(city="cool")
    assert priced(pd.concat([keen, cool])).recommended_arm == 11
    assert priced(pd.concat([keen, cool]), by="city").recommended_arm == 10


def test_prices_that_took_turns_are_no_test_by_customer(visitors, priced):
    rows = visitors({10: 0.3, 20: 0.3})
    analysis = priced(rows.assign(day=pd.to_datetime(rows.price, unit="D")), time="day")
    assert not analysis.checks.passed["side_by_side"] and "--arm" in repr(analysis)


@pytest.mark.parametrize(("other", "rows"), [({10: 0.5, 20: 0.1}, 2), ({10: 0.5, 20: 0.4}, 1)])
def test_markets_get_their_own_arms_only_if_held_out_visitors_show_a_gain(
    visitors, priced, other, rows
):
    cities = [
        visitors({10: 0.5, 20: 0.45}).assign(city="a"),
        visitors(other, seed=1).assign(city="b"),
    ]
    schedule = priced(pd.concat(cities), by="city").schedule
    assert schedule.arm.tolist() == [20, 10][:rows]


def test_the_winner_of_equal_arms_gives_back_its_luck():
    rng = np.random.default_rng(0)
    seen = rng.normal(size=(200, 8))
    claimed = [shrunk(values, np.ones(8))[0].max() for values in seen]
    assert np.mean(claimed) < seen.max(axis=1).mean() / 2
    kinked = shrunk(np.array([0, -1, -2, -9, -10.0]), np.full(5, 0.01), np.arange(5.0))[0]
    assert kinked == pytest.approx([0, -1, -2, -9, -10], abs=0.05)


def test_rare_sales_and_unequal_shares_seldom_ship_an_equal_arm(priced):
    rng, prices, sizes = np.random.default_rng(0), np.array([10, 20, 40]), [2000, 9000, 9000]
    shipped = 0
    for _ in range(60):
        table = pd.DataFrame(
            {"price": prices, "n": sizes, "bought": rng.binomial(sizes, 0.05 / prices)}
        )
        shipped += priced(table, exposure="n").decision == "reallocate"
    assert shipped <= 3


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 5000), st.floats(0, 1)), min_size=2, max_size=6))
def test_any_table_gives_intervals_that_agree_with_its_decision(arms):
    table = pd.DataFrame([(n, round(n * p)) for n, p in arms], columns=["n", "bought"])
    roles = dict.fromkeys(("price", "fee", "arm"), "price")
    try:
        analysis = fe.analyze(
            table.assign(price=5 * table.index), **roles, quantity="bought", exposure="n"
        )
    except DataError:
        assert not table.bought.any()
        return
    rows = analysis.arms
    assert ((rows.low <= rows.gain + 1e-9) & (rows.gain <= rows.high + 1e-9)).all()
    assert analysis.decision != "reallocate" or rows.low[analysis.recommended_arm] > 0
    assert analysis.to_dict()["decision"] == analysis.decision and "nan" not in repr(analysis)


def test_tables_that_cannot_be_read_as_arms_say_why(priced):
    table = pd.DataFrame({"price": [10, 20], "bought": [0.3, 0.2], "n": 100})
    with pytest.raises(DataError, match="not shares"):
        priced(table, exposure="n")
    assert "--exposure" in priced(table.assign(bought=[30, 20])).doubts[0]
    with pytest.raises(DataError, match="too many to be arms"):
        priced(pd.DataFrame({"price": range(99), "bought": 1}))
