"""Finds features that are shares or means of the very orders that quantity counts."""

from __future__ import annotations

import numpy as np

from fee_econ.panel import MarketPanel

_LEAST_FRACTIONS = 10
_WHOLE_PRODUCTS = 0.8


def revealing_features(panel: MarketPanel) -> list[str]:
    """Features that give quantity away, as a share of 1/37 does a count of 37.

    Such a feature is a fraction that becomes whole when multiplied by the count. A straight line
    cannot use that, but a flexible learner can, and then controls for the outcome itself.
    """
    found = []
    for name in panel.features:
        if name in panel.categorical:
            continue
        values = panel.values(name)
        fractional = ~_is_whole(values) & (panel.quantities != 0)
        values, counts = values[fractional], panel.quantities[fractional]
        if len(values) < _LEAST_FRACTIONS:
            continue
        # Round quantities make any round feature whole, so other rows' counts must do worse.
        by_chance = _is_whole(values * np.random.default_rng(0).permutation(counts)).mean()
        if _is_whole(values * counts).mean() > by_chance + _WHOLE_PRODUCTS * (1 - by_chance):
            found.append(name)
    return found


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.round(values)) < 1e-4


def describe(names: list[str]) -> str:
    """A clause that names such features and says what is wrong with them."""
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return (
        "Shares or means of the orders counted can give quantity away "
        f"({', '.join(map(repr, names[:3]))}{more})"
    )
