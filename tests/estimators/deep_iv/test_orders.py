"""The response that plans use, against marketplaces of known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fee_econ import DeepIV, MarketPanel, load_fit, optimize_fees
from fee_econ.data import simulate_world
from fee_econ.protocols import OrderResponse, Response

pytestmark = pytest.mark.slow

NETWORKS = DeepIV(ensemble=2, patience=5)


def semi_elasticity(response, fees):
    return np.log(response.orders(fees + 0.1).sum() / response.orders(fees - 0.1).sum()) / 0.2


@pytest.fixture(scope="module")
def members():
    world = simulate_world("members")
    train, test = world.panel().split()
    return world, train, test, NETWORKS.fit(train)


@pytest.mark.parametrize("goal", [{}, {"commission": 0.05, "free_mean": True}])
def test_a_plans_interval_holds_its_true_gain(members, goal):
    world, train, test, fit = members
    plan, rows = optimize_fees(fit, test, **goal), np.arange(len(train), len(world.posted))
    before, after = (
        world.revenue(fees, rows, goal.get("commission", 0)) / len(rows)
        for fees in (world.posted, np.append(train.fees, plan.fees))
    )
    low, high = plan.revenue_interval()
    assert 0 < low < after - before < high


def test_it_knows_that_members_pay_nothing_and_that_nothing_carries_over(members):
    world, _, test, fit = members
    response, (orders, revenue, _) = fit.fee_response(test), world.totals(3.0)
    assert isinstance(response, OrderResponse) and isinstance(response, Response)
    assert np.median(response.fee_per_order(3.0)) == pytest.approx(revenue / orders, rel=0.03)
    assert np.median(response.basket(3.0)) == pytest.approx(25, rel=0.03)
    assert response.previous is None
    np.testing.assert_allclose(response.counterfactual_orders(test.fees), test.quantities)


def test_a_fit_that_fails_its_held_out_test_gives_an_interval_but_no_cautious_plan(members):
    _, _, test, fit = members
    unsure = replace(fit, first_stage=replace(fit.first_stage, std_error=10.0))
    plan = optimize_fees(unsure, test)
    assert plan.revenue_interval() == optimize_fees(fit, test).revenue_interval()
    assert not plan.response_is_signed and "cannot sign" in plan.notes[0]
    assert not optimize_fees(unsure, test, cautious=True).changes_fees


def test_hours_that_are_alike_are_not_made_to_differ(members):
    _, _, test, fit = members
    response, busy = fit.fee_response(test), test.quantities > 40
    assert np.log(response.orders(4.0) / response.orders(2.0))[busy].std() < 0.02


def test_a_saved_fit_makes_the_same_plan(members, tmp_path):
    _, _, test, fit = members
    fit.save(tmp_path / "fit")
    plans = [optimize_fees(each, test) for each in (fit, load_fit(tmp_path / "fit"))]
    assert plans[0].revenue_interval() == pytest.approx(plans[1].revenue_interval())


def test_orders_put_off_to_the_next_hour_are_counted():
    world = simulate_world("retry", size=200)
    panel = world.panel()
    response = NETWORKS.fit(panel).fee_response(panel)
    assert response.previous[:3].tolist() == [-1, 0, 1]
    assert semi_elasticity(response, panel.fees) == pytest.approx(world.semi_elasticity(), rel=0.2)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_orders_put_off_follow_the_curves_own_shape_at_any_scale(unit):
    rng, n = np.random.default_rng(0), 1500
    fee, rain = rng.choice([0.0, 1, 2, 3], n), rng.normal(size=n)

    def expected(fees):
        own = 100 * np.exp(0.1 * rain - 0.05 * fees) * np.where(fees == 0, 1.3, 1)
        return own + 0.5 * np.roll(130 * np.exp(0.1 * rain) - own, 1)

    columns = {"price": 20 + fee, "orders": unit * rng.poisson(expected(fee)), "fee": fee}
    frame = pd.DataFrame(columns | {"rain": rain, "t": pd.date_range("2025", periods=n, freq="h")})
    panel = MarketPanel(frame, "price", "orders", "fee", ["rain"], time="t")
    response, free = NETWORKS.fit(panel).fee_response(panel), np.zeros(n)
    rise = response.orders(free).sum() / response.orders(free + 1).sum()
    assert rise == pytest.approx(expected(free).sum() / expected(free + 1).sum(), abs=0.04)


def test_the_price_of_an_empty_period_is_ignored(quick):
    panel = simulate_world("switchback", size=3, days=14).panel()
    garbled = panel.frame.assign(total=np.where(panel.quantities > 0, panel.prices, 999.0))
    assert (panel.quantities == 0).any()
    assert quick.fit(panel).slope == quick.fit(panel.replace(garbled)).slope


def test_a_fee_that_follows_demand_is_instrumented_by_its_random_part():
    nudge, shock, rain, noise = np.random.default_rng(0).normal(size=(4, 2000))
    fee = 3 + 0.5 * nudge + 0.5 * shock
    orders = 50 * np.exp(0.2 * rain - 0.2 * (fee - 3) + 0.2 * shock)
    columns = {"price": 20 + fee + noise, "orders": orders, "fee": fee}
    frame = pd.DataFrame(columns | {"rain": rain, "nudge": nudge})
    panel = MarketPanel(frame, "price", "orders", "fee", ["rain"], instruments=["nudge"])
    fit = NETWORKS.fit(panel)
    assert semi_elasticity(fit.fee_response(panel), fee) == pytest.approx(-0.2, rel=0.15)
    assert "only through the fee" in " ".join(optimize_fees(fit, panel).notes)
