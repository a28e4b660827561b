"""The paper's policies: Action-as-Instrument, and its adaptive wrapper."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fee_econ.arrays import Floats
from fee_econ.display import number
from fee_econ.errors import EstimationError, SettingError, require_count
from fee_econ.online.checks import Context, require_number
from fee_econ.online.models.demand import DemandClass, RefitSample
from fee_econ.online.models.learners import as_demand_class
from fee_econ.online.models.rows import RoundColumns
from fee_econ.online.policies.policy import Policy


def act(
    greedy: ArrayLike, rounds_in_episode: ArrayLike, normal: ArrayLike, scale: float = 1.0
) -> tuple[Floats, Floats]:
    """The paper's ``Act``: the two parts of a fee, which add up to it before any bound applies.

    Parameters
    ----------
    greedy
        The fee that maximises estimated revenue. A negative one is raised to zero.
    rounds_in_episode
        ``|D|``, the rounds already collected for the next refit.
    normal
        Standard normal draws.
    scale
        The perturbation has variance ``scale**2 / sqrt(|D| + 1)``. Zero turns it off.
    """
    sd = scale / np.sqrt(np.sqrt(np.asarray(rounds_in_episode, dtype=float) + 1))
    return np.maximum(np.asarray(greedy, dtype=float), 0.0), sd * np.asarray(normal) + 0.0


@dataclass(eq=False, repr=False, kw_only=True)
class EpisodicPolicy(Policy):
    """Random fees until a first fit; then each fit uses only the rounds since the one before."""

    demand: Any = "mlp"
    warmup_fee: float = 5.0
    truncate_slope: bool = True

    def _configure(self) -> None:
        require_number("warmup_fee", self.warmup_fee, above=0)
        self.demand = as_demand_class(self.demand)

    def _demand_class(self) -> DemandClass:
        return self.demand

    @property
    def _episode_start(self) -> int:
        return next((r.round for r in reversed(self._refits) if r.status == "fitted"), 0)

    def _perturbation_scale(self) -> float:
        return 0.0

    def _choose(self, context: Context, normal: Floats) -> tuple[Floats, Floats]:
        if self._model is None:
            low = min(max(self._low, 0.0), self._high)
            half = (min(low + self.warmup_fee, self._high) - low) / 2
            return np.full(len(normal), low + half), half * (2 * ndtr(normal) - 1)
        greedy = self._model.best_fee(*context[:3])
        collected = self.rounds - self._episode_start + np.arange(len(normal))
        return act(greedy, collected, normal, self._perturbation_scale())

    def _instrument(self, rows: RoundColumns) -> Floats:
        raise NotImplementedError

    def _slope(self, rows: RoundColumns) -> float:
        if not rows.quantity.any():
            # The intercept is still refitted, which halves fees that were too high for any sale.
            return self.slope or 0.0
        instrument = self._instrument(rows)
        # The intercept is that of the model which set these fees, and zero before there was one.
        known = 0.0 if self._model is None else self._model.intercept(rows.features)
        moved = float(np.sum(rows.quantity * instrument))
        size = np.sum(rows.quantity * (np.abs(rows.fee) + np.abs(rows.supply_intercept)))
        if abs(moved) <= 1e-12 * size:
            raise EstimationError(
                "Neither supply nor the fee varied at random, so the demand slope cannot be "
                "estimated. Let the policy explore."
            )
        slope = float(np.sum((rows.price - known) * instrument)) / moved
        return min(slope, 0.0) if self.truncate_slope else slope

    def _task(self) -> tuple[DemandClass, RefitSample]:
        rows = self._rows.take(slice(self._episode_start, None))
        return self.demand, RefitSample(rows, self._slope(rows), self._model, self._fit_seed)


@dataclass(eq=False, repr=False, kw_only=True)
class DoublingPolicy(EpisodicPolicy):
    """A warm-up, and then episodes of 2, 4, 8, … rounds."""

    warmup: int = 10
    min_rounds: int = 100

    def _configure(self) -> None:
        super()._configure()
        require_count("warmup", self.warmup, least=2)
        require_count("min_rounds", self.min_rounds, least=2)

    def _schedule(self) -> int:
        if not self._refits:
            return self.warmup
        # After a batch that ran past a boundary, a stub of an episode must not replace its fit.
        previous = self._refits[-2].round if len(self._refits) > 1 else self.rounds
        earliest = self.rounds + max(self.min_rounds, (self.rounds - previous) // 2)
        boundary, length = self.warmup, 2
        while boundary < earliest:
            boundary, length = boundary + length, 2 * length
        return boundary


@dataclass(eq=False, repr=False, kw_only=True)
class _InstrumentedPolicy(DoublingPolicy):
    perturbation_scale: float = 1.0
    doubly_robust: bool = True

    def _configure(self) -> None:
        super()._configure()
        require_number("perturbation_scale", self.perturbation_scale, least=0)

    def _instrument(self, rows: RoundColumns) -> Floats:
        if not self.doubly_robust:
            return rows.fee
        # The paper's f̂(x) − 2a − α̂₀, from its recorded parts: that form fails for a clipped fee.
        shock = rows.supply_intercept - rows.supply_intercept.mean()
        instrument = shock - 2 * rows.drawn_perturbation
        return instrument - instrument.mean() if self._model is None else instrument


@dataclass(eq=False, repr=False, kw_only=True)
class AaI(_InstrumentedPolicy):
    r"""Action-as-Instrument (Ai, Simchi-Levi and Zhu): the platform's own fee identifies demand.

    Episodes double in length. After each, the policy estimates from that episode alone

    .. math:: \hat\beta = \frac{\sum_i (P_i - \hat f(x_i)) z_i}{\sum_i Q_i z_i},

    where :math:`\hat f` set the episode's fees and :math:`z` is the supply shock less twice the
    perturbation. It then fits :math:`\hat f` to :math:`P - \hat\beta Q`. Fees come from `act`.

    Parameters
    ----------
    horizon, seed, min_fee, max_fee
        As for `Policy`.
    demand
        ``"mlp"``, ``"linear"``, an `MLPDemand`, any scikit-learn regressor, or a ``DeepIV``.
    explore
        Whether to perturb fees. The paper does so exactly when supply has no noise.
    perturbation_scale
        The perturbation has variance ``perturbation_scale**2 / sqrt(|D| + 1)``, where ``|D|``
        counts the rounds since the last fit. The theory has 1, and the experiments 10.
    warmup, warmup_fee
        The first fit follows `warmup` rounds of fees drawn uniformly from a range of width
        `warmup_fee` at the bottom of the fee range.
    min_rounds
        Later refits need this many rounds. Shorter episodes are joined.
    doubly_robust
        False uses the fee itself as :math:`z`, as in the paper's ablation.
    truncate_slope
        Cut a positive estimate of the slope to zero.
    """

    explore: bool = True

    def _perturbation_scale(self) -> float:
        return self.perturbation_scale if self.explore else 0.0


@dataclass(eq=False, repr=False, kw_only=True)
class AAaI(_InstrumentedPolicy):
    """Adaptive `AaI`: a test of supply variance decides, once, whether to perturb fees.

    Parameters
    ----------
    horizon, seed, min_fee, max_fee
        As for `Policy`.
    warmup
        The paper's ``T₀``: rounds of random fees, which serve the test and the first fit.
    threshold
        Fees are perturbed unless the supply intercept's variance over the warm-up exceeds
        ``threshold / sqrt(horizon)``. The theory has 2, and the experiments 10.
    demand, perturbation_scale, warmup_fee, min_rounds, doubly_robust, truncate_slope
        As for `AaI`.
    """

    warmup: int = 100
    threshold: float = 2.0

    def _configure(self) -> None:
        super()._configure()
        require_number("threshold", self.threshold, least=0)
        if self.perturbation_scale == 0:
            raise SettingError("perturbation_scale must be above 0. To never perturb, use AaI.")

    @property
    def supply_variance(self) -> float | None:
        """The variance of the supply intercept over the warm-up. None until that ends."""
        if self.rounds < self.warmup:
            return None
        return float(self._rows.supply_intercept[: self.warmup].var())

    @property
    def explore(self) -> bool | None:
        """Whether the test found too little supply noise to learn from. None before the test."""
        variance = self.supply_variance
        return None if variance is None else bool(variance <= self.threshold / self.horizon**0.5)

    def _perturbation_scale(self) -> float:
        return self.perturbation_scale if self.explore else 0.0

    def _details(self) -> list[tuple[str, str]]:
        if self.supply_variance is None:
            return [("Supply variance", "not yet tested")]
        verdict = "too small, so fees are perturbed" if self.explore else "enough to learn from"
        return [("Supply variance", f"{number(self.supply_variance)}: {verdict}")]
