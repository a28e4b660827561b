"""The checks stop fees that follow demand, and let random ones through."""

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.data import simulate_world


def failed(panel):
    checks = fe.analyze(panel, cov="hac", response="curve").checks
    return list(checks.index[~checks["passed"]].drop("precision", errors="ignore"))


def held_for_a_day(seed):
    fees = np.random.default_rng(seed).choice([2.0, 3.0, 4.0], 56).repeat(24)
    return simulate_world("lunch_inelastic", seed).with_fees(fees)


def balanced_each_day(seed):
    days = np.tile(np.resize([2.0, 3.0, 4.0], 24), (56, 1))
    return simulate_world("retry", seed).with_fees(
        np.random.default_rng(seed).permuted(days, axis=1).ravel()
    )


def random_around_a_rising_fee(seed):
    world = simulate_world("switchback", seed, trend=0.5)
    return world.with_fees(world.posted + np.linspace(-0.8, 0.8, len(world.posted)))


@pytest.mark.parametrize("name", ["surge", "surge_mild"])
def test_surge_pricing_is_stopped(name):
    for seed in range(3):
        assert "later_fees" in failed(simulate_world(name, seed).panel())


@pytest.mark.slow
@pytest.mark.parametrize("make", [held_for_a_day, balanced_each_day, random_around_a_rising_fee])
def test_random_fees_pass(make):
    assert [failed(make(seed).panel()) for seed in range(3)] == [[], [], []]


def test_a_fee_set_from_yesterdays_orders_is_stopped():
    rng, days = np.random.default_rng(0), pd.date_range("2025-01-01", periods=200)
    orders, fees, demand = [], [3.0], 0.0
    for _ in days:
        demand = 0.7 * demand + rng.normal(0, 0.1)
        orders.append(rng.poisson(500 * np.exp(demand - 0.1 * (fees[-1] - 3))))
        fees.append(round(3 + 2 * np.log(orders[-1] / 500) + rng.normal(0, 0.2), 2))
    frame = pd.DataFrame({"day": days, "q": orders, "a": fees[:-1]}).eval("p = 20 + a")
    assert "later_fees" in failed(fe.MarketPanel(frame, "p", "q", "a", time="day"))


def test_a_fee_that_varied_in_two_clusters_is_stopped():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"shop": np.arange(40).repeat(12), "t": np.tile(np.arange(12), 40)})
    frame["a"] = 3 + (frame["shop"] < 2) * rng.uniform(-1, 1, len(frame))
    frame = frame.assign(q=rng.poisson(200, len(frame)), p=20 + frame["a"])
    analysis = fe.analyze(fe.MarketPanel(frame, "p", "q", "a", time="t", market="shop"))
    assert analysis.decision == "pilot" and "cluster" in analysis.doubts[0]
