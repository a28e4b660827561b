"""Tests by visitor, gaps between fees and brief spikes, on small made-up tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe

INPUTS = Path(__file__).with_name("inputs")
PRICES = {"price": "price", "fee": "price", "quantity": "bought"}


def analyze(table, **roles):
    source = INPUTS / f"{table}.csv" if isinstance(table, str) else table
    return fe.analyze(source, **{"free_mean": True} | roles)


def charged(analysis):
    return float(analysis.conclusion[0].split()[1].rstrip(","))


@pytest.mark.parametrize(
    "roles",
    [{"time": "day", "base": "basket", "commission": 0.2}, {"price": "fee", "margin": 5}],
)
def test_a_free_arm_keeps_those_who_did_not_buy(roles):
    analysis = analyze("free_arm", fee="fee", quantity="ordered", **roles)
    assert len(analysis.panel) == 2_400 and (analysis.panel.fees == 0).sum() == 575
    assert analysis.plan.fees.mean() > 2 and analysis.response.conf_int().high < 0


def test_zeros_that_stand_for_no_orders_are_still_no_fee():
    hours = pd.date_range("2030-01-01", periods=400, freq="h")
    table = pd.DataFrame({"at": hours, "fee": 2.0 + hours.day % 2, "orders": hours.hour % 5})
    table["total"] = table["fee"] + 20
    table.loc[table["orders"] == 0, ["fee", "total"]] = 0
    data = fe.read_market(table, time="at", price="total", fee="fee", quantity="orders")
    assert data.posted.fees.min() == 2 and len(data.posted) == 400


def test_a_negative_fee_is_a_reward():
    roles = {"price": "fee", "fee": "fee", "quantity": "joined", "margin": 6, "min_fee": "none"}
    analysis = analyze("reward", **roles)
    assert len(analysis.panel) == 2_000 and analysis.plan.fees.mean() == pytest.approx(-2, abs=0.7)


@pytest.fixture(scope="module")
def by_price():
    return analyze("arms_sorted", **PRICES)


def test_visitors_sorted_by_price_get_an_answer(by_price):
    assert by_price.decision == "reallocate" and charged(by_price) == pytest.approx(30, abs=5)
    assert any("--time" in note for note in by_price.caveats)


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_any_order_of_the_rows_gives_the_same_answer(by_price, seed):
    rows = pd.read_csv(INPUTS / "arms_sorted.csv").sample(frac=1, random_state=seed)
    assert analyze(rows, **PRICES).conclusion == by_price.conclusion


def test_so_does_any_order_within_a_day():
    rows = pd.read_csv(INPUTS / "free_arm.csv")
    roles = {"time": "day", "base": "basket", "fee": "fee", "quantity": "ordered"}
    by_fee = analyze(rows.sort_values(["day", "fee"]), **roles)
    assert by_fee.conclusion == analyze(rows, **roles).conclusion and not by_fee.doubts


@pytest.mark.parametrize("scale", [1, 10_000])
def test_a_table_of_arms_is_its_visitors(scale):
    table = pd.read_csv(INPUTS / "arms_table.csv") * [1, scale, scale]
    analysis = analyze(table, **PRICES | {"quantity": "buyers"}, exposure="visitors")
    assert analysis.decision == "reallocate" and charged(analysis) == pytest.approx(30, abs=5)
    assert analysis.panel.quantities.sum() == table["buyers"].sum()


def test_no_plan_goes_into_a_gap_that_the_data_does_not_bound():
    analysis = analyze("gap", **PRICES)
    assert charged(analysis) == 10 and set(analysis.plan.fees) == {10}
    assert any("between 10 and 60" in note for note in analysis.caveats)


def test_the_interval_of_a_fee_in_a_gap_allows_for_a_cliff():
    analysis = analyze("gap", **PRICES, allowed_fees=[23.5])
    low, high = np.divide(analysis.plan.revenue_interval(), analysis.plan.observed_revenue)
    assert analysis.decision == "pilot" and low < -0.66 and high > 1


def test_next_week_is_not_valued_against_a_mean_that_lies_in_a_gap():
    rows = pd.read_csv(INPUTS / "gap.csv")
    rows["at"] = pd.date_range("2030-01-01", periods=len(rows), freq="20min")
    ahead = analyze(rows, **PRICES, time="at").plan_ahead
    assert set(ahead.fees) == {10} and set(ahead.observed_fees) == {10, 60}


SPIKES = {"time": "at", "price": "fee", "fee": "fee", "quantity": "orders"}


def test_a_fee_that_stood_for_hours_is_not_advised_for_good():
    analysis = analyze("brief_spikes", **SPIKES)
    assert analysis.decision == "pilot" and analysis.pilot.hold == 24
    assert "fee of 6" in analysis.doubts[0] and "never stood for over 4 hours" in analysis.doubts[0]


def test_nor_is_the_fee_of_a_flash_sale():
    table = pd.read_csv(INPUTS / "brief_spikes.csv")
    table = table.assign(fee=np.where(table["fee"] > 1, 2, 3), orders=table.eval("orders * fee"))
    assert not analyze(table, **SPIKES).checks.loc["cuts_stood", "passed"]


def test_a_change_in_one_region_is_quoted_as_it_was_made():
    roles = {"time": "year", "by": "region", "base": "base", "fee": "fee", "quantity": "orders"}
    text = " ".join(analyze("one_region", **roles).conclusion)
    assert "A fee higher by 20 changes orders by -2" in text
    assert "barely" not in text and "last 6 years" in text


def test_a_holiday_before_a_change_is_not_its_baseline():
    roles = {"time": "day", "by": "zone", "base": "base", "fee": "fee", "quantity": "orders"}
    analysis = analyze("holiday_baseline", **roles)
    low, high = analysis.response.conf_int()
    assert -0.12 < low < 0 < high < 0.12 and analysis.response.is_credible


def test_markets_that_drift_apart_keep_a_short_baseline():
    table = pd.read_csv(INPUTS / "holiday_baseline.csv", parse_dates=["day"])
    table["orders"] *= np.exp((table["zone"] == "in") * table["day"].rank(method="dense") / 300)
    panel = fe.MarketPanel(table.eval("p = base + fee"), "p", "orders", "fee", [], "day", "zone")
    assert fe.FeeChange().fit(panel).event_study()["start"].min() == -56


def test_taxes_at_their_highest_get_no_hint_that_lower_ones_would_pay():
    roles = {"time": "year", "by": "region", "price": "price", "fee": "tax", "quantity": "sales"}
    text = " ".join(analyze("wide_taxes", **roles).conclusion)
    assert "Lower fees" not in text and "Higher fees than those tried" in text
