import math

import pytest
from matplotlib.figure import Figure

import fee_econ as fe
from fee_econ.inference.sets import ConfidenceSet


@pytest.fixture(scope="module")
def subjects():
    market = fe.simulate_market(600)
    panel = market.replace(market.frame.rename(columns={"fee": r"$\fee$"}), fee=r"$\fee$")
    train, test = panel.split(0.8)
    fit = fe.TwoSLS().fit(train)
    return {
        "demand": fit,
        "first_stage": fit,
        "anderson_rubin": fit,
        "confidence_sets": fit.anderson_rubin(),
        "sensitivity": fit.sensitivity(),
        "placebos": fe.placebo_leads(train),
        "specification_curve": fe.specification_curve(train),
        "plan": fe.optimize_fees(fit, test),
        "gain_by_band": fe.gain_by_band(fit, test, [0, 1]),
        "pilot": fe.design_pilot(train, 1),
    }


def test_every_plot_draws_on_the_axes_given(subjects):
    for name, subject in subjects.items():
        ax = Figure().subplots()
        assert getattr(fe, f"plot_{name}")(subject, ax=ax) is ax
        ax.figure.draw_without_rendering()
        assert ax.has_data() and (ax.get_xlabel() or ax.get_ylabel())


def test_sets_are_drawn_as_they_are():
    sets = {"split": [(-math.inf, -1), (2, math.inf)], "none": []}
    ax = fe.plot_confidence_sets(
        {k: ConfidenceSet.of(v, 0.95) for k, v in sets.items()}, Figure().subplots()
    )
    assert [line.get_marker() for line in ax.lines if len(line.get_xdata()) == 1] == list("<||>")
    assert [text.get_text() for text in ax.texts] == ["empty"]


@pytest.mark.parametrize("simulated", [True, False])
def test_diagnostics_mark_simulated_data_by_themselves(simulated):
    panel = fe.simulate_market(200).replace(simulated=simulated)
    fit = fe.TwoSLS().fit(panel)
    plots = [
        fe.plot_confidence_sets({"slope": fit.anderson_rubin()}),
        fe.plot_confidence_sets(fit.elasticity_set()),
        fe.plot_sensitivity(fit.sensitivity()),
        fe.plot_placebos(fe.placebo_leads(panel)),
        fe.plot_specification_curve(fe.specification_curve(panel)),
    ]
    assert {ax.get_title("right") for ax in plots} == {"simulated data" * simulated}
