import numpy as np
import pytest

from fee_econ.errors import SettingError
from fee_econ.estimators.deep_iv import DeepIV
from fee_econ.online import AaI, Market, load_policy
from fee_econ.online.models.deep_demand import clearing_fee

CURVED = Market(lambda x: 12 + 4 * x[:, 0], 1, demand_slope=-0.2, supply_slope=0.2, curvature=0.5)


def test_clearing_a_known_curve_gives_the_markets_best_fee():
    market = CURVED.replace(demand_variance=0.0)
    rounds, grid = market.draw(20), np.linspace(0, 6, 101)
    prices = rounds.demand_intercept[:, None] - 0.2 * grid - 0.5 * grid**2
    fees = clearing_fee(grid, prices, rounds.supply_intercept, np.full(20, 0.2))
    np.testing.assert_allclose(fees, market.best_fee(rounds), rtol=1e-3)
    assert not clearing_fee(grid, prices, np.full(20, 99.0), np.ones(20)).any()


def test_a_rising_curve_is_held_level():
    grid = np.linspace(0, 10, 101)
    assert clearing_fee(grid, 8 + grid[None], np.zeros(1), np.ones(1)) == pytest.approx(4)


@pytest.mark.slow
def test_deep_iv_learns_curved_demand_and_is_restored(play, tmp_path):
    learner = DeepIV(ensemble=2, width=8, blocks=1, max_epochs=25)
    policy = AaI(demand=learner, warmup=1_500, warmup_fee=12.0, min_rounds=500)
    play(policy, CURVED, 1_600)
    log = policy.audit_log.to_frame()[1_500:]
    rounds = CURVED.draw(1_600, seed=5)[1_500:]
    best = CURVED.expected_revenue(rounds, CURVED.best_fee(rounds)).sum()
    assert CURVED.expected_revenue(rounds, log["greedy"]).sum() > 0.99 * best
    assert CURVED.expected_revenue(rounds, rounds.margin / 2).sum() < 0.95 * best

    policy.save(tmp_path / "policy")
    restored = load_policy(tmp_path / "policy")
    np.testing.assert_array_equal(play(restored, CURVED, 2_100), play(policy, CURVED, 2_100))
    assert restored.audit_log.refits["round"].tolist() == [1_500, 2_010]


def test_deep_iv_waits_quietly_for_enough_rounds_and_checks_its_settings_at_once(play):
    policy = AaI(demand=DeepIV())
    play(policy, CURVED, 20)
    assert policy.audit_log.refits["status"].tolist() == ["waiting"]
    with pytest.raises(SettingError, match="backbone"):
        AaI(demand=DeepIV("forest"))
