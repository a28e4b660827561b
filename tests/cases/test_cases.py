"""Small made-up exports, each with a fault that once gave a wrong answer without a word."""

import json
import shlex
from pathlib import Path

import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.cli import main

INPUTS = Path(__file__).with_name("inputs")
PANEL = "--time day --price price --fee fee --quantity orders"
LOG = "--time time --price total --fee fee --every 1d"


@pytest.fixture
def analyze(capsys):
    def analyze(file, flags):
        assert main(["analyze", str(INPUTS / file), *shlex.split(flags), "--json"]) == 0
        output = capsys.readouterr()
        assert "Warning" not in output.err
        return json.loads(output.out)

    return analyze


@pytest.fixture
def twin(tmp_path):
    """The same history, saved cleanly."""

    def twin(file, clean):
        clean(pd.read_csv(INPUTS / file)).to_csv(tmp_path / "twin.csv", index=False)
        return tmp_path / "twin.csv"

    return twin


def test_refunds_do_not_make_a_constant_fee_vary(analyze, twin):
    result = analyze("refunds.csv", LOG)
    clean = analyze(twin("refunds.csv", lambda log: log[log["total"] > 0]), LOG)
    assert result["decision"] == clean["decision"] == "pilot" and result["slope"] is None
    assert "never changed" in clean["conclusion"] and clean["pilot"]["periods"] > 0
    assert result["pilot"] == clean["pilot"]
    assert "17 of 1,835 rows" in result["conclusion"] and "refunds" in result["conclusion"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "flag", "clean", "slope"),
    [
        ("blank_fee.csv", "--blank-fee zero", lambda log: log.fillna({"fee": 0}), -0.35),
        ("line_items.csv", "--order-id order_id", lambda log: log[log["item"] == 1], -0.32),
    ],
)
def test_a_miscounted_log_names_its_flag(analyze, twin, file, flag, clean, slope):
    result = analyze(file, LOG)
    assert result["decision"] == "pilot" and result["pilot"] is None
    assert "until it is counted correctly" in result["conclusion"] and flag in result["conclusion"]
    mended, expected = analyze(file, f"{LOG} {flag}"), analyze(twin(file, clean), LOG)
    assert mended["slope"] == pytest.approx(slope, abs=0.005)
    assert mended["slope"] == pytest.approx(expected["slope"]) and not mended["notices"]
    assert mended["conclusion"] == expected["conclusion"]


def test_a_price_that_excludes_the_fee(analyze):
    flags = "--time time --fee fee --every 1d"
    conclusion = analyze("price_excludes_fee.csv", f"{flags} --price price")["conclusion"]
    assert "seems to exclude the fee" in conclusion and "--base price" in conclusion
    mended = analyze("price_excludes_fee.csv", f"{flags} --base price")
    assert mended["slope"] == pytest.approx(-0.32, abs=0.005) and not mended["notices"]


def test_a_year_and_a_month_with_two_fee_columns(analyze):
    flags = "--time year+month --quantity trips --base fare --fee booking_fee+city_fee"
    result = analyze("split_columns.csv", flags)
    assert result["periods"] == 48 and result["slope"] < 0
    assert [row["year+month"][:7] for row in result["schedule"]] == ["2024-01"]


def test_a_precise_small_response_is_an_answer(analyze):
    result = analyze("inelastic.csv", PANEL)
    low, high = result["response"]["conf_int"]
    assert result["is_weak"] and result["pilot"] is None and -0.01 < low < high < 0
    assert "barely respond" in result["conclusion"]
    assert "higher fees would raise revenue" in result["conclusion"].partition(". ")[0]
    freed = analyze("inelastic.csv", f"{PANEL} --free-mean")
    assert freed["decision"] == "reallocate"
    assert {row["fee"] for row in freed["schedule"]} == {5}


def test_subsidies_get_a_plan_within_the_fees_seen_or_a_headline_that_none_was_made(analyze):
    fees = pd.read_csv(INPUTS / "subsidies.csv")["fee"]
    schedule = analyze("subsidies.csv", PANEL)["schedule"]
    assert schedule and all(fees.min() <= row["fee"] <= fees.max() for row in schedule)
    linear = analyze("subsidies.csv", f"{PANEL} --response linear")
    assert linear["conclusion"].startswith("No plan could be made") and linear["plan"] is None
    assert "--min-fee" in linear["conclusion"]


@pytest.mark.slow
def test_a_pilot_of_years_is_called_impractical(analyze):
    result = analyze("small_shop.csv", LOG)
    pilot = result["pilot"]
    assert not pilot["practical"] and pilot["practical_band"] > pilot["band"]
    assert "not practical" in result["conclusion"] and "--pilot-band" in result["conclusion"]


@pytest.mark.slow
def test_a_short_panel_of_states_is_clustered(analyze, tmp_path):
    flags = "--time year --price price --fee fee --quantity qty --absorb state year"
    result = analyze("states.csv", f"{flags} --report {tmp_path / 'r.html'}")
    assert (result["cov"], result["rows"], result["periods"]) == ("cluster", 400, 10)
    page = (tmp_path / "r.html").read_text()
    assert "400 rows, 10 periods, 40 markets" in page and "clustered, 40 clusters" in page


@pytest.mark.parametrize("fee", ["price", "fee"])
def test_a_price_experiment_gives_a_demand_curve(analyze, fee):
    result = analyze("price_experiment.csv", f"--price price --fee {fee} --quantity bought")
    assert result["decision"] != "pilot" and result["response"]["conf_int"][1] < 0
    assert result["slope"] < 0 and "trained" not in json.dumps(result)


def test_a_formula_in_logs_gives_its_own_slope_as_the_elasticity():
    fit = fe.iv("np.log(orders) ~ 1 | np.log(price) ~ fee", pd.read_csv(INPUTS / "log_log.csv"))
    assert fit.elasticity == pytest.approx(-1.5, abs=0.1)
