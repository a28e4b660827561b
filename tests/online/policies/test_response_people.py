"""`ResponsePolicy` where orders move between markets, or customers come back less."""

import numpy as np
import pandas as pd
import pytest

from fee_econ.errors import DataError, SettingError
from fee_econ.online import ResponsePolicy, load_policy
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.reports import GROUPS, Reports
from fee_econ.online.policies.response.audit import allowing, earnings, holdout_sums
from fee_econ.online.policies.response.customers import customer_sums, lasting_loss

BAND = {"min_fee": 1.0, "max_fee": 8.0, "initial_fee": 3.0}
BY_CUSTOMER = BAND | {"holdout": 0.25, "holdout_by": "customer"}
ZONES = pd.DataFrame({"hour": np.repeat(range(12), 4), "zone": list("abcd") * 12})


def history_of(**columns):
    history = OrderHistory()
    history.append(columns, {"hour": columns.pop("hour", columns["day"] * 0)})
    return history


def test_orders_that_move_are_not_taken_for_orders_lost():
    policy, rng = ResponsePolicy(**BAND, holdout=0.2), np.random.default_rng(0)
    for _ in range(6):
        fees = policy.propose(ZONES).reshape(12, 4)
        others = (fees.sum(axis=1, keepdims=True) - fees) / 3
        policy.observe(rng.poisson(3_000 * np.exp(-0.4 * fees + 0.2 * others)).ravel())
    log = policy.audit_log.to_frame()
    assert log["greedy"].tail(48).mean() == pytest.approx(5, abs=0.5)
    held = log.groupby(["policy_day", "hour"])["holdout"].mean()
    assert set(held) == {0, 1}


def test_markets_are_held_out_together_though_priced_apart():
    policy = ResponsePolicy(**BAND, holdout=0.5)
    for day in pd.date_range("2025-03-03", periods=2):
        for zone in "ab":
            hours = pd.DataFrame({"at": pd.date_range(day, periods=24, freq="h"), "zone": zone})
            policy.propose(hours)
        waiting = policy.pending
        policy.observe(np.full(48, 50), rounds=waiting["round"])
    first, second = waiting["holdout"].to_numpy().reshape(2, 24)
    assert first.any() and (first == second).all()


def reported(fall, seed, days=56):
    """The report on a fee of 4.5 in place of 3, which loses a fifth at once and `fall` later."""
    rng, policy = np.random.default_rng(seed), ResponsePolicy(24 * days, **BAND, holdout=0.2)
    day, hour = np.divmod(np.arange(24 * days), 24)
    held, first = rng.random(len(day)) < 0.2, 200 * rng.lognormal(0, 0.04, days)[day]
    left = first * (1 - fall * (1 - np.exp(-day / 14)))
    fees, kept = np.where(held, 3, 4.5), np.where(held, 1, 0.8)
    history = history_of(
        day=day,
        slot=hour,
        fee=fees,
        holdout=held,
        quantity=rng.poisson(left * kept),
        expected=left * kept,
        usual_earnings=3 * left,
    )
    found = earnings(holdout_sums(history, policy, len(day)), len(day), 0.95)
    return allowing(found, history, policy), (fees * kept * left - 3 * first).sum()


def test_a_hold_out_of_hours_claims_no_gain_that_lost_customers_undo():
    for seed in range(20):
        said, truth = reported(0.25, seed)
        assert said.low < truth < 0 < said.low + said.allowance
    assert not said.lasting and "not a lasting gain" in repr(said) and "gives up" in repr(said)
    assert all(reported(0.0, seed)[0].low > 0 for seed in range(20))


def test_markets_held_out_alone_cannot_show_that_a_cut_paid():
    policy, held = ResponsePolicy(**BAND, holdout=0.25), np.arange(800) % 4 == 0
    for together, claimed in ((False, False), (True, True)):
        history = history_of(
            day=np.arange(800) // 8,
            market=np.arange(800) % 8,
            fee=np.where(held, 3, 2),
            holdout=held,
            together=together,
            quantity=np.where(held, 50, 110),
            usual_earnings=160,
        )
        found = earnings(holdout_sums(history, policy, 800), 800, 0.95)
        assert found.low > 0 and (allowing(found, history, policy).low > 0) == claimed


def test_the_error_of_hours_held_out_together_counts_their_common_luck():
    rng, policy, misses = np.random.default_rng(0), ResponsePolicy(**BAND, holdout=0.2), []
    day, hour, _ = np.indices((20, 24, 10)).reshape(3, -1)
    for _ in range(60):
        held, luck = (rng.random(480) < 0.2).repeat(10), rng.lognormal(0, 0.2, 480).repeat(10)
        history = history_of(
            day=day,
            hour=hour,
            fee=np.full(len(day), 3.0),
            holdout=held,
            together=True,
            quantity=rng.poisson(100 * luck),
            usual_earnings=300,
        )
        said = earnings(holdout_sums(history, policy, len(day), "hour"), len(day), 0.95)
        misses.append(not said.low < 0 < said.high)
    assert sum(misses) <= 2


