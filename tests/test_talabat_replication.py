"""The estimates that independent scripts measured on the real Talabat orders."""

import math

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from benchmarks.talabat import talabat_figures
from fee_econ.data import locate
from fee_econ.report.recorded import load_recorded
from fee_econ.storage import file_sha256

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def halves(real_data):
    return fe.load_talabat(real_data).split(0.8)


def test_demand(halves):
    train, _ = halves
    ols, iv = fe.OLS("classical").fit(train), fe.TwoSLS().fit(train)
    assert (round(ols.slope, 4), round(ols.p_value, 2)) == (-0.0198, 0.82)
    assert (round(iv.slope, 4), round(iv.std_error, 2)) == (-7.3794, 5.19)
    assert round(iv.elasticity, 3) == -0.518
    assert fe.DoublyRobustIV(method="alternating").fit(train).slope == pytest.approx(iv.slope)


def test_the_instrument_is_weak(halves):
    stages = [
        fe.TwoSLS(cov).fit(halves[0]).first_stage for cov in ("classical", "robust", "cluster")
    ]
    assert [round(stage.partial_f, 2) for stage in stages] == [2.16, 3.05, 2.60]
    assert round(stages[0].whole_regression_f) == 261 and all(stage.is_weak for stage in stages)


def test_anderson_rubin_set(halves):
    robust_set = fe.TwoSLS("classical").fit(halves[0]).anderson_rubin(chi2=True)
    assert np.round(robust_set.intervals, 2).tolist() == [[-math.inf, -1.69], [20.54, math.inf]]


def test_the_papers_counterfactual(halves):
    train, test = halves
    plan = fe.optimize_fees(fe.TwoSLS().fit(train), test, rule="paper")
    assert round(fe.TwoSLS().fit(test).fee_effect.drop, 4) == 0.1267
    assert (round(plan.observed_revenue, 2), round(plan.revenue, 1)) == (110.65, 601.8)
    assert (round(plan.fees.min()), round(plan.fees.max())) == (-136, 101)
    assert round(np.mean(plan.fees < 0), 2) == 0.44
    assert plan.tidy().loc["fee on the average order"].round(2).tolist() == [3.83, 20.81]


def test_the_papers_rule_without_negative_fees(halves):
    plan = fe.optimize_fees(fe.TwoSLS().fit(halves[0]), halves[1], rule="paper-bounded")
    assert round(plan.revenue, 1) == 217.9 and plan.fees.min() == 0


def test_the_recorded_figures_are_current(real_data):
    record, path = load_recorded("talabat"), locate("talabat", real_data)
    if record.data_sha256 != file_sha256(path):
        pytest.skip("the recorded figures come from another copy of the orders")
    figures = talabat_figures(fe.load_talabat(path))
    pd.testing.assert_frame_equal(
        pd.DataFrame(figures.pop("splits")), pd.DataFrame(record.results.pop("splits")), rtol=1e-4
    )
    assert figures.keys() == record.results.keys()
    for name, value in record.results.items():
        assert figures[name] == (
            value if isinstance(value, str) else pytest.approx(value, rel=1e-4)
        )


def test_the_cautious_plan_changes_nothing(halves):
    plan = fe.optimize_fees(fe.TwoSLS().fit(halves[0]), halves[1], cautious=True)
    assert not plan.changes_fees and "cannot sign" in plan.summary()
