"""Takes the controls out of price, quantity, fee and instruments, once for all that follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.encoding import FeatureEncoder
from fee_econ.errors import DataError, EstimationError, worded
from fee_econ.estimators.fixed_effects import FixedEffects
from fee_econ.estimators.gram import GramSolver, centre
from fee_econ.inference.covariance import Covariance
from fee_econ.inference.persistence import covering
from fee_econ.panel import MarketPanel

PRICE, QUANTITY, FEE = 0, 1, 2
"""Positions of the first three variables in every matrix of means or residuals."""


class ConditionalMeans(Protocol):
    """What the features predict."""

    def predict(self, panel: MarketPanel) -> Floats:
        """Expected price, quantity and fee, in the columns `PRICE`, `QUANTITY` and `FEE`."""


def require_panel(panel: object) -> None:
    """Raise a `DataError` unless `panel` is a `MarketPanel`."""
    if not isinstance(panel, MarketPanel):
        raise DataError(
            f"Expected a MarketPanel; got {type(panel).__name__}. Declare the columns' roles "
            "with fee_econ.MarketPanel(frame, price=..., quantity=..., fee=...)."
        )


def variables(panel: MarketPanel) -> list[str]:
    """Price, quantity, the fee, and then the other instruments."""
    others = [name for name in panel.instruments if name != panel.fee]
    return [panel.price, panel.quantity, panel.fee, *others]


def variable_matrix(panel: MarketPanel) -> Floats:
    """A new matrix with a column for each of `variables`."""
    return np.array([panel.values(name) for name in variables(panel)]).T


def instrument_columns(panel: MarketPanel) -> list[int]:
    """The positions of the instruments among `variables`."""
    return [variables(panel).index(name) for name in panel.instruments]


def weigh(matrix: Floats, weights: Floats | None) -> Floats:
    """Multiply rows by the roots of `weights`, in place: least squares on them is then weighted."""
    if weights is not None:
        np.multiply(matrix.T, np.sqrt(weights), out=matrix.T)
    return matrix


class Design:
    """A panel's encoded controls: centred, with any fixed effects swept out, and weighed."""

    def __init__(self, panel: MarketPanel) -> None:
        self.encoder = FeatureEncoder.learn(panel)
        self.matrix = self.encoder.transform(panel)
        self.weights = panel.row_weights
        self.means, self.variation = centre(self.matrix, self.weights)
        self.fixed = FixedEffects(panel, self.weights) if panel.absorb else None
        self.effects = self.fixed.sweep(self.matrix) if self.fixed else np.zeros(0)
        weigh(self.matrix, self.weights)
        self.solver = GramSolver.factorise(self.matrix.T @ self.matrix, self.variation)

    @property
    def n_params(self) -> int:
        """Controls kept, plus the intercept or the fixed effects."""
        return int(self.solver.kept.sum()) + (self.fixed.n_params if self.fixed else 1)

    @property
    def dropped(self) -> tuple[str, ...]:
        """Controls that are constant or are combinations of those before them."""
        names = self.encoder.names
        return tuple(names[index] for index in np.flatnonzero(~self.solver.kept))

    def require_rows(self, more_params: int) -> None:
        """Raise a `DataError` unless rows outnumber the parameters."""
        n, needed = len(self.matrix), self.n_params + more_params + 1
        if n < needed:
            counts = {name: len(levels.labels) for name, levels in self.encoder.levels.items()}
            counts |= {v.name: len(v.labels) for v in self.fixed.levels} if self.fixed else {}
            hint = "".join(
                f" {name!r} has {count:,} values; is it an id?"
                for name, count in counts.items()
                if count > max(n / 2, 5)
            )
            raise DataError(
                f"Too few rows: {n:,} for {len(self.encoder.names):,} controls; at least "
                f"{needed:,} are needed. Supply more rows or fewer controls.{hint}"
            )

    def charge_effects(self, covariance: Covariance) -> Covariance:
        """`covariance` with the intercept or the fixed effects counted, and singletons not."""
        if self.fixed is None:
            return covariance.adjust_df(1)
        cost = self.fixed.cost(covariance.groupings if covariance.kind == "cluster" else [])
        return covariance.without(self.fixed.singletons).adjust_df(cost)

    def charge(self, covariance: Covariance) -> Covariance:
        """`covariance` with all the controls counted."""
        return self.charge_effects(covariance).adjust_df(int(self.solver.kept.sum()))

    def sweep(self, targets: Floats) -> tuple[Floats, Floats]:
        """Centre, sweep and weigh `targets`, in place. Return their means and fixed effects."""
        means = centre(targets, self.weights)[0]
        effects = self.fixed.sweep(targets) if self.fixed else np.zeros(0)
        weigh(targets, self.weights)
        return means, effects

    def linear_means(self, coefficients: Floats, means: Floats, effects: Floats) -> LinearMeans:
        """The predictor with these coefficients, for targets that `sweep` has been through."""
        if self.fixed:
            effects = effects - self.effects @ coefficients
        intercepts = means - self.means @ coefficients
        return LinearMeans(self.encoder, coefficients, intercepts, self.fixed, effects)

    def partial_out(self, targets: Floats) -> LinearMeans:
        """Replace each column of `targets` by its weighed residual, and return the fitted part."""
        means, effects = self.sweep(targets)
        coefficients = np.zeros((self.matrix.shape[1], targets.shape[1]))
        # The second pass wins back the digits that forming X'X loses.
        for _ in range(2):
            step = self.solver.solve(self.matrix.T @ targets)
            targets -= (step.T @ self.matrix.T).T
            coefficients += step
        return self.linear_means(coefficients, means, effects)


