import os

import numpy as np
import pandas as pd
import pytest

from fee_econ.errors import FeeEconWarning, SettingError
from fee_econ.online import AaI, FixedFee, Market, MLPDemand, PooledPolicy, run_experiment, simulate
from fee_econ.online.markets import experiment

POLICIES = {"paper": AaI(300, demand=MLPDemand(epochs=10)), "ours": PooledPolicy(300)}
MARKETS = [Market.random(0), Market(lambda x: 6 + x.sum(axis=1))]


def run(**options):
    return run_experiment(POLICIES, MARKETS, runs=2, seed=7, **options).to_frame()


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)


@pytest.fixture(scope="module")
def serial():
    return run()


def test_a_run_in_a_stack_is_the_same_run_alone(serial):
    for name, policy in POLICIES.items():
        alone = simulate(policy.fresh(seed=9), MARKETS[1], seed=9)
        assert serial.set_index(["policy", "run"]).loc[(name, 2), "regret"] == alone.regret


def test_policies_face_common_random_numbers(serial):
    best = serial.pivot(index="run", columns="policy", values="best_revenue")
    assert (best["paper"] == best["ours"]).all() and best["ours"].is_unique


@pytest.mark.slow
def test_the_number_of_workers_changes_nothing(serial):
    assert_same(run(n_jobs=2), serial)


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing(serial):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local, **quiet) as cluster:
        assert_same(run(cluster=cluster.scheduler_address), serial)
        # Demand that is the id of the process shows where the run took place.
        (worker,) = cluster.workers.values()
        telltale = Market(lambda x: os.getpid(), supply_variance=0)
        found = run_experiment({"": FixedFee(1, fee=0.0)}, telltale, cluster=cluster)
        assert found.simulations[""][0].best_revenue == pytest.approx(worker.pid**2 / 8, rel=1e-9)


def test_an_interrupted_experiment_resumes(serial, tmp_path, monkeypatch):
    played, play = [], experiment._play

    def interrupted_once(task):
        played.append(len(task))
        if len(played) == 3:
            raise KeyboardInterrupt
        return play(task)

    monkeypatch.setattr(experiment, "_play", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 5
    assert_same(run(checkpoint=tmp_path), serial)
    assert sum(played[3:]) == 3

    next(tmp_path.iterdir()).write_bytes(b"torn")
    with pytest.warns(FeeEconWarning, match="repeated"):
        assert_same(run(checkpoint=tmp_path), serial)


def test_a_checkpoint_serves_no_other_run(tmp_path):
    def regret(fee=2.0, level=9.0, seed=0, **settings):
        market = Market(lambda x: level, **settings)
        found = run_experiment({"": FixedFee(20, fee=fee)}, market, seed=seed, checkpoint=tmp_path)
        return found.simulations[""][0].regret

    variants = [
        regret(),
        regret(fee=3.0),
        regret(level=8.0),
        regret(seed=1),
        regret(supply_slope=2),
    ]
    assert len(set(variants)) == 5 and regret() == variants[0]


def test_progress_is_shown_unless_turned_off(capsys, monkeypatch):
    bar = experiment.tqdm
    monkeypatch.setattr(experiment, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    for progress in (True, False):
        run_experiment({"": FixedFee(5, fee=1.0)}, MARKETS, progress=progress)
        assert ("2/2" in capsys.readouterr().err) is progress


def test_the_band_and_the_power_law():
    market = Market(lambda x: 30.0, supply_variance=0)
    found = run_experiment({"fixed": FixedFee(1_000, fee=12.0)}, market, runs=2)
    assert found.power_law("fixed") == pytest.approx((4.5, 1.0))

    found = run_experiment({"fixed": FixedFee(100, fee=1.0)}, MARKETS[0], runs=10)
    regret, end = found.to_frame()["regret"], found.curve("fixed").iloc[-1]
    assert end["mean"] == pytest.approx(regret.mean())
    assert end["high"] - end["mean"] == pytest.approx(2.262 * regret.std() / np.sqrt(10), rel=1e-3)
    with pytest.raises(SettingError, match="Did you mean 'fixed'"):
        found.curve("fixd")


def test_a_policy_that_never_learns_is_reported():
    diverging = AaI(20, demand=MLPDemand(learning_rate=1e30, epochs=5))
    with pytest.warns(FeeEconWarning, match="every refit failed"):
        assert "refits failed" in repr(run_experiment({"wild": diverging}, MARKETS))


@pytest.mark.parametrize(
    ("policies", "markets", "message"),
    [
        ({}, MARKETS, "at least one"),
        ({"a": PooledPolicy}, MARKETS, "must be a policy"),
        (POLICIES, [], "markets must be"),
        ({"a": AaI(10), "b": AaI(20)}, MARKETS, "different horizons"),
    ],
)
def test_bad_experiments_are_refused(policies, markets, message):
    with pytest.raises(SettingError, match=message):
        run_experiment(policies, markets)
