"""Which rows train, stop and test each network. A cluster or a period is never divided."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fee_econ.arrays import Bools, Ints

VALIDATION_FOLDS = 6


class Split(NamedTuple):
    """Masks of shape (members, rows). A row may be in neither for some member."""

    training: Bools
    validation: Bools

    @property
    def seen(self) -> Bools:
        """The rows that any member trains or stops on."""
        return np.any(self.training | self.validation, axis=0)


def hold_out(groups: Ints, share: float, rng: np.random.Generator, *, latest: bool) -> Bools:
    """The rows of `share` of the groups: the last ones, or a random choice."""
    labels = np.unique(groups)
    order = labels[::-1] if latest else rng.permutation(labels)
    return np.isin(groups, order[: round(share * len(labels))])


def assign_folds(groups: Ints, usable: Bools, folds: int, rng: np.random.Generator) -> Ints:
    """A fold for each usable row, and -1 for the others."""
    labels, position = np.unique(groups[usable], return_inverse=True)
    assigned = np.full(len(groups), -1)
    assigned[usable] = (rng.permutation(len(labels)) % folds)[position]
    return assigned


def rotating_split(groups: Ints, usable: Bools, members: int, rng: np.random.Generator) -> Split:
    """Each member is stopped on a different fold, so the ensemble learns from every usable row."""
    folds = assign_folds(groups, usable, VALIDATION_FOLDS, rng)
    validation = folds == np.arange(members)[:, None] % VALIDATION_FOLDS
    return Split(usable & ~validation, validation)


def cross_fitting_split(groups: Ints, folds: Ints, rng: np.random.Generator) -> Split:
    """Member k sees nothing of fold k, not even for stopping."""
    splits = [
        rotating_split(groups, (folds >= 0) & (folds != fold), 1, rng)
        for fold in range(folds.max() + 1)
    ]
    return Split(*(np.concatenate(masks) for masks in zip(*splits, strict=True)))
