import csv
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.errors import SettingError
from fee_econ.estimators.linear.constant_elasticity import ConstantElasticity

AWKWARD = r"<b>50% & $x_1$ | \y"


@pytest.fixture(scope="module")
def table():
    market = fe.simulate_market(300)
    panel = market.replace(market.frame.rename(columns={"weather": AWKWARD}), features=[AWKWARD])
    return fe.compare({AWKWARD: fe.OLS().fit(panel), "IV": fe.TwoSLS().fit(panel)}, controls=True)


def test_each_fit_shows_what_it_has(table):
    frame = table.to_frame()
    assert frame.loc["effective F"].map(bool).tolist() == [False, True]
    assert frame.loc["data"].tolist() == ["simulated"] * 2 and f"control: {AWKWARD}" in frame.index


def test_any_fit_with_an_estimate_can_be_compared():
    market = fe.simulate_market(300)
    differenced = market.replace(market.frame.assign(price=market.column("price").diff()))
    fits = {
        "own": SimpleNamespace(semi_elasticity=-0.25, std_error=0.5),
        "logs": ConstantElasticity().fit(market),
        "line": fe.TwoSLS().fit(market),
        "changes": fe.TwoSLS().fit(differenced),
        "counts": fe.Poisson().fit(market),
    }
    frame = fe.compare(fits, controls=True).to_frame()
    assert frame["own"][frame["own"] != ""].to_dict() == {"semi-elasticity": "-0.25 (0.5)"}
    assert frame.loc["elasticity"].str.count(r"\(").tolist() == [0, 1, 0, 0, 0]
    assert frame.loc["elasticity", "changes"] == "none" and frame.loc["95% interval", "counts"]
    assert frame.loc["control: weather"].map(bool).tolist() == [False, True, True, True, True]
    with pytest.raises(SettingError, match="got TwoSLS"):
        fe.compare([fe.TwoSLS()])


def test_names_stay_text_in_every_format(table):
    assert table.to_html().count("&lt;b&gt;50% &amp; $x_1$") == 2
    assert table.to_markdown().count(r"\<b\>50% \& \$x\_1\$ \| \\y") == 2
    latex = table.to_latex()
    assert (
        latex.count(r"\textless{}b\textgreater{}50\% \& \$x\_1\$ \textbar{} \textbackslash{}y") == 2
    )
    assert latex.isascii()


TEXTS = ["=1+1", "{=SUM(A1)}", "@cmd", "-2+3", "http://example.invalid", "Zürich"]


@pytest.fixture
def frame():
    times = pd.date_range("2024-01-01", periods=len(TEXTS), tz="Europe/Paris")
    return pd.DataFrame({"=name": pd.Categorical(TEXTS), "fee": -1.5, "time": times})


def test_a_workbook_holds_text_and_no_formula(frame, tmp_path):
    fe.write_table(frame, tmp_path / "plan.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "plan.xlsx").active
    assert [(c.value, c.data_type, c.hyperlink) for c in sheet["A"]] == [
        (t, "s", None) for t in ["=name", *TEXTS]
    ]
    assert (sheet["B2"].value, sheet["C2"].value) == (-1.5, "2024-01-01 00:00:00+01:00")


def test_a_csv_disarms_text_and_leaves_numbers(frame, tmp_path):
    fe.write_table(frame, tmp_path / "plan.csv")
    rows = list(csv.reader((tmp_path / "plan.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row[0] for row in rows] == [
        "'=name",
        "'=1+1",
        "{=SUM(A1)}",
        "'@cmd",
        "'-2+3",
        *TEXTS[4:],
    ]
    assert rows[1][1] == "-1.5"
    with pytest.raises(SettingError, match="csv or .xlsx"):
        fe.write_table(frame, tmp_path / "plan.txt")
