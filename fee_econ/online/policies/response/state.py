"""The saved form of a `ResponsePolicy`'s history, in each format."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fee_econ.online.models.history import BLANK, OrderHistory
from fee_econ.online.models.reports import Reports, second_column
from fee_econ.storage import Archive

KIND, FORMAT_VERSION = "response policy", 2
_NEW_COLUMNS = ("usual_orders", "together")
_RETIRED = ("retired_days", "retired_totals")


def history_arrays(history: OrderHistory, features: Iterable[str]) -> dict[str, Any]:
    """The arrays to save."""
    coded = {f"feature.{at}": history.features[name] for at, name in enumerate(features)}
    reports = {f"report_{name}": values for name, values in vars(history.reports).items()}
    retired = dict(zip(_RETIRED, history.retired, strict=True))
    return history.columns | coded | reports | retired


def restored_history(archive: Archive, features: Iterable[str]) -> OrderHistory:
    """The history that `history_arrays` gave, in this release or an earlier one."""
    (version, state, arrays), history = archive, OrderHistory()
    if version == 1:
        blank = {name: np.full(len(arrays["day"]), BLANK[name]) for name in _NEW_COLUMNS}
        arrays = arrays | blank | _reports_of(arrays, state["first"])
        arrays |= zip(_RETIRED, history.retired, strict=True)
    history.retired = arrays[_RETIRED[0]], arrays[_RETIRED[1]]
    history.first, history.columns = state["first"], {name: arrays[name] for name in BLANK}
    history.features = {name: arrays[f"feature.{at}"] for at, name in enumerate(features)}
    history.reports = Reports(**{name: arrays[f"report_{name}"] for name in vars(history.reports)})
    return history


def _reports_of(arrays: Mapping[str, Any], first: int) -> dict[str, Any]:
    """Format 1 mixed each id with its round, and kept only each round's totals.

    Single orders share those equally, so that a corrected log of the whole round replaces them.
    """
    rounds = arrays["report_rounds"]
    rows = np.maximum(rounds - first, 0)
    counts = np.bincount(rows, rounds >= first)[rows]
    totals = np.array([arrays[name][rows] for name in ("quantity", "paid", "basket")])
    return {
        "report_ids": second_column(arrays["report_keys"], rounds),
        "report_groups": np.full(len(rounds), -1, np.int16),
        "report_outcomes": np.where(totals[0] == counts, totals / np.maximum(counts, 1), np.nan),
    }
