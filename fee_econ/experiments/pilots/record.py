"""A pilot's schedule beside what happened, and whether the fees charged were those assigned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.columns import as_numbers, as_times, require_columns
from fee_econ.data.orders.holes import HoleSearch
from fee_econ.data.reading.categories import category_key
from fee_econ.errors import DataError
from fee_econ.experiments.pilots.schedule import GROUP, POSTED, latin_levels
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY, DAY_SECONDS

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


def _alike(*names: pd.Series) -> tuple[Any, ...]:
    """Markets' names as the reader matches them: in any letter case, unless that joins two."""
    distinct = [each.unique() for each in names]
    keep_case = any(len({category_key(n, False) for n in own}) < len(own) for own in distinct)
    keys = ({name: category_key(name, keep_case) for name in own} for own in distinct)
    return tuple(each.astype(object).map(key) for each, key in zip(names, keys, strict=True))


def _missing(panel: MarketPanel, cells: pd.DataFrame) -> Bools:
    """Which of the schedule's `cells` lie in a hole of the log, and did not just lack orders."""
    if "perturbation" in panel.frame and not panel.truncated:
        # The schedule was the calendar, so the reader has given each empty period its row.
        return cells["absent"].to_numpy()
    at = (cells["period"] - cells["period"].min()).to_numpy(), cells["market"].to_numpy()
    orders, fees = np.full((2, at[0].max() + 1, at[1].max() + 1), np.nan)
    orders[at], fees[at] = cells["orders"], cells["change"]
    clock, length = None, panel.time_axis.period_length
    if length is not None and length <= DAY:
        clock = np.arange(len(orders)) * DAY_SECONDS * 10**6 // panel.time_axis.periods_in(DAY)
    search = HoleSearch(np.nan_to_num(orders), ~np.isnan(orders), fees, clock)
    return search.holes[at] | cells.groupby("change")["absent"].transform("all").to_numpy()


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
        markets = _alike(schedule[panel.market], panel.column(panel.market))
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
        within 0.4, if there is nothing else to go by. And no fee is `unseen`.
    unseen
        Each assigned change that ran and has no order in any of its periods, although the others
        have so many that chance cannot explain it.
    """

    delivered: float
    mismatches: pd.DataFrame | None
    ok: bool
    unseen: tuple[float, ...] = ()

    @property
    def on_unseen(self) -> str:
        """`unseen` in words, or empty text."""
        changes = " and ".join(f"{change:+g}" for change in self.unseen)
        return changes and (
            f"The fee changed by {changes} has no order in any of its periods. Either those orders "
            "are missing from the log, or the fee stopped all sales."
        )


class PilotRecord:
    """The rows of a schedule that have run so far. Those in a hole of the log are left out.

    Any other row that the panel lacks had no orders. `rows` has the schedule's columns, and each
    array a value for each of them. `blocks` are positions in the arrays of `redraws`.
    """

    def __init__(self, panel: MarketPanel, schedule: pd.DataFrame) -> None:
        if not is_schedule(schedule):
            raise DataError(
                "schedule must be a table from Pilot.schedule(), with the columns period, block "
                "and perturbation. Read its file with fee_econ.read_table."
            )
        schedule = schedule.drop_duplicates().reset_index(drop=True)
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
        self._markets, changes = planned.codes[1].astype(int), schedule["perturbation"]
        cells = pd.DataFrame(
            {"period": period, "market": self._markets, "change": changes, "orders": orders}
        ).assign(absent=found < 0, block=schedule["block"])[run]
        self._unseen = _unseen(cells)
        missing = _missing(panel, cells)
        self.n_missing, run[np.flatnonzero(run)[missing]] = int(missing.sum()), False
        begun = (cells["period"].min() <= period) & (period <= period[run].max(initial=0))
        self.schedule, self.rows, self.n_absent = schedule, schedule[run], (found[run] < 0).sum()
        self.orders, self.paid = orders[run], panel.paid_fees[found[run]]
        self.basket = panel.prices[found[run]] - self.paid
        self.period, self.change = period[run], self.rows["perturbation"].to_numpy(float)
        self.market = self._markets[run]
        washout = schedule.get("washout", pd.Series(False, schedule.index))
        counted = ~washout.astype(str).str.lower().isin(["true", "1"]).to_numpy()
        self.counted, self.progress = counted[run], counted[begun].sum() / counted.sum()
        blocks = schedule["block"].astype(int)
        self.hold = int(blocks.value_counts().mode().max())
        # Each row's block among its market's. Their numbers are as many apart as there are markets.
        apart = np.gcd.reduce(blocks - blocks.groupby(self._markets).transform("min"))
        self._turns = (
            period if blocks.is_unique else blocks.to_numpy() // (apart or blocks.max() + 1)
        )
        self._units = pd.factorize(schedule[GROUP])[0] if GROUP in schedule else self._markets
        self._shape = int(self._units.max()) + 1, int(self._turns.max()) + 1
        self.n_blocks = self._shape[0] * self._shape[1]
        self.blocks = self._units[run] * self._shape[1] + self._turns[run]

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
        drawn[self._units, self._turns] = changes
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
        return Compliance(delivered, mismatches, bool(ok) and not self._unseen, self._unseen)


def _unseen(cells: pd.DataFrame) -> tuple[float, ...]:
    by_change = cells.groupby("change")["orders"].agg(["sum", "size"])
    # Each block with an order might as well have drawn the change that has none.
    draws = len(cells.loc[cells["orders"] > 0, ["market", "block"]].drop_duplicates())
    surprise = -np.log1p(-by_change["size"] / (len(cells) + 1)) * draws
    return tuple(by_change.index[(by_change["sum"] == 0) & (surprise > -np.log(limits.HOLE_SIZE))])


def _spares_some(paid: Floats, assigned: Floats, share_wrong: float) -> bool:
    """Whether mismatches look like waivers: they are common, and never a higher fee."""
    return share_wrong > 0.1 and bool((np.abs(paid) < np.abs(assigned)).all())
