"""Simple schedules: few round fees, within the plan's constraints, with nearly all its gain."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, strategies as st

import fee_econ as fe
from fee_econ.data import simulate_world
from fee_econ.pricing.simple import _runs, simplify

PROFIT = {"free_mean": True, "commission": 0.2}


@cache
def fitted(name, **changes):
    panel = simulate_world(name, days=28, **changes).panel()
    return fe.FeeResponse().fit(panel), panel


def simple(name, changes=None, **settings):
    return simplify(fe.plan_ahead(*fitted(name, **changes or {}), **settings))


def test_one_fee_where_every_hour_answers_alike():
    schedule = simple("switchback_mild", **PROFIT)
    assert schedule.table.to_dict("list") == {"fee": [4.0]}


def test_a_band_of_hours_where_dinner_is_sensitive():
    schedule = simple("dinner_elastic", **PROFIT)
    fees = schedule.plan.calendar().groupby(lambda row: row % 24)["posted"].mean()
    assert schedule.by == ["time of day"] and len(schedule.table) == 2
    assert fees[18] == 2 and fees[12] == 4


def test_one_fee_a_market_where_markets_differ():
    schedule = simple("switchback", {"cities": 2, "sensitivity": ((0.05,), (0.8,))}, **PROFIT)
    assert schedule.table.to_dict("list") == {"market": ["c00", "c01"], "fee": [4.0, 2.0]}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"within": "day"},
        {"mean_over": "orders"},
        {"max_change": 0.33},
        {"round_to": 0.25},
        {"allowed_fees": [2.19, 2.99, 3.79]},
        {"free_mean": True, "max_order_loss": 0.03},
        {"free_mean": True, "max_fee": 3.47},
    ],
    ids=str,
)
def test_the_constraints_hold_and_the_gain_is_kept(settings):
    schedule = simple("lunch_inelastic", **settings)
    plan, full = schedule.plan, schedule.full
    assert plan.gain >= 0.9 * full.gain > 0
    assert plan.fees.min() >= 2 and plan.fees.max() <= settings.get("max_fee", 4)
    assert np.abs(plan.fees - plan.observed_fees).max() <= settings.get("max_change", 9) + 1e-9
    assert plan.order_change >= -settings.get("max_order_loss", 1) - 1e-6
    assert np.isin(plan.fees, settings.get("allowed_fees", plan.fees)).all()
    steps = plan.fees / settings.get("round_to", 0.01 if "allowed_fees" in settings else 0.05)
    assert np.allclose(steps, steps.round())
    if not settings.keys() & {"free_mean", "mean_over"}:
        assert plan.fees.mean() <= max(full.fees.mean(), plan.observed_fees.mean()) + 0.011


def test_a_schedule_that_the_user_shaped_is_left_alone():
    schedule = simple("lunch_inelastic", schedule_by="hour")
    assert schedule.plan is schedule.full and len(schedule.table) == 24


@given(st.lists(st.integers(0, 9), min_size=4, max_size=7), st.integers(2, 3))
def test_bands_are_the_best_cuts_of_the_circle(values, count):
    values, weights = np.array(values, float), np.arange(1.0, len(values) + 1)

    def unexplained(starts):
        runs = (np.searchsorted(starts, np.arange(len(values)), "right") - 1) % count
        means = np.bincount(runs, weights * values) / np.bincount(runs, weights)
        return weights @ (values - means[runs]) ** 2

    best = min(map(unexplained, combinations(range(len(values)), count)))
    assert unexplained(_runs(values, weights, count)) == pytest.approx(best, abs=1e-9)
