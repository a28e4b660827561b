"""What a hold-out of rounds cannot see, as a bound on what the policy may have gained."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.reports import hashed
from fee_econ.online.policies.response.customers import DAYS_TO_NOTICE
from fee_econ.online.policies.response.settings import ResponseSettings

_FEWEST_LATER_DAYS = 3


def fall_since_first_week(history: OrderHistory, settings: ResponseSettings) -> tuple[float, float]:
    """How much less the first fee would have earned than in the first week, and its error.

    If higher fees made customers come back less, the hold-out lost those orders too. A season may
    be the cause instead, so this is only a bound.
    """
    rows = np.flatnonzero(history.observed & (history["usual_earnings"] > 0))
    rows = rows[np.argsort(history["day"][rows], kind="stable")]
    days, usual = history["day"][rows], history["usual_earnings"][rows].astype(float)
    if usual @ (history["fee"][rows] - settings._usual_fee) <= 0:
        return 0.0, 0.0
    now = usual * history["quantity"][rows] / np.maximum(history["expected"][rows], 1e-9)
    same_time = pd.Series(now).groupby(hashed(history["slot"][rows], days % 7), sort=False)
    later = same_time.cumcount().to_numpy() > 0
    daily = pd.DataFrame({"then": same_time.transform("first"), "now": now})[later]
    first_days = pd.Series(days).groupby(same_time.ngroup()).transform("first").to_numpy()
    felt, felt_then = (1 - np.exp((days[0] - 1 - d) / DAYS_TO_NOTICE) for d in (days, first_days))
    then, now = daily.groupby(days[later]).sum().to_numpy().T
    if len(then) < _FEWEST_LATER_DAYS:
        return 0.0, 0.0
    # A step from one day's shortfall to the next has the noise of four days, and little trend.
    noise = np.mean(np.diff(then - now) ** 2) / 4
    fall = float((then - now).sum())
    # Part of a fall would have come within the first week already.
    fall *= felt.sum() / (felt - felt_then).sum() if fall > 0 else 1.0
    return fall, math.sqrt(noise * len(then) * (1 + max(len(then) / 7, 1)))


def gain_if_orders_only_moved(history: OrderHistory, settings: ResponseSettings) -> float:
    """The gain if lower fees only drew orders from held-out markets; infinite if none could.

    They could where markets were held out one by one.
    """
    rows = np.flatnonzero(history.observed & ~np.isnan(history["usual_earnings"]))
    alone = rows[~history["together"][rows]]
    if 2 * len(alone) <= len(rows) or not np.ptp(history["market"][alone]):
        return math.inf
    extra = float(history["quantity"][rows] @ (history["fee"][rows] - settings._usual_fee))
    return extra if extra < 0 else math.inf
