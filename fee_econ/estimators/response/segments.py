"""The labels that tell a panel's rows apart, coded once and the same way ever after."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from fee_econ.arrays import Ints
from fee_econ.columns import CALENDAR, calendar
from fee_econ.panel import MarketPanel

# Derived labels have names that no column is likely to have.
WEEKEND, PERIOD = "(weekend)", "(period)"
_KNOWN: WeakKeyDictionary[MarketPanel, dict[str, tuple[Ints, pd.Index]]] = WeakKeyDictionary()


def label(panel: MarketPanel, name: str) -> pd.Series:
    """A column of the panel, or else a part of its time."""
    if name == PERIOD:
        return panel.column(str(panel.time))
    if name == WEEKEND:
        return calendar(panel.column(str(panel.time)), "weekday") >= 5
    declared = (*panel.features, *panel.absorb, panel.market)
    if name in CALENDAR and name not in declared and panel.time_axis.dated:
        return calendar(panel.column(str(panel.time)), name)
    return panel.column(name)


def _factorised(values: pd.Series) -> tuple[Ints, pd.Index]:
    codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    # They are kept for as long as the panel is.
    codes = codes.astype(np.min_scalar_type(-len(levels) - 1))
    return codes, pd.Index(np.asarray(levels, dtype=object), dtype=object)


class Labels:
    """A panel's labels as codes, each worked out once."""

    def __init__(self, panel: MarketPanel) -> None:
        self.panel = panel
        self._known = _KNOWN.setdefault(panel, {})
        self.coded: dict[Factor, Ints] = {}

    def __getitem__(self, name: str) -> tuple[Ints, pd.Index]:
        if name not in self._known:
            self._known[name] = _factorised(label(self.panel, name))
        return self._known[name]

    def count(self, name: str) -> int:
        """The number of different values."""
        return len(self[name][1])


@dataclass(frozen=True, eq=False)
class Factor:
    """The combinations of some labels that training saw. With no labels, there is one."""

    levels: Mapping[str, pd.Index]
    combinations: pd.Index

    @classmethod
    def learn(cls, labels: Labels, *names: str) -> Factor:
        """The factor of these labels."""
        levels = {name: labels[name][1] for name in names}
        keys = cls._keys(levels, labels)
        dense = len(keys) and keys.max() < 4 * len(keys)
        return cls(
            levels, pd.Index(np.flatnonzero(np.bincount(keys)) if dense else np.unique(keys))
        )

    @staticmethod
    def _keys(levels: Mapping[str, pd.Index], labels: Labels) -> Ints:
        keys = np.zeros(len(labels.panel), dtype=np.int64)
        for name, known in levels.items():
            codes, present = labels[name]
            # An unseen value becomes 0, which no combination holds.
            keys = keys * (len(known) + 1) + (known.get_indexer(present) + 1).take(codes)
        return keys

    @property
    def name(self) -> str:
        """The labels, joined."""
        return " × ".join(map(str, self.levels))

    @property
    def size(self) -> int:
        """The number of combinations."""
        return len(self.combinations)

    def codes(self, labels: Labels) -> Ints:
        """Each row's combination, or -1 for a new one."""
        if self not in labels.coded:
            keys, find = self._keys(self.levels, labels), self.combinations.get_indexer
            span = keys.max(initial=0) + 1
            labels.coded[self] = (
                find(np.arange(span)).take(keys) if span < len(keys) else find(keys)
            )
        return labels.coded[self]
