"""Values for periods that do not show their own, by rules that hold in the periods that do."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.orders.grid import PeriodGrid

_MIN_CHECKS, _RELIABLE = 10, 0.97


def _reliable(agreements: Bools) -> bool:
    return len(agreements) >= _MIN_CHECKS and bool(agreements.mean() >= _RELIABLE)


def _from_blocks(fees: Floats, starts: Ints) -> Floats:
    """The one fee of each block of rows, if blocks have one."""
    low, high = np.fmin.reduceat(fees, starts), np.fmax.reduceat(fees, starts)
    known = np.add.reduceat(~np.isnan(fees), starts, dtype=np.intp)
    agreed = np.where((low == high) & _reliable((low == high)[known > 1]), low, np.nan)
    return np.repeat(agreed, np.diff(starts, append=len(fees)), axis=0)


def _from_neighbours(fees: Floats) -> Floats:
    """The fee of the nearest periods before and after, if they agree and that can be trusted."""
    table = pd.DataFrame(fees)
    before, after = table.ffill().shift(1).to_numpy(), table.bfill().shift(-1).to_numpy()
    flanked = before == after
    trusted = _reliable((fees == before)[flanked & ~np.isnan(fees)])
    return np.where(flanked & trusted, before, np.nan)


def filled_fees(fees: Floats, grid: PeriodGrid) -> Floats:
    """`fees` with the gaps filled where markets share a fee, or it lasts a day, or it is sticky.

    A fee that is drawn anew for each period and market passes none of these checks.
    """
    known = fees[~np.isnan(fees)]
    if len(known) == fees.size or not len(known):
        return fees
    if np.ptp(known) == 0:
        return np.full_like(fees, known[0])
    guesses = [_from_blocks(fees.T, np.array([0])).T]
    if "day" in grid.cycles:
        guesses.append(_from_blocks(fees, np.unique(grid.cycles["day"], return_index=True)[1]))
    for guess in (*guesses, _from_neighbours(fees)):
        fees = np.where(np.isnan(fees), guess, fees)
    return fees


def like_rows(column: pd.Series, grid: PeriodGrid, periods: Ints) -> Ints:
    """For empty cells, a row of the draft that must share their value of `column`, or -1.

    A column that follows the hour, the weekday, the date or the period can be looked up.
    """
    codes, found = pd.factorize(column)[0], np.full(len(periods), -1)
    for cycle in (*grid.cycles.values(), np.arange(grid.shape[0])):
        row_of = np.full(cycle.max() + 1, -1)
        row_of[own := cycle[grid.cells[0]]] = np.arange(len(codes))
        if (row_of >= 0).sum() <= len(codes) - _MIN_CHECKS and (codes[row_of[own]] == codes).all():
            found = np.where(found < 0, row_of[cycle[periods]], found)
    return found
