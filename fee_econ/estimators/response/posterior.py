"""Weighted least squares with normal priors, for many thousands of coefficients.

Most coefficients belong to one market, and no row joins two markets. The normal equations are
therefore one small block a market and a shared border, and each block is eliminated on its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from fee_econ.arrays import Floats, Ints
from fee_econ.errors import EstimationError, Message
from fee_econ.estimators.response.terms import Coefficients, ModelTerm, Multipliers

MAX_SHARED = 5_000
_ROWS_AT_ONCE = 250_000
# Rounding error in the elimination must not outweigh a wide prior.
_JITTER = 1e-11


def _owners(term: ModelTerm, blocks: Ints) -> Ints | None:
    """The block of each of a term's levels, or None if some level spans several."""
    if term.codes is None or term.prior.precision is not None or not blocks.any():
        return None
    owners = np.zeros(term.size, dtype=np.intp)
    owners[term.codes] = blocks
    return owners if np.array_equal(owners[term.codes], blocks) else None


class CoefficientLayout:
    """The position of each coefficient: first the blocks, padded to one width, then the border."""

    def __init__(self, terms: Sequence[ModelTerm], candidates: Sequence[Ints]) -> None:
        def n_shared(owners: Sequence[Ints | None]) -> int:
            return sum(t.size for t, own in zip(terms, owners, strict=True) if own is None)

        owners = min(([_owners(t, blocks) for t in terms] for blocks in candidates), key=n_shared)
        self.n_shared = n_shared(owners)
        if self.n_shared > MAX_SHARED:
            widest = max(zip(terms, owners, strict=True), key=lambda p: p[0].size * (p[1] is None))
            raise EstimationError(
                f"The effects of {widest[0].name!r} ({widest[0].size:,} values) and the rest are "
                f"more than the {MAX_SHARED:,} that markets can share. Leave them out"
                + Message(", or use fee_econ.Poisson, which absorbs any number.", ".")
            )
        local = {t.name: own for t, own in zip(terms, owners, strict=True) if own is not None}
        self.n_blocks = max((int(own.max()) + 1 for own in local.values()), default=0)
        self.width = sum(int(np.bincount(own).max()) for own in local.values())
        self.n_local = self.n_blocks * self.width
        self.positions: dict[str, Ints] = {}
        column, shared = 0, self.n_local
        for term in terms:
            if (own := local.get(term.name)) is None:
                self.positions[term.name] = shared + np.arange(term.size)
                shared += term.size
                continue
            counts, order = np.bincount(own), np.argsort(own, kind="stable")
            rank = np.empty(term.size, dtype=np.intp)
            rank[order] = np.arange(term.size) - (np.cumsum(counts) - counts)[own[order]]
            self.positions[term.name] = own * self.width + column + rank
            column += int(counts.max())
        self.size = shared

    def pack(self, parts: Coefficients) -> Floats:
        """One vector from each term's values; zero for a term that is left out."""
        vector = np.zeros(self.size)
        for name, values in parts.items():
            vector[self.positions[name]] = values
        return vector

    def unpack(self, vector: Floats) -> dict[str, Floats]:
        """The inverse of `pack`."""
        return {name: vector[positions] for name, positions in self.positions.items()}


