"""Where a log covers its markets and where it has holes, in a table and in words."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Bools, Floats
from fee_econ.data.orders.draft import market_labels
from fee_econ.data.orders.grid import PeriodGrid
from fee_econ.data.orders.holes import HoleSearch, sums_by, surprise_of_none
from fee_econ.data.orders.notices import KEEP_OUTLIERS, Notice, listed
from fee_econ.data.orders.outliers import A_FEW, shown
from fee_econ.data.reading.time_formats import DAY

# No response is so sharp that a price higher by a smaller share than this ends all orders.
_CHOKING_RISE = 0.2
_FEWEST_PERIODS, _WEEKEND = 7, 2
# The search takes about 200 bytes for each part of a period and market.
_MOST_PARTS = 5_000_000
_NEXT_TO_NONE, _A_FRACTION, _STRETCHES_TO_COMPARE = 0.05, 1 / 3, 10


def _least_rate(fees: Floats, rates: Floats, at: int, price: float) -> float:
    """The lowest rate of orders at one of the ascending `fees` that the others make credible."""
    live = np.flatnonzero(rates > rates[at])
    lower, higher = live[live < at], live[live > at]
    if len(higher):
        return float(rates[at + 1 :][rates[at + 1 :] > 0].min())
    fall = rates[lower[-1]] / (_CHOKING_RISE * price)
    if len(lower) > 1:
        fall = max(fall, -2 * (np.diff(rates[lower[-2:]]) / np.diff(fees[lower[-2:]])).item())
    return float(rates[lower[-1]] - fall * (fees[at] - fees[lower[-1]]))


def _silent_fees(search: HoleSearch, price: float) -> tuple[Bools, Bools]:
    """The cells of the fees with next to no orders: where the fee is no reason, and where it is."""
    groups, markets, due = search.groups, search.orders.shape[1], search.at_any_fee
    counted, dispersion = (groups >= 0) & ~search.holes, search.dispersion
    cells, size = (groups * markets + np.arange(markets))[counted], (groups.max() + 1) * markets
    sums = [np.bincount(cells, a[counted], size) for a in (search.orders, due, due * search.fees)]
    totals = np.reshape(sums, (3, groups.max() + 1, markets))
    lost, dear = np.zeros((2, *groups.shape), dtype=bool)
    for market in (slice(None), *(slice(m, m + 1) for m in range(markets) if markets > 1)):
        orders, usual, fees = totals[:, :, market].sum(axis=2)
        used, pooled = np.flatnonzero(usual > 1e-9), market.start is None
        rates, fees = orders[used] / usual[used], fees[used] / usual[used]
        for at in np.flatnonzero(rates < _A_FRACTION * rates.max(initial=0)):
            own, seen = groups[:, market] == used[at], orders[used[at]]
            least = max(_least_rate(fees, rates, int(at), price), 0)
            least_due = least * due[:, market][own & counted[:, market]]
            # A fee that came and went often cannot owe its few orders to a season or a trend.
            often = np.diff(own, axis=0).sum() >= 2 * _STRETCHES_TO_COMPARE * own.any(axis=0).sum()
            share = _A_FRACTION if often and pooled and len(used) > 2 else _NEXT_TO_NONE
            surprise = surprise_of_none(least_due, dispersion).sum() - 3 * seen * share
            if seen < share * least_due.sum() and surprise > search.limit:
                lost[:, market] |= own
                totals[:, used[at], market] = 0
            elif pooled and not seen and usual[used[at]] > search.limit:
                dear |= own
    return lost, dear


def _lost_from_parts(search: HoleSearch, parts: Sequence[Floats], visits: Floats | float) -> Floats:
    """The orders lost in holes in some of a day's hours, or in some of a week's days."""
    periods, markets = search.orders.shape
    open_, fees, visits = (
        np.broadcast_to(each, (periods, markets)).repeat(len(parts), axis=0)
        for each in (search.open & ~search.holes, search.fees, visits)
    )
    clock = np.arange(len(open_)) * (DAY if len(parts) == 7 else DAY // len(parts))
    finer = HoleSearch(np.stack(parts, axis=1).reshape(-1, markets), open_, fees, clock, visits)
    lost = (finer.usual - finer.orders) * finer.holes
    return lost.reshape(periods, -1, markets).sum(axis=1)


class Coverage:
    """The holes of a log, or of a table with one row a period and market.

    `parts` holds a log's orders in each part of a period, if they were counted.

    Attributes
    ----------
    missing
        The cells of the grid that are neither counted as orders nor as the lack of them.
    notices
        What to tell the user of them.
    """

    def __init__(
        self,
        grid: PeriodGrid,
        fees: Floats,
        offered: Bools | bool,
        visits: Floats | None,
        parts: Sequence[Floats],
    ) -> None:
        draft, self._grid = grid.draft, grid
        self._orders = grid.spread(np.nan_to_num(draft.frame[draft.quantity].to_numpy(float)), 0.0)
        opened = np.logical_or.accumulate(grid.present) & grid.trading.any(axis=1, keepdims=True)
        clock = grid.times(grid.starts).tz_localize(None).asi8 if grid.cycles else None
        chances = (
            1.0 if visits is None else pd.DataFrame(visits).ffill().bfill().fillna(0).to_numpy()
        )
        search = self._search = HoleSearch(self._orders, opened & offered, fees, clock, chances)
        self._due, self.missing = search.usual, search.holes.copy()
        if parts and len(parts) * self._orders.size <= _MOST_PARTS:
            short = _lost_from_parts(search, parts, chances)
            self.missing |= (lacking := short > _NEXT_TO_NONE * self._due)
            self._due = np.where(lacking, self._orders + short, self._due)
        self.notices = [self._of_holes()] if self.missing.any() else []
        price = float(draft.frame[draft.price][draft.frame[draft.quantity] > 0].abs().median())
        lost, dear = _silent_fees(search, price if price > 0 else np.inf)
        if lost.any():
            self.missing |= lost
            self.notices.append(self._of_lost_fee(lost))
        if dear.any():
            message = (
                f"No order was logged at a fee of {self._fees(dear)}. It is high enough to explain "
                "that, so its periods count as empty. If their orders are missing, leave them out."
            )
            self.notices.append(Notice("silent_fee", message, count=int(dear.sum())))

    @cached_property
    def _names(self) -> Any:
        by = self._grid.draft.by
        return market_labels(self._grid.markets, by).to_numpy() if by else np.array(["all"])

    def _fees(self, cells: Bools) -> str:
        low, high = (f"{end(self._search.fees[cells]):.4g}" for end in (np.min, np.max))
        return low if low == high else f"{low} to {high}"

    def _place(self, markets: Any) -> str:
        if len(markets) == len(self._names):
            return "in all markets " * (len(markets) > 1)
        return f"in {listed(self._names[markets])} "

    def _stretches(self, cells: Bools) -> list[str]:
        """Where and when, the largest first. Holes a weekend apart are told as one."""
        market, period = np.nonzero(cells.T & (self._due.T > 0))
        days = self._search.days[period]
        starts = np.append(True, (np.diff(market) > 0) | (np.diff(days) > _WEEKEND + 1))
        each = pd.DataFrame(
            {"m": market, "t": period, "day": days, "due": self._due[period, market]}
        )
        each = each.groupby(np.cumsum(starts)).agg(
            m=("m", "min"), first=("t", "min"), last=("t", "max"), due=("due", "sum"),
            since=("day", "min"), until=("day", "max"),
        )  # fmt: skip
        shared = each.groupby(["since", "until"]).agg(
            {"m": list, "first": "min", "last": "max", "due": "sum"}
        )
        said = []
        for markets, first, last, _ in shared.sort_values("due").to_numpy()[::-1]:
            since, until = map(shown, self._grid.times(self._grid.starts[[first, last]]))
            when = f"from {since[:10]} to {until[:10]}"
            if since[:10] == until[:10]:
                when = f"in the period of {since}" if first == last else f"on {since[:10]}"
            said.append(self._place(markets) + when)
        return said

    def _counted(self, cells: Bools, due: Floats) -> tuple[str, int, float]:
        count, share = int(cells.sum()), float(due[cells].sum() / due[self._search.open].sum())
        found = (
            f"{self._orders[cells].sum():,.0f} orders where about {due[cells].sum():,.0f} were due"
        )
        return f"{count:,} period{' has' if count == 1 else 's have'} {found}", count, share

    def _of_holes(self) -> Notice:
        stretches = self._stretches(self.missing)
        found, count, share = self._counted(self.missing, self._due)
        more = f"; and {len(stretches) - A_FEW:,} more" * (len(stretches) > A_FEW)
        fees = pd.Series(self._due[self.missing]).groupby(self._search.fees[self.missing]).sum()
        lone = self.missing[1:-1] & ~self.missing[:-2] & ~self.missing[2:]
        if lone.sum() > A_FEW and fees.max() > 0.9 * self._due[self.missing].sum():
            more += f", in the periods with a fee of {fees.idxmax():.4g}"
        message = (
            f"The log has {'holes' if stretches[1:] else 'a hole'}: orders are missing, or trading "
            f"stopped, {'; '.join(stretches[:A_FEW])}{more}. There, {found}, which chance cannot "
            "explain. They were left out, and not counted as zero. If that is wrong, add "
            f"{KEEP_OUTLIERS}."
        )
        return Notice("holes", message, KEEP_OUTLIERS, count, share)

    def _of_lost_fee(self, cells: Bools) -> Notice:
        search = self._search
        # The fit has spread these cells' lack of orders over all fees.
        others = search.open & ~self.missing
        due = (
            search.at_any_fee * self._orders[others].sum() / (search.at_any_fee[others].sum() or 1)
        )
        found, count, share = self._counted(cells, due)
        place = self._place(np.flatnonzero(cells.any(axis=0)))
        message = (
            f"The log has a hole at one fee: orders {place}at a fee of {self._fees(cells)} seem to "
            f"be missing. Its {found} at the other fees. That fall is too sharp for the fee to "
            "explain, so they were left out. Export the missing orders or, if nobody did order, "
            f"add {KEEP_OUTLIERS}."
        )
        serious = share >= limits.SERIOUS_SHARE
        return Notice("silent_fee", message, KEEP_OUTLIERS, count, share, serious)

    def by_day(self) -> pd.DataFrame:
        """Each market's ``orders`` on each day, and the share of it that was ``missing``."""
        days, search = np.unique(self._search.days, return_index=True), self._search
        periods, missing, orders = (
            sums_by(search.days, each)[days[0]]
            for each in (search.open, self.missing, self._orders)
        )
        starts = self._grid.times(self._grid.starts[days[1]])
        dates = starts.tz_localize(None).normalize() if self._grid.dated else starts
        index = pd.MultiIndex.from_product([dates, self._names], names=["day", "market"])
        columns = {"orders": orders.ravel(), "missing": (missing / periods.clip(1)).ravel()}
        return pd.DataFrame(columns, index).reset_index()


def can_search(grid: PeriodGrid) -> bool:
    """Whether rows count the orders of enough periods. A visitor's row tells of no period."""
    orders = grid.draft.frame[grid.draft.quantity]
    if grid.shape[0] < _FEWEST_PERIODS or grid.draft.request.period:
        return grid.shape[0] >= _FEWEST_PERIODS
    whole = grid.regular or grid.present.mean() > 0.5
    return bool(
        whole and grid.present.sum() == len(orders) and orders.min() >= 0 and orders.max() > 1
    )
