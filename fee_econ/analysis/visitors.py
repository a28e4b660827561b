"""Rows that are visitors, or tables of them. Their order says nothing, so it is taken out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.analysis.loading import Inputs
from fee_econ.panel import MarketPanel

_MOST_ARMS, _MOST_BATCHES = 30, 2_000
_NO_TIME = (
    "With no time column, each row is taken as a separate draw, as in a test by visitor. If the "
    "rows are periods, name their time with --time."
)


def _in_batches(panel: MarketPanel) -> MarketPanel:
    """A table of visitors and buyers as the visitors themselves, in random batches if many."""
    assert panel.exposure is not None
    visitors, buyers = panel.values(panel.exposure), panel.quantities
    if (visitors % 1).any() or (buyers % 1).any() or not (buyers >= 0).all():
        return panel
    if not ((buyers <= visitors) & (visitors > 0) & (visitors < 1e9)).all():
        return panel
    counts, rng = np.minimum(visitors, _MOST_BATCHES).astype(int), np.random.default_rng(0)
    sizes = [np.diff(np.arange(n + 1) * int(v) // n) for v, n in zip(visitors, counts, strict=True)]
    bought = [
        rng.multivariate_hypergeometric(s, int(b)) for s, b in zip(sizes, buyers, strict=True)
    ]
    frame = panel.frame.iloc[np.arange(len(panel)).repeat(counts)].reset_index(drop=True)
    frame[panel.exposure], frame[panel.quantity] = np.concatenate(sizes), np.concatenate(bought)
    ledger = panel.ledger.record("rows split into their visitors", remaining=len(frame))
    return panel.replace(frame, ledger=ledger)


def _shuffled(panel: MarketPanel) -> MarketPanel:
    """The rows in an order that looks random within each period, and depends on their values."""
    roles = (panel.price, panel.quantity, panel.fee, panel.exposure, panel.paid, panel.weights)
    names = [*roles, panel.market, *panel.features, *panel.absorb, *panel.instruments]
    declared = panel.frame[list(dict.fromkeys(filter(None, [*names, *panel.clusters])))]
    periods = panel.periods if panel.time else np.zeros(len(panel), dtype=int)
    by_value = np.lexsort((pd.util.hash_pandas_object(declared, index=False), periods))
    chance = np.random.default_rng(0).random(len(panel))
    return panel.take(by_value[np.lexsort((chance, periods[by_value]))])


def _arranged(panel: MarketPanel) -> MarketPanel:
    if panel.time is None and panel.exposure and len(panel) <= _MOST_ARMS:
        return _shuffled(_in_batches(_shuffled(panel)))
    cells = panel.periods * (panel.markets.max() + 1) + panel.markets
    return panel if panel.time and pd.Index(cells).is_unique else _shuffled(panel)


def without_row_order(inputs: Inputs, settings: Mapping[str, Any], notes: list[str]) -> Inputs:
    """The inputs, arranged so that no result depends on the order of rows that share a time."""
    if inputs.trial is not None:
        return inputs
    if inputs.panel.time is None:
        # To ask for HAC errors is to say that the rows are in time order.
        if settings["cov"] == "hac" or settings["lags"] is not None:
            return inputs
        notes.append(_NO_TIME)
    panel = _arranged(inputs.panel)
    paid = panel if inputs.paid is inputs.panel else _arranged(inputs.paid)
    return replace(inputs, panel=panel, paid=paid)
