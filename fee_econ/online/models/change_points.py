"""Finds the day from which orders have answered the fee otherwise than the model expected.

The random part of each fee is independent of demand, so its product with the forecast's error has
mean zero for as long as the model's sensitivity is right, whatever happens to the level of orders.
Fees at the edge of the band vary little, and a change there shows sooner in the day's profile: how
its orders are shared among hours. A profile that stays unlike the forecast counts as a change too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.online.models.history import OrderHistory

_LONGEST_RUN = 42
# Many runs of days are tried every day, and in a market of its own many more.
_CRITICAL, _CRITICAL_IN_MARKET = 3.8, 4.4
_HINTED = 2.0
_SURPRISING, _SURPRISED_DAYS = 3.0, 3
# More days than a long weekend, which has hours of its own. Luck may make some days look usual.
_UNLIKE, _UNLIKE_DAYS, _UNLIKE_AMONG = 2.0, 5, 7
_MARKET_DOUBT = 0.15
# Beyond so many orders, a round's own shock is a greater noise than its count.
_BUSY = 100.0


class Change(NamedTuple):
    """Sensitivity changed on `day`, in the market with this code or, if None, in all."""

    day: int
    market: int | None

    def outdates(self, days: Ints, markets: Ints) -> Bools:
        """Which rounds came before it."""
        return (days < self.day) & (self.market is None or markets == self.market)


def _since(values: Floats) -> Floats:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def _z_scores(sums: Floats, doubt: Floats) -> Floats:
    """For the run from each day on, the error in sensitivity over its standard error."""
    score, information, variance = _since(sums)
    return np.abs(score) / np.sqrt(variance + (information * doubt) ** 2 + 1e-300)


class Signs(NamedTuple):
    """The `changes` found. Short of one, it may be `hinted` at, or orders may be `surprising`.

    They are `unsettled` while the profile is unlike the forecast, but has not been so for long.
    """

    changes: Sequence[Change] = ()
    hinted: bool = False
    surprising: bool = False
    unsettled: bool = False


def _surprising(misfit: Floats) -> bool:
    """Whether a forecast of the last few days missed by far more than was usual before them."""
    before, latest = misfit[:-_SURPRISED_DAYS], misfit[-_SURPRISED_DAYS:]
    return len(before) >= _SURPRISED_DAYS and bool(latest.max() > _SURPRISING * np.median(before))


def _unlike(misfit: Floats) -> Ints:
    """Those of the last several days whose forecasts missed by more than was usual before."""
    start = max(len(misfit) - _UNLIKE_AMONG, _UNLIKE_DAYS)
    return start + np.flatnonzero(misfit[start:] > _UNLIKE * np.median(misfit[:start]))


def find_changes(
    history: OrderHistory, known: Sequence[tuple[Change, int]], hour: str | None = None
) -> Signs:
    """Signs of a new change. Each one `known` comes with the first position priced after it.

    `hour` names the feature that holds the hour.
    """
    usable = history.observed & (history["expected"] > 0)
    if not usable.any():
        return Signs()
    usable &= history["day"] > history["day"][usable].max() - _LONGEST_RUN
    for change, noticed in known:
        before = slice(max(noticed, 0))
        usable[before] &= change.market is not None and history["market"][before] != change.market
    if not history["perturbation"][usable].any():
        return Signs()
    orders, expected, step, scale, doubt = (
        history[name][usable].astype(float)
        for name in ("quantity", "expected", "perturbation", "scale", "doubt")
    )
    day, days = pd.factorize(history["day"][usable], sort=True)
    market, markets = pd.factorize(history["market"][usable])
    cell, shape = market * len(days) + day, (len(markets), len(days))

    def totals(values: Floats) -> Floats:
        return np.bincount(cell, values, shape[0] * shape[1]).astype(float)

    def mean(values: Floats, weights: Floats) -> Floats:
        return totals(values * weights)[cell] / np.maximum(totals(weights)[cell], 1e-300)

    def misfit(forecast: Floats) -> Floats:
        squares = weight * (orders - forecast) ** 2 / (forecast + 1)
        return np.bincount(day, squares) / np.bincount(day)

    weight = 1 / (1 + expected / _BUSY)
    surprising = _surprising(misfit(expected))
    expected = expected * mean(orders / expected, weight * expected)
    step = step / scale - mean(step / scale, weight * expected)
    score = weight * (orders - expected) * step
    parts = score, weight * expected * step**2, score**2
    sums = np.array([totals(part).reshape(shape) for part in parts])
    doubt = np.bincount(day, doubt * scale) / np.bincount(day)
    pooled = sums.sum(axis=1)
    if hour is not None:
        # Markets may share an hour's step, as well as its luck.
        by_hour = pd.Series(score).groupby([day, history.features[hour][usable]]).sum()
        pooled[2] = np.maximum(pooled[2], (by_hour**2).groupby(level=0).sum())
    if (overall := _z_scores(pooled, doubt)).max() > _CRITICAL:
        return Signs([Change(int(days[overall.argmax()]), None)])
    if len(unlike := _unlike(misfit(expected))) >= _UNLIKE_DAYS:
        return Signs([Change(int(days[unlike[0]]), None)])
    each = _z_scores(sums, np.hypot(doubt, _MARKET_DOUBT))
    changed = np.flatnonzero(each.max(axis=1) > _CRITICAL_IN_MARKET)
    changes = [Change(int(days[each[at].argmax()]), int(markets[at])) for at in changed]
    unsettled = bool((unlike >= len(days) - _SURPRISED_DAYS).any())
    return Signs(changes, bool(overall.max() > _HINTED), surprising, unsettled)
