import numpy as np
import pandas as pd
from hypothesis import given, settings, strategies as st

from fee_econ.estimators.fixed_effects import Effects, fitted_means


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(0, 999))
def test_a_sweep_is_least_squares_on_dummies(sizes, seed):
    rng = np.random.default_rng(seed)
    sets = [rng.integers(size, size=60) for size in sizes]
    weights, values = rng.uniform(0.5, 2, 60), rng.normal(size=(1, 60))
    dummies = np.hstack([pd.get_dummies(codes, dtype=float) for codes in sets])
    roots = np.sqrt(weights)
    slopes, _, rank, _ = np.linalg.lstsq(dummies * roots[:, None], values[0] * roots)
    left, effects = values[0] - dummies @ slopes, Effects(sets)
    for _ in range(2):  # The second time, only rounding error is left to take out.
        effects.remove(values, weights, 1e-12, rounding=1e-13)
        assert np.allclose(values[0], left, atol=1e-8)
    assert effects.rank == rank if len(sets) < 3 else effects.rank >= rank


def test_fitted_means_recover_a_product_even_with_an_empty_level():
    market, hour = np.divmod(np.arange(6), 3)
    orders = np.array([2.0, 5])[market] * np.array([0.0, 1, 3])[hour]
    assert np.allclose(fitted_means(orders, np.ones(6), [market, hour], 4), orders)
    assert np.allclose(fitted_means(orders, np.ones(6), [], 1), orders.mean())
