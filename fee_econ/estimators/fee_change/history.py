"""Finds the lasting changes in a record of posted fees."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.display import Summarised, Summary, number
from fee_econ.estimators.controls import require_panel
from fee_econ.estimators.fee_change.grid import PanelGrid
from fee_econ.panel import MarketPanel

_WOBBLE = 0.15
"""The most that the fee may stray within a spell, as a share of a typical change."""
_LEAST_SHARE_IN_SPELLS = 0.8
_NOISE_MULTIPLE, _PERIODS_TO_SEE_NOISE = 6, 12
_FEW_CHANGES = 3
_LISTED = 12


@dataclass(frozen=True, repr=False, eq=False)
class FeeHistory(Summarised):
    """Each market's fee as a series of spells, through which it stayed the same.

    The arrays have a row for each market and a column for each period of `grid`.

    Attributes
    ----------
    spell, level
        The number of the latest spell, from 0, and its fee. Before the first they are -1 and NaN.
    steady
        Whether that fee held: not on the day of a change, in a brief promotion or in a gap.
    """

    grid: PanelGrid
    spell: Ints
    level: Floats
    steady: Bools

    @property
    def starts(self) -> tuple[Ints, Ints]:
        """The market and the first period of each change."""
        markets, before = np.nonzero((np.diff(self.spell) > 0) & (self.spell[:, 1:] > 0))
        return markets, before + 1

    @property
    def changes(self) -> pd.DataFrame:
        """One row a change, with ``market``, ``time``, ``fee_before`` and ``fee_after``."""
        markets, periods = self.starts
        table = {
            "market": self.grid.names[markets],
            "time": self.grid.times.loc[periods].reset_index(drop=True),
            "fee_before": self.level[markets, periods - 1],
            "fee_after": self.level[markets, periods],
        }
        return pd.DataFrame(table).sort_values("time", kind="stable", ignore_index=True)

    @property
    def description(self) -> str:
        """The history in a sentence."""
        markets, n_markets = self.starts[0], len(self.spell)
        times = "once" if len(markets) == 1 else f"{len(markets):,} times"
        where = f", in {len(set(markets)):,} of {n_markets:,} markets," * (n_markets > 1)
        return f"The fee changed {times}{where} and otherwise stayed put."

    def summary(self) -> Summary:
        """The first changes in words and figures."""
        changes = self.changes
        rows = [
            (f"{market}, {time}", f"{number(before)} to {number(after)}")
            for market, time, before, after in changes.head(_LISTED).itertuples(index=False)
        ]
        more = [f"`changes` lists all {len(changes):,}."] * (len(changes) > _LISTED)
        return Summary(self.description, rows, more)


def _spells(fees: Floats, shortest: int, least_step: float) -> tuple[Ints, Floats]:
    """The spell of each of one market's fees, or -1 for a brief one, and each spell's fee."""
    moves = np.abs(np.diff(fees))
    noise = np.median(moves) if len(fees) >= _PERIODS_TO_SEE_NOISE else 0.0
    tolerance = max(_NOISE_MULTIPLE * noise, least_step)
    runs = np.append(0, np.cumsum(moves > tolerance))
    lengths = np.bincount(runs)
    lasting = np.flatnonzero(lengths >= min(shortest, len(fees)))
    if not len(lasting):
        return np.full(len(fees), -1), np.zeros(0)
    levels = (np.bincount(runs, fees) / lengths)[lasting]
    # The fee that returns after a brief promotion resumes its spell.
    is_new = np.append(True, np.abs(np.diff(levels)) > tolerance)
    spell_of = np.full(len(lengths), -1)
    spell_of[lasting] = np.cumsum(is_new) - 1
    return spell_of[runs], levels[is_new]


def history_on(grid: PanelGrid) -> FeeHistory | None:
    """The spells on `grid`, or None if the fee is not a series of lasting steps."""
    fees = np.where(grid.coverage() > 0, grid.mean(grid.panel.fees), np.nan)
    seen = ~np.isnan(fees)
    # One period may blend the fees on either side of a change.
    may_blend = grid.steps_a_period > 1 or grid.shape[1] >= _PERIODS_TO_SEE_NOISE
    shortest = int(np.clip(grid.span, 1 + may_blend, 7))
    least_step = 1e-6 * np.abs(grid.panel.fees).max()
    own, level = np.full(grid.shape, -1), np.full(grid.shape, np.nan)
    spell = own.copy()
    for market in np.flatnonzero(seen.any(axis=1)):
        own[market, seen[market]], levels = _spells(
            fees[market, seen[market]], shortest, least_step
        )
        spell[market] = np.maximum.accumulate(own[market])
        level[market] = np.append(levels, np.nan)[spell[market]]
    steady = own >= 0
    if spell.max() < 1 or steady.sum() < _LEAST_SHARE_IN_SPELLS * seen.sum():
        return None
    jumps = np.diff(level)[np.diff(level) ** 2 > 0]
    if np.mean((fees - level)[steady] ** 2) > _WOBBLE**2 * np.mean(jumps**2):
        return None
    return FeeHistory(grid, spell, level, steady)


def read_history(panel: MarketPanel) -> FeeHistory | None:
    """The spells by day or, for a fee that follows the days of the week, by week."""
    if panel.time is None:
        return None
    grid = PanelGrid.of(panel)
    history = history_on(grid)
    if history is None and grid.unit == "day":
        return history_on(PanelGrid.of(panel, weekly=True))
    return history


def find_fee_changes(panel: MarketPanel) -> FeeHistory | None:
    """The lasting changes of a posted fee, if they are how it varied; otherwise None.

    A history of changes is the case for `FeeChange`. It is not one if the fee never changed, was
    drawn anew for each day or week, followed demand, or mostly came back within four weeks, as
    after a promotion.

    Examples
    --------
    >>> import fee_econ as fe
    >>> find_fee_changes(fe.data.simulate_world("steps", cities=1).panel()).description
    'The fee changed 2 times and otherwise stayed put.'
    >>> find_fee_changes(fe.data.simulate_world("promo").panel()) is None
    True
    """
    require_panel(panel)
    history = read_history(panel)
    if history is None:
        return None
    (markets, periods), (_, n_periods) = history.starts, history.grid.shape
    month = 28 if history.grid.unit == "day" else 4 * history.grid.span
    changes_a_market = len(markets) / len(set(markets))
    spell_length = n_periods / (changes_a_market + 1)
    if spell_length < (2 * month if changes_a_market > _FEW_CHANGES else 3):
        return None
    before, after = history.level[markets, periods - 1], history.level[markets, periods]
    undone = (
        (np.diff(markets) == 0) & (np.diff(periods) < month) & np.isclose(after[1:], before[:-1])
    )
    return None if 2 * undone.sum() > len(markets) / 2 else history
