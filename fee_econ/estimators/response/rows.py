"""A fitted response on the rows of one panel: the `OrderResponse` that plans and policies use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from fee_econ.arrays import Floats, Ints, per_row
from fee_econ.estimators.response.curves import RowCurves
from fee_econ.estimators.response.fees import tested
from fee_econ.estimators.response.model import ResponseModel
from fee_econ.estimators.response.per_order import Amounts, Curve, RowAmount
from fee_econ.panel import MarketPanel


def exposure_of(panel: MarketPanel) -> Floats:
    """Each row's exposure; one if the panel declares none."""
    return np.ones(len(panel)) if panel.exposure is None else panel.values(panel.exposure)


class Curves:
    """`OrderCurves` for one set of coefficients. The amounts' curves are made on first use."""

    def __init__(
        self,
        panel: MarketPanel,
        rates: RowCurves,
        fee: Callable[[], Curve],
        basket: Callable[[], Curve],
    ) -> None:
        self._panel, self._rates, self._exposure = panel, rates, exposure_of(panel)
        self._fee, self._basket = cache(fee), cache(basket)

    def _checked(self, fees: Floats) -> Floats:
        # Several sets of fees, one a row of a matrix, are evaluated at once.
        if np.ndim(fees) > 1 and np.shape(fees)[-1] == len(self._exposure):
            return np.asarray(fees, dtype=float)
        return per_row("fees", fees, len(self._exposure))

    def orders(self, fees: Floats, previous_fees: Floats | None = None) -> Floats:
        """Expected orders at these fees."""
        earlier = None if previous_fees is None else self._checked(previous_fees)
        return self._exposure * np.maximum(self._rates(self._checked(fees), earlier), 0)

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        return self._panel.quantities, self._rates.predictor(self._panel.fees)

    def counterfactual_orders(self, fees: Floats) -> Floats:
        """The orders observed, moved along the curve to these fees."""
        (orders, before), link = self._observed, self._rates.link
        change = self._rates.predictor(self._checked(fees)) - before
        if link.additive:
            return np.maximum(orders + self._exposure * link.rate(change), 0)
        return orders * link.rate(change) / link.unit

    def fee_per_order(self, fees: Floats) -> Floats:
        """The fee that the mean order pays when these are posted."""
        return self._fee()(self._checked(fees))

    def basket(self, fees: Floats) -> Floats:
        """The price of the mean order, less its fee."""
        return self._basket()(self._checked(fees))


class _Draws(Sequence[Curves]):
    """Draws that are worked out one at a time, since together they may not fit in memory."""

    def __init__(self, n: int, make: Callable[[int], Curves]) -> None:
        self._numbers, self._make = range(n), make

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._make(number) for number in self._numbers[index]]
        return self._make(self._numbers[index])


class RowResponse(Curves):
    """The `OrderResponse` of a model. Its errors are multiplied by `widen`."""

    def __init__(
        self,
        model: ResponseModel,
        amounts: Amounts,
        panel: MarketPanel,
        widen: float,
        notes: Sequence[str] = (),
        also_tested: tuple[Floats, Floats] | None = None,
    ) -> None:
        self._also_tested = also_tested
        self._rows, self._widen, self.notes = model.on(panel), widen, tuple(notes)
        self._row_fee = cache(lambda: RowAmount(amounts.fee, panel))
        self._row_basket = cache(lambda: RowAmount(amounts.basket, panel))
        super().__init__(
            panel,
            self._rows.estimate,
            lambda: self._row_fee().curve(),
            lambda: self._row_basket().curve(),
        )
        if (new := int((self._rows.rows.markets < 0).sum())) and panel.market is not None:
            self.notes += (
                f"{new:,} rows are in markets that the fit has not seen. They are taken to be like "
                "the average market.",
            )

    @cached_property
    def support(self) -> tuple[Floats, Floats]:
        """The lowest and highest fee tested in periods like each row's."""
        low, high = tested(self._rows.model.design.ranges, self._rows.rows.labels)
        lowest, highest = self._also_tested or (low, high)
        return np.minimum(low, lowest), np.maximum(high, highest)

    @property
    def previous(self) -> Ints | None:
        """The row one period earlier in each row's market, or -1. None without carry-over."""
        return None if self._rates.carry is None else self._rates.axis.previous

    def draws(self, n: int, seed: int = 0) -> Sequence[Curves]:
        """`n` sets of curves from the posterior."""
        # Given the orders, what each one pays and buys is separate evidence.
        streams = np.random.default_rng(seed).spawn(3)
        orders = self._rows.sampled(n, streams[0], self._widen)
        fees = cache(lambda: self._row_fee().sampled(n, streams[1]))
        baskets = cache(lambda: self._row_basket().sampled(n, streams[2]))
        return _Draws(
            n,
            lambda draw: Curves(
                self._panel,
                self._rows.curves(orders[draw]),
                lambda: self._row_fee().curve(fees()[draw]),
                lambda: self._row_basket().curve(baskets()[draw]),
            ),
        )
