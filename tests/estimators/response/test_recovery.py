"""Against known truth, in markets that the model was not written for."""

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.errors import EstimationError


def proportional(usual, fee, frame):
    return usual * np.exp(-0.2 * (fee - 3))


def near(fit, truth, errors=3):
    return abs(fit.semi_elasticity - truth) < errors * fit.std_error


@pytest.mark.parametrize("name", ["sparse", "retry", "members", "no_effect", "lunch_inelastic"])
def test_the_lasting_semi_elasticity_is_recovered(name):
    world = fe.data.simulate_world(name, 2)
    fit = fe.FeeResponse().fit(world.panel())
    assert near(fit, world.semi_elasticity()) and fit.std_error < 0.025


@pytest.mark.parametrize(
    ("shape", "orders"),
    [
        ("proportional", proportional),
        ("additive", lambda usual, fee, frame: usual - 8 * (fee - 3)),
        ("curved", lambda usual, fee, frame: usual * np.where(fee > 3.2, 0.7, 1.0)),
    ],
)
def test_the_data_chooses_the_shape_and_the_curve_is_right(shop, shape, orders):
    panel = shop(orders)
    fit = fe.FeeResponse().fit(panel)
    assert fit.shape == shape
    usual = 50 * np.exp(0.8 * np.sin(panel.column("t").dt.hour.to_numpy() / 24 * 2 * np.pi))
    for fee in (2.0, 3.0, 3.5):
        truth = orders(usual, np.full(len(panel), fee), None)
        assert np.mean(np.abs(fit.expected_orders(panel, fee) / truth - 1)) < 0.04


def test_the_papers_market_is_a_case():
    panel = fe.simulate_market()
    fit = fe.FeeResponse().fit(panel)
    lost = fit.expected_orders(panel, 9.0) - fit.expected_orders(panel, 11.0)
    assert fit.shape == "additive"
    assert lost.mean() / 2 == pytest.approx(0.5, abs=0.06) and lost.std() < 0.1


def test_segments_differ_only_as_far_as_the_data_shows(switchback):
    alike = switchback[1].segments("hour").semi_elasticity
    table = fe.FeeResponse().fit(fe.data.simulate_world("dinner_elastic", 1).panel())
    slopes = table.segments("hour").semi_elasticity
    assert alike.std() < 0.01
    assert slopes[18:21].mean() == pytest.approx(-0.46, abs=0.06)
    assert slopes[9:15].mean() == pytest.approx(-0.09, abs=0.04)


def test_sensitivity_follows_a_named_feature(shop):
    def orders(usual, fee, frame):
        return usual * np.exp(-(0.2 + 0.08 * frame["x"]) * (fee - 3))

    panel = shop(orders, features=["x"])
    for vary_by, wanted in ((None, -0.08), (["hour"], 0.0)):
        fit = fe.FeeResponse(vary_by, carry_over=False).fit(panel)
        slopes = np.log(fit.expected_orders(panel, 3.5) / fit.expected_orders(panel, 2.5))
        assert np.polyfit(panel.values("x"), slopes, 1)[0] == pytest.approx(wanted, abs=0.02)


def test_orders_put_off_are_found(switchback):
    world = fe.data.simulate_world("retry", 1, size=200)
    low, high = fe.FeeResponse().fit(world.panel()).carry_over_interval()
    # 70% return and 40% of them buy, but the sixth of visits that are returns do not come again.
    assert 0.15 < low < 0.7 * 0.4 / 1.2 < high
    low, high = switchback[1].carry_over_interval()
    assert low < 0 < high


@pytest.mark.parametrize("name", ["members", "percent", "free_over", "selection"])
def test_fees_paid_and_baskets_move_with_the_mix_of_buyers(name):
    world = fe.data.simulate_world(name, 1, days=28, size=200)
    panel = world.panel()
    response = fe.FeeResponse().fit(panel).fee_response(panel)
    for fee in (2.0, 4.0):
        fees, (orders, paid, baskets) = np.full(len(panel), fee), world.totals(fee)
        weights = response.orders(fees)
        for curve, truth in ((response.fee_per_order, paid), (response.basket, baskets)):
            assert np.average(curve(fees), weights=weights) == pytest.approx(
                truth / orders, rel=0.012
            )


