"""OLS, 2SLS, LIML and Fuller against published values, linearmodels, pyfixest and known truth."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from sklearn.base import clone

import fee_econ as fe
from fee_econ.errors import DataError, EstimationError, FeeEconWarning, SettingError


@pytest.mark.parametrize(
    ("name", "slope", "classical", "hc1", "partial_f"),
    [
        ("card", 0.1315038, 0.0549637, 0.0541436, 13.26),
        ("mroz", 0.0613966, 0.0314367, 0.0333386, 55.40),
    ],
)
def test_published_values(request, name, slope, classical, hc1, partial_f):
    panel = request.getfixturevalue(name)
    fit = fe.TwoSLS("classical").fit(panel)
    assert (fit.slope, fit.std_error) == pytest.approx((slope, classical), abs=5e-8)
    assert fe.TwoSLS().fit(panel).std_error == pytest.approx(hc1, abs=5e-8)
    assert fit.first_stage.partial_f == pytest.approx(partial_f, abs=5e-3)


def test_missing_rows_are_counted_in_the_result(mroz):
    fit = fe.TwoSLS().fit(mroz)
    assert (fit.n, fit.n_dropped) == (428, 325)
    assert "325 dropped" in fit.summary()


def peer_model(panel, model=IV2SLS, **settings):
    frame = panel.frame
    controls = frame[list(panel.features)].assign(intercept=1.0)
    return model(
        frame[panel.price],
        controls,
        frame[panel.quantity],
        frame[list(panel.instruments)],
        **settings,
    )


def peer_settings(panel, cov):
    return {
        "classical": {"cov_type": "unadjusted"},
        "robust": {"cov_type": "robust"},
        "cluster": {"cov_type": "clustered", "clusters": panel.codes("day")},
        "hac": {"cov_type": "kernel", "kernel": "bartlett", "bandwidth": 6},
    }[cov] | {"debiased": True}


@pytest.mark.parametrize("cov", ["classical", "robust", "cluster", "hac"])
@pytest.mark.parametrize(
    ("estimator", "model", "settings"),
    [(fe.TwoSLS, IV2SLS, {}), (fe.LIML, IVLIML, {}), (fe.Fuller, IVLIML, {"fuller": 1})],
)
def test_every_term_matches_the_full_linearmodels_fit(
    three_instruments, cov, estimator, model, settings
):
    fit = estimator(cov, lags=6 if cov == "hac" else None).fit(three_instruments)
    peer = peer_model(three_instruments, model, **settings).fit(
        **peer_settings(three_instruments, cov)
    )
    ours = fit.tidy().set_index("term")
    np.testing.assert_allclose(ours["estimate"], peer.params[ours.index], rtol=1e-8)
    assert fit.std_error == pytest.approx(peer.std_errors["q"], rel=1e-8)
    # Classical errors of LIML's controls come from the sandwich, which differs in small samples.
    close = 2e-2 if cov == "classical" and estimator is not fe.TwoSLS else 1e-8
    np.testing.assert_allclose(ours["std_error"], peer.std_errors[ours.index], rtol=close)


@pytest.mark.parametrize("cov", ["classical", "robust", "cluster", "hac"])
def test_ols_matches_linearmodels(three_instruments, cov):
    frame = three_instruments.frame.assign(intercept=1.0)
    peer = IV2SLS(frame["p"], frame[["q", "intercept", "x1", "x2"]], None, None)
    peer = peer.fit(**peer_settings(three_instruments, cov))
    ours = fe.OLS(cov, lags=6 if cov == "hac" else None).fit(three_instruments).tidy()
    np.testing.assert_allclose(ours["estimate"], peer.params, rtol=1e-9)
    np.testing.assert_allclose(ours["std_error"], peer.std_errors, rtol=1e-9)


def test_specification_tests_match_peers(mroz):
    classical, robust = fe.TwoSLS("classical").fit(mroz), fe.TwoSLS().fit(mroz)
    assert classical.overidentification.statistic == pytest.approx(
        peer_model(mroz).fit().sargan.stat
    )
    assert robust.overidentification.statistic == pytest.approx(
        peer_model(mroz, IVGMM).fit().j_stat.stat
    )
    frame = mroz.frame
    controls = sm.add_constant(frame[["exper", "expersq"]])
    first = sm.OLS(frame["educ"], controls.join(frame[["motheduc", "fatheduc"]])).fit()
    second = sm.OLS(frame["lwage"], controls.assign(educ=frame["educ"], v=first.resid))
    for fit, cov in ((classical, "nonrobust"), (robust, "HC1")):
        assert fit.endogeneity.statistic == pytest.approx(
            second.fit(cov_type=cov).tvalues["v"] ** 2
        )
    assert classical.first_stage.whole_regression_f == pytest.approx(first.fvalue)


def test_effective_f_by_its_definition(three_instruments):
    frame = three_instruments.frame
    x = frame[["x1", "x2"]].assign(one=1.0).to_numpy()
    net = frame[["q", "a", "z1", "z2"]].to_numpy()
    net = net - x @ np.linalg.lstsq(x, net)[0]
    z = np.linalg.qr(net[:, 1:])[0]
    effects = z.T @ net[:, 0]
    scores = z * (net[:, 0] - z @ effects)[:, None]
    expected = effects @ effects / np.sum(scores**2) * (len(z) - 6) / len(z)
    assert fe.TwoSLS().fit(three_instruments).first_stage.effective_f == pytest.approx(expected)
    classical = fe.TwoSLS("classical").fit(three_instruments).first_stage
    assert classical.effective_f == pytest.approx(classical.partial_f)


def test_weak_instrument_is_stated_and_ols_offers_no_first_stage():
    weak = fe.simulate_market(500, fee_sd=0.05)
    fit = fe.TwoSLS().fit(weak)
    assert fit.first_stage.critical_value == pytest.approx(23.109, abs=1e-3)
    assert fit.first_stage.is_weak and fit.first_stage.whole_regression_f > 50
    assert "The instrument is weak" in repr(fit) and "no test of instrument strength" in repr(fit)
    assert "is weak" not in repr(fe.TwoSLS().fit(fe.simulate_market()))
    assert not hasattr(fe.OLS().fit(weak), "first_stage")


def test_iv_recovers_the_curve_that_ols_misses():
    train, test = fe.simulate_market(20_000, slope=-2.0).split(0.8)
    fit = fe.TwoSLS().fit(train)
    assert abs(fit.slope + 2) < 3 * fit.std_error
    assert fe.OLS().fit(train).slope > -0.5
    truth = test.values("true_intercept") - 2 * test.quantities
    assert np.abs(fit.predict(test) - truth).mean() < 0.2
    assert fit.fee_effect.drop == pytest.approx(1 / 3, abs=3 * fit.fee_effect.std_error)
    np.testing.assert_allclose(fit.predict(test, 0), fit.demand_intercept(test))


def test_redundant_controls_are_dropped_and_reported(three_instruments):
    frame = three_instruments.frame
    frame = frame.assign(rest=1 - frame["x1"] - frame["x2"], flat=0.1)
    fit = fe.TwoSLS().fit(three_instruments.replace(frame, features=["x1", "flat", "x2", "rest"]))
    base = fe.TwoSLS().fit(three_instruments)
    assert fit.dropped_controls == ("flat", "rest") and "flat, rest" in fit.summary()
    assert (fit.slope, fit.std_error) == pytest.approx((base.slope, base.std_error))


@given(st.integers(-6, 6), st.integers(-6, 6), st.integers(-6, 6), st.integers(0, 99))
def test_units_and_row_order_do_not_matter(three_instruments, price, quantity, other, seed):
    frame = three_instruments.frame.sample(frac=1, random_state=seed)
    for names, power in ((["p"], price), (["q"], quantity), (["z1", "x1"], other)):
        frame[names] *= 10.0**power
    base, fit = (
        fe.LIML("hac").fit(p) for p in (three_instruments, three_instruments.replace(frame))
    )
    factor = 10.0 ** (price - quantity)
    assert (fit.slope / factor, fit.std_error / factor) == pytest.approx(
        (base.slope, base.std_error)
    )
    np.testing.assert_allclose(
        np.divide(fit.anderson_rubin().intervals, factor), base.anderson_rubin().intervals
    )


@pytest.fixture(scope="module")
def many_markets():
    rng = np.random.default_rng(3)
    n = 3_000
    market, week = rng.integers(200, size=n), rng.integers(12, size=n)
    level = rng.normal(size=200)[market] + rng.normal(size=12)[week]
    x, shock, a = rng.normal(size=(3, n)) + np.outer([1, 0, 1], level)
    q = 10 + level + x + shock - a + rng.normal(size=n)
    frame = pd.DataFrame(
        {"p": 3 * level + x + shock - q, "q": q, "a": a, "x": x, "m": market, "w": week}
    )
    return fe.MarketPanel(frame, "p", "q", "a", ["x"], cluster="m", absorb=["m", "w"])


def test_absorbing_equals_dummies(many_markets):
    dummies = many_markets.replace(absorb=[], categorical=["m", "w"])
    absorbed, full = fe.TwoSLS().fit(many_markets), fe.TwoSLS().fit(dummies)
    pd.testing.assert_frame_equal(absorbed.tidy(), full.tidy().iloc[[0, 2]].reset_index(drop=True))
    new = many_markets.replace(many_markets.frame.assign(m=lambda f: f["m"].replace(7, 999)))
    with pytest.warns(FeeEconWarning, match="unseen.*999"):
        np.testing.assert_allclose(absorbed.predict(new), full.predict(new), atol=1e-7)


def test_absorbing_matches_pyfixest(many_markets):
    pyfixest = pytest.importorskip("pyfixest")
    peer = pyfixest.feols("p ~ x | m + w | q ~ a", many_markets.frame, vcov={"CRV1": "m"})
    fit = fe.TwoSLS("cluster").fit(many_markets)
    assert (fit.slope, fit.std_error) == pytest.approx((peer.coef()["q"], peer.se()["q"]), rel=1e-5)


def test_what_cannot_be_estimated_is_named(three_instruments):
    frame = three_instruments.frame
    with pytest.raises(EstimationError, match="instrument 'z1' has no variation"):
        fe.TwoSLS().fit(three_instruments.replace(frame.assign(z1=2 * frame["x1"] + 1)))
    with pytest.raises(EstimationError, match="quantity 'q' is constant"):
        fe.OLS().fit(three_instruments.replace(frame.assign(q=3.3)))
    with pytest.raises(DataError, match="Too few rows.*'id' has 400 values"):
        fe.TwoSLS().fit(three_instruments.replace(frame.assign(id=frame.index), categorical="id"))
    with pytest.raises(SettingError, match="cluster column"):
        fe.TwoSLS("cluster").fit(three_instruments.replace(cluster=None))
    with pytest.raises(DataError, match="Too few clusters"):
        fe.TwoSLS("cluster").fit(three_instruments.replace(frame.assign(day=1)))
    with pytest.raises(SettingError, match="'hc3'"):
        fe.TwoSLS("hc3").fit(three_instruments)
    with pytest.raises(DataError, match="Expected a MarketPanel"):
        fe.TwoSLS().fit(frame)


def test_noiseless_demand_is_recovered():
    fit = fe.TwoSLS().fit(fe.simulate_market(200, demand_sd=0, supply_sd=0))
    assert fit.slope == pytest.approx(-1)
    assert fit.anderson_rubin().hull == pytest.approx((-1, -1), abs=1e-5)
    assert "nan" not in fit.summary()


def test_a_dominant_row_is_pointed_out(three_instruments):
    frame = three_instruments.frame
    frame.loc[5, "a"] = 500
    assert (
        "One row holds"
        in fe.TwoSLS().fit(three_instruments.replace(frame, instruments="a")).summary()
    )


@pytest.mark.parametrize(
    "estimator", [fe.OLS("hac", lags=2), fe.Fuller(alpha=4), fe.DoublyRobustIV(folds=3)]
)
def test_estimators_clone_and_results_are_immutable(three_instruments, estimator):
    fit = clone(estimator).fit(three_instruments)
    assert fit.slope == estimator.fit(three_instruments).slope
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.slope = 0
