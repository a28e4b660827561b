"""What is compared between arms: over the whole test, week by week, and on its first days."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Floats
from fee_econ.experiments.customers.contrasts import Comparer, Contrast
from fee_econ.experiments.customers.trial import Trial

Contrasts = dict[int, Contrast]
_MOST_STEPS = 8
_SAMPLE = 300_000


def damping_of(orders: Floats, amounts: list[Floats]) -> Floats:
    """For each customer, the factor that brings a huge one down to a large one; else 1."""
    buyers, factor = np.flatnonzero(orders), np.ones(len(orders))
    for size in (orders, *amounts) if len(buyers) >= 100 else ():
        if large := np.quantile(size[buyers[:: 1 + len(buyers) // _SAMPLE]], 0.99, method="lower"):
            huge = np.flatnonzero(size > limits.HUGE_CUSTOMER * large)
            factor[huge] = np.minimum(factor[huge], large / size[huge])
    return factor


def _damping(trial: Trial, totals: dict[str, Floats], *, by_arm: bool) -> Floats:
    if "count" in trial.read.rows:
        return np.ones(trial.size)
    sums = (
        totals[name].reshape(-1, trial.size).sum(axis=0) for name in ("orders", "goods", "fees")
    )
    orders, goods, fees = map(np.abs, sums)
    if by_arm:
        # A dearer arm's fees are larger by design, which makes nobody huge.
        paying, arm = np.flatnonzero(fees)[:: 1 + trial.size // _SAMPLE], trial.timeline.arms[-1]
        usual = pd.Series(fees[paying] / orders[paying]).groupby(arm[paying]).median()
        fees = fees / usual.reindex(range(len(trial.names)), fill_value=np.inf).to_numpy()[arm]
    return damping_of(orders, [goods, fees])


class Outcomes:
    """The outcomes of a trial, with huge customers damped and earlier orders as covariates."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.comparer = trial, Comparer(trial, trial.count)
        stages, own = len(trial.timeline.arms), _damping(trial, trial.totals, by_arm=True)
        self.huge, self.damping = int((own < 1).sum()), np.tile(own, stages)
        earlier = _damping(trial, trial.before, by_arm=False) if trial.before else 1.0
        self.before = {
            name: np.tile(values * earlier, stages) for name, values in trial.before.items()
        }
        self._traits = [np.tile(values, stages) for values in trial.traits]
        self._lengths = None
        if trial.followed and trial.timed and (stages > 1 or np.ptp(trial.entry)):
            self._lengths = np.maximum(trial.until - trial.since, 0)

    def _covariates(self, name: str) -> list[Floats]:
        earlier = [self.before[name]] if name in self.before and self.before[name].any() else []
        if self._lengths is not None:
            earlier = [*(values * self._lengths for values in earlier), self._lengths]
        return [*earlier, *self._traits]

    def whole(self, name: str, *, damped: bool = True, adjusted: bool = True) -> Contrasts:
        """One of the trial's totals, for each customer."""
        values = self.trial.totals[name] * (self.damping if damped else 1)
        offers = self.trial.fees if name in ("fees", "revenue") else None
        return self.comparer.compare(values, self._covariates(name) if adjusted else (), offers)

    @cached_property
    def conversion(self) -> Contrasts:
        """The share who ordered; in a ramp, within one of its stages."""
        ordered = (self.trial.totals["orders"] > 0) / self.comparer.stages
        return self.comparer.compare(ordered, self._covariates("orders"))

    @cached_property
    def _orders(self) -> Contrasts:
        return self.whole("orders", adjusted=False)

    def per_order(self, name: str) -> Contrasts:
        """A total over the number of orders."""
        totals = self.whole(name, adjusted=False)
        return {arm: total.over(self._orders[arm]) for arm, total in totals.items()}

    def guardrail(self, column: str) -> Contrasts:
        """The mean of a column over the orders that have it."""
        values = self.trial.further[column].to_numpy(float)[self.trial.rows]
        known = np.isfinite(values) * self.trial.sales["orders"]
        sums, counts = (
            self.comparer.compare(self.trial.total(each) * self.damping)
            for each in (np.where(known > 0, values, 0) * known, known)
        )
        return {arm: total.over(counts[arm]) for arm, total in sums.items()}

    def _between(self, since: Floats, until: Floats, first: float, last: float) -> Comparer:
        count = self.trial.count * ((since < last) & (until > first))
        return self.comparer if (count == self.trial.count).all() else Comparer(self.trial, count)

    @cached_property
    def spans(self) -> Floats:
        """The first and last day of each week, or of several weeks at a time in a long test."""
        days = self.trial.end - self.trial.start
        step = 7 * math.ceil(max(days - 14, 1) / 7 / (_MOST_STEPS - 2))
        edges = np.unique(np.minimum([0, 7, *np.arange(14, days, step), days], days))
        return np.column_stack([edges[:-1], edges[1:]])

    @cached_property
    def _weeks(self) -> tuple[Floats, list[Comparer]]:
        trial, sales = self.trial, self.trial.sales
        # A customer's weeks count from their own assignment, since habits take time.
        own = trial.followed and trial.entry.max() > trial.start
        zero = np.tile(trial.entry, len(trial.timeline.arms)) if own else trial.start
        age = sales["day"] - (zero[sales["spell"]] if own else zero)
        week_of_day = np.searchsorted(self.spans[1:, 0], np.arange(trial.days + 1), side="right")
        cells = (week_of_day * len(trial.arm))[age.astype(np.intp)] + sales["spell"]
        since, until = trial.since - zero, trial.until - zero
        return cells, [self._between(since, until, *span) for span in self.spans]

    def weekly(self, name: str) -> list[Contrasts]:
        """The orders or revenue in each of the `spans`."""
        (cells, comparers), spells = self._weeks, len(self.trial.arm)
        weights = (
            self.trial.sales[name] if name != "orders" or "orders" in self.trial.read.rows else None
        )
        sums = np.bincount(cells, weights, len(comparers) * spells).reshape(-1, spells)
        return [
            comparer.compare(values * self.damping, self._covariates(name))
            for comparer, values in zip(comparers, sums, strict=True)
        ]

    def progress(self, orders: Contrasts) -> float | None:
        """The information now, as a multiple of that on the first day for a decision."""
        trial, first = self.trial, limits.FIRST_DECISION_DAY
        if not trial.dated:
            return float(trial.days) if trial.timed else None
        if trial.days <= first:
            return trial.days / first
        last = np.floor(trial.start) + first
        early = trial.total(trial.sales["orders"] * (trial.sales["day"] < last)) * self.damping
        comparer = self._between(trial.since, trial.until, -np.inf, last)
        ratios = [
            (then.share_errors**2).sum() / ((orders[arm].share_errors ** 2).sum() or np.inf)
            for arm, then in comparer.compare(early, self._covariates("orders")).items()
            if arm != trial.control and then.is_relative and orders[arm].is_relative
        ]
        return max(float(np.median(ratios)), 1.0) if ratios else trial.days / first
