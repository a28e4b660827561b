from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import minimize

import fee_econ as fe
from benchmarks.plans import CASES, expected_quantity, solver_disagreement
from benchmarks.revenue_coverage import interval_coverage
from fee_econ.errors import EstimationError, FeeEconWarning, InfeasibleError, SettingError

TRAIN, TEST = fe.simulate_market(1_200).split(0.8)
FIT = fe.TwoSLS().fit(TRAIN)


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_a_general_solver(case):
    assert solver_disagreement(case, seed=0) < 1e-6


@given(st.floats(0, 8), st.floats(14, 30), st.floats(5, 12), st.booleans(), st.integers(0, 99))
def test_constraints_hold_and_the_plan_beats_today(low, high, change, by_day, seed):
    fixed = np.random.default_rng(seed).random(len(TEST)) < 0.2
    low, high = np.minimum(low, TEST.fees), np.maximum(high, TEST.fees)
    within = "day" if by_day else None
    plan = fe.optimize_fees(FIT, TEST, low, high, max_change=change, fixed=fixed, within=within)
    assert (low <= plan.fees).all() and (plan.fees <= high).all()
    assert np.abs(plan.fees - TEST.fees).max() <= change + 1e-12
    assert np.array_equal(plan.fees[fixed], TEST.fees[fixed])
    shifts = pd.Series(plan.fees - TEST.fees).groupby(TEST.codes("day") * by_day).mean()
    assert np.abs(shifts).max() < 1e-8
    quantity = expected_quantity(FIT, TEST)
    assert plan.fees @ quantity(plan.fees) > TEST.fees @ quantity(TEST.fees)


@pytest.mark.parametrize("settings", [{}, {"mean_over": "orders"}, {"cautious": True}])
def test_fees_never_depend_on_realised_outcomes(settings):
    frame = TEST.frame.assign(price=TEST.prices[::-1], quantity=TEST.quantities[::-1])
    plans = [fe.optimize_fees(FIT, panel, **settings) for panel in (TEST, TEST.replace(frame))]
    assert np.array_equal(plans[0].fees, plans[1].fees) and plans[0].revenue != plans[1].revenue


def test_expected_quantity_stays_non_negative():
    plan = fe.optimize_fees(FIT, TEST, mean_fee=47)
    assert expected_quantity(FIT, TEST)(plan.fees).min() == pytest.approx(0, abs=1e-9)
    assert plan.quantities.min() == 0 and plan.fees.mean() == pytest.approx(47)


def test_a_schedule_has_one_fee_an_hour():
    plan = fe.optimize_fees(FIT, TEST, schedule_by="hour")
    assert plan.schedule["hour"].tolist() == list(range(24))
    assert np.array_equal(plan.fees, plan.schedule["planned_fee"].to_numpy()[TEST.codes("hour")])
    assert 17 <= plan.schedule["planned_fee"].idxmax() <= 21
    by_weekday = fe.optimize_fees(FIT, TEST, schedule_by="hour", within="weekday").schedule
    assert list(by_weekday) == ["weekday", "hour", "planned_fee"] and len(by_weekday) == 7 * 24


@pytest.mark.parametrize("mean_fee", [6.0, 9.0, 10.5])
def test_the_gap_on_a_grid_bounds_the_true_optimum(mean_fee):
    panel, grid = TEST.take(np.arange(0, 24, 4)), [3, 6, 12, 15]
    plan = fe.optimize_fees(FIT, panel, allowed_fees=grid, mean_fee=mean_fee)
    quantity = expected_quantity(FIT, panel)
    every = np.array(list(product(grid, repeat=len(panel))))
    revenues = (every * quantity(every)).mean(axis=1)
    achieved = np.mean(plan.fees * quantity(plan.fees))
    assert set(plan.fees) <= set(grid) and plan.fees.mean() <= mean_fee
    assert revenues[every.mean(axis=1) == mean_fee].max() <= achieved + plan.optimality_gap + 1e-9
    assert achieved == pytest.approx(revenues[every.mean(axis=1) == plan.fees.mean()].max())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"min_fee": 12}, "mean_fee=.* min_fee: the mean would be at least 12"),
        ({"max_fee": 9, "within": "day"}, "within day=40 .* max_fee: the mean would be at most 9"),
        (
            {"min_fee": 5, "max_fee": 4},
            "row 960: min_fee needs at least 5, and max_fee allows at most 4",
        ),
        ({"max_fee": 11, "max_change": 1}, "max_change needs .* max_fee"),
        ({"max_fee": 11, "fixed": True}, "fixed needs .* max_fee"),
        ({"max_change": 0.5, "schedule_by": "hour"}, "schedule_by"),
        ({"allowed_fees": [1, 30], "max_change": 2}, "none of allowed_fees"),
        ({"allowed_fees": [1, 2]}, "allowed_fees: the mean would be at most 2"),
        ({"mean_fee": 90}, "non-negative quantity"),
        ({"mean_fee": 45, "mean_over": "orders", "max_fee": 30}, "over orders"),
        ({"mean_fee": -1, "mean_over": "orders"}, "positive fee"),
    ],
)
def test_conflicting_constraints_are_named(settings, words):
    with pytest.raises(InfeasibleError, match=words):
        fe.optimize_fees(FIT, TEST, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"min_fee": [1, 2]},
        {"max_fee": np.nan},
        {"max_change": -1},
        {"fixed": "hour"},
        {"allowed_fees": []},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(SettingError, match=next(iter(settings))):
        fe.optimize_fees(FIT, TEST, **settings)


