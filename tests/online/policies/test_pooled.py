import warnings

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize_scalar

from fee_econ.errors import FeeEconWarning
from fee_econ.online import AaI, Market, PooledPolicy, ShadingBuyer, run_experiment, simulate
from fee_econ.online.models.demand import with_ones
from fee_econ.online.models.rows import RoundColumns
from fee_econ.online.models.tobit import _Likelihood, fit_tobit
from fee_econ.online.policies.pooled import wanted_variation
from fee_econ.online.policies.shading import shaded_window


def censored_rows(n):
    """Demand 2 + 3x with slope -1.5 and noise 0.8, under a supply slope that varies."""
    rng = np.random.default_rng(0)
    x, fee, supply_slope = rng.random((n, 1)), rng.uniform(0, 5, n), rng.uniform(0.2, 2, n)
    quantity = np.maximum(2 + 3 * x[:, 0] + 0.8 * rng.normal(size=n) - fee, 0) / (
        supply_slope + 1.5
    )
    zero = np.zeros(n)
    return RoundColumns(
        fee, zero, fee, zero, zero, supply_slope, fee + supply_slope * quantity, quantity, x
    )


def test_the_gradient_of_the_likelihood():
    rows = censored_rows(60)
    likelihood = _Likelihood(rows, with_ones(rows.features), hidden=3, penalty=0.7)
    theta = np.random.default_rng(1).normal(size=13) * 0.5 - np.eye(13)[1]
    numeric = approx_fprime(theta, lambda point: likelihood(point)[0], 1e-4)
    np.testing.assert_allclose(likelihood(theta)[1], numeric, atol=2e-3)


def test_the_likelihood_recovers_censored_demand_under_a_varying_supply_slope():
    rows = censored_rows(8_000)
    assert 0.25 < np.mean(rows.quantity == 0) < 0.4
    fit = fit_tobit(rows, hidden=8, penalty=0.2, previous=None, seed=0)
    assert rows.supply_slope.mean() - 1 / fit.response == pytest.approx(-1.5, abs=0.06)
    assert fit.demand_sd == pytest.approx(0.8, abs=0.04)
    np.testing.assert_allclose(fit.network(np.array([[0.1], [0.9]])), [2.3, 4.7], atol=0.08)


def test_rounds_with_no_sale_do_not_bias_the_slope():
    thin = Market(lambda x: 1.5 + x[:, 0], n_features=1)
    result = simulate(PooledPolicy(30_000, hidden=0), thin)
    assert result.no_sale_share > 0.15 and result.slope == pytest.approx(-1, abs=0.1)


def test_the_standard_error_of_the_slope_is_about_right(market):
    scores = []
    for seed in range(30):
        policy = PooledPolicy(2_500, seed, hidden=0, growth=3)
        simulate(policy, market.replace(supply_variance=seed % 2), seed)
        scores.append((policy.slope + 1) / policy.slope_std_error)
    assert abs(np.mean(scores)) < 0.6 and 0.6 < np.std(scores) < 1.4


def test_it_beats_the_papers_policy_in_both_regimes():
    for variance in (0.0, 1.0):
        markets = [Market.random(seed, supply_variance=variance) for seed in range(100, 104)]
        policies = {"ours": PooledPolicy(5_000), "paper": AaI(5_000, explore=not variance)}
        regret = run_experiment(policies, markets).to_frame().groupby("policy")["regret"].median()
        assert regret["ours"] < 0.6 * regret["paper"]


@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_unit_of_price_does_not_matter(market, factor):
    quiet = market.replace(supply_variance=0)
    plain = simulate(PooledPolicy(2_000, hidden=0), quiet)
    scaled = simulate(PooledPolicy(2_000, hidden=0), quiet.scaled(factor))
    assert scaled.regret / factor == pytest.approx(plain.regret, rel=0.02)


@pytest.mark.parametrize(
    "settings",
    [
        {"supply_slope": 0.0, "supply_variance": 0.0},
        {"demand_variance": 0.0, "supply_variance": 0.0},
        {"demand_slope": -0.01, "supply_slope": 0.01},
        {"demand_slope": -50.0},
        {"supply_intercept": 1_000.0, "demand": lambda x: 1_010 + 3 * x[:, 0]},
    ],
)
def test_it_finds_its_feet_in_awkward_markets(market, settings):
    result = simulate(PooledPolicy(4_000, hidden=0), market.replace(**settings))
    assert result.regret < 0.03 * result.best_revenue and not result.failed_refits


