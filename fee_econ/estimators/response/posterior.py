"""Weighted least squares with normal priors, for many thousands of coefficients.

Most coefficients belong to one market, and no row joins two markets. The normal equations are
therefore one small block a market and a shared border, and each block is eliminated on its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg, sparse

from fee_econ.arrays import Floats, Ints
from fee_econ.errors import EstimationError, Message
from fee_econ.estimators.response.terms import Coefficients, ModelTerm, Multipliers

MAX_SHARED = 5_000
_ROWS_AT_ONCE, _DRAWS_AT_ONCE = 250_000, 50
# From this many coefficients in markets, random directions measure what the border adds to their
# variances. That is a small part of them, and only their sums are used.
_MANY_LOCAL, _PROBES = 1_000, 32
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
        self._last: tuple[Floats, tuple[Floats, Floats, Floats]] | None = None
        # Markets' own terms come first, so that each pair of terms falls above the diagonal.
        placed = sorted(terms, key=lambda term: layout.positions[term.name][0])
        root = np.sqrt(weights)
        scaled = {role: root * multipliers[role] for role in {term.role for term in terms}}
        for start in range(0, len(weights), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            self._add_numeric(placed, rows, {role: by[rows] for role, by in scaled.items()})
        self._add_coded([term for term in placed if term.codes is not None], scaled)
        blocks = self.blocks.reshape(layout.n_blocks, layout.width, layout.width)
        for square in (blocks, self.border[layout.n_local :]):
            square[...] = np.triu(square) + np.triu(square, 1).mT
        for by in scaled.values():
            by *= root * target
        self.right = layout.pack({t.name: t.accumulate(scaled[t.role]) for t in terms})

    def _add_numeric(self, terms: Sequence[ModelTerm], rows: slice, scaled: Multipliers) -> None:
        """The products of the numeric terms with all terms."""
        positions, n_local = self.layout.positions, self.layout.n_local
        numeric = [(t, t.values[rows]) for t in terms if t.values is not None]
        dense = np.hstack([values * scaled[t.role][:, None] for t, values in numeric])
        at = np.concatenate([positions[t.name] for t, _ in numeric])
        self.border[np.ix_(at, at - n_local)] += dense.T @ dense
        starts = np.arange(len(dense) + 1)
        for term in terms:
            if term.codes is not None:
                entries = scaled[term.role], term.codes[rows], starts
                crossed = sparse.csc_array(entries, (term.size, len(dense))) @ dense
                self.border[np.ix_(own := positions[term.name], at - n_local)] += crossed
                if own[0] >= n_local:
                    self.border[np.ix_(at, own - n_local)] += crossed.T

    def _add_coded(self, terms: Sequence[ModelTerm], scaled: Multipliers) -> None:
        """The products of each coded term with itself and with those that follow it."""
        layout = self.layout
        product = cache(lambda first, second: scaled[first] * scaled[second])
        codes = [np.asarray(term.codes) for term in terms]
        cells = np.empty(len(scaled["level"]), dtype=np.intp)
        for last, right in enumerate(terms):
            at = layout.positions[right.name]
            if at[0] < layout.n_local:
                # Rows join only the levels of one market, so a level's place in its block will do.
                whole, at = self.blocks, at % layout.width
            else:
                whole, at = self.border, at - layout.n_local
            columns, width = (at - at.min()).take(codes[last]), np.ptp(at) + 1
            for left, own in zip(terms[: last + 1], codes, strict=False):
                np.add(np.multiply(own, width, out=cells), columns, out=cells)
                table = np.bincount(
                    cells, product(*sorted((left.role, right.role))), left.size * width
                )
                place = layout.positions[left.name], slice(at.min(), at.max() + 1)
                whole[place] += table.reshape(left.size, width)

    def _eliminated(self, diagonal: Floats) -> tuple[Floats, Floats, Floats]:
        """The blocks' inverse roots, their coupling to the border, and what they take from it.

        This is most of the work, so it is kept while the markets' own priors stay the same.
        """
        if self._last is None or not np.array_equal(self._last[0], diagonal):
            layout, self._last = self.layout, None
            shape, along = (layout.n_blocks, layout.width), np.arange(layout.width)
            blocks = self.blocks.reshape(*shape, layout.width).copy()
            blocks[:, along, along] *= 1 + _JITTER
            blocks[:, along, along] += diagonal.reshape(shape)
            roots = np.linalg.cholesky(blocks)
            for block in roots:
                block.T[...] = linalg.lapack.dtrtri(block.T)[0]
            coupling = roots @ self.border[: layout.n_local].reshape(*shape, layout.n_shared)
            flat = coupling.reshape(layout.n_local, layout.n_shared)
            self._last = diagonal, (roots, coupling, flat.T @ flat)
        return self._last[1]

    def solve(self, spreads: Mapping[str, float]) -> tuple[dict[str, Floats], Posterior]:
        """The coefficients' posterior means and covariance, given each prior's spread."""
        layout, n_local = self.layout, self.layout.n_local
        diagonal, shared = np.ones(layout.size), self.border[n_local:].copy()
        right = self.right.copy()
        for term in self.terms:
            at, strength = layout.positions[term.name], spreads[term.name] ** -2
            diagonal[at] = strength if term.prior.precision is None else 0.0
            right[at] += strength * term.prior.mean
            if term.prior.precision is not None:
                shared[np.ix_(at - n_local, at - n_local)] += strength * term.prior.precision
        shared[np.diag_indices_from(shared)] = (1 + _JITTER) * np.diag(shared) + diagonal[n_local:]
        try:
            local_roots, coupling, taken = self._eliminated(diagonal[:n_local])
            root = linalg.cholesky(shared - taken, lower=True)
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
        local = self._local_roots.mT @ (own - self._coupling @ shared.astype(self._coupling.dtype))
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
        draws = np.empty((self.layout.size, n))
        for start in range(0, n, _DRAWS_AT_ONCE):
            white = rng.standard_normal((min(n - start, _DRAWS_AT_ONCE), self.layout.size))
            draws[:, start : start + len(white)] = self._colour(white.T)
        return draws

    def for_draws(self) -> Posterior:
        """In half the memory, with enough precision for `deviations` but not for `times`."""
        return replace(self, _coupling=self._coupling.astype(np.float32))

    def variances(self) -> dict[str, Floats]:
        """The variance of each coefficient."""
        layout, transposed = self.layout, self._local_roots.mT
        directions = self._shared_root.T
        if layout.n_local > _MANY_LOCAL and layout.n_shared > _PROBES:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (layout.n_shared, _PROBES))
            directions = directions @ signs / _PROBES**0.5
        reach = self._coupling.reshape(layout.n_local, layout.n_shared) @ directions
        reach = transposed @ reach.reshape(layout.n_blocks, layout.width, directions.shape[1])
        local = np.einsum("bij,bij->bi", transposed, transposed) + np.einsum(
            "bij,bij->bi", reach, reach
        )
        return layout.unpack(np.append(local, (self._shared_root**2).sum(axis=0)))

    def covariance(self, name: str) -> Floats:
        """The covariance of a term that markets share."""
        root = self._shared_root[:, self.layout.positions[name] - self.layout.n_local]
        return root.T @ root
