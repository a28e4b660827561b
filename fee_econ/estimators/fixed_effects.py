"""Fixed effects with many levels, swept out without building dummies."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from fee_econ.arrays import Floats, Ints
from fee_econ.encoding import Levels
from fee_econ.errors import EstimationError
from fee_econ.panel import MarketPanel


class FixedEffects:
    """The absorbed columns of a training panel, as one sparse indicator matrix."""

    def __init__(self, panel: MarketPanel) -> None:
        self.levels = [Levels.learn(panel, name) for name in panel.absorb]
        self._codes = [levels.codes(panel) for levels in self.levels]
        self._starts = np.cumsum([0, *(len(levels.labels) for levels in self.levels)])
        rows = np.tile(np.arange(len(panel)), len(self.levels))
        columns = (np.array(self._codes) + self._starts[:-1, None]).ravel()
        self._indicators = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        self._gram = (self._indicators.T @ self._indicators).tocsr()

    @property
    def n_params(self) -> int:
        """Free effects: exact for one or two columns, and at most a few too many beyond."""
        if len(self.levels) == 1:
            return int(self._starts[1])
        pair = self._gram[: self._starts[2], : self._starts[2]]
        islands = connected_components(pair, directed=False, return_labels=False)
        return int(self._starts[-1]) - islands - (len(self.levels) - 2)

    def n_nested(self, clusters: Ints) -> int:
        """Effects whose rows lie within one cluster, which cost clustered errors no freedom."""
        nested = 0
        for codes in self._codes:
            cluster_of = np.zeros(codes.max() + 1, dtype=int)
            cluster_of[codes] = clusters
            if (cluster_of[codes] == clusters).all():
                nested += len(cluster_of) - 1
        return min(nested, self.n_params - 1)

    def sweep(self, matrix: Floats) -> Floats:
        """Take the effects out of each column of `matrix`, in place, and return them."""
        effects = np.empty((self._starts[-1], matrix.shape[1]))
        inverse_counts = sparse.diags_array(1 / self._gram.diagonal())
        for index, column in enumerate(matrix.T):
            effects[:, index], failed = cg(
                self._gram,
                self._indicators.T @ column,
                rtol=1e-12,
                atol=1e-13 * np.abs(column).sum(),
                M=inverse_counts,
            )
            if failed:
                names = ", ".join(repr(levels.name) for levels in self.levels)
                raise EstimationError(
                    f"Absorbing {names} did not converge: their levels barely overlap. "
                    "Absorb fewer columns."
                )
            column -= self._indicators @ effects[:, index]
        return effects

    def evaluate(self, panel: MarketPanel, effects: Floats) -> Floats:
        """The sum of each row's effects. An unseen level gets the average."""
        total = np.zeros((len(panel), effects.shape[1]))
        for levels, start in zip(self.levels, self._starts, strict=False):
            own = effects[start : start + len(levels.labels)]
            # The code -1 picks the row appended last.
            total += np.vstack([own, np.array(levels.shares) @ own])[levels.codes(panel)]
        return total