def test_a_panel_without_its_empty_periods_is_corrected_if_it_says_so():
    world = fe.data.simulate_world("sparse", 0, cities=30, days=35, size=0.5, sensitivity=0.6)
    panel = world.panel()
    seen = panel.take(panel.quantities > 0)
    assert near(fe.FeeResponse().fit(seen.replace(truncated=True)), world.semi_elasticity())
    assert not near(fe.FeeResponse().fit(seen), world.semi_elasticity())


def test_visits_as_exposure_undo_a_fee_that_follows_them():
    world = fe.data.simulate_world("surge", 1)
    panel = world.panel()
    exposed = panel.replace(panel.frame.assign(visits=world.visits), exposure="visits")
    assert near(fe.FeeResponse().fit(exposed), world.semi_elasticity())
    assert not near(fe.FeeResponse().fit(panel), world.semi_elasticity())


def test_an_instrument_undoes_a_fee_that_follows_demand(shop):
    def fees(frame, rng):
        frame["z"] = rng.choice([-0.5, 0.5], len(frame))
        return 3 + frame["z"] + 0.3 * frame["x"]

    panel = shop(
        lambda u, a, frame: proportional(u, a, frame) * np.exp(0.2 * frame["x"]), fees=fees
    )
    assert near(fe.FeeResponse().fit(panel.replace(instruments=["z"])), -0.2)
    assert not near(fe.FeeResponse().fit(panel), -0.2)


def test_a_weekly_timetable_of_fees_is_not_read_as_their_effect(shop):
    def rush(frame):
        return ((frame["t"].dt.day_of_week >= 4) & (frame["t"].dt.hour >= 18)).to_numpy()

    def orders(usual, fee, frame):
        return proportional(usual, fee, frame) * (1 + 0.3 * rush(frame))

    def fees(frame, rng):
        return 3 + 2 * rush(frame) + rng.choice([-0.3, 0.3], len(frame))

    panel = shop(orders, fees=fees)
    fit = fe.FeeResponse().fit(panel)
    assert near(fit, -0.2)
    low, high = fit.fee_response(panel).support
    assert low[rush(panel.frame)].min() == 4.7 and high[~rush(panel.frame)].max() == 3.3
    with pytest.raises(EstimationError, match="varies only with"):
        fe.FeeResponse().fit(shop(orders, fees=lambda frame, rng: 3.0 + 2 * rush(frame)))


@pytest.mark.slow
def test_intervals_cover_when_fees_stay_put_and_demand_drifts(shop):
    covered = 0
    for seed in range(40):
        drift = pd.Series(np.random.default_rng([seed, 1]).normal(0, 0.3, 364)).ewm(span=20).mean()
        panel = shop(
            lambda u, a, frame, drift=drift: proportional(u, a, frame) * np.exp(drift),
            n=364,
            every="D",
            seed=seed,
            volume=300,
            fees=lambda frame, rng: rng.choice([2.0, 3, 4], 52).repeat(7),
        )
        low, high = fe.FeeResponse().fit(panel).conf_int()
        covered += low < -0.2 < high
    assert covered >= 35


def test_one_row_a_visitor():
    rng = np.random.default_rng(0)
    price = rng.choice([4.0, 6, 8, 10, 12], 20_000)
    chance = 1 / (1 + np.exp(0.5 * (price - 8)))
    frame = pd.DataFrame({"price": price, "bought": rng.random(len(price)) < chance})
    panel = fe.MarketPanel(frame, "price", "bought", "price")
    fit = fe.FeeResponse().fit(panel)
    assert np.abs(fit.expected_orders(panel) - chance).max() < 0.025
    assert not fit.fee_response(panel).basket(price).any()


def test_intervals_cover_when_weekly_fees_straddle_calendar_weeks(shop):
    errors = []
    for seed in range(12):
        drift = np.random.default_rng([seed, 1]).normal(0, 0.04, 84).cumsum().repeat(4)
        panel = shop(
            lambda u, a, frame, drift=drift: proportional(u, a, frame) * np.exp(drift),
            n=336,
            every="6h",
            seed=seed,
            volume=3000,
            fees=lambda frame, rng: rng.uniform(2, 4, 13).repeat(28)[12:348],
        )
        fit = fe.FeeResponse().fit(panel)
        errors.append((fit.semi_elasticity + 0.2) / fit.std_error)
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 1.5


def test_small_counts_do_not_pin_an_additive_slope_at_zero():
    for seed in range(8):
        panel = fe.data.simulate_world("members", seed, days=7, size=4).panel()
        fit = fe.FeeResponse().fit(panel)
        assert fit.std_error > 0.8 * fe.Poisson(cov="classical").fit(panel).std_error
