"""Maximises expected revenue, by searching for the price of each constraint.

Charge each unit a multiplier for raising its group's mean fee, and the problem falls apart into one
small problem a unit. The mean falls as the multiplier rises, so bisection finds the right one. For
linear demand this is exact. On a grid or a nonlinear curve it also bounds the best possible
revenue, which tells how near optimal the answer is. A limit on lost orders has a price too: the
extra value of an order at which the best plan just meets it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fee_econ.arrays import Floats
from fee_econ.errors import InfeasibleError, keyword, worded
from fee_econ.pricing.choices import Parabolas, Penalty, Tables
from fee_econ.pricing.constraints import Problem
from fee_econ.pricing.evidence import line_of
from fee_econ.protocols import OrderCurves

_BISECTIONS = 60
_EXPANSIONS = 30
_ORDER_VALUES = 4.0 ** np.arange(-1, 8)
_CARRY_OVER_ROUNDS, _NEGLIGIBLE = 5, 1e-4


class FeeSolution(NamedTuple):
    """A fee for each row, and the most by which any feasible plan could earn more, a row.

    Where one row's fee moves another's orders, the optimum is a local one, and `gap` is None.
    """

    fees: Floats
    gap: float | None


def _bracket(
    problem: Problem, units: Parabolas | Tables, tolerance: Floats, start: float
) -> tuple[Floats, Floats]:
    """For each group, a multiplier of the sign of `start` at which the mean passes its target."""
    multipliers = np.full(len(problem.targets), start)
    for _ in range(_EXPANSIONS):
        multipliers = np.minimum(multipliers, units.highest)
        fees, excess = units.choose(multipliers[problem.groups])
        short = np.sign(start) * np.bincount(problem.groups, excess) > tolerance
        if not short.any():
            return multipliers, fees
        multipliers = np.where(short, 4 * multipliers, multipliers)
    raise problem.unreachable(int(np.argmax(short)), start < 0, fees)


def _multipliers(
    problem: Problem, units: Parabolas | Tables, tolerance: Floats
) -> tuple[Floats, Floats]:
    """For each group, the multipliers just below and just above the one that meets its mean."""
    typical = 1.0 if problem.over_orders else float(problem.current_orders.mean()) or 1.0
    (low, above), (high, below) = (
        _bracket(problem, units, tolerance, sign * typical) for sign in (-1, 1)
    )
    groups, settled = problem.groups, np.zeros(len(low))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        fees, excess = units.choose(middle[groups])
        over = settled + np.bincount(groups, excess, len(low)) > tolerance
        low, high = np.where(over, middle, low), np.where(over, high, middle)
        if isinstance(units, Tables):
            # A unit that chooses the same fee at both ends need not be asked again.
            above, below = np.where(over[groups], [fees, below], [above, fees])
            if (torn := above != below).sum() < len(torn) / 2:
                settled += np.bincount(groups[~torn], excess[~torn], len(low))
                units = units.take(torn)
                groups, above, below = groups[torn], above[torn], below[torn]
    return low, high


def _fill(
    problem: Problem, lower: tuple[Floats, Floats], upper: tuple[Floats, Floats], slack: Floats
) -> Floats:
    """Move indifferent units from their lower choice to the upper, until each mean is met."""
    (below, excess), (above, excess_above) = lower, upper
    room = -np.bincount(problem.groups, excess)
    steps = np.maximum(excess_above - excess, 0)
    order = np.argsort(problem.groups, kind="stable")
    group_steps = np.bincount(problem.groups, steps)
    taken = np.empty_like(steps)
    taken[order] = np.cumsum(steps[order]) - steps[order]
    left = (room + np.cumsum(group_steps) - group_steps)[problem.groups] - taken
    if problem.grid is not None:
        return np.where((steps > 0) & (steps <= left + slack[problem.groups]), above, below)
    share = np.clip(np.divide(left, steps, out=np.zeros_like(steps), where=steps > 0), 0, 1)
    return np.clip(below + share * (above - below), problem.lower, problem.upper)


class Solver:
    """Solves one problem along `curves`, for any extra value of an order.

    Carry-over is reckoned with the neighbouring periods' fees held at `around`.
    """

    def __init__(
        self,
        problem: Problem,
        curves: OrderCurves,
        around: Floats | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        self.problem, self.curves, self._penalty = problem, curves, penalty
        linear = line_of(curves) is not None
        self._exact = linear and problem.grid is None and problem.rules.round_to is None
        self._tables = None if linear else Tables.tabulate(problem, curves, around, penalty)
        typical_fee = np.abs(problem.targets) + np.abs(problem.current).mean()
        at_target = np.clip(problem.targets[problem.groups], problem.lower, problem.upper)
        weights = np.bincount(problem.groups, problem.mean_weights(at_target))
        self._tolerance = 1e-11 * typical_fee * np.maximum(weights, 1)

    def value(self, fees: Floats, order_value: float = 0.0) -> float:
        """The mean of what is maximised, for one fee a row."""
        per_order = self.problem.objective.per_order(self.curves, fees) + order_value
        penalty = self._penalty(fees) if self._penalty else 0.0
        return float(np.mean(per_order * self.curves.orders(fees) - penalty))

    def _allocate(self, units: Parabolas | Tables) -> tuple[Floats, Floats, float]:
        """Each unit's fee; and fees whose value, with the amount returned, bounds the optimum."""
        problem = self.problem
        if problem.rules.free_mean:
            fees = units.choose(np.zeros(len(problem.groups)))[0]
            return fees, fees, 0.0
        low, high = (m[problem.groups] for m in _multipliers(problem, units, self._tolerance))
        below, excess = lower = units.choose(high)
        fees = _fill(problem, lower, units.choose(low), self._tolerance)
        return fees, below, float(-high @ excess) / len(problem.panel)

    def solve(self, order_value: float = 0.0) -> FeeSolution:
        """The best fees if each order were worth `order_value` more. Lost orders have no limit."""
        problem, rows, tables = self.problem, self.problem.units, self._tables
        units = (
            tables.paying(order_value) if tables else Parabolas(problem, self.curves, order_value)
        )
        fees, relaxed, refund = self._allocate(units)
        if problem.evidence.coupled:
            assert isinstance(units, Tables)
            # Carry-over moves the orders that weight the mean, so aim off by what was missed.
            for _ in range(3 * problem.over_orders):
                missed = (fees - problem.targets[problem.groups]) * problem.mean_weights(fees)
                shifts = np.bincount(problem.groups, missed) / np.bincount(problem.groups)
                units = replace(units, excesses=units.excesses + shifts[problem.groups, None])
                fees = self._allocate(units)[0]
            return FeeSolution(problem.rounded(fees)[rows], None)
        fees = problem.rounded(fees)[rows]
        if self._exact:
            return FeeSolution(fees, 0.0)
        bound = self.value(relaxed[rows], order_value) + refund
        return FeeSolution(fees, max(bound - self.value(fees, order_value), 0.0))

    def solve_within_limit(self) -> FeeSolution:
        """The best fees that lose no more orders than the rules allow."""
        problem, limit = self.problem, self.problem.rules.max_order_loss
        if limit is None:
            return self.solve()
        today = float(problem.current_orders.mean())
        feasible: list[tuple[float, float, FeeSolution]] = []

        @cache
        def spare(order_value: float) -> float:
            solution = self.solve(order_value)
            orders = (
                float(problem.curves.orders(solution.fees).mean()) - (1 - limit - 1e-12) * today
            )
            if orders >= 0:
                feasible.append((order_value, orders, solution))
            return orders

        if spare(0.0) < 0:
            values = np.r_[0.0, problem.typical_earnings * _ORDER_VALUES]
            enough = next((i for i, value in enumerate(values) if spare(value) >= 0), None)
            if enough is None:
                raise InfeasibleError(
                    keyword("max_order_loss", limit)
                    + " cannot hold together with the other constraints: "
                    f"the best that they allow loses {limit - spare(values[-1]) / today:.1%} of "
                    + worded(
                        "orders. Raise the limit, or let the mean fee fall with {free_mean:True}."
                    )
                )
            precision = 1e-12 if self._exact else 1e-3
            ends = values[enough - 1], values[enough]
            brentq(spare, *ends, xtol=precision * ends[1], disp=False)
        order_value, unused, (fees, gap) = min(feasible, key=lambda attempt: attempt[0])
        return FeeSolution(fees, gap if self._exact or gap is None else gap + order_value * unused)


