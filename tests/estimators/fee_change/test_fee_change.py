import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.data.simulated.fee_changes import simulate_fee_changes
from fee_econ.errors import DataError, EstimationError, SettingError
from fee_econ.estimators.fee_change import FeeChange
from fee_econ.estimators.poisson import Poisson
from fee_econ.report.change_plots import plot_event_study

STAGGERED = [[(day, 1)] for day in (30, 35, 40, 45, 50, 55)] + [[]] * 6
HISTORIES = {
    "staggered": [[(30, 1), (60, 1)], [(40, -0.5)], [(50, 2), (80, -2)], *STAGGERED[3:]],
    "synthetic": [[(40, 1), (70, -0.5)], [(50, -1)]] + [[]] * 5,
    "repeated": [[(20 + 4 * i, 0.5), (80 - 3 * i, 1)] for i in range(6)],
    "exposure": [[(40, 0.2 * i)] for i in range(1, 8)],
    "before_after": [[(60, 1)], [(60, 1.01)]],
}


@pytest.mark.parametrize("design", HISTORIES)
def test_each_design_is_chosen_and_is_exact_without_noise(history_of, steps, design):
    common = 0.0 if design == "before_after" else 0.1
    fit = FeeChange().fit(history_of(steps(*HISTORIES[design]), common=common))
    assert (fit.design, fit.is_credible) == (design, design != "before_after")
    assert fit.semi_elasticity == pytest.approx(-0.2) and fit.std_error < 1e-6
    table = fit.event_study()
    np.testing.assert_allclose(table["estimate"], -0.2 * (table["start"] >= 0), atol=1e-8)
    assert f"This assumes: {fit.assumption}" in fit.notes and "<table>" in fit._repr_html_()


def test_effects_that_grow_and_differ_are_averaged_where_two_way_effects_fail(history_of, steps):
    fees = steps(*STAGGERED)
    effects = -0.01 * (fees > 3).cumsum(axis=1) * np.linspace(0.5, 2, 12)[:, None]
    panel, unchanged = history_of(fees, effects), history_of(fees, 0 * effects)
    raised = panel.fees > 3
    truth = np.log(panel.quantities[raised].sum() / unchanged.quantities[raised].sum())
    fit = FeeChange().fit(panel)
    assert fit.semi_elasticity == pytest.approx(truth) and fit.pre_trend_test.p_value == 1
    assert any("changes with time" in note for note in fit.notes)
    two_way = Poisson().fit(panel.replace(absorb=["city", "day"]))
    assert two_way.semi_elasticity != pytest.approx(truth, rel=0.05)


def test_one_date_equals_poisson_with_two_way_effects(history_of, steps):
    panel = history_of(steps(*[[(28, 1)]] * 5, *[[]] * 5), noise=0.1)
    two_way = Poisson().fit(panel.replace(absorb=["city", "day"]))
    assert FeeChange().fit(panel).semi_elasticity == pytest.approx(two_way.semi_elasticity)


def test_staggered_changes_agree_with_a_peer():
    pyfixest = pytest.importorskip("pyfixest")
    panel = simulate_fee_changes(20, 12, days=84, spread=1, ramp=42, differ=0.5).panel
    frame = panel.frame.assign(y=np.log(panel.quantities), raised=panel.fees > 3, t=panel.periods)
    peer = pyfixest.did2s(frame, "y", "~ 0 | market + t", "~ raised", "raised", "market")
    fit = FeeChange(baseline=84).fit(panel)
    assert fit.semi_elasticity == pytest.approx(peer.coef().iloc[0], abs=fit.std_error / 4)


def test_the_jackknife_agrees_with_refitting(history_of, steps):
    panel = history_of(steps(*STAGGERED, [], []), noise=0.1)
    fit = FeeChange().fit(panel)
    refits = [FeeChange().fit(panel.take(panel.markets != m)).semi_elasticity for m in range(14)]
    refitted = np.linalg.norm(np.array(refits) - fit.semi_elasticity)
    assert fit.std_error == pytest.approx(refitted, rel=0.01)


