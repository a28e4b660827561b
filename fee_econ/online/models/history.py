"""A shop's rounds, whose outcomes may come late, in parts, out of order or twice."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.errors import DataError
from fee_econ.online.models.reports import GROUPS, Reports, hashed

ID_DAYS = 28
"""Reports are remembered for so many of the latest days that have outcomes."""

# A column's value until it is set. The saved format stores these columns under these names.
BLANK: Mapping[str, Any] = {
    "day": np.int32(0),
    "slot": np.uint64(0),
    "market": np.int32(0),
    "seconds": np.nan,
    "past": False,
    "fee": np.nan,
    "greedy": np.nan,
    "holdout": False,
    "perturbation": np.float32(0),
    "quantity": np.nan,
    "paid": np.nan,
    "basket": np.nan,
    "expected": np.float32(np.nan),
    "usual_earnings": np.float32(np.nan),
    "scale": np.float32(np.nan),
    "doubt": np.float32(np.nan),
    "usual_orders": np.float32(np.nan),
    "together": False,
}
OUTCOMES = ("quantity", "paid", "basket")


class Receipt(NamedTuple):
    """What became of the reports in one call of ``observe``.

    Attributes
    ----------
    counted
        Reports that were taken in, or that corrected earlier ones.
    repeated
        Reports that had been counted before.
    too_late
        Reports of rounds so old that a repeat could not be recognised. They were left out.
    """

    counted: int
    repeated: int
    too_late: int


class OrderHistory:
    """One value a round in each column. Rounds are numbered from 0, and `first` is the oldest kept.

    A *slot* is a market and a time of day. ``paid`` and ``basket`` are a round's totals.
    ``expected`` orders at the fee, ``usual_orders`` and ``usual_earnings`` at the first fee, the
    ``scale`` of what an order earns and the ``doubt`` in the mean semi-elasticity are what the
    model said beforehand. A round is ``together`` if one draw held out all markets in its hour.
    `retired` has what `by_day_and_group` gave for the reports that are no longer remembered.
    """

    def __init__(self) -> None:
        self.first = 0
        self.columns = {name: np.full(0, blank) for name, blank in BLANK.items()}
        self.features: dict[str, NDArray[Any]] = {}
        self.reports = Reports()
        self.retired: tuple[Ints, Floats] = np.empty(0, np.int32), np.empty((3, 0, 2 * GROUPS))

    def __len__(self) -> int:
        return len(self["day"])

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    @property
    def observed(self) -> Bools:
        """Which rounds have an outcome."""
        return ~np.isnan(self["quantity"])

    def append(self, columns: Mapping[str, Any], features: Mapping[str, NDArray[Any]]) -> Ints:
        """Add rounds, and return their positions."""
        start, n = len(self), len(columns["fee"])
        self.columns = {
            name: np.append(old, np.full(n, columns.get(name, BLANK[name]), old.dtype))
            for name, old in self.columns.items()
        }
        self.features = {
            name: np.append(self.features.get(name, new[:0]), new) for name, new in features.items()
        }
        return np.arange(start, start + n)

    def drop_oldest(self, n: int) -> None:
        """Forget the first `n` rounds."""
        self._retire(self.reports.rounds < self.first + n)
        self.first += n
        for columns in (self.columns, self.features):
            columns.update({name: values[n:] for name, values in columns.items()})

    def latest(self, slots: NDArray[np.uint64], first_day: float, last_day: float) -> Ints:
        """The position of each slot's latest round of the policy's own in these days, or -1."""
        days = self["day"]
        rows = np.flatnonzero((first_day <= days) & (days <= last_day) & ~self["past"])
        rows = rows[np.argsort(days[rows], kind="stable")]
        known = pd.Index(self["slot"][rows])
        last = ~known.duplicated(keep="last")
        return np.append(rows[last], -1)[known[last].get_indexer(slots)]

    def positions(self, rounds: Floats | Ints) -> Ints:
        """Where these rounds are kept; negative for one that no longer is."""
        unknown = (rounds != rounds.round()) | (rounds < 0) | (rounds >= self.first + len(self))
        if unknown.any():
            raise DataError(
                f"There is no round {rounds[unknown][0]:g}. Take the numbers from "
                "policy.last_rounds or policy.pending."
            )
        return rounds.astype(np.int64) - self.first

    def restate(self, rows: Ints, outcomes: Floats) -> tuple[Receipt, Ints]:
        """Set the totals of some rounds. Also returns the positions that changed."""
        kept = rows >= 0
        rows, outcomes = rows[kept], outcomes[:, kept]
        _, firsts, inverse = np.unique(rows, return_index=True, return_inverse=True)
        if not (alike := _same(outcomes, outcomes[:, firsts[inverse]])).all():
            raise DataError(
                f"Round {self.first + rows[~alike][0]} is given twice, with different outcomes. "
                "For parts that add up, tell them apart with ids."
            )
        new = firsts[~_same(outcomes[:, firsts], self.outcomes(rows[firsts]))]
        self._set(rows[new], outcomes[:, new])
        return Receipt(len(new), len(rows) - len(new), int((~kept).sum())), rows[new]

    def forgotten(self, rows: Ints) -> Bools:
        """Which of these rounds are too old for a report to be told from a repeat."""
        old = self["day"] <= self["day"].max() - ID_DAYS
        old[self.reports.rounds - self.first] = False
        counted = (self["quantity"] > 0) | (self.observed & np.isin(self["day"], self.retired[0]))
        return (rows < 0) | (old & counted)[np.maximum(rows, 0)]

    def add(self, given: Reports, waiting: Bools | bool = False) -> tuple[Receipt, Ints]:
        """Add new reports, and replace those that differ. Also returns the positions that changed.

        A `waiting` report gives no outcome to a round that has none: it counts once another does.
        """
        late = self.forgotten(given.rounds - self.first)
        opened = np.unique(given.rounds[~(late | waiting)]) - self.first
        given = given[~late & ~pd.Index(hashed(given.rounds, given.ids)).duplicated()]
        at = self.reports.find(given.rounds, given.ids)
        new, before = at < 0, self.reports.outcomes[:, at[at >= 0]]
        new[at >= 0] = ~_same(before, given.outcomes[:, at >= 0]) & ~np.isnan(before[0])
        new[at >= 0] |= self.reports.groups[at[at >= 0]] != given.groups[at >= 0]
        changed = self.revise(at[new & (at >= 0)], given[new])
        receipt = Receipt(int(new.sum()), int((~late).sum() - new.sum()), int(late.sum()))
        return receipt, np.union1d(changed, self.settle(opened))

    def revise(self, withdrawn: Ints, added: Reports) -> Ints:
        """Take reports out by position, and put others in. Returns the positions that changed."""
        rounds = np.union1d(self.reports.rounds[withdrawn], added.rounds)
        rounds = rounds[self.observed[rounds - self.first]]
        rest = self.outcomes(rounds - self.first) - self.reports.totals(rounds)
        # Where the reports are all that a round has, nothing of a withdrawn amount is left over.
        rest[:, np.abs(rest[0]) < 1e-9] = 0
        kept = np.ones(len(self.reports.ids), dtype=bool)
        kept[withdrawn] = False
        self.reports = self.reports[kept] + added
        totals = rest + self.reports.totals(rounds)
        self._set(rounds - self.first, np.where(totals[0] > 0, totals, 0.0))
        return rounds - self.first

    def settle(self, rows: Ints) -> Ints:
        """Give those of these rounds that await an outcome the sum of their reports, or zero."""
        rows = rows[~self.observed[rows]]
        self._set(rows, self.reports.totals(rows + self.first))
        days = np.unique(self["day"][self.observed])
        if len(rows) and len(days) > ID_DAYS:
            self._retire(self["day"][self.reports.rounds - self.first] < days[-ID_DAYS])
        return rows

    def _retire(self, old: Bools) -> None:
        self.retired, self.reports = self.by_day_and_group(self.reports[old]), self.reports[~old]

    def by_day_and_group(self, reports: Reports | None = None) -> tuple[Ints, Floats]:
        """The days with known customers, and each of the `OUTCOMES` by day and by their group."""
        reports = self.reports if reports is None else reports
        reports = reports[reports.groups >= 0]
        theirs = self["day"][reports.rounds - self.first]
        days = np.union1d(self.retired[0], theirs)
        cells, size = np.searchsorted(days, theirs) * 2 * GROUPS + reports.groups, 2 * GROUPS
        sums = [np.bincount(cells, row, len(days) * size) for row in reports.outcomes]
        totals = np.array(sums, float).reshape(3, len(days), size)
        totals[:, np.searchsorted(days, self.retired[0])] += self.retired[1]
        return days, totals

    def reopen(self, rows: Ints) -> None:
        """Forget all that was reported of these rounds."""
        self._set(rows, np.full((len(OUTCOMES), len(rows)), np.nan))
        self.reports = self.reports[~np.isin(self.reports.rounds, rows + self.first)]

    def outcomes(self, rows: Ints) -> Floats:
        """The `OUTCOMES` of these rounds, one in each row."""
        return np.array([self[name][rows] for name in OUTCOMES])

    def _set(self, rows: Ints, outcomes: Floats) -> None:
        for name, values in zip(OUTCOMES, outcomes, strict=True):
            self[name][rows] = values

    def per_order(self, rows: Ints, basket: float | None) -> tuple[Floats, Floats]:
        """The fee paid and the basket of the mean order. If not known, they are as elsewhere."""
        orders, fees = self["quantity"][rows], self["fee"][rows]
        amounts = []
        for name, unit, default in (("paid", fees, 1.0), ("basket", 1 + 0 * fees, basket or 0.0)):
            totals = self[name][rows]
            known = ~np.isnan(totals) & (orders > 0)
            weight = orders[known] @ unit[known]
            usual = unit * (totals[known].sum() / weight if weight else default)
            amounts.append(np.divide(totals, orders, out=usual, where=known))
        return amounts[0], amounts[1]


def _same(these: Floats, those: Floats) -> Bools:
    return ((these == those) | (np.isnan(these) & np.isnan(those))).all(axis=0)
