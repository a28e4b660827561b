"""The constructions behind the paper's bounds: hard instances and effective dimensions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats
from fee_econ.errors import require_count
from fee_econ.online.markets.market import Market
from fee_econ.online.models.network import Network


def _hard_market(tilt: float) -> Market:
    constant = Network(np.zeros(0), np.ones(0), np.array([20 + 5 * tilt]))
    return Market(
        constant,
        n_features=0,
        demand_slope=-(1 + tilt),
        supply_variance=0.0,
        demand_variance=((2 + tilt) / 2) ** 2,
    )


@dataclass(frozen=True)
class HardInstances:
    """The two markets of the paper's ``√T`` lower bound.

    Demand is ``P = 20 + 5ε − (1 + ε)Q + shock``, with ``ε = 0`` or ``horizon ** -0.25``, and supply
    is ``P = Q``. The shock is scaled so that at a fee of 10, the best in the first market, the two
    give the same distribution of outcomes. Only a worse fee can tell them apart.

    Parameters
    ----------
    horizon
        The number of rounds that the pair is built to defeat.
    """

    horizon: int

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)

    @property
    def tilt(self) -> float:
        """The ``ε`` of the second market."""
        return float(self.horizon**-0.25)

    @property
    def markets(self) -> tuple[Market, Market]:
        """The plain market and the tilted one."""
        return _hard_market(0.0), _hard_market(self.tilt)

    def divergence(self, fee: ArrayLike) -> Floats:
        """The Kullback–Leibler divergence between the markets' outcomes in one round at `fee`."""
        return (self.tilt * (10 - np.asarray(fee, dtype=float)) / (2 + self.tilt)) ** 2 / 2

    @property
    def regret_floor(self) -> float:
        """The regret that, by the paper's bound, every policy expects in one of the two."""
        return 25 / 768 * math.exp(-25 / 18) * math.sqrt(self.horizon)


class EffectiveDimension(NamedTuple):
    """Bounds on the exponent of a class's covering number, beside its count of parameters."""

    lower: float | None
    upper: float
    parameters: int


def effective_dimension(n_features: int, hidden: Sequence[int] = ()) -> EffectiveDimension:
    """The paper's bounds on the effective dimension, to which its regret bounds are proportional.

    A linear class has exactly `n_features`; count an intercept as a feature. A ReLU network with
    bounded weights, ``L`` layers and greatest width ``W`` has at most ``30 W² L``. The lower bound
    ``W² L / 92,160,000`` holds when ``W`` and ``L`` are both at least 60, and is None otherwise.

    Parameters
    ----------
    n_features
        The number of inputs.
    hidden
        The widths of the hidden layers. None of them makes the class linear.

    Examples
    --------
    >>> effective_dimension(5, hidden=(10, 10))
    EffectiveDimension(lower=None, upper=9000, parameters=181)
    """
    require_count("n_features", n_features)
    for units in hidden:
        require_count("Each width in hidden", units)
    if not hidden:
        return EffectiveDimension(n_features, n_features, n_features)
    widths = [n_features, *hidden, 1]
    width, depth = max(widths), len(widths) - 1
    size = width**2 * depth
    parameters = sum((inputs + 1) * outputs for inputs, outputs in pairwise(widths))
    lower = size / 92_160_000 if min(width, depth) >= 60 else None
    return EffectiveDimension(lower, 30 * size, parameters)