def customers_history(later, seed, days=56):
    """Groups whose keenness differs, at a fee of 5 that loses 10% a unit at once, and `later`."""
    rng, day = np.random.default_rng(seed), np.arange(days)
    kept = np.exp(-0.2 - 2 * later * (1 - np.exp(-day / 14)))
    sizes = np.repeat([30, 10], GROUPS)
    usual = rng.gamma(20 * sizes, 1 / 20)
    orders = rng.poisson(usual * np.where(sizes == 30, kept[:, None], 1)).ravel()
    paid = orders * np.tile(np.where(sizes == 30, 5, 3), days)
    history = history_of(
        day=day, fee=np.full(days, 5.0), quantity=1, expected=np.exp(-0.2), usual_orders=1
    )
    rounds, groups = np.indices((days, 2 * GROUPS)).reshape(2, -1)
    history.reports = Reports(groups, rounds, np.array([orders, paid, 0 * paid], float), groups)
    return history, usual[:GROUPS].sum() * (5 * kept - 3).sum()


@pytest.mark.parametrize("later", [0.0, 0.1])
def test_a_hold_out_by_customer_measures_the_lasting_loss_and_the_gain(later):
    policy, losses, misses = ResponsePolicy(56, **BY_CUSTOMER), [], 0
    for seed in range(40):
        history, truth = customers_history(later, seed)
        said = earnings(customer_sums(history, policy), 56, 0.95)
        misses += not said.low < truth < said.high
        losses.append(lasting_loss(history, policy, 0.1))
    assert misses <= 1 and said.high - said.low < 0.3 * said.baseline
    assert np.mean(losses) == pytest.approx(later, abs=0.005)


def test_a_lasting_loss_lowers_the_fee_and_survives_saving(tmp_path):
    policy, rng = ResponsePolicy(**BY_CUSTOMER), np.random.default_rng(0)
    customers, hours = np.arange(600), pd.DataFrame({"hour": range(12)})
    held, hour, used_to = policy.held_out(customers), customers % 12, 0.0
    for _ in range(20):
        fees = policy.propose(hours)
        loss = np.where(held, 0, 0.2 * (fees[hour] - 3) + 0.1 * used_to)
        orders = rng.poisson(500 * np.exp(-loss) / np.bincount(2 * hour + held)[2 * hour + held])
        policy.observe(
            orders * np.where(held, 1, 3), rounds=policy.last_rounds[hour], customers=customers
        )
        used_to += (fees.mean() - 3 - used_to) / 14
    policy.save(tmp_path / "policy")
    np.testing.assert_array_equal(
        load_policy(tmp_path / "policy").propose(hours), policy.propose(hours)
    )
    assert 2.8 < policy.pending["greedy"].mean() < 4.2
    assert policy.earnings().lasting and "lost later" in repr(policy)


def test_held_out_orders_are_kept_apart_corrected_and_remembered():
    policy, customers = ResponsePolicy(**BY_CUSTOMER), [f"c{number}" for number in range(4_000)]
    held = policy.held_out(customers)
    assert held.mean() == pytest.approx(0.25, abs=0.02)
    assert (policy.held_out([7, "7", 7.0]) == policy.held_out([7])).all()
    pair = [customers[held.argmin()], customers[held.argmax()], None]
    fees = policy.propose(pd.DataFrame({"at": pd.date_range("2025-01-01", periods=40)}))
    for day in range(40):
        for counts in ([9, 9, 9], [6, 2, 1]):
            policy.observe(counts, rounds=[day] * 3, customers=pair)
    assert policy.observe([5], rounds=[0], customers=pair[1:2]).too_late == 1
    assert (policy.audit_log.to_frame()["quantity"] == 7).all() and policy.orders == 40 * 9
    said = policy.earnings()
    assert said.gain == pytest.approx(6 * fees.sum() - 3 * 40 * 2 * 3) and said.low == -np.inf


def test_a_customer_may_order_twice_and_zeros_take_nothing_away():
    policy = ResponsePolicy(**BY_CUSTOMER)
    policy.propose(ZONES)
    for _ in range(2):
        policy.observe([1] * 4, rounds=[0] * 4, customers=["ann", "ann", None, None])
        policy.observe(np.zeros(48))
    assert policy.orders == 4 and policy.pending.empty


def test_mistakes_with_customers():
    with pytest.raises(SettingError, match="needs its share"):
        ResponsePolicy(**BAND, holdout_by="customer")
    for settings, customers, message in (
        (BAND, ["ann"], "holdout_by='customer'"),
        (BY_CUSTOMER, None, "Pass customers="),
        (BY_CUSTOMER, ["ann", "bo"], "each of 1 counts"),
    ):
        policy = ResponsePolicy(**settings)
        policy.propose(ZONES)
        with pytest.raises(DataError, match=message):
            policy.observe([1], rounds=[0], customers=customers)
