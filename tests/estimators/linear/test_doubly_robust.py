import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import fee_econ as fe
from fee_econ.errors import DataError, EstimationError, FeeEconWarning, SettingError

QUADRATIC = make_pipeline(PolynomialFeatures(2), Ridge(1e-6))


@pytest.fixture(scope="module")
def curved():
    return fe.simulate_market(3_000, curvature=1.5).replace(features=["weather"])


@pytest.mark.parametrize("instruments", [["a"], ["a", "z1", "z2"]])
@pytest.mark.parametrize(
    "learner", [LinearRegression(), RandomForestRegressor(5, max_depth=3, random_state=1)]
)
def test_matches_doubleml_on_the_same_folds(three_instruments, instruments, learner):
    doubleml = pytest.importorskip("doubleml")
    panel = three_instruments.replace(instruments=instruments)
    fit = fe.DoublyRobustIV(learner, folds=4).fit(panel)
    data = doubleml.DoubleMLData(panel.frame, "p", "q", ["x1", "x2"], instruments)
    peer = doubleml.DoubleMLPLIV(data, learner, learner, learner, draw_sample_splitting=False)
    labels = fit.folds[0]
    peer.set_sample_splitting(
        [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(4)]
    )
    peer.fit()
    assert (fit.slope, fit.std_error) == pytest.approx((peer.coef[0], peer.se[0]), abs=1e-9)


@pytest.mark.parametrize("cov", ["classical", "robust", "cluster", "hac"])
def test_linear_shortcut_equals_fitting_each_fold(three_instruments, cov):
    frame = three_instruments.frame
    # Shares that sum to one, of which one is zero outside a single fold.
    rare = np.where(frame["day"] == 3, 0.3, 0.0)
    frame = frame.assign(rare=rare, rest=1 - rare - frame["x2"])
    panel = three_instruments.replace(frame, features=["x1", "x2", "rare", "rest"])
    fast = fe.DoublyRobustIV(cov=cov).fit(panel)
    plain = fe.DoublyRobustIV(make_pipeline(LinearRegression()), cov=cov).fit(panel)
    assert (fast.slope, fast.std_error) == pytest.approx((plain.slope, plain.std_error))
    np.testing.assert_allclose(fast.anderson_rubin().intervals, plain.anderson_rubin().intervals)


@pytest.mark.parametrize("learner", [QUADRATIC, fe.TorchMLP((16,), max_epochs=25)])
def test_a_flexible_learner_removes_the_bias_of_linear_controls(curved, learner):
    assert -1 not in fe.TwoSLS().fit(curved).anderson_rubin(0.999)
    fit = fe.DoublyRobustIV(learner, folds=2).fit(curved)
    assert -1 in fit.anderson_rubin(0.99) and fit.std_error < 0.25
    assert abs(np.mean(curved.prices - fit.predict(curved))) < 0.5


def test_folds_keep_clusters_and_periods_whole(three_instruments):
    fit = fe.DoublyRobustIV(repeats=3).fit(three_instruments)
    for labels in fit.folds:
        assert (three_instruments.frame.assign(k=labels).groupby("day")["k"].nunique() == 1).all()
        assert np.count_nonzero(np.diff(labels)) <= 5
    assert len(set(fit.slopes)) == 3 and fit.slope == np.median(fit.slopes)
    by_period = three_instruments.replace(time="day", cluster=None)
    labels = fe.DoublyRobustIV().fit(by_period).folds[0]
    assert (by_period.frame.assign(k=labels).groupby("day")["k"].nunique() == 1).all()
    assert fe.DoublyRobustIV(folds=fit.folds).fit(three_instruments).slope == fit.slope


def test_the_seed_decides_everything(three_instruments):
    slopes = [
        fe.DoublyRobustIV(RandomForestRegressor(3), 2, seed).fit(three_instruments).slope
        for seed in (1, 1, 2)
    ]
    assert slopes[0] == slopes[1] != slopes[2]


def test_alternating_with_linear_f_is_2sls():
    train, test = fe.simulate_market().split(0.8)
    fit, reference = fe.DoublyRobustIV(method="alternating").fit(train), fe.TwoSLS().fit(train)
    assert (fit.slope, fit.std_error) == pytest.approx((reference.slope, reference.std_error))
    np.testing.assert_allclose(fit.predict(test), reference.predict(test))
    assert fit.convergence.converged and fit.convergence.iterations == 2


def test_alternating_with_a_learner_converges_near_the_truth(curved):
    fit = fe.DoublyRobustIV(QUADRATIC, method="alternating").fit(curved)
    assert fit.convergence.converged and abs(fit.slope + 1) < 3 * fit.std_error
    assert abs(np.mean(curved.prices - fit.predict(curved))) < 1e-6


def test_plain_update_converges_only_when_it_contracts():
    panel = fe.simulate_market()
    with pytest.warns(FeeEconWarning, match="did not converge"):
        fit = fe.DoublyRobustIV(method="plain").fit(panel)
    assert "did not converge" in fit.summary()
    with pytest.raises(EstimationError, match="diverged"):
        fe.DoublyRobustIV(method="plain", max_iter=10_000).fit(panel)
    centred = panel.replace(panel.frame.assign(fee=panel.fees - panel.fees.mean() - 0.05))
    fit = fe.DoublyRobustIV(method="plain").fit(centred)
    assert fit.slope == pytest.approx(fe.TwoSLS().fit(panel).slope)


class Broken(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.full(len(X), np.nan)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"learner": Broken()}, EstimationError, "not finite"),
        ({"learner": LogisticRegression()}, SettingError, "regressor"),
        ({"learner": Ridge}, SettingError, "regressor"),
        ({"folds": 1}, SettingError, "folds"),
        ({"folds": [0, 1]}, SettingError, "400 rows"),
        ({"folds": 51}, DataError, "Too few clusters"),
        ({"method": "dml"}, SettingError, "cross-fit"),
    ],
)
def test_bad_settings_are_named(three_instruments, settings, error, words):
    with pytest.raises(error, match=words):
        fe.DoublyRobustIV(**settings).fit(three_instruments)


def test_a_learner_cannot_hide_a_redundant_instrument(three_instruments):
    frame = three_instruments.frame.assign(a=lambda f: 2 * f["x1"])
    with pytest.raises(EstimationError, match="'a' has no variation"):
        fe.DoublyRobustIV(RandomForestRegressor(3)).fit(three_instruments.replace(frame))


def test_mlp_leaves_the_global_generator_alone():
    import torch

    before = torch.get_rng_state()
    x = np.linspace(-1, 1, 50)[:, None]
    first, second = (fe.TorchMLP(max_epochs=3).fit(x, x[:, 0]).predict(x) for _ in range(2))
    assert torch.equal(before, torch.get_rng_state()) and np.array_equal(first, second)