class NormalEquations:
    """X'WX and X'Wz, in the parts that `CoefficientLayout` gives them."""

    def __init__(
        self,
        layout: CoefficientLayout,
        terms: Sequence[ModelTerm],
        multipliers: Multipliers,
        weights: Floats,
        target: Floats,
    ) -> None:
        self.layout, self.terms = layout, terms
        self.blocks = np.zeros((layout.n_local, layout.width))
        self.border = np.zeros((layout.size, layout.n_shared))
        for start in range(0, len(weights), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            root = np.sqrt(weights[rows])
            self._add(rows, {role: root * by[rows] for role, by in multipliers.items()})
        weighted = {role: weights * target * by for role, by in multipliers.items()}
        self.right = layout.pack({t.name: t.accumulate(weighted[t.role]) for t in terms})

    def _add(self, rows: slice, scaled: Multipliers) -> None:
        layout, n_local = self.layout, self.layout.n_local
        numeric = [(t, t.values[rows]) for t in self.terms if t.values is not None]
        dense = np.hstack([values * scaled[t.role][:, None] for t, values in numeric])
        at = np.concatenate([layout.positions[t.name] for t, _ in numeric])
        self.border[np.ix_(at, at - n_local)] += dense.T @ dense
        coded = [(t, t.codes[rows]) for t in self.terms if t.codes is not None]
        if not coded:
            return
        columns = np.column_stack([layout.positions[t.name][codes] for t, codes in coded])
        values = np.column_stack([scaled[t.role] for t, _ in coded])
        starts = np.arange(0, values.size + 1, len(coded))
        dummies = sparse.csr_matrix(
            (values.ravel(), columns.ravel(), starts), shape=(len(values), layout.size)
        )
        crossed = dummies.T @ dense
        self.border[:, at - n_local] += crossed
        self.border[at] += crossed[n_local:].T
        gram = (dummies.T.tocsr() @ dummies).tocoo()
        shared = gram.col >= n_local
        self.border[gram.row[shared], gram.col[shared] - n_local] += gram.data[shared]
        local = ~shared & (gram.row < n_local)
        self.blocks[gram.row[local], gram.col[local] % max(layout.width, 1)] += gram.data[local]

    def solve(self, spreads: Mapping[str, float]) -> tuple[dict[str, Floats], Posterior]:
        """The coefficients' posterior means and covariance, given each prior's spread."""
        layout, n_local = self.layout, self.layout.n_local
        shape = (layout.n_blocks, layout.width)
        diagonal, shared = np.ones(layout.size), self.border[n_local:].copy()
        right = self.right.copy()
        for term in self.terms:
            at, strength = layout.positions[term.name], spreads[term.name] ** -2
            diagonal[at] = strength if term.prior.precision is None else 0.0
            right[at] += strength * term.prior.mean
            if term.prior.precision is not None:
                shared[np.ix_(at - n_local, at - n_local)] += strength * term.prior.precision
        blocks, along = self.blocks.reshape(*shape, layout.width).copy(), np.arange(layout.width)
        blocks[:, along, along] *= 1 + _JITTER
        blocks[:, along, along] += diagonal[:n_local].reshape(shape)
        shared[np.diag_indices_from(shared)] = (1 + _JITTER) * np.diag(shared) + diagonal[n_local:]
        try:
            local_roots = np.linalg.inv(np.linalg.cholesky(blocks))
            coupling = local_roots @ self.border[:n_local].reshape(*shape, layout.n_shared)
            flat = coupling.reshape(n_local, layout.n_shared)
            root = linalg.cholesky(shared - flat.T @ flat, lower=True)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise EstimationError(
                "The response could not be fitted, because its equations have no stable solution. "
                "Look for extreme values in the quantity and the features."
            ) from error
        shared_root = linalg.lapack.dtrtri(root, lower=True)[0]
        posterior = Posterior(layout, local_roots, coupling, shared_root)
        return layout.unpack(posterior.times(right)), posterior


@dataclass(frozen=True, eq=False)
class Posterior:
    """The coefficients' covariance, held as the inverse of its precision's Cholesky factor."""

    layout: CoefficientLayout
    _local_roots: Floats
    _coupling: Floats
    _shared_root: Floats

    def _colour(self, white: Floats) -> Floats:
        """Columns of independent unit normals to columns with this covariance."""
        layout = self.layout
        shared = self._shared_root.T @ white[layout.n_local :]
        own = white[: layout.n_local].reshape(layout.n_blocks, layout.width, white.shape[1])
        local = self._local_roots.mT @ (own - self._coupling @ shared)
        return np.vstack([local.reshape(layout.n_local, white.shape[1]), shared])

    def times(self, vector: Floats) -> Floats:
        """The covariance times a vector."""
        layout = self.layout
        own = self._local_roots @ vector[: layout.n_local].reshape(layout.n_blocks, layout.width, 1)
        passed = np.tensordot(own[..., 0], self._coupling, 2)
        shared = self._shared_root @ (vector[layout.n_local :] - passed)
        return self._colour(np.append(own, shared)[:, None])[:, 0]

    def deviations(self, n: int, rng: np.random.Generator) -> Floats:
        """`n` draws of the coefficients less their means, one a column."""
        return self._colour(rng.standard_normal((n, self.layout.size)).T)

    def variances(self) -> dict[str, Floats]:
        """The variance of each coefficient."""
        layout, transposed = self.layout, self._local_roots.mT
        reach = (transposed @ self._coupling).reshape(layout.n_local, layout.n_shared)
        reach = linalg.blas.dtrmm(1.0, self._shared_root, reach.T, lower=True)
        local = (transposed**2).sum(axis=2).ravel() + np.einsum("ij,ij->j", reach, reach)
        return layout.unpack(np.append(local, (self._shared_root**2).sum(axis=0)))

    def covariance(self, name: str) -> Floats:
        """The covariance of a term that markets share."""
        root = self._shared_root[:, self.layout.positions[name] - self.layout.n_local]
        return root.T @ root
