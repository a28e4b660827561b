import numpy as np
import pytest

from fee_econ import OLS, DeepIV
from fee_econ.estimators.deep_iv import hartford_grid, simulate_hartford

pytestmark = pytest.mark.slow


def rmse(fit, panel):
    return np.sqrt(np.mean((fit.predict(panel) - panel.values("truth")) ** 2))


def test_recovers_a_curved_demand_that_least_squares_misses(fit, market):
    fresh = market(seed=1)
    assert rmse(fit, fresh) < 0.4 < 1 < rmse(OLS().fit(market()), fresh)
    assert fit.slope == pytest.approx(np.mean(-5 / market().quantities), rel=0.12)
    assert fit.elasticity == pytest.approx(market().values("truth").mean() / -5, rel=0.15)


def test_the_curve_flattens_as_the_true_one_does(fit, market):
    panel = market(seed=1)
    typical = panel.take(np.abs(panel.values("x")) < 0.5)
    curve = fit.demand_curve(typical, [8, 18])
    np.testing.assert_allclose(curve["slope"], [-5 / 8, -5 / 18], rtol=0.25)
    assert curve["slope"][0] / curve["slope"][1] > 1.5


@pytest.mark.parametrize(
    "settings",
    [
        {"orthogonal": True, "folds": 3, "ensemble": 2},
        {"backbone": "transformer", "ensemble": 1, "width": 16, "max_epochs": 12, "dropout": 0.05},
    ],
)
def test_the_other_routes_recover_it_too(settings, market):
    fit = DeepIV(**settings).fit(market())
    assert rmse(fit, market(seed=1)) < 0.6
    assert fit.slope == pytest.approx(np.mean(-5 / market().quantities), rel=0.15)


def test_hartford_design_at_a_small_size():
    fit, grid = DeepIV(ensemble=2).fit(simulate_hartford(3000, seed=50)), hartford_grid()
    assert np.mean((fit.predict(grid) - grid.prices) ** 2) < 0.116


def test_hartford_design_matches_its_definition():
    grid = hartford_grid().frame
    corner = grid.query("time == 0 and segment == 7 and quantity == 10")
    season = 2 * (625 / 600 - 2)
    assert len(grid) == 2800
    assert corner["price"].item() == pytest.approx((20 * 7 * season - 20 + 292.1) / 158)
    draw = simulate_hartford(20_000).frame
    shock = draw["price"] - draw["true_price"]
    assert shock.var() == pytest.approx(1, abs=0.03)
    assert shock.cov(draw["quantity"]) == pytest.approx(0.9, abs=0.08)
    assert shock.cov(draw["fee"]) == pytest.approx(0, abs=0.03)


def test_the_first_stage_predicts_quantity_at_other_fees(fit, market):
    panel = market(seed=1)
    panel = panel.take(np.abs(panel.values("x")) < 1)
    for fee in (2, 4):
        truth = 12 * np.exp(0.3 * panel.values("x") - 0.2 * (fee - 3) + 0.02)
        assert np.abs(fit.quantity_model.predict(panel, fee) / truth - 1).mean() < 0.04
