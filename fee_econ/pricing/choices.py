"""Each unit's best fee, once it is charged for raising its group's mean and paid for its orders."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Self, TypeAlias

import numpy as np
from scipy.interpolate import CubicSpline

from fee_econ.arrays import Bools, Floats
from fee_econ.errors import EstimationError, worded
from fee_econ.pricing.constraints import Problem
from fee_econ.pricing.evidence import SimpleCurves, line_of
from fee_econ.protocols import OrderCurves, Spillover

Penalty: TypeAlias = Callable[[Floats], Floats]
"""An amount to take off each row's earnings, at any fees."""

# A network may wiggle between nodes; the curves of a response model are smooth.
_NETWORK_STEPS, _MODEL_STEPS = 24, 8
_CANDIDATE_STEPS, _MOST_CELLS = (192, 96, 48, 24), 3_000_000
_UNITS_AT_ONCE = 2_000


class Parabolas:
    """Linear demand: each unit's best fee is the top of a parabola."""

    def __init__(self, problem: Problem, curves: OrderCurves, order_value: float) -> None:
        line, expected = line_of(curves), line_of(problem.curves)
        assert line is not None and expected is not None
        self.problem, self.lower, self.upper = problem, problem.lower, problem.upper
        self.targets = problem.targets[problem.groups]
        zero = np.zeros(len(problem.panel))
        base = problem.objective.per_order(curves, zero)
        kept = problem.objective.per_order(curves, zero + 1) - base
        if (kept <= 0).any():
            raise EstimationError(
                "On this fit a higher fee earns less on each order, since sellers' prices seem to "
                "fall by more than the fee rises. Check that the price includes the fee."
            )
        self.rise = problem.totals(kept * line.intercept - (base + order_value) * line.drop)
        self.bend = problem.totals(kept * line.drop)
        self.mean_rise: Floats = problem.sizes * 1.0
        self.mean_bend: Floats | float = 0.0
        self.highest = math.inf
        if problem.over_orders:
            self.mean_bend = problem.totals(expected.drop)
            self.mean_rise = problem.totals(expected.intercept) + self.mean_bend * self.targets
            # Beyond this multiplier the parabola opens upward.
            self.highest = float((self.bend / self.mean_bend).min()) * (1 - 1e-9)

    def choose(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Each unit's fee, and how much that puts its group above the target."""
        bend = self.bend - multipliers * self.mean_bend
        fees = (self.rise - multipliers * self.mean_rise) / (2 * bend)
        if (grid := self.problem.grid) is not None:
            fees = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, fees)]
        fees = np.clip(fees, self.lower, self.upper)
        return fees, (fees - self.targets) * self.problem.mean_weights(fees)


@cache
def _interpolator(node_steps: int, candidate_steps: int) -> Floats:
    spline = CubicSpline(np.linspace(0, 1, node_steps + 1), np.eye(node_steps + 1), axis=1)
    return spline(np.linspace(0, 1, candidate_steps + 1))


