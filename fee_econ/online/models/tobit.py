"""Demand by censored likelihood: a linear term plus a small penalised ReLU network.

With ``k = 1 / (α₁ − β)``, quantity is ``max(0, k f(x) − k cost + noise)``, where the cost is the
supply intercept plus the fee. The cost is set before the demand shock, so this regression is not
confounded, and a round with no sale enters as the probability of no sale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError
from fee_econ.online.models.demand import residual, with_ones
from fee_econ.online.models.network import Network, standardiser
from fee_econ.online.models.rows import RoundColumns

_ROUNDS_FOR_FEATURES, _ROUNDS_FOR_NETWORK, _ROUNDS_FOR_INSTRUMENTS = 12, 100, 1_000
_RIDGE = 1.0
_RESPONSE_PRIOR_SD = 1.0
_NOISE_PRIOR = 0.1
_ITERATIONS = 50
_BLOCK = 4_096


class TobitFit(NamedTuple):
    """The demand intercept, the sales lost to one more unit of fee, and the shock's size."""

    network: Network
    response: float
    demand_sd: float


def guess_response(rows: RoundColumns) -> float:
    """A first guess at ``k`` in the data's own units: an elasticity of -2 at the first sales."""
    first = rows.take(np.flatnonzero(rows.quantity > 0)[:4])
    quantity = first.quantity.mean()
    steepness = first.supply_slope.mean() + np.abs(first.price).mean() / (2 * quantity)
    return float(1 / steepness if steepness > 0 else quantity)


class _Likelihood:
    """The penalised loss a round and its gradient, in units of the noise.

    The parameters are the log precision, log k, the linear term, and the network's two layers.
    """

    def __init__(self, rows: RoundColumns, inputs: Floats, hidden: int, penalty: float) -> None:
        self.n, self.hidden, self.penalty = len(inputs), hidden, penalty
        self.sold = rows.quantity > 0
        self.unsold = np.flatnonzero(~self.sold)
        self.quantity, self.level = rows.quantity, rows.quantity.mean()
        self.typical_sale = rows.quantity[self.sold].mean()
        self.log_guess = np.log(guess_response(rows))
        # Greedy fees follow the features. Taking that part out keeps the problem well conditioned.
        cost = rows.supply_intercept + rows.fee
        ridge = np.diag(np.append(np.full(inputs.shape[1] - 1, _RIDGE), 0.0))
        self.usual_cost = np.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ cost)
        self.tilt = (rows.supply_slope - rows.supply_slope.mean())[self.sold]
        self.cost = cost - inputs @ self.usual_cost
        self.cost[self.sold] += self.tilt * rows.quantity[self.sold]
        self.inputs = np.asfortranarray(inputs)
        self.blocks = [
            (slice(at, at + _BLOCK), np.ascontiguousarray(inputs[at : at + _BLOCK].T, np.float32))
            for at in range(0, self.n if hidden else 0, _BLOCK)
        ]

    def unpack(self, theta: Floats) -> tuple[float, float, Floats, Floats, Floats]:
        width = self.inputs.shape[1]
        linear, outer, inner = np.split(theta[2:], [width, width + self.hidden])
        return np.exp(theta[0]), np.exp(theta[1]), linear, outer, inner.reshape(self.hidden, width)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        precision, response, linear, outer, inner = self.unpack(theta)
        outcome = precision * (self.quantity - self.level + response * self.cost)
        error = outcome - self.inputs @ linear
        inner32, outer32 = inner.astype(np.float32), outer.astype(np.float32)
        active = []
        for rows, block in self.blocks:
            units = inner32 @ block
            active.append(units > 0)
            units *= active[-1]
            error[rows] -= outer32 @ units

        score, low = error.copy(), error[self.unsold]
        log_chance = log_ndtr(low)
        score[self.unsold] = -np.exp(-0.5 * low**2 - log_chance) / np.sqrt(2 * np.pi)
        stretch = 1 + response * self.tilt
        prior_noise = (_NOISE_PRIOR * self.typical_sale * precision) ** 2
        prior_response = (theta[1] - self.log_guess) / _RESPONSE_PRIOR_SD
        sales = len(self.tilt) + 1
        loss = (
            0.5 * (error @ error - low @ low + prior_noise + prior_response**2)
            - sales * theta[0]
            - np.log(stretch).sum()
            - log_chance.sum()
            + 0.5 * _RIDGE * linear[:-1] @ linear[:-1]
            + 0.5 * self.penalty * (outer @ outer + np.sum(inner**2))
        )

        through_units = np.zeros_like(inner)
        for (rows, block), on in zip(self.blocks, active, strict=True):
            through_units += on.astype(np.float32) @ (block * score[rows].astype(np.float32)).T
        gradient = [
            [score @ outcome - sales + prior_noise],
            [
                response * (precision * score @ self.cost - np.sum(self.tilt / stretch))
                + prior_response / _RESPONSE_PRIOR_SD
            ],
            _RIDGE * np.append(linear[:-1], 0.0) - score @ self.inputs,
            self.penalty * outer - np.sum(inner * through_units, axis=1),
            (self.penalty * inner - outer[:, None] * through_units).ravel(),
        ]
        return float(loss) / self.n, np.concatenate(gradient) / self.n


