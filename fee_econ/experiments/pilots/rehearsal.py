"""Rehearses a pilot: simulates its orders, and analyses them as the real ones will be."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.errors import SettingError
from fee_econ.estimators.response import constant_response
from fee_econ.experiments.pilots.schedule import FEWEST_BLOCKS, Assignment
from fee_econ.panel import MarketPanel
from fee_econ.pricing.future import UsualWeek
from fee_econ.protocols import Fit, OrderCurves, OrderResponse
from fee_econ.time_axis import DAY, WEEK

ASSUMED_ELASTICITY = (-3.5, 2.0)
"""With nothing better: the mean and s.d. of the elasticity of orders to the whole price.

It is broad because the hardest market to decide on is one whose fee is already about right.
"""

_LARGEST_SHOCK = 5.0
_MOST_MARKETS, _MOST_ROWS = 20, 2_500
_RECENT_WEEKS, _RECENT_PERIODS = 8, 200


@dataclass(frozen=True)
class MarketNoise:
    """How a market strays from its curves.

    Orders are counts in lumps of `lump`, around a mean with shocks to each day and to each row.
    `basket` and `paid` are the s.d. of one order's amounts.
    """

    lump: float
    daily: float
    own: float
    basket: float
    paid: float

    @classmethod
    def measure(cls, past: MarketPanel, curves: OrderCurves, days: Ints) -> MarketNoise:
        """The noise of `past` around `curves`, by the method of moments."""
        orders, fees, expected = past.quantities, past.fees, curves.orders(past.fees)
        errors = orders - expected
        dispersion = float(errors @ errors / expected.sum())
        lump = min(dispersion, 1.0) if np.array_equal(orders, orders.round()) else dispersion
        shocks = max(errors @ errors - lump * expected.sum(), 0.0) / (expected @ expected)
        shared, pairs = (np.sum(np.bincount(days, v) ** 2) - v @ v for v in (errors, expected))
        daily = float(np.clip(shared / pairs, 0, shocks)) if pairs > 1e-9 else 0.0

        def spread(seen: Floats, fitted: Floats) -> float:
            return math.sqrt(np.mean((orders * (seen - fitted) ** 2)[orders > 0]))

        return cls(
            max(lump, 1e-6),
            math.sqrt(daily),
            math.sqrt(shocks - daily),
            spread(past.prices - past.paid_fees, curves.basket(fees)),
            spread(past.paid_fees, curves.fee_per_order(fees)),
        )


def _days(panel: MarketPanel) -> Ints:
    axis = panel.time_axis
    return axis.days if axis.periods_in(DAY) > 1 else panel.periods


def _rows_per_period(panel: MarketPanel) -> float:
    return len(panel) / (int(panel.periods.max()) + 1) * panel.time_axis.open_share


class RehearsalMarket:
    """A market in which to rehearse: the panel's usual week, its noise, and a belief in a response.

    A large market is stood in for by fewer rows with less noise, which hold as much information.
    """

    def __init__(
        self, panel: MarketPanel, fit: Fit | None, semi_elasticity: tuple[float, float] | None
    ) -> None:
        recent = max(_RECENT_WEEKS * panel.time_axis.periods_in(WEEK), _RECENT_PERIODS)
        past = panel.take(panel.periods > panel.periods.max() - recent) if panel.time else panel
        sizes = np.bincount(past.markets, past.quantities)
        places = np.linspace(0, len(sizes), min(len(sizes), _MOST_MARKETS), endpoint=False)
        chosen = np.argsort(sizes)[(places + len(sizes) / len(places) / 2).astype(int)]
        self.n_markets, self.share = len(sizes), sizes[chosen].sum() / (sizes.sum() or 1) or 1.0
        self.rows_per_period = _rows_per_period(past)
        self.past = past.take(np.isin(past.markets, chosen)).replace(instruments=[], weights=None)
        self._fit, self.semi_elasticity = fit, semi_elasticity or self._assumed()

    def _assumed(self) -> tuple[float, float]:
        past = self.past
        price, paid, posted = (
            np.average(np.abs(amounts), weights=np.abs(past.quantities) + 1e-100)
            for amounts in (past.prices, past.paid_fees, past.fees)
        )
        share_of_price = float((paid / posted if paid and posted else 1.0) / price)
        return ASSUMED_ELASTICITY[0] * share_of_price, ASSUMED_ELASTICITY[1] * share_of_price

    def respond(self, rows: MarketPanel) -> OrderResponse:
        """The response that is believed in, for any rows."""
        if self._fit is None:
            return constant_response(self.past, rows, *self.semi_elasticity)
        response = self._fit.fee_response(rows)
        if not isinstance(response, OrderResponse):
            raise SettingError(
                "fit must be a model of orders, such as a FeeResponse fit. Leave it out, or give "
                "semi_elasticity."
            )
        return response

    @cached_property
    def _week(self) -> UsualWeek:
        return UsualWeek(self.past)

    @cached_property
    def noise(self) -> MarketNoise:
        """Measured as errors of forecast, since a fit has absorbed the shocks of its own days."""
        past = rows = self.past
        if past.time_axis.periods_in(WEEK) > 1:
            times = past.column(str(past.time)).dt.tz_localize(None)
            later = WEEK * math.ceil((times.max() - times.min()) / WEEK + 1)
            rows = past.replace(past.frame.assign(**{str(past.time): times + later}))
        return MarketNoise.measure(past, self.respond(rows), _days(past))

    def shortest(self, assignment: Assignment, train: float) -> int:
        """The fewest periods, in whole cycles, from which the response can be fitted and scored."""
        past, cycle, axis = self.past, assignment.cycle or 1, self.past.time_axis
        counted = 1 - assignment.washout / assignment.hold
        markets = _rows_per_period(past)
        effects = axis.periods_in(DAY) + min(axis.periods_in(WEEK), 7) + len(past.features)
        for_fit = (1.8 * effects / markets + 2) / (train * counted)
        for_score = 2 / ((1 - train) * counted)
        periods = max(FEWEST_BLOCKS * assignment.hold / markets, for_fit, for_score)
        return cycle * math.ceil(periods / cycle - 1e-9)

    def usual_rows(self, periods: int) -> tuple[MarketPanel, Ints]:
        """The rows of this many periods at the usual fees, and the period of each."""
        past, axis = self.past, self.past.time_axis
        if axis.period_length is not None:
            rows = self._week.future(periods, None)[0]
            return rows, axis.following(periods).get_indexer(rows.column(str(past.time)))
        # With no calendar, the past repeats itself.
        n_past = int(past.periods.max()) + 1
        laps, rows_of = np.divmod(np.arange(len(past) * math.ceil(periods / n_past)), len(past))
        period = laps * n_past + past.periods[rows_of]
        rows_of, period = rows_of[period < periods], period[period < periods]
        usual = pd.Series(past.fees).groupby(past.markets).transform("mean").to_numpy()[rows_of]
        frame = past.frame.iloc[rows_of].reset_index(drop=True)
        frame[past.fee] = usual
        if past.time is not None:
            frame[past.time] = period
        return past.replace(frame, absorb=[n for n in past.absorb if n != past.time]), period

    def stand_in(self, periods: int, assignment: Assignment, train: float) -> tuple[int, float]:
        """The periods to simulate in place of these, and by how much to divide their variance."""
        cycle = assignment.cycle or 1
        affordable = cycle * (_MOST_ROWS // (cycle * min(self.n_markets, _MOST_MARKETS)))
        simulated = min(periods, max(affordable, self.shortest(assignment, train)))
        return simulated, periods / simulated / self.share

    def perform(
        self, rows: MarketPanel, fees: Floats, truth: OrderCurves, density: float, seed: int
    ) -> MarketPanel:
        """The panel that posting `fees` in `rows` would give, with variance over `density`."""
        noise, rng, days = self.noise, np.random.default_rng(seed), _days(rows)
        shocks = noise.daily * rng.normal(size=days.max() + 1)[days]
        shocks += noise.own * rng.normal(size=len(rows))
        shocks = np.clip(shocks / math.sqrt(density), -_LARGEST_SHOCK, _LARGEST_SHOCK)
        lump = noise.lump / density
        orders = lump * rng.poisson(truth.orders(fees) * np.exp(shocks) / lump)
        errors = rng.normal(size=(2, len(rows))) / np.sqrt(np.maximum(orders * density, 1))
        paid = truth.fee_per_order(fees) + noise.paid * errors[0]
        columns = {
            rows.price: np.abs(paid + truth.basket(fees) + noise.basket * errors[1]),
            rows.quantity: orders,
            rows.paid or rows.fee: paid,
        }
        frame = rows.frame
        for name, values in (columns | {rows.fee: fees}).items():
            frame[name] = values
        return rows.replace(frame, instruments=None, truncated=False)
