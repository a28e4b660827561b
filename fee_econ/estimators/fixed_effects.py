"""Fixed effects with many levels, swept out without building dummies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.encoding import Levels
from fee_econ.errors import EstimationError
from fee_econ.panel import MarketPanel

_DENSE_CELLS_A_ROW = 2


def _renumbered(codes: Ints) -> Ints:
    present = np.bincount(codes) > 0
    return codes if present.all() else (np.cumsum(present) - 1)[codes]


def _nested(codes: Ints, clusters: Ints) -> bool:
    cluster_of = np.zeros(codes.max(initial=0) + 1, dtype=int)
    cluster_of[codes] = clusters
    return bool((cluster_of[codes] == clusters).all())


def _adder(codes: Ints) -> Callable[[Floats], Any]:
    """Sums values by their codes, which is far quicker if those are in order and none is absent."""
    starts = np.flatnonzero(steps := np.diff(codes, prepend=-1))
    if len(starts) < len(codes) / 8 and (steps[starts] == 1).all():
        return partial(np.add.reduceat, indices=starts, dtype=float)
    return partial(np.bincount, codes)


def singletons(sets: Sequence[Ints]) -> Bools:
    """Rows that are alone in a level, or are left alone once such rows are gone."""
    kept = np.ones(len(sets[0]), dtype=bool)
    while True:
        before = kept.sum()
        for codes in sets:
            counted = codes if before == len(kept) else codes[kept]
            if (lone := np.bincount(counted, minlength=codes.max() + 1) == 1).any():
                kept &= ~lone[codes]
        if kept.sum() == before:
            return ~kept


def in_empty_levels(sets: Sequence[Ints], orders: Floats) -> Bools:
    """Rows of a level with no orders, whose effect would be minus infinity."""
    rows = np.zeros(len(orders), dtype=bool)
    for codes in sets:
        if (empty := np.bincount(codes, orders) == 0).any():
            rows |= empty[codes]
    return rows


def fitted_means(orders: Floats, exposure: Floats, sets: Sequence[Ints], sweeps: int) -> Floats:
    """`exposure` scaled to the `orders` of each set's levels in turn: its exact Poisson update."""
    means = exposure.copy()
    sets = list(sets) or [np.zeros(len(orders), dtype=int)]
    adders = zip(sets, map(_adder, sets), strict=True)
    targets = [(codes, add, add(orders)) for codes, add in adders]
    for codes, add, target in sweeps * targets:
        means *= (target / add(means).clip(1e-100)).take(codes)
    return means


