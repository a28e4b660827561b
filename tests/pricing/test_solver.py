"""The search for nonlinear plans, on curves whose best fees are known."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

import fee_econ as fe
from benchmarks.plans import expected_quantity
from fee_econ.errors import FeeEconWarning

TRAIN, TEST = fe.simulate_market(1_200).split(0.8)
FIT = fe.TwoSLS().fit(TRAIN)


def opaque_fit(curve, estimate, interval):
    """A fit that shows the planner only a function of the fees, as Deep IV does."""
    response = SimpleNamespace(
        estimate=estimate,
        support=(0.0, 25.0),
        notes=(),
        interval=lambda level: interval,
        curve=curve,
    )
    return SimpleNamespace(simulated=True, predict=FIT.predict, fee_response=lambda panel: response)


def hidden_line():
    drop, interval = FIT.fee_effect.drop, FIT.fee_effect.confidence_set().hull
    # Scaled so that the parameter is a multiplier, as Deep IV's is.
    return opaque_fit(
        lambda scale: expected_quantity(FIT, TEST, scale * drop), 1.0, np.divide(interval, drop)
    )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"mean_over": "orders"},
        {"within": "day", "max_change": 3},
        {"schedule_by": "hour"},
        {"allowed_fees": [5, 10, 15]},
        {"cautious": True},
        {"supply": fe.SupplyCurve("supply_intercept", 1.0)},
    ],
)
def test_a_hidden_line_gets_the_exact_plan(settings):
    exact, searched = (fe.optimize_fees(fit, TEST, **settings) for fit in (FIT, hidden_line()))
    assert np.abs(searched.fees - exact.fees).max() < 25 / 192
    assert searched.gain == pytest.approx(exact.gain, abs=0.02)


def test_two_peaks_do_not_trap_the_search_and_the_gap_is_honest():
    panel, level = TEST.take([0, 6, 12]), np.array([1.0, 1.5, 2.0])

    def two_peaks(fees):
        return level * (20 / (1 + np.exp(fees - 6)) + 4 / (1 + np.exp(fees - 21)))

    with pytest.warns(FeeEconWarning, match="optimum is not certain"):
        plan = fe.optimize_fees(
            opaque_fit(lambda _: two_peaks, 1.0, (0.9, 1.1)), panel, mean_fee=12
        )
    pairs = np.array(list(product(np.linspace(0, 25, 251), repeat=2)))
    every = np.column_stack([pairs, 36 - pairs.sum(axis=1)])
    every = every[(every[:, 2] >= 0) & (every[:, 2] <= 25)]
    best, achieved = (
        (every * two_peaks(every)).mean(axis=1).max(),
        np.mean(plan.fees * two_peaks(plan.fees)),
    )
    assert plan.fees.mean() == pytest.approx(12)
    assert achieved > np.mean(12 * two_peaks(12.0)) and best <= achieved + plan.optimality_gap
