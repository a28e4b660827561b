"""Simple policies to measure the others against."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import SettingError, require_count
from fee_econ.online.checks import Context, require_number
from fee_econ.online.models.demand import residual
from fee_econ.online.models.rows import RoundColumns
from fee_econ.online.policies.aai import DoublingPolicy, EpisodicPolicy
from fee_econ.online.policies.policy import Policy


@dataclass(eq=False, repr=False, kw_only=True)
class FixedFee(Policy):
    """The same fee in every round.

    Parameters
    ----------
    horizon, seed, min_fee, max_fee
        As for `Policy`.
    fee
        The fee, within the fee range.
    """

    fee: float

    def _configure(self) -> None:
        require_number("fee", self.fee)
        if not self._low <= self.fee <= self._high:
            raise SettingError(
                f"fee ({self.fee}) lies outside the range from {self.min_fee} to {self.max_fee}."
            )

    def _choose(self, context: Context, normal: Floats) -> tuple[Floats, Floats]:
        return np.full(len(normal), float(self.fee)), np.zeros(len(normal))


@dataclass(eq=False, repr=False, kw_only=True)
class NaiveRegression(DoublingPolicy):
    """`AaI`'s episodes with a least-squares slope and no exploration. It is confounded.

    Parameters
    ----------
    horizon, seed, min_fee, max_fee
        As for `Policy`.
    demand, warmup, warmup_fee, min_rounds, truncate_slope
        As for `AaI`.
    """

    def _instrument(self, rows: RoundColumns) -> Floats:
        # Least squares is the estimator whose instrument is quantity itself, net of the controls.
        if self._model is None:
            return rows.quantity - rows.quantity.mean()
        controls = np.column_stack([rows.features, self._model.intercept(rows.features)])
        return residual(rows.quantity, controls)


@dataclass(eq=False, repr=False, kw_only=True)
class ExploreThenCommit(EpisodicPolicy):
    """Random fees, one instrumental-variable fit, and its greedy fee ever after.

    Parameters
    ----------
    horizon, seed, min_fee, max_fee
        As for `Policy`.
    warmup
        Rounds of random fees. By default ``4 * sqrt(horizon)``, and at least 20.
    demand, warmup_fee, truncate_slope
        As for `AaI`.
    """

    warmup: int | None = None

    def _configure(self) -> None:
        super()._configure()
        if self.warmup is not None:
            require_count("warmup", self.warmup, least=2)

    def _schedule(self) -> int | None:
        if self._model is not None:
            return None
        return self.rounds + (self.warmup or max(20, math.ceil(4 * self.horizon**0.5)))

    def _instrument(self, rows: RoundColumns) -> Floats:
        return residual(rows.fee + rows.supply_intercept, rows.features)
