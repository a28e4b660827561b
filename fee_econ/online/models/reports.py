"""The named reports that a policy remembers, so that each counts once and can be corrected."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.reading.keys import Keys

GROUPS = 100
"""The groups of customers on each side of a hold-out. The held-out ones are numbered last."""

# Saved files hold fingerprints, so the mixing (SplitMix64's) is spelled out and must never change.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def hashed(*columns: Any) -> Keys:
    """A 64-bit fingerprint of each row of some columns of whole numbers."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys = (keys ^ np.asarray(column).astype(np.uint64)) + _GOLDEN
        for shift, factor in _MIXING:
            keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys


def second_column(keys: Keys, first: Ints) -> Keys:
    """The `second` of ``keys = hashed(first, second)``."""
    for shift, factor in reversed(_MIXING):
        keys = keys * np.uint64(pow(factor, -1, 2**64))
        keys ^= (keys >> np.uint64(shift)) ^ (keys >> np.uint64(2 * shift))
    return (keys - _GOLDEN) ^ hashed(first)


def hashed_text(names: Iterable[str]) -> Keys:
    """A 64-bit fingerprint of each name."""
    digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8")


def occurrences(keys: NDArray[Any]) -> Ints:
    """For each key, how many times it has come before."""
    return pd.Series(keys).groupby(keys, sort=False).cumcount().to_numpy()


@dataclass(frozen=True, eq=False)
class Reports:
    """The fingerprint of each report's id, its round's number, and its `outcomes` in three rows.

    These are the orders, the fees that they paid and their baskets. If the orders are NaN, the
    report comes from a format that did not keep them, and it cannot be corrected. `groups` are
    those of the customers, or -1.
    """

    ids: Keys = field(default_factory=lambda: np.empty(0, np.uint64))
    rounds: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    outcomes: Floats = field(default_factory=lambda: np.empty((3, 0)))
    groups: Ints = field(default_factory=lambda: np.empty(0, np.int16))

    def __getitem__(self, chosen: Bools | Ints) -> Reports:
        return Reports(**{name: values[..., chosen] for name, values in vars(self).items()})

    def __add__(self, later: Reports) -> Reports:
        return Reports(
            **{name: np.append(v, getattr(later, name), -1) for name, v in vars(self).items()}
        )

    def find(self, rounds: Ints, ids: Keys) -> Ints:
        """The position of each of these reports, or -1."""
        near = np.flatnonzero(np.isin(self.rounds, rounds))
        known = pd.Index(hashed(self.rounds[near], self.ids[near]))
        return np.append(near, -1)[known.get_indexer(hashed(rounds, ids))]

    def totals(self, rounds: Ints) -> Floats:
        """The sums of the outcomes in these rounds, which are distinct and in order.

        Held-out customers did not see the round's fee, so their orders are not among them.
        """
        theirs = self[np.isin(self.rounds, rounds)]
        theirs = theirs[~np.isnan(theirs.outcomes[0]) & (theirs.groups < GROUPS)]
        at = np.searchsorted(rounds, theirs.rounds)
        return np.array([np.bincount(at, row, len(rounds)) for row in theirs.outcomes], float)
