"""The paper's iteration: update the slope by IV, refit f by least squares, and repeat."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError

_DIVERGED = 1e12


@dataclass(frozen=True, repr=False)
class Convergence:
    """How the iteration went.

    Attributes
    ----------
    converged
        Whether the last step, and the steps that its rate implies, are within the tolerance.
    path
        The slope after each iteration.
    """

    converged: bool
    path: tuple[float, ...]

    @property
    def iterations(self) -> int:
        """The number of slope updates."""
        return len(self.path)

    @property
    def last_change(self) -> float:
        """The size of the last update."""
        return abs(self.path[-1] - self.path[-2])

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "did not converge"
        return f"{verdict} in {self.iterations} iterations (last change {self.last_change:.2g})"


def alternate(
    price: Floats,
    quantity: Floats,
    instrument: Floats,
    refit: Callable[[float], Floats],
    max_iter: int,
    tolerance: float,
) -> Convergence:
    """Iterate from f = 0. `refit` maps a slope to the fitted values of price - slope * quantity."""
    relevance = float(quantity @ instrument)
    natural_size = float(abs(price).mean() / abs(quantity).mean())
    path = [float(price @ instrument) / relevance if relevance else math.inf]
    previous_step = math.inf
    while abs(path[-1]) <= _DIVERGED * natural_size:
        if len(path) >= max_iter:
            return Convergence(False, tuple(path))
        path.append(float((price - refit(path[-1])) @ instrument) / relevance)
        step = abs(path[-1] - path[-2])
        # Small steps at a rate near one can still be far from the fixed point.
        rate = min(step / previous_step, 0.999)
        if step <= tolerance * (1 - rate):
            return Convergence(True, tuple(path))
        previous_step = step
    raise EstimationError(
        f"The alternating update diverged after {len(path)} iterations. "
        "Use method='cross-fit', which needs no iteration."
    )