def solve(problem: Problem, curves: OrderCurves, penalty: Penalty | None = None) -> FeeSolution:
    """The fees that maximise expected revenue along `curves`, less any `penalty`."""
    solver = Solver(problem, curves, None, penalty)
    best = solver.solve_within_limit()
    if not problem.evidence.coupled:
        return best
    around, highest = best.fees, solver.value(best.fees)
    for _ in range(_CARRY_OVER_ROUNDS):
        solution = Solver(problem, curves, around, penalty).solve_within_limit()
        improvement = solver.value(solution.fees) - highest
        if improvement > 0:
            best, highest = solution, highest + improvement
        if abs(improvement) <= _NEGLIGIBLE * abs(highest):
            break
        # Neighbours answer each other at once, and half steps keep them from swinging.
        around = (around + solution.fees) / 2
    return best


def best_flat_fees(problem: Problem) -> Floats:
    """One fee for all rows that are not fixed: at the same mean or, if that is free, the best."""
    free_mean, old = problem.rules.free_mean, problem.rules
    rules = replace(
        old,
        min_fee=None,
        max_fee=None,
        max_change=None,
        schedule_by=np.zeros(len(problem.panel), dtype=int),
        within=None if free_mean else old.within,
        allowed_fees=old.allowed_fees if free_mean else None,
        max_order_loss=old.max_order_loss if free_mean else None,
    )
    reach = float(problem.lower.min()), float(problem.upper.max())
    flat = Problem(problem.evidence, problem.objective, rules, reach)
    return Solver(flat, flat.curves).solve_within_limit().fees
