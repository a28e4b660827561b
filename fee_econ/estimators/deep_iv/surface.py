"""A curve whose coefficients are linear in the embedded features: a network's last layer.

A row's curve is ``traits @ table @ [1, basis(value) - centre]``. The traits come from the
embedding, and the centre is the basis's mean given the features, which keeps errors in the level
out of the slopes. Only some cells of the table are estimated.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fee_econ.arrays import Floats, Ints, frozen
from fee_econ.estimators.deep_iv import moments
from fee_econ.estimators.deep_iv.embedding import Embedded
from fee_econ.estimators.deep_iv.moments import MomentSolution, Terms
from fee_econ.estimators.deep_iv.scaling import Spline
from fee_econ.inference.covariance import Reference

_ONE, _QUANTITY, _PRICE, _FIRST_COMPONENT = range(4)
_BENDING_COMPONENTS, _VARYING_BENDS = 8, 3
_LEAST_SIZE = 0.05


@dataclass(frozen=True, eq=False)
class SurfaceLayout:
    """Which products of a trait and a basis function are regressors.

    `cells` has three rows: the trait, the function (0 is the constant) and the block. If
    `proportional`, effects are expected to grow with a row's usual quantity, as those on orders do.
    """

    cells: Ints
    centring: Floats
    quantity_scale: Floats
    proportional: bool

    @classmethod
    def learn(
        cls, rows: Embedded, basis: Floats, *, lines: int = 1, proportional: bool = False
    ) -> SurfaceLayout:
        """The layout for `basis`, whose first `lines` columns are straight."""
        straight, bends = range(1, 1 + lines), range(1 + lines, 1 + basis.shape[1])
        components = range(_FIRST_COMPONENT, _FIRST_COMPONENT + rows.components.shape[1])
        shared = _QUANTITY if proportional else _ONE
        products = [
            ((_ONE, _QUANTITY, _PRICE), [0], moments.FREE),
            (sorted({_ONE, shared}), straight, moments.FREE),
            ([shared], bends, moments.BENDS),
            (components, [0], moments.LEVELS),
            (components, straight, moments.SLOPES),
            (components[:_BENDING_COMPONENTS], bends[:_VARYING_BENDS], moments.VARYING_BENDS),
        ]
        cells = [(t, f, block) for traits, fs, block in products for t in traits for f in fs]
        centring = np.linalg.lstsq(rows.controls, basis, rcond=moments.ROUNDING)[0]
        mean, spread = rows.quantity.mean(), rows.quantity.std()
        scale = [0.0, abs(mean)] if proportional else [mean, spread + _LEAST_SIZE * abs(mean)]
        scale[1] = scale[1] or 1.0
        return cls(
            frozen(np.array(cells).T), frozen(centring), frozen(np.array(scale)), proportional
        )

    @property
    def least_quantity(self) -> float:
        """The usual quantity below which a proportional effect shrinks no further."""
        return float(_LEAST_SIZE * self.quantity_scale[1])

    def sizes(self, rows: Embedded) -> Floats:
        """The factor on each row's effects: its usual quantity over the mean, or else 1."""
        if not self.proportional:
            return np.ones(len(rows.quantity))
        return np.maximum(rows.quantity, self.least_quantity) / self.quantity_scale[1]

    def traits(self, rows: Embedded) -> Floats:
        """What the coefficients of each row's curve are linear in."""
        quantity = (rows.quantity - self.quantity_scale[0]) / self.quantity_scale[1]
        components = rows.components * self.sizes(rows)[:, None]
        return np.column_stack([np.ones(len(quantity)), quantity, rows.price, components])

    def centred(self, rows: Embedded, basis: Floats) -> Floats:
        """`basis` less its mean given the features."""
        return basis - rows.controls @ self.centring

    def matrix(self, rows: Embedded, basis: Floats, *, derivative: bool = False) -> Floats:
        """The regressors; or their derivatives, if `basis` holds the basis's."""
        constant = np.full(len(basis), float(not derivative))
        functions = np.column_stack([constant, basis if derivative else self.centred(rows, basis)])
        return self.traits(rows)[:, self.cells[0]] * functions[:, self.cells[1]]

    def mean_matrix(self, rows: Embedded, basis: Floats, *, derivative: bool = False) -> Floats:
        """The mean of `matrix` over `rows`, for each row of `basis`."""
        zeros = np.zeros((len(rows.quantity), basis.shape[1]))
        at_zero = self.matrix(rows, zeros, derivative=derivative).mean(axis=0)
        functions = np.column_stack([np.zeros(len(basis)), basis])
        return at_zero + self.traits(rows).mean(axis=0)[self.cells[0]] * functions[:, self.cells[1]]

    def terms(self, rows: Embedded, basis: Floats) -> Terms:
        """The regressors, with what the solver needs to penalise them."""
        _, functions, blocks = self.cells
        bends, sizes = blocks == moments.BENDS, np.ones(len(blocks))
        if bends.any():
            spreads = basis.std(axis=0)[functions[bends] - 1]
            sizes[bends] = np.maximum(spreads / (spreads.max() or 1.0), moments.ROUNDING)
        return Terms(self.matrix(rows, basis), blocks, sizes)


