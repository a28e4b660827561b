"""Tests a response's curves against the orders of the periods on which a plan is scored."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fee_econ import limits
from fee_econ.estimators.fixed_effects import Effects
from fee_econ.estimators.response.baseline import group_means
from fee_econ.estimators.response.scores import days_or_periods
from fee_econ.inference.spike_slab import Slab
from fee_econ.pricing.evidence import DrawnEvidence, Evidence
from fee_econ.protocols import OrderCurves

_SPREAD, _FEWEST_ROWS, _FEWEST_DRAWS = 0.6, 30, 20


class Retest(NamedTuple):
    """Orders answered the fee `ratio` times as strongly as the curves say, give or take `error`.

    `chance` is that of a true difference. Above one half, the curves are `rejected`.
    """

    ratio: float
    error: float
    chance: float

    @property
    def rejected(self) -> bool:
        """Whether plans are scored along curves that are stretched by `ratio`."""
        return self.chance > 0.5


def retest(evidence: Evidence) -> Retest | None:
    """The test, or None if the rows hold forecasts, or fees that cannot show it."""
    panel, fees = evidence.panel, evidence.current
    if not isinstance(evidence, DrawnEvidence) or panel.fee not in panel.instruments:
        return None
    steady = group_means(fees, panel.markets)[panel.markets]

    def effect_of(curves: OrderCurves) -> np.ndarray:
        curves = getattr(curves, "at_once", curves)
        return np.log((curves.orders(fees) + 1e-9) / (curves.orders(steady) + 1e-9)).clip(-3, 3)

    expected, orders = evidence.curves.orders(fees) + 1e-9, panel.quantities
    if len(panel) < _FEWEST_ROWS or np.allclose(orders, expected) or not orders.sum() > 0:
        return None
    if panel.truncated:
        # Such rows are only those that had an order.
        expected = expected / -np.expm1(-expected)
    # Forecasts miss each market's volume, and each day's, for reasons that are not the fee's.
    days, level = np.unique(days_or_periods(panel), return_inverse=True)[1], orders.sum()
    expected *= level / expected.sum()
    levels = [panel.markets, *[days] * bool(2 * days.max() < len(panel))]
    columns = np.array([effect_of(evidence.curves), orders / expected - 1])
    Effects(levels).remove(columns, expected)
    effect, surprise = columns
    if (held := expected @ effect**2) <= 1e-9 * level:
        return None
    excess = float(expected @ (effect * surprise) / held)
    scores = expected * effect * (surprise - excess * effect)
    groupings = np.arange(len(panel)), panel.periods, days, panel.markets
    variance = max(np.sum(np.bincount(g, scores) ** 2) for g in groupings) / held**2
    # The curves have an error of their own, which is no sign that buyers have changed.
    drawn = [expected @ (effect * effect_of(d)) / held for d in evidence.draws[:_FEWEST_DRAWS]]
    information = 1 / (variance + np.var(drawn) + 1e-12)
    chance = Slab.weigh(excess * information, information, _SPREAD).chance(limits.CHANCE_OF_CHANGE)
    return Retest(1 + excess, math.sqrt(variance), chance)
