"""The trade-off between revenue and orders: the plans that no other beats on both."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.display import SIMULATED_NOTE, html_table
from fee_econ.errors import SettingError, require_count
from fee_econ.pricing.constraints import Problem
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.scoring import Comparison
from fee_econ.pricing.solver import Solver

# The frontier ends where an order is valued at this many times what it earns.
_HIGHEST_VALUE = 10
_DISTINCT = 1e-4


@dataclass(frozen=True, repr=False, eq=False)
class Frontier:
    """Plans under one set of constraints, from the most revenue to the most orders.

    Attributes
    ----------
    plans
        A `FeePlan` for each point, with its fees and schedule.
    table
        One row a point. ``order_value`` is the extra worth of an order at which that plan is the
        best; it is missing for a plan that was cautious or had a limit on lost orders. ``gain``
        runs from ``gain_low`` to ``gain_high``, and ``gain_share`` is it as a share of revenue.
        ``order_change`` runs from ``order_low`` to ``order_high``. ``mean_fee`` is over rows, and
        ``chosen`` marks the plan that the frontier was drawn for.
    """

    plans: tuple[FeePlan, ...]
    table: pd.DataFrame

    @property
    def _title(self) -> str:
        label = f" {SIMULATED_NOTE}" * (SIMULATED_NOTE in self.plans[0].notes)
        return f"Revenue against orders, {len(self.plans)} plans.{label}"

    def __repr__(self) -> str:
        return f"{self._title}\n{self.table.to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p><strong>{self._title}</strong></p>{html_table(self.table, index=False)}"


class _Point(NamedTuple):
    orders: float
    revenue: float
    order_value: float
    fees: Floats


def _point(problem: Problem, fees: Floats, order_value: float) -> _Point:
    revenue = problem.objective.earnings(problem.curves, fees).mean()
    return _Point(problem.curves.orders(fees).mean(), revenue, order_value, fees)


def _trace(problem: Problem, plan: FeePlan, n_points: int) -> list[_Point]:
    """Find the two ends, then split the longest stretch at the value that its chord implies."""
    solver = Solver(problem, problem.curves, plan.fees)
    apart = _DISTINCT * float(problem.current_orders.mean())

    def best_at(order_value: float) -> _Point:
        return _point(problem, solver.solve(order_value).fees, order_value)

    restrained = plan.rule == "cautious" or problem.rules.max_order_loss is not None
    chosen = _point(problem, plan.fees, np.nan if restrained else 0.0)
    first = best_at(0.0) if restrained else chosen
    last = best_at(_HIGHEST_VALUE * problem.typical_earnings)
    points = [first, last] if last.orders - first.orders > apart else [first]
    width, height = last.orders - first.orders, abs(first.revenue - last.revenue) or 1.0
    straight: set[float] = set()
    while len(points) < n_points - restrained:
        stretches = [(a, b) for a, b in pairwise(points) if a.orders not in straight]
        if not stretches:
            break
        lengths = [
            np.hypot((b.orders - a.orders) / width, (b.revenue - a.revenue) / height)
            for a, b in stretches
        ]
        left, right = stretches[int(np.argmax(lengths))]
        new = best_at(max((left.revenue - right.revenue) / (right.orders - left.orders), 0.0))
        if left.orders + apart < new.orders < right.orders - apart:
            points = sorted([*points, new], key=lambda point: point.orders)
        else:
            straight.add(left.orders)
    others = [p for p in points if p is not chosen and not np.allclose(p.fees, plan.fees)]
    return sorted([chosen, *others], key=lambda point: point.orders)


def fee_frontier(plan: FeePlan, points: int = 9) -> Frontier:
    """The most revenue to be had for each loss of orders, under the constraints of `plan`.

    Each point is the best plan when an order is worth some amount beyond what it earns. There are
    at most `points`, and only `plan` itself if orders cannot be traded for revenue, as on a
    straight line at a fixed mean fee.

    Examples
    --------
    >>> import fee_econ as fe
    >>> train, test = fe.simulate_market().split(0.8)
    >>> plan = fe.optimize_fees(fe.TwoSLS().fit(train), test, free_mean=True)
    >>> fee_frontier(plan, points=5).table["order_change"].is_monotonic_increasing
    True
    """
    if not isinstance(plan, FeePlan):
        raise SettingError(f"plan must be the result of optimize_fees; got {type(plan).__name__}.")
    require_count("points", points, least=3)
    plans, values = [plan], [np.nan]
    if (problem := plan._problem) is not None:
        traced = _trace(problem, plan, points)
        values = [point.order_value for point in traced]
        plans = [plan if p.fees is plan.fees else plan._charging(p.fees) for p in traced]
        Comparison.share_draws([each._over_observed for each in plans])
    rows = []
    for value, each in zip(values, plans, strict=True):
        gains, orders = each.revenue_interval(plan.level), each.order_interval(plan.level)
        rows.append(
            {
                "order_value": value,
                "gain": each.gain,
                "gain_low": gains.low,
                "gain_high": gains.high,
                "gain_share": each.gain / each._scorer.turnover,
                "order_change": each.order_change,
                "order_low": orders.low,
                "order_high": orders.high,
                "mean_fee": each.fees.mean(),
                "chosen": each is plan,
            }
        )
    return Frontier(tuple(plans), pd.DataFrame(rows))
