"""Tests by customer from order logs, through `analyze`."""

import json

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.cli import main
from fee_econ.errors import DataError, SettingError

DAY_ONE = pd.Timestamp("2025-02-24")


def failed(analysis):
    return list(analysis.checks.query("not passed").index)


def test_the_best_of_three_arms_is_shipped_with_an_interval_that_holds_the_truth(tables, read):
    analysis = read(*tables(arms=3), guardrails="minutes", by="zone")
    best = analysis.arms.loc["high"]
    assert (analysis.decision, analysis.recommended_arm) == ("reallocate", "high")
    assert best.share_low < 5.5 / 4 * np.exp(-0.12) - 1 < best.share_high
    assert best.gain == pytest.approx(best.revenue - analysis.arms.revenue["control"])
    assert analysis.arms.customers.sum() == 6000 and best.minutes == pytest.approx(28)
    assert analysis.response.semi_elasticity == pytest.approx(-0.08, abs=0.025)
    assert analysis.schedule.to_dict("records") == [{"arm": "high", "fee": 5.5}]
    assert "switchback" in " ".join(analysis.conclusion)


def test_a_ramped_cut_is_compared_within_stages_and_kept_out(tables, read):
    analysis = read(*tables(design="ramp", band=-1.5))
    assert (analysis.decision, analysis.recommended_arm) == ("keep", "control")
    cut = analysis.arms.loc["high"]
    assert cut.share_low < 2.5 / 4 * np.exp(0.12) - 1 < cut.share_high


def test_late_cohorts_with_other_shares_do_not_bias_an_arm(tables, read):
    log, table = tables(band=0.0)
    late = np.random.default_rng(0).random(len(table)) < np.where(table.arm == "high", 0.8, 0.2)
    table["assigned_at"] += pd.to_timedelta(21 * late, "D")
    high = read(log, table).arms.loc["high"]
    assert high.low < 0 < high.high < 0.2 * high.revenue


@pytest.mark.parametrize("dropped", [[], ["arm"]])
def test_customers_who_fall_back_are_found_by_their_arm_or_their_fee(tables, read, dropped):
    log, table = tables(broken=0.15)
    analysis = read(log.drop(columns=dropped), table)
    assert failed(analysis) == ["crossing"] and analysis.recommended_arm is None
    anyway = read(log.drop(columns=dropped), table, as_is=True).arms.loc["high"]
    assert anyway.share_low < 0.22 < anyway.share_high


def test_a_rule_that_shares_a_fee_with_another_arm_is_no_crossing(tables, read):
    log, table = tables()
    for spared in (log.basket > 32, log.time.dt.hour < 12):
        assert not failed(read(log.assign(fee=log.fee.mask(spared, 4)).drop(columns="arm"), table))


def test_a_threshold_is_judged_by_the_fees_really_charged(tables, read):
    analysis = read(*tables(band=0.0, free_over=(25, 40, 40)))
    assert analysis.recommended_arm == "high" and analysis.response.curve is None
    assert analysis.arms.fee.is_monotonic_increasing and analysis.arms.fee.max() < 4


def test_lost_customers_unequal_pasts_and_missing_days_each_fail_their_check(tables, read):
    log, table = tables()
    high = table.arm == "high"
    fewer = table.drop(table[high].index[:400])
    assert failed(read(log.drop(columns="arm"), fewer)) == ["split"]
    assert "all_assigned" in failed(read(log, fewer))
    thinned = (log.time < DAY_ONE) & (log.arm == "high") & (log.index % 4 == 0)
    assert failed(read(log[~thinned], table)) == ["balance"]
    hole = (log.time.dt.day == 3) & (log.arm == "high")
    assert failed(read(log[~hole], table)) == ["arm_coverage"]


def test_unequal_shares_pass_unless_they_contradict_the_stated_split(tables, read):
    log, table = tables()
    table = table.drop(table[table.arm == "high"].index[:2100])
    log = log.drop(columns="arm")
    assert not failed(read(log, table))
    assert failed(read(log, table, split={"control": 1, "high": 1})) == ["split"]


def test_a_few_huge_customers_do_not_turn_the_decision(tables, read):
    log, table = tables()
    whales = log[(log.arm == "control") & (log.time > DAY_ONE)].drop_duplicates("customer_id")[:3]
    whales = whales.loc[whales.index.repeat(1500)]
    whales["time"] = DAY_ONE + pd.to_timedelta(np.arange(4500) * 1999 % 40_000, "min")
    clean, heavy = read(log, table), read(pd.concat([log, whales]), table)
    assert heavy.recommended_arm == "high" and "3 customers" in " ".join(heavy.conclusion)
    assert heavy.arms.share["high"] == pytest.approx(clean.arms.share["high"], abs=0.015)


def test_a_gain_that_fades_is_not_shipped_on_its_first_weeks(tables, read):
    log, table = tables(habit=2.5, customers=20_000)
    analysis = read(log, table)
    assert analysis.response.weekly.low[0] > 0 and analysis.decision != "reallocate"
    assert analysis.response.semi_elasticity < -0.2
    assert failed(read(log[log.time < DAY_ONE + pd.Timedelta(days=7)], table)) == ["length"]


