"""Gives new rounds their day, their market and their slot."""

from __future__ import annotations

from typing import Any

import numpy as np

from fee_econ.arrays import Ints
from fee_econ.online.models.features import Coded
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.reports import hashed, occurrences
from fee_econ.time_axis import DAY_SECONDS


def _markets_and_places(coded: Coded) -> tuple[Ints, Ints]:
    coding, columns, seconds = coded
    return coding.codes("market", columns, len(seconds)), coding.places(columns, len(seconds))


def _next_day(history: OrderHistory) -> int:
    return int(history["day"].max(initial=-1)) + 1


def new_rounds(history: OrderHistory, coded: Coded) -> dict[str, Any]:
    """The first columns of the history for a proposal.

    Undated rounds make up a day. If they are hours that the latest day lacks, they continue it.
    """
    (markets, places), dated = _markets_and_places(coded), not np.isnan(coded.seconds[0])
    days, clock = np.divmod(np.nan_to_num(coded.seconds).astype(np.int64), DAY_SECONDS)
    slots = hashed(places, clock, occurrences(hashed(places, clock, days)))
    if not dated:
        days += _next_day(history)
        latest = history["slot"][(history["day"] == days[0] - 1) & ~history["past"]]
        if coded.coding.roles["hour"] and len(latest) and not np.isin(slots, latest).any():
            days -= 1
    return {"day": days, "slot": slots, "market": markets, "seconds": coded.seconds}


def past_rounds(history: OrderHistory, coded: Coded) -> dict[str, Any]:
    """The same for a past log, in time order. If undated, a day has each market and hour once."""
    (markets, places), days = _markets_and_places(coded), coded.seconds // DAY_SECONDS
    days = np.where(np.isnan(days), _next_day(history) + occurrences(places), days)
    return {"day": days, "market": markets, "seconds": coded.seconds, "past": True}
