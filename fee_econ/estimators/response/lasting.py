"""Orders lost later, because customers who saw a high fee come back less."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, per_row
from fee_econ.errors import SettingError
from fee_econ.estimators.response.links import Links, RowPool
from fee_econ.estimators.response.rows import LazyDraws, even_normals
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderCurves, OrderResponse, Spillover


@dataclass(frozen=True, eq=False)
class LastingLoss:
    """The further share of orders that one more unit of fee loses once customers have adjusted.

    Attributes
    ----------
    loss, std_error
        At 0.05, a fee that stays one unit higher loses 5% of orders beyond those lost at once.
    doubt
        A standard deviation by which the loss may be larger, and not smaller.
    first_week
        The share of the loss that is felt in the first week.
    source
        ``"stated"``, ``"visits"``, or ``"orders"``, which gives a lower bound.
    chance
        The chance, given the log, that there is any loss. Below one half, `loss` is zero.
    by_week, by_customer
        If measured: the ``change`` in a customer's orders after seeing a fee one unit higher once,
        as a share, with its ``std_error``. By the week that follows, and for new and regular
        customers.

    Examples
    --------
    >>> LastingLoss(0.05, std_error=0.01).interval()
    (0.0304, 0.0696)
    """

    loss: float
    std_error: float = 0.0
    doubt: float = 0.0
    first_week: float = 0.0
    source: str = "stated"
    chance: float = 1.0
    by_week: pd.DataFrame | None = field(default=None, repr=False)
    by_customer: pd.DataFrame | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        sizes = self.loss, self.std_error, self.doubt
        if not all(isinstance(size, Real) and 0 <= float(size) < math.inf for size in sizes):
            raise SettingError(
                "A lasting loss and its errors must be numbers, zero or more, such as 0.05 for 5% "
                f"of orders; got {', '.join(map(repr, sizes))}."
            )

    def interval(self) -> tuple[float, float]:
        """The 95% interval of the loss."""
        down, up = 1.96 * self.std_error, 1.96 * math.hypot(self.std_error, self.doubt)
        return round(max(self.loss - down, 0.0), 12), round(self.loss + up, 12)


class _LastingCurves:
    """`OrderCurves` in which each market's orders also fall with the mean fee that it shows."""

    def __init__(self, inner: OrderCurves, links: Links) -> None:
        self.at_once, self._links = inner, links
        self.fee_per_order, self.basket = inner.fee_per_order, inner.basket
        self.linked = bool(links.parts) or getattr(inner, "linked", False)

    def _factor(self, fees: Floats) -> Floats | float:
        rows = len(self._links.usual)
        return self._links.factor(fees if np.ndim(fees) > 1 else per_row("fees", fees, rows))

    def orders(self, fees: Floats, previous_fees: Floats | None = None) -> Floats:
        return self.at_once.orders(fees, previous_fees) * self._factor(fees)

    def counterfactual_orders(self, fees: Floats) -> Floats:
        return self.at_once.counterfactual_orders(fees) * self._factor(fees)

    def spillover(self, fees: Floats | None) -> Spillover:
        return self._links.spillover(Spillover.of(self.at_once, fees), fees)


class LastingResponse(_LastingCurves):
    """Any `OrderResponse` for the rows of `panel`, once a change from their fees has had time.

    Customers answer the mean fee that they see, so each row's fee counts by its usual orders.
    """

    def __init__(self, response: OrderResponse, panel: MarketPanel, lasting: LastingLoss) -> None:
        self._response, self.lasting, self._usual = response, lasting, panel.fees
        self._pool = RowPool.of_groups(panel.markets, response.orders(self._usual) + 1e-100)
        self.support, self.previous = response.support, response.previous
        self.notes = response.notes
        super().__init__(response, self._losing(lasting.loss))

    def _losing(self, loss: float) -> Links:
        return Links(self._usual, [(self._pool, -loss)] * bool(loss))

    @property
    def first_week(self) -> OrderCurves:
        """The curves in the first week of a change."""
        return _LastingCurves(
            self.at_once, self._losing(self.lasting.first_week * self.lasting.loss)
        )

    @cached_property
    def doubts(self) -> Sequence[OrderCurves]:
        """The curves with each effect that may have been missed, at one standard deviation."""
        larger = _LastingCurves(self.at_once, self._losing(self.lasting.loss + self.lasting.doubt))
        inner = getattr(self.at_once, "doubts", ())
        return [*(_LastingCurves(each, self._links) for each in inner), larger]

    def draws(self, n: int, seed: int = 0) -> Sequence[OrderCurves]:
        """`n` sets of curves that the data could equally support."""
        errors = self.lasting.std_error * even_normals(n, np.random.default_rng([seed, 1]))
        inner, losses = self._response.draws(n, seed), self.lasting.loss + errors
        return LazyDraws(n, lambda draw: _LastingCurves(inner[draw], self._losing(losses[draw])))
