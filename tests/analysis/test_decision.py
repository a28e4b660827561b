import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.analysis import wording
from fee_econ.errors import EstimationError, SettingError


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "settings", "decision", "words"),
    [
        ({}, {}, "reallocate", "would raise revenue"),
        ({}, {"max_change": 0}, "keep", "Keep the current fees"),
        ({"fee_sd": 0.05}, {}, "pilot", "instrument is weak"),
        ({"fee_sd": 0.5, "fee_leak": 0.6}, {}, "pilot", "the wrong way"),
    ],
)
def test_the_decision_follows_the_evidence(market, settings, decision, words):
    analysis = fe.analyze(fe.simulate_market(1_000, **market), **settings)
    assert analysis.decision == decision and words in " ".join(analysis.conclusion)
    assert (analysis.pilot is not None) == (decision == "pilot")
    assert json.loads(json.dumps(analysis.to_dict(), allow_nan=False))["simulated"]


def test_a_missing_hour_control_is_pointed_out():
    analysis = fe.analyze(fe.simulate_market(500).replace(features=["weather"]))
    assert any("hour of day" in note for note in analysis.notes)


def test_the_rest_survives_when_no_plan_is_possible():
    market = fe.simulate_market(500)
    analysis = fe.analyze(
        market.replace(market.frame.assign(fee=market.fees - 20)), response="linear"
    )
    assert analysis.conclusion[0].startswith("No plan could be made")
    assert analysis.plan is None and analysis.decision == "keep"
    with pytest.raises(EstimationError, match="No plan: .*min_fee"):
        analysis.plan_tables()


def test_unknown_and_misplaced_settings():
    with pytest.raises(SettingError, match="Did you mean 'cautious'"):
        fe.analyze(fe.simulate_market(100), cautios=True)
    with pytest.raises(SettingError, match="does not apply"):
        fe.analyze(fe.simulate_market(100), features=["hour"])


def test_a_strong_instrument_is_not_called_weak():
    plan = SimpleNamespace(level=0.95, response_is_signed=False, revenue_interval=lambda _: (-1, 1))
    assert "instrument is weak" in wording.on_imprecision(plan, 0.05, signed=False, weak=True)
    assert "weak" not in wording.on_imprecision(plan, 0.05, signed=False, weak=False)
    assert "too little" not in wording.on_imprecision(plan, 0.05, signed=True, weak=True)


@pytest.mark.slow
def test_a_pilot_of_yearly_data_is_given_in_years_and_is_not_practical():
    table = pd.DataFrame({"year": np.tile(range(1990, 2020), 10), "state": np.arange(300) // 30})
    table = table.assign(tax=1.0, price=5.0, packs=np.random.default_rng(0).poisson(900, 300))
    roles = {"time": "year", "by": "state", "price": "price", "fee": "tax", "quantity": "packs"}
    analysis = fe.analyze(table, **roles, pilot_periods=10)
    assert not analysis.pilot.practical
    assert re.search(r"would take \d+ years.*by day or by week", analysis.conclusion[-1])


@pytest.mark.slow
def test_markets_whose_fees_were_right_get_one_steady_fee():
    analysis = fe.analyze(fe.data.simulate_world("cities_tuned", 1).panel())
    assert "Holding the fee steady" in analysis.conclusion[0]
    assert analysis.simple_schedule["posted"].unique() == pytest.approx([3], abs=0.05)
