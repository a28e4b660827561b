"""Chooses one day's fees: the best by the model, and a random step where doubt makes it pay."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import InfeasibleError
from fee_econ.online.policies.response.settings import ResponseSettings
from fee_econ.panel import MarketPanel
from fee_econ.pricing.constraints import Problem
from fee_econ.pricing.evidence import DrawnEvidence
from fee_econ.pricing.solver import solve
from fee_econ.protocols import OrderResponse

# Steps and reach are shares of what an order earns. A step of x loses about x² / 2 of earnings.
_LEAST_STEP, _MOST_STEP = 0.06, 0.25
_BEYOND_TESTED = 0.25
_DRAWS = 24


class ExplorationBudget(NamedTuple):
    """Exploring may cost `eagerness` times what doubt is expected to lose.

    It costs at least the share `least_share` of earnings, and in all at most `allowance`.
    """

    eagerness: float
    least_share: float
    allowance: float


class FeeLottery(NamedTuple):
    """Each round posts `down` or `up`, alike in chance, with probability `chance`; else `greedy`.

    `cost` is the expected loss from that. The rest are the model's forecasts, if there is one.
    """

    greedy: Floats
    down: Floats
    up: Floats
    chance: Floats
    cost: Floats
    response: OrderResponse | None = None
    scale: Floats | float = np.nan


def _steps(
    settings: ResponseSettings, greedy: Floats, size: Floats, reach: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """The allowed fees about `size` below and above, and at least one notch of any grid."""
    notch = 1e-6 * (settings.max_fee - settings.min_fee)
    down = np.minimum(settings._nearest(greedy - size), settings._next_allowed(greedy - notch, -1))
    up = np.maximum(settings._nearest(greedy + size), settings._next_allowed(greedy + notch, 1))
    return np.clip(down, *reach), np.clip(up, *reach)


def opening_offer(
    settings: ResponseSettings, standing: Floats, reach: tuple[Floats, Floats]
) -> FeeLottery:
    """Steps around the `standing` fees. With no model their cost is unknown, so a budget waits."""
    greedy = np.clip(settings._nearest(standing), *reach)
    scale = settings._scale(settings.objective.of(greedy, settings.basket or 0.0))
    down, up = _steps(settings, greedy, _MOST_STEP * scale, reach)
    chance = np.minimum(1, (2 * _MOST_STEP * scale / np.maximum(up - down, 1e-12)) ** 2)
    return FeeLottery(greedy, down, up, chance * (settings.budget is None), np.zeros(len(greedy)))


def best_fees(
    settings: ResponseSettings,
    rows: MarketPanel,
    response: OrderResponse,
    tried: Floats,
    reach: tuple[Floats, Floats],
) -> Floats:
    """The plan for these rounds, no further than a little beyond the fees lately `tried`.

    A mean or a limit on lost orders that is out of today's reach is approached.
    """
    ends = []
    for side, tested in zip((-1, 1), tried, strict=True):
        beyond = _BEYOND_TESTED * settings._scale(settings.objective.per_order(response, tested))
        ends.append(np.clip(settings._next_allowed(tested + side * beyond, side), *reach))
    low, high = ends
    mean = settings.mean_fee
    if mean is not None and not low.mean() < mean < high.mean():
        return low if mean <= low.mean() else high
    rules = replace(settings.rules, min_fee=None, mean_fee=mean)
    evidence = DrawnEvidence(rows, response)
    try:
        fees = solve(Problem(evidence, settings.objective, rules, (low, high)), response).fees
    except InfeasibleError:
        fees = low if mean is None else np.full(len(low), mean)
    return np.clip(settings._nearest(fees), low, high)


def model_offer(
    settings: ResponseSettings,
    response: OrderResponse,
    greedy: Floats,
    reach: tuple[Floats, Floats],
    exploration: ExplorationBudget,
    seed: int,
) -> FeeLottery:
    """Steps around the `greedy` fees, of a size that the doubt about each round is worth."""
    objective = settings.objective
    scale = settings._scale(objective.per_order(response, greedy))
    probes = greedy + np.outer([-1, 1], _LEAST_STEP * scale)
    per_order = np.array([objective.per_order(response, fees) for fees in probes])
    orders = np.array([each.orders(probes) for each in (response, *response.draws(_DRAWS, seed))])
    at_stake = np.maximum(orders[0].mean(axis=0) * scale, 1e-300)
    # In these units, a fee at which earnings have a gradient of g loses about g² / 2 of them.
    sensitivity = np.log(orders[:, 1] / orders[:, 0]) / (2 * _LEAST_STEP * scale)
    gradient = np.diff(per_order, axis=0) / (2 * _LEAST_STEP * scale) + sensitivity * scale
    lowest, highest = settings._nearest(np.array([-np.inf, np.inf]))
    missed = np.where(greedy >= highest, np.minimum(gradient[1:], 0), gradient[1:] - gradient[0])
    missed = np.where(greedy <= lowest, np.maximum(gradient[1:], 0), missed)
    share = np.maximum(
        exploration.eagerness * np.mean(missed**2, axis=0) / 2, exploration.least_share
    )
    share = np.minimum(share, _MOST_STEP**2 / 2)
    share *= min(1.0, exploration.allowance / (share @ at_stake))

    # At an edge of the band a step costs its size and teaches its square, so it is large and rare.
    inside = (lowest < greedy) & (greedy < highest)
    size = np.where(inside, np.maximum(np.sqrt(2 * share), _LEAST_STEP), _MOST_STEP)
    down, up = _steps(settings, greedy, scale * size, reach)
    best, below, above = (objective.earnings(response, fees) for fees in (greedy, down, up))
    # Curvature is hard to learn, so a step is never taken to cost less than in the simplest curve.
    least = at_stake * ((up - greedy) ** 2 + (down - greedy) ** 2) / (4 * scale**2)
    cost = np.maximum(best - (below + above) / 2, least)
    chance = np.minimum(1, share * at_stake / np.maximum(cost, 1e-300))
    return FeeLottery(greedy, down, up, chance, chance * cost, response, scale)
