import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.errors import DataError, EstimationError, SettingError
from fee_econ.estimators.response import constant_response
from fee_econ.protocols import Fit, OrderResponse


def falling(usual, fee, frame):
    return usual * np.exp(-0.2 * (fee - 3))


@pytest.fixture(scope="module")
def small(shop):
    return shop(falling, n=120, every="D")


def test_the_fit_meets_the_protocols_and_says_what_it_is(switchback):
    fit = switchback[1]
    assert isinstance(fit, Fit) and isinstance(fit.fee_response(fit.panel), OrderResponse)
    assert "simulated" in repr(fit) and "semi-elasticity" in fit._repr_html_()


@settings(max_examples=8)
@given(
    money=st.floats(-3, 4), orders=st.floats(-2, 5), shift=st.floats(-5, 5), seed=st.integers(0, 9)
)
def test_units_and_row_order_do_not_matter(small, money, orders, shift, seed):
    frame = small.frame.sample(frac=1, random_state=seed)
    frame = frame.assign(a=(frame["a"] + shift) * 10**money, q=frame["q"] * 10**orders)
    fit, other = (fe.FeeResponse().fit(panel) for panel in (small, small.replace(frame)))
    assert abs(other.semi_elasticity * 10**money - fit.semi_elasticity) < 0.05 * fit.std_error
    assert other.std_error * 10**money == pytest.approx(fit.std_error, rel=0.05)


def test_draws_agree_with_the_standard_error(switchback):
    fit = switchback[1]
    table = fit.segments()
    assert table.semi_elasticity.item() == pytest.approx(fit.semi_elasticity, abs=1e-3)
    assert table.std_error.item() == pytest.approx(fit.std_error, rel=0.15)
    response, fees = fit.fee_response(fit.panel), fit.panel.fees + 1
    first, again, other = (response.draws(2, seed)[1].orders(fees) for seed in (3, 3, 4))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_the_band_holds_the_true_curve_and_the_data(switchback):
    world, fit = switchback
    curve, seen = fit.curves(level=0.999), fit.evidence()
    truth = [world.totals(fee)[0] / world.totals(world.posted)[0] for fee in curve.fee]
    assert ((curve.low < truth) & (truth < curve.high)).all()
    assert seen.rows.sum() == fit.n
    assert (abs(seen.orders - np.interp(seen.fee, curve.fee, truth)) < 4 * seen.std_error).all()


def test_unchanged_fees_give_the_orders_observed(switchback):
    panel = switchback[1].panel
    response = switchback[1].fee_response(panel)
    assert np.allclose(response.counterfactual_orders(panel.fees), panel.quantities)
    both = response.orders(np.array([panel.fees, panel.fees + 1]))
    assert np.allclose(both[1], response.orders(panel.fees + 1))


def test_later_rows_are_forecast_without_their_outcomes():
    world = fe.data.simulate_world("cities", 0, cities=4, days=21)
    train, test = world.panel().split(0.7)
    fit = fe.FeeResponse().fit(train)
    blind = test.replace(test.frame.assign(orders=1, total=9.0))
    assert np.array_equal(fit.expected_orders(test), fit.expected_orders(blind))
    assert fit.expected_orders(test).sum() == pytest.approx(test.quantities.sum(), rel=0.1)
    renamed = test.replace(test.frame.replace({"city": {"c01": "new"}}))
    assert "has not seen" in fit.fee_response(renamed).notes[-1]
    assert np.isfinite(fit.expected_orders(renamed)).all()


def test_hours_and_markets_with_no_orders_do_no_harm():
    world = fe.data.simulate_world("cities", 0, cities=3, spread=2, days=21)
    panel = world.panel()
    shut = panel.frame.eval("hour < 6 or city == 'c02'")
    panel = panel.replace(panel.frame.assign(orders=np.where(shut, 0, panel.quantities)))
    fit = fe.FeeResponse().fit(panel)
    assert abs(fit.semi_elasticity - world.semi_elasticity()) < 3 * fit.std_error < 0.06
    assert fit.expected_orders(panel)[shut].max() < 0.05
    assert fit.segments("city").notna().all().all()


def test_a_prior_stands_in_for_a_fee_that_never_changed(small):
    flat = small.replace(small.frame.assign(a=3.0), instruments=[])
    with pytest.raises(EstimationError, match="pilot"):
        fe.FeeResponse().fit(flat)
    fit = fe.FeeResponse(prior=(-0.3, 0.1), carry_over=False).fit(flat)
    assert (fit.semi_elasticity, fit.std_error) == pytest.approx((-0.3, 0.1), rel=0.15)