def _candidates(problem: Problem, curves: OrderCurves) -> tuple[Floats, Floats, Floats]:
    """Each unit's candidate fees, those at which to evaluate, and the map from one to the other."""
    lower, upper, grid = problem.lower, problem.upper, problem.grid
    if grid is not None:
        usable = (lower.min() <= grid) & (grid <= upper.max())
        fees = np.clip(grid[usable] if usable.any() else grid[:1], lower[:, None], upper[:, None])
        return fees, fees, np.eye(fees.shape[1])
    steps = next((n for n in _CANDIDATE_STEPS if n * len(lower) <= _MOST_CELLS), 24)
    node_steps = _NETWORK_STEPS if isinstance(curves, SimpleCurves) else _MODEL_STEPS
    fees = np.outer((upper - lower) / steps, np.arange(steps + 1))
    fees += lower[:, None]
    fees[:, -1] = upper
    return fees, fees[:, :: steps // node_steps], _interpolator(node_steps, steps)


class _Contributions:
    """What one row's fee does to orders and earnings, while other units stay at `around`.

    Without `around`, each fee is taken to have stood in the period before, and elsewhere, as well.
    """

    def __init__(self, problem: Problem, curves: OrderCurves, around: Floats | None) -> None:
        self._problem, self._curves = problem, curves
        self._later = self._earlier = np.zeros(0, dtype=int)
        spillover = Spillover.of(curves, around)
        self._own = spillover.own
        self._slopes: tuple[Floats, Floats] | None = None
        if around is None:
            return
        self._around, earned = around, problem.objective.per_order(curves, around)
        if getattr(curves, "linked", False):
            self._slopes = spillover.passed_on(np.ones(len(around))), spillover.passed_on(earned)
        if problem.previous is not None:
            apart = (problem.previous >= 0) & (problem.units[problem.previous] != problem.units)
            self._later, self._earlier = np.flatnonzero(apart), problem.previous[apart]
            self._earned = earned[self._later]
            self._orders = curves.orders(around)[self._later]

    def __call__(self, fees: Floats) -> tuple[Floats, Floats, Floats]:
        """A row's own orders, the orders it adds to others, and earnings beyond fee * orders."""
        later, earlier, before = self._later, self._earlier, fees.copy()
        passed_on, beyond = np.zeros((2, len(fees)))
        if later.size:
            before[later] = fees[earlier]
            added = self._own(self._around, before)[later] - self._orders
            np.add.at(passed_on, earlier, added)
            np.add.at(beyond, earlier, added * self._earned)
            before[later] = self._around[earlier]
        if self._slopes is not None:
            passed_on += self._slopes[0] * (fees - self._around)
            beyond += self._slopes[1] * (fees - self._around)
        own = self._own(fees, before)
        beyond += own * (self._problem.objective.per_order(self._curves, fees) - fees)
        return own, passed_on, beyond


@dataclass(frozen=True, eq=False)
class Tables:
    """Any demand: each unit's best fee is looked up among candidates that span its whole range."""

    fees: Floats
    values: Floats
    orders: Floats
    excesses: Floats
    highest = math.inf

    @classmethod
    def tabulate(
        cls,
        problem: Problem,
        curves: OrderCurves,
        around: Floats | None,
        penalty: Penalty | None,
    ) -> Self:
        """Evaluate the curves at a few fees for each unit, and interpolate between them."""
        fees, nodes, between = _candidates(problem, curves)
        contributions = _Contributions(problem, curves, around)
        known = np.empty((3, *nodes.shape))
        for column, node in enumerate(nodes.T):
            own, passed_on, beyond = contributions(at := node[problem.units])
            parts = own, passed_on, beyond - (penalty(at) if penalty else 0)
            known[:, :, column] = [problem.totals(part) for part in parts]
        if not np.isfinite(known).all():
            raise EstimationError(
                "The fit expects no finite number of orders at some of the fees allowed. Narrow "
                + worded("the range with {min_fee} and {max_fee}, or extrapolate less.")
            )
        orders = known[0] @ between
        np.maximum(orders, 0, out=orders)
        excesses = fees - problem.targets[problem.groups, None]
        if not problem.over_orders:
            excesses *= problem.sizes[:, None]
        elif curves is problem.curves:
            excesses *= orders
        else:
            expected = np.column_stack([problem.mean_weights(node) for node in nodes.T])
            excesses *= np.maximum(expected @ between, 0)
        values = known[2] @ between
        values += fees * orders
        orders += known[1] @ between
        return cls(fees, values, orders, excesses)

    def paying(self, order_value: float) -> Self:
        """The tables if each order were worth this much more."""
        return (
            replace(self, values=self.values + order_value * self.orders) if order_value else self
        )

    def take(self, units: Bools) -> Self:
        """The tables of some units only."""
        return type(self)(*(t[units] for t in (self.fees, self.values, self.orders, self.excesses)))

    def choose(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Each unit's fee, and how much that puts its group above the target."""
        best = np.empty(len(multipliers), dtype=np.intp)
        # A part at a time stays in the processor's cache.
        for start in range(0, len(best), _UNITS_AT_ONCE):
            part = slice(start, start + _UNITS_AT_ONCE)
            costs = multipliers[part, None] * self.excesses[part]
            costs -= self.values[part]
            best[part] = costs.argmin(axis=1)
        best += self.fees.shape[1] * np.arange(len(best))
        return self.fees.take(best), self.excesses.take(best)
