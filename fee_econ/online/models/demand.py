"""Demand classes: the families of curves that a policy fits, and the fitted models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError, SettingError, require_count
from fee_econ.online.checks import require_number
from fee_econ.online.models.adam import initial_layers, train_together
from fee_econ.online.models.network import Network, standardiser
from fee_econ.online.models.rows import RoundColumns

State: TypeAlias = tuple[dict[str, Any], dict[str, Any]]


class TooEarlyError(EstimationError):
    """There is nothing to fit yet, and that is no cause for alarm."""


class DemandModel:
    """A fitted demand curve. `slope` is the change in price for one more unit."""

    slope: float
    note: str = ""

    def intercept(self, features: Floats) -> Floats:
        """The price that the first unit would fetch in each round."""
        raise NotImplementedError

    def best_fee(self, features: Floats, supply_intercept: Floats, supply_slope: Floats) -> Floats:
        """The fee that maximises revenue if this curve is the truth."""
        return np.maximum((self.intercept(features) - supply_intercept) / 2, 0.0)

    def to_state(self) -> State:
        """JSON-ready values and arrays, from which the demand class restores this model."""
        raise NotImplementedError


class RefitSample(NamedTuple):
    """What one refit has to work with. `slope` is the policy's own estimate, where it makes one."""

    rows: RoundColumns
    slope: float
    previous: DemandModel | None
    seed: int

    @property
    def target(self) -> Floats:
        """The demand intercept of each round, shock included, if `slope` is right."""
        return self.rows.price - self.slope * self.rows.quantity


class DemandClass:
    """A family of demand curves. Instances hold settings only."""

    def fit(self, sample: RefitSample) -> DemandModel:
        """The member of the family that suits the sample best."""
        raise NotImplementedError

    def restore(self, state: Mapping[str, Any], arrays: Mapping[str, Any]) -> DemandModel:
        """The model that `DemandModel.to_state` described."""
        return NetworkModel(state["slope"], Network.from_arrays(arrays))


@dataclass(frozen=True, eq=False)
class NetworkModel(DemandModel):
    """``price = network(features) + slope * quantity``."""

    slope: float
    network: Network

    def intercept(self, features: Floats) -> Floats:
        return self.network(features)

    def to_state(self) -> State:
        return {"slope": self.slope}, self.network.to_arrays()


def with_ones(features: Floats) -> Floats:
    """The matrix with a last column of ones."""
    return np.column_stack([features, np.ones(len(features))])


def residual(values: Floats, controls: Floats) -> Floats:
    """What is left of `values` after least squares on `controls` and an intercept."""
    centre, spread = standardiser(controls)
    design = with_ones((controls - centre) / spread)
    return values - design @ np.linalg.lstsq(design.T @ design, design.T @ values, rcond=1e-10)[0]


@dataclass(frozen=True)
class LinearDemand(DemandClass):
    """An intercept that is linear in the features, by least squares. They may be collinear."""

    def fit(self, sample: RefitSample) -> DemandModel:
        """The least-squares fit."""
        centre, spread = standardiser(sample.rows.features)
        design = with_ones((sample.rows.features - centre) / spread)
        linear = np.linalg.lstsq(design, sample.target, rcond=1e-9)[0]
        return NetworkModel(sample.slope, Network(centre, spread, linear))


@dataclass(frozen=True)
class MLPDemand(DemandClass):
    """An intercept given by a ReLU network, trained by Adam from the weights of the last fit.

    The defaults are the paper's, where it gives them.

    Parameters
    ----------
    hidden
        The width of each hidden layer.
    epochs, learning_rate, batch_size
        Adam's settings at each refit. The paper does not give a batch size.
    standardize
        Centre and scale features and target at each refit, so that their units do not matter.
    """

    hidden: tuple[int, ...] = (10, 10)
    epochs: int = 100
    learning_rate: float = 0.001
    batch_size: int = 128
    standardize: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.hidden, tuple | list) or not self.hidden:
            raise SettingError(f"hidden must list layer widths, as (10, 10); got {self.hidden!r}.")
        object.__setattr__(self, "hidden", tuple(self.hidden))
        for width in self.hidden:
            require_count("Each width in hidden", width)
        require_count("epochs", self.epochs)
        require_count("batch_size", self.batch_size)
        require_number("learning_rate", self.learning_rate, above=0)

    def fit(self, sample: RefitSample) -> DemandModel:
        """The network after `epochs` passes over the sample."""
        return self.fit_together([sample])[0]

    def _start(self, sample: RefitSample) -> Network:
        width = sample.rows.features.shape[1]
        if isinstance(sample.previous, NetworkModel):
            layers = sample.previous.network.layers
        else:
            layers = initial_layers([width, *self.hidden, 1], np.random.default_rng(sample.seed))
        if not self.standardize:
            return Network(np.zeros(width), np.ones(width), np.zeros(width + 1), layers)
        level, scale = standardiser(sample.target)
        linear = np.append(np.zeros(width), level)
        return Network(*standardiser(sample.rows.features), linear, layers, float(scale))

    def fit_together(self, samples: Sequence[RefitSample]) -> list[DemandModel]:
        """`fit` for samples of one shape, trained as one batch."""
        pairs = [(sample, self._start(sample)) for sample in samples]
        trained = train_together(
            [net.layers for _, net in pairs],
            [(sample.rows.features - net.centre) / net.spread for sample, net in pairs],
            [(sample.target - net.linear[-1]) / net.scale for sample, net in pairs],
            epochs=self.epochs,
            batch_size=self.batch_size,
            learning_rate=self.learning_rate,
        )
        return [
            NetworkModel(sample.slope, replace(net, layers=layers))
            for (sample, net), layers in zip(pairs, trained, strict=True)
        ]
