"""Features as a numeric matrix, coded once on training data and the same way ever after."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.columns import level_label
from fee_econ.errors import DataError, FeeEconWarning
from fee_econ.panel import MarketPanel
from fee_econ.terms import Term, making

MAX_DUMMY_COLUMNS = 2_000
MAX_DESIGN_CELLS = 1_000_000_000


@dataclass(frozen=True)
class Levels:
    """The levels of one categorical column, and the share of training rows at each."""

    name: str
    labels: tuple[str, ...]
    shares: tuple[float, ...]

    @classmethod
    def learn(cls, panel: MarketPanel, name: str) -> Levels:
        """The levels present in `panel`, in sorted order."""
        codes, values = pd.factorize(panel.column(name), sort=True)
        merged, labels = pd.factorize(
            np.array([level_label(value) for value in values], dtype=object)
        )
        shares = np.bincount(merged[codes]) / len(codes)
        return cls(name, tuple(labels), tuple(shares.tolist()))

    def codes(self, panel: MarketPanel) -> Ints:
        """Each row's level. One unseen in training is -1, with a warning."""
        codes, values = pd.factorize(panel.column(self.name), use_na_sentinel=False)
        labels = np.array([level_label(value) for value in values], dtype=object)
        known = pd.Index(self.labels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
        if (known < 0).any():
            unseen = labels[known < 0]
            warnings.warn(
                f"{int((known[codes] < 0).sum()):,} rows of {self.name!r} have values unseen in "
                f"training ({', '.join(map(repr, unseen[:5]))}{', …' * (len(unseen) > 5)}). "
                "They get the average effect of the known values.",
                FeeEconWarning,
                stacklevel=2,
            )
        return known[codes]


@dataclass(frozen=True)
class FeatureEncoder:
    """Numeric features as they are, and a dummy for each level but the first of the others."""

    features: tuple[str, ...]
    levels: Mapping[str, Levels]
    terms: tuple[Term, ...] = ()

    @classmethod
    def learn(cls, panel: MarketPanel) -> FeatureEncoder:
        """The coding of `panel`'s features. Refuses an unmanageable number of dummies."""
        counts = {name: panel.column(name).nunique() for name in panel.categorical}
        dummies = sum(counts.values()) - len(counts)
        cells = len(panel) * (dummies + len(panel.features))
        if counts and (dummies > MAX_DUMMY_COLUMNS or cells > MAX_DESIGN_CELLS):
            widest = max(counts, key=counts.__getitem__)
            raise DataError(
                f"The features need {dummies:,} dummy columns on {len(panel):,} rows; the limits "
                f"are {MAX_DUMMY_COLUMNS:,} columns and {MAX_DESIGN_CELLS:,} cells. {widest!r} "
                f"has {counts[widest]:,} values: drop it if it is an id, or else absorb it."
            )
        levels = {name: Levels.learn(panel, name) for name in counts}
        return cls(panel.features, levels, making(panel.terms, panel.features + panel.absorb))

    def columns_of(self, feature: str) -> list[str]:
        """The names of the matrix columns that one feature becomes."""
        if feature not in self.levels:
            return [feature]
        return [f"{feature}[{label}]" for label in self.levels[feature].labels[1:]]

    @property
    def names(self) -> list[str]:
        """The names of all matrix columns."""
        return [name for feature in self.features for name in self.columns_of(feature)]

    def transform(self, panel: MarketPanel) -> Floats:
        """A new matrix, one row for each of `panel`'s. An unseen level gets the training shares."""
        panel = panel.with_terms(self.terms)
        matrix = np.zeros((len(panel), len(self.names)), order="F")
        start = 0
        for feature in self.features:
            block = matrix[:, start : start + len(self.columns_of(feature))]
            start += block.shape[1]
            if feature in self.levels:
                codes = self.levels[feature].codes(panel)
                rows = np.flatnonzero(codes > 0)
                block[rows, codes[rows] - 1] = 1.0
                block[codes < 0] = self.levels[feature].shares[1:]
            else:
                block[:, 0] = panel.values(feature)
                if feature not in panel.features and np.isnan(block).any():
                    raise DataError(
                        f"Column {feature!r} has missing values. Declare it as a feature of this "
                        "panel, so that those rows are dropped and counted."
                    )
        return matrix

    def to_state(self) -> dict[str, Any]:
        """The coding as JSON-ready values. A term's code is not stored, only its digest."""
        state = {"features": self.features, "levels": [asdict(v) for v in self.levels.values()]}
        learned = [(term.text, term.columns, term.learned) for term in self.terms if term.learned]
        return state | ({"terms": learned} if learned else {})

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> FeatureEncoder:
        """The inverse of `to_state`."""
        levels = [
            Levels(v["name"], tuple(v["labels"]), tuple(v["shares"])) for v in state["levels"]
        ]
        terms = tuple(
            Term(text, tuple(columns), learned=learned)
            for text, columns, learned in state.get("terms", ())
        )
        return cls(tuple(state["features"]), {level.name: level for level in levels}, terms)