@dataclass(frozen=True, eq=False)
class LinearMeans:
    """Conditional means that are linear in the controls."""

    encoder: FeatureEncoder
    coefficients: Floats
    intercepts: Floats
    fixed: FixedEffects | None
    effects: Floats

    def predict(self, panel: MarketPanel) -> Floats:
        """The fitted value of each variable for each row."""
        panel = panel.with_terms(self.encoder.terms)
        means = self.encoder.transform(panel) @ self.coefficients + self.intercepts
        return means + self.fixed.evaluate(panel, self.effects) if self.fixed else means


@dataclass(frozen=True, eq=False)
class Partialled:
    """A panel's `variables` net of its controls, times the roots of any weights.

    `n_controls` counts linear controls with the intercept, and is None if they were cross-fitted.
    """

    panel: MarketPanel
    residuals: Floats
    means: ConditionalMeans
    covariance: Covariance
    dropped: tuple[str, ...]
    n_controls: int | None

    @property
    def price(self) -> Floats:
        """Price net of controls."""
        return self.residuals[:, PRICE]

    @property
    def quantity(self) -> Floats:
        """Quantity net of controls."""
        return self.residuals[:, QUANTITY]

    @property
    def instruments(self) -> Floats:
        """The instruments net of controls."""
        return self.residuals[:, instrument_columns(self.panel)]

    @cached_property
    def _for_instruments(self) -> Covariance:
        return self.covariance.for_regressors(self.instruments)

    def adjust_df(self, n_params: int) -> Covariance:
        """The covariance for tests that rest on the instruments, with `n_params` more counted.

        The orthogonal score's counts none.
        """
        return self._for_instruments.adjust_df(0 if self.n_controls is None else n_params)

    def with_default_lags(self) -> Partialled:
        """The same, with HAC lags that cover the persistence of the instruments, or the fee."""
        series = self.instruments if self.panel.instruments else self.residuals[:, [FEE]]
        return replace(self, covariance=covering(self.covariance, self.panel, series))

    @cached_property
    def _variation(self) -> Floats:
        return centre(variable_matrix(self.panel))[1]

    def redundant(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that the controls, and the names before them, explain completely."""
        columns = [variables(self.panel).index(name) for name in names]
        residuals = self.residuals[:, columns]
        kept = GramSolver.factorise(residuals.T @ residuals, self._variation[columns]).kept
        return [name for name, keep in zip(names, kept, strict=True) if not keep]

    def require_quantity_variation(self) -> None:
        """Raise an `EstimationError` if quantity does not vary beyond the controls."""
        if self.redundant([self.panel.quantity]):
            raise EstimationError(
                f"The quantity {self.panel.quantity!r} is constant or fully explained by the "
                "controls, so no slope can be estimated. Use longer periods or fewer controls."
            )

    def require_identified(self) -> None:
        """Raise an error that names what keeps the instruments from identifying a slope."""
        if not self.panel.instruments:
            raise EstimationError(
                worded("The panel declares no instrument. Declare one, or plan {an experiment}.")
            )
        for name in self.redundant(self.panel.instruments):
            raise EstimationError(
                f"The instrument {name!r} has no variation of its own in these rows: it is "
                "constant, or a combination of the controls and other instruments. Remove the "
                + worded("control that determines it, or plan {an experiment}.")
            )
        self.require_quantity_variation()


def partial_out(panel: MarketPanel, cov: str, lags: int | None) -> Partialled:
    """Regress `variables` on the controls by one Gram matrix."""
    require_panel(panel)
    covariance = Covariance.for_panel(panel, cov, lags)
    covariance.require_groups(max(len(panel.instruments), 1))
    design = Design(panel)
    design.require_rows(len(panel.instruments) + 1)
    residuals = variable_matrix(panel)
    means = design.partial_out(residuals)
    covariance = design.charge(covariance)
    net = Partialled(panel, residuals, means, covariance, design.dropped, design.n_params)
    return net.with_default_lags() if lags is None else net
