import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from fee_econ.estimators.deep_iv import moments
from fee_econ.estimators.deep_iv.moments import (
    BENDS,
    FREE,
    SLOPES,
    KnownNoise,
    Terms,
    places_of,
    solve,
)
from fee_econ.estimators.deep_iv.scaling import Spline
from fee_econ.inference.covariance import Covariance

N = 1000
ROBUST = Covariance("robust", N)


def draw(seed):
    rng = np.random.default_rng(seed)
    fee, shock = rng.uniform(-3, 3, N), rng.normal(size=N)
    return fee, fee + shock, shock, rng


def spline_terms(values):
    basis = Spline.learn(values, 8)(values)
    sizes = np.append([1, 1], basis.std(axis=0)[1:])
    return Terms(np.column_stack([np.ones(N), basis]), np.array([FREE] * 2 + [BENDS] * 6), sizes)


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(-2, 2))
def test_without_penalties_it_is_2sls_with_a_sandwich(seed, slope):
    fee, quantity, shock, _ = draw(seed)
    x, z = (np.column_stack([np.ones(N), column]) for column in (quantity, fee))
    y = slope * quantity + shock
    found = solve(Terms(x, np.full(2, FREE), np.ones(2)), y, ROBUST, z)
    weights = np.linalg.solve(z.T @ x, z.T)
    scores = weights * (y - x @ weights @ y)
    np.testing.assert_allclose(found.coefficients, weights @ y, atol=1e-4)
    np.testing.assert_allclose(np.diag(found.covariance), (scores**2).sum(axis=1), rtol=0.01)


def test_the_penalty_is_weighted_by_its_cumulative_held_out_score():
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(12, 3))
    observed = jacobian @ rng.normal(size=3) + rng.normal(size=12)
    scores = np.zeros(len(moments.SMOOTHINGS))
    for index, smoothing in enumerate(moments.SMOOTHINGS):
        for held, (row, value) in enumerate(zip(jacobian, observed, strict=True)):
            seen = jacobian[:held]
            doubt = np.linalg.inv(seen.T @ seen + 2 * smoothing * np.eye(3))
            predicted = row @ doubt @ seen.T @ observed[:held]
            scores[index] += stats.norm.logpdf(value, predicted, np.sqrt(1 + row @ doubt @ row))
    expected = np.exp(np.average(np.log(2 * moments.SMOOTHINGS), weights=np.exp(scores)))
    terms = Terms(jacobian, np.full(3, SLOPES), np.ones(3))
    found, _ = moments._tuned(jacobian.T @ jacobian, jacobian.T @ observed, terms, np.ones(3))
    np.testing.assert_allclose(found, expected)


def test_curved_confounding_is_not_taken_for_a_curve():
    fee, quantity, shock, _ = draw(1)
    terms, instruments = spline_terms(quantity), spline_terms(fee).matrix
    confounded = -quantity + shock + 0.6 * shock**2

    def smoothing(outcome, instruments):
        return solve(terms, outcome / outcome.std(), ROBUST, instruments).penalties[2] / 2

    assert smoothing(confounded, instruments) > 300 > 30 > smoothing(confounded, None)
    assert smoothing(np.sin(quantity) + shock, instruments) < 30


@pytest.mark.parametrize("bend", [0.0, 0.3])
def test_known_noise_sharpens_the_curve_and_a_curved_first_stage_does_not_bias_it(bend):
    errors = []
    for seed in range(12):
        fee, quantity, shock, rng = draw(seed)
        quantity += bend * np.sin(1.5 * fee)
        first, terms, truth = spline_terms(fee), spline_terms(quantity), np.cos(quantity)
        stage = solve(first, quantity / 2, ROBUST)
        residuals = quantity / 2 - first.matrix @ stage.coefficients
        price = truth + shock + rng.normal(0, 0.2, N)
        fits = [
            solve(terms, price, ROBUST, first.matrix, known)
            for known in (None, KnownNoise(residuals, first.matrix, stage.covariance))
        ]
        errors.append([np.mean((terms.matrix @ fit.coefficients - truth) ** 2) for fit in fits])
    plain, sharpened = np.mean(errors, axis=0)
    assert sharpened < (1.1 if bend else 0.5) * plain


def test_intervals_need_clusters_when_fees_and_shocks_are_shared():
    rng, days, covered = np.random.default_rng(0), np.arange(N) // 20, []
    for _ in range(100):
        fee, shock = rng.normal(size=(2, 50))[:, days]
        terms = Terms(np.column_stack([np.ones(N), fee]), np.full(2, FREE), np.ones(2))
        fits = [solve(terms, shock, cov) for cov in (Covariance("cluster", N, days), ROBUST)]
        covered.append([fit.coefficients[1] ** 2 < 4.04 * fit.covariance[1, 1] for fit in fits])
    clustered, robust = np.mean(covered, axis=0)
    assert robust < 0.6 < 0.88 < clustered


def test_a_penalty_that_differs_by_place_follows_a_kink_more_closely():
    errors = []
    for seed in range(10):
        _, values, noise, _ = draw(seed)
        spline, truth = Spline.learn(values, 20), np.abs(values - 1)
        basis = spline(values)
        sizes = np.append([1, 1], basis.std(axis=0)[1:] / basis[:, 1].std())
        blocks = np.array([FREE] * 2 + [BENDS] * 18)
        terms = Terms(np.column_stack([np.ones(N), basis]), blocks, sizes)
        fits = [
            solve(terms, truth + 0.5 * noise[::-1], ROBUST, places=places)
            for places in (None, places_of(spline))
        ]
        errors.append([np.mean((terms.matrix @ fit.coefficients - truth) ** 2) for fit in fits])
    even, local = np.mean(errors, axis=0)
    assert local < 0.85 * even
