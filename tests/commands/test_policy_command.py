import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.cli import main

FIXTURE = Path(__file__).parents[1] / "online/policies/fixtures/response-v1.policy"
START = "start s.policy --min-fee 1 --max-fee 8 --initial-fee 3 --time at"
CITIES = "--by city --markets Leeds York"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, code=0):
        assert main(["policy", *line.split()]) == code
        captured = capsys.readouterr()
        return captured.out + captured.err

    return command


def sales(seed=0, volume=60):
    """Made-up orders at the fees in fees.csv."""
    rng, fees = np.random.default_rng(seed), pd.read_csv("fees.csv", parse_dates=["at"])
    log = fees.loc[fees.index.repeat(rng.poisson(volume * np.exp(-0.2 * fees["posted_fee"])))]
    return log.rename(columns={"posted_fee": "charge"}).assign(
        at=log["at"] + pd.to_timedelta(rng.integers(60, size=len(log)), unit="min"),
        id=[f"{seed}-{number}" for number in range(len(log))],
        goods=20.0,
    )


def observe(run, log, flags="", code=0):
    log.to_csv("log.csv", index=False)
    return run(f"observe s.policy log.csv {flags}", code)


def reported(run):
    return json.loads(run("report s.policy --json"))


def test_from_start_to_a_report_and_an_analysis(run):
    run(f"{START} {CITIES} --fee charge --base goods --holdout 0.2 --days 10")
    for day in range(1, 7):
        run(f"fees s.policy --date 2025-03-0{day} --out fees.csv")
        observe(run, sales(day, 200))
    fees = pd.read_csv("fees.csv")["posted_fee"]
    assert 4.2 < fees[fees != 3].mean() < 5.8 and (fees == fees.round(2)).all()
    assert reported(run)["earnings"]["gain"] > 0
    assert "at any time" in run("report s.policy --log audit.csv")
    columns = {"price": "price", "fee": "fee", "quantity": "quantity", "time": "at", "by": "city"}
    found = fe.analyze("audit.csv", **columns).response
    assert found.semi_elasticity == pytest.approx(-0.2, abs=0.03)


@pytest.mark.parametrize("ids", ["", "--order-id id"])
def test_repeated_commands_and_overlapping_logs_count_nothing_twice(run, ids):
    run(f"{START} {CITIES} {ids}")
    run("fees s.policy --date 2025-03-01 --out fees.csv")
    first, log = Path("fees.csv").read_text(), sales()
    morning = log[log["at"].dt.hour < 12]
    observe(run, morning)
    assert reported(run)["pending"] == 24
    assert f"{len(morning):,} counted before" in observe(run, log.sample(frac=1, random_state=0))
    assert observe(run, log).startswith("0 orders counted")
    assert "already" in run(f"{START} {CITIES} {ids}")
    run("fees s.policy --date 2025-03-01 --out fees.csv")
    assert Path("fees.csv").read_text() == first
    assert reported(run).items() >= {"rounds": 48, "pending": 0, "orders": len(log)}.items()


def test_what_a_log_leaves_out_is_pending_unless_it_is_complete(run):
    run(f"{START} {CITIES}")
    run("fees s.policy --date 2025-03-01 --out fees.csv")
    log = sales().query("city == 'Leeds' and `at`.dt.hour != 4").assign(city="LEEDS")
    strangers = pd.concat([log[:2].assign(city="Hull"), log[:1].assign(at=pd.Timestamp("2024"))])
    said = observe(run, pd.concat([log, strangers]))
    assert "3 in no period" in said and "'Hull'" in said
    assert reported(run).items() >= {"rounds": 24, "pending": 24, "orders": len(log)}.items()
    observe(run, log, "--complete")
    assert reported(run)["pending"] == 0
    assert observe(run, log[:0]).startswith("0 orders")


def test_fees_that_were_not_charged_are_refused(run):
    run(f"{START} --fee charge")
    run("fees s.policy --date 2025-03-01 --out fees.csv")
    assert "On 2025-03-01, 100%" in observe(run, sales().assign(charge=3.0), code=1)
    assert reported(run)["rounds"] == 0
    observe(run, sales().assign(charge=3.0), "--paid-differs")
    assert reported(run)["rounds"] == 24


def test_commands_at_once_take_turns(run):
    run(f"{START} --order-id id")
    run("fees s.policy --date 2025-03-01 --out fees.csv")
    log, threads = sales(), []
    for part in range(4):
        log[part::4].to_csv(f"{part}.csv", index=False)
        command = ["policy", "observe", "s.policy", f"{part}.csv"]
        threads.append(threading.Thread(target=main, args=[command]))
    for act in (threading.Thread.start, threading.Thread.join):
        list(map(act, threads))
    assert fe.load_policy("s.policy").orders == len(log)


