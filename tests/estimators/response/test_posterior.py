import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import block_diag

from fee_econ.estimators.response.posterior import CoefficientLayout, NormalEquations
from fee_econ.estimators.response.terms import ModelTerm, Prior


@given(seed=st.integers(0, 10_000), markets=st.integers(1, 6))
def test_eliminating_markets_matches_dense_algebra(seed, markets):
    rng, n = np.random.default_rng(seed), 60
    market, hour = np.arange(n) % markets, rng.permutation(n) % 4
    nested = np.unique(market * 3 + rng.integers(3, size=n), return_inverse=True)[1]
    precision = np.eye(4) + 0.3
    terms = [
        ModelTerm.of_columns("x", "level", rng.normal(size=(n, 2)), Prior(2.0, mean=0.5)),
        ModelTerm("market", "level", markets, Prior(3.0), market),
        ModelTerm("nested", "slope", nested.max() + 1, Prior(0.5), nested),
        ModelTerm("hour", "slope", 4, Prior(0.7, precision=precision), hour),
    ]
    by, weights, target = {"level": np.ones(n), "slope": rng.normal(size=n)}, *rng.random((2, n))
    layout = CoefficientLayout(terms, [market])
    spreads = {term.name: term.prior.spread for term in terms}
    means, posterior = NormalEquations(layout, terms, by, weights, target).solve(spreads)

    x = np.column_stack([by[t.role] * t.apply(unit) for t in terms for unit in np.eye(t.size)])
    prior = block_diag(*(np.eye(t.size) / t.prior.spread**2 for t in terms[:3]), precision / 0.49)
    covariance = np.linalg.inv(x.T @ (weights[:, None] * x) + prior)
    centre = np.concatenate([np.full(t.size, t.prior.mean) for t in terms])
    expected = covariance @ (x.T @ (weights * target) + prior @ centre)
    assert layout.n_blocks == markets * (markets > 1)
    assert np.concatenate(list(means.values())) == pytest.approx(expected, abs=1e-7)
    variances = np.concatenate(list(posterior.variances().values()))
    assert variances == pytest.approx(np.diag(covariance))
    draws = np.vstack(list(layout.unpack(posterior.deviations(4000, rng)).values()))
    assert (
        np.abs(np.corrcoef(draws) - covariance / np.sqrt(np.outer(variances, variances))).max()
        < 0.09
    )
