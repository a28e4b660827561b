"""Sizes a pilot for the decision that its analysis will make, by rehearsing both."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from fee_econ.arrays import Bools, Floats
from fee_econ.errors import (
    DataError,
    EstimationError,
    FeeEconWarning,
    InfeasibleError,
    Message,
    SettingError,
    suggest,
)
from fee_econ.estimators.response.estimator import FeeResponse
from fee_econ.experiments.pilots.rehearsal import RehearsalMarket
from fee_econ.experiments.pilots.result import Forecast
from fee_econ.experiments.pilots.schedule import LONGEST, Assignment
from fee_econ.panel import MarketPanel
from fee_econ.pricing.ahead import plan_ahead
from fee_econ.pricing.judgement import Judgement
from fee_econ.pricing.objective import Objective
from fee_econ.pricing.optimize import optimize_fees
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.row_settings import row_numbers
from fee_econ.protocols import OrderCurves
from fee_econ.time_axis import WEEK

REHEARSALS = 24
_BATCH, _TRUTHS = 4, 64
# Rehearsals count for less as their log length moves this far from the one in question.
_NEARBY = 0.6
_LARGEST_RATIO, _LEAST_SPREAD = 20.0, 0.1
_FIRST_GUESS_ORDERS = 4_000


class _Rehearsed(NamedTuple):
    periods: int
    rank: float
    signal_to_noise: float
    margin: float


@dataclass(frozen=True, eq=False)
class DecisionOdds:
    """The log signal-to-noise ratio is taken to be normal, and to rise by half of log length.

    `centre` and `unit_margin` are for a length of one period. `noise` is the part of `spread` that
    would be left if the response were known.
    """

    centre: float
    spread: float
    noise: float
    unit_margin: float
    shortest: int

    @classmethod
    def near(cls, periods: int, rehearsed: list[_Rehearsed], shortest: int) -> DecisionOdds:
        """The odds that the rehearsals of about this length imply."""
        lengths, ranks, ratios, margins = np.array(rehearsed).T
        distances = (np.log(lengths / periods) / _NEARBY) ** 2
        weights = np.exp((distances.min() - distances) / 2)
        scores = np.log(ratios / np.sqrt(lengths))
        (variance, shared), (_, of_ranks) = np.cov(scores, stats.norm.ppf(ranks), aweights=weights)
        left = variance - shared**2 / of_ranks
        # The centre is itself an estimate.
        doubt = left * (weights @ weights) / weights.sum() ** 2
        spread, noise = (max(math.sqrt(max(v + doubt, 0)), _LEAST_SPREAD) for v in (variance, left))
        centre, margin = np.average([scores, np.log(margins * np.sqrt(lengths))], 1, weights)
        return cls(float(centre), spread, noise, math.exp(margin), shortest)

    def chance(self, periods: int) -> float:
        """The chance of a decision: none, if the pilot is too short to be analysed."""
        if periods < self.shortest:
            return 0.0
        return float(stats.norm.cdf((self.centre + math.log(periods) / 2) / self.spread))

    def margin(self, periods: int) -> float:
        """The margin of error of the semi-elasticity, from all of the pilot."""
        return self.unit_margin / math.sqrt(periods)

    def periods_for(self, power: float, cycle: int) -> int:
        """The fewest periods, in whole cycles, with this chance."""
        needed = min(math.exp(2 * (stats.norm.ppf(power) * self.spread - self.centre)), LONGEST)
        return max(cycle * math.ceil(needed / cycle), self.shortest)


@dataclass(frozen=True, eq=False)
class DecisionGoal:
    """Sizes a pilot so that the plan made from it is a clear "reallocate" or a clear "keep"."""

    stage: RehearsalMarket
    plan: Mapping[str, Any]
    train: float
    worthwhile: float
    level: float
    rehearsals: int

    def __post_init__(self) -> None:
        known = set(inspect.signature(optimize_fees).parameters) - {"fit", "panel", "level"}
        for name in self.plan.keys() - known:
            raise SettingError(f"plan takes no setting {name!r}. {suggest(name, sorted(known))}")

    def __str__(self) -> str:
        return "a decision to reallocate or to keep the fees"

    def _analyse(self, history: MarketPanel, counted: Bools) -> tuple[float, float]:
        """The decision's signal-to-noise ratio, and the margin of error of the semi-elasticity."""
        pilot, settings = history.take(counted), {"level": self.level, **self.plan}

        def ahead() -> FeePlan | None:
            with suppress(DataError, EstimationError, InfeasibleError):
                return plan_ahead(FeeResponse().fit(pilot, start=fit), history, **settings)
            return None

        train, test = pilot.split(self.train)
        fit = FeeResponse().fit(train)
        margin = (fit.conf_int(self.level).high - fit.semi_elasticity) * math.sqrt(self.train)
        with warnings.catch_warnings(action="ignore", category=FeeEconWarning):
            plan = optimize_fees(fit, test, **settings)
            return Judgement(plan, ahead, self.worthwhile).signal_to_noise, margin

    def _rehearse(self, assignment: Assignment, periods: int, first: int) -> list[_Rehearsed]:
        """A batch of pilots. Their true responses are spread evenly over those believed in."""
        stage, rehearsed = self.stage, []
        simulated, density = stage.stand_in(periods, assignment, self.train)
        rows, period = stage.usual_rows(simulated)
        usual, units = rows.fees, assignment.units(rows)[rows.markets]
        truths = sorted(
            stage.respond(rows).draws(_TRUTHS), key=lambda c: _slope(c, usual, assignment.band)
        )
        for number in range(first, first + _BATCH):
            rank = _evenly(number)
            fees = usual + assignment.draw(units.max() + 1, simulated, number)[units, period]
            try:
                pilot = stage.perform(rows, fees, truths[int(rank * _TRUTHS)], density, number)
                ratio, margin = self._analyse(pilot, ~assignment.washes_out(period))
            except (DataError, EstimationError):
                continue
            ratio = float(np.clip(ratio, 1 / _LARGEST_RATIO, _LARGEST_RATIO))
            rehearsed.append(_Rehearsed(periods, rank, ratio, margin))
        return rehearsed

    def _search(
        self, assignment: Assignment, power: float, fixed: int | None
    ) -> tuple[DecisionOdds, int]:
        """Rehearse in batches, each at the length that those before it call for."""
        stage, cycle = self.stage, assignment.cycle or 1
        shortest = stage.shortest(assignment, self.train)
        guess = _FIRST_GUESS_ORDERS / (stage.past.quantities.mean() * stage.rows_per_period)
        periods = max(fixed or cycle * math.ceil(guess / cycle), shortest)
        rehearsed: list[_Rehearsed] = []
        odds = None
        for first in range(0, self.rehearsals, _BATCH):
            batch = self._rehearse(assignment, periods, first)
            if len(batch) < _BATCH - 1:
                # So short a pilot often cannot be analysed at all.
                shortest = periods = 2 * periods
                continue
            rehearsed += batch
            odds = DecisionOdds.near(periods, rehearsed, shortest)
            periods = max(fixed or odds.periods_for(power, cycle), shortest)
            at_shortest = sum(each.periods == shortest for each in rehearsed)
            if at_shortest >= 2 * _BATCH and odds.chance(shortest) > 0.99:
                break
        if odds is None:
            raise InfeasibleError(
                "No simulated pilot of this market could be analysed. Use a panel of order counts "
                + Message("with fewer features, or goal='strength'.", "with fewer features.")
            )
        odds = DecisionOdds.near(periods, rehearsed, shortest)
        return odds, fixed or odds.periods_for(power, cycle)

    def size(self, assignment: Assignment, power: float, periods: int | None = None) -> Forecast:
        """What to expect of a pilot of the length needed, or of `periods`."""
        stage, (odds, periods) = self.stage, self._search(assignment, power, periods)
        week = stage.past.time_axis.periods_in(WEEK)
        rows = stage.usual_rows(week if week > 1 else odds.shortest)[0]
        response, usual = stage.respond(rows), rows.fees
        objective = Objective(
            *(row_numbers(rows, name, self.plan.get(name, 0)) for name in ("margin", "commission"))
        )
        # The markets on the stage may be larger or smaller than the mean of all.
        scale = (stage.past.markets.max() + 1) / stage.n_markets / stage.share

        def revenue(curves: OrderCurves, change: float) -> float:
            earlier = usual if assignment.hold == 1 else usual + change * (1 - 1 / assignment.hold)
            orders = curves.orders(usual + change, earlier)
            return scale * float(np.mean(orders * objective.per_order(curves, usual + change)))

        def cost(curves: OrderCurves) -> float:
            changes = assignment.perturbations
            return revenue(curves, 0.0) - float(np.mean([revenue(curves, c) for c in changes]))

        notes = []
        if periods < week:
            notes.append(
                "A pilot of under a week sees only some weekdays, and may not show how segments "
                "differ. If you can, run a whole week: "
                + Message(f"periods={week}.", f"--pilot-periods {week}.")
            )
        certain = replace(odds, spread=odds.noise).periods_for(power, assignment.cycle or 1)
        return Forecast(
            odds=odds,
            periods=periods,
            periods_if_estimate_holds=certain,
            response=-scale
            * _slope(response, usual, assignment.band)
            * response.orders(usual).mean(),
            cost_per_row=cost(response),
            cost_range=np.quantile([cost(c) for c in response.draws(_TRUTHS)], [0.025, 0.975]),
            revenue_per_row=revenue(response, 0.0),
            rows_per_period=stage.rows_per_period,
            notes=tuple(notes),
        )


def _slope(curves: OrderCurves, usual: Floats, band: float) -> float:
    """The mean change in log orders for a unit of fee, across the band."""
    higher, lower = (max(curves.orders(usual + c).sum(), 1e-100) for c in (band, -band))
    return math.log(higher / lower) / (2 * band)


def _evenly(number: int) -> float:
    """A sequence in (0, 1) of which any run is spread evenly, and each pair sums to one."""
    share = (0.2 + number // 2 * (math.sqrt(5) - 1) / 2) % 1 * 0.98 / 2 + 0.01
    return 1 - share if number % 2 else share
