"""Folds for cross-fitting that keep dependent rows together."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Ints
from fee_econ.errors import DataError, SettingError, require_count
from fee_econ.panel import MarketPanel


def _blocks(panel: MarketPanel) -> Ints:
    """Each row's indivisible block: its cluster, else its period. Blocks are in time order."""
    if panel.cluster is None:
        return panel.periods
    clusters = panel.codes(panel.cluster)
    first_period = np.full(clusters.max() + 1, len(panel))
    np.minimum.at(first_period, clusters, panel.periods)
    return np.argsort(np.argsort(first_period, kind="stable"))[clusters]


def _given(panel: MarketPanel, folds: ArrayLike, repeats: int) -> Ints:
    labels = np.atleast_2d(folds)
    if labels.ndim != 2 or labels.shape[1] != len(panel) or repeats not in (1, len(labels)):
        raise SettingError(
            f"folds must be a count, or one label for each of the {len(panel):,} rows in each "
            f"repeat; got shape {np.shape(folds)} with repeats={repeats}."
        )
    codes = np.array([pd.factorize(row, sort=True)[0] for row in labels])
    if (codes < 0).any() or (codes.max(axis=1) < 1).any():
        raise SettingError("folds needs a label for every row, and at least two different ones.")
    return codes


def assign_folds(
    panel: MarketPanel, folds: int | ArrayLike, repeats: int, seed: int, *, serial: bool
) -> Ints:
    """A fold label for each repeat and row.

    A cluster is never divided, nor, without clusters, a period. If the panel has a time column or
    errors are `serial`, folds are runs of consecutive blocks from a random start, wrapping round.
    """
    require_count("repeats", repeats)
    if np.ndim(folds):
        return _given(panel, folds, repeats)
    require_count("folds", folds, least=2)
    n_folds, blocks = np.asarray(folds).item(), _blocks(panel)
    n_blocks = int(blocks.max()) + 1
    if n_blocks < n_folds:
        unit = "clusters" if panel.cluster else "periods"
        raise DataError(f"Too few {unit}: {n_blocks} cannot fill {n_folds} folds. Use fewer folds.")
    rng = np.random.default_rng(seed)
    labels = []
    for _ in range(repeats):
        if serial or panel.time is not None:
            position = (np.arange(n_blocks) + rng.integers(n_blocks)) % n_blocks
        else:
            position = rng.permutation(n_blocks)
        labels.append((position * n_folds // n_blocks)[blocks])
    return np.array(labels)