def test_without_those_who_ordered_nothing_it_asks_for_them(tables, read):
    log, table = tables()
    for analysis in (read(log, arm="arm"), read(log, arm="arm", customer=None)):
        assert failed(analysis) == ["all_customers"] and "--assignments" in analysis.doubts[0]
        assert analysis.arms.fee.tolist() == [4, 5.5]
    buyers = table[table.customer_id.isin(log.customer_id[log.time >= DAY_ONE])]
    assert "all_customers" in failed(read(log, buyers))
    sized = read(log, arm="arm", split=table.arm.value_counts())
    plain = read(log[log.time >= DAY_ONE], table)
    pd.testing.assert_frame_equal(sized.arms.loc[:, :"gain"], plain.arms.loc[:, :"gain"])


def test_names_ids_zones_and_the_order_of_rows_change_nothing(tables, read):
    log, table = tables()
    usual = read(log, table).arms
    names = {"control": "<z>", "high": "$b$"}
    log, table = (
        each.assign(customer_id="u" + each.customer_id.astype(str), arm=each.arm.map(names))
        for each in (log.sample(frac=1, random_state=0), table.sample(frac=1, random_state=0))
    )
    log["time"] = log.time.dt.tz_localize("Asia/Tokyo")
    table["time"] = table.pop("assigned_at").dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC")
    other = read(log, table)
    assert other.response.control == "<z>"
    np.testing.assert_allclose(other.arms.loc[["<z>", "$b$"]], usual, atol=1e-9)


def test_limits_bar_an_arm(tables, read):
    for limit in ({"max_fee": 5}, {"max_order_loss": 0.02}, {"allowed_fees": [4, 5]}):
        analysis = read(*tables(), **limit)
        assert analysis.decision == "keep" and "outside your limits" in " ".join(analysis.notes)


def test_bad_input_is_named(tables, read):
    log, table = tables()
    with pytest.raises(DataError, match="No customer of the log"):
        read(log, table.assign(customer_id=table.customer_id + 10**6))
    with pytest.raises(DataError, match="two arms"):
        read(log, table[table.arm == "high"])
    with pytest.raises(DataError, match="ends before"):
        read(log[log.time < DAY_ONE], table)
    with pytest.raises(SettingError, match="Did you mean 'control'"):
        read(log, table, control="contrl")
    with pytest.raises(SettingError, match="customer"):
        read(log, table, customer=None)


@pytest.mark.parametrize(
    ("names", "by"), [({}, []), ({}, ["zone"]), ({}, ["arm"]), ({"arm": "colour"}, ["zone"])]
)
def test_an_arm_is_never_taken_for_a_market(tables, read, names, by):
    log = tables(design="ramp", band=-1.5)[0]
    log = log.replace({"control": "red", "high": "blue"}).rename(columns=names)
    analysis = read(log, customer=None, every="1d", by=by)
    assert analysis.decision == "pilot" and "arms" in failed(analysis)
    assert f"--arm {names.get('arm', 'arm')} --customer customer_id" in analysis.doubts[0]


def test_arms_that_were_drawn_by_zone_are_no_test_by_customer(tables):
    log = tables(design="geo")[0]
    log["arm"] = np.where(log.groupby("zone").fee.transform("max") > 4, "treatment", "control")
    notices = fe.read_market(log, time="time", base="basket", fee="fee", every="1d").notices
    assert {n.kind: n.column for n in notices if n.column}.items() >= {("markets", "zone")}
    assert "arms" not in [notice.kind for notice in notices]


def test_the_command_line_reports_arms_and_no_id(tables, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, each in zip(("log.csv", "arms.csv"), tables(), strict=True):
        each = each.assign(customer_id="secret" + each.customer_id.astype(str))
        each.replace({"high": "<b>$x_{"}).to_csv(name, index=False)
    assert main(["analyze", "log.csv"]) == 0
    proposal = capsys.readouterr().out
    assert "--customer customer_id --arm arm" in proposal
    flags = "--time time --base basket --fee fee --customer customer_id --assignments arms.csv"
    outputs = "--split control=1 <b>$x_{=1 --json --report page.html --schedule ship.csv"
    assert main(["analyze", "log.csv", *flags.split(), *outputs.split()]) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "page.html").read_text()
    assert json.loads(printed)["recommended_arm"] == pd.read_csv("ship.csv").arm[0] == "<b>$x_{"
    assert "secret" not in proposal + printed + page and "<b>$" not in page
    assert 'id="arms"' in page and page.count("<img") == 2


def test_a_dated_test_asks_for_no_time_and_a_constant_guardrail_has_not_changed(tables, read):
    analysis = read(*tables(arms=3), guardrails=["minutes"])
    assert "'minutes' did not change." in " ".join(analysis.conclusion)
    assert "no time column" not in str(analysis)
