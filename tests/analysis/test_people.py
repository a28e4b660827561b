"""Customers who come back less, from their logs to the verdict and the report."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.cli import main
from fee_econ.errors import DataError, SettingError
from fee_econ.pricing.judgement import Judgement

COLUMNS = {"time": "time", "base": "basket", "fee": "fee", "every": "1d", "by": "zone"}
PROFIT = {"commission": 0.15, "free_mean": True}


@cache
def logs(**spec):
    settings = {"customers": 12_000, "days": 35, "design": "zone_day"} | spec
    market = fe.data.simulate_customers(seed=1, **settings)
    return [
        log.assign(customer_id="c-" + (log["customer_id"] + 7_000_000).astype(str))
        for log in (market.orders(), market.visits())
    ]


def analysed(orders, visits=None, **settings):
    given = COLUMNS | PROFIT | {"customer": "customer_id", "visit_log": visits}
    return fe.analyze(orders, **given | settings)


@cache
def habit():
    return analysed(*logs(habit=3))


def test_a_visit_log_shows_the_lasting_loss():
    analysis = habit()
    loss, plan = analysis.response.lasting_loss, analysis.plan_ahead
    assert loss.source == "visits" and 0.1 < loss.interval()[0] < 0.24 < loss.interval()[1] + 0.02
    assert loss.by_week["change"].iloc[0] < -3 * loss.by_week["std_error"].iloc[0]
    assert plan.fees.mean() < 3 and plan.first_week_gain < plan.gain
    assert "lasting gain; the first week's is" in analysis.conclusion[0]


def test_without_ids_the_same_log_advises_a_rise_for_the_first_weeks():
    analysis = analysed(logs()[0], customer=None, commission=0.05)
    assert analysis.decision == "reallocate" and "first weeks" in analysis.conclusion[0]
    stated = analysed(logs()[0], customer=None, commission=0.05, lasting_loss=0.25)
    assert stated.plan_ahead.fees.mean() < 4 < analysis.plan_ahead.fees.mean()
    change = stated.response.semi_elasticity - analysis.response.semi_elasticity
    assert change == pytest.approx(-0.25) and "you stated" in " ".join(stated.conclusion)


def test_no_loss_is_found_where_there_is_none():
    for visits in (logs()[1], None):
        loss = analysed(logs()[0], visits).response.lasting_loss
        assert loss.loss == 0 and 0 < loss.doubt < 0.04


def test_customers_who_leave_outright_are_found():
    assert analysed(*logs(lapse=0.01)).response.lasting_loss.chance > 0.99


def test_orders_alone_give_a_lower_bound_that_stops_a_rise():
    analysis = analysed(logs(habit=3)[0])
    loss = analysis.response.lasting_loss
    assert loss.source == "orders" and 0 < loss.loss < habit().response.lasting_loss.loss
    assert loss.interval()[1] > 0.24 and "lower bound" in " ".join(analysis.conclusion)
    assert "come back less" in analysis.conclusion[0]
    if analysis.decision == "reallocate":
        assert analysis.plan_ahead.fees.mean() < 4
    else:
        assert not analysis.checks.at["customers_return", "passed"] and analysis.pilot is None


def test_the_way_that_a_visit_log_is_written_does_not_matter():
    orders, visits = logs(habit=3)
    guest = visits.assign(customer_id="guest").iloc[::20]
    blank = visits.assign(customer_id=None).iloc[:50]
    messy = pd.concat([visits, visits.iloc[::3], guest, blank]).sample(frac=1, random_state=0)
    messy = messy.assign(zone=messy["zone"].str.upper())[["zone", "customer_id", "time"]]
    analysis = analysed(orders, messy)
    assert analysis.response.lasting_loss.loss == pytest.approx(
        habit().response.lasting_loss.loss, rel=0.1
    )
    assert any("50 visits have no customer id" in note for note in analysis.notes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log.drop(columns="zone"), "visit log.*'zone'"),
        (lambda log: log.assign(time=log["time"] + pd.Timedelta("400D")), "same dates"),
        (lambda log: log.assign(customer_id=log["customer_id"] + "x"), "same ids"),
    ],
)
def test_a_visit_log_of_something_else_is_refused(spoil, message):
    orders, visits = logs()
    with pytest.raises(DataError, match=message):
        analysed(orders, spoil(visits))


def test_a_short_log_says_that_it_cannot_follow_customers():
    analysis = analysed(*logs(days=10, customers=3000))
    assert analysis.response.lasting_loss is None
    assert any("at least 14 days" in note for note in analysis.notes)


@pytest.mark.parametrize(
    "settings", [{"customer": None}, {"lasting_loss": 0.1}, {"visit_log": None, "lasting_loss": -1}]
)
def test_settings_that_do_not_go_together(settings):
    with pytest.raises(SettingError, match=r"--visit-log|--lasting-loss"):
        analysed(*logs(), **settings)


@pytest.mark.slow
def test_the_command_reports_it_all_and_names_no_customer(tmp_path, capsys):
    files = [tmp_path / name for name in ("orders.parquet", "visits.parquet")]
    for log, file in zip(logs(habit=3), files, strict=True):
        log.to_parquet(file)
    (tmp_path / "map.csv").write_text("zone,next\nz0,z1\nz1,z2\n")
    flags = [word for name, value in COLUMNS.items() for word in (f"--{name}", value)]
    flags += ["--customer", "customer_id", "--visit-log", files[1], "--commission", "0.15"]
    flags += ["--neighbours", tmp_path / "map.csv", "--report", tmp_path / "report.html"]
    assert not main(["analyze", *map(str, [files[0], *flags]), "--free-mean", "--json"])
    printed, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    places = [row["where"] for row in json.loads(printed)["response"]["lost_orders"]]
    assert places == ["lost at once", "moved", "put off", "lost later"]
    assert all(text in page for text in ("Where lost orders go", "following weeks", "and regular"))
    assert "c-70" not in page + printed


def test_only_steady_fees_are_posted_where_no_others_surely_gain():
    world = fe.data.simulate_world("switchback_tuned")
    analysis = fe.analyze(world.panel())
    assert analysis.decision == "reallocate" and "steady" in analysis.conclusion[0]
    assert not analysis.plan_ahead.changes_fees and np.ptp(analysis.schedule["posted"]) == 0


def test_a_gain_in_the_held_out_periods_is_not_enough():
    panel = fe.data.simulate_world("switchback").panel()
    fit = fe.FeeResponse().fit(panel)
    plan = fe.optimize_fees(fit, fe.future_rows(panel))
    sure, unsure = (
        fe.plan_ahead(each, panel) for each in (fit, fit.with_lasting_loss(fe.LastingLoss(0, 0.3)))
    )
    assert Judgement(plan, lambda: sure, 0.05).decision == "reallocate"
    assert Judgement(plan, lambda: unsure, 0.05).decision == "pilot"
