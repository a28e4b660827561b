"""Any estimator goes down the one path, by the documented protocols alone."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import fee_econ as fe
from fee_econ.data import simulate_world
from fee_econ.errors import EstimationError, SettingError

EXTENDING = Path(__file__).parents[2] / "book/manual/extending.md"
LOG = {"time": "ordered_at", "price": "total", "fee": "fee", "every": "1h"}


@pytest.fixture(scope="module")
def page():
    """The classes that the manual's page defines."""
    namespace = {}
    for code in re.findall(r"```python\n(.*?)```", EXTENDING.read_text(), re.DOTALL):
        if "WeeklyPolicy" not in code and "write_report" not in code:
            exec(code, namespace)
    return namespace


@pytest.fixture(scope="module")
def panel():
    return simulate_world("switchback", days=14).panel()


@dataclass
class Bare:
    """A fit with the two members that are required, and no others."""

    fee_response: object
    simulated: bool = True


@dataclass
class Estimator:
    fit: object


def logit(page, **members):
    def fit(rows):
        count = page["CountRegression"]().fit(rows)
        bare = Bare(page["LogitFit"](rows, count.semi_elasticity, count.std_error).fee_response)
        vars(bare).update(members)
        return bare

    return Estimator(fit)


@pytest.mark.slow
def test_the_manuals_logit_goes_from_a_file_to_a_report(page, tmp_path):
    world = simulate_world("switchback", 1, days=28)
    fe.write_table(world.orders(), tmp_path / "log.csv")
    analysis = fe.analyze(tmp_path / "log.csv", **LOG, response=logit(page), free_mean=True)
    assert (analysis.decision, analysis.response_kind) == ("reallocate", "custom")
    assert analysis.conclusion[0].startswith("Charge 4.00, up from")
    assert len(analysis.schedule) == len(analysis.simple_schedule) == 168
    assert "later_fees" in analysis.checks.index
    record = json.loads(json.dumps(analysis.to_dict(), allow_nan=False))["response"]
    assert record["semi_elasticity"] == pytest.approx(world.semi_elasticity(), abs=0.02)
    fe.write_report(analysis, tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'alt="Orders against the posted fee"' in report and "40% of visitors" in report


@pytest.mark.slow
def test_a_fit_may_check_describe_and_plot_itself(page, panel, tmp_path):
    own = fe.Check("calibration", False, "Buyers <b> are miscounted.", 0.3, 0.1, "Count them.")
    members = {"checks": lambda: [own], "summary": lambda: "A <logit>."}
    members["plots"] = lambda: {"My residuals": lambda ax: ax.plot([0, 1])}
    analysis = fe.analyze(panel, response=logit(page, **members))
    assert analysis.decision == "pilot"
    assert analysis.doubts == ("Buyers <b> are miscounted. Count them.",)
    assert analysis.checks.loc["calibration", ["figure", "limit"]].tolist() == [0.3, 0.1]
    fe.write_report(analysis, tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "A &lt;logit&gt;." in report and "<h3>My residuals" in report and "<b>" not in report


def test_surge_pricing_stops_a_users_model_too(page):
    analysis = fe.analyze(simulate_world("surge").panel(), response=logit(page))
    assert analysis.decision == "pilot" and not analysis.checks.loc["later_fees", "passed"]


def test_a_fit_that_fails_is_a_failed_check(panel):
    def fit(rows):
        raise EstimationError("It did not converge.")

    analysis = fe.analyze(panel, response=Estimator(fit))
    assert analysis.doubts == ("It did not converge.",) and analysis.response is None


class NoDraws:
    orders = counterfactual_orders = fee_per_order = basket = support = previous = notes = None


@pytest.mark.parametrize(
    ("response", "named"),
    [
        (object(), "lacks fit"),
        (fe.FeeResponse, r"not its class: FeeResponse\(\)"),
        (Estimator(lambda rows: NoDraws()), "lacks fee_response, simulated"),
        (Estimator(lambda rows: Bare(lambda rows: NoDraws())), "lacks draws.*OrderResponse"),
    ],
)
def test_a_missing_member_is_named(panel, response, named):
    with pytest.raises(SettingError, match=named):
        fe.analyze(panel, response=response)


def test_the_packages_estimators_keep_their_settings(panel):
    curved = fe.analyze(panel, response=fe.FeeResponse(shape="curved", carry_over=False))
    assert curved.response_kind == "curve"
    assert (curved.response.shape, curved.response.carry_over) == ("curved", None)
    steps = simulate_world("steps", days=100, size=20).panel()
    change = fe.analyze(steps, response=fe.FeeChange(trend=True))
    assert change.response_kind == "change" and change.response.trend
    line = fe.analyze(fe.simulate_market(500), response=fe.LIML())
    assert line.response is line.fit and line.fit.method == "LIML"
    counts = fe.analyze(panel.replace(absorb=["hour", "weekday"]), response=fe.Poisson())
    assert counts.decision == "reallocate"
    assert np.isclose(counts.response.semi_elasticity, curved.response.semi_elasticity, atol=0.03)


@pytest.mark.parametrize("market", [{}, {"fee_sd": 0.05}, {"fee_sd": 0.5, "fee_leak": 0.6}])
def test_the_decision_is_a_pilot_just_when_a_check_fails(market):
    analysis = fe.analyze(fe.simulate_market(500, **market))
    checks = analysis.checks
    assert list(checks) == ["passed", "figure", "limit", "sentence", "remedy"]
    assert (analysis.decision == "pilot") == (not checks["passed"].all())
    assert len(analysis.doubts) == (~checks["passed"]).sum() and checks.index.is_unique
    assert checks.loc[~checks["passed"], "remedy"].all()
