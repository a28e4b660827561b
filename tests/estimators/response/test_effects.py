"""Orders that move or wait, and sensitivity that changes, against known truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.errors import DataError
from fee_econ.estimators.response.links import RowPool, neighbour_pairs
from fee_econ.protocols import Spillover

PROFIT = {"margin": 4.0, "free_mean": True}
RING = pd.DataFrame({"from": list("abcd"), "to": list("bcda")})


def zones(moved=0.0, waits=0.0, later=1.0, start=14, seed=0, days=21):
    """Four zones in a ring. A unit of fee loses 8% of orders; `later` times that from `start`."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2025-03-03", periods=12 * days, freq="2h")
    change = rng.choice([-1.5, -0.5, 0.5, 1.5], (len(times), 4))
    elapsed = np.asarray((times - times[0]) / pd.Timedelta("1D"))[:, None]
    done = elapsed / days if start is None else elapsed >= start
    rate = np.exp(-0.08 * (1 + (later - 1) * done) * change)
    rate *= 1 + moved * ((np.roll(change, 1, 1) + np.roll(change, -1, 1)) / 2 - change)
    rate *= 1 + waits * ((np.roll(change, 2, 0) + np.roll(change, 3, 0)) / 2 - change)
    frame = pd.DataFrame({"t": times.repeat(4), "zone": list("abcd") * len(times)})
    frame = frame.assign(fee=4 + change.ravel(), price=29 + change.ravel())
    frame["orders"] = rng.poisson(200 * rate.ravel())
    return fe.MarketPanel(frame, "price", "orders", "fee", time="t", market="zone")


def covers(fit, truth):
    low, high = fit.conf_int(0.99)
    return low < truth < high and high - low < 0.06


def test_nothing_is_found_in_separate_steady_markets():
    panel = zones()
    fit, plain = fe.FeeResponse().fit(panel), fe.FeeResponse(moves=False, drift=False).fit(panel)
    assert (fit.moved_share, fit.sensitivity_change) == (0, None)
    assert fit.semi_elasticity == plain.semi_elasticity
    assert fit.lost_orders().loc["moved"].tolist() == pytest.approx([0, 0, 0.01], abs=0.008)


@pytest.mark.parametrize("neighbours", [None, RING])
def test_orders_that_move_are_not_lost(neighbours):
    panel = zones(moved=0.08)
    fit = fe.FeeResponse(neighbours=neighbours).fit(panel)
    assert covers(fit, -0.08) and fit.moved_share == pytest.approx(0.5, abs=0.06)
    assert fit.lost_orders()["share"].tolist() == pytest.approx([0.08, 0.08, 0], abs=0.015)
    assert {*map(tuple, fit.moves_between.to_numpy())} == {
        *map(tuple, neighbour_pairs(RING, panel).to_numpy())
    }
    naive = fe.FeeResponse(moves=False).fit(panel)
    assert fe.plan_ahead(naive, panel, **PROFIT).fees.mean() < 4
    assert fe.plan_ahead(fit, panel, **PROFIT).fees.mean() > 5


def test_a_wrong_table_of_neighbours_does_not_hide_moves():
    across = pd.DataFrame({"from": ["a", "b"], "to": ["c", "d"]})
    assert covers(fe.FeeResponse(neighbours=across).fit(zones(moved=0.08)), -0.08)


def test_a_rise_in_one_market_sends_its_orders_next_door():
    panel = zones(moved=0.08)
    rows = fe.future_rows(panel)
    response, zone = fe.FeeResponse().fit(panel).fee_response(rows), rows.column("zone")
    added = pd.Series(
        response.orders(rows.fees + (zone == "a").to_numpy()) / response.orders(rows.fees)
    )
    assert added.groupby(zone.to_numpy()).mean().tolist() == pytest.approx(
        [0.85, 1.04, 1, 1.04], abs=0.02
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [(RING.assign(km=1), "two columns"), (RING + "x", "Spell the markets"), (RING[:0], "0 rows")],
)
def test_a_bad_table_of_neighbours_is_refused(table, message):
    with pytest.raises(DataError, match=message):
        fe.FeeResponse(neighbours=table).fit(zones())


def test_orders_that_wait_for_hours_are_not_lost():
    fit = fe.FeeResponse().fit(zones(waits=0.06))
    assert covers(fit, -0.08)
    assert fit.lost_orders().at["put off", "share"] == pytest.approx(0.06, abs=0.02)


