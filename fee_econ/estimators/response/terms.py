"""The terms of the response model: groups of coefficients that share a role and a prior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from fee_econ.arrays import Floats, Ints

Role: TypeAlias = Literal["level", "slope", "bend", "kink", "carry"]
Multipliers: TypeAlias = Mapping[Role, Floats]
"""What each role's terms are multiplied by in each row: 1, the fee, its square, and so on."""
Coefficients: TypeAlias = Mapping[str, Floats]

# A prior this wide leaves a coefficient to the data, yet keeps collinear terms solvable.
WIDE = 30.0
MAIN_SLOPE = "slope"


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior with standard deviation `spread`.

    A `learned` spread is only a first guess, which the data revises. A `relative` one is a multiple
    of the main slope. `precision` is the inverse of the coefficients' correlation, if any.
    What is learned stays above `least`, in the units of `spread`.
    A lone coefficient that `may_be_zero` has even odds of being so.
    """

    spread: float = WIDE
    learned: bool = False
    relative: bool = False
    mean: float = 0.0
    precision: Floats | None = None
    may_be_zero: bool = False
    least: float = 0.0


@dataclass(frozen=True, eq=False)
class ModelTerm:
    """One coefficient for each level in `codes`, or for each column of `values`."""

    name: str
    role: Role
    size: int
    prior: Prior
    codes: Ints | None = None
    values: Floats | None = None

    @classmethod
    def of_columns(cls, name: str, role: Role, values: Floats, prior: Prior) -> ModelTerm:
        """A term for one numeric column, or a matrix of them."""
        matrix = values.reshape(len(values), -1)
        return cls(name, role, matrix.shape[1], prior, values=matrix)

    def apply(self, coefficients: Floats) -> Floats:
        """The term's value in each row.

        A level that was never seen is coded -1. It gets the one coefficient beyond `size`, or zero.
        """
        if self.values is not None:
            return self.values @ coefficients
        return np.append(coefficients, 0.0)[: self.size + 1].take(np.asarray(self.codes))

    def accumulate(self, weights: Floats) -> Floats:
        """The transpose of `apply`: the rows' `weights`, summed for each coefficient."""
        if self.codes is None:
            return weights @ np.asarray(self.values)
        return np.bincount(self.codes, weights, self.size).astype(float)


def total(
    terms: Sequence[ModelTerm], coefficients: Coefficients, role: Role, n_rows: int
) -> Floats:
    """The sum, in each row, of the terms with one role."""
    values = np.zeros(n_rows)
    for term in terms:
        if term.role == role:
            values += term.apply(coefficients[term.name])
    return values


def predictor(
    terms: Sequence[ModelTerm], coefficients: Coefficients, multipliers: Multipliers
) -> Floats:
    """The linear predictor of each row."""
    n_rows = len(multipliers["level"])
    parts = (by * total(terms, coefficients, role, n_rows) for role, by in multipliers.items())
    return sum(parts, np.zeros(n_rows))
