import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import fee_econ as fe
from benchmarks.coverage import ERRORS, coverage, weak_iv_panel
from fee_econ.errors import SettingError
from fee_econ.inference.sets import ConfidenceSet

INF = math.inf


def test_card_set_is_the_published_one(card):
    (interval,) = fe.TwoSLS("classical").fit(card).anderson_rubin().intervals
    assert interval == pytest.approx((0.0248, 0.2848), abs=5e-5)


@pytest.mark.parametrize("chi2", [False, True])
@pytest.mark.parametrize("n_instruments", [1, 3])
@pytest.mark.parametrize("concentration", [0, 3, 50])
def test_classical_sets_match_ivmodels(concentration, n_instruments, chi2):
    tests = pytest.importorskip("ivmodels.tests")
    for seed in range(4):
        panel = weak_iv_panel("heteroskedastic", concentration, n_instruments, seed)
        frame = panel.frame
        peer = tests.inverse_anderson_rubin_test(
            Z=frame[list(panel.instruments)].to_numpy(),
            X=frame[["q"]].to_numpy(),
            y=panel.prices,
            C=frame[["x"]].to_numpy(),
            critical_values="chi2" if chi2 else "f",
        )
        ours = fe.TwoSLS("classical").fit(panel).anderson_rubin(chi2=chi2)
        for end in (end for interval in ours.intervals for end in interval if math.isfinite(end)):
            inside = [peer(np.array([end + step])) <= 0 for step in (-1e-6, 1e-6)]
            assert inside[0] != inside[1]
        for value in (-1e6, -3, -1, 0, 2, 1e6):
            assert (value in ours) == (peer(np.array([value])) <= 0)


@given(
    st.sampled_from(["classical", "robust", "cluster", "hac"]),
    st.sampled_from([0, 2, 10, 100]),
    st.integers(1, 4),
    st.integers(0, 10_000),
    st.sampled_from([fe.TwoSLS, fe.DoublyRobustIV]),
)
def test_the_set_is_exactly_what_the_test_accepts(
    cov, concentration, n_instruments, seed, estimator
):
    fit = estimator(cov=cov).fit(weak_iv_panel("clustered", concentration, n_instruments, seed))
    accepted = fit.anderson_rubin(0.9)
    for value in np.tan(np.linspace(-1.57, 1.57, 41)):
        assert (value in accepted) == (fit.anderson_rubin_test(value).p_value >= 0.1)
    for end in (end for interval in accepted.intervals for end in interval if math.isfinite(end)):
        assert fit.anderson_rubin_test(end).p_value == pytest.approx(0.1, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ERRORS)
def test_sets_cover_where_wald_intervals_do_not(errors):
    rates = coverage(errors, concentration=0, n_instruments=1, replications=150)
    assert 0.90 <= rates["anderson_rubin"] <= 0.995 and rates["wald"] < 0.85


def test_instruments_that_disagree_give_an_empty_set(three_instruments):
    frame = three_instruments.frame.assign(p=lambda f: f["p"] + 3 * f["z1"])
    fit = fe.TwoSLS().fit(three_instruments.replace(frame))
    assert fit.anderson_rubin().is_empty and str(fit.anderson_rubin()) == "empty"
    assert fit.overidentification.p_value < 1e-3 and "invalid" in fit.summary()


@pytest.mark.parametrize(
    ("intervals", "reciprocal"),
    [
        ([(-4, -2)], [(-0.5, -0.25)]),
        ([(-2, 4)], [(-INF, -0.5), (0.25, INF)]),
        ([(-INF, -2), (4, INF)], [(-0.5, 0.25)]),
        ([(-INF, INF)], [(-INF, INF)]),
        ([(0, 2)], [(0.5, INF)]),
        ([], []),
    ],
)
def test_reciprocals(intervals, reciprocal):
    assert list(ConfidenceSet.of(intervals, 0.95).reciprocal().intervals) == reciprocal


def test_elasticity_set_is_the_image_of_the_slope_set():
    fit = fe.TwoSLS().fit(fe.simulate_market())
    ends = [fit.elasticity * fit.slope / end for end in fit.anderson_rubin().hull]
    assert fit.elasticity_set().hull == pytest.approx(sorted(ends))


def test_sensitivity_equals_refitting_with_the_effect_removed():
    panel = fe.simulate_market()
    sensitivity = fe.TwoSLS().fit(panel).sensitivity()

    def refit(effect):
        return fe.TwoSLS().fit(
            panel.replace(panel.frame.assign(price=panel.prices - effect * panel.fees))
        )

    assert sensitivity.slope(0.2) == pytest.approx(refit(0.2).slope)
    assert refit(sensitivity.overturning_effect).slope == pytest.approx(0, abs=1e-12)
    assert refit(sensitivity.breakdown_effect).anderson_rubin().hull.high == pytest.approx(
        0, abs=1e-9
    )
    ends = refit(-0.1).anderson_rubin().hull.low, refit(0.3).anderson_rubin().hull.high
    np.testing.assert_allclose(sensitivity.confidence_set(-0.1, 0.3).intervals, [ends])


def test_sensitivity_needs_one_instrument(mroz):
    with pytest.raises(SettingError, match="one instrument"):
        fe.TwoSLS().fit(mroz).sensitivity()