@settings(max_examples=10)
@given(st.sampled_from(list(HISTORIES)), st.floats(-3, 3), st.booleans())
def test_units_and_row_order_change_nothing(history_of, steps, design, power, flip):
    panel = history_of(steps(*HISTORIES[design]), noise=0.1)
    factor = 10**power * (-1 if flip else 1)
    frame = panel.frame.assign(a=panel.fees * factor).sample(frac=1, random_state=0)
    fit, other = FeeChange().fit(panel), FeeChange().fit(panel.replace(frame))
    assert other.semi_elasticity * factor == pytest.approx(fit.semi_elasticity)
    assert other.std_error * abs(factor) == pytest.approx(fit.std_error)


def test_a_drift_fails_the_check_and_sensitivity_takes_it_out(history_of, steps):
    fees = steps(*STAGGERED[:1] * 6, *STAGGERED[6:])
    drift = 0.004 * np.arange(98) * (fees[:, -1:] > 3)
    panel = history_of(fees, drift - 0.2 * fees, noise=0.01)
    fit = FeeChange().fit(panel)
    assert not fit.is_credible and "fails its check" in fit.notes[0]
    assert fit.drift == pytest.approx(0.004, rel=0.1) and fit.semi_elasticity > -0.05
    corrected = FeeChange(trend=True).fit(panel)
    assert corrected.is_credible and corrected.semi_elasticity == pytest.approx(-0.2, abs=0.02)
    assert fit.sensitivity([1])["estimate"][0] == corrected.semi_elasticity


def test_the_breakdown_drift_brings_the_interval_to_zero(history_of, steps):
    fees = steps(*STAGGERED[:1] * 6, *STAGGERED[6:])
    needed = FeeChange().fit(history_of(fees, noise=0.05)).breakdown_drift()
    undone = -0.2 * fees - needed * np.arange(98) * (fees[:, -1:] > 3)
    high = FeeChange().fit(history_of(fees, undone, noise=0.05)).conf_int().high
    assert needed < 0 and high == pytest.approx(0, abs=0.03)


def test_stocking_up_before_the_change_fails_the_check(history_of, steps):
    fees = steps(*STAGGERED)
    rush = 0.2 * (np.roll(fees, -7, axis=1) > fees)
    assert not FeeChange(trend=True).fit(history_of(fees, rush - 0.2 * fees, 0.02)).is_credible


def test_a_synthetic_market_follows_the_donors_that_share_its_season(history_of, steps):
    fees = steps([(63, 1)], *[[]] * 20)
    season = np.outer(np.arange(21) % 4 == 0, 0.3 * np.cos(np.arange(98) / 25))
    panel = history_of(fees, season - 0.2 * fees, noise=0.01)
    fit = FeeChange().fit(panel)
    assert fit.synthetic_weights.loc[[4, 8, 12, 16, 20], 0].sum() > 0.95
    assert fit.semi_elasticity == pytest.approx(-0.2, abs=0.02)
    assert fit.permutation_p_value == pytest.approx(1 / 21) and fit.conf_int().high < 0
    assert FeeChange("staggered").fit(panel).semi_elasticity < -0.3


@pytest.mark.parametrize(("markets", "changed"), [(12, 1), (16, 8), (2, 1)])
def test_intervals_cover_and_are_not_idle(markets, changed):
    runs = [simulate_fee_changes(markets, changed, seed, days=126) for seed in range(20)]
    ends = np.array([FeeChange().fit(run.panel).conf_int() for run in runs]) + 0.15
    assert np.mean(ends[:, 0] * ends[:, 1] < 0) >= 0.85
    assert np.median(ends[:, 1] - ends[:, 0]) < 0.5


def test_controls_exposure_gaps_and_groups_are_honoured(history_of, steps):
    fees, rng = steps(*STAGGERED), np.random.default_rng(0)
    rain, visits = rng.random(fees.shape) + fees, rng.uniform(1, 2, fees.shape) * fees
    region = np.arange(12) % 2
    regional = rng.normal(0, 0.1, (2, 98)).cumsum(axis=1)[region]
    for shocks, settings_ in ((0.3 * rain + np.log(visits), {}), (regional, {"within": "region"})):
        panel = history_of(fees, shocks - 0.2 * fees)
        frame = panel.frame.assign(
            rain=rain.ravel(), visits=visits.ravel(), region=region.repeat(98)
        )
        roles = {} if settings_ else {"features": ["rain"], "exposure": "visits"}
        gappy = panel.replace(frame.sample(frac=0.9, random_state=0), **roles)
        assert FeeChange(**settings_).fit(gappy).semi_elasticity == pytest.approx(-0.2)


