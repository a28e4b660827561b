import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.errors import DataError, EstimationError, FeeEconWarning, SettingError
from fee_econ.online import ResponsePolicy, simulate_shop
from fee_econ.online.models.features import clock_hours

BAND = {"min_fee": 1.0, "max_fee": 8.0, "initial_fee": 3.0}
HOURS = pd.DataFrame({"hour": range(24)})


def trade(policy, days, features=HOURS, loss=0.2, volume=2_000, seed=0):
    """Days on which orders are `volume * exp(-loss * fee)`, so that the best fee is `1 / loss`."""
    rng, fees = np.random.default_rng(seed), []
    for _ in range(days):
        fees.append(policy.propose(features))
        policy.observe(rng.poisson(volume * np.exp(-loss * fees[-1])))
    return np.array(fees)


def last_day(policy):
    log = policy.audit_log.to_frame()
    return log[log["policy_day"] == log["policy_day"].max()]


def test_it_finds_each_hours_fee_in_a_simulated_shop():
    world = fe.data.simulate_world("dinner_elastic", days=21, size=200)
    policy = ResponsePolicy(90 * 24, **BAND)
    assert simulate_shop(policy, world).loss(-5) < 0.04
    fees = last_day(policy).set_index("hour")["greedy"]
    assert fees["19"] < 3 and fees["12"] > 6.5


def test_the_unit_of_money_and_the_form_of_the_hour_do_not_matter():
    plain = trade(ResponsePolicy(**BAND), 4)
    cents = ResponsePolicy(**{name: 100 * fee for name, fee in BAND.items()})
    text = pd.DataFrame({"Hour of day": [f"{hour:02}:00" for hour in range(24)]})
    np.testing.assert_allclose(trade(cents, 4, text, loss=0.002), 100 * plain, rtol=1e-3)


def test_labels_of_hours():
    assert clock_hours(["7", "h08", "09:30", "12 am", "7 PM"]) == [7, 8, 9.5, 0, 19]
    assert clock_hours(["lunch", "7"]) is None and clock_hours(["7", "07"]) is None


@pytest.mark.parametrize(
    ("objective", "best"),
    [
        ({"margin": 2.0}, 3.0),
        ({"commission": 0.1, "basket": 30.0}, 2.0),
        ({"max_order_loss": 0.1}, 3 - np.log(0.9) / 0.2),
    ],
)
def test_objectives(objective, best):
    policy = ResponsePolicy(**BAND, **objective)
    trade(policy, 5, volume=50_000)
    assert last_day(policy)["greedy"].mean() == pytest.approx(best, abs=0.2)


def test_a_commission_learns_the_basket_and_the_fee_paid():
    policy, rng = ResponsePolicy(**BAND, commission=0.1), np.random.default_rng(0)
    for _ in range(4):
        fees = policy.propose(HOURS)
        orders = rng.poisson(50_000 * np.exp(-0.2 * fees))
        with pytest.raises(DataError, match="needs the basket"):
            policy.observe(orders)
        policy.observe(orders, price=fees / 2 + 15, paid=fees / 2)
    assert last_day(policy)["greedy"].mean() == pytest.approx(2, abs=0.2)


def test_a_fixed_mean_moves_the_fee_to_where_it_loses_least():
    policy, loss = ResponsePolicy(**BAND, mean_fee=3.0), np.repeat([0.1, 0.5], 12)
    trade(policy, 5, loss=loss)
    fees = last_day(policy)["greedy"]
    assert fees.mean() == pytest.approx(3) and fees[:12].mean() > fees[12:].mean() + 1


@pytest.mark.parametrize(
    "grid", [{}, {"round_to": 0.25}, {"allowed_fees": [0.5, 2.4, 3, 3.6, 4.2, 4.5, 9]}]
)
def test_the_band_the_grid_and_the_largest_move_hold(grid):
    policy = ResponsePolicy(**BAND | {"max_fee": 4.6}, max_move=0.6, **grid)
    fees = trade(policy, 7, loss=0.1)
    assert fees.min() >= 1 and fees.max() <= 4.6 and fees[-1].mean() > 4.2
    assert np.abs(np.diff(fees, axis=0, prepend=3.0)).max() <= 0.6 + 1e-9
    assert not grid or set(fees.ravel()) <= set(grid.get("allowed_fees", np.arange(1, 5, 0.25)))


def test_a_budget_caps_the_true_cost_of_exploring():
    def cost(**budget):
        policy = ResponsePolicy(8 * 24, **BAND, **budget)
        trade(policy, 8, loss=1 / 3)
        log = policy.audit_log.to_frame()
        best, posted = (2_000 * log[n] * np.exp(-log[n] / 3) for n in ("greedy", "fee"))
        return (best - posted).sum(), policy.exploration_cost

    true, expected = cost(budget=500.0)
    assert 0 < true < 500 < cost()[0] and expected <= 500
    assert (trade(ResponsePolicy(**BAND, budget=0.0), 3) == 3).all()


