"""Scores any fees on a panel's outcomes, with the errors of the response and of those periods."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import require_fraction
from fee_econ.inference.covariance import Covariance, Interval
from fee_econ.pricing.evidence import ErrorMargins, Evidence
from fee_econ.pricing.objective import Objective
from fee_econ.pricing.retest import Retest, retest
from fee_econ.protocols import OrderCurves

REVENUE, ORDERS = 0, 1
_FEWEST_CLUSTERS = 5


class Gain(NamedTuple):
    """A gain in mean revenue, and the ends of its confidence interval."""

    gain: float
    low: float
    high: float


class Scorer:
    """Moves each row's observed orders and earnings along a set of curves."""

    def __init__(self, evidence: Evidence, objective: Objective) -> None:
        panel = evidence.panel
        self.evidence, self.objective, self.current = evidence, objective, evidence.current
        self.orders = panel.quantities
        self.per_order = objective.of(panel.paid_fees, panel.prices - panel.paid_fees)
        self.revenue = self.per_order * self.orders

    @property
    def turnover(self) -> float:
        """What a gain is a share of: mean revenue, in which a subsidy counts by its size."""
        return float(np.abs(self.revenue).mean()) or 1.0

    def _excess(self, curves: OrderCurves) -> Floats:
        """How much more each row's orders earned than `curves` expect."""
        return (self.per_order - self.objective.per_order(curves, self.current)) * (
            self.orders != 0
        )

    @cached_property
    def retest(self) -> Retest | None:
        """Whether these rows' orders answered the fee as the curves say."""
        return retest(self.evidence)

    def outcomes(
        self, curves: OrderCurves, fees: Floats, errors: float = 0.0
    ) -> tuple[Floats, Floats]:
        """The revenue and the orders that each row would have had.

        If the rows reject the curves, orders move as far as they show, plus that many `errors`.
        """
        if np.array_equal(fees, self.current):
            return self.revenue, self.orders
        orders = curves.counterfactual_orders(fees)
        if (test := self.retest) and test.rejected:
            moves = (curves.orders(fees) + 1e-9) / (curves.orders(self.current) + 1e-9)
            orders = orders * moves.clip(0.05, 20) ** (test.ratio + errors * test.error - 1)
        return (self.objective.per_order(curves, fees) + self._excess(curves)) * orders, orders

    def unknown(self, fees: Floats) -> Floats:
        """How far below and above `outcomes` each figure's mean may be, for fees in a gap."""
        if (gaps := self.evidence.gaps) is None or np.array_equal(fees, self.current):
            return np.zeros((2, 2))
        curves = self.evidence.curves
        moves = np.array([curves.orders(end) - curves.orders(fees) for end in gaps.ends(fees)])
        figures = np.array([moves * self.objective.per_order(curves, fees), moves])
        return np.array([-figures.min(axis=1), figures.max(axis=1)]).mean(axis=2).clip(0)

    def noise(self, fees: Floats) -> Floats:
        """The part of `outcomes` that is due to each row's own shocks, one row a figure."""
        curves, surprises = self.evidence.curves, self.evidence.surprises(fees)
        unforeseen = self._excess(curves) * self.outcomes(curves, fees)[ORDERS]
        return np.array(
            [self.objective.per_order(curves, fees) * surprises + unforeseen, surprises]
        )

    @cached_property
    def covariances(self) -> list[Covariance]:
        """Robust errors and, where there are enough periods or clusters, HAC and clustered ones."""
        panel = self.evidence.panel
        kinds = ("robust", "hac", "cluster") if panel.cluster else ("robust", "hac")
        robust, *others = (Covariance.for_panel(panel, kind).adjust_df(1) for kind in kinds)
        fewest = {"hac": self.evidence.fewest_periods_for_hac, "cluster": _FEWEST_CLUSTERS}
        return [robust, *(other for other in others if other.n_groups >= fewest[other.kind])]

    def fee_elasticity_interval(self, level: float) -> Interval:
        """An interval for the % change in orders when fees make each order earn 1% more."""
        curves, current = self.evidence.curves, self.current
        weights, step = np.maximum(curves.orders(current), 1e-100), 1e-3 * np.abs(current).mean()
        before, after = (
            np.average(self.objective.per_order(curves, fees), weights=weights)
            for fees in (current, current + step)
        )
        in_fee_units = abs(before * step / (after - before)) if after != before else 0.0
        # Where an order earns next to nothing, the spread of the fees sets the scale.
        scale = float(max(in_fee_units, current.std())) or 1.0
        low, high = self.evidence.semi_elasticity_interval(level)
        return Interval(scale * low, scale * high)


class Comparison:
    """The change in mean revenue and in mean orders from charging `fees` and not `baseline`."""

    def __init__(self, scorer: Scorer, fees: Floats, baseline: Floats) -> None:
        self._scorer, self._fees, self._baseline = scorer, fees, baseline
        self.changes = self.measure(scorer.evidence.curves)

    def measure(self, curves: OrderCurves, errors: float = 0.0) -> Floats:
        """The two changes along any curves."""
        fees = self._fees, self._baseline
        after, before = (self._scorer.outcomes(curves, f, errors) for f in fees)
        return np.array([a.mean() - b.mean() for a, b in zip(after, before, strict=True)])

    @staticmethod
    def share_draws(comparisons: Sequence[Comparison]) -> None:
        """Find the response's error in several comparisons of one scorer, making each draw once."""
        together = comparisons[0]._scorer.evidence.margins(
            lambda curves: np.array([each.measure(curves) for each in comparisons])
        )
        for at, each in enumerate(comparisons):
            each._margins = lambda level, at=at: tuple(end[at] for end in together(level))  # type: ignore

    @cached_property
    def _margins(self) -> ErrorMargins:
        return self._scorer.evidence.margins(self.measure)

    @cached_property
    def _sampling_errors(self) -> list[Floats]:
        noise = (self._scorer.noise(self._fees) - self._scorer.noise(self._baseline)).T
        weights, centred = np.full(len(noise), 1 / len(noise)), noise - noise.mean(axis=0)
        of_retest = self.measure(self._scorer.evidence.curves, errors=1.0) - self.changes
        return [
            np.sqrt(np.diag(covariance.of_sums(weights, centred)).clip(0) + of_retest**2)
            for covariance in self._scorer.covariances
        ]

    def interval(self, figure: int, level: float) -> Interval:
        """For `REVENUE` or `ORDERS`: the response's error and the widest sampling error, added."""
        require_fraction("level", level)
        if np.array_equal(self._fees, self._baseline):
            return Interval(0.0, 0.0)
        if len(self._fees) < 2:
            return Interval(-math.inf, math.inf)
        margin = max(
            covariance.interval(0, errors[figure], level).high
            for covariance, errors in zip(
                self._scorer.covariances, self._sampling_errors, strict=True
            )
        )
        (down, up), change = self._margins(level), float(self.changes[figure])
        unknown = self._scorer.unknown(self._fees) + self._scorer.unknown(self._baseline)[::-1]
        below, above = np.hypot([down[figure], up[figure]], margin) + unknown[:, figure]
        return Interval(change - float(below), change + float(above))
