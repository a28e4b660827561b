"""A pilot's schedule beside what happened, and whether the fees charged were those assigned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Floats, Ints
from fee_econ.columns import as_numbers, as_times, require_columns
from fee_econ.errors import DataError
from fee_econ.experiments.pilots.schedule import POSTED, latin_levels
from fee_econ.panel import MarketPanel

_BATCH = 1_000_000
_SAME_SHARE_OF_BAND = 0.02


def is_schedule(table: pd.DataFrame) -> bool:
    """Whether a table, such as a fee calendar, has the columns of a pilot's schedule."""
    return isinstance(table, pd.DataFrame) and {"period", "block", "perturbation"} <= {*table}


def _on_one_clock(planned: pd.Series, seen: pd.Series) -> tuple[pd.Series, pd.Series]:
    if planned.dtype.kind != "M" or seen.dtype.kind != "M":
        return planned, seen
    if planned.dt.tz is None or seen.dt.tz is None:
        planned, seen = planned.dt.tz_localize(None), seen.dt.tz_localize(None)
    else:
        planned = planned.dt.tz_convert(seen.dt.tz)
    return planned.astype(seen.dtype), seen


def _keys(panel: MarketPanel, schedule: pd.DataFrame) -> tuple[pd.MultiIndex, pd.MultiIndex]:
    """The time and market of each row of the schedule, and of the panel."""
    times = schedule["period"], pd.Series(panel.periods)
    if panel.time is not None and panel.time in schedule:
        times = _on_one_clock(as_times(schedule[panel.time]), panel.column(panel.time))
    elif any(column.dtype.kind == "M" for _, column in schedule.items()):
        require_columns(schedule, [str(panel.time)], "schedule's time")
    markets = np.zeros(len(schedule)), np.zeros(len(panel))
    if panel.market is not None:
        require_columns(schedule, [panel.market], "schedule's market")
        markets = schedule[panel.market].astype(str), panel.column(panel.market).astype(str)
    planned, seen = (pd.MultiIndex.from_arrays(pair) for pair in zip(times, markets, strict=True))
    for name, keys in (("schedule", planned), ("panel", seen)):
        if not keys.is_unique:
            raise DataError(
                f"The {name} has several rows for the period {keys[keys.duplicated()][0][0]}. It "
                "needs one for each period and market: declare the panel's market."
            )
    return planned, seen


@dataclass(frozen=True, eq=False)
class Compliance:
    """Whether the fees charged were those assigned.

    Attributes
    ----------
    delivered
        The share of each assigned change that reached buyers, allowing for waivers and rates.
    mismatches
        Rows of the schedule whose orders paid another fee, with that fee as ``charged``. None if
        orders do not pay the posted fee itself, as with a rate or waivers.
    ok
        Whether at most 1% of periods are mismatches, and `delivered` may be within 0.1 of one; or
        within 0.4, if there is nothing else to go by.
    """

    delivered: float
    mismatches: pd.DataFrame | None
    ok: bool


