"""A fit as a plan sees it: expected quantity at any fee, and how sure that is."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from fee_econ.arrays import Floats, Ints, per_row
from fee_econ.estimators.deep_iv.embedding import Embedded
from fee_econ.estimators.deep_iv.first_stage import FeeCurves
from fee_econ.estimators.deep_iv.orders import OrderSurfaces, orders_lost
from fee_econ.estimators.deep_iv.relevance import HeldOutTest
from fee_econ.estimators.deep_iv.scaling import Spline
from fee_econ.panel import MarketPanel
from fee_econ.protocols import QuantityCurve


@dataclass(frozen=True, eq=False)
class NetworkResponse:
    """The network's quantity at the usual fee, plus a multiple of its effect of the fee.

    The parameter is the held-out multiplier times `direction`, which is -1 if the network has
    quantity rising with the fee. A positive parameter then always means that quantity falls.
    """

    curves: FeeCurves
    basis: Spline
    test: HeldOutTest
    direction: float
    support: tuple[float, float]
    notes: tuple[str, ...]

    @property
    def estimate(self) -> float:
        """The parameter's held-out estimate."""
        return self.direction * self.test.multiplier

    def interval(self, level: float) -> tuple[float, float]:
        """A confidence interval for the parameter."""
        low, high = sorted(self.direction * end for end in self.test.conf_int(level))
        return low, high

    def curve(self, parameter: float) -> QuantityCurve:
        """Expected quantity as a function of each row's fee, floored at zero."""
        effects = self.direction * parameter * self.curves.effects
        intercept = (self.curves.level - (effects * self.curves.usual).sum(axis=-1)).mean(axis=0)
        pooled = effects.mean(axis=0)

        def quantities(fees: Floats) -> Floats:
            return np.maximum(intercept + (pooled * self.basis(fees)).sum(axis=-1), 0.0)

        return quantities


@dataclass(eq=False, repr=False)
class RowOrders:
    """The `OrderCurves` of an `OrderSurfaces` on some rows: as estimated, or for one draw."""

    _model: OrderSurfaces
    _rows: Embedded
    _panel: MarketPanel
    _seed: list[int] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        model, rows = self._model, self._rows
        rng = None if self._seed is None else np.random.default_rng(self._seed)
        self._coefficients = {
            surface: surface.coefficients if rng is None else surface.draw(rng)
            for surface in (model.orders, model.paid, model.basket)
            if surface is not None
        }
        self._curves = cache(lambda surface: surface.curves(rows, self._coefficients[surface]))

    @cached_property
    def previous(self) -> Ints | None:
        """The row one period earlier in each row's market, or -1. None without carry-over."""
        return None if self._model.step is None else self._panel.previous_rows(self._model.step)

    def orders(self, fees: Floats, previous_fees: Floats | None = None) -> Floats:
        """Expected orders at these fees."""
        surface, fees = self._model.orders, self._checked(fees)
        orders = self._curves(surface)(fees)
        if self.previous is not None:
            if previous_fees is None:
                previous_fees = np.where(self.previous < 0, fees, fees[..., self.previous])
            lost = orders_lost(self._curves(surface), self.previous, self._checked(previous_fees))
            # Buyers who come back meet this period's fee, so they add a share and not a number.
            back = self._coefficients[surface][-1] * lost / surface.layout.quantity_scale[1]
            usual = np.maximum(self._rows.quantity, surface.layout.least_quantity)
            orders = orders * np.maximum(1 + back / usual, 0.0)
        return np.maximum(orders, 0.0)

    def counterfactual_orders(self, fees: Floats) -> Floats:
        """The orders observed, changed by the share that the curve predicts."""
        before = self.orders(self._panel.fees)
        # In the quietest rows the curve is too close to zero to divide by.
        base = np.maximum(before, self._model.orders.layout.least_quantity)
        return self._panel.quantities * np.maximum(1 + (self.orders(fees) - before) / base, 0.0)

    def fee_per_order(self, fees: Floats) -> Floats:
        """The fee that the mean order pays when these are posted."""
        fees = self._checked(fees)
        return fees if self._model.paid is None else self._curves(self._model.paid)(fees)

    def basket(self, fees: Floats) -> Floats:
        """The price of the mean order, less its fee."""
        return self._curves(self._model.basket)(self._checked(fees))

    def _checked(self, fees: Floats) -> Floats:
        return fees if np.ndim(fees) > 1 else per_row("fees", fees, len(self._panel))


@dataclass(eq=False, repr=False)
class DrawnResponse(RowOrders):
    """An `OrderResponse`: the curves of an `OrderSurfaces`, and draws of them."""

    # One range for all rows: a `Response` has numbers here, and they broadcast as arrays.
    support: tuple[Any, Any]
    notes: tuple[str, ...]

    def draws(self, n: int, seed: int = 0) -> list[RowOrders]:
        """`n` sets of curves that the data could equally support."""
        return [RowOrders(self._model, self._rows, self._panel, _seed=[seed, k]) for k in range(n)]


class FullResponse(DrawnResponse):
    """A `DrawnResponse` that is a `Response` too, with the members of a `NetworkResponse`."""

    def __init__(
        self, model: OrderSurfaces, rows: Embedded, panel: MarketPanel, network: NetworkResponse
    ) -> None:
        super().__init__(model, rows, panel, network.support, network.notes)
        self.estimate, self.interval, self.curve = network.estimate, network.interval, network.curve
