"""Counts a log of single orders in a policy's rounds: each order once, as it was last reported."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.reading.keys import Keys
from fee_econ.errors import DataError
from fee_econ.online.models.reports import GROUPS, Reports, hashed, occurrences
from fee_econ.online.policies.response import screens
from fee_econ.online.policies.response.daily import market_codes, market_names
from fee_econ.online.policies.response.outcomes import (
    customer_groups,
    fees_shown,
    id_keys,
    totals_of,
)
from fee_econ.online.policies.response.policy import ResponsePolicy
from fee_econ.time_axis import DAY_SECONDS

_ABSURD_FEE = 10.0
_MOST_NAMED = 5


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _ids(orders: pd.DataFrame, first: int) -> Keys:
    """An order with no id is known by its time and amounts, and its rank among others like it."""
    amounts = np.nan_to_num(orders[["fee", "basket"]].to_numpy().T).clip(-1e14, 1e14)
    times = orders["time"].to_numpy("datetime64[us]").astype(np.int64)
    alike = hashed(times, first + orders["row"], *(1e4 * amounts).round().astype(np.int64))
    made = hashed(alike, occurrences(alike))
    ids = np.where(orders["id"] != 0, orders["id"], made) if "id" in orders else made
    return id_keys(ids, len(orders))


@dataclass
class Intake:
    """Takes logs into a `policy` whose rounds last so many `seconds`.

    Attributes
    ----------
    counts
        The orders, by what became of them.
    notes
        What the user should know.
    fault
        Why the days of some markets were left out, if they were.
    """

    policy: ResponsePolicy
    seconds: int
    complete: bool
    paid_differs: bool
    keep_outliers: bool
    basket_holds_fee: bool
    keep_case: bool
    counts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    fault: str = ""

    def __post_init__(self) -> None:
        self._history, self._names = self.policy._history, market_names(self.policy)
        if not len(self._history):
            raise DataError("The policy has set no fees yet. Run `fee-econ policy fees` first.")
        # An earlier release may have taken two spellings for two markets.
        first = market_codes(self._names, self._names, self.keep_case)
        self._markets = np.append(first, 0)[self._history["market"]]
        self._market_days = (self._history["day"].astype(np.int64) << 32) + self._markets

    def take(self, orders: pd.DataFrame) -> None:
        """Count the `orders` of `read_orders`."""
        history = self._history
        if not len(orders):
            return
        ids = orders["customer"] if self.policy._by_customer else None
        groups = customer_groups(self.policy, ids, np.ones(len(orders)))
        orders = orders.assign(group=groups)
        orders = self._with_earlier(self._placed(orders))
        self.counts["in no period that the policy priced"] = int((orders["row"] < 0).sum())
        orders = orders[orders["row"] >= 0]
        refused = self._not_charged(orders)
        orders = self._without_absurd(orders[~np.isin(self._market_days[orders["row"]], refused)])
        if not len(orders):
            return
        before = history.outcomes(everything := np.arange(len(history)))
        rows, waiting = orders["row"].to_numpy(), screens.strays(orders["time"])
        self._count(orders, waiting)
        self._close(rows[~waiting], refused)
        same = np.isclose(before, history.outcomes(everything), equal_nan=True).all(axis=0)
        self.policy._learner.notice(history.first + np.flatnonzero(~same))

    def _named(self, rows: Ints, form: str) -> list[str]:
        times = pd.to_datetime(self._history["seconds"][rows], unit="s").strftime(form)
        places = [f" in {self._names[at]!r}" if self._names else "" for at in self._markets[rows]]
        return list(dict.fromkeys(time + place for time, place in zip(times, places, strict=True)))

    def _shown(self, orders: pd.DataFrame, rows: Ints) -> Floats:
        return fees_shown(self.policy, self._history["fee"][rows], orders["group"].to_numpy())

    def _rows_of(self, days: Ints) -> Ints:
        """The policy's own rounds on these days, in time order."""
        rows = np.flatnonzero(np.isin(self._history["day"], days) & ~self._history["past"])
        return rows[np.argsort(self._history["seconds"][rows], kind="stable")]

    def _placed(self, orders: pd.DataFrame) -> pd.DataFrame:
        """The orders with their market's code, their period's start and their round's position."""
        times, markets = orders["time"].dt.tz_localize(None), np.zeros(len(orders), int)
        if (by := self.policy.market) is not None:
            markets = market_codes(orders[by], self._names, self.keep_case)
            if unknown := [repr(str(name)) for name in orders[by][markets < 0].dropna().unique()]:
                self.notes += [f"No fees were set in {_listed(unknown)}. Add them with --markets."]
        starts = times.to_numpy("datetime64[s]").astype(np.int64) // self.seconds * self.seconds
        rows = self._rows_of(np.unique(starts // DAY_SECONDS))
        keys = pd.Index(hashed(self._markets[rows], self._history["seconds"][rows].astype(int)))
        last = ~keys.duplicated(keep="last")
        rows = np.append(rows[last], -1)[keys[last].get_indexer(hashed(markets, starts))]
        orders = orders.assign(time=times, market=markets, start=starts, row=rows)
        return orders.assign(id=_ids(orders, self._history.first)).reset_index(drop=True)

    def _with_earlier(self, orders: pd.DataFrame) -> pd.DataFrame:
        """Adds the position of each order's `earlier` report, or -1, whatever time that gave it.

        The order stays in that round, unless the log is complete or its fee says that it moved.
        """
        history, reports = self._history, self._history.reports
        at = np.flatnonzero(pd.Index(reports.ids).isin(orders["id"]))
        rows = reports.rounds[at] - history.first
        known = {"id": reports.ids[at], "market": self._markets[rows], "at": at, "was": rows}
        pairs = orders[["id", "market", "start", "basket", "fee", "group"]].reset_index()
        pairs = pairs.merge(pd.DataFrame(known), on=["id", "market"])
        pairs["gap"] = np.abs(pairs["start"] - history["seconds"][pairs["was"]])
        pairs = pairs.sort_values("gap", kind="stable").drop_duplicates("index")
        other_day = history["day"][pairs["was"]] != pairs["start"] // DAY_SECONDS
        if other_day.any() and self._reused(pairs[other_day]):
            pairs = pairs[~other_day]
        earlier, rows = np.full(len(orders), -1), orders["row"].to_numpy(copy=True)
        earlier[which := pairs["index"].to_numpy()] = pairs["at"]
        was, now = pairs["was"].to_numpy(), rows[which]
        fits = [np.isclose(pairs["fee"], self._shown(pairs, each)) for each in (was, now)]
        rows[which] = np.where((now >= 0) & (self.complete | (fits[1] & ~fits[0])), now, was)
        return orders.assign(row=rows, earlier=earlier)

    def _reused(self, pairs: pd.DataFrame) -> bool:
        """Whether ids that were seen on other days are numbers that start again, as on receipts."""
        _, paid, baskets = self._history.reports.outcomes[:, pairs["at"]]
        alike = np.isclose(pairs["basket"], baskets + self.basket_holds_fee * paid)
        telling = len(pairs) == 1 or pairs["basket"].value_counts().max() < len(pairs) * 0.6
        if pairs["gap"].median() < DAY_SECONDS / 2 or (telling and alike.mean() > 0.9):
            return False
        self.counts["of them with an id that another day's order had"] = len(pairs)
        return True

    def _not_charged(self, orders: pd.DataFrame) -> Ints:
        """The days of markets on which the policy's fees were not the ones posted."""
        rows, paid = orders["row"].to_numpy(), orders["fee"].to_numpy()
        if self.paid_differs or not len(rows):
            return rows[:0]
        # Either side of a hold-out by customer may be charged wrongly while the other is not.
        sides = 2 * self._market_days[rows] + (orders["group"].to_numpy() >= GROUPS)
        shares = screens.not_charged(paid, self._shown(orders, rows), sides)
        days, first = np.unique(self._market_days[rows[shares > 0]], return_index=True)
        if len(days):
            refused = np.isin(self._market_days[rows], days)
            self.counts["left out (other fees were charged)"] = int(refused.sum())
            self.fault = (
                f"On {_listed(self._named(rows[shares > 0][first], '%Y-%m-%d'))}, "
                f"{shares[shares > 0].mean():.0%} of the fees charged were not those that the "
                "policy set, so those orders were left out. Check that its fees are posted, and "
                "--timezone. If fees are rates or have surcharges, pass --paid-differs."
            ) + " Held-out customers must pay the first fee." * self.policy._by_customer
        return days

    def _without_absurd(self, orders: pd.DataFrame) -> pd.DataFrame:
        """The reader judges amounts by the rest of the log. A fee has a sharper yardstick."""
        policy, posted = self.policy, self._shown(orders, orders["row"].to_numpy())
        usual = np.maximum(np.abs(posted), (policy.max_fee - policy.min_fee) / 4)
        # A rate grows with the basket, so a bulk order may pay many times the usual amount.
        most = _ABSURD_FEE ** (1 + 2 * self.paid_differs) * usual
        absurd = orders[(orders["fee"].abs() > most) & (not self.keep_outliers)]
        if len(absurd):
            self.counts["left out (absurd fee)"] = len(absurd)
            places = self._named(absurd["row"].to_numpy()[:_MOST_NAMED], "%Y-%m-%d %H:%M")
            self.notes += [
                f"Fees such as {absurd['fee'].iloc[0]:,.10g} are far beyond those posted, so their "
                f"orders were left out ({_listed(places)}). Observe a corrected log, or pass "
                "--keep-outliers."
            ]
        return orders.drop(absurd.index)

    def _count(self, orders: pd.DataFrame, waiting: Bools) -> None:
        history, rows = self._history, orders["row"].to_numpy()
        posted, basket = self._shown(orders, rows), orders["basket"]
        paid, price = np.where(orders["fee"].isna(), posted, orders["fee"]), None
        if basket.notna().any():
            price = basket.fillna(basket.mean()).to_numpy() + (0 if self.basket_holds_fee else paid)
        outcomes = totals_of(self.policy, posted, np.ones(len(rows)), price, paid)
        ids, groups = orders["id"].to_numpy(), orders["group"].to_numpy()
        reports = Reports(ids, rows + history.first, outcomes, groups)
        seen = orders["earlier"].to_numpy() >= 0
        at = orders["earlier"].to_numpy()[seen]
        before = history.reports[at]
        moved = before.rounds != reports.rounds[seen]
        same = np.isclose(before.outcomes, outcomes[:, seen], equal_nan=True).all(axis=0) & ~moved
        history.revise(at[moved], Reports())
        if self.complete:
            mine = np.isin(self._market_days, self._market_days[rows[~waiting]]) & ~history["past"]
            if self.policy._by_customer:
                # Their customers' orders are in totals from which they cannot be taken again.
                mine &= ~history.forgotten(np.arange(len(history)))
            stays = before.rounds[~moved & (before.groups < GROUPS)] - history.first
            again = (mine & history.observed)[stays].sum()
            self.counts["of the earlier count withdrawn"] = int(
                np.nansum(history["quantity"][mine]) - again
            )
            history.reopen(np.flatnonzero(mine))
        late = history.forgotten(rows)
        history.add(reports, waiting)
        unopened = ~seen & ~history.observed[rows]
        self.counts["counted"] = int((~seen & ~late & ~unopened).sum())
        self.counts["counted before"] = int(same.sum())
        self.counts["corrected"] = int((~same).sum())
        self.counts["kept until the rest of their day comes"] = int(unopened.sum())
        self.counts["too old to tell from repeats"] = int(late.sum())

    def _close(self, sold: Ints, refused: Ints) -> None:
        """Give an outcome to the rounds that the log speaks for, though it has no order in them."""
        history = self._history
        rows = self._rows_of(np.unique(history["day"][sold]))
        rows = rows[~np.isin(self._market_days[rows], refused)]
        rounds = pd.DataFrame(
            {name: history[name][rows] for name in ("day", "seconds", "expected")}
        )
        covered, holes = screens.covered(
            rounds.assign(market=self._markets[rows]), np.isin(rows, sold)
        )
        reported = np.isin(rows + history.first, history.reports.rounds)
        history.settle(rows[covered | reported | self.complete])
        if len(silent := rows[holes & ~history.observed[rows]]):
            self.notes += [
                f"The log has no orders where many were expected, so {len(silent):,} periods still "
                f"wait ({_listed(self._named(silent, '%Y-%m-%d %H:%M'))}). If there really were "
                "none, pass --complete."
            ]