def test_days_with_no_orders_count_in_a_truncated_panel(history_of, steps):
    panel = history_of(steps(*STAGGERED), noise=0.05)
    empty = (np.arange(len(panel)) % 98 == 80) & (panel.fees > 3)
    # A day with no orders is chance in a small market, and a hole in a large one.
    with_holes = FeeChange().fit(panel.take(~empty).replace(truncated=True))
    assert with_holes.semi_elasticity == pytest.approx(-0.2, abs=0.01)
    whole = panel.replace(panel.frame.assign(q=panel.quantities * ~empty / panel.quantities.max()))
    fits = [FeeChange().fit(p) for p in (whole, whole.take(~empty).replace(truncated=True))]
    assert fits[0].semi_elasticity == pytest.approx(fits[1].semi_elasticity)


def test_numbered_periods_and_two_periods_work(history_of, steps):
    panel = history_of(steps(*[[(49, 1)]] * 5, *[[]] * 5))
    frame = panel.frame.assign(day=panel.periods)
    assert FeeChange().fit(panel.replace(frame)).semi_elasticity == pytest.approx(-0.2)
    fit = FeeChange().fit(panel.replace(frame[frame["day"].isin([48, 49])]))
    assert fit.semi_elasticity == pytest.approx(-0.2)
    assert fit.pre_trend_test is None and not fit.is_credible
    with pytest.raises(EstimationError, match="too few periods"):
        fit.sensitivity()


def test_with_no_comparison_growth_and_weekdays_are_taken_out(history_of, steps):
    fees, day = steps([(60, 1)]), np.arange(98)
    panel = history_of(fees, 0.01 * day + 0.3 * (day % 7 > 4) - 0.2 * fees, noise=0.01, common=0)
    fit = FeeChange().fit(panel)
    assert fit.semi_elasticity == pytest.approx(-0.2, abs=0.02)
    assert fit.sensitivity([0])["estimate"][0] > 0
    assert not fit.has_comparison and "cannot be told" in fit.notes[0]


def test_an_hourly_log_goes_to_a_plan_and_a_plot():
    world = fe.data.simulate_world("steps", days=84, size=30)
    panel = world.panel()
    fit = FeeChange().fit(panel)
    low, high = fit.conf_int()
    assert low < world.semi_elasticity() < high and fit.simulated
    rows = panel.split(0.9)[1]
    response = fit.fee_response(rows)
    ratios = response.orders(rows.fees - 0.5) / response.orders(rows.fees)
    np.testing.assert_allclose(np.log(ratios), -0.5 * fit.semi_elasticity)
    ax = plot_event_study(fit)
    assert sum(len(line.get_xdata()) for line in ax.lines[:2]) == len(fit.event_study())
    assert ax.get_title("right") == "simulated data"


def test_a_plan_rolls_a_good_change_out_and_goes_no_further():
    panel = simulate_fee_changes(12, 6, days=84).panel
    plan = fe.optimize_fees(FeeChange().fit(panel), panel.split(0.9)[1], free_mean=True)
    np.testing.assert_allclose(plan.fees, 4)


def test_bad_input_is_named(history_of, steps):
    panel = history_of(steps(*STAGGERED))
    with pytest.raises(DataError, match="needs to know the time"):
        FeeChange().fit(panel.replace(time=None))
    with pytest.raises(DataError, match="Expected a MarketPanel"):
        FeeChange().fit(pd.DataFrame())
    with pytest.raises(EstimationError, match="not a series of lasting steps"):
        FeeChange().fit(fe.data.simulate_world("surge", days=14).panel())
    with pytest.raises(EstimationError, match="needs changes of unequal size"):
        FeeChange("exposure").fit(history_of(steps([(40, 1)], [(40, 1)])))
    with pytest.raises(EstimationError, match="never changed"):
        FeeChange("synthetic").fit(panel)
    with pytest.raises(EstimationError, match="no orders after"):
        FeeChange().fit(panel.replace(panel.frame.assign(q=panel.quantities * (panel.fees == 3))))
    with pytest.raises(SettingError, match="must group the markets"):
        FeeChange(within="day").fit(panel)
    with pytest.raises(SettingError, match="horizon must be"):
        FeeChange(horizon=0).fit(panel)
