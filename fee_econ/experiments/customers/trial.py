"""A test by customer as arrays: spells in an arm, and the sales made in them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fee_econ.arrays import Floats, Ints
from fee_econ.data.orders.arm_rows import ArmRows
from fee_econ.errors import DataError, SettingError, keyword, worded
from fee_econ.experiments.customers.naming import control_among, key_of, position
from fee_econ.experiments.customers.timeline import Timeline, days_that_differ
from fee_econ.pricing.objective import Objective

_SAMPLE = 300_000
_EARLIER = "in the test, with earlier rows kept apart"
_SHARES_DIFFER = 0.01


class Trial:
    """The rows of a test, matched to the arms that their customers were assigned.

    A *spell* is one customer in one stage of the test. With no ids, each row is a customer.

    Attributes
    ----------
    names, control
        The arms, and the control's position among them.
    arm, count, since, until
        For each spell: its arm, the customers that it stands for, and its first and last day.
    sales
        The rows in the test that have orders: their ``spell``, ``day``, ``orders``, and the
        ``fees``, ``goods`` and ``revenue`` of those. ``served`` is the arm that the log names.
    before
        ``orders``, ``fees`` and ``revenue`` of each customer before their assignment, if any.
    complete, sized
        Whether customers who ordered nothing are listed, and whether their number is known.
    """

    def __init__(
        self,
        read: ArmRows,
        earnings: Mapping[str, float | str],
        *,
        control: object = None,
        start: float | None = None,
        split: Mapping[Any, float] | None = None,
        features: Sequence[str] = (),
    ) -> None:
        self.read, self.ledger, self.notes = read, read.ledger, list[str]()
        rows, self.further, given = read.rows, read.further, read.assignments
        self.followed, self.timed = "customer" in rows, "day" in rows
        self.dated = read.dated
        day = rows["day"].to_numpy() if self.timed else np.broadcast_to(0.0, len(rows))
        listed = rows[rows["arm"].notna()] if given is None else given
        self.names = self._names(listed["arm"])
        who = self._follow(listed, day, start)
        self.split = self._intended(split)
        self.complete = self._lists_everyone(who, day)
        self._make_spells()
        self._share_out(who, day, earnings)
        self.markets, self.market = self._markets(listed)
        self.traits = self._traits(listed, features)
        self.control = self._control(control)

    def _names(self, arms: pd.Series) -> pd.Index:
        names = pd.Index(sorted(arms.cat.remove_unused_categories().cat.categories), name="arm")
        if len(names) < 2:
            found = f"only the arm {names[0]!r}" if len(names) else "no arm"
            raise DataError(f"A test needs two arms, and there is {found}. List the control too.")
        return names

    def _codes(self, arms: pd.Series) -> Ints:
        exact = {name: at for at, name in enumerate(self.names)}
        loose = {key_of(name): at for name, at in exact.items()}
        places = [exact.get(name, loose.get(key_of(name), -1)) for name in arms.cat.categories]
        return np.array([*places, -1], np.int8)[arms.cat.codes]

    def _follow(self, listed: pd.DataFrame, day: Floats, start: float | None) -> Ints:
        """Set the timeline and the test's days, and return each row's customer."""
        rows, arms, planned = (
            self.read.rows,
            self._codes(listed["arm"]),
            listed is self.read.assignments,
        )
        timed = self.timed and "day" in listed
        days = listed["day"].to_numpy() if timed else np.full(len(listed), day.min())
        keys = listed["customer"].to_numpy() if self.followed else np.arange(len(rows), dtype="u8")
        self.timeline = Timeline.of(keys, arms, days, planned=planned)
        who = self.timeline.find(rows["customer"].to_numpy()) if self.followed else keys.view("i8")
        if (who < 0).all():
            raise DataError(
                "No customer of the log is among the assignments. Check that both tables write "
                "ids in the same way."
            )
        self.start, self.end = max(days.min(), np.floor(day.min())), np.floor(day.max()) + 1
        if self.dated and not self.read.arms_are_fees:
            some = np.arange(0, len(rows), 1 + len(rows) // _SAMPLE)
            some = some[(who[some] >= 0) & (day[some] >= self.start)]
            some = some[rows["orders"].to_numpy()[some] > 0] if "orders" in rows else some
            arm = self.timeline.arms.ravel()[self.timeline.spell(who[some], day[some])]
            first, last = days_that_differ(day[some], arm, rows["fee"].to_numpy()[some])
            if start is None and (first > self.start or last < self.end):
                self.start, self.end = max(self.start, first), min(self.end, last)
                dates = [np.datetime64(int(each), "D") for each in (self.start, self.end - 1)]
                self.notes.append(
                    f"The arms paid different fees only from {dates[0]} to {dates[1]}, so those "
                    + worded("days are taken as the test. If it began earlier, give {start}.")
                )
        self.start = self.start if start is None else max(start, np.floor(day.min()))
        if self.start >= self.end:
            raise DataError("The log ends before the test begins. Add the test's own orders.")
        return who

    def _intended(self, split: Mapping[Any, float] | None) -> Floats | None:
        if split is None:
            return None
        sizes = np.zeros(len(self.names))
        sizes[[position(self.names, arm, "split") for arm in split]] = list(split.values())
        if not (sizes > 0).all():
            arms = ", ".join(map(self.label, range(len(sizes))))
            raise SettingError(keyword("split") + f" needs a size above zero for each of {arms}.")
        return sizes

    def _lists_everyone(self, who: Ints, day: Floats) -> bool:
        rows = self.read.rows
        if "orders" in rows and not rows["orders"].all():
            return True
        if self.read.assignments is None:
            return False
        ordered = np.zeros(len(self.timeline.keys) + 1, bool)
        ordered[who[day >= self.start]] = True
        return not ordered[:-1].all()

    def _make_spells(self) -> None:
        rows, arms = self.read.rows, len(self.names)
        count = rows["count"].to_numpy() if "count" in rows else np.ones(len(self.timeline.keys))
        count = count if self.followed else count * (self.timeline.entry >= self.start)
        self.sized = self.complete
        if not self.complete:
            seen = np.bincount(self.timeline.arms[-1], count, arms)
            sizes = np.ones(arms) if self.split is None else self.split
            self.sized = bool(sizes.sum() > 100 and (sizes >= seen).all())
            # Of a vast crowd only the totals count, and those need no more than the arms' shares.
            sizes = sizes if self.sized else sizes * 1e6 * (seen / sizes).max()
            self.timeline = self.timeline.with_one_more_in_each(arms)
            count = np.append(count, sizes - seen)
        self.size, self.arm = len(count), self.timeline.arms.ravel()
        entry = np.maximum(self.timeline.entry, self.start)
        self.entry = entry if self.complete else np.full(self.size, self.start)
        edges = np.clip([-np.inf, *self.timeline.steps, np.inf], self.start, self.end)
        self.since = np.maximum(edges[:-1, None], self.entry).ravel()
        lasts = self.followed or not self.complete
        self.until = np.repeat(edges[1:], self.size) if lasts else self.since + 1e-6
        self.count = np.tile(count, len(edges) - 1) * (
            self.since < np.minimum(self.until, self.end)
        )

    def _amounts(self, rows: Ints, arm: Ints, earnings: Mapping[str, Any]) -> dict[str, Floats]:
        """What these rows sold and earned. A blank amount is its arm's mean."""

        def filled(column: pd.Series) -> Floats:
            values = column.to_numpy(float)[rows]
            if not np.isnan(values).any():
                return values
            series = pd.Series(values)
            return series.fillna(series.groupby(arm).transform("mean")).fillna(0).to_numpy()

        table = self.read.rows
        fee, basket = filled(table["fee"]), filled(table["basket"])
        terms = {
            n: filled(self.further[v]) if isinstance(v, str) else v for n, v in earnings.items()
        }
        each = {"fees": fee, "goods": basket, "revenue": Objective(**terms).of(fee, basket)}
        if "orders" not in table:
            return each | {"orders": np.broadcast_to(1.0, len(rows))}
        orders = table["orders"].to_numpy()[rows]
        return {name: orders * values for name, values in each.items()} | {"orders": orders}

    def _share_out(self, who: Ints, day: Floats, earnings: Mapping[str, Any]) -> None:
        """Share the rows out between the test, the time before it, and neither."""
        rows, known = self.read.rows, who >= 0
        staggered = self.entry.max() > self.start
        early = known & (day < (self.entry[who] if staggered and self.followed else self.start))
        late = known & ~early & (day >= self.end)
        left = len(rows)
        steps = {"customers with no arm": ~known, "after the test": late, _EARLIER: early}
        for step, fault in steps.items():
            if count := int(fault.sum()):
                left, removed = left - count, count * (step != _EARLIER)
                self.ledger = self.ledger.record(step, removed=removed, remaining=left)
        served = self._codes(rows["arm"]) if "arm" in rows else None
        self.unlisted = (
            0 if served is None else int((~known & (served >= 0) & (day >= self.start)).sum())
        )
        bought = rows["orders"].to_numpy() > 0 if "orders" in rows else np.True_
        self.rows = np.flatnonzero(known & ~early & ~late & bought)
        if not len(self.rows):
            raise DataError("No assigned customer ordered during the test. Check its dates.")
        spell = self.timeline.spell(who[self.rows], days := day[self.rows]).astype(np.intp)
        self.sales: dict[str, Any] = {"spell": spell, "day": days, "arm": self.arm[spell]}
        self.sales |= self._amounts(self.rows, self.sales["arm"], earnings)
        self.sales |= {} if served is None else {"served": served[self.rows]}
        self.before: dict[str, Any] = {}
        self.usual_fee: float | None = None
        if len(earlier := np.flatnonzero(early & bought)):
            amounts = self._amounts(earlier, np.zeros(len(earlier), np.int8), earnings)
            self.usual_fee = amounts["fees"].sum() / amounts["orders"].sum()
            if self.followed and self.complete:
                whose = who[earlier].astype(np.intp)
                self.before = {n: np.bincount(whose, v, self.size) for n, v in amounts.items()}

    @cached_property
    def totals(self) -> dict[str, Floats]:
        """The ``orders``, ``fees``, ``goods`` and ``revenue`` of each spell."""
        return {
            name: self.total(self.sales[name]) for name in ("orders", "fees", "goods", "revenue")
        }

    def total(self, values: Any) -> Any:
        """The sum of a value of each sale, by spell."""
        return np.bincount(self.sales["spell"], values, len(self.arm))

    def by_arm(self, values: Any) -> Any:
        """The sum of a value of each spell, by arm."""
        return np.bincount(self.arm, self.count * values, len(self.names))

    @cached_property
    def buyers(self) -> Floats:
        """The customers who ordered, by their latest arm."""
        ordered = self.totals["orders"].reshape(-1, self.size).sum(axis=0) > 0
        return self.customers(ordered)

    def customers(self, among: Any = True) -> Any:
        """The customers in each arm now, or those of them who are `among`."""
        present = self.count.reshape(-1, self.size) > 0
        stage = int(np.flatnonzero(present.any(axis=1))[-1])
        latest = slice(stage * self.size, (stage + 1) * self.size)
        return np.bincount(self.arm[latest], self.count[latest] * among, len(self.names))

    @cached_property
    def fees(self) -> Floats:
        """The mean fee that each arm's orders paid. With no orders, that on offer, if known."""
        orders = self.by_arm(self.totals["orders"])
        paid = self.by_arm(self.totals["fees"]) / np.where(orders > 0, orders, np.nan)
        if "arm" in (rows := self.read.rows) and not orders.all():
            offered = rows["fee"].groupby(self._codes(rows["arm"])).mean()
            paid = np.where(orders > 0, paid, offered.reindex(range(len(self.names))))
        return paid

    @property
    def days(self) -> int:
        """The days, or periods, that the test has run."""
        return int(self.end - np.floor(self.start))

    def _markets(self, listed: pd.DataFrame) -> tuple[pd.Index, Ints | None]:
        """The markets, and each spell's if that is known before the customer orders."""
        if "market" not in listed or not self.complete:
            named = self.read.rows.get("market")
            return pd.Index([] if named is None else named.cat.categories), None
        codes = listed["market"].cat.codes.to_numpy()[self.timeline.first]
        markets = listed["market"].cat.categories
        return markets, np.tile(np.where(codes < 0, len(markets), codes), len(self.timeline.arms))

    def _traits(self, listed: pd.DataFrame, features: Sequence[str]) -> list[Floats]:
        """The features of each customer's first row, as numbers."""
        if not self.complete or not (held := self.further.filter(features)).size:
            return []
        held = held.loc[listed.index[self.timeline.first]]
        few = [name for name, c in held.items() if c.dtype.kind in "ifb" or c.nunique() <= 30]
        numbers = pd.get_dummies(held[few], drop_first=True).astype(float) if few else held[few]
        return list(numbers.fillna(numbers.mean()).fillna(0).to_numpy().T)

    def _control(self, named: object) -> int:
        if named is not None:
            return position(self.names, named, "control")
        opening, of_fees = self.arm[self.since < self.start + 1], self.read.arms_are_fees
        if of_fees and self.timed and len(opening) >= 20 and not np.ptp(opening):
            self.usual_fee = self.fees[opening[0]]
        control, why = control_among(self.names, self.fees, self.usual_fee, are_fees=of_fees)
        if why:
            self.notes.append(
                f"{self.label(control)} is taken as the control, because {why}. "
                + worded("If today's fee is another arm's, name that with {control}.")
            )
        return control

    def label(self, arm: int) -> str:
        """An arm's name in a sentence."""
        name = self.names[arm]
        return repr(name) if isinstance(name, str) else f"{name:g}"

    @cached_property
    def strata(self) -> tuple[Ints, Ints, tuple[str, ...]]:
        """Each spell's stratum, each stratum's market, and what the arms' shares differ by."""
        stages = len(self.timeline.arms)
        cells, kinds = np.repeat(np.arange(stages), self.size), ["stage of the ramp"] * (stages > 1)
        cohort = np.tile(np.floor(self.entry - np.floor(self.start)).astype(np.int64), stages)
        for kind, codes in (("day of entry", cohort), ("market", self.market)):
            if codes is not None and codes.any() and self._shares_differ(codes):
                cells, kinds = cells * (int(codes.max()) + 1) + codes, [*kinds, kind]
        cells, used = pd.factorize(cells, sort=True) if kinds else (cells, np.zeros(1, np.int64))
        markets = int(self.market.max()) + 1 if self.market is not None and "market" in kinds else 1
        return cells, used % markets, tuple(kinds)

    def _shares_differ(self, codes: Ints) -> bool:
        arms, first = len(self.names), self.since == np.tile(self.entry, len(self.timeline.arms))
        counts = np.bincount(codes.astype(np.int64) * arms + self.arm, self.count * first)
        table = np.append(counts, np.zeros(-len(counts) % arms)).reshape(-1, arms)
        table = table[table.any(axis=1)][:, table.any(axis=0)]
        return min(table.shape) > 1 and stats.chi2_contingency(table).pvalue < _SHARES_DIFFER
