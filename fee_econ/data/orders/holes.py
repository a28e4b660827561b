"""Stretches of a log with far fewer orders than chance, the calendar or the fee can explain.

Arrays have a row for each period and a column for each market. Counts are taken to be negative
binomial, with the dispersion that the rest of the log shows. A cell's *surprise* is minus the log
of the chance of what it holds.
"""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, sparse

from fee_econ import limits
from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.orders.thin_days import FEWEST_DAYS, LEAST_DISPERSION, UsualDays, ratio
from fee_econ.data.reading.time_formats import DAY, HOUR

_MOST_FEES, _FEE_GROUPS = 12, 6
_BAND = 4 * HOUR
_NEARBY_DAYS, _SWEEPS, _STRAY_ORDERS = 15, 3, 3


def sums_by(codes: Ints, values: Floats | Bools) -> Floats:
    """The sum of the rows of `values` for each of `codes`."""
    rows = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, rows))) @ np.asarray(values, dtype=float)


def _runs(breaks: Bools) -> Any:
    """A number for each run of periods in a market. Each of `breaks` starts one."""
    starts = breaks.T.copy()
    starts[:, 0] = True
    return np.cumsum(starts, dtype=np.intp).reshape(starts.shape).T


def _total(groups: Ints, values: Floats) -> Floats:
    """In each cell, the sum of `values` over its group."""
    return np.bincount(groups.ravel(), values.ravel()).astype(float)[groups]


def _dispersion(orders: Floats, usual: Floats) -> Floats:
    """Each market's variance beyond Poisson's, as a share of the squared mean. Peaks count less."""
    excess = ((np.minimum(orders, 4 * (usual + np.sqrt(usual))) - usual) ** 2 - usual).sum(axis=0)
    squares = (usual**2).sum(axis=0)
    # The fit has soaked up some of the noise.
    found = 1.5 * np.maximum(ratio(excess, squares, 0.0), excess.sum() / (squares.sum() or 1))
    return np.maximum(found, LEAST_DISPERSION)


def surprise_of_none(usual: Floats, dispersion: Floats | float) -> Floats:
    """Of no order at all."""
    return np.log1p(dispersion * usual) / dispersion


def _fee_groups(fees: Floats) -> Ints:
    """Each fee's rank, or if there are many its part of the market's range; -1 if it is unknown."""
    known = ~np.isnan(fees)
    if len(distinct := pd.unique(fees[known])) <= _MOST_FEES:
        return np.where(known, np.searchsorted(np.sort(distinct), fees), -1)
    low, high = np.fmin.reduce(fees), np.fmax.reduce(fees)
    places = ratio(fees - low, high - low, 0.0) * (_FEE_GROUPS - 1)
    return np.where(known, places.round(), -1).astype(int)


