"""The rounds that a model of demand is fitted to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fee_econ.arrays import Floats


class RoundColumns(NamedTuple):
    """Rounds by column. The saved format stores these columns in this order."""

    fee: Floats
    greedy: Floats
    drawn_perturbation: Floats
    model_version: Floats
    supply_intercept: Floats
    supply_slope: Floats
    price: Floats
    quantity: Floats
    features: Floats

    @classmethod
    def of(cls, table: Floats) -> RoundColumns:
        """Views of a table with one row a round, its features last."""
        return cls(*table[:, :N_COLUMNS].T, table[:, N_COLUMNS:])  # type: ignore[call-arg]

    def take(self, rows: slice | np.ndarray) -> RoundColumns:
        """Some of the rounds."""
        return RoundColumns(*(column[rows] for column in self))


N_COLUMNS = len(RoundColumns._fields) - 1
