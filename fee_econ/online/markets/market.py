"""A simulated market whose truth is known, so that regret can be computed exactly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats
from fee_econ.errors import SettingError, require_choice, require_count
from fee_econ.online.checks import as_floats, per_round, require_number
from fee_econ.online.markets.buyers import Buyer
from fee_econ.online.models import revenue
from fee_econ.online.models.network import Network

# Streams are tagged so that a market, its rounds and a policy may share one seed.
_DEMAND_STREAM, _ROUNDS_STREAM = 1, 2


@dataclass(frozen=True, eq=False)
class Rounds:
    """Simulated rounds. Slice it, as in ``rounds[:100]``, for a batch.

    Attributes
    ----------
    features, supply_intercept
        What the platform sees before it sets the fee.
    demand_intercept, demand_shock
        ``f(features)`` and the shock to it, which the platform never sees.
    whim
        Uniform between -1 and 1, for a buyer who misreports at random.
    """

    features: Floats
    supply_intercept: Floats
    demand_intercept: Floats
    demand_shock: Floats
    whim: Floats

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, rows: int | slice) -> Rounds:
        chosen = rows if isinstance(rows, slice) else [rows]
        return Rounds(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def margin(self) -> Floats:
        """The expected demand intercept less the supply intercept."""
        return self.demand_intercept - self.supply_intercept


@dataclass(frozen=True)
class _Scaled:
    demand: Callable[[Floats], ArrayLike]
    factor: float

    def __call__(self, features: Floats) -> Floats:
        return self.factor * np.asarray(self.demand(features), dtype=float)


@dataclass(frozen=True)
class Market:
    """Demand ``P = f(x) + βQ + shock`` against supply ``P = α₀ + α₁Q + shock``.

    The fee is the wedge between the two. Quantity and price are cut at zero, and in a round with
    no sale the price is the lowest ask plus the fee. Features are uniform on the unit cube.

    Parameters
    ----------
    demand
        ``f``: takes features, one row a round, and returns the demand intercept of each round.
    n_features
        The number of features.
    demand_slope
        β, below zero.
    supply_intercept, supply_slope
        α₀ and α₁.
    supply_variance, demand_variance
        The variances of the two shocks. Either may be zero.
    demand_df
        Makes the demand shock Student's t, of the same variance. Above 2; None is normal.
    curvature
        Subtracts ``curvature * Q**2`` from demand. Needs a normal shock.
    buyer
        A `NoisyBuyer` or a `ShadingBuyer`. None is truthful.

    Examples
    --------
    >>> market = Market(lambda x: 8 + 2 * x[:, 0], n_features=1, supply_variance=0)
    >>> rounds = market.draw(3, seed=0)
    >>> price, quantity = market.clear(rounds, market.best_fee(rounds))
    """

    demand: Callable[[Floats], ArrayLike]
    n_features: int = 5
    demand_slope: float = -1.0
    supply_intercept: float = 0.0
    supply_slope: float = 1.0
    supply_variance: float = 1.0
    demand_variance: float = 1.0
    demand_df: float | None = None
    curvature: float = 0.0
    buyer: Buyer | None = None

    def __post_init__(self) -> None:
        if not callable(self.demand):
            raise SettingError(
                f"demand must be a function of the features; got {self.demand!r}. "
                "For a random one, use Market.random(seed)."
            )
        require_count("n_features", self.n_features, least=0)
        for name in ("demand_slope", "supply_intercept"):
            require_number(name, getattr(self, name))
        for name in ("supply_slope", "supply_variance", "demand_variance", "curvature"):
            require_number(name, getattr(self, name), least=0)
        if self.demand_slope >= 0:
            raise SettingError(f"demand_slope must be below 0; got {self.demand_slope!r}.")
        if self.demand_df is not None:
            require_number("demand_df", self.demand_df, above=2)
            if self.curvature:
                raise SettingError("Curved demand needs a normal shock. Leave demand_df as None.")
        if self.buyer is not None and not isinstance(self.buyer, Buyer):
            raise SettingError(
                f"buyer must be a NoisyBuyer, a ShadingBuyer or None; got {self.buyer!r}."
            )

    @classmethod
    def random(
        cls, seed: int = 0, demand: str = "mlp", n_features: int = 5, **settings: Any
    ) -> Market:
        """A market with a random ``f``. Other `settings` go to the constructor.

        ``"mlp"`` is the paper's design: two hidden layers of 10 ReLU units with standard normal
        weights and biases, and output weights uniform on (0, 1). ``"linear"`` has an intercept of
        5 and coefficients uniform on (0, 10 / n_features).
        """
        require_choice("demand", demand, ("mlp", "linear"))
        require_count("seed", seed, least=0)
        require_count("n_features", n_features)
        rng = np.random.default_rng([seed, _DEMAND_STREAM])
        linear, layers = np.zeros(n_features + 1), []
        if demand == "linear":
            linear = np.append(rng.uniform(0, 10 / n_features, n_features), 5.0)
        else:
            layers = [rng.normal(size=(n_features + 1, 10)), rng.normal(size=(11, 10))]
            layers.append(np.append(rng.uniform(size=10), 0.0)[:, None])
        network = Network(np.zeros(n_features), np.ones(n_features), linear, tuple(layers))
        return cls(network, n_features, **settings)

    def replace(self, **changes: Any) -> Market:
        """This market with other settings."""
        return replace(self, **changes)

    def scaled(self, factor: float) -> Market:
        """This market with every price multiplied by `factor`, and quantities as they were."""
        require_number("factor", factor, above=0)
        prices = ("demand_slope", "supply_intercept", "supply_slope", "curvature")
        return self.replace(
            demand=_Scaled(self.demand, factor),
            supply_variance=self.supply_variance * factor**2,
            demand_variance=self.demand_variance * factor**2,
            **{name: getattr(self, name) * factor for name in prices},
        )

    @property
    def steepness(self) -> float:
        """The rise in the fee that costs one unit of sales, ``α₁ − β``."""
        return self.supply_slope - self.demand_slope

    @cached_property
    def demand_bound(self) -> float:
        """The largest size of ``f`` over 4,096 fixed random points, which is the theory's ``B``."""
        return float(np.abs(self.draw(4_096).demand_intercept).max())

    def draw(self, n: int, seed: int = 0) -> Rounds:
        """The first `n` rounds of a seed. They do not depend on `n`, or on any policy."""
        require_count("n", n)
        require_count("seed", seed, least=0)
        context, supply, demand, whim = np.random.default_rng([seed, _ROUNDS_STREAM]).spawn(4)
        features = context.random((n, self.n_features))
        if (df := self.demand_df) is None:
            shock = demand.standard_normal(n)
        else:
            shock = demand.standard_t(df, n) * np.sqrt((df - 2) / df)
        intercept = as_floats("The result of the demand function", self.demand(features))
        if intercept.shape not in ((), (n,)):
            raise SettingError(
                f"The demand function returned shape {intercept.shape} for {n} rounds. "
                "It must return one number a round."
            )
        return Rounds(
            features,
            self.supply_intercept + np.sqrt(self.supply_variance) * supply.standard_normal(n),
            intercept + np.zeros(n),
            np.sqrt(self.demand_variance) * shock,
            whim.uniform(-1, 1, n),
        )

    def misreport(self, rounds: Rounds, rounds_until_refit: float | None) -> Floats:
        """The buyer's shift of demand in consecutive rounds, the first that far from a refit."""
        if self.buyer is None or rounds_until_refit is None:
            return np.zeros(len(rounds))
        left = np.maximum(rounds_until_refit - np.arange(len(rounds), dtype=float), 1.0)
        return self.buyer.misreport(self, left, rounds.whim)

    def _fee_and_gap(
        self, rounds: Rounds, fees: ArrayLike, misreport: Floats | float
    ) -> tuple[Floats, Floats]:
        fee = per_round("fees", fees, len(rounds), broadcast=True)
        return fee, rounds.margin + misreport - fee

    def clear(
        self, rounds: Rounds, fees: ArrayLike, misreport: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The price that buyers pay, fee included, and the quantity of each round."""
        fee, gap = self._fee_and_gap(rounds, fees, misreport)
        sold = revenue.cleared_quantity(gap + rounds.demand_shock, self.steepness, self.curvature)
        return np.maximum(rounds.supply_intercept + self.supply_slope * sold + fee, 0.0), sold

    def expected_revenue(
        self, rounds: Rounds, fees: ArrayLike, misreport: Floats | float = 0.0
    ) -> Floats:
        """Fee times quantity in each round, averaged exactly over the demand shock."""
        fee, gap = self._fee_and_gap(rounds, fees, misreport)
        sd = self.demand_variance**0.5
        if self.curvature:
            return fee * revenue.curved_sales(gap, sd, self.steepness, self.curvature)[0]
        return fee * revenue.expected_excess(gap, sd, self.demand_df) / self.steepness

    def best_fee(self, rounds: Rounds) -> Floats:
        """The fee that maximises each round's expected revenue from a truthful buyer."""
        sd = self.demand_variance**0.5
        if self.curvature:
            return revenue.curved_best_fee(rounds.margin, sd, self.steepness, self.curvature)
        return revenue.best_fee(rounds.margin, sd, self.demand_df)
