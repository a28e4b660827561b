import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.cli import main

LOG = "simulated_orders.csv --time ordered_at --price total --every 1h --features hour rain"
PANEL = (
    "panel.csv --time time --price price --quantity quantity --fee fee "
    "--features hour weather --categorical hour"
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["data", "sample"])
    fe.simulate_market(600).frame.to_csv("panel.csv", index=False)

    def run(line, *more, code=0):
        capsys.readouterr()
        assert main([*line.split(), *more]) == code
        output = capsys.readouterr()
        return output.err if code else output.out

    return run


def test_an_order_log_gives_the_librarys_numbers(run):
    result = json.loads(run(f"analyze {LOG} --fee service_fee --json"))
    panel = fe.aggregate(
        "simulated_orders.csv", "ordered_at", "total", "service_fee", features=["hour", "rain"]
    )
    fit = fe.TwoSLS("hac").fit(panel)
    expected = [len(panel), fit.slope, fit.std_error, fit.first_stage.partial_f]
    assert [result[key] for key in ("n", "slope", "std_error", "partial_f")] == pytest.approx(
        expected
    )
    assert result["simulated"] and result["pilot"] is None
    assert json.loads(run(f"analyze {LOG} --base basket --json"))["slope"] == pytest.approx(
        fit.slope
    )


def test_flags_override_the_config_and_the_plan_obeys_both(run, tmp_path):
    (tmp_path / "a.toml").write_text('estimator = "liml"\n[plan]\nmax-change = 5\nwithin = "day"')
    result = json.loads(
        run(f"analyze {PANEL} --config a.toml --max-change 1 --cov cluster --plan plan.csv --json")
    )
    assert (result["estimator"], result["cov"], result["decision"]) == (
        "LIML",
        "cluster",
        "reallocate",
    )
    plan = pd.read_csv("plan.csv", parse_dates=["time"])
    change = plan["recommended_fee"] - plan["observed_fee"]
    assert change.abs().max() == pytest.approx(1)
    assert change.groupby(plan["time"].dt.date).mean().abs().max() < 1e-8


@pytest.mark.slow
def test_a_weak_instrument_leads_to_a_pilot(run, tmp_path):
    fe.simulate_market(600, fee_sd=0.05).frame.to_csv("panel.csv", index=False)
    result = json.loads(
        run(f"analyze {PANEL} --json --report r.html --pilot pilot.csv --plan plan.xlsx")
    )
    assert result["decision"] == "pilot" and None in result["anderson_rubin"][0]
    assert len(pd.read_csv("pilot.csv")) == result["pilot"]["periods"]
    plan = pd.read_excel("plan.xlsx", engine="openpyxl")
    assert plan["recommended_fee"].equals(plan["observed_fee"])
    page = (tmp_path / "r.html").read_text()
    assert "<h1>This data cannot say" in page and "The pilot to run" in page


@pytest.mark.slow
def test_the_report_is_self_contained_and_keeps_names_as_text(run, tmp_path):
    name, city = "<script>$fee_$</script>", "<img src=x>"
    cities = [
        fe.simulate_market(300, seed=i).frame.assign(city=c) for i, c in enumerate((city, "東京"))
    ]
    pd.concat(cities).rename(columns={"fee": name}).to_csv("panel.csv", index=False)
    verdict = run(f"analyze {PANEL} --by city --schedule-by city hour --report r.html --fee", name)
    page = (tmp_path / "r.html").read_text()
    assert "slope, 東京" in verdict and "&lt;img src=x&gt;" in page
    assert name not in page and city not in page
    addresses = re.findall(r'(?:src|href)="([^"]*)', page)
    assert len(addresses) >= 7 and all(address.startswith("data:") for address in addresses)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--estimator dr --learner boosting",
        "--cov hac --cautious --mean-over orders --response linear",
        "--supply-intercept supply_intercept --supply-slope 1 --min-fee none",
        "--allowed-fees 5 10 15",
    ],
)
def test_other_estimators_and_plans(run, flags):
    result = json.loads(run(f"analyze {PANEL} {flags} --json"))
    assert abs(result["slope"] + 1) < 3 * result["std_error"] and result["plan"]["gain"] != 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        (f"{LOG} --fee service_fe", 1, "Did you mean 'service_fee'"),
        (LOG, 2, "either --fee, or --base"),
        (f"{LOG} --fee service_fee --quantity rain", 2, "either --every"),
        (PANEL.replace("panel.csv", "gone.csv"), 1, "gone.csv"),
        (f"{PANEL} --max-fee 2", 1, "--max-fee"),
        (f"{PANEL} --plan panel.csv", 2, "would replace an input"),
        (f"{PANEL} --plan plan.pdf", 2, ".csv or .xlsx"),
        (f"{PANEL} --config panel.csv", 2, "not valid TOML"),
        (f"{PANEL} --config gone.toml", 1, "gone.toml"),
        (f"{PANEL} --train 80", 2, "between 0 and 1"),
        (f"{PANEL} --supply-slope 1", 2, "--supply-intercept"),
        (f"{PANEL} --report panel.csv/r.html", 1, "Cannot write"),
    ],
)
def test_a_mistake_gets_one_clear_line(run, line, code, words):
    assert words in run(f"analyze {line}", code=code)


