"""Pilots that are sized for a decision, from their schedule to their read-out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import fee_econ as fe
from fee_econ.errors import DataError, SettingError
from fee_econ.experiments.pilots.readout import read_pilot
from fee_econ.experiments.pilots.schedule import Assignment, latin_levels

FLAT = fe.data.simulate_world("switchback", design="flat", cities=2, spread=3, days=28).panel()
START = "2025-01-06"


@pytest.fixture(scope="module")
def pilot():
    return fe.design_pilot(FLAT, 1.0, semi_elasticity=(-0.15, 0.02), rehearsals=8)


def schedule_of(days, seed=0, hold=1, washout=0):
    return Assignment.balanced(FLAT, 1.0, 5, hold, washout).table(FLAT, 24 * days, START, seed)


def run(schedule, name="switchback", seed=0, charged=None):
    world = fe.data.simulate_world(name, seed, cities=2, spread=3, days=len(schedule) // 48)
    return world.with_fees(schedule["posted_fee"] if charged is None else charged)


@given(st.integers(1, 30), st.integers(2, 7), st.integers(0, 99))
def test_levels_are_balanced_over_slots_and_cycles(n_slots, n_levels, seed):
    levels = latin_levels(2, 2 * n_levels * n_slots, n_slots, n_levels, np.random.default_rng(seed))
    chosen = levels.reshape(2, -1, n_slots, 1) == np.arange(n_levels)
    assert (chosen.sum(axis=1) == 2).all()
    assert np.ptp(chosen.sum(axis=2), axis=-1).max() <= 1


@pytest.mark.slow
def test_a_fee_that_never_changed_gets_a_pilot_that_decides(pilot):
    assert pilot.practical and pilot.promised >= 0.8 and pilot.periods % 24 == 0
    assert pilot.perturbations.tolist() == [-1, -0.5, 0, 0.5, 1]
    decided = []
    for seed in range(6):
        train, test = run(replace(pilot, seed=seed).schedule(START), seed=seed).panel().split(0.8)
        decided.append(fe.optimize_fees(fe.FeeResponse().fit(train), test).decision() != "pilot")
    assert sum(decided) >= 4


def test_the_cost_is_what_the_pilot_truly_loses(pilot):
    world = run(schedule_of(35))
    true_share = 1 - world.revenue(world.posted) / world.revenue(3.0)
    assert pilot.cost_share == pytest.approx(true_share, rel=0.35)
    assert pilot.cost_interval.low < pilot.cost < pilot.cost_interval.high
    table = pilot.tradeoff()
    assert table["chance"].is_monotonic_increasing and table["margin"].is_monotonic_decreasing
    assert table.set_index("periods")["cost"][pilot.periods] == pytest.approx(pilot.cost)


def test_a_small_shop_is_told_what_band_would_do():
    log = fe.data.simulate_world("switchback", design="flat", size=0.5).orders()
    days = log.groupby(log["ordered_at"].dt.floor("D")).agg(
        total=("total", "mean"), fee=("fee", "mean"), orders=("fee", "size")
    )
    shop = fe.MarketPanel(
        days.reset_index(), "total", "orders", "fee", time="ordered_at", instruments=[]
    )
    pilot = fe.design_pilot(shop, 0.1, rehearsals=4, semi_elasticity=(-0.15, 0.01))
    assert not pilot.practical and pilot.duration > pd.Timedelta("365D")
    assert 0.1 < pilot.practical_band <= 14 and "would do" in pilot.summary()


def test_the_schedules_file_is_a_calendar(tmp_path):
    schedule = schedule_of(5, hold=2, washout=1)
    fe.write_table(schedule, tmp_path / "pilot.csv")
    panel = fe.aggregate(
        run(schedule).orders(),
        time="ordered_at",
        price="total",
        fee="fee",
        every="1h",
        by=["city"],
        calendar=tmp_path / "pilot.csv",
    )
    assert np.array_equal(panel.fees, schedule["posted_fee"])
    from_file, direct = (
        read_pilot(panel, s) for s in (fe.read_table(tmp_path / "pilot.csv"), schedule)
    )
    pd.testing.assert_frame_equal(from_file.effects, direct.effects)
    assert from_file.compliance.ok and from_file.progress == 1


@pytest.mark.parametrize(("name", "hold"), [("selection", 1), ("retry", 1), ("retry", 3)])
def test_the_read_out_finds_the_true_effects(name, hold):
    schedule = schedule_of(28, hold=hold, washout=int(hold > 1))
    world = run(schedule, name)
    effects = read_pilot(world.panel(), schedule, level=0.99, repeated_looks=False).effects
    higher, lower = (world.totals(3 + change) for change in (0.8, -0.8))
    orders, revenue, goods = np.log(higher / lower) / 1.6
    truths = {"orders": orders, "revenue": revenue, "basket": goods - orders}
    for outcome, truth in truths.items():
        assert effects["lasting_low"][outcome] < truth < effects["lasting_high"][outcome]
    assert effects["p_value"]["orders"] < 0.01
    assert (effects["p_value"]["basket"] < 0.01) == (name == "selection")
    assert (effects["high"]["orders"] < orders) == (name == "retry" and hold == 1)


def test_with_no_effect_the_test_keeps_its_size_and_daily_looks_claim_nothing():
    p_values, claims = [], []
    for seed in range(12):
        panel = run(schedule := schedule_of(6, seed), "no_effect", seed).panel()
        looks = [read_pilot(panel.take(panel.periods < 24 * day), schedule) for day in (1, 3, 6)]
        p_values.append(looks[-1].effects["p_value"]["orders"])
        claims.append(any(look.moves_orders for look in looks))
    assert 0.25 < np.mean(p_values) < 0.75 and sum(claims) <= 1
    assert [look.progress for look in looks] == pytest.approx([1 / 6, 0.5, 1], abs=0.01)


def test_fees_that_were_not_charged_as_assigned_are_found():
    schedule = schedule_of(5)
    stuck = (schedule["period"] < 12) & (schedule["perturbation"] != 0)
    panel = run(schedule, charged=schedule["posted_fee"].mask(stuck, 3.0)).panel()
    readout = read_pilot(panel, schedule)
    expected = schedule.index[stuck & (panel.quantities > 0)]
    assert readout.compliance.mismatches.index.equals(expected)
    assert not readout.compliance.ok and "not the one assigned" in readout.summary()
    never = read_pilot(run(schedule, charged=3.0).panel(), schedule).compliance
    assert not never.ok and never.delivered == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["members", "percent", "free_over"])
def test_waivers_and_rates_are_no_failure_to_comply(name):
    schedule = schedule_of(5)
    compliance = read_pilot(run(schedule, name).panel(), schedule).compliance
    assert compliance.ok and compliance.mismatches is None


def test_empty_periods_count_whether_or_not_the_panel_has_them():
    schedule = schedule_of(10)
    panel = run(schedule, "sparse").panel()
    kept = (panel.quantities > 0) | (panel.periods == 0)
    whole, sold = (read_pilot(p, schedule) for p in (panel, panel.take(kept)))
    pd.testing.assert_frame_equal(whole.effects, sold.effects)
    assert "count as having no orders" in sold.summary()


def test_a_strength_pilot_can_be_read_too():
    schedule = fe.design_pilot(FLAT, 1.0, response=3.0, periods=240).schedule(START)
    readout = read_pilot(run(schedule).panel(), schedule.drop(columns="posted_fee"))
    assert readout.moves_orders and readout.compliance.ok


def test_a_read_out_refuses_what_it_cannot_match():
    schedule = schedule_of(2)
    panel = run(schedule).panel()
    assert "Too few periods" in read_pilot(panel.take(panel.periods < 5), schedule).summary()
    with pytest.raises(DataError, match="no orders in the schedule's periods"):
        read_pilot(panel, schedule.assign(ordered_at=schedule["ordered_at"] + pd.Timedelta("9D")))
    with pytest.raises(DataError, match="Pilot.schedule"):
        read_pilot(panel, schedule.drop(columns="perturbation"))
    with pytest.raises(DataError, match="several rows"):
        read_pilot(panel.replace(market=None), schedule)


@pytest.mark.parametrize(
    "settings",
    [
        {"washout": 1},
        {"levels": 1},
        {"semi_elasticity": -0.1},
        {"rehearsals": 1},
        {"periods": 0},
        {"goal": "profit"},
        {"precision": 0.1, "levels": 3},
        {"fit": "FeeResponse"},
        {"plan": {"comission": 0.2}},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(SettingError, match=next(iter(settings))):
        fe.design_pilot(FLAT, 1.0, **settings)