def test_it_explores_only_when_supply_does_not_and_the_band_lets_it_matter(market):
    def spent(variance, **settings):
        policy = PooledPolicy(**{"horizon": 10_000, "hidden": 0} | settings)
        simulate(policy, market.replace(supply_variance=variance))
        return (policy.audit_log.to_frame()["perturbation"] ** 2).sum()

    quiet = spent(0.0)
    assert spent(1.0) < quiet / 4
    assert spent(0.0, max_fee=2.0) < quiet / 4
    assert spent(0.0, horizon=1_000) < quiet / 2


@pytest.mark.parametrize("free", [0.001, 0.25])
def test_the_wanted_variation_minimises_the_total_loss(free):
    def loss(variation):
        return variation + 4 / free * np.log1p(free * 10_000 / variation)

    best = minimize_scalar(loss, bounds=(1, 1_000)).x
    assert wanted_variation(4, free, 10_000) == pytest.approx(best, rel=1e-4)


def test_refits_grow_with_the_logarithm_of_the_horizon(market):
    few, many = (simulate(PooledPolicy(n, hidden=0), market).refits for n in (300, 30_000))
    assert many - few == pytest.approx(np.log(100) / np.log(1.4), abs=1)


def test_it_starts_from_the_initial_fee_and_retreats_from_one_that_sells_nothing(market):
    opening = PooledPolicy(initial_fee=4.0).propose(None, np.zeros(50), 1.0)
    assert set(opening) == {3.0, 5.0}
    result = simulate(PooledPolicy(3_000, hidden=0, initial_fee=500.0), market)
    assert result.regret < 0.03 * result.best_revenue


def test_a_market_that_never_sells_is_reported(market, play):
    dead, policy = market.replace(supply_intercept=100.0), PooledPolicy()
    play(policy, dead, 99)
    with pytest.warns(FeeEconWarning, match="Nothing has sold"):
        play(policy, dead, 120)


def test_shading_is_found_and_left_out(market):
    policy = PooledPolicy(20_000, hidden=0)
    result = simulate(policy, market.replace(buyer=ShadingBuyer(0.9)))
    assert "left out of the fit" in repr(policy)
    assert result.slope == pytest.approx(-1, abs=0.1)
    before, last = policy.audit_log.refits["round"].iloc[-2:]
    assert last == 3 * before


def test_honest_sales_rarely_look_shaded():
    rng, ends = np.random.default_rng(0), [10, 30, 70, 150, 400, 1_000]
    alarms = [shaded_window(np.maximum(rng.normal(1, 1, 1_000), 0), ends) for _ in range(200)]
    assert np.count_nonzero(alarms) <= 1


def test_a_slight_drift_is_not_shading_but_a_deep_dip_is():
    sales = np.random.default_rng(0).normal(5, 1, 6_000)
    sales[-1_000:] -= 0.25
    assert shaded_window(sales, [6_000]) == 0
    sales[-40:] -= 2
    assert shaded_window(sales, [6_000]) >= 32


def test_a_large_first_batch_at_no_fee_is_warned_of():
    features = np.zeros((200, 1))
    with pytest.warns(FeeEconWarning, match="all 200 rounds.*initial_fee"):
        assert not PooledPolicy(1_000).propose(features, 1.0, 1.0).any()
    assert PooledPolicy(1_000, initial_fee=2.0).propose(features, 1.0, 1.0).all()


@pytest.mark.parametrize("proportional", [True, False])
def test_it_warns_once_if_a_fee_loses_a_share_of_sales(proportional):
    policy, rng = PooledPolicy(5_000, max_fee=8.0, initial_fee=3.0), np.random.default_rng(0)
    busy = np.linspace(20, 200, 50)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(12):
            fees = policy.propose(busy[:, None], 25.0, 0.0)
            expected = busy * np.exp(0.2 * (3 - fees)) if proportional else busy + 3 * (3 - fees)
            policy.observe(25 + fees, rng.poisson(expected))
    assert sum("use fee_econ.ResponsePolicy" in str(w.message) for w in caught) == proportional
