"""Panels of periods still to come, whose outcomes a fit fills in."""

from __future__ import annotations

import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.panel import MarketPanel

_OPTIONAL = ("time", "market", "exposure", "paid", "weights")


def blank_rows(trained: MarketPanel, frame: pd.DataFrame) -> MarketPanel:
    """`frame` in the roles of `trained`, with no outcomes yet and without the roles it lacks."""
    absent = dict.fromkeys(role for role in _OPTIONAL if getattr(trained, role) not in frame)
    blank = frame.assign(**dict.fromkeys({trained.price, trained.quantity} - {trained.fee}, 0.0))
    clusters = [name for name in trained.clusters if name in frame]
    return trained.replace(blank, instruments=[], ledger=None, cluster=clusters, **absent)


def with_outcomes(future: MarketPanel, prices: Floats, quantities: Floats) -> MarketPanel:
    """`future` with these outcomes. A price that is the fee stays as it was given."""
    filled = {future.price: prices, future.quantity: quantities}
    filled.pop(future.fee, None)
    return future.replace(future.frame.assign(**filled))
