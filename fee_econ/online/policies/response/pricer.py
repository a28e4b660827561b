"""Prices the rounds of one day, and notes all that the log must know of each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.estimators.response.lasting import LastingLoss, LastingResponse
from fee_econ.online.models.features import Coding
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.order_model import OrderModel, periods
from fee_econ.online.policies.response.choice import (
    ExplorationBudget,
    FeeLottery,
    best_fees,
    model_offer,
    opening_offer,
)
from fee_econ.online.policies.response.learner import Learner
from fee_econ.online.policies.response.settings import ResponseSettings

_FEE_STREAM, _HOUR_STREAM = 6, 7
_JOINT_HOURS = 0.3
# With fewer hours in a day, holding out all markets at once would take too long to show anything.
_FEWEST_HOURS = 4
_EAGERNESS, _MOST_EAGERNESS = 0.25, 4.0
# A change can be seen only while fees vary, so this share of earnings is always spent.
_LEAST_SHARE, _IF_HINTED, _IF_SURPRISED = 0.002, 0.01, 0.03
# A budget is spent early, when lessons are worth most, but never all at once.
_FRONT_LOADING, _FEWEST_BUDGET_DAYS = 4.0, 30


@dataclass(frozen=True, eq=False)
class Pricer:
    """A policy as it stands before some rounds are priced."""

    settings: ResponseSettings
    history: OrderHistory
    coding: Coding
    learner: Learner
    model: OrderModel | None
    spent: float

    def _exploration(self, day: int, n_rounds: int) -> ExplorationBudget:
        settings, history = self.settings, self.history
        own = ~history["past"]
        a_day = max(n_rounds, int(np.count_nonzero(history["day"] == day - 1)))
        days_left = (settings.horizon - history.first - own.sum()) / a_day
        # A lesson pays until the horizon, or until it is forgotten. Past the horizon, work goes on.
        lasts = self.learner.half_life(history, settings) / np.log(2)
        pays_for = min(days_left, lasts) if days_left > 0 else lasts
        known = min(self.learner.days_known(history), lasts)
        eagerness = min(_EAGERNESS * pays_for / max(known, 1), _MOST_EAGERNESS)
        allowance = np.inf
        if settings.budget is not None:
            pace = _FRONT_LOADING * n_rounds / (a_day * max(days_left, _FEWEST_BUDGET_DAYS))
            allowance = pace * (settings.budget - self.spent)
        hinted, surprising = self.learner.signs.hinted, self.learner.signs.surprising
        least_share = max(_LEAST_SHARE, _IF_HINTED * hinted, _IF_SURPRISED * surprising)
        return ExplorationBudget(eagerness, least_share, allowance)

    def _offer(
        self, day: int, rounds: Mapping[str, Any], features: Mapping[str, Any], seed: int
    ) -> FeeLottery:
        settings, history, usual = self.settings, self.history, self.settings._usual_fee
        slots = rounds["slot"]
        standing, posted = np.full((2, len(slots)), usual)
        if len(history) and (self.model is None or settings.max_move is not None):
            before = history.latest(slots, -np.inf, day - 1)
            standing = np.where(before < 0, usual, history["greedy"][before])
            posted = np.where(
                (before < 0) | history["holdout"][before], standing, history["fee"][before]
            )
        reach = settings._reach(posted)
        if self.model is None:
            return opening_offer(settings, standing, reach)

        times = periods(self.coding, features, rounds["day"], rounds["seconds"])
        rows = self.model.rows(self.coding, features, np.full(len(slots), usual), times)
        response = self.model.fit.fee_response(rows)
        if self.model.informed:
            tried = self.model.tried_in(self.coding.places(features, len(slots)))
            loss = self.learner.lasting_loss
            lasting = LastingResponse(response, rows, LastingLoss(loss)) if loss else response
            greedy = best_fees(settings, rows, lasting, tried, reach)
        else:
            greedy = np.clip(settings._nearest(standing), *reach)
        return model_offer(
            settings, response, greedy, reach, self._exploration(day, len(slots)), seed
        )

    def _count(self, role: str) -> int:
        return len(self.coding.levels.get(self.coding.roles[role] or "") or ())

    def _draws(
        self, rng: np.random.Generator, day: int, features: Mapping[str, Any], n: int
    ) -> Floats:
        """For each round, the uniform draws that decide whether it steps, rises and is held out.

        Orders may move between markets, so a market alone cannot show what all would earn at a fee.
        All share the third draw in every hour, and the others in some, whenever each is priced.
        """
        draws = rng.random((3, n))
        if self._count("hour") >= _FEWEST_HOURS:
            hours = features[str(self.coding.roles["hour"])]
            by_day = np.random.default_rng([self.settings.seed, _HOUR_STREAM, day % 2**32])
            *shared, jointly = by_day.random((hours.max() + 1, 4))[hours].T
            draws = np.where((jointly < _JOINT_HOURS) & (self._count("market") > 1), shared, draws)
            draws[2] = shared[2]
        return draws

    def price(
        self, day: int, rounds: Mapping[str, Any], features: Mapping[str, Any]
    ) -> tuple[dict[str, Any], float]:
        """The history's columns for these rounds, and the expected cost of exploring in them."""
        settings, history, usual = self.settings, self.history, self.settings._usual_fee
        rng = np.random.default_rng([settings.seed, _FEE_STREAM, history.first + len(history)])
        offer = self._offer(day, rounds, features, int(rng.integers(2**31)))
        moving, rising, holding = self._draws(rng, day, features, len(offer.greedy))
        stepped = np.where(rising < 0.5, offer.up, offer.down)
        fees = np.where(moving < offer.chance, stepped, offer.greedy)
        mean = offer.greedy + offer.chance * ((offer.up + offer.down) / 2 - offer.greedy)
        columns = {**rounds, "greedy": offer.greedy}
        if self.model is not None and (response := offer.response) is not None:
            # With no forecast to start from, one held-out round would swamp the interval.
            forecast = np.isin(rounds["market"], self.model.markets)
            share = settings.holdout * forecast * (not settings._by_customer)
            fees = np.where(holding < share, usual, fees)
            mean += share * (usual - mean)
            at_usual = settings.objective.earnings(response, unmoved := np.full(len(fees), usual))
            columns |= {
                "holdout": holding < share,
                "usual_earnings": np.where(share > 0, at_usual, np.nan),
                "usual_orders": np.where(forecast, response.orders(unmoved), np.nan),
                "together": self._count("hour") >= _FEWEST_HOURS,
                "expected": np.where(forecast, response.orders(fees), np.nan),
                "scale": offer.scale,
                "doubt": self.model.fit.std_error,
            }
        return columns | {"fee": fees, "perturbation": fees - mean}, float(offer.cost.sum())
