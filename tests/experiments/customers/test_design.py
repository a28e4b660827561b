"""Sizing a test by customer, assigning its arms, and looking at it daily."""

import hashlib

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.cli import main
from fee_econ.errors import DataError, SettingError
from fee_econ.experiments.customers.buckets import buckets
from fee_econ.experiments.customers.choice import critical_values

COLUMNS = {"time": "time", "base": "basket", "fee": "fee", "customer": "customer_id"}
ARMS = ["control", "high"]


def test_the_design_foresees_the_error_of_the_test(tables, read):
    log, table = tables(before=28, days=56, band=0.0)
    past = log[log.time < table.assigned_at[0]]
    design = fe.design_customer_test(past, **COLUMNS, commission=0.15, change=1.5, sensitivity=0.08)
    analysis = read(
        log.drop(columns="arm"), table[table.customer_id.isin(past.customer_id)], commission=0.15
    )
    error = (
        analysis.response.effects.std_error["revenue", "high"] / analysis.arms.revenue["control"]
    )
    foreseen = np.sqrt(4 * (design.noise.lasting + design.noise.daily / 28) / design.customers)
    assert foreseen == pytest.approx(error, rel=0.08)
    assert design.chance(7) == 0 < design.chance(14) < design.chance(56)
    assert design.chance(21, design.customers_for(21)) == pytest.approx(0.8, abs=0.01)


def test_a_design_that_cannot_be_made_says_why(tables):
    log = tables()[0]
    with pytest.raises(DataError, match="order again"):
        fe.design_customer_test(log.drop_duplicates("customer_id"), **COLUMNS, change=1)
    with pytest.raises(SettingError, match="change"):
        fe.design_customer_test(log, **COLUMNS, change=0)
    small = fe.design_customer_test(log, **COLUMNS, change=0.2, customers=200)
    assert not small.practical and "falls short" in repr(small)


def test_a_verdict_of_pilot_shows_both_designs(tables, read):
    analysis = read(
        tables(design="flat")[0], every="1d", by="zone", free_mean=True, pilot_periods=28
    )
    days = analysis.customer_design.days
    assert f"would take {days} days, against the pilot's 28" in analysis.conclusion[-1]


def test_daily_looks_for_two_years_keep_the_level():
    days = np.arange(1, 731)
    paths = np.random.default_rng(0).normal(size=(6000, len(days))).cumsum(axis=1) / np.sqrt(days)
    below, above = np.array([critical_values(0.95, day / 14) for day in days]).T
    assert 0.025 < ((paths > below) | (paths < -above)).any(axis=1).mean() < 0.05


def test_a_bucket_is_the_documented_hash_of_any_spelling():
    digest = int(hashlib.sha256(b"spring:1001").hexdigest()[:8], 16)
    assert set(buckets([1001, 1001.0, "1001", " 1001", "1001.0"], "spring")) == {digest / 2**32}


def test_an_arm_depends_on_the_id_and_the_salt_alone():
    def assigned(ids, salt):
        table = fe.assign_arms(
            ids, {"control": 3, "high": 1}, salt=salt, start="2030-01-07", holdout=0.1
        )
        return table.set_index("customer_id").arm

    first, fewer, other = (
        assigned(range(5000), "a"),
        assigned(range(99, 0, -1), "a"),
        assigned(range(5000), "b"),
    )
    assert (first[fewer.index] == fewer).all()
    assert first.value_counts(normalize=True).tolist() == pytest.approx(
        [0.675, 0.225, 0.1], abs=0.02
    )
    assert ((first == "holdout") == (other == "holdout")).all()
    assert (other[first == "high"] == "high").mean() == pytest.approx(0.25, abs=0.04)


def test_a_ramp_ends_as_the_plain_test_and_reads_back(tables, read):
    log, table = tables(band=0.0)
    ramp = {"2025-02-24": 0.2, "2025-03-03": 0.5, "2025-03-10": 1}
    ramped = fe.assign_arms(table.customer_id, ARMS, salt="a", ramp=ramp, holdout=0.05)
    plain = fe.assign_arms(table.customer_id, ARMS, salt="a", start="2025-02-24", holdout=0.05)
    assert ramped.groupby("customer_id").arm.last().tolist() == plain.arm.tolist()
    analysis = read(log.drop(columns="arm"), ramped)
    assert analysis.checks.passed.drop("precision").all() and analysis.decision != "reallocate"
    assert analysis.arms.customers.to_dict() == plain.arm.value_counts().to_dict()


@pytest.mark.parametrize(
    "bad",
    [
        {"arms": ["a"]},
        {"arms": "ab"},
        {"salt": ""},
        {"start": "soon"},
        {"ramp": {"2030-01-01": 2}, "start": None},
    ],
)
def test_bad_assignments_are_refused(bad):
    with pytest.raises(SettingError):
        fe.assign_arms(range(9), **{"arms": ARMS, "salt": "a", "start": "2030-01-07"} | bad)


def test_the_command_assigns_as_python_does(tmp_path):
    ids, out = ["007", "ann", "12", "ann"], tmp_path / "arms.csv"
    pd.DataFrame({"user": ids, "x": 1}).to_csv(tmp_path / "log.csv", index=False)
    flags = "--customer user --arms control=1 high=1 --salt a --start 2030-01-07"
    assert main(["assign", str(tmp_path / "log.csv"), str(out), *flags.split()]) == 0
    expected = fe.assign_arms(ids, ARMS, salt="a", start="2030-01-07", customer="user")
    assert pd.read_csv(out, dtype=str)[["user", "arm"]].equals(expected[["user", "arm"]])
