"""Orders to periods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from fee_econ.ledger import Ledger


class Summary(NamedTuple):
    frame: pd.DataFrame
    shares: dict[str, dict[str, str]]
    controls: dict[str, list[str]]
    ledger: Ledger


def summarise_frame(
    orders: pd.DataFrame,
    ledger: Ledger,
    means: Sequence[str],
    shares: Sequence[str],
    by: Sequence[str] = (),
) -> Summary:
    dummies = pd.get_dummies(orders[list(shares)], prefix_sep="=")
    keys = [orders["time"].dt.floor("h"), *(orders[name] for name in by)]
    groups = pd.concat([orders[list(means)], dummies], axis=1).groupby(keys)
    frame = pd.concat([groups.size().rename("quantity"), groups.mean()], axis=1).reset_index()
    levels = {n: {v: f"{n}={v}" for v in sorted(orders[n].dropna().unique())} for n in shares}
    controls = {n: [c for v, c in levels[n].items() if v != orders[n].mode()[0]] for n in shares}
    return Summary(frame, levels, controls, ledger.record("grouped by hour", remaining=len(frame)))
