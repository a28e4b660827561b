import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from benchmarks.pilots import run_pilot
from fee_econ.errors import InfeasibleError, SettingError

PANEL = fe.simulate_market(fee_sd=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [{"band": 1.0}, {"band": 2.0, "precision": 0.3}])
def test_pilots_succeed_at_the_promised_rate(goal):
    outcomes = pd.DataFrame([run_pilot({"fee_sd": 0.5}, goal, seed) for seed in range(40)])
    assert 0.62 <= outcomes["success"].mean() <= 0.95


def test_length_and_cost_follow_the_textbook_formula():
    pilot = fe.design_pilot(PANEL, band=0.1, response=0.5, power=0.5)
    variance = (3**2 + 1**2 + 0.5**2) / 2**2
    assert pilot.periods == pytest.approx(23.1 * variance / (0.5 * 0.1) ** 2, rel=0.1)
    assert pilot.cost == pytest.approx(pilot.periods * 0.5 * 0.1**2)


def test_doubt_and_persistence_lengthen_a_pilot():
    pilot = fe.design_pilot(fe.simulate_market(400, fee_sd=0.5), band=1)
    assert pilot.periods > pilot.periods_if_estimate_holds
    assert pilot.cost_interval.low < 0.5 * pilot.periods < pilot.cost_interval.high
    sticky = fe.simulate_market(persistence=0.8)
    assert fe.design_pilot(sticky, 1, hold=6).periods > 2 * fe.design_pilot(sticky, 1).periods


def test_the_schedule_is_seeded_balanced_and_held():
    frame = pd.concat([PANEL.frame.assign(city=city) for city in ("b", "a")])
    panel = PANEL.replace(frame, market="city")
    first, again, other = (fe.design_pilot(panel, 1, hold=3, seed=seed) for seed in (1, 1, 2))
    schedule = first.schedule()
    assert schedule.equals(again.schedule()) and not schedule.equals(other.schedule())
    assert len(schedule) == 2 * first.periods == 2 * other.periods
    assert schedule["time"].min() == frame["time"].max() + pd.Timedelta("1h")
    assert schedule.groupby("city")["perturbation"].sum().abs().max() <= 3
    assert (schedule.groupby("block")["perturbation"].nunique() == 1).all()
    assert first.schedule("2030-01-01")["time"].min() == pd.Timestamp("2030-01-01")


@pytest.mark.parametrize("freq", ["MS", "D", "7D"])
def test_the_schedule_follows_the_calendar(freq):
    times = pd.date_range("2000-01-01", periods=200, freq=freq, tz="Europe/Paris")
    past = fe.simulate_market(200)
    pilot = fe.design_pilot(past.replace(past.frame.assign(time=times)), 1.5)
    expected = pd.date_range(times[-1], periods=pilot.periods + 1, freq=freq)[1:]
    assert pilot.schedule()["time"].tolist() == expected.tolist()
    with pytest.raises(SettingError, match="soon"):
        pilot.schedule("soon")


def test_a_fee_that_never_varied_needs_an_assumption():
    flat = PANEL.replace(PANEL.frame.assign(fee=10.0), instruments=[])
    with pytest.raises(InfeasibleError, match="response="):
        fe.design_pilot(flat, 1)
    assert "assumed" in fe.design_pilot(flat, 1, response=0.5).summary()
    with pytest.raises(InfeasibleError, match="response="):
        fe.design_pilot(fe.simulate_market(fee_sd=0.5, fee_leak=0.5), 1)


@pytest.mark.parametrize(
    "settings", [{"band": 0}, {"band": np.nan}, {"power": 1}, {"hold": 0}, {"slope": -1}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(SettingError, match=next(iter(settings))):
        fe.design_pilot(PANEL, **{"band": 1} | settings)
