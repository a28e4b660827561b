import numpy as np
import pytest
import torch

from fee_econ import DeepIV, TwoSLS, optimize_fees
from fee_econ.data import RideTruth, lyft_panel, simulate_rides
from fee_econ.errors import FeeEconWarning, InfeasibleError, SettingError
from fee_econ.pricing.three_networks import shuffle_fees, three_network_plan

pytestmark = pytest.mark.slow

NETWORKS = DeepIV(ensemble=2, patience=4)
TRUTH = RideTruth()


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def split_rides(**settings):
    panel = lyft_panel(simulate_rides(50, **settings).rides, simulated=True)
    return panel.replace(features=["hour", "origin", "distance", "precipProbability"]).split(0.8)


@pytest.fixture(scope="module")
def train():
    return split_rides()[0]


@pytest.fixture(scope="module")
def later():
    return split_rides()[1]


@pytest.fixture(scope="module")
def fit(train):
    return NETWORKS.fit(train)


@pytest.fixture(scope="module")
def scorer(later):
    return NETWORKS.fit_quantity(later)


def true_gain(panel, fees):
    return TRUTH.revenue(panel, fees) - TRUTH.revenue(panel)


def test_the_gain_is_real_and_near_the_claim(fit, later):
    plan = optimize_fees(fit, later)
    gain, (low, high) = true_gain(later, plan.fees), plan.revenue_interval()
    assert gain > true_gain(later, later.fees.mean()) > 0
    assert 0 < low < gain < high and plan.gain == pytest.approx(gain, rel=0.25)
    assert plan.fees.mean() == pytest.approx(later.fees.mean())
    assert plan.optimality_gap < 1e-3 * plan.revenue


def test_fees_stay_where_the_data_is(fit, later):
    fees = optimize_fees(fit, later, min_fee=None, mean_fee=5.5).fees
    assert fit.fee_support[0] <= fees.min() < fees.max() == pytest.approx(fit.fee_support[1])
    with pytest.raises(InfeasibleError):
        optimize_fees(fit, later, mean_fee=9)


def test_constraints_hold(fit, later):
    fixed = later.values("hour") < 6
    fees = optimize_fees(fit, later, max_change=0.5, within="origin", fixed=fixed).fees
    change = fees - later.fees
    assert np.abs(change).max() <= 0.5 + 1e-9 and not change[fixed].any()
    np.testing.assert_allclose(np.bincount(later.codes("origin"), change), 0, atol=1e-6)
    assert true_gain(later, fees) > 0
    assert set(optimize_fees(fit, later, allowed_fees=[2, 3, 4]).fees) == {2, 3, 4}


def test_the_cautious_plan_gains_too(fit, later):
    plan = optimize_fees(fit, later, cautious=True)
    assert plan.worst_case_gain > 0 and true_gain(later, plan.fees) > 0


def test_the_response_ignores_the_rows_outcomes(fit, later):
    blind = later.replace(later.frame.assign(quantity=1.0, price=1.0))
    curves = [fit.fee_response(panel).curve(1.0)(later.fees) for panel in (later, blind)]
    np.testing.assert_array_equal(*curves)
    idle = fit.fee_response(later).curve(0.0)
    np.testing.assert_array_equal(idle(later.fees), idle(later.fees + 1))


@pytest.mark.filterwarnings("ignore:The estimated response")
def test_an_irrelevant_fee_is_no_evidence():
    train, later = split_rides(relevant_fee=False)
    fit = NETWORKS.fit(train)
    plan = optimize_fees(fit, later)
    assert not plan.response_is_signed and "no evidence" in " ".join(plan.notes)
    assert not optimize_fees(fit, later, cautious=True).changes_fees


def test_a_fee_that_rises_with_quantity_is_not_acted_on(train, later):
    fit = NETWORKS.fit(train.replace(train.frame.assign(fee=6 - train.fees)))
    with pytest.warns(FeeEconWarning, match="not negative"):
        assert not optimize_fees(fit, later).changes_fees
    assert "no valid instrument" in " ".join(fit.notes)


def test_three_networks_follow_the_papers_rule(fit, later, scorer):
    plan = three_network_plan(fit, later, scorer, min_fee=None)
    usual = fit.quantity_model.usual_quantity(later)
    slope = (fit.predict(later, usual + 1e-4) - fit.predict(later, usual - 1e-4)) / 2e-4
    intercept = fit.predict(later, usual) - slope * usual
    rule = later.fees.mean() + (intercept - intercept.mean()) / 2
    np.testing.assert_allclose(plan.fees, rule, atol=1e-5)
    assert plan.gain == pytest.approx(true_gain(later, plan.fees), rel=0.35) and plan.gain > 0
    assert plan.fitted_revenue == pytest.approx(plan.observed_revenue, rel=0.03)
    assert "simulated" in str(plan)


@pytest.mark.parametrize("share", [0.8, 1.0])
def test_a_floor_keeps_the_mean(fit, later, scorer, share):
    floor = share * later.fees.mean()
    fees = three_network_plan(fit, later, scorer, min_fee=floor).fees
    assert (fees.min(), fees.mean()) == pytest.approx((floor, later.fees.mean()))


def test_three_networks_refuse_what_cannot_work(fit, train, later, scorer):
    with pytest.raises(InfeasibleError, match="min_fee=5"):
        three_network_plan(fit, later, scorer, min_fee=5)
    with pytest.raises(SettingError, match="fit_quantity"):
        three_network_plan(TwoSLS().fit(train), later, scorer)


def test_the_placebo_keeps_the_fees_and_breaks_their_link(train):
    placebo = shuffle_fees(train, seed=1)
    np.testing.assert_array_equal(np.sort(placebo.fees), np.sort(train.fees))
    np.testing.assert_array_equal(placebo.quantities, train.quantities)
    assert abs(np.corrcoef(placebo.fees, placebo.quantities)[0, 1]) < 0.05
