"""From a fee that never changed, through a pilot, to a decision."""

import numpy as np
import pytest

import fee_econ as fe
from fee_econ.data import simulate_world

LOG = {"time": "ordered_at", "price": "total", "fee": "fee", "every": "1h"}
DAYS = 14


def design(**settings):
    past = simulate_world("switchback", design="flat", days=DAYS).panel()
    pilot = fe.design_pilot(past, 1.0, goal="decision", periods=24 * DAYS, rehearsals=4, **settings)
    return pilot.schedule(start="2025-01-06")


def orders_under(schedule):
    world = simulate_world("switchback", 1, days=DAYS)
    return world.with_fees(schedule["posted_fee"].to_numpy()).orders()


@pytest.fixture(scope="module")
def schedule():
    return design()


def test_a_fee_that_never_changed_gets_a_pilot_although_members_move_its_mean():
    analysis = fe.analyze(
        simulate_world("flat_members", days=DAYS, size=60).orders(),
        **LOG,
        pilot_periods=168,
        pilot_hold=2,
        start="2030-01-07",
    )
    assert str(analysis.pilot.schedule()["ordered_at"].min()) == "2030-01-07 00:00:00"
    assert analysis.decision == "pilot" and "never changed" in analysis.doubts[0]
    assert analysis.response is None and (analysis.pilot.periods, analysis.pilot.hold) == (168, 2)
    assert analysis.pilot.schedule()["posted_fee"].mean() == pytest.approx(3, abs=0.1)


def test_a_schedules_file_is_read_out(schedule, tmp_path):
    fe.write_table(schedule, tmp_path / "pilot.csv")
    analysis = fe.analyze(orders_under(schedule), **LOG, calendar=tmp_path / "pilot.csv")
    assert analysis.decision == "reallocate" and analysis.level == 0.95
    assert analysis.readout.moves_orders and "run in full" in analysis.conclusion[1]
    assert analysis.to_dict()["readout"]["as_assigned"]
    assert analysis.conclusion[-1].startswith("The fees were random")


def test_an_early_look_is_judged_more_strictly_and_asks_for_no_second_pilot(schedule):
    log = orders_under(schedule).query("ordered_at < '2025-01-08'")
    analysis = fe.analyze(log, **LOG, calendar=schedule)
    assert analysis.level > 0.99 and analysis.decision == "pilot" and analysis.pilot is None
    assert "Let it run" in analysis.conclusion[0]


def test_a_schedule_that_was_not_followed_is_not_acted_on(schedule):
    log = orders_under(schedule.assign(posted_fee=np.roll(schedule["posted_fee"], 2)))
    analysis = fe.analyze(log, **LOG, calendar=schedule)
    assert analysis.decision == "pilot" and "not those of the pilot" in " ".join(analysis.doubts)


def test_washout_periods_are_left_out_of_the_fit_but_not_of_next_week():
    schedule = design(hold=3, washout=1)
    analysis = fe.analyze(orders_under(schedule), **LOG, calendar=schedule)
    assert analysis.response.n == 16 * DAYS and len(analysis.plan_ahead.fees) == 168
    assert ("washout periods", 8 * DAYS, 16 * DAYS) in analysis.panel.ledger.steps
