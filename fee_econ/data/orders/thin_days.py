"""Days on which a log holds only a part of a market's orders, as when a feed half works.

Arrays have a row for each day and a column for each market. Days are judged by medians, so that
neither holidays nor the holes themselves move what is usual.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import ndimage

from fee_econ import limits
from fee_econ.arrays import Bools, Floats

LEAST_DISPERSION, FEWEST_DAYS = 0.01, 5
_BASELINE_DAYS, _FLANK, _LONG, _FITTED_FEES = 113, 6, 3, 3
# A thin stretch is weighed as if it kept this share of its orders. All markets may keep as little
# as `_HOLIDAY` for a day or two, or `_SLOW_WEEK` for longer, so a shared loss counts less.
_THIN, _HOLIDAY, _SLOW_WEEK = 0.6, 0.5, 0.8
_DEPTH_IN_ERRORS = 2.5
_CUT_SHORT, _CUT_IN_ERRORS = 0.85, 4


def ratio(top: Floats, bottom: Floats, otherwise: float = 1.0) -> Floats:
    """`top` over `bottom`, or `otherwise` where that is nothing."""
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 1e-9)


class UsualDays:
    """What each day's `orders` should be, given what was `due` by its hours and its fees.

    `week` is the number of days that repeat. `suspects` are left out of the fit; without them this
    is a first look, which takes the days to be as steady as they can be.
    """

    def __init__(self, orders: Floats, due: Floats, week: int, suspects: Bools | None) -> None:
        self._orders, self._week, self._first_look = orders, week, suspects is None
        rates = pd.DataFrame(ratio(orders, due, np.nan))
        rates = rates if suspects is None else rates.mask(suspects)
        weekdays = np.arange(len(orders)) % week
        weekly = rates.groupby(weekdays).quantile(0.5, "higher" if suspects is None else "linear")
        weekly = (weekly / rates.median()).replace(np.inf, 0)
        # A weekday that a market has not shown is taken from the other markets.
        weekly = weekly.T.fillna(weekly.median(axis=1)).T.fillna(1).to_numpy()[weekdays]
        rates = rates / np.where(weekly > 0, weekly, np.nan)
        level = rates.rolling(_BASELINE_DAYS, min_periods=1, center=True).median()
        self._usual = due * weekly * level.ffill().bfill().fillna(0).to_numpy()

    def _dispersion(self, orders: Floats, usual: Floats) -> Floats:
        """Each market's variance beyond Poisson's, as a share of the squared mean."""
        if self._first_look:
            return np.full(orders.shape[1], LEAST_DISPERSION)
        known = pd.DataFrame(usual).where(usual > 0)
        misses = np.log((orders + 0.5) / (known + 0.5)).abs()
        fitted = known.count() / (known.count() - self._week - _FITTED_FEES).clip(2)
        found = fitted * (1.48 * misses.where(misses > 1e-9).median()) ** 2 - (1 / known).median()
        return np.fmax(np.fmax(found, found.dropna().median()).to_numpy(), 0) + LEAST_DISPERSION

    def thin(self, limit: float, late: Bools) -> Bools:
        """The stretches that are more surprising than `limit`, but a `late` market's first days."""
        orders, shares = self._orders, pd.DataFrame(ratio(self._orders, self._usual, np.nan))
        shared = shares.quantile(0.75, axis=1, interpolation="higher").fillna(1).to_numpy()
        long = ndimage.grey_closing(shared, _LONG) < _HOLIDAY
        usual = self._usual * shared.clip(np.where(long, _SLOW_WEEK, _HOLIDAY), 1)[:, None]
        size = 1 / (dispersion := self._dispersion(orders, self._usual))
        # The log of the ratio of two negative binomial likelihoods.
        lessened = np.log((_THIN * usual + size) / (usual + size))
        evidence = np.where(usual > 0, orders * np.log(_THIN) - (orders + size) * lessened, 0.0)
        labels, _ = ndimage.label(_likeliest(evidence, limit / 2), [[0, 1, 0]] * 3)
        thin = np.zeros(orders.shape, dtype=bool)
        for span, markets in ndimage.find_objects(labels):
            market = markets.start
            days = np.flatnonzero(usual[:, market] > 0)
            start, stop = np.searchsorted(days, [span.start, span.stop])
            before, inside, after = np.split(days, [start, stop])
            seen, due = orders[:, market], usual[:, market]
            flanks = [(before[-_FLANK:], inside[:_FLANK]), (after[:_FLANK], inside[-_FLANK:])]
            # Seasons and launches move slowly. A feed breaks and is mended at once.
            sudden = all(
                seen[low].sum() / due[low].sum()
                < limits.THIN_SHARE * seen[high].sum() / due[high].sum()
                for high, low in flanks
                if len(high)
            )
            wander = np.exp(-_DEPTH_IN_ERRORS * np.sqrt(dispersion[market]))
            deep = seen[inside].sum() < wander * due[inside].sum()
            thin[inside, market] = sudden and deep and (start > 0 or not late[market])
        return thin

    def cut_short(self) -> Bools:
        """Whether the log holds only a part of its first day, and of its last."""
        orders, usual = (each.sum(axis=1, keepdims=True) for each in (self._orders, self._usual))
        seen, due = orders[[0, -1]] + 0.5, usual[[0, -1]] + 0.5
        errors = np.sqrt(self._dispersion(orders[1:-1], usual[1:-1]) + 1 / due)
        return np.log(seen / due) < np.minimum(np.log(_CUT_SHORT), -_CUT_IN_ERRORS * errors)


def _likeliest(evidence: Floats, cost: float) -> Bools:
    """The days that hold the most `evidence`, less a `cost` for each start and end (Viterbi)."""
    lead, marked = np.empty(evidence.shape), np.empty(evidence.shape, dtype=bool)
    carried = np.full(evidence.shape[1], -cost)
    for day, row in enumerate(evidence):
        lead[day] = carried + row
        carried = lead[day].clip(-cost, cost)
    inside = np.zeros(evidence.shape[1], dtype=bool)
    for day in reversed(range(len(lead))):
        marked[day] = inside = (lead[day] > cost) | (inside & (lead[day] > -cost))
    return marked