class PilotRecord:
    """The rows of a schedule that have run so far. A row that the panel lacks had no orders.

    `rows` has the schedule's columns, and each array a value for each of them. `blocks` are
    positions in the arrays of `redraws`.
    """

    def __init__(self, panel: MarketPanel, schedule: pd.DataFrame) -> None:
        if not is_schedule(schedule):
            raise DataError(
                "schedule must be a table from Pilot.schedule(), with the columns period, block "
                "and perturbation. Read its file with fee_econ.read_table."
            )
        schedule = schedule.reset_index(drop=True)
        for name in schedule.columns.intersection(["period", "block", "perturbation", POSTED]):
            schedule[name] = as_numbers(schedule[name])
            if (empty := schedule[name].isna()).any():
                raise DataError(f"The schedule's {name!r} is empty in row {empty.idxmax()}.")
        planned, seen = _keys(panel, schedule)
        found = seen.get_indexer(planned)
        orders = np.where(found < 0, 0.0, panel.quantities[found])
        if not orders.any():
            raise DataError(
                f"The panel has no orders in the schedule's periods, which begin at "
                f"{planned[0][0]}. Check that both have the same periods, time zone and markets."
            )
        period = schedule["period"].to_numpy(dtype=int)
        run = (period[found >= 0].min() <= period) & (period <= period[orders > 0].max())
        self.schedule, self.rows, self.n_absent = schedule, schedule[run], (found[run] < 0).sum()
        self.orders, self.paid = orders[run], panel.paid_fees[found[run]]
        self.basket = panel.prices[found[run]] - self.paid
        self.period, self.change = period[run], self.rows["perturbation"].to_numpy(float)
        self._markets = planned.codes[1].astype(int)
        self.market = self._markets[run]
        washout = schedule.get("washout", pd.Series(False, schedule.index))
        counted = ~washout.astype(str).str.lower().isin(["true", "1"]).to_numpy()
        self.counted, self.progress = counted[run], counted[run].sum() / counted.sum()
        blocks = schedule["block"].astype(int)
        self.hold = int(blocks.value_counts().mode().max())
        # Each row's block among its market's. Their numbers are as many apart as there are markets.
        apart = np.gcd.reduce(blocks - blocks.groupby(self._markets).transform("min"))
        self._turns = (
            period if blocks.is_unique else blocks.to_numpy() // (apart or blocks.max() + 1)
        )
        self._shape = int(self._markets.max()) + 1, int(self._turns.max()) + 1
        self.n_blocks = self._shape[0] * self._shape[1]
        self.blocks = self.market * self._shape[1] + self._turns[run]

    @property
    def previous(self) -> Ints:
        """The position of the row one period earlier in each row's market, or -1."""
        keys = self.period * (self.market.max() + 1) + self.market
        return pd.Index(keys).get_indexer(keys - (self.market.max() + 1))

    def redraws(self, n: int, seed: int) -> Iterator[Floats]:
        """Other assignments that the design could as well have made, in batches of rows."""
        schedule, rng = self.schedule, np.random.default_rng(seed)
        (n_markets, per_market), changes = self._shape, schedule["perturbation"]
        drawn, levels = np.zeros(self._shape), np.unique(changes)
        drawn[self._markets, self._turns] = changes
        for batch in np.array_split(np.arange(n), min(n * self.n_blocks // _BATCH + 1, n)):
            if "slot" in schedule:
                sizes = len(batch) * n_markets, per_market, int(schedule["slot"].max()) + 1
                others = levels[latin_levels(*sizes, len(levels), rng)]
            else:
                others = rng.permuted(np.tile(drawn, (len(batch), 1)), axis=1)
            yield others.reshape(len(batch), -1)

    def compliance(self) -> Compliance:
        """Compare the fee that each period's orders paid with the one assigned."""
        sold = self.orders > 0
        weights, paid, change = self.orders[sold], self.paid[sold], self.change[sold]
        mismatches, share = None, 1.0
        usual = pd.Series(paid).groupby(self.market[sold]).transform("mean").to_numpy()
        if POSTED in self.rows:
            assigned = self.rows[POSTED].to_numpy(float)[sold]
            wrong = np.abs(paid - assigned) > _SAME_SHARE_OF_BAND * np.abs(change).max()
            if wrong.mean() >= 0.5 or _spares_some(paid[wrong], assigned[wrong], wrong.mean()):
                share = float(weights @ paid / (weights @ assigned or 1.0)) or 1.0
            else:
                mismatches = self.rows[sold].assign(charged=paid)[wrong]
            usual = assigned - change
        moved, centred = paid / share - usual, change - np.average(change, weights=weights)
        delivered, margin = 1.0, 0.0
        if np.ptp(change):
            influence = weights * centred / (weights @ centred**2)
            delivered = float(influence @ moved)
            errors = moved - np.average(moved, weights=weights) - delivered * centred
            margin = 3 * float(np.linalg.norm(influence * errors))
        allowed = (
            limits.MOST_SHORTFALL_WITH_WAIVERS if mismatches is None else limits.MOST_SHORTFALL
        )
        few_wrong = mismatches is None or len(mismatches) <= limits.MOST_WRONG_PERIODS * sold.sum()
        ok = few_wrong and abs(delivered - 1) <= max(allowed, margin)
        return Compliance(delivered, mismatches, bool(ok))


def _spares_some(paid: Floats, assigned: Floats, share_wrong: float) -> bool:
    """Whether mismatches look like waivers: they are common, and never a higher fee."""
    return share_wrong > 0.1 and bool((np.abs(paid) < np.abs(assigned)).all())