class HoleSearch:
    """Finds the `holes` among the cells in which a market was `open_`.

    Parameters
    ----------
    fees
        The posted fee, or NaN where it is unknown.
    clock
        The local time in microseconds at which each period starts. None unless periods are dated
        and last at most a day; each of them then counts as a day.
    visits
        What orders are in proportion to, if that is known.

    Attributes
    ----------
    usual, at_any_fee
        The orders to expect in each cell; and those going by its market, hour and weekday alone.
    """

    def __init__(
        self,
        orders: Floats,
        open_: Bools,
        fees: Floats,
        clock: Ints | None = None,
        visits: Floats | float = 1.0,
    ) -> None:
        self.orders, self.open, self.fees = orders * open_, open_, fees
        self._chances, self.groups = open_ * visits, np.where(open_, _fee_groups(fees), -1)
        self.days, self._slots = np.arange(len(orders)), np.zeros(len(orders), dtype=int)
        if clock is not None:
            self.days, self._slots = clock // DAY - clock[0] // DAY, pd.factorize(clock % DAY)[0]
            self._bands = (clock % DAY // _BAND)[:, None]
        # A weekday's own pace shows only once it has come round again.
        self._week = 7 if clock is not None and self.days[-1] >= 13 else 1
        self.limit = float(np.log(max(open_.sum(), 1) / limits.HOLE_SIZE))
        # Holes would pass for noise and for low demand, so suspects are left out of the real fit.
        self._fit(np.zeros_like(open_))
        self.holes = self._search(None)
        if (suspects := self.holes & (self.usual > 0)).any():
            self._fit(suspects)
            self.holes = self._with_edges(self._search(~suspects))

    @property
    def dispersion(self) -> float:
        """That of the typical market."""
        return float(np.median(_dispersion(self.orders * ~self.holes, self.usual * ~self.holes)))

    def _fit(self, suspects: Bools) -> None:
        sound, days = ~suspects, self.days
        orders = self.orders * sound

        def scale(usual: Floats, codes: Ints, prior: float = 0.0) -> Floats:
            seen, due = sums_by(codes, orders) + prior, sums_by(codes, usual * sound) + prior
            return ratio(seen, due)[codes]

        weekly, priced = self._week > 1, self.groups >= 0
        cells = (self.groups + 1) * orders.shape[1] + np.arange(orders.shape[1])
        by_hour = self._chances * scale(self._chances, 0 * days)
        by_weekday, by_fee = np.ones((2, *orders.shape))
        for _ in range(_SWEEPS):
            by_hour *= scale(by_hour * by_weekday * by_fee, self._slots)
            by_weekday *= scale(by_hour * by_weekday * by_fee, days % 7) if weekly else 1
            self.at_any_fee = by_hour * by_weekday
            due = self.at_any_fee * sound * priced
            by_fee = ratio(_total(cells, orders), _total(cells, due))
            # Where only periods with orders show their fee, those are busy at whatever fee.
            busy = ratio((orders * priced).sum(axis=0), due.sum(axis=0)).clip(1)
            by_fee = np.where(priced, by_fee / busy, 1)
        usual, self._on_any_weekday = self.at_any_fee * by_fee, by_hour * by_fee
        nearby = (
            ndimage.uniform_filter1d(sums_by(days, each), _NEARBY_DAYS, axis=0, mode="constant")
            for each in (orders, usual * sound)
        )
        self.usual = usual * ratio(*nearby).clip(0)[days]
        if weekly and self._slots.any():
            # Opening hours may differ by weekday.
            self.usual *= scale(self.usual, self._slots * 7 + days % 7, 0.25).clip(max=1)

    def _search(self, sound: Bools | None) -> Bools:
        """Holes, given the noise in the `sound` cells, or suspects if there were hardly any."""
        orders, usual = self.orders, self.usual
        holes = self._silences(orders, usual, sound, self.groups)
        if orders.shape[1] > 1:
            totals = (each.sum(axis=1, keepdims=True) for each in (orders, usual))
            whole = None if sound is None else (sound | ~self.open).any(axis=1, keepdims=True)
            holes |= self._silences(*totals, whole, np.full((len(orders), 1), -1))  # type: ignore[call-arg]
        return (holes | self._thin_days(holes, sound)[self.days]) & self.open

    def _silences(self, orders: Floats, usual: Floats, sound: Bools | None, groups: Ints) -> Bools:
        """Runs of a market's empty periods, among all or those of one fee or band of hours."""
        empty, by_cell, by_day = orders == 0, *np.full((2, 1), LEAST_DISPERSION)
        found = np.zeros_like(empty)
        if not (empty & (usual > 0)).any():
            return found
        most = np.array(np.inf)
        if sound is not None:
            by_cell = _dispersion(orders * sound, usual * sound)
            by_day = _dispersion(*(sums_by(self.days, each * sound) for each in (orders, usual)))
            # Where demand often all but vanishes, it may vanish too.
            sizes = np.log2(usual + 1).astype(int)
            slumps = ~empty & sound & (orders < np.minimum(usual / 4, usual - 4 * np.sqrt(usual)))
            often = 10 * ratio(_total(sizes, slumps) - 1, _total(sizes, 1.0 * sound), 0.0)
            most = -np.log(often.clip(1e-300, 1))
        surprise = np.minimum(surprise_of_none(usual, by_cell), most)
        a_day = len(orders) / (self.days[-1] + 1)
        at_one_fee = (groups == group for group in np.unique(groups[empty]) if group >= 0)
        bands = np.unique(self._bands) if self._slots.any() else ()
        at_one_time = (np.broadcast_to(self._bands == band, empty.shape) for band in bands)
        for among in chain([np.ones_like(empty)], at_one_fee, at_one_time):
            runs, silent = _runs(among & ~empty), among & empty
            if (long := silent & (_total(runs, surprise * silent) > self.limit)).any():
                # The periods of one day share its luck.
                days = np.maximum(_total(runs, silent * (usual > 0)) / a_day, 1)
                daily = days * surprise_of_none(_total(runs, usual * silent) / days, by_day)
                found |= long & (daily > self.limit)
        return found

    def _thin_days(self, silent: Bools, sound: Bools | None) -> Bools:
        orders, due = (sums_by(self.days, a * ~silent) for a in (self.orders, self._on_any_weekday))
        if len(orders) < FEWEST_DAYS:
            return np.zeros(orders.shape, dtype=bool)
        suspects = None if sound is None else sums_by(self.days, ~sound & ~silent) > 0
        days = UsualDays(orders, due, self._week, suspects)
        thin = days.thin(self.limit, late=~self.open[self.days == 0].any(axis=0))
        if not self._slots.any():
            thin[[0, -1]] |= days.cut_short()
        return thin

    def _with_edges(self, holes: Bools) -> Bools:
        """With the periods in which a hole began or ended, and stray orders inside one."""
        if not holes.any():
            return holes
        low = self.orders < self.usual - 3 * np.sqrt(self.usual + LEAST_DISPERSION * self.usual**2)
        holes = holes | (ndimage.binary_dilation(holes, [[True]] * 3) & low)
        islands = _total(_runs(holes), self.orders * ~holes) <= _STRAY_ORDERS
        stretches = _runs(~(holes | islands))
        return (holes | islands & (_total(stretches, self.usual * holes) > self.limit)) & self.open
