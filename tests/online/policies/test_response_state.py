import numpy as np
import pandas as pd
import pytest

from fee_econ.errors import SettingError, StorageError
from fee_econ.online import ResponsePolicy, load_policy
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.order_model import discounted
from fee_econ.online.policies.response.audit import earnings, holdout_sums
from fee_econ.storage import load_archive, save_archive

BAND = {"min_fee": 1.0, "max_fee": 8.0, "initial_fee": 3.0}


def test_a_policy_saved_at_every_step_does_as_one_that_never_was(tmp_path):
    def reopened(policy):
        policy.save(tmp_path / "policy")
        return load_policy(tmp_path / "policy")

    logs, features = [], pd.DataFrame({"hour": range(12), "city": "Leeds", "rain": 0.5})
    for between in (reopened, lambda policy: policy):
        policy = ResponsePolicy(**BAND, holdout=0.1, budget=900.0, max_move=1.0, vary_by="hour")
        policy, rng = between(policy), np.random.default_rng(0)
        for _ in range(9):
            fees = policy.propose(features)
            policy = between(policy)
            policy.observe(rng.poisson(300 * np.exp(-0.2 * fees)), ids="app")
            policy = between(policy)
        logs.append(policy.audit_log.to_frame())
    pd.testing.assert_frame_equal(*logs, check_exact=True)


def test_newer_and_incomplete_files_and_changed_settings_are_refused(tmp_path):
    policy, path = ResponsePolicy(**BAND), tmp_path / "policy"
    policy.save(path)
    _, state, arrays = load_archive(path, "response policy", 2)
    for version, kept, message in (
        (3, arrays, "Upgrade"),
        (2, {}, "whole policy"),
        (1, {}, "whole"),
    ):
        save_archive(path, "response policy", version, state, kept)
        with pytest.raises(StorageError, match=message):
            load_policy(path)
    with pytest.raises(SettingError, match="cannot change"):
        policy.max_fee = 9.0


def history_of(n, **columns):
    history = OrderHistory()
    history.append({"fee": np.full(n, 3.0), "quantity": 1.0} | columns, {})
    return history


def test_a_fit_sees_a_bounded_part_of_the_history_and_keeps_the_last_lessons():
    days = np.arange(1_000)
    rows, weights = discounted(history_of(1_000, day=days, perturbation=1), 1_000, 30, [])
    assert rows.tolist() == list(range(879, 1_000)) and weights[-31] == 0.5
    rows, weights = discounted(history_of(1_000, day=days, perturbation=days < 5), 1_000, 30, [])
    assert rows.tolist() == [*range(5), *range(986, 1_000)] and weights.min() > 0.9


def test_the_interval_of_earnings_holds_at_every_look_though_forecasts_are_poor():
    rng, policy, n = np.random.default_rng(0), ResponsePolicy(**BAND, holdout=0.1), 24 * 60
    ever_missed = []
    for _ in range(150):
        usual = np.tile(np.geomspace(3, 150, 24), 60) * rng.lognormal(0, 0.1, 60).repeat(24)
        held = rng.random(n) < 0.1
        fees, orders = np.where(held, 3.0, 4.0), rng.poisson(np.where(held, 1, 0.8) * usual)
        gains = np.cumsum(~held * (4 * 0.8 - 3) * usual)
        history = history_of(n, fee=fees, quantity=orders, holdout=held, usual_earnings=2.5 * usual)
        looks = {
            at: earnings(holdout_sums(history, policy, at), n, 0.95) for at in range(72, n, 72)
        }
        ever_missed.append(any(not e.low < gains[at - 1] < e.high for at, e in looks.items()))
    assert np.mean(ever_missed) <= 0.06