def test_a_saved_start_gives_the_same_fit(switchback):
    fit = switchback[1]
    again = fe.FeeResponse().fit(fit.panel, start=json.loads(json.dumps(fit.hyperparameters)))
    assert abs(again.semi_elasticity - fit.semi_elasticity) < 0.1 * fit.std_error


def test_weights_are_relative_unless_they_discount(small):
    weighted = small.replace(small.frame.assign(w=0.25), weights="w")
    plain, scaled = (fe.FeeResponse(cov="classical").fit(panel) for panel in (small, weighted))
    discounted = fe.FeeResponse(cov="classical", scale_weights=False).fit(weighted)
    assert scaled.std_error == pytest.approx(plain.std_error)
    assert discounted.std_error > 1.5 * plain.std_error


def test_one_lasting_change_has_no_interval(shop):
    panel = shop(falling, n=200, every="D", fees=lambda frame, rng: 3.0 + (frame.index > 190))
    with pytest.raises(EstimationError, match="FeeChange"):
        fe.FeeResponse().fit(panel)


def test_a_constant_response_has_the_slope_and_error_given(small):
    response, fees = constant_response(small, small, -0.1, 0.02), small.fees
    slopes = [np.log(c.orders(fees + 1) / c.orders(fees)).mean() for c in response.draws(400)]
    assert np.allclose(np.log(response.orders(fees + 1) / response.orders(fees)), -0.1, atol=1e-5)
    assert np.std(slopes) == pytest.approx(0.02, rel=0.12) and response.previous is None


@pytest.mark.parametrize(
    ("settings", "change", "error", "words"),
    [
        ({"shape": "logit"}, {}, SettingError, "shape must be"),
        ({"prior": (0, 0)}, {}, SettingError, "positive standard deviation"),
        ({"vary_by": "rain"}, {}, SettingError, "'rain', which is not a feature"),
        ({}, {"q": -1}, DataError, "'q' holds -1 in row 0"),
        ({}, {"q": 0}, DataError, "zero in every row"),
        ({}, {"x": lambda frame: 2 * frame["a"]}, EstimationError, "apart from the features"),
    ],
)
def test_bad_input_is_named(small, settings, change, error, words):
    with pytest.raises(error, match=words):
        fe.FeeResponse(**settings).fit(small.replace(small.frame.assign(**change), features=["x"]))


def test_too_few_rows_and_wrong_types():
    frame = pd.DataFrame({"p": [9, 8, 7], "q": [1, 2, 4], "a": [3, 2, 1]})
    with pytest.raises(EstimationError):
        fe.FeeResponse().fit(fe.MarketPanel(frame, "p", "q", "a"))
    with pytest.raises(DataError, match="Expected a MarketPanel"):
        fe.FeeResponse().fit(frame)


def test_segments_that_are_known_to_differ_are_shrunk_less():
    panel = fe.data.simulate_world("switchback", days=7).panel()
    pooled, apart = (
        fe.FeeResponse(least_spreads=least).fit(panel).segments("hour")["semi_elasticity"].std()
        for least in (None, {"hour": 0.5})
    )
    assert apart > 1.5 * pooled
    with pytest.raises(SettingError, match="least_spreads"):
        fe.FeeResponse(least_spreads={"hour": -1}).fit(panel)
    with pytest.raises(SettingError, match="names 'hours'"):
        fe.FeeResponse(least_spreads={"hours": 0.3}).fit(panel)


def test_the_short_cuts_for_large_panels_move_results_by_little(monkeypatch):
    panel = fe.data.simulate_world("cities", days=28, spread=2).panel()
    start = fe.FeeResponse().fit(panel.split(0.5)[0])
    whole = fe.FeeResponse().fit(panel, start)
    for module in ("shrinkage", "model", "estimator"):
        monkeypatch.setattr(f"fee_econ.estimators.response.{module}.LARGE", 0)
    monkeypatch.setattr("fee_econ.estimators.response.result.MOST_ROWS", len(panel) // 2)
    quick = fe.FeeResponse().fit(panel, start)
    assert 0 < abs(quick.semi_elasticity - whole.semi_elasticity) < 0.1 * whole.std_error
    assert quick.std_error == pytest.approx(whole.std_error, rel=0.03)
    mine, theirs = quick.segments("city"), whole.segments("city")
    assert mine["orders"].equals(theirs["orders"])
    assert np.allclose(mine["low"], theirs["low"], atol=0.3 * theirs["std_error"])
