import numpy as np
import pandas as pd
import pytest

from fee_econ import DeepIV, MarketPanel
from fee_econ.estimators.deep_iv import HeldOutTest
from fee_econ.estimators.deep_iv.first_stage import FeeCurves
from fee_econ.inference.covariance import Covariance


def test_a_strong_fee_is_found_at_its_true_size(fit):
    test = fit.first_stage
    assert test.n == 600 and not test.is_weak and not test.notes
    assert test.multiplier == pytest.approx(1, abs=0.15)


def test_an_idle_fee_that_follows_the_features_is_no_evidence(market):
    fit = DeepIV(ensemble=2).fit(market(fee_effect=0))
    assert fit.first_stage.is_weak and not fit.first_stage.predicts_quantity
    assert "no evidence" in " ".join(fit.summary().notes)


def test_a_fee_averaged_over_the_orders_counted_is_not_taken_for_an_instrument():
    rng = np.random.default_rng(0)
    orders = 1 + rng.poisson(1.0, 6000)
    fee = 6 * rng.binomial(orders, 0.15) / orders
    frame = pd.DataFrame({"p": rng.normal(20, 1, 6000), "q": orders, "a": fee})
    test = DeepIV(ensemble=1, max_epochs=8).fit(MarketPanel(frame, "p", "q", "a")).first_stage
    assert not test.predicts_quantity and test.bend_p_value < 1e-6
    assert "mechanical link" in test.notes[-1]


@pytest.mark.parametrize(("kind", "low", "high"), [("cluster", 0.02, 0.08), ("robust", 0.2, 1)])
def test_size_needs_clusters_when_fees_and_shocks_are_shared(kind, low, high):
    rng, hours = np.random.default_rng(0), np.arange(400) // 10
    covariance = Covariance(kind, 400, hours if kind == "cluster" else None)
    rejections = []
    for _ in range(400):
        level = rng.normal(size=(1, 400))
        curves = FeeCurves(level, 0.5 * level[..., None], np.full((1, 400, 1), -0.3))
        fee = 0.5 * level[0] + rng.normal(size=40)[hours]
        quantity = 2 * level[0] + rng.normal(size=40)[hours] + rng.normal(size=400)
        test = HeldOutTest._run(curves, fee[:, None], quantity, covariance)
        rejections.append(test.p_value < 0.05)
    assert low < np.mean(rejections) < high


def test_size_when_a_few_large_fees_carry_the_regression():
    rng, rejections = np.random.default_rng(0), []
    curves = FeeCurves(np.ones((1, 300)), np.zeros((1, 300, 1)), np.full((1, 300, 1), -0.3))
    for _ in range(400):
        fee = rng.exponential(size=(300, 1)) * (rng.random((300, 1)) < 0.03)
        test = HeldOutTest._run(curves, fee, 1.0 + rng.poisson(0.3, 300), Covariance("robust", 300))
        rejections.append(test.p_value < 0.05)
    assert np.mean(rejections) < 0.07


def test_a_prediction_that_does_not_vary_gives_an_unbounded_interval():
    rng = np.random.default_rng(0)
    flat = FeeCurves(np.ones((1, 30)), np.zeros((1, 30, 1)), np.zeros((1, 30, 1)))
    test = HeldOutTest._run(flat, rng.random((30, 1)), rng.random(30), Covariance("robust", 30))
    assert test.conf_int() == (-np.inf, np.inf) and test.p_value == 1


@pytest.mark.parametrize("orthogonal", [False, True])
def test_held_out_rows_do_not_touch_the_first_stage(market, quick, orthogonal):
    panel = market(400).replace(time="day")
    frame = panel.frame
    frame.loc[320:, ["q", "a", "x"]] *= 3
    quick.set_params(cov="hac", orthogonal=orthogonal, folds=2)
    first, second = quick.fit(panel), quick.fit(panel.replace(frame))
    np.testing.assert_array_equal(
        first.quantity_model.predict(panel), second.quantity_model.predict(panel)
    )
    assert "HAC" in str(first) and first.first_stage.multiplier != second.first_stage.multiplier


def test_clusters_are_held_out_whole(market, quick):
    assert "200 (clustered, 20 clusters)" in str(quick.fit(market(1000).replace(cluster="day")))


def test_hac_lags_follow_the_fees_persistence(market, quick):
    panel = market(1500).replace(time="day")
    sticky = panel.frame.assign(a=np.random.default_rng(0).normal(3, 1, 15).repeat(100))
    quick.set_params(cov="hac", holdout=0.5)
    brief, lasting = (quick.fit(p).first_stage._covariance for p in (panel, panel.replace(sticky)))
    assert brief.lags == 11 and lasting.lags > 15


def test_a_fee_that_varies_in_one_held_out_cluster_is_no_evidence():
    rng, clusters = np.random.default_rng(0), np.arange(500) // 10
    curves = FeeCurves(np.ones((1, 500)), np.zeros((1, 500, 1)), np.full((1, 500, 1), -0.3))
    fee = rng.normal(size=500) * (clusters == 0)
    quantity = 5 - fee + rng.normal(0, 0.1, 500)
    test = HeldOutTest._run(curves, fee[:, None], quantity, Covariance("cluster", 500, clusters))
    assert not test.predicts_quantity and "about one cluster" in " ".join(test.notes)
