"""What a log of single orders can be trusted to say about a policy's rounds."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.orders.grid import SILENT_ORDERS

# A stretch of rounds that expects fewer orders than this may well have had none.
_PLAUSIBLY_EMPTY = 5.0
_CENT = 0.011
# A market has a chance of being wrongly left out every day, so it must be small.
_CHANCE, _FEWEST_ODD = 1e-4, 0.05
_STRAY_SHARE, _STRAY_HOURS = 0.05, 3


def _beyond_chance(odd: Bools, among: Bools, groups: Ints, most: float) -> Floats:
    """Each group's share of `odd` orders, if surely more than `most` and than elsewhere; else 0."""
    orders, odd_ones = np.bincount(groups, among), np.bincount(groups, odd & among)
    high = (shares := odd_ones / np.maximum(orders, 1)) > most
    usual = max(odd_ones[~high].sum() / max(orders[~high].sum(), 1), _FEWEST_ODD)
    return np.where(high & (stats.binom.sf(odd_ones - 1, orders, usual) < _CHANCE), shares, 0.0)


def not_charged(paid: Floats, posted: Floats, market_days: Ints) -> Floats:
    """For each order of a market's day whose fees were never posted, the share that shows it.

    Members pay nothing and some orders pay more, so a minority of other fees is no fault.
    """
    groups, charged = pd.factorize(market_days)[0], np.nan_to_num(paid) != 0
    wrong = np.abs(paid - posted) > _CENT
    # A market that is stuck at one fee is right whenever the policy happens to set that fee.
    usual = pd.Series(paid).where(charged).groupby(groups).transform("median").to_numpy()
    stepped = charged & (np.abs(posted - usual) > _CENT)
    shares = [
        _beyond_chance(wrong, charged, groups, 0.5),
        _beyond_chance(wrong, stepped, groups, 0.9),
        _beyond_chance(paid == 0, (posted != 0) & ~np.isnan(paid), groups, 0.99),
    ]
    return np.max(shares, axis=0)[groups]


def strays(times: pd.Series) -> Bools:
    """The orders of days that a log only brushes, such as one just past midnight."""
    days = times.dt.hour.groupby(times.dt.normalize())
    orders = days.transform("size")
    few = orders <= max(_STRAY_SHARE * orders.max(), min(2, orders.max() / 5))
    return (few & (days.transform("nunique") <= _STRAY_HOURS)).to_numpy()


def covered(rounds: pd.DataFrame, sold: Bools) -> tuple[Bools, Bools]:
    """The rounds that a log speaks for, so that those without orders had none; and its holes.

    On each day it covers the markets in it, from its first order to its last, but for silences
    that chance cannot explain. It covers the rest of a market's day too if so few orders were
    expected there that none is no surprise. Each market's `rounds` are in time order.
    """
    times = rounds["seconds"].where(sold).groupby(rounds["day"])
    market_days, selling = [rounds["day"], rounds["market"]], pd.Series(sold)
    inside = rounds["seconds"].between(times.transform("min"), times.transform("max"))
    inside &= selling.groupby(market_days).transform("any")
    missed = rounds["expected"].fillna(np.inf).mask(inside, 0).groupby(market_days).transform("sum")
    silences = [*market_days, selling.groupby(market_days).cumsum()]
    due = rounds["expected"].where(inside & ~sold, 0).groupby(silences).transform("sum")
    holes = (inside & ~sold & (due > SILENT_ORDERS)).to_numpy()
    return (inside | (missed < _PLAUSIBLY_EMPTY)).to_numpy() & ~holes, holes
