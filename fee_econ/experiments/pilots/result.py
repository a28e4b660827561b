"""A pilot's design: its length, its chance of success, its cost and its schedule."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.display import Summarised, Summary, number
from fee_econ.errors import require_count
from fee_econ.experiments.pilots.schedule import Assignment
from fee_econ.inference.covariance import Interval
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY

_PRACTICAL = 26 * 7 * DAY
_WIDEST_SHARE_OF_PRICE, _WIDENINGS = 0.5, 4
_LENGTHS = (0.25, 0.5, 1, 1.5, 2, 3, 4)


class Odds(Protocol):
    """What a pilot of any length would achieve."""

    def chance(self, periods: int) -> float:
        """The chance that it reaches its goal."""

    def margin(self, periods: int) -> float:
        """The margin of error of the semi-elasticity."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """What sizing found. `cost_range` is the 95% range of `cost_per_row`."""

    odds: Odds
    periods: int
    periods_if_estimate_holds: int
    response: float
    cost_per_row: float
    cost_range: Floats
    revenue_per_row: float
    rows_per_period: float
    notes: tuple[str, ...]


class Goal(Protocol):
    """What a pilot is for. Its ``str`` says so in words."""

    def size(self, assignment: Assignment, power: float, periods: int | None = None) -> Forecast:
        """What to expect of a pilot of the length needed, or of `periods`."""


@dataclass(frozen=True, repr=False, eq=False)
class Pilot(Summarised):
    """A switchback experiment: each market's fee moves at random within ``±band`` of the usual.

    Attributes
    ----------
    periods
        The length that succeeds with chance `power`, allowing for doubt about the response.
    periods_if_estimate_holds
        The length that would do if `response` were exactly right.
    response
        The fall in quantity for a unit of fee, in the mean row: estimated or assumed.
    cost_per_row
        The expected loss of revenue in each market and period.
    strength, precision
        The targets of ``goal="strength"``.
    """

    panel: MarketPanel
    band: float
    hold: int
    periods: int
    periods_if_estimate_holds: int
    power: float
    strength: float
    precision: float | None
    response: float
    cost_per_row: float
    seed: int
    notes: tuple[str, ...]
    _goal: Goal
    _assignment: Assignment
    _forecast: Forecast
    _start: str | None = None

    @property
    def perturbations(self) -> Floats:
        """The changes from the usual fee that are drawn from."""
        return self._assignment.perturbations

    def chance(self, periods: int) -> float:
        """The chance that a pilot of this many periods reaches the goal."""
        return self._forecast.odds.chance(periods)

    @property
    def promised(self) -> float:
        """The chance at `periods`. A pilot of whole days or weeks may well exceed `power`."""
        return self.chance(self.periods)

    @property
    def _rows(self) -> float:
        return self.periods * self._forecast.rows_per_period

    @property
    def cost(self) -> float:
        """The expected loss of revenue over the whole pilot."""
        return self.cost_per_row * self._rows

    @property
    def cost_interval(self) -> Interval:
        """The 95% range of `cost` that doubt about the response implies."""
        return Interval(*(self._forecast.cost_range * self._rows).tolist())

    @property
    def cost_share(self) -> float | None:
        """The loss as a share of the usual revenue; None if that is not positive."""
        revenue = self._forecast.revenue_per_row
        return self.cost_per_row / revenue if revenue > 0 else None

    @property
    def _step(self) -> pd.Timedelta | None:
        days = self.panel.time_axis.days_a_period
        return self.panel.time_axis.period_length or (days * DAY if days else None)

    @property
    def duration(self) -> pd.Timedelta | None:
        """`periods` as a length of time, if that is known and is under 200 years."""
        step = self._step
        if step is None or step / DAY * self.periods > 200 * 365:
            return None
        return step * self.periods

    @property
    def _longest(self) -> float:
        return self.panel.periods.max() + 1 if self._step is None else _PRACTICAL / self._step

    @property
    def practical(self) -> bool:
        """Whether it ends within 26 weeks or, if a period's length is unknown, the panel's."""
        return bool(self.periods <= self._longest)

    @cached_property
    def practical_band(self) -> float | None:
        """A swing for which the pilot is `practical`. None if it would pass half the mean price."""
        panel, band, periods = self.panel, self.band, self.periods
        # The band is in posted units, which for a rate are not those of the price.
        paid, posted = np.abs(panel.paid_fees).mean(), np.abs(panel.fees).mean()
        price = np.abs(panel.prices).mean() * (posted / paid if paid and posted else 1.0)
        widest = float(f"{_WIDEST_SHARE_OF_PRICE * price:.2g}")
        for _ in range(_WIDENINGS):
            if periods <= self._longest or band >= widest:
                break
            band = min(float(f"{1.25 * band * math.sqrt(periods / self._longest):.2g}"), widest)
            periods = self._goal.size(replace(self._assignment, band=band), self.power).periods
        return band if periods <= self._longest else None

    def tradeoff(self, lengths: list[int] | None = None) -> pd.DataFrame:
        """What shorter and longer pilots would give, one row for each of `lengths` in ``periods``.

        The columns are ``days`` (if dated), the ``chance`` of reaching the goal, the expected
        ``margin`` of error of the semi-elasticity, and the ``cost``.
        """
        if lengths is None:
            unit = self._assignment.cycle or self.hold
            lengths = sorted({unit * math.ceil(self.periods * n / unit) for n in _LENGTHS})
        for length in lengths:
            require_count("lengths", length)
        table = pd.DataFrame({"periods": lengths})
        if self._step is not None:
            table["days"] = table["periods"] * (self._step / DAY)
        return table.assign(
            chance=[self.chance(length) for length in lengths],
            margin=[self._forecast.odds.margin(length) for length in lengths],
            cost=table["periods"] * (self.cost / self.periods),
        )

    @property
    def promised_in_words(self) -> str:
        """`promised` as a percentage, which is never shown as a certainty."""
        return f"{min(self.promised, 0.99):.0%}"

    def schedule(self, start: str | pd.Timestamp | None = None) -> pd.DataFrame:
        """The seeded assignment, one row a period and market. Saved, it is a fee calendar.

        ``posted_fee`` is the usual fee plus the ``perturbation``. Rows of one ``block`` share a
        draw, ``slot`` is the block's place in the day or week, and ``washout`` marks periods that
        are not counted. With timestamps, the pilot begins at `start`, by default the period after
        the panel's last, or the one that `analyze` was given.
        """
        return self._assignment.table(self.panel, self.periods, start or self._start, self.seed)

    def summary(self) -> Summary:
        """The design in words and figures."""
        days = "" if self._step is None else f" ({self.panel.time_axis.in_words(self.periods)})"
        share = "" if self.cost_share is None else f" ({self.cost_share:.1%} of revenue)"
        redraw = "every period" if self.hold == 1 else f"every {self.hold} periods"
        if washout := self._assignment.washout:
            redraw += f", with a washout of {washout}"
        levels = f"{len(self.perturbations)} trial fees within ±{number(self.band)}"
        rows = [
            ("perturbation", f"{levels}, drawn {redraw}"),
            ("goal", f"{self._goal}, with chance {self.promised_in_words}"),
            ("periods", f"{self.periods:,}{days}"),
            ("periods if the fall below is exactly right", f"{self.periods_if_estimate_holds:,}"),
            ("fall in quantity for a unit of fee", number(self.response)),
            ("expected cost", f"{number(self.cost)}{share}"),
        ]
        low, high = self.cost_interval
        if low < high:
            rows.append(("95% range of the cost", f"{number(low)} to {number(high)}"))
        if self.practical:
            return Summary("Pilot design", rows, self.notes)
        remedy = "No swing up to half the price would do either: pool more markets."
        if (band := self.practical_band) is not None:
            remedy = f"A swing of ±{number(band)} would do."
        return Summary("Pilot design: too long to be practical", rows, (remedy, *self.notes))