class Effects:
    """Sets of effects, each given as one code a row.

    Their levels are numbered end to end, in the `order` from the largest set to the smallest.
    """

    def __init__(self, sets: Sequence[Ints]) -> None:
        self._given = [*map(_renumbered, sets)]
        self.order = np.argsort([-codes.max() for codes in self._given], kind="stable")
        self.sets = [self._given[position] for position in self.order]
        self.sizes = [int(codes.max()) + 1 for codes in self.sets]
        self._adders, ends = [*map(_adder, self.sets)], np.cumsum(self.sizes)
        self.spans = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        in_order = (self.sets[0][1:] >= self.sets[0][:-1]).all()
        self._starts = np.append(0, np.bincount(self.sets[0]).cumsum()) if in_order else None
        self._pairs = list(combinations(range(len(sets)), 2))
        self._cells = {
            (a, b): self.sets[a] * self.sizes[b] + self.sets[b]
            for a, b in self._pairs
            if self.sizes[a] * self.sizes[b] <= _DENSE_CELLS_A_ROW * len(sets[0])
        }

    def n_params(self, clusters: Sequence[Ints] = ()) -> int:
        """The degrees of freedom taken. A set that lies within clusters takes none."""
        sets = (codes for codes in self.sets if not any(_nested(codes, c) for c in clusters))
        return 1 + sum(int(codes.max()) for codes in sets)

    @property
    def rank(self) -> int:
        """Free effects: exact for one or two sets, and at most a few too many beyond."""
        if not self._pairs:
            return self.sizes[0]
        first, second = self._given[0], self._given[1] + self._given[0].max() + 1
        links = sparse.coo_array((np.ones(len(first)), (first, second)), (second.max() + 1,) * 2)
        return self.n_params() + 1 - connected_components(links, False, return_labels=False)

    def totals(self, values: Floats) -> Floats:
        """The sum of `values` in each level."""
        return np.concatenate([add(values) for add in self._adders])

    def spread(self, effects: Floats) -> Floats:
        """The sum of each row's effects."""
        total = effects[self.spans[0]].take(self.sets[0])
        for span, codes in zip(self.spans[1:], self.sets[1:], strict=True):
            total += effects[span].take(codes)
        return total

    def _table(self, a: int, b: int, weights: Floats, summed: bool) -> Any:
        shape = self.sizes[a], self.sizes[b]
        if (a, b) in self._cells:
            return np.bincount(self._cells[a, b], weights, shape[0] * shape[1]).reshape(shape)
        if self._starts is not None and a == 0 and not summed:
            return sparse.csr_array((weights, self.sets[b], self._starts), shape)
        table = sparse.coo_array((weights, (self.sets[a], self.sets[b])), shape)
        return table.tocsr() if summed else table

    def solve(
        self,
        weights: Floats,
        totals: Floats,
        start: Floats,
        tolerance: float,
        floors: Floats | float = 0.0,
    ) -> Floats:
        """Weighted least-squares effects of each variable whose weighted `totals` are a row."""
        diagonal = self.totals(weights)
        if not self._pairs:
            return totals / diagonal
        # The largest set is eliminated exactly, which halves the iterations for the others.
        largest, others = self.spans[0], slice(self.sizes[0], None)
        # Summing the rows that share a cell pays only over the many iterations of an exact solve.
        summed = tolerance < 1e-10
        tables = [
            (self.spans[a], self.spans[b], self._table(a, b, weights, summed))
            for a, b in self._pairs
        ]
        shared = [(span, table) for first, span, table in tables if first == largest]
        onward = [*((b, a, table.T) for a, b, table in tables), *tables[len(shared) :]]
        scale = 1 / np.sqrt(diagonal)

        def completed(scaled: Floats, total: Floats | float) -> Floats:
            effects = np.concatenate([np.zeros(self.sizes[0]), scaled * scale[others]])
            taken = sum(table @ effects[span] for span, table in shared) if scaled.any() else 0.0
            effects[largest] = (total - taken) / diagonal[largest]
            return effects

        def explained(effects: Floats) -> Floats:
            crossed = np.zeros(len(scale))
            for rows, columns, table in onward:
                crossed[rows] += table @ effects[columns]
            # The effects are not unique, and the ridge keeps rounding error from running away.
            return (((1 + 1e-13) * diagonal * effects + crossed) * scale)[others]

        shape = (len(scale[others]),) * 2
        gram = LinearOperator(shape, lambda scaled: explained(completed(scaled, 0.0)), dtype=float)
        solved = np.empty(totals.shape)
        needed = np.maximum(tolerance * np.linalg.norm(totals * scale, axis=1), floors)
        for index, (total, guess, enough) in enumerate(zip(totals, start, needed, strict=True)):
            solved[index] = completed(scaled := (guess / scale)[others], total[largest])
            left = (total * scale)[others] - explained(solved[index])
            change, failed = cg(gram, left, rtol=0, atol=enough)
            if failed:
                raise EstimationError(
                    "The absorbed effects did not converge: their groups barely overlap. "
                    "Absorb fewer columns."
                )
            if change.any():
                solved[index] = completed(scaled + change, total[largest])
        return solved

    def remove(
        self,
        variables: Floats,
        weights: Floats,
        tolerance: float = 1e-10,
        rounding: float = 0.0,
        start: Floats | None = None,
    ) -> Floats:
        """Take the weighted least-squares effects out of each row of `variables`, in place.

        The effects are returned. What is below the share `rounding` of a variable is left in it.
        `start` is a guess at the effects.
        """
        totals = np.array([self.totals(weights * values) for values in variables])
        totals = totals.reshape(-1, sum(self.sizes))
        floors = rounding * np.linalg.norm(variables, axis=1) if rounding else 0.0
        start = np.zeros(totals.shape) if start is None else start
        solved = self.solve(weights, totals, start, tolerance, floors)
        for values, effects in zip(variables, solved, strict=True):
            values -= self.spread(effects)
        return solved


class FixedEffects:
    """The absorbed columns of a training panel."""

    def __init__(self, panel: MarketPanel, weights: Floats | None = None) -> None:
        self.levels = [Levels.learn(panel, name) for name in panel.absorb]
        self._effects = Effects([levels.codes(panel) for levels in self.levels])
        self._weights = np.ones(len(panel)) if weights is None else weights
        self.n_params = self._effects.rank

    @cached_property
    def singletons(self) -> Bools:
        """Rows that an effect fits exactly: alone in a level, or left alone by other such rows."""
        return singletons(self._effects.sets)

    def cost(self, clusterings: Sequence[Ints]) -> int:
        """The degrees of freedom that the effects take from the rows that are not singletons.

        Effects whose rows lie within one cluster cost clustered errors nothing.
        """
        kept, free = ~self.singletons, self.n_params - int(self.singletons.sum())
        for codes in (codes[kept] for codes in self._effects.sets):
            if any(_nested(codes, clusters[kept]) for clusters in clusterings):
                free -= len(np.unique(codes)) - 1
        return max(free, 1)

    def sweep(self, matrix: Floats) -> Floats:
        """Take the effects out of each column of `matrix`, in place, and return them."""
        return self._effects.remove(matrix.T, self._weights, 1e-12, rounding=1e-13).T

    def evaluate(self, panel: MarketPanel, effects: Floats) -> Floats:
        """The sum of each row's effects. An unseen level gets the average."""
        total = np.zeros((len(panel), effects.shape[1]))
        for given, span in zip(self._effects.order, self._effects.spans, strict=True):
            levels, own = self.levels[given], effects[span]
            # The code -1 picks the row appended last.
            total += np.vstack([own, np.array(levels.shares) @ own])[levels.codes(panel)]
        return total
