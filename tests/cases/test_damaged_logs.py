"""One flaw in a log gives the clean advice, or a verdict that names the flaw."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from benchmarks import damaged_logs
from benchmarks.damaged_logs import DAMAGES, SHAPES, advice, outcome
from fee_econ.cli import main

simulate = cache(damaged_logs.simulate)


@cache
def clean(shape):
    return advice(simulate(shape, 0))


def analyze(log, rows=None, **changes):
    return fe.analyze(log.rows if rows is None else rows, **(log.settings | changes))


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGES)
@settings(max_examples=2, deadline=None, derandomize=True)
@given(shape=st.sampled_from(list(SHAPES)), seed=st.integers(0, 999))
def test_no_damage_changes_the_advice_in_silence(damage, shape, seed):
    log = simulate(shape, 0)
    spoiled = DAMAGES[damage](log, np.random.default_rng(seed))
    damaged = advice(spoiled)
    if spoiled.rows.equals(log.rows[: len(spoiled.rows)]) and damage == "cut_short":
        # A log that only ends sooner is a clean one, so there may be nothing to name.
        assert abs(damaged["estimate"] - log.truth) < 3 * damaged["error"]
        damaged["estimate"] = clean(shape)["estimate"]
    assert not clean(shape)["named"]
    harmless = damage in ("shuffled", "letter_case", "absurd_amount", "stray_date")
    allowed = {"same"} if harmless else {"same", "stopped", "told"}
    assert outcome(clean(shape), damaged, log.truth) in allowed


@pytest.mark.slow
def test_a_hole_under_a_calendar_is_left_out_named_and_drawn(tmp_path):
    log = simulate("lasting changes, calendar", 0)
    hole = (log.rows["city"] < "Town4") & log.rows["at"].between("2025-04-01", "2025-04-15")
    run = analyze(log, log.rows[~hole])
    assert run.decision == "reallocate"
    assert run.response.semi_elasticity == pytest.approx(log.truth, abs=0.04)
    said = " ".join(run.conclusion)
    assert "has a hole: orders are missing" in said
    assert "'Town0', 'Town1', 'Town10' and 7 more from 2025-04-01 to 2025-04-14" in said
    assert run.coverage["missing"].sum() == 10 * 14
    fe.write_report(run, tmp_path / "report.html")
    assert "Orders by market and day" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert analyze(log, log.rows[~hole], keep_outliers=True).coverage is None


def test_missing_hours_do_not_pass_for_the_effect_of_a_change():
    log = simulate("table of lasting changes", 0)
    rows = log.rows
    kept = rows[~((rows["fee"] > 3) & (rows["at"] > "2025-04-01") & (rows["at"].dt.hour >= 16))]
    panel = fe.MarketPanel(kept, "total", "n", "fee", time="at", market="city")
    estimate = fe.FeeChange().fit(panel).semi_elasticity
    assert estimate == pytest.approx(clean("table of lasting changes")["estimate"], abs=0.01)
    assert "missing" in str(analyze(log, kept))


def test_a_stray_date_does_not_move_the_schedule():
    log = simulate("switchback", 0)
    stray = log.rows["at"].mask(log.rows.index == 100, pd.Timestamp("2099-01-01"))
    run = analyze(log, log.rows.assign(at=stray))
    assert len(run.schedule) == 3 * 168 and run.schedule["at"].min() == pd.Timestamp("2025-01-27")
    assert "'at' is 2099-01-01 in row 100" in " ".join(run.conclusion)


@pytest.mark.parametrize("stray", [None, "2025-01-12 03:10", "2025-01-19 22:10"])
def test_a_pilot_s_allowance_survives_capitals_and_a_stray_date(stray):
    log = simulate("pilot, read early", 0)
    rows = log.rows.assign(city=log.rows["city"].str.upper())
    rows.loc[5, "at"] = pd.Timestamp(stray or rows.loc[5, "at"])
    run = analyze(log, rows)
    assert run.readout.progress == pytest.approx(5 / 14, abs=0.005) and run.level > 0.99


def test_a_read_out_that_cannot_be_made_fails_a_check():
    log = simulate("pilot, read early", 0)
    run = analyze(log, calendar=log.settings["calendar"].drop(columns="period"))
    assert run.decision == "pilot" and not run.checks.loc["pilot_readout", "passed"]


@pytest.mark.parametrize("with_calendar", [True, False])
def test_a_pilot_with_a_fee_or_three_days_missing(with_calendar):
    log = simulate("pilot", 0)
    schedule = log.settings["calendar"]

    def read(rows):
        calendar = schedule if with_calendar else None
        return fe.read_pilot(
            fe.aggregate(rows, "at", "total", "fee", by="city", calendar=calendar), schedule
        )

    no_fee = read(log.rows[log.rows["fee"] < 4])
    assert not no_fee.compliance.ok and "+1 has no order" in no_fee.notes[0]
    no_days = read(log.rows[~log.rows["at"].between("2025-01-10", "2025-01-13")])
    assert no_days.compliance.ok and no_days.progress > 0.99 and "hole" in no_days.notes[-1]
    for readout in (no_fee, no_days):
        assert readout.effects.loc["orders", "effect"] == pytest.approx(log.truth, abs=0.04)


@pytest.mark.slow
def test_an_absurd_total_is_named_on_the_command_line_unless_it_is_kept(tmp_path, capsys):
    rows = simulate("daily switchback, calendar", 0).rows.copy()
    rows.loc[100, "total"] = 1e9
    rows.to_csv(path := tmp_path / "orders.csv", index=False)
    command = ["analyze", str(path), "--time=at", "--price=total", "--fee=fee", "--every=1d"]
    command += ["--by=city", "--free-mean", "--commission=0.03", "--pilot-periods=14"]
    for flags, named in (([], True), (["--keep-outliers"], False)):
        assert main([*command, *flags]) == 0
        said = " ".join(capsys.readouterr().out.split())
        assert ("'total' is 1000000000 in row 102 of orders.csv" in said) == named
