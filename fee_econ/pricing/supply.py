"""A known supply curve, and the quantities at which fitted demand clears against it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import SettingError
from fee_econ.estimators.controls import QUANTITY, ConditionalMeans
from fee_econ.inference.sets import ConfidenceSet
from fee_econ.panel import MarketPanel
from fee_econ.pricing.row_settings import RowSetting, row_numbers
from fee_econ.protocols import Demand, LinearCurve, QuantityCurve, Response

_QUANTITY_NODES = 49


@dataclass(frozen=True, eq=False)
class SupplyCurve:
    """Sellers' price before the fee, ``intercept + slope * quantity``, known before each period.

    Each part is a number, one number a row, or the name of a column.
    """

    intercept: RowSetting
    slope: RowSetting


@runtime_checkable
class StraightDemand(Demand, Protocol):
    """A `Demand` that is a straight line with a confidence set for its slope."""

    @property
    def slope(self) -> float:
        """The change in price for one unit of quantity."""

    @property
    def means(self) -> ConditionalMeans:
        """Expected price, quantity and fee, given the features."""

    def anderson_rubin(self, level: float = ...) -> ConfidenceSet:
        """A confidence set for `slope`."""


def _by_row(supply: SupplyCurve, panel: MarketPanel) -> tuple[Floats, Floats]:
    if not isinstance(supply, SupplyCurve):
        raise SettingError(f"supply must be a fee_econ.SupplyCurve; got {type(supply).__name__}.")
    intercepts = row_numbers(panel, "The supply intercept", supply.intercept)
    slopes = row_numbers(panel, "The supply slope", supply.slope)
    if (slopes < 0).any() or not np.isfinite(slopes + intercepts).all():
        raise SettingError("The supply curve must be finite, with a slope of zero or more.")
    return intercepts, slopes


class LinearClearing:
    """Linear demand against known supply. The parameter is 1 / (mean supply slope - slope)."""

    support = (-math.inf, math.inf)
    notes = ("Quantities come from the fitted demand curve and the supply curve given.",)

    def __init__(self, fit: StraightDemand, panel: MarketPanel, supply: SupplyCurve) -> None:
        intercepts, self._slopes = _by_row(supply, panel)
        self._fit, self._mean_slope = fit, float(self._slopes.mean())
        self._quantity = fit.means.predict(panel)[:, QUANTITY]
        self._margin = fit.predict(panel, self._quantity) - intercepts
        clears = fit.slope < self._slopes.min()
        self.estimate = 1 / (self._mean_slope - fit.slope) if clears else 0.0

    def interval(self, level: float) -> tuple[float, float]:
        low, high = self._fit.anderson_rubin(level).hull
        if high >= self._slopes.min():
            return self.support
        return 1 / (self._mean_slope - low), 1 / (self._mean_slope - high)

    def curve(self, parameter: float) -> LinearCurve:
        # (margin - slope * quantity - fee) / (supply slope - slope), finite at parameter 0.
        scale = 1 + parameter * (self._slopes - self._mean_slope)
        intercept = parameter * self._margin + (1 - parameter * self._mean_slope) * self._quantity
        return LinearCurve(intercept / scale, parameter / scale)


class NonlinearClearing:
    """Nonlinear demand against known supply. The parameter multiplies the fee's effect.

    A network has no confidence set of its own, so the relative uncertainty is that of the fit's
    held-out response to the fee.
    """

    estimate = 1.0

    def __init__(self, fit: Any, panel: MarketPanel, supply: SupplyCurve) -> None:
        intercepts, slopes = _by_row(supply, panel)
        self._own, self._current = fit.fee_response(panel), panel.fees
        self.support = self._own.support
        self.notes = (
            *self._own.notes,
            *LinearClearing.notes,
            "The interval covers the size of the response, not errors in the demand curve's shape.",
        )
        reach = [self._own.curve(1.0)(np.full(len(panel), fee)) for fee in self.support]
        self._quantities = np.linspace(0, 2 * np.max(reach, axis=0).clip(1e-9), _QUANTITY_NODES).T
        wedges = [fit.predict(panel, q) - intercepts - slopes * q for q in self._quantities.T]
        # The market clears at the first quantity whose wedge falls to the fee.
        self._wedges = np.minimum.accumulate(np.column_stack(wedges), axis=1)

    def _cleared(self, fees: Floats) -> Floats:
        above = (self._wedges > fees[:, None]).sum(axis=1).clip(1, _QUANTITY_NODES - 1)
        rows = np.arange(len(fees))
        start, end = self._wedges[rows, above - 1], self._wedges[rows, above]
        share = ((start - fees) / np.maximum(start - end, 1e-12)).clip(0, 1)
        return (above - 1 + share) * self._quantities[:, 1]

    def interval(self, level: float) -> tuple[float, float]:
        if self._own.estimate <= 0:
            return -math.inf, math.inf
        low, high = self._own.interval(level)
        return low / self._own.estimate, high / self._own.estimate

    def curve(self, parameter: float) -> QuantityCurve:
        today = self._cleared(self._current)
        return lambda fees: today + parameter * (self._cleared(fees) - today)


def clearing(demand: Demand | None, panel: MarketPanel, supply: SupplyCurve) -> Response:
    """The response that follows from a fitted demand curve and a known supply curve."""
    if demand is None:
        raise SettingError(
            "supply needs a demand curve, which OLS and the models of orders do not give. Use "
            "TwoSLS or DeepIV, or leave supply out."
        )
    if isinstance(demand, StraightDemand):
        return LinearClearing(demand, panel, supply)
    return NonlinearClearing(demand, panel, supply)
