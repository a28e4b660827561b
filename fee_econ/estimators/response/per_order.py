"""What the mean order pays and buys, which moves with the fee as the mix of buyers does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from fee_econ.arrays import Bools, Floats
from fee_econ.errors import EstimationError
from fee_econ.estimators.response.design import Choices
from fee_econ.estimators.response.likelihood import Outcome
from fee_econ.estimators.response.model import ResponseModel
from fee_econ.estimators.response.terms import Coefficients
from fee_econ.panel import MarketPanel

Curve: TypeAlias = Callable[[Floats], Floats]
_CHOICES = Choices(carry_over=False, shape="curved", detailed=False)
_CONSTANT = 1e-6
_FEWEST_ROWS = 20


@dataclass(frozen=True, eq=False)
class OrderAmount:
    """An amount for each order: a `model` of it, or else its `mean`.

    If `per_fee`, that is the amount for each unit of posted fee.
    """

    mean: float
    model: ResponseModel | None = None
    per_fee: bool = False

    @classmethod
    def fit(cls, panel: MarketPanel, values: Floats, known: Bools, per_fee: bool) -> OrderAmount:
        """The model of `values`, from the rows where they are `known`."""
        if not known.any():
            return cls(1.0 if per_fee else 0.0, None, per_fee)
        rows, values = panel if known.all() else panel.take(known), values[known]
        orders = rows.quantities
        weights = relative_weights(rows)
        mean = float(np.average(values, weights=orders * weights))
        if len(values) < _FEWEST_ROWS or np.ptp(values) <= _CONSTANT * abs(mean):
            return cls(mean, None, per_fee)
        outcome = Outcome(values * orders, orders, weights)
        try:
            return cls(mean, ResponseModel.fit(rows, outcome, _CHOICES)[0], per_fee)
        except EstimationError:
            # The fee did not vary among these rows, so there is no change of mix to be seen.
            return cls(mean, None, per_fee)


def relative_weights(panel: MarketPanel) -> Floats:
    """The rows' weights, scaled so that they sum to the effective number of rows."""
    if panel.weights is None:
        return np.ones(len(panel))
    weights = panel.values(panel.weights)
    return weights * weights.sum() / (weights @ weights)


class Amounts:
    """The fee paid and the basket in a training panel. Each is fitted when first needed."""

    def __init__(self, panel: MarketPanel) -> None:
        self._panel = panel

    @cached_property
    def fee(self) -> OrderAmount:
        """The fee that the mean order pays."""
        panel = self._panel
        posted, paid, sold = panel.fees, panel.paid_fees, panel.quantities > 0
        charged = sold & (posted != 0)
        ratio = np.divide(paid, posted, out=np.ones(len(paid)), where=charged)
        # Rates and waivers are in proportion to what is posted. Other charges and coupons are not.
        if (ratio >= 0).all() and not paid[sold & ~charged].any():
            return OrderAmount.fit(panel, ratio, charged, per_fee=True)
        return OrderAmount.fit(panel, paid, sold, per_fee=False)

    @cached_property
    def basket(self) -> OrderAmount:
        """The price of the mean order, less its fee."""
        panel = self._panel
        return OrderAmount.fit(panel, panel.prices - panel.paid_fees, panel.quantities > 0, False)


class RowAmount:
    """An `OrderAmount` on some rows."""

    def __init__(self, amount: OrderAmount, panel: MarketPanel) -> None:
        self._amount = amount
        self._rows = None if amount.model is None else amount.model.on(panel)

    def sampled(self, n: int, seed: int, stream: int) -> Sequence[Coefficients | None]:
        """`n` draws of the coefficients."""
        return [None] * n if self._rows is None else self._rows.sampled(n, seed, stream)

    def curve(self, coefficients: Coefficients | None = None) -> Curve:
        """The amount at any fees: as estimated, or with these coefficients."""
        amount, rows = self._amount, self._rows
        curves = None
        if rows is not None:
            curves = rows.estimate if coefficients is None else rows.curves(coefficients)

        def at(fees: Floats) -> Floats:
            values = np.full(fees.shape, amount.mean) if curves is None else curves(fees)
            return values * fees if amount.per_fee else values

        return at