def test_the_move_is_limited_whatever_the_weather():
    policy, rng = ResponsePolicy(**BAND, max_move=0.2), np.random.default_rng(0)
    days = [HOURS.assign(sky=rng.choice(["wet", "dry"], 24), date=f"May {day}") for day in range(5)]
    fees = np.concatenate([trade(policy, 1, day, loss=0.1) for day in days])
    assert np.abs(np.diff(fees, axis=0)).max() <= 0.2 + 1e-9


def test_a_new_market_borrows_what_others_learned():
    policy = ResponsePolicy(**BAND)
    trade(policy, 5, HOURS.assign(city="Leeds"))
    trade(policy, 1, pd.concat([HOURS.assign(city=name) for name in ("Leeds", "York")]))
    assert last_day(policy).query("city == 'York'")["greedy"].mean() == pytest.approx(5, abs=0.5)


def test_it_follows_a_jump_in_sensitivity_and_ignores_one_in_volume():
    policy = ResponsePolicy(**BAND)
    trade(policy, 8, loss=1 / 3)
    trade(policy, 4, loss=1 / 3, volume=6_000, seed=1)
    assert policy.changes.empty
    assert last_day(policy)["greedy"].mean() == pytest.approx(3, abs=0.3)
    trade(policy, 6, loss=2 / 3, volume=6_000 * np.e, seed=2)
    assert policy.changes["policy_day"].iloc[0] in (11, 12)
    assert last_day(policy)["greedy"].mean() == pytest.approx(1.5, abs=0.2)


def test_hours_that_differed_before_a_change_are_not_taken_to_be_alike_after_it():
    def least_spread(loss):
        policy = ResponsePolicy(**BAND)
        trade(policy, 12, loss=loss)
        trade(policy, 8, loss=2 * loss, seed=1)
        assert not policy.changes.empty
        return policy._learner._model.fit._model.design.choices.least_spreads["hour"]

    assert least_spread(np.where(HOURS["hour"] < 12, 0.15, 0.45)) > 0.2
    assert least_spread(0.25) < 0.05


def test_it_starts_from_a_pilot():
    world = fe.data.simulate_world("switchback", days=28)
    policy = ResponsePolicy(**BAND)
    policy.learn_from(world.panel())
    assert 4.3 < policy.propose(world.cells.drop(columns="posted").tail(24)).mean() < 5.5
    assert policy.rounds == 0
    with pytest.raises(DataError, match="history already"):
        policy.learn_from(world.panel())


def test_one_fee_a_day_and_one_hour_a_call():
    daily = ResponsePolicy(**BAND)
    trade(daily, 16, pd.DataFrame(index=[0]))
    assert last_day(daily)["greedy"].item() == pytest.approx(5, abs=0.8)
    hourly = ResponsePolicy(**BAND)
    for hour in (0, 1, 2, 0, 1):
        hourly.propose(pd.DataFrame({"hour": [hour]}))
    assert hourly.pending["policy_day"].tolist() == [0, 0, 0, 1, 1]


def test_dated_rounds_keep_their_fee_and_move_day_by_day():
    week = pd.DataFrame({"at": pd.date_range("2025-03-03", periods=168, freq="h", tz="UTC")})
    policy = ResponsePolicy(**BAND, max_move=0.3)
    fees = policy.propose(week)
    assert np.abs(np.diff(fees.reshape(7, 24), axis=0)).max() <= 0.3 + 1e-9
    np.testing.assert_array_equal(policy.propose(week.iloc[:100:-1]), fees[:100:-1])
    assert len(policy.pending) == 168


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(0, 59), min_size=1, max_size=40), max_size=5))
def test_orders_count_once_in_any_order_and_any_parts(deliveries):
    policy = ResponsePolicy(**BAND)
    for _ in range(2):
        policy.propose(HOURS[:6])
    for ids in map(np.array, deliveries):
        receipt = policy.observe(np.ones(len(ids)), rounds=ids % 12, ids=ids)
        assert receipt.counted + receipt.repeated == len(ids)
    reported = pd.Series(sorted({order for ids in deliveries for order in ids}), dtype=int)
    counts = policy.audit_log.to_frame().set_index("round")["quantity"]
    assert counts.to_dict() == (reported % 12).value_counts().to_dict()


def test_late_outcomes_teach_what_prompt_ones_do():
    prompt, late = ResponsePolicy(**BAND), ResponsePolicy(**BAND)
    for policy in (prompt, late):
        fees = np.concatenate([policy.propose(HOURS) for _ in range(2)])
    orders = np.random.default_rng(0).poisson(500 * np.exp(-0.2 * fees))
    prompt.observe(orders, rounds=range(48))
    late.observe(orders[24:])
    late.observe(orders[23::-1] + 7, rounds=range(23, -1, -1))
    assert late.observe(orders, rounds=range(48)) == (24, 24, 0)
    np.testing.assert_array_equal(late.propose(HOURS), prompt.propose(HOURS))