@pytest.mark.parametrize(
    ("text", "words"),
    [("max_chang = 1", "Did you mean 'max_change'"), ("level = 'high'", "must be a number")],
)
def test_a_bad_config_names_the_key(run, tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text)
    assert re.search(f"a.toml: .*{words}", run(f"analyze {PANEL} --config a.toml", code=2))


def test_data_commands(run):
    assert "fee-econ data fetch talabat" in run("data status")
    assert "nowhere" in run("data status --data nowhere", code=1)
    assert "exists already" in run("data sample", code=1)


def test_the_committed_sample_is_the_one_written(run):
    committed = Path(__file__).resolve().parents[2] / "data" / "simulated_orders.csv"
    pd.testing.assert_frame_equal(pd.read_csv(committed), pd.read_csv("simulated_orders.csv"))


@pytest.mark.slow
def test_importing_and_help_load_nothing_heavy():
    script = (
        "import contextlib, sys, fee_econ as fe, fee_econ.cli\n"
        "with contextlib.suppress(SystemExit): fee_econ.cli.main(['analyze', '--help'])\n"
        "assert 'pandas' not in sys.modules\n"
        "fe.analyze(fe.simulate_market(300))\n"
        "assert not {'torch', 'matplotlib'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0 and "--help-all" in result.stdout, result.stderr


def test_a_file_alone_gets_its_columns_and_a_command_that_works(run):
    text = run("analyze simulated_orders.csv")
    command = re.search(r"^  fee-econ (analyze .*)$", text, re.MULTILINE)[1]
    assert "service_fee" in text and run(f"{command} --schedule next.csv").startswith("Charge")
    assert pd.read_csv("next.csv")["ordered_at"].nunique() == 168


def test_the_simple_schedule_is_exported_as_the_headline_gives_it(run):
    roles = "--time ordered_at --price total --fee service_fee --every 1h --free-mean"
    text = run(f"analyze simulated_orders.csv {roles} --simple-schedule few.csv --schedule all.csv")
    few, full = pd.read_csv("few.csv"), pd.read_csv("all.csv")
    assert list(few) == list(full) and few["ordered_at"].equals(full["ordered_at"])
    assert few["posted_fee"].nunique() <= 3 < full["posted_fee"].nunique()
    assert all(f"{fee:.2f}" in text.splitlines()[0] for fee in few["posted_fee"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--commission 20", "such as 0.2"),
        ("--free-mean --mean-fee 3", "--mean-fee"),
        ("--where status=", "--where"),
        ("--every 7h", "--every"),
        ("--lags 3 --cov robust", "--cov hac"),
        ("--calendar fees.csv --schedule fees.csv", "would replace an input"),
    ],
)
def test_flags_are_checked_before_any_file_is_read(run, flags, words):
    line = f"analyze gone.csv --time t --price p --fee a --every 1h {flags}"
    assert words in run(line, code=2)


def test_advice_names_flags_and_not_keywords(run):
    assert "--max-fee" in run(f"analyze {PANEL} --max-fee 2", code=1)
    assert "mean_over=" not in run(f"analyze {PANEL}")


def test_files_are_written_although_nobody_reads_the_output(run, tmp_path, monkeypatch):
    for name in ("stdout", "stderr"):
        reading, writing = os.pipe()
        os.close(reading)
        monkeypatch.setattr(sys, name, os.fdopen(writing, "w"))
    assert main(f"analyze {PANEL} --json --schedule next.csv --plan plan.csv".split()) == 0
    assert (tmp_path / "next.csv").exists() and (tmp_path / "plan.csv").exists()


def test_the_schedule_begins_on_the_day_given(run):
    Path("dated.toml").write_text("start = 2030-01-09")
    run(f"analyze {LOG} --fee service_fee --config dated.toml --schedule week.csv")
    times = pd.read_csv("week.csv", parse_dates=["ordered_at"])["ordered_at"]
    assert times.tolist() == pd.date_range("2030-01-09", periods=168, freq="h").tolist()
    assert "--start must be a date" in run(f"analyze {LOG} --fee service_fee --start soon", code=2)
    undated = PANEL.replace("--time time", "")
    assert "--time column of dates" in run(f"analyze {undated} --start 2030-01-09", code=2)