def test_an_effect_that_cannot_be_ruled_out_widens_one_side():
    panel = zones(days=4)
    plans = [
        fe.plan_ahead(fe.FeeResponse(moves=on, carry_over=on).fit(panel), panel, mean_fee=5.0)
        for on in (True, False)
    ]
    wide, narrow = (np.subtract(plan.order_interval(), plan.order_change) for plan in plans)
    assert wide[1] > 1.03 * -wide[0] and narrow[1] == pytest.approx(-narrow[0])


@pytest.mark.parametrize(("later", "start"), [(2.25, 14), (0.4, 10), (2.5, None)])
def test_plans_rest_on_the_latest_sensitivity(later, start):
    panel = zones(later=later, start=start)
    fit = fe.FeeResponse().fit(panel)
    assert covers(fit, -0.08 * later)
    if start is not None:
        since = fit.sensitivity_change["since"] - pd.Timestamp("2025-03-03")
        assert abs(since.days - start) <= 1
    assert fit.segments()["semi_elasticity"].item() == pytest.approx(fit.semi_elasticity, abs=0.003)
    rows = fe.future_rows(panel)
    higher, lower = (fit.expected_orders(rows, rows.fees + step).sum() for step in (0.5, -0.5))
    assert np.log(higher / lower) == pytest.approx(fit.semi_elasticity, abs=0.01)


@pytest.mark.parametrize(("later", "rejected"), [(1.0, False), (2.5, True)])
def test_held_out_orders_test_the_curve(later, rejected):
    train, test = zones(later=later, start=17).split(0.8)
    plan = fe.optimize_fees(fe.FeeResponse().fit(train), test, **PROFIT)
    new, old = (((f + 4) * np.exp(-0.08 * later * (f - 4))).mean() for f in (plan.fees, test.fees))
    low, high = np.divide(plan.revenue_interval(0.99), plan.observed_revenue)
    assert plan.retest.rejected == rejected and low < new / old - 1 < high
    assert (plan.decision() == "reallocate") != rejected


def test_what_is_passed_on_is_the_rest_of_the_gradient():
    panel = zones(moved=0.08, waits=0.05, days=7)
    fit = fe.FeeResponse(shape="proportional").fit(panel).with_lasting_loss(0.05)
    response, fees = fit.fee_response(panel), panel.fees + 0.3
    values, nudge = np.linspace(1, 2, len(fees)), 1e-6 * (np.arange(len(fees)) == 50)
    spillover = Spillover.of(response, fees)
    own = values @ (spillover.own(fees + nudge, None) - spillover.own(fees, None))
    whole = values @ (response.orders(fees + nudge) - response.orders(fees))
    assert whole - own == pytest.approx(spillover.passed_on(values) @ nudge, rel=1e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.1, 1))
def test_pools_average_and_transpose_whichever_rows_are_missing(seed, kept):
    rng = np.random.default_rng(seed)
    panel = zones(days=2).take(rng.permutation(96)[: int(96 * kept)])
    weights, x, y = rng.uniform(0.1, 5, (3, len(panel)))
    for pool in (
        RowPool.of_groups(panel.markets, weights),
        RowPool.of_others(panel, weights),
        RowPool.of_neighbours(panel, neighbour_pairs(RING, zones(days=1)), weights),
        RowPool.of_earlier(panel, (10_000, 30_000), weights),
    ):
        assert pool.mean(np.ones(len(x))) == pytest.approx(1)
        assert y @ pool.mean(x) == pytest.approx(x @ pool.spread(y))
        assert pool.mean(np.array([x, y]))[1] == pytest.approx(pool.mean(y))


@pytest.mark.slow
def test_a_pilot_draws_markets_together_where_orders_move():
    panel, quick = zones(moved=0.08), {"band": 1.0, "periods": 84, "rehearsals": 4}
    table = fe.design_pilot(panel, fit=fe.FeeResponse().fit(panel), **quick).schedule()
    assert table.groupby("period")["perturbation"].nunique().max() == 1
    table = fe.design_pilot(panel, together=RING.iloc[[0, 2]], **quick).schedule()
    draws = table.pivot(index="period", columns="zone", values="perturbation")
    assert draws["a"].equals(draws["b"]) and not draws["b"].equals(draws["c"])
    fees = table["posted_fee"]
    table["orders"] = np.random.default_rng(0).poisson(200 * np.exp(-0.08 * (fees - 4)))
    run = fe.MarketPanel(
        table.assign(price=25 + fees), "price", "orders", "posted_fee", time="t", market="zone"
    )
    readout = fe.read_pilot(run, table.drop(columns="orders"))
    assert readout.compliance.ok and readout.effects["p_value"].iloc[0] < 0.01