class RowSplines(NamedTuple):
    """A curve for each row: ``intercepts + coefficients · basis(value)``."""

    intercepts: Floats
    coefficients: Floats
    basis: Spline

    def mean(self) -> RowSplines:
        """The mean curve over the rows, as one row."""
        intercepts, coefficients = self.intercepts[..., None, :], self.coefficients[..., None, :, :]
        return RowSplines(intercepts.mean(axis=-1), coefficients.mean(axis=-2), self.basis)

    def __call__(self, values: Floats, derivative: int = 0) -> Floats:
        along = (self.coefficients * self.basis(values, derivative)).sum(axis=-1)
        return along if derivative else self.intercepts + along


@dataclass(frozen=True, eq=False)
class Surface:
    """A fitted curve for any row, in the outcome's units. ``root @ root.T`` is its covariance.

    Coefficients beyond those of `layout` belong to further regressors that the caller added.
    """

    basis: Spline
    layout: SurfaceLayout
    coefficients: Floats
    root: Floats
    reference: Reference

    @classmethod
    def of(
        cls,
        basis: Spline,
        layout: SurfaceLayout,
        solution: MomentSolution,
        unit: float,
        reference: Reference,
    ) -> Surface:
        """The surface that was solved for an outcome divided by `unit`."""
        variances, directions = np.linalg.eigh(solution.covariance)
        root = unit * directions * np.sqrt(variances.clip(0))
        return cls(basis, layout, frozen(unit * solution.coefficients), frozen(root), reference)

    def curves(self, rows: Embedded, coefficients: Floats | None = None) -> RowSplines:
        """Each row's curve: as estimated, or with other `coefficients`."""
        coefficients = self.coefficients if coefficients is None else coefficients
        traits, (trait, function, _) = self.layout.traits(rows), self.layout.cells
        table = np.zeros((traits.shape[1], 1 + self.basis.size))
        table[trait, function] = coefficients[: len(trait)]
        level, along = np.split(traits @ table, [1], axis=1)
        offset = self.layout.centred(rows, np.zeros_like(along))
        return RowSplines(level[:, 0] + (along * offset).sum(axis=1), along, self.basis)

    def margins(
        self, matrix: Floats, estimates: Floats, level: float, more_error: Floats | float = 0.0
    ) -> Floats:
        """Half-widths of intervals for ``matrix @ coefficients``, centred on `estimates`.

        Where those come from another curve, their distance from this one counts as error too.
        `more_error` is the standard deviation of an independent error.
        """
        errors = np.hypot(np.linalg.norm(matrix @ self.root, axis=1), more_error)
        if not np.isfinite(self.reference.scale):
            return np.full(len(errors), np.inf)
        gaps = np.abs(estimates - matrix @ self.coefficients)
        return gaps + np.sqrt(self.reference.critical(level)) * errors

    def draw(self, rng: np.random.Generator) -> Floats:
        """Coefficients that the data could equally support."""
        scale, df = self.reference
        error = self.root @ rng.standard_normal(len(self.root))
        return self.coefficients + error * np.sqrt(scale * df / rng.chisquare(df))