def test_a_report_too_old_to_recognise_is_left_out_and_counted():
    policy = ResponsePolicy(**BAND)
    policy.propose(pd.DataFrame({"at": pd.date_range("2025-01-01", periods=30)}))
    policy.observe(np.full(29, 5), rounds=[0, *range(2, 30)], ids="app")
    assert policy.observe([5, 4], rounds=[0, 1], ids="app") == (1, 0, 1)
    assert policy.audit_log.to_frame()["quantity"].tolist()[:2] == [5, 4]


def test_a_named_part_is_corrected_and_leaves_no_trace():
    policy = ResponsePolicy(**BAND)
    policy.propose(HOURS)
    policy.observe([40, 21], rounds=[0, 0], ids=["app", "web"], paid=[3.0, 1e300])
    assert policy.observe([40, 20], rounds=[0, 0], ids=["app", "web"], paid=3.0) == (1, 1, 0)
    assert policy.audit_log.to_frame()[["quantity", "paid"]].to_numpy().tolist() == [[60, 3]]


def test_the_hold_out_measures_the_gain_even_of_rounds_no_longer_kept():
    policy = ResponsePolicy(12 * 24, **BAND, holdout=0.25, keep=120)
    fees = trade(policy, 12)[1:]
    truth = (2_000 * (fees * np.exp(-0.2 * fees) - 3 * np.exp(-0.6))).sum()
    earned = policy.earnings()
    assert 0.5 * truth < earned.low < truth < earned.high < 1.5 * truth
    assert earned.held_out == (fees == 3).sum() and len(policy.audit_log) == 120
    assert "at any time" in repr(policy) and "no longer kept" in repr(policy.audit_log)


def test_the_audit_log_goes_into_analyze():
    world = fe.data.simulate_world("switchback_tuned", days=14, size=300)
    policy = ResponsePolicy(**BAND)
    simulate_shop(policy, world)
    fit = fe.analyze(policy.audit_log.to_panel(simulated=True)).response
    assert abs(fit.semi_elasticity - world.semi_elasticity()) < 3 * fit.std_error < 0.1


def test_a_failed_fit_keeps_the_fees_and_is_tried_again(monkeypatch):
    def diverge(*_, **__):
        raise EstimationError("It diverged.")

    policy = ResponsePolicy(**BAND)
    trade(policy, 2)
    before = last_day(policy)["greedy"].tolist()
    with monkeypatch.context() as patch, pytest.warns(FeeEconWarning, match="It diverged"):
        patch.setattr(fe.FeeResponse, "fit", diverge)
        trade(policy, 1)
    assert last_day(policy)["greedy"].tolist() == before and "failed" in repr(policy)
    trade(policy, 1)
    assert "failed" not in repr(policy)


def test_a_shop_with_no_orders_stays_near_its_fee():
    assert np.ptp(trade(ResponsePolicy(**BAND), 3, volume=0)) <= 1.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.propose(np.ones((3, 1))), "must be a pandas DataFrame"),
        (lambda p: p.propose(HOURS.assign(rain=1)), "earlier rounds had"),
        (lambda p: p.propose(pd.DataFrame({"hour": [1, None]})), "row 1"),
        (lambda p: p.observe([1, 2]), "24 rounds"),
        (lambda p: p.observe([-1], rounds=[0]), "negative"),
        (lambda p: p.observe([np.nan], rounds=[0]), "finite"),
        (lambda p: p.observe([1], rounds=[24]), "no round 24"),
        (lambda p: p.observe([1, 2], rounds=[0, 0]), "given twice"),
        (lambda p: p.observe([1, 2], rounds=[0, 0], ids=["a"]), "one for each"),
        (lambda p: p.observe(np.zeros(24)), "other outcomes already"),
        (lambda p: p.fresh().observe([1]), "no proposal"),
        (lambda p: p.fresh().propose(HOURS.assign(fee=1)), "Rename that feature"),
    ],
)
def test_bad_input_changes_nothing(call, message):
    policy = ResponsePolicy(**BAND)
    trade(policy, 1)
    before = policy.audit_log.to_frame()
    with pytest.raises(DataError, match=message):
        call(policy)
    pd.testing.assert_frame_equal(policy.audit_log.to_frame(), before)
    assert policy.pending.empty


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_fee": None}, "max_fee must be a finite number"),
        ({"initial_fee": 9}, "outside the range"),
        ({"allowed_fees": [3, 20]}, "at least two"),
        ({"allowed_fees": [3, 5], "max_move": 1}, "cannot cross"),
        ({"allowed_fees": [2, 4], "holdout": 0.1}, "must be allowed"),
        ({"holdout": 1}, "between 0 and 1"),
        ({"holdout": 0.1, "initial_fee": None}, "give it"),
        ({"commission": 20}, "share from 0 to 1"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises(SettingError, match=message):
        ResponsePolicy(**BAND | changes)
