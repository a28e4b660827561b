"""`analyze` in simulated marketplaces, scored by what its advice truly earns."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.data import simulate_world
from fee_econ.data.simulated.fee_changes import simulate_fee_changes

LOG = {"time": "ordered_at", "price": "total", "fee": "fee", "every": "1h"}


def true_gain(world, plan, scale=1.0, **objective):
    """Mean revenue a row under the plan, less that under the observed fees."""
    keys = [name for name in (plan.panel.time, plan.panel.market) if name]
    rows = world.cells.reset_index().merge(plan.to_frame(), on=keys)
    fees, at = world.posted.copy(), rows["index"].to_numpy()
    fees[at] = scale * rows["planned_fee"]
    return (
        world.revenue(fees, at, **objective) - world.revenue(world.posted, at, **objective)
    ) / len(at)


@pytest.mark.parametrize(
    ("name", "scale"), [("switchback_tuned", 1), ("members", 1), ("percent", 25), ("no_effect", 1)]
)
def test_a_bare_log_gets_a_plan_that_truly_gains(name, scale):
    world = simulate_world(name, days=28)
    analysis = fe.analyze(world.orders(), **LOG)
    low, high = analysis.plan.revenue_interval(0.99)
    assert analysis.decision == "reallocate"
    assert (
        true_gain(world, analysis.plan, scale) > 0
        and low < true_gain(world, analysis.plan, scale) < high
    )
    assert analysis.response.n == len(analysis.panel) > len(analysis.plan.panel)


def test_the_straight_line_is_offered_and_loses_money_where_the_response_gains():
    world = simulate_world("switchback_tuned", days=28)
    linear = fe.analyze(world.orders(), **LOG, features="hour", response="linear")
    assert linear.response is linear.fit and true_gain(world, linear.plan) < 0


def test_a_calendar_brings_its_markets_and_its_empty_hours():
    world = simulate_world("sparse", cities=3, size=3, days=28)
    analysis = fe.analyze(world.orders(), **LOG, calendar=world.cells)
    assert analysis.panel.market == "city" and len(analysis.panel) == len(world.cells)
    assert (analysis.plan.panel.quantities == 0).any() and "--by city" in " ".join(analysis.caveats)
    schedule = analysis.schedule
    assert len(schedule) == 3 * 168 and schedule["posted"].between(2, 4).all()
    assert schedule["ordered_at"].min() == world.cells["ordered_at"].max() + pd.Timedelta("1h")


def test_fees_that_are_already_right_are_kept():
    panel = simulate_world("switchback_tuned", days=28).panel()
    steadied = fe.analyze(panel, free_mean=True)
    assert "in every period. Holding the fee steady" in steadied.conclusion[0]
    assert np.allclose(steadied.schedule["posted"], 3, atol=0.4)
    # Once the experiment has ended at the best fee, there is nothing left to gain.
    world = simulate_world("switchback_tuned", days=35)
    ended = world.with_fees(np.where(np.arange(len(world.posted)) < 24 * 21, world.posted, 3.0))
    kept = fe.analyze(ended.panel(), free_mean=True)
    assert kept.decision == "keep" and kept.conclusion[0].startswith("Keep the current fees")


def test_a_commission_reverses_the_advice_and_a_limit_on_lost_orders_holds():
    panel = simulate_world("switchback", days=28).panel()
    raised, lowered = (fe.analyze(panel, free_mean=True, commission=c) for c in (0, 0.6))
    assert raised.conclusion[0].startswith("Charge 4.00, up from 3.0")
    assert "fees alone" in raised.conclusion[0] and "fewer orders" in raised.conclusion[0]
    assert lowered.conclusion[0].startswith("Charge 2.00, down from 3.0")
    assert "with commission" in lowered.conclusion[0] and "more orders" in lowered.conclusion[0]
    limited = fe.analyze(panel, free_mean=True, max_order_loss=0.03)
    assert limited.plan_ahead.order_change == pytest.approx(-0.03, abs=0.003)
    assert fe.analyze(panel, free_mean=True, extrapolate=0.5).plan.fees.max() == pytest.approx(4.5)


def test_fees_that_differ_within_a_period_are_not_taken_for_the_posted_one():
    log = simulate_world("switchback", days=14, size=15).orders()
    extra = np.random.default_rng(0).uniform(0, 2, len(log)).round(2)
    log = log.assign(fee=log["fee"] + extra, total=log["total"] + extra)
    analysis = fe.analyze(log, **LOG)
    assert analysis.decision == "pilot" and "--calendar" in analysis.doubts[0]
    assert analysis.schedule is None and analysis.fit is not None
    assert "--calendar" not in " ".join(fe.analyze(log, **LOG, as_is=True).doubts)


@pytest.mark.slow
def test_lasting_changes_are_recognised():
    world = simulate_world("steps", days=100, size=20)
    analysis = fe.analyze(world.panel())
    low, high = analysis.response.conf_int(0.99)
    assert analysis.response_kind == "change" and "FeeChange" in analysis.conclusion[1]
    assert low < world.semi_elasticity() < high < 0 and analysis.decision != "pilot"
    assert json.dumps(analysis.to_dict()["response"], allow_nan=False)


def test_a_change_with_no_comparison_or_with_earlier_drift_is_not_acted_on():
    alone = fe.analyze(simulate_world("steps", cities=1).panel())
    drifting = fe.analyze(simulate_fee_changes(20, 8, 0, lead=0.6).panel)
    for analysis in (alone, drifting):
        assert (analysis.response_kind, analysis.decision) == ("change", "pilot")
        assert analysis.doubts == (analysis.response.notes[0],)


def test_fifty_states_and_a_capital_get_a_segment_table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"state": np.arange(51).repeat(12), "year": np.tile(np.arange(12), 51)})
    frame["fee"] = rng.uniform(1, 3, len(frame))
    frame["price"] = 10 + frame["fee"] + rng.normal(0, 0.1, len(frame))
    frame["packs"] = 100 - 5 * frame["price"] + rng.normal(0, 0.5, len(frame))
    roles = {"time": "year", "price": "price", "fee": "fee", "quantity": "packs", "by": "state"}
    segments = fe.analyze(frame, **roles).segments
    assert len(segments) == 51 and segments["slope"].median() == pytest.approx(-0.2, abs=0.02)


def test_a_network_can_make_the_plan(monkeypatch):
    pytest.importorskip("torch")
    from fee_econ.estimators import deep_iv

    monkeypatch.setattr(deep_iv, "DeepIV", partial(deep_iv.DeepIV, ensemble=1, max_epochs=15))
    world = simulate_world("switchback_tuned", days=28)
    analysis = fe.analyze(world.orders(), **LOG, response="deep")
    assert isinstance(analysis.response, fe.DeepIVFit) and analysis.decision == "reallocate"
    assert true_gain(world, analysis.plan) > 0 and len(analysis.schedule) == 168
