"""The response of quantity to the fee that a linear fit implies, and where it may mislead."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.display import number
from fee_econ.errors import Message, worded
from fee_econ.estimators.controls import FEE, QUANTITY, ConditionalMeans
from fee_econ.estimators.gram import GramSolver, centre
from fee_econ.estimators.linear.fee_effect import FeeEffect
from fee_econ.inference.covariance import Covariance, regress, wald_f
from fee_econ.panel import MarketPanel
from fee_econ.protocols import LinearCurve

_MANY_ZEROS = 0.05
_CURVED, _TESTABLE = 0.005, 30


class EstimatedResponse:
    """Quantity = E[quantity | x] - k * (fee - E[fee | x]). The parameter is k."""

    support = (-math.inf, math.inf)

    def __init__(
        self, trained: MarketPanel, means: ConditionalMeans, panel: MarketPanel, effect: FeeEffect
    ) -> None:
        self._means, self._effect = means.predict(panel), effect
        self.estimate = effect.drop
        self.notes: tuple[str, ...] = ()
        if trained.fee not in trained.instruments:
            self.notes = ("The instruments are taken to move quantity only through the fee.",)
        elif len(trained.instruments) > 1:
            self.notes = ("The response to the fee holds the other instruments fixed.",)

    def interval(self, level: float) -> tuple[float, float]:
        """The least interval around the Anderson–Rubin set for k."""
        return self._effect.confidence_set(level).hull

    def curve(self, parameter: float) -> LinearCurve:
        """The lines at one value of k."""
        return LinearCurve.through(self._means[:, FEE], self._means[:, QUANTITY], parameter)


def _outcome_keys(panel: MarketPanel) -> pd.Series:
    names = [panel.price, panel.quantity, panel.fee, *([panel.time] if panel.time else [])]
    # Without a time, only the index tells apart two visitors who paid and did the same.
    return pd.util.hash_pandas_object(panel.frame[names], index=panel.time is None)


def _straightness_p_value(
    panel: MarketPanel, model: ConditionalMeans, covariance: Covariance
) -> float:
    """Tests that the fee's effect depends neither on the fee nor on how busy a row should be."""
    covariance = covariance.adjust_df(3)
    if panel.instruments != (panel.fee,) or min(len(panel), covariance.n_groups) < _TESTABLE:
        return 1.0
    means = model.predict(panel)
    fee, busy = panel.fees - means[:, FEE], means[:, QUANTITY] - means[:, QUANTITY].mean()
    terms = np.column_stack([fee, fee**2, fee * busy])
    variation = centre(terms)[1]
    terms = terms[:, GramSolver.factorise(terms.T @ terms, variation).kept]
    if terms.shape[1] < 2 or covariance.n - covariance.n_params < 1:
        return 1.0
    left = panel.quantities - means[:, QUANTITY]
    estimates, variance = regress(left, terms / terms.std(axis=0), covariance)
    return covariance.p_value(wald_f(estimates[1:], variance[1:, 1:]), len(estimates) - 1)


def plan_notes(
    trained: MarketPanel,
    means: ConditionalMeans,
    covariance: Covariance,
    panel: MarketPanel,
    fees: Floats,
) -> Iterator[str]:
    """Where a plan leans on a linear fit further than its data reaches."""
    seen = trained.fees
    if beyond := np.mean((fees < seen.min()) | (fees > seen.max())):
        yield (
            f"{beyond:.1%} of the planned fees lie outside the range seen in training "
            f"({number(seen.min())} to {number(seen.max())}), where a straight line is a guess."
        )
    if (p_value := _straightness_p_value(trained, means, covariance)) < _CURVED:
        shown = "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
        yield (
            f"The response to the fee bends, or differs between busy and quiet rows ({shown}). The "
            "gain and its interval assume one straight line, so they may be well off. Keep "
            + worded("changes small, fit segments apart, or use {FeeResponse}.")
        )
    if (zeros := np.mean(trained.quantities <= 0)) > _MANY_ZEROS:
        yield (
            f"{zeros:.0%} of the training rows sold nothing, which makes a linear fit understate "
            "the response. Use longer periods or larger markets."
        )
    if _outcome_keys(panel).isin(_outcome_keys(trained)).mean() > 0.5:
        yield (
            "The plan is scored on the rows that trained the fit, which flatters it."
            + Message(" Use panel.split() to score it on later ones.")
        )