def test_a_series_is_matched_by_index():
    caps = pd.Series(np.linspace(11, 14, len(TEST)), index=TEST.frame.index)
    plans = [fe.optimize_fees(FIT, TEST, max_fee=cap) for cap in (caps[::-1], caps.to_numpy())]
    assert np.array_equal(plans[0].fees, plans[1].fees)


def test_the_papers_rule():
    plan = fe.optimize_fees(FIT, TEST, rule="paper")
    intercepts = FIT.demand_intercept(TEST)
    np.testing.assert_allclose(plan.fees, TEST.fees.mean() + (intercepts - intercepts.mean()) / 2)
    with pytest.raises(SettingError, match="max_fee"):
        fe.optimize_fees(FIT, TEST, max_fee=20, rule="paper")


def test_known_supply_and_surplus_match_the_true_market():
    train, test = fe.simulate_market(40_000, supply_sd=3.0).split(0.9)
    fit = fe.TwoSLS().fit(train)
    plan = fe.optimize_fees(fit, test, None, supply=fe.SupplyCurve("supply_intercept", 1.0))
    margin = test.values("true_intercept") - test.values("supply_intercept")
    assert np.abs(plan.fees - test.fees.mean() - (margin - margin.mean()) / 2).max() < 0.3
    truth = (margin + test.values("demand_shock") - plan.fees) / 2
    assert plan.revenue == pytest.approx(np.mean(plan.fees * truth), rel=0.002)
    surplus = np.mean(truth**2 - test.quantities**2) / 2
    assert plan.consumer_surplus_change == pytest.approx(surplus, rel=0.05)
    assert plan.gain > fe.optimize_fees(fit, test, None).gain
    assert fe.optimize_fees(fe.OLS().fit(train), test).consumer_surplus_change is None


@pytest.mark.parametrize("fee_sd", [0.5, 4.0])
def test_the_cautious_plan_is_the_max_min(fee_sd):
    train, test = fe.simulate_market(500, fee_sd=fee_sd, seed=1).split(0.97)
    fit = fe.TwoSLS().fit(train)
    curves = [expected_quantity(fit, test, k) for k in fit.fee_effect.confidence_set().hull]

    def gains(fees):
        return np.array([np.mean(fees * q(fees) - test.fees * q(test.fees)) for q in curves])

    best = minimize(
        lambda v: -v[-1],
        np.r_[test.fees, 0],
        bounds=[(0, None)] * len(test) + [(None, None)],
        constraints=[
            {"type": "eq", "fun": lambda v: np.sum(v[:-1] - test.fees)},
            {"type": "ineq", "fun": lambda v: gains(v[:-1]) - v[-1]},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    plan = fe.optimize_fees(fit, test, cautious=True)
    assert plan.worst_case_gain == pytest.approx(-best.fun, abs=1e-6)
    assert plan.worst_case_gain > gains(fe.optimize_fees(fit, test).fees).min()


def test_an_unsigned_response_changes_nothing():
    train, test = fe.simulate_market(300, fee_sd=0.02).split(0.8)
    plan = fe.optimize_fees(fe.TwoSLS().fit(train), test, cautious=True)
    assert not plan.response_is_signed and not plan.changes_fees
    assert plan.revenue_interval() == (0, 0) and "cannot sign" in plan.summary()


def test_a_fee_that_follows_demand_gets_no_plan():
    train, test = fe.simulate_market(fee_sd=0.5, fee_leak=0.5).split(0.8)
    with pytest.warns(FeeEconWarning, match="changes nothing"):
        plan = fe.optimize_fees(fe.TwoSLS().fit(train), test)
    assert not plan.changes_fees and "follows demand" in plan.summary()


def test_a_fit_without_fee_variation_is_refused():
    with pytest.raises(EstimationError, match="design_pilot"):
        fe.optimize_fees(fe.OLS().fit(TRAIN.replace(instruments=[])), TEST)


def test_flattering_scores_are_pointed_out():
    assert "rows that trained" in fe.optimize_fees(FIT, TRAIN).summary()
    assert "rows that trained" not in fe.optimize_fees(FIT, TEST).summary()
    plan = fe.optimize_fees(FIT, FIT.forecast(TEST.frame[["hour", "weather", "fee"]]))
    assert "forecasts" in " ".join(plan.notes)
    np.testing.assert_allclose(plan.fees, fe.optimize_fees(FIT, TEST).fees)


def test_a_response_that_is_not_one_line_is_pointed_out():
    def flagged(panel):
        train, test = panel.split(0.8)
        return "one straight line" in " ".join(fe.optimize_fees(fe.TwoSLS().fit(train), test).notes)

    assert flagged(fe.data.lyft_panel(fe.data.simulate_rides().rides, simulated=True))
    assert sum(flagged(fe.simulate_market(600, seed=seed)) for seed in range(30)) <= 2


def test_gain_grows_with_the_band():
    gains = fe.gain_by_band(FIT, TEST, [0, 1, 3, 9])
    assert gains["gain"].iloc[0] == 0 and gains["gain"].is_monotonic_increasing


def test_the_revenue_interval_covers():
    rates = interval_coverage({"n": 480, "fee_sd": 0.5}, {}, "robust", replications=60)
    assert rates["coverage"] >= 0.88