def test_a_save_that_is_cut_short_leaves_the_state_and_no_litter(run, monkeypatch):
    def die(_):
        raise KeyboardInterrupt

    run(START)
    before = Path("s.policy").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", die)
        run("fees s.policy --out fees.csv", 130)
    assert Path("s.policy").read_bytes() == before and not Path("fees.csv").exists()
    (leftover := Path(".s.0123abcd.part.policy")).touch()
    run("fees s.policy --out fees.csv")
    assert not leftover.exists()


def test_new_markets_features_and_a_short_day(run):
    run(f"{START} {CITIES} --timezone Europe/London")
    assert "69 fees" in run("fees s.policy --date 2025-03-30 --markets Leeds York Hull --out f.csv")
    assert "72 fees" in run("fees s.policy --date 2025-03-31 --out f.csv")
    pd.read_csv("f.csv").drop(columns="posted_fee").assign(rain=1).to_csv("x.csv", index=False)
    run(f"{START.replace('s.policy', 't.policy')} {CITIES}")
    run("fees t.policy --features x.csv --out f.csv")
    assert list(pd.read_csv("f.csv")) == ["at", "city", "rain", "posted_fee"]


def test_it_starts_from_a_past_log(run):
    world = fe.data.simulate_world("cities", cities=2, days=14, spread=1)
    world.orders().rename(columns={"ordered_at": "at"}).to_csv("past.csv", index=False)
    world.cells.rename(columns={"ordered_at": "at"}).to_csv("posted.csv", index=False)
    past = "--price total --fee fee --past past.csv --calendar posted.csv"
    run(f"{START} --by city --markets c00 c01 {past}")
    run("fees s.policy --date 2025-02-01 --out fees.csv")
    assert pd.read_csv("fees.csv")["posted_fee"].mean() > 4


def test_a_state_of_format_1_opens_and_remembers_its_orders(run):
    shutil.copy(FIXTURE, "s.policy")
    assert reported(run).items() >= {"rounds": 12, "pending": 6, "orders": 24}.items()
    Path("log.csv").write_text(
        "at,city,id\n2025-03-01 00:10,Leeds,1-0-0\n2025-03-01 00:20,Leeds,x\n"
    )
    assert run("observe s.policy log.csv").startswith("1 orders counted; 1 counted before")
    Path("log.csv").write_text("at,city,id\n2025-03-01 09:10,Leeds,1-0-1\n")
    assert run("observe s.policy log.csv").startswith("0 orders counted; 1 counted before")
    assert "6 fees" in run("fees s.policy --date 2025-03-04 --out fees.csv")


def test_a_state_of_format_2_opens_and_remembers_its_customers(run):
    shutil.copy(FIXTURE.with_name("response-v2.policy"), "s.policy")
    report = reported(run)
    assert report["orders"] == 12 and report["earnings"]["lasting"]
    assert report["earnings"]["held_out"] == sum(fe.load_policy("s.policy").held_out(range(12))) > 0
    Path("log.csv").write_text("at,id,who,charge\n2025-03-01 00:10,0,0,3.5\n")
    assert run("observe s.policy log.csv").startswith("0 orders counted; 1 corrected")
    assert "3 fees" in run("fees s.policy --date 2025-03-02 --out fees.csv")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        (f"{START} --seed 1", 1, "other settings"),
        (f"{START} --by city", 2, "Give both"),
        (f"{START} --every 1w", 2, "a day or a part"),
        (f"{START} --commission 0.1", 2, "needs the basket"),
        (f"{START} --where a=", 2, "where"),
        ("fees absent.policy --out f.csv", 1, "policy start"),
        ("fees s.policy --out f.csv --date 3/1/25", 2, "2025-01-31"),
        ("fees s.policy --out f.txt", 2, ".csv"),
        ("observe s.policy absent.csv", 1, "absent.csv"),
    ],
)
def test_mistakes(run, line, code, message):
    run(START)
    before = Path("s.policy").read_bytes()
    assert message in run(line, code)
    assert Path("s.policy").read_bytes() == before


def test_a_warning_names_no_source_file(run):
    run(f"{START} {CITIES}")
    run("fees s.policy --date 2025-03-03 --out fees.csv")
    Path("log.csv").write_bytes("at,city\n2025-03-03 12:05,Казань\n".encode("cp1251"))
    command = [sys.executable, "-c", "from fee_econ.cli import main; main()", "policy", "observe"]
    done = subprocess.run([*command, "s.policy", "log.csv"], capture_output=True, check=True)
    assert b"fee-econ: warning: log.csv is not UTF-8" in done.stderr and b".py" not in done.stderr
