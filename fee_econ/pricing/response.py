"""What a plan needs from a fit: how expected quantity responds to the fee, and how surely."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats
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


class Demand(Protocol):
    """Any fitted demand curve."""

    @property
    def simulated(self) -> bool:
        """Whether it was fitted to made-up data."""

    def predict(self, panel: MarketPanel, quantity: ArrayLike | None = None) -> Floats:
        """The demand curve's price at each row's features and quantity."""


@runtime_checkable
class NonlinearDemand(Demand, Protocol):
    """A fit that brings its own response to the fee."""

    def fee_response(self, panel: MarketPanel) -> Response:
        """The response for the rows of `panel`."""
