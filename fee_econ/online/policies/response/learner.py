"""Keeps a policy's model up to date: when to refit, on what, and what to forget."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Ints
from fee_econ.errors import EstimationError, FeeEconWarning
from fee_econ.online.models.change_points import Change, Signs, find_changes
from fee_econ.online.models.features import Coding
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.order_model import OrderModel, discounted
from fee_econ.online.policies.policy import one_blas_thread
from fee_econ.online.policies.response.customers import lasting_loss
from fee_econ.online.policies.response.settings import ResponseSettings

_HALF_LIFE, _FEWEST_ROUNDS_A_HALF_LIFE = 30.0, 120
_GROWTH, _MOST_DAYS_UNFITTED = 0.2, 7
_FEWEST_ROUNDS = 4


@dataclass
class Learner:
    """What it takes to fit the present model again from the history, so that no fit is saved.

    Attributes
    ----------
    through
        The model learned from the rounds numbered below this.
    stale
        Whether an outcome among those has come or changed since.
    start, learned
        The hyperparameters from which its fit began, and at which it ended.
    changes
        Each change found: its day, its market's code, and the first round priced after it.
    lasting_loss
        The further share of orders that a unit of fee loses later, by a hold-out of customers.
    """

    through: int = 0
    stale: bool = False
    start: dict[str, Any] | None = None
    learned: dict[str, Any] | None = None
    changes: list[tuple[int, int | None, int]] = field(default_factory=list)
    failure: str = ""
    lasting_loss: float = 0.0

    def __post_init__(self) -> None:
        self._model: OrderModel | None = None
        self.signs = Signs()

    def half_life(self, history: OrderHistory, settings: ResponseSettings) -> float:
        """In days. Where a market has few rounds a day, the default is longer."""
        a_day = len(history) / len(pd.unique(history["day"])) / (int(history["market"].max()) + 1)
        return settings.half_life or max(_HALF_LIFE, _FEWEST_ROUNDS_A_HALF_LIFE / a_day)

    def days_known(self, history: OrderHistory) -> int:
        """The days with outcomes since sensitivity last changed everywhere."""
        days = pd.unique(history["day"][history.observed])
        since = max((day for day, market, _ in self.changes if market is None), default=-np.inf)
        return int((days >= since).sum())

    def notice(self, rounds: Ints) -> None:
        """Note that the outcomes of the rounds with these numbers have come or changed."""
        self.stale |= bool((rounds < self.through).any())

    def _due(self, history: OrderHistory) -> bool:
        fitted, observed = max(self.through - history.first, 0), history.observed
        days, markets = (history[name][fitted:][observed[fitted:]] for name in ("day", "market"))
        if not len(days):
            return False
        new_market = markets.max() > history["market"][:fitted].max(initial=-1)
        wait = min(_GROWTH * self.days_known(history), _MOST_DAYS_UNFITTED)
        # A fit in the midst of a change would explain its signs away, with the wrong slopes.
        wait *= 1 + self.signs.unsettled
        return bool(new_market or self.failure or len(pd.unique(days)) >= wait)

    def update(self, history: OrderHistory, hour: str | None) -> None:
        """Look for changes, and decide whether the next `model` learns from the latest outcomes."""
        known = [(Change(day, market), at - history.first) for day, market, at in self.changes]
        self.signs = find_changes(history, known, hour)
        found = self.signs.changes
        self.changes += [(*change, history.first + len(history)) for change in found]
        if (found or self.stale or self._due(history)) and history.observed.any():
            self.through = history.first + int(np.flatnonzero(history.observed)[-1]) + 1
            self.stale, self.start, self.failure, self._model = False, self.learned, "", None

    def follow_customers(
        self, history: OrderHistory, settings: ResponseSettings, model: OrderModel
    ) -> None:
        """Bring `lasting_loss` up to date."""
        # A fee that loses few orders at once may still lose as many later as the best fee would.
        scales = history["scale"][history["scale"] > 0]
        least = 0.5 / float(scales[-1]) if len(scales) else 0.0
        if (at_once := max(-model.fit.semi_elasticity, least)) > 0:
            self.lasting_loss = lasting_loss(history, settings, at_once)

    def model(
        self, history: OrderHistory, coding: Coding, settings: ResponseSettings
    ) -> OrderModel | None:
        """The present model. None if too little has sold, or if its fit failed."""
        stop = max(self.through - history.first, 0)
        if self._model is not None or self.failure:
            return self._model
        if np.count_nonzero(history["quantity"][:stop] > 0) < _FEWEST_ROUNDS:
            return None
        changes = [Change(day, market) for day, market, _ in self.changes]
        rows, weights = discounted(history, stop, self.half_life(history, settings), changes)
        amounts, orders = history.per_order(rows, settings.basket), history["quantity"][rows]
        try:
            if np.count_nonzero(orders) < _FEWEST_ROUNDS:
                raise EstimationError("Next to nothing has sold of late. Check the quantities.")
            earned = np.average(settings.objective.of(*amounts), weights=weights * orders)
            scale = float(settings._scale(earned))
            with one_blas_thread():
                self._model = OrderModel.learn(
                    history,
                    coding,
                    rows,
                    weights,
                    amounts,
                    scale,
                    settings.vary_by,
                    self.start,
                    changes,
                )
        except EstimationError as error:
            self.failure, self.learned = str(error), None
            warnings.warn(
                f"The policy's model could not be fitted, so fees stay where they were. {error}",
                FeeEconWarning,
                stacklevel=3,
            )
            return None
        self.learned = self._model.fit.hyperparameters
        return self._model
