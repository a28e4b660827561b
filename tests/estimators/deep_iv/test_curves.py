"""Smoothing from the data, confidence bands, and instruments other than the fee."""

import numpy as np
import pytest

from fee_econ import DeepIV, load_fit
from fee_econ.errors import EstimationError, SettingError
from fee_econ.estimators.deep_iv import simulate_curve

pytestmark = pytest.mark.slow


def small(**settings):
    return DeepIV(ensemble=1, width=8, blocks=1, max_epochs=15, **settings)


def error(fit, shape):
    fresh = simulate_curve(shape, seed=1)
    return np.mean((fit.predict(fresh) - fresh.values("true_price")) ** 2) / fresh.prices.var()


def covered(curve, name, truth):
    return np.mean((curve[f"{name}_low"] <= truth) & (truth <= curve[f"{name}_high"]))


def test_one_default_serves_straight_and_curved_demand():
    line, sine = (small().fit(simulate_curve(shape)) for shape in ("linear", "sin"))
    assert error(line, "linear") < 0.003 and error(sine, "sin") < 0.015
    assert line.smoothing > 300 > 10 > sine.smoothing
    assert "chosen from the data" in str(sine)


def test_a_given_smoothing_is_obeyed_and_the_band_owns_up_to_its_bias():
    panel = simulate_curve("sin")
    fit, grid = small(smoothing=300).fit(panel), np.linspace(-3, 3, 25)
    assert fit.smoothing == 300 and "chosen" not in str(fit) and error(fit, "sin") > 0.1
    assert "probably too straight" in str(fit)
    assert covered(fit.demand_curve(panel, grid), "price", np.sin(grid)) > 0.9


def test_two_knots_keep_the_curve_straight():
    panel = simulate_curve("abs", 600)
    assert np.ptp(small(knots=2).fit(panel).demand_curve(panel)["slope"]) < 1e-9


def test_bands_hold_each_rows_truth_and_say_something(fit, market):
    panel = market(seed=1)
    local = fit.local_effects(panel)
    assert covered(local, "price", panel.values("truth")) > 0.88
    assert covered(local, "slope", -5 / panel.quantities) > 0.88
    assert (local["price_high"] - local["price"]).median() < 0.2 * panel.prices.std()
    narrow = fit.local_effects(panel, level=0.5)
    assert (narrow["price_high"] < local["price_high"]).all()
    with pytest.raises(SettingError, match="level"):
        fit.demand_curve(panel, level=95)


def test_one_rows_demand_curve_has_that_rows_band(fit, market):
    row, columns = market(5).take([2]), ["price_low", "price_high", "slope_low", "slope_high"]
    np.testing.assert_allclose(
        fit.demand_curve(row, [11])[columns], fit.local_effects(row, 11)[columns], rtol=1e-6
    )


def test_an_idle_fee_gives_unbounded_bands(market, quick):
    panel = market(400, fee_effect=0)
    curve = quick.fit(panel).demand_curve(panel)
    assert (curve["slope_low"] == -np.inf).all() and (curve["price_high"] == np.inf).all()


def test_the_instrument_that_matters_may_be_any_of_several(tmp_path):
    panel = simulate_curve("sin").replace(fee="idle", instruments=["idle", "fee"])
    fit = small().fit(panel)
    assert error(fit, "sin") < 0.015
    assert "combination of 'idle' and 'fee'" in str(fit.first_stage)
    fit.save(tmp_path / "fit")
    again = load_fit(tmp_path / "fit")
    assert str(again.first_stage) == str(fit.first_stage)
    assert np.corrcoef(again.quantity_model.predict(panel), panel.values("fee"))[0, 1] > 0.8


def test_an_instrument_that_leaves_the_fee_alone_shows_demand_but_no_response(market):
    panel = market(1500)
    panel = panel.replace(panel.frame.assign(cost=panel.fees, a=2.0), instruments=["cost"])
    fit = DeepIV(ensemble=1).fit(panel)
    assert fit.slope == pytest.approx(np.mean(-5 / panel.quantities), rel=0.25)
    with pytest.raises(EstimationError, match=r"\['cost'\] do not clearly move"):
        fit.fee_response(panel)
    with pytest.raises(SettingError, match="never saw it"):
        fit.quantity_model.predict(panel, 3)


def test_logged_prices_give_no_elasticity_and_no_plan(market, quick):
    panel = market(200)
    panel = panel.replace(panel.frame.assign(log_p=np.log(panel.prices)), price="log_p")
    fit = quick.fit(panel)
    assert np.isnan(fit.elasticity) and fit.local_effects(panel)["elasticity"].isna().all()
    assert "no elasticity, because 'log_p' is a logarithm" in str(fit) and "nan" not in str(fit)
    with pytest.raises(EstimationError, match="own units"):
        fit.fee_response(panel)


def test_the_band_is_wide_beside_a_jump_and_narrow_away_from_it():
    shares = []
    for seed in range(3):
        panel, grid = simulate_curve("step", seed=seed), np.linspace(-3, 3, 120)
        curve = small().fit(panel).demand_curve(panel, grid)
        widths = curve["price_high"] - curve["price_low"]
        assert widths[np.abs(grid) < 0.5].mean() > 1.5 * widths[np.abs(grid) > 1.5].mean()
        shares.append(covered(curve, "price", np.where(grid < 0, 1.0, 2.5)))
    assert np.mean(shares) > 0.9


def with_idle_features(panel, seed):
    x = np.random.default_rng(seed).normal(size=(8, len(panel)))
    added = {f"w{number}": column for number, column in enumerate(x)}
    lift = x[0] * x[1] + 2 * np.abs(x[2])
    frame = panel.frame.assign(**added, p=panel.prices + lift, truth=panel.values("truth") + lift)
    return panel.replace(frame, features=[*panel.features, *added])


def test_a_rows_band_allows_for_what_the_networks_missed_of_its_features(market):
    train, fresh = (with_idle_features(market(1500, seed), 10 + seed) for seed in (0, 1))
    several, one = (DeepIV(ensemble=members, patience=5).fit(train) for members in (4, 1))
    shares = [
        covered(f.local_effects(fresh), "price", fresh.values("truth")) for f in (several, one)
    ]
    assert shares[0] > 0.88 > 0.8 > shares[1]
    assert "With one network" in str(one) and "With one network" not in str(several)
