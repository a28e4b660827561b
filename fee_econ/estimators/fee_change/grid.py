"""A panel as tables of markets by periods, where hours have been added up to days."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.data.orders.grid import omits_zeros, silent
from fee_econ.estimators.fixed_effects import fitted_means
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY, WEEK

_MOST_UNDATED_PERIODS = 400
_SPANS_IN_A_RECORD = 20
_SWEEPS = 5


@dataclass(frozen=True, eq=False)
class PanelGrid:
    """Where each row of a panel falls among markets and periods.

    A period is one `unit`: a ``"day"``, a ``"week"``, or a ``"period"`` of the panel's own, which
    may join several of a long record with no dates. `steps` counts the days or the panel's own
    periods from the first, and `times` gives each period's earliest time.
    """

    panel: MarketPanel
    markets: Ints
    steps: Ints
    steps_a_period: int
    unit: str
    times: pd.Series

    @classmethod
    def of(cls, panel: MarketPanel, *, weekly: bool = False) -> PanelGrid:
        """The grid of a panel that has a time column. `weekly` joins days into weeks."""
        axis, distinct = (
            panel.time_axis,
            panel.column(str(panel.time)).groupby(panel.periods).first(),
        )
        steps, joined, unit, length = panel.periods, 1, "period", axis.period_length or DAY
        if not axis.dated:
            joined = math.ceil(len(distinct) / _MOST_UNDATED_PERIODS)
        elif length <= DAY:
            steps, joined, unit = axis.days, 7 if weekly else 1, "week" if weekly else "day"
        elif length == WEEK:
            steps, unit = axis.days // 7, "week"
        period_of = np.zeros(len(distinct), dtype=int)
        period_of[panel.periods] = steps // joined
        return cls(panel, panel.markets, steps, joined, unit, distinct.groupby(period_of).first())

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of markets and of periods."""
        return int(self.markets.max()) + 1, int(self.times.index[-1]) + 1

    @cached_property
    def names(self) -> pd.Index:
        """The name of each market."""
        if self.panel.market is None:
            return pd.Index(["all"])
        return pd.Index(self.panel.column(self.panel.market).groupby(self.markets).first())

    @property
    def span(self) -> int:
        """The periods that one point of an event study covers: a week, if periods are days."""
        n_periods = self.shape[1]
        if self.unit == "day":
            return 7 if n_periods >= 28 else 1
        if self.unit == "week" or n_periods <= 2 * _SPANS_IN_A_RECORD:
            return 1
        return round(n_periods / _SPANS_IN_A_RECORD)

    def total(self, values: Floats | None = None) -> Floats:
        """The sum of one value a row in each market and period; by default, the count of rows."""
        cells = self.markets * self.shape[1] + self.steps // self.steps_a_period
        return np.bincount(cells, values, math.prod(self.shape)).reshape(self.shape).astype(float)

    def mean(self, values: Floats) -> Floats:
        """The mean of one value a row in each market and period, or NaN where there is no row."""
        counts = self.total()
        return self.total(values) / np.where(counts > 0, counts, np.nan)

    @cached_property
    def _known(self) -> Floats:
        """The share of each market's usual orders in each step that no missing row hides."""
        panel, n_steps = self.panel, self.shape[1] * self.steps_a_period
        slots = np.zeros(len(panel), dtype=int)
        if panel.time_axis.dated:
            slots = panel.time_axis.slots(panel.column(str(panel.time)), DAY)
        n_slots, orders = int(slots.max()) + 1, panel.quantities.clip(0)
        present = np.zeros((self.shape[0], n_steps, n_slots), dtype=bool)
        present[self.markets, self.steps, slots] = True
        hours, days = self.markets * n_slots + slots, self.markets * n_steps + self.steps
        totals: Floats = (
            np.bincount(hours, orders, self.shape[0] * n_slots).reshape(-1, 1, n_slots) * 1.0
        )
        if panel.truncated or omits_zeros(orders):
            # A row is absent because nothing sold, unless the silence is too long for that.
            usual = totals / (self.steps.max() + 1) + np.zeros(present.shape)
            series = (each.reshape(self.shape[0], -1).T for each in (present, usual))
            present = ~silent(*series).T.reshape(present.shape)
        else:
            # An hour is weighed against the rest of its own days, whose fee it shares.
            day_means = np.ones(len(panel))
            for _ in range(_SWEEPS):
                shares = fitted_means(orders, day_means, [hours], 1) / day_means
                day_means = (fitted_means(orders, shares, [days], 1) + 1e-9) / (shares + 1e-9)
            totals.ravel()[hours] = shares
        totals = totals + 1e-12
        return (present * totals).sum(axis=2) / totals.sum(axis=2)

    def known(self) -> Floats:
        """The days or steps in each market and period whose orders are known, if only as none."""
        return self._known.reshape(*self.shape, -1).sum(axis=2)

    def coverage(self) -> Floats:
        """The days or steps that each market and period holds. A day cut short holds none.

        A day that lacks some of its rows counts in part, by the usual orders of the others.
        """
        n_steps = int(self.steps.max()) + 1
        held = np.zeros((self.shape[0], self.shape[1] * self.steps_a_period))
        held[self.markets, self.steps] = self._known[self.markets, self.steps]
        step_of = np.zeros(int(self.panel.periods.max()) + 1, dtype=int)
        step_of[self.panel.periods] = self.steps
        parts = np.bincount(step_of)
        for end in (0, n_steps - 1):
            held[:, end] *= parts[end] >= 0.8 * np.median(parts)
        return held.reshape(*self.shape, -1).sum(axis=2)

    def of_markets(self, name: str) -> Ints | None:
        """The code of column `name` for each market, or None if it varies within a market."""
        codes, by_market = self.panel.codes(name), np.zeros(self.shape[0], dtype=int)
        by_market[self.markets] = codes
        return by_market if (by_market[self.markets] == codes).all() else None

    def count(self, periods: float) -> str:
        """A length of time in words."""
        if self.unit == "period" and self.panel.time_axis.days_a_period:
            return self.panel.time_axis.in_words(periods * self.steps_a_period)
        return f"{periods:,.0f} {self.unit}{'s' * (round(periods) != 1)}"
