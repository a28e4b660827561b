"""The best policy for the paper's market: all history, and exploration sized from the data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats
from fee_econ.display import number
from fee_econ.errors import (
    EstimationError,
    FeeEconWarning,
    SettingError,
    require_count,
    require_fraction,
)
from fee_econ.online.checks import Context, require_number
from fee_econ.online.models import revenue
from fee_econ.online.models.demand import (
    DemandClass,
    DemandModel,
    RefitSample,
    State,
    TooEarlyError,
)
from fee_econ.online.models.network import Network
from fee_econ.online.models.rows import RoundColumns
from fee_econ.online.models.tobit import TobitFit, fit_tobit, guess_response, supply_surprise
from fee_econ.online.policies.additivity import NOT_ADDITIVE, rejects_additivity
from fee_econ.online.policies.policy import Policy
from fee_econ.online.policies.shading import rounds_left, shaded_window

_SHORTEST_EPISODE = 2
_WARY_GROWTH = 3.0
_PATIENCE = 100
_STEP_UP = 2.0
_RECENT = 4_096
_COSTLY_BATCH = 50


def wanted_variation(fee_variance: float, free: float, rounds: float) -> float:
    """The total variation in cost at which one more unit saves as much revenue as it loses.

    Variation is the sum of squared random moves in cost, and a unit of it loses ``k``. With ``V``
    units, the estimate of the best fee has the sampling variance ``fee_variance / V``, and a round
    loses ``k`` times that. Supply adds `free` units a round. Over `rounds` more rounds the best
    ``V`` solves ``V (V + free * rounds) = fee_variance * rounds``.
    """
    half, total = free * rounds / 2, fee_variance * rounds
    return total / (half + math.sqrt(half**2 + total)) if total else 0.0


@dataclass(frozen=True, eq=False)
class PooledModel(DemandModel):
    """A censored fit, and the plan for exploring until the next one."""

    network: Network
    slope: float
    response: float
    demand_sd: float
    fee_cap: float
    shaded_window: int = 0
    variation: float = 0.0
    amplitude: float = 0.0
    explore_until: int = 0
    note: str = ""

    def intercept(self, features: Floats) -> Floats:
        return self.network(features)

    def best_fee(self, features: Floats, supply_intercept: Floats, supply_slope: Floats) -> Floats:
        margin = self.intercept(features) - supply_intercept
        return np.minimum(revenue.best_fee(margin, self.demand_sd), self.fee_cap)

    def to_state(self) -> State:
        return {f.name: getattr(self, f.name) for f in fields(self)[1:]}, self.network.to_arrays()


@dataclass(frozen=True, eq=False)
class _PooledDemand(DemandClass):
    policy: PooledPolicy

    def fit(self, sample: RefitSample) -> DemandModel:
        return self.policy._fit(sample)

    def restore(self, state: Mapping[str, Any], arrays: Mapping[str, Any]) -> DemandModel:
        return PooledModel(Network.from_arrays(arrays), **state)


@dataclass(eq=False, repr=False, kw_only=True)
class PooledPolicy(Policy):
    """Learns the fee from all past rounds, and explores only as much as will pay.

    Each time the history has grown by a fixed factor, it fits quantity to the features and to the
    supply intercept plus the fee, by censored (Tobit) likelihood. It then works out how much more
    variation in the fee is worth its cost over the rounds that remain, net of what supply noise
    gives free, and moves fees up or down by a share at random until it has that much. No setting
    is in units of price, apart from the fee range and the optional first fee.

    If sales fall in the rounds before its refits, as they do when a buyer games it, it leaves
    those rounds out, says so, and refits only when the history has tripled.

    It takes a unit of fee to lose the same number of sales in every round, and warns if its
    outcomes reject that. Where a fee loses a share of orders, use `ResponsePolicy`.

    Parameters
    ----------
    horizon, seed, min_fee, max_fee
        As for `Policy`. A longer horizon justifies more exploration.
    initial_fee
        Where to start, such as today's fee. Without it the first proposal is at zero, or as near
        as the fee range allows, so give it if that proposal is a large batch.
    max_perturbation
        The largest share by which exploration moves a fee.
    growth
        The factor by which the history grows between refits.
    hidden
        ReLU units beside the linear term. Zero makes demand linear in the features.
    penalty
        The weight decay of those units, in units of the noise and per root of the sample size.

    Examples
    --------
    >>> policy = PooledPolicy(horizon=10_000, max_fee=8.0, initial_fee=3.0)
    >>> fees = policy.propose([[0.2, 0.7], [0.9, 0.1]], [1.0, 1.4], 1.0)
    >>> policy.observe(price=[6.1, 6.8], quantity=[2.0, 1.5])
    >>> policy.rounds
    2
    """

    initial_fee: float | None = None
    max_perturbation: float = 0.25
    growth: float = 1.4
    hidden: int = 24
    penalty: float = 0.2

    def _configure(self) -> None:
        require_number("max_perturbation", self.max_perturbation)
        require_fraction("max_perturbation", self.max_perturbation)
        require_number("growth", self.growth, above=1)
        require_count("hidden", self.hidden, least=0)
        require_number("penalty", self.penalty, above=0)
        if self._high <= 0:
            raise SettingError(f"max_fee must be above 0 for any revenue; got {self.max_fee!r}.")
        if self.initial_fee is not None:
            require_number("initial_fee", self.initial_fee, least=0)
            if not self._low <= self.initial_fee <= self._high:
                raise SettingError(
                    f"initial_fee ({self.initial_fee}) lies outside the range from "
                    f"{self.min_fee} to {self.max_fee}."
                )

    def _demand_class(self) -> DemandClass:
        return _PooledDemand(self)

    def _schedule(self) -> int:
        return self.rounds + self._episode_length(self._model) if self.rounds else 1

    def _episode_length(self, model: DemandModel | None) -> int:
        # A buyer who shades demand does so before every refit, so she is given few.
        shaded = isinstance(model, PooledModel) and model.shaded_window
        growth = max(self.growth, _WARY_GROWTH) if shaded else self.growth
        return max(_SHORTEST_EPISODE, math.ceil((growth - 1) * self.rounds))

    def _choose(self, context: Context, normal: Floats) -> tuple[Floats, Floats]:
        share = np.full(len(normal), self.max_perturbation)
        if isinstance(model := self._model, PooledModel):
            greedy = model.best_fee(*context[:3])
            share = model.amplitude * (self.rounds + np.arange(len(normal)) < model.explore_until)
        else:
            # Every refit that found no sale halves the opening fee.
            greedy = np.full(len(normal), (self.initial_fee or 0.0) / 2 ** len(self._refits))
            if self.initial_fee is None and self._low <= 0 and len(normal) >= _COSTLY_BATCH:
                warnings.warn(
                    f"With no initial_fee, all {len(normal):,} rounds of this batch are charged "
                    "nothing. Start again with policy.fresh(initial_fee=...), such as today's fee.",
                    FeeEconWarning,
                    stacklevel=3,
                )
        # Two points give the most variance for a given largest move.
        greedy = np.clip(greedy, self._low, self._high)
        return greedy, np.where(normal < 0, -1.0, 1.0) * share * greedy + 0.0

    def observe(self, price: ArrayLike, quantity: ArrayLike) -> None:
        """As `Policy.observe`. It also warns, once, if the outcomes reject an additive response."""
        before = len(self._refits)
        super().observe(price, quantity)
        rejected = [NOT_ADDITIVE in refit.note for refit in self._refits]
        if any(rejected[before:]) and not any(rejected[:before]):
            warnings.warn(NOT_ADDITIVE, FeeEconWarning, stacklevel=2)

    def _task(self) -> tuple[DemandClass, RefitSample]:
        if not self._rows.quantity.any():
            error = TooEarlyError if self.rounds < _PATIENCE else EstimationError
            raise error("Nothing has sold yet. Check the quantities, or lower min_fee.")
        return self._demand_class(), RefitSample(self._rows, 0.0, self._model, self._fit_seed)

    def _fit(self, sample: RefitSample) -> PooledModel:
        rows, note = sample.rows, ""
        ends = [refit.round for refit in self._refits] + [self.rounds]
        if window := shaded_window(rows.quantity, ends):
            rows = rows.take(rounds_left(ends) > window)
            note = (
                f"Sales fell in the last {window} rounds before refits, so "
                f"{self.rounds - len(rows.fee):,} rounds were left out of the fit."
            )
        last = sample.previous
        fit = fit_tobit(
            rows,
            hidden=self.hidden,
            penalty=self.penalty,
            previous=TobitFit(last.network, last.response, last.demand_sd)
            if isinstance(last, PooledModel)
            else None,
            seed=sample.seed,
        )
        if rejects_additivity(rows, fit):
            note = f"{note} {NOT_ADDITIVE}".strip()
        # An early fit can be far out, so fees climb in steps from the highest that has sold.
        sold = rows.quantity > 0
        opening = rows.quantity[sold].mean() / guess_response(rows) / 2
        model = PooledModel(
            fit.network,
            float(rows.supply_slope.mean() - 1 / fit.response),
            fit.response,
            fit.demand_sd,
            float(_STEP_UP * max(rows.fee[sold].max(), opening)),
            shaded_window=window,
            note=note,
        )
        return self._plan(model, rows)

    def _plan(self, model: PooledModel, rows: RoundColumns) -> PooledModel:
        """The model with its plan for exploring."""
        recent = rows.take(slice(-_RECENT, None))
        selling = float(np.mean(recent.quantity > 0))
        free = selling * float(np.mean(supply_surprise(recent, model.network) ** 2)) / 4
        moved = (rows.fee - rows.greedy)[rows.quantity > 0]
        variation = float(moved @ moved + free * len(rows.fee))

        # An error of δ in k moves the best fee by δ / 2. That matters only where the band allows.
        best = model.best_fee(recent.features, recent.supply_intercept, recent.supply_slope)
        doubt = model.demand_sd / math.sqrt(variation) if variation else np.inf
        open_ = (best * (1 - doubt) < self._high) & (best * (1 + doubt) > self._low)
        fee_variance = float(np.mean(best**2 * open_)) * model.demand_sd**2 / 4
        length = self._episode_length(model)
        remaining = max(self.horizon - self.rounds, length)
        shortfall = wanted_variation(fee_variance, free, remaining) - variation
        power = float(np.mean(np.clip(best, self._low, self._high) ** 2))
        if shortfall <= 0 or not power:
            return replace(model, variation=variation)
        amplitude = min(self.max_perturbation, math.sqrt(shortfall / (length * power)))
        until = self.rounds + round(shortfall / (amplitude**2 * power))
        return replace(model, variation=variation, amplitude=amplitude, explore_until=until)

    @property
    def slope_std_error(self) -> float | None:
        """A rough standard error of `slope`, from the random variation in supply and fees alone.

        It is infinite while there has been none, and None before the first fit.
        """
        if not isinstance(model := self._model, PooledModel):
            return None
        if not model.variation:
            return math.inf
        return model.demand_sd / (model.response * math.sqrt(model.variation))

    def _details(self) -> list[tuple[str, str]]:
        if not isinstance(model := self._model, PooledModel):
            return []
        exploring = self.rounds < model.explore_until
        return [
            ("Its standard error", f"about {number(self.slope_std_error or 0.0, 2)}"),
            ("Exploration", f"±{model.amplitude:.1%} of the fee" if exploring else "none"),
        ]
