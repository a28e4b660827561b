"""Two ways in which a flexible learner goes wrong on panels made from orders."""

import warnings

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

import fee_econ as fe
from fee_econ.data import ORDERS_TRUTH
from fee_econ.errors import FeeEconWarning
from fee_econ.estimators.shares import revealing_features

BOOSTING = HistGradientBoostingRegressor(max_iter=30, learning_rate=0.2, max_leaf_nodes=8)


@pytest.fixture(scope="module")
def orders():
    log = fe.data.simulate_orders(days=60)
    return fe.aggregate(
        log, "ordered_at", "total", "service_fee", features=["hour", "rain", "city"]
    )


def test_shares_are_found_and_other_features_are_not(orders):
    assert revealing_features(orders) == list(orders.feature_groups["city"])


@pytest.mark.parametrize("unit", [1, 10, 1000])
def test_round_numbers_are_not_taken_for_shares(orders, unit):
    rng = np.random.default_rng(0)
    frame = orders.frame.assign(
        quantity=unit * orders.quantities,
        halves=rng.integers(0, 9, len(orders)) / 2,
        cents=rng.normal(size=len(orders)).round(2),
    )
    assert revealing_features(orders.replace(frame, features=["halves", "cents"])) == []


@pytest.mark.parametrize("method", ["cross-fit", "alternating"])
def test_shares_do_not_bias_a_flexible_learner(orders, method, monkeypatch):
    estimator = fe.DoublyRobustIV(BOOSTING, method=method, linear_start=True)
    fit = estimator.fit(orders)
    assert ORDERS_TRUTH.slope in fit.anderson_rubin(0.99)
    assert "'city=Hull'" in fit.summary() and "enter linearly" in fit.summary()

    monkeypatch.setattr(
        "fee_econ.estimators.linear.doubly_robust.revealing_features", lambda panel: []
    )
    with warnings.catch_warnings(action="ignore"):
        unguarded = estimator.fit(orders)
    assert abs(unguarded.slope - ORDERS_TRUTH.slope) > abs(fit.slope - ORDERS_TRUTH.slope)


def test_shares_alone_leave_a_linear_fit(orders):
    panel = orders.replace(features=orders.feature_groups["city"], categorical=[])
    fit, linear = fe.DoublyRobustIV(BOOSTING).fit(panel), fe.DoublyRobustIV().fit(panel)
    assert fit.slope == pytest.approx(linear.slope, abs=0.3 * linear.std_error)


def test_an_underfitting_learner_is_named_and_a_linear_start_mends_it(orders):
    panel = orders.replace(features=["hour", "rain"])
    with pytest.warns(FeeEconWarning, match="linear_start=True"):
        poor = fe.DoublyRobustIV(DummyRegressor()).fit(panel)
    assert ORDERS_TRUTH.slope not in poor.anderson_rubin() and "learner misses" in poor.summary()
    mended = fe.DoublyRobustIV(DummyRegressor(), linear_start=True).fit(panel)
    assert ORDERS_TRUTH.slope in mended.anderson_rubin(0.99)


@pytest.mark.parametrize("fee_sd", [0.05, 2.0])
def test_a_learner_that_fits_is_not_accused(fee_sd):
    for seed in range(25):
        fit = fe.DoublyRobustIV(Ridge(1e-3)).fit(fe.simulate_market(500, fee_sd=fee_sd, seed=seed))
        assert "learner misses" not in fit.summary()


def test_deep_iv_warns_of_shares(orders):
    with pytest.warns(FeeEconWarning, match="'city=Hull'.*Leave them out"):
        fe.DeepIV(ensemble=1, max_epochs=1, progress=False).fit_quantity(orders)


def test_the_network_ignores_torchs_default_device_and_dtype():
    torch = pytest.importorskip("torch")
    x, y = np.random.default_rng(0).normal(size=(2, 40, 1))
    expected = fe.TorchMLP(max_epochs=2).fit(x, y.ravel()).predict(x)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            assert (fe.TorchMLP(max_epochs=2).fit(x, y.ravel()).predict(x) == expected).all()
            assert torch.zeros(1).is_meta and torch.zeros(1).dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
