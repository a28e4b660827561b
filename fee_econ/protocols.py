"""What a fit and a response must offer, so that plans, pilots and policies can use any of them.

A *fit* is what an estimator returns. Its *response* says, for the rows of one panel, how many
orders to expect at any fee and how sure that is. These are structural types: a class of your own
needs the members listed here, and no base class.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats, Ints
from fee_econ.errors import SettingError
from fee_econ.panel import MarketPanel

QuantityCurve: TypeAlias = Callable[[Floats], Floats]
"""Maps one fee for each row of a panel to each row's expected quantity."""


@dataclass(frozen=True)
class LinearCurve:
    """Expected quantity ``intercept - drop * fee`` for each row, not floored at zero."""

    intercept: Floats
    drop: Floats

    def __call__(self, fees: Floats) -> Floats:
        return self.intercept - self.drop * fees

    @classmethod
    def through(cls, fees: Floats, quantities: Floats, drop: ArrayLike) -> LinearCurve:
        """The lines that pass through these points and fall by `drop` a unit of fee."""
        drops = np.broadcast_to(np.asarray(drop, dtype=float), fees.shape)
        return cls(quantities + drops * fees, drops)


@runtime_checkable
class Response(Protocol):
    """A family of quantity curves for one panel's rows, indexed by one uncertain parameter.

    The curves use what is known before a period, never its realised price or quantity. Where the
    parameter is positive, a higher fee lowers quantity; at zero the fee has no effect.
    """

    @property
    def estimate(self) -> float:
        """The parameter's point estimate."""

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and highest fee at which the curves may be used; infinite for no limit."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats that a plan should repeat."""

    def interval(self, level: float) -> tuple[float, float]:
        """A confidence interval for the parameter. Its ends may be infinite."""

    def curve(self, parameter: float) -> QuantityCurve:
        """The curve at one value of the parameter."""


class OrderCurves(Protocol):
    """What each row of one panel sells at any posted fee. Arrays hold one value a row.

    A row's fee revenue is ``orders(fees) * fee_per_order(fees)``, and the value of its goods is
    ``orders(fees) * basket(fees)``.
    """

    def orders(self, fees: Floats, previous_fees: Floats | None = None) -> Floats:
        """Expected orders, from what is known before the period.

        `previous_fees` is the fee that each row's market posted one period earlier. By default it
        is read from `fees`, and a row with no earlier one in the panel takes its own.
        """

    def counterfactual_orders(self, fees: Floats) -> Floats:
        """The orders that each row would have had: those observed, moved along the curve."""

    def fee_per_order(self, fees: Floats) -> Floats:
        """The fee that the mean order pays. It is `fees` unless there are waivers or rates."""

    def basket(self, fees: Floats) -> Floats:
        """The price of the mean order, less its fee."""


@dataclass(frozen=True)
class Spillover:
    """Curves near one set of fees, parted into what a row's fee does to itself and to the rest.

    ``own(fees, previous_fees)`` is each row's orders while the other rows keep those fees.
    ``passed_on(values)`` is what a unit more of each row's fee adds to all rows by way of the
    others, if each row's order is worth its entry in `values`. Near no fees (None), ``own`` is
    each row's orders if all other fees move with its own.
    """

    own: Callable[[Floats, Floats | None], Floats]
    passed_on: Callable[[Floats], Floats] = np.zeros_like

    @classmethod
    def of(cls, curves: OrderCurves, fees: Floats | None) -> Spillover:
        """That of any curves. Most pass nothing on."""
        return curves.spillover(fees) if hasattr(curves, "spillover") else cls(curves.orders)


@runtime_checkable
class OrderResponse(OrderCurves, Protocol):
    """The estimated `OrderCurves`, for a model with any number of uncertain parameters.

    Plans also read three optional members. If ``linked`` is true, orders depend on other rows'
    fees, and ``spillover(fees)`` returns the `Spillover`. ``doubts`` lists curves with an effect
    that may have been missed, at one standard deviation; each widens one side of an interval.
    """

    @property
    def support(self) -> tuple[Floats, Floats]:
        """The lowest and highest fee that was tested in periods like each row's."""

    @property
    def previous(self) -> Ints | None:
        """The position of the row one period earlier in each row's market, or -1.

        None if orders do not depend on earlier fees.
        """

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats that a plan should repeat."""

    def draws(self, n: int, seed: int = 0) -> Sequence[OrderCurves]:
        """`n` sets of curves that the data could equally support. Their spread is the error."""


@runtime_checkable
class Fit(Protocol):
    """The result of an estimator, from which fees can be planned.

    Plans also read three optional members: ``plan_notes(panel, fees)`` returns caveats on a plan,
    a true ``fee_follows_price`` marks an invalid instrument, and a false ``identifies_demand``
    says that ``predict`` is no demand curve.

    `analyze` reads these, if they are there: ``checks()`` gives more `Check` results, ``summary()``
    text for the report, ``plots()`` a dict from titles to functions that draw on ``ax``, and
    ``notes`` caveats. With ``semi_elasticity`` and ``conf_int(level)``, the verdict quotes those.
    """

    @property
    def simulated(self) -> bool:
        """Whether it was fitted to made-up data."""

    def fee_response(self, panel: MarketPanel) -> Response | OrderResponse:
        """The response for the rows of `panel`."""


class Estimator(Protocol):
    """What `analyze` takes as its ``response``. It is fitted to all rows, and to the earlier."""

    def fit(self, panel: MarketPanel) -> Fit:
        """The fit to `panel`. A `DataError` or an `EstimationError` becomes a failed check."""


@runtime_checkable
class Demand(Protocol):
    """A fit that has a demand curve, as a known supply curve and consumer surplus need."""

    @property
    def simulated(self) -> bool:
        """Whether it was fitted to made-up data."""

    def predict(self, panel: MarketPanel, quantity: ArrayLike | None = None) -> Floats:
        """The demand curve's price at each row's features and quantity."""


def require_members(value: object, subject: str, *protocols: type) -> None:
    """Raise a `SettingError` that names what `value` lacks of the nearest of `protocols`."""

    def absent(protocol: type) -> list[str]:
        names = [name for name in dir(protocol) if not name.startswith("_")]
        # Looking at the class first spares a property's work.
        return [n for n in names if not hasattr(type(value), n) and not hasattr(value, n)]

    nearest = min(protocols, key=lambda protocol: len(absent(protocol)))
    if missing := absent(nearest):
        raise SettingError(
            f"{subject} is of type {type(value).__name__}, which lacks {', '.join(missing)}. Add "
            f"what fee_econ.protocols.{nearest.__name__} lists."
        )
