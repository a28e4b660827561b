"""The chance that a pilot gives a linear fit a strong instrument, or a precise slope."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from fee_econ.arrays import Floats, Ints
from fee_econ.display import number
from fee_econ.errors import InfeasibleError
from fee_econ.estimators.controls import FEE, PRICE, QUANTITY, Partialled, partial_out
from fee_econ.experiments.pilots.result import Forecast
from fee_econ.experiments.pilots.schedule import FEWEST_BLOCKS, LONGEST, Assignment
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.reference import normal_quantile
from fee_econ.panel import MarketPanel


def normal_draws(seed: int) -> Floats:
    """Five rows of quasi-random standard normals: two for the truth, three for sampling error."""
    return stats.norm.ppf(stats.qmc.Sobol(5, seed=seed).random_base2(13)).T


def square_root(covariance: Floats) -> Floats:
    """A matrix R with R R' equal to `covariance`, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


@dataclass(frozen=True, eq=False)
class PilotResiduals:
    """What a pilot's signal must be heard over: price and quantity, net of the controls.

    `covariance` is that of their sums over a block, a row, so it includes their persistence.
    """

    covariance: Floats
    dispersion: float
    n_blocks: int
    n_controls: int
    mean_quantity: float
    rows_per_period: float
    blocks_per_period: float

    @classmethod
    def measure(cls, net: Partialled, blocks: Ints) -> PilotResiduals:
        """The noise of past rows, where rows of one block would share a draw."""
        sums = np.array([np.bincount(blocks, net.residuals[:, i]) for i in (PRICE, QUANTITY)])
        n_controls, squares = net.n_controls or 0, sums[1] ** 2
        n_periods = (int(net.panel.periods.max()) + 1) / net.panel.time_axis.open_share
        return cls(
            covariance=sums @ sums.T / (len(blocks) - n_controls),
            dispersion=float(squares.std() / squares.mean()),
            n_blocks=len(squares),
            n_controls=n_controls,
            mean_quantity=float(np.abs(net.panel.quantities).mean()),
            rows_per_period=len(blocks) / n_periods,
            blocks_per_period=len(squares) / n_periods,
        )


@dataclass(frozen=True, eq=False)
class PowerModel:
    """Simulates the pilot's estimates for draws of the fee's true effects on price and quantity."""

    effects: Floats
    sampling_draws: Floats
    noise: PilotResiduals
    band: float
    strength: float
    precision: float | None
    level: float

    def chance(self, periods: int) -> float:
        """The share of draws in which quantity falls, the F is reached and the slope is precise."""
        noise = self.noise
        rows, blocks = periods * noise.rows_per_period, periods * noise.blocks_per_period
        if blocks < FEWEST_BLOCKS or rows < 2 * noise.n_controls:
            return 0.0
        information = (rows - noise.n_controls) * self.band**2
        errors = square_root(noise.covariance / information) @ self.sampling_draws[:2]
        on_price, on_quantity = self.effects + errors
        # Both the past and the pilot measure the noise with error.
        spread = noise.dispersion * np.sqrt(1 / noise.n_blocks + 1 / blocks)
        variance = np.exp(spread * self.sampling_draws[2]) / information
        success = on_quantity < -np.sqrt(self.strength * noise.covariance[1, 1] * variance)
        if self.precision is not None:
            mix = np.array([np.ones_like(on_price), -on_price / on_quantity])
            residual = np.einsum("in,ij,jn->n", mix, noise.covariance, mix).clip(0)
            margin = stats.t.ppf((1 + self.level) / 2, blocks - 1) * np.sqrt(residual * variance)
            success &= margin <= self.precision * np.abs(on_quantity)
        return float(success.mean())

    def margin(self, periods: int) -> float:
        """The margin of error of the fall in quantity, as a share of mean quantity."""
        noise = self.noise
        information = max(periods * noise.rows_per_period - noise.n_controls, 1e-9) * self.band**2
        error = np.sqrt(noise.covariance[1, 1] / information) / noise.mean_quantity
        return float(normal_quantile(self.level) * error)

    def periods_for(self, power: float, hold: int) -> int | None:
        """The fewest periods, in whole blocks of `hold`, with this chance; None if none will do."""
        short, enough = 0, LONGEST // hold
        if self.chance(enough * hold) < power:
            return None
        while enough - short > 1:
            middle = (short + enough) // 2
            short, enough = (
                (short, middle) if self.chance(middle * hold) >= power else (middle, enough)
            )
        return enough * hold


def _effects(
    net: Partialled, response: float | None, slope: float | None, draws: Floats
) -> tuple[Floats, Floats]:
    """The fee's effects on price and quantity as a column, and draws of what they may truly be."""
    if response is not None:
        assumed = np.array([[-response * (slope or 0.0)], [-response]])
        return assumed, assumed
    if net.redundant([net.panel.fee]):
        raise InfeasibleError(
            "The fee never varied beyond the controls, so the past says nothing of the response. "
            "Give response=, the smallest fall in quantity for a unit of fee worth detecting."
        )
    past = ReducedForm.estimate(net.price, net.quantity, net.residuals[:, [FEE]], net.adjust_df(1))
    estimate = np.array([past.on_outcome, past.on_treatment])
    return estimate, estimate + square_root(past.joint) @ draws


@dataclass(frozen=True, eq=False)
class StrengthGoal:
    """Sizes a pilot for a first-stage F and, if asked, a precise slope. See `design_pilot`."""

    panel: MarketPanel
    strength: float
    precision: float | None
    response: float | None
    slope: float | None
    cov: str
    level: float

    def __str__(self) -> str:
        precise = f" and the slope to within ±{number(self.precision)}" if self.precision else ""
        return f"first-stage F above {self.strength:.1f}{precise}"

    def size(self, assignment: Assignment, power: float, periods: int | None = None) -> Forecast:
        """What to expect of a pilot of the length needed, or of `periods`."""
        panel, band, hold = self.panel, assignment.band, assignment.hold
        net = partial_out(panel.replace(instruments=[]), self.cov, None)
        net.require_quantity_variation()
        blocks = pd.factorize(panel.periods // hold * len(panel) + panel.markets)[0]
        # The length must not depend on the seed of the schedule.
        draws, noise = normal_draws(seed=0), PilotResiduals.measure(net, blocks)
        estimate, plausible = _effects(net, self.response, self.slope, draws[:2])
        model = PowerModel(
            plausible, draws[2:], noise, band, self.strength, self.precision, self.level
        )
        periods = periods or model.periods_for(power, hold)
        if_right = replace(model, effects=estimate).periods_for(power, hold)
        if periods is None or if_right is None:
            raise InfeasibleError(
                f"No pilot reaches its goal with chance {power:.0%}: the chance that the fee "
                f"lowers quantity at all is {np.mean(plausible[1] < 0):.0%} on this evidence. Give "
                "response=, the smallest fall in quantity for a unit of fee worth detecting, or "
                "ask for less."
            )
        source = "estimated from past fees, which may not have been random"
        notes = [f"The response is {'assumed' if self.response else source}."]
        if model.chance(periods) and not model.chance(periods - hold):
            notes.append(
                "This is the least that can fit the controls; a narrower swing would cost less."
            )
        drop = -float(estimate[1, 0])
        return Forecast(
            odds=model,
            periods=periods,
            periods_if_estimate_holds=if_right,
            response=drop,
            cost_per_row=drop * band**2,
            cost_range=np.quantile(-plausible[1], [0.025, 0.975]) * band**2,
            revenue_per_row=float(np.mean(panel.fees * panel.quantities)),
            rows_per_period=noise.rows_per_period,
            notes=tuple(notes),
        )