def _starting_units(
    previous: TobitFit | None, hidden: int, width: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The last fit's live units, and new ones in place of those that the penalty removed."""
    inner = rng.normal(size=(hidden, width)) * 0.3 / np.sqrt(width)
    outer = rng.choice([-0.03, 0.03], hidden)
    if hidden and previous is not None and previous.network.layers:
        old_inner, old_outer = previous.network.layers[0].T, previous.network.layers[1][:-1, 0]
        alive = np.abs(old_outer) * np.linalg.norm(old_inner, axis=1) > 0.01
        inner[alive], outer[alive] = old_inner[alive], old_outer[alive]
    return outer, inner


def _maximise(
    rows: RoundColumns,
    previous: TobitFit | None,
    hidden: int = 0,
    penalty: float = 0.0,
    seed: int = 0,
    known_response: float | None = None,
) -> TobitFit:
    """Maximise the penalised likelihood by L-BFGS, starting from the `previous` fit."""
    n = len(rows.fee)
    centre, spread = standardiser(rows.features)
    inputs = with_ones((rows.features - centre) / spread * (n >= _ROUNDS_FOR_FEATURES))
    hidden = hidden if n >= _ROUNDS_FOR_NETWORK and len(centre) else 0
    # A penalty that grows as √n admits a unit only when it explains more than noise would.
    likelihood = _Likelihood(rows, inputs, hidden, penalty * np.sqrt(n))

    # Demand slopes down, so k is below 1 / α₁.
    limit = likelihood.log_guess + np.array([-12.0, 12.0])
    if (supply_slope := rows.supply_slope.mean()) > 0:
        limit[1] = min(limit[1], np.log(0.999 / supply_slope))
    if known_response is not None:
        limit[:] = np.log(known_response)
    log_response = np.clip(np.log(previous.response) if previous else likelihood.log_guess, *limit)
    outer, inner = _starting_units(previous, hidden, inputs.shape[1], np.random.default_rng(seed))
    outcome = rows.quantity - likelihood.level + np.exp(log_response) * likelihood.cost
    noise = previous.response * previous.demand_sd if previous else likelihood.typical_sale / 2
    unexplained = outcome / noise - np.maximum(inputs @ inner.T, 0) @ outer
    linear = np.linalg.solve(
        inputs.T @ inputs + _RIDGE * np.eye(inputs.shape[1]), inputs.T @ unexplained
    )
    start = np.concatenate([[-np.log(noise), log_response], linear, outer, inner.ravel()])
    bounds = [(start[0] - 12, start[0] + 12), tuple(limit)] + [(None, None)] * (len(start) - 2)
    # The loss has kinks, so L-BFGS ends at its budget or in a line search. Both are usable fits.
    found = minimize(
        likelihood,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": _ITERATIONS, "ftol": 1e-3 / max(n, 1_000), "gtol": 1e-7},
    )
    if not (np.isfinite(found.fun) and np.isfinite(found.x).all()):
        raise EstimationError("The likelihood is not finite. Check the log for absurd values.")

    precision, response, linear, outer, inner = likelihood.unpack(found.x)
    demand_sd = float(1 / (precision * response))
    linear = linear * demand_sd + likelihood.usual_cost
    linear[-1] += likelihood.level / response
    layers = (np.ascontiguousarray(inner.T), np.append(outer, 0.0)[:, None]) if hidden else ()
    return TobitFit(Network(centre, spread, linear, layers, demand_sd), float(response), demand_sd)


def supply_surprise(rows: RoundColumns, network: Network) -> Floats:
    """The part of the supply intercept that the network's view of the features cannot explain.

    It is scaled up for the degrees of freedom used, so that its mean square is unbiased.
    """
    n, controls = len(rows.fee), rows.features
    if network.layers:
        scaled = with_ones((rows.features - network.centre) / network.spread)
        controls = np.column_stack([controls, np.maximum(scaled @ network.layers[0], 0)])
    if n < 2 * controls.shape[1] + 2:
        controls = controls[:, :0]
    if np.ptp(rows.supply_intercept) == 0:
        return np.zeros(n)
    return residual(rows.supply_intercept, controls) * np.sqrt(n / (n - controls.shape[1] - 1))


def _instrumented_response(rows: RoundColumns, previous: TobitFit) -> float:
    """``k`` from the perturbations and supply shocks alone, by a control function.

    Greedy fees copy the shape of demand. In a joint fit they stand in for whatever the penalty
    keeps the network from fitting, and that drags ``k`` towards zero as the history grows.
    """
    controls = np.column_stack([rows.features, previous.network(rows.features)])
    instruments = [rows.drawn_perturbation, supply_surprise(rows, previous.network)]
    chosen = residual(rows.supply_intercept + rows.fee, np.column_stack([controls, *instruments]))
    return _maximise(rows._replace(features=np.column_stack([controls, chosen])), previous).response


def fit_tobit(
    rows: RoundColumns, *, hidden: int, penalty: float, previous: TobitFit | None, seed: int
) -> TobitFit:
    """Fit demand to `rows`. With enough of them, ``k`` is settled first, by instruments."""
    response = None
    if previous is not None and len(rows.fee) >= _ROUNDS_FOR_INSTRUMENTS:
        response = _instrumented_response(rows, previous)
    return _maximise(rows, previous, hidden, penalty, seed, response)
