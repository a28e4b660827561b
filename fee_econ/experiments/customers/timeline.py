"""Who was in which arm, and when."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.reading.keys import Keys


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each customer's arm in each stage of a test. A stage starts whenever a ramp moves people.

    Attributes
    ----------
    keys, first
        The customers in order, and the row of each one's first assignment.
    entry
        The day of that assignment.
    steps
        The days on which the stages after the first begin.
    arms
        By stage and customer. Whoever moved alone stays in their first arm, and is `strayed`.
    """

    keys: Keys
    first: Ints
    entry: Floats
    steps: Floats
    arms: Ints
    strayed: Bools

    @classmethod
    def of(cls, keys: Keys, arms: Ints, days: Floats, *, planned: bool) -> Timeline:
        """From rows of assignments. Only in `planned` ones can a change of arm be a ramp."""
        order = np.argsort(keys, kind="stable")
        if (keys[order][1:] == keys[order][:-1]).any():
            # Two arms at one time are a tie, which neither the rows' order nor an arm should win.
            order = np.lexsort((pd.util.hash_array(keys ^ arms.astype(np.uint64)), days, keys))
        keys, arms, days = keys[order], arms[order], days[order]
        new = np.append(True, keys[1:] != keys[:-1])
        who, entry = np.cumsum(new) - 1, days[new]
        moves = np.flatnonzero(~new & (arms != np.roll(arms, 1)))
        ramped = _together(days[moves]) & (days[moves] > days[moves - 1]) & planned
        strayed = np.bincount(who[moves[~ramped]], minlength=len(entry)) > 0
        moves = moves[ramped]
        hours = np.floor(24 * days[moves] + 1e-6)
        steps, staged = [], [arms[new]]
        for hour in np.unique(hours):
            steps.append(days[moves[hours == hour]].min())
            staged.append(staged[-1].copy())
            staged[-1][who[moves[hours == hour]]] = arms[moves[hours == hour]]
        return cls(keys[new], order[new], entry, np.array(steps), np.array(staged), strayed)

    def find(self, keys: Keys) -> Ints:
        """The position of each of these customers, or -1."""
        span = int(self.keys[-1] - self.keys[0]) + 1
        if span > 8 * len(self.keys):
            return pd.Index(self.keys).get_indexer(keys)
        # Ids that were counted out need no hashing.
        places = np.full(span + 1, -1, np.int32)
        places[self.keys - self.keys[0]] = np.arange(len(self.keys))
        return places[np.minimum(keys - self.keys[0], span).view(np.int64)]

    def with_one_more_in_each(self, arms: int) -> Timeline:
        """With a last customer in each arm, to stand for those who are not listed."""
        ends: list[Any] = [
            np.pad(each, (0, arms), "edge") for each in (self.keys, self.first, self.entry)
        ]
        staged = np.hstack(
            [self.arms, np.tile(np.arange(arms, dtype=np.int8), (len(self.arms), 1))]
        )
        return Timeline(
            ends[0], ends[1], ends[2], self.steps, staged, np.pad(self.strayed, (0, arms))
        )

    def spell(self, who: Ints, days: Floats) -> Ints:
        """The position in ``arms.ravel()`` of these customers on these days."""
        if not len(self.steps):
            return who
        return np.searchsorted(self.steps, days, side="right") * len(self.keys) + who


def _together(days: Floats) -> Bools:
    """The moves that many customers made at once. The time of a lone move may depend on them."""

    def crowded(moments: Floats, share: float) -> Bools:
        _, moment, sizes = np.unique(moments, return_inverse=True, return_counts=True)
        return sizes[moment] >= max(10, share * len(days))

    return crowded(days, 0.005) | crowded(np.floor(24 * days + 1e-6), 0.05)


def days_that_differ(day: Floats, arm: Ints, fee: Floats) -> tuple[float, float]:
    """The days from the first to the last on which the arms' orders paid different fees.

    A log may label orders from before a test or after it. An end that is not clear is infinite.
    """
    daily = pd.Series(fee).groupby([np.floor(day), arm]).agg(["mean", "sem"]).dropna()
    means, errors = daily["mean"].unstack(), daily["sem"].unstack()
    gap = (means.max(axis=1) - means.min(axis=1)).where(means.count(axis=1) > 1).dropna()
    error = np.sqrt((errors**2).sum(axis=1))[gap.index] + 1e-9
    usual = gap[gap > 6 * error].median()
    alike = ((gap < 3 * error) & (gap + 3 * error < usual)).to_numpy()
    if not alike.any():
        return -np.inf, np.inf
    first, last = gap.index[gap > 6 * error][[0, -1]]
    if (gap > 6 * error).loc[first:last].mean() < 0.8:
        return -np.inf, np.inf
    earlier, later = alike[gap.index < first], alike[gap.index > last]
    begins = first if len(earlier) and earlier.mean() > 0.5 else -np.inf
    return begins, last + 1 if len(later) and later.mean() > 0.5 else np.inf
