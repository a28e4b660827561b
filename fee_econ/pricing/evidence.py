"""What a fit knows of a panel's rows, in one form for both kinds of response.

A plan needs the estimated curves, and the error of any figure that is computed from them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import stats

from fee_econ.arrays import Floats, Ints
from fee_econ.inference.covariance import Interval
from fee_econ.panel import MarketPanel
from fee_econ.pricing.gaps import FeeGaps
from fee_econ.protocols import (
    Demand,
    LinearCurve,
    OrderCurves,
    OrderResponse,
    QuantityCurve,
    Response,
)

Measure: TypeAlias = Callable[[OrderCurves], Floats]
"""Figures computed from one set of curves."""

ErrorMargins: TypeAlias = Callable[[float], tuple[Floats, Floats]]
"""For a confidence level, how far below and how far above their estimates some figures may be."""

_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_ROWS = 40, 100, 2_000_000
_KEPT_ROWS = 1_500_000
_SURELY = 0.99


def _per_order(panel: MarketPanel, amounts: Floats) -> float:
    return float(np.average(amounts, weights=np.maximum(panel.quantities, 1e-100)))


@dataclass(frozen=True, eq=False)
class SimpleCurves:
    """The `OrderCurves` of one quantity curve. Sellers' prices move along `demand`, if given.

    The price at each fee is that of the `estimated` curve, whichever `curve` is being tried.
    """

    panel: MarketPanel
    curve: QuantityCurve
    estimated: QuantityCurve
    demand: Demand | None = None
    floored: bool = True

    @cached_property
    def _paid_share(self) -> float:
        if self.panel.paid is None or not (posted := _per_order(self.panel, self.panel.fees)):
            return 1.0
        return _per_order(self.panel, self.panel.paid_fees) / posted

    def orders(self, fees: Floats, previous_fees: Floats | None = None) -> Floats:
        return np.maximum(self.curve(fees), 0)

    def counterfactual_orders(self, fees: Floats) -> Floats:
        moved = self.panel.quantities + (self.curve(fees) - self.curve(self.panel.fees))
        return np.maximum(moved, 0) if self.floored else moved

    def fee_per_order(self, fees: Floats) -> Floats:
        return self._paid_share * fees

    def basket(self, fees: Floats) -> Floats:
        panel = self.panel
        if self.demand is None:
            return np.full(len(panel), _per_order(panel, panel.prices - panel.paid_fees))
        return self.demand.predict(panel, self.estimated(fees)) - self.fee_per_order(fees)


def line_of(curves: OrderCurves) -> LinearCurve | None:
    """The straight lines behind `curves`, for which plans are exact; None if there are none."""
    curve = curves.curve if isinstance(curves, SimpleCurves) else None
    return curve if isinstance(curve, LinearCurve) else None


class Evidence:
    """Estimated curves with their error. Subclasses say how the error is found."""

    curves: OrderCurves
    support: tuple[Floats | float, Floats | float]
    previous: Ints | None = None
    gaps: FeeGaps | None = None
    fewest_periods_for_hac = 5

    def __init__(self, panel: MarketPanel, notes: Sequence[str]) -> None:
        self.panel, self.notes, self.current = panel, tuple(notes), panel.fees

    @property
    def coupled(self) -> bool:
        """Whether one row's fee moves another row's orders."""
        return self.previous is not None or getattr(self.curves, "linked", False)

    def margins(self, measure: Measure) -> ErrorMargins:
        """The error of the figures that `measure` computes."""
        raise NotImplementedError

    def surprises(self, fees: Floats) -> Floats:
        """The part of each row's counterfactual orders that was not foreseen."""
        raise NotImplementedError

    def direction(self, level: float) -> int:
        """-1 if a higher fee surely lowers orders, 1 if it surely raises them, and otherwise 0."""
        raise NotImplementedError

    def allows_caution(self, level: float) -> bool:
        """Whether a cautious plan may change anything."""
        return self.direction(level) < 0

    def _slope(self, curves: OrderCurves) -> Floats:
        step = 1e-3 * (float(np.abs(self.current).mean()) or 1.0)
        before, after = (curves.orders(self.current + shift).sum() for shift in (0.0, step))
        return np.array([(after - before) / step / (before or 1.0)])

    @cached_property
    def _slope_margins(self) -> ErrorMargins:
        return self.margins(self._slope)

    @cached_property
    def semi_elasticity(self) -> float:
        """The change in log orders when every fee rises by one unit."""
        return self._slope(self.curves).item()

    def semi_elasticity_interval(self, level: float) -> Interval:
        """An interval for `semi_elasticity`."""
        estimate, (down, up) = self.semi_elasticity, self._slope_margins(level)
        return Interval(estimate - down.item(), estimate + up.item())


class ParameterEvidence(Evidence):
    """A response with one parameter: a figure's error is its range over that one's interval."""

    curves: SimpleCurves

    def __init__(
        self,
        panel: MarketPanel,
        response: Response,
        demand: Demand | None,
        *,
        floored: bool = True,
    ) -> None:
        super().__init__(panel, response.notes)
        self.response, self.support = response, response.support
        curve = response.curve(response.estimate)
        self.curves = SimpleCurves(panel, curve, curve, demand, floored)

    def at(self, parameter: float) -> SimpleCurves:
        """The curves at another value of the parameter."""
        return replace(self.curves, curve=self.response.curve(parameter))

    def margins(self, measure: Measure) -> ErrorMargins:
        return partial(self._over_interval, measure)

    def _over_interval(self, measure: Measure, level: float) -> tuple[Floats, Floats]:
        estimate, ends = measure(self.curves), self.response.interval(level)
        if not np.isfinite(ends).all():
            return np.full_like(estimate, math.inf), np.full_like(estimate, math.inf)
        shifts = np.array([measure(self.at(end)) - estimate for end in ends])
        return -shifts.min(axis=0, initial=0), shifts.max(axis=0, initial=0)

    def surprises(self, fees: Floats) -> Floats:
        return self.panel.quantities - self.curves.curve(self.current)

    def direction(self, level: float) -> int:
        low, high = self.response.interval(level)
        return 1 if high < 0 else -int(low > 0 and math.isfinite(high))


def _scaled(errors: Floats, n_draws: int, level: float) -> tuple[Floats, Floats]:
    down, up = stats.t.ppf((1 + level) / 2, n_draws) * errors
    return down, up


class DrawnEvidence(Evidence):
    """A response with many parameters: a figure's error is its spread over draws of them."""

    # With fewer, HAC has three or four degrees of freedom, and the model has taken out the cycles.
    fewest_periods_for_hac = 20

    def __init__(self, panel: MarketPanel, response: OrderResponse, past: object = None) -> None:
        super().__init__(panel, response.notes)
        self._past = past
        self.curves = self.response = response
        self.previous, (low, high) = response.previous, response.support
        # Today's fees may lie outside those tested, and it must stay possible to keep them.
        self.support = np.minimum(low, self.current), np.maximum(high, self.current)

    @property
    def doubts(self) -> Sequence[OrderCurves]:
        """The curves with each effect that the response may have missed."""
        return getattr(self.response, "doubts", ())

    @cached_property
    def gaps(self) -> FeeGaps | None:  # type: ignore[override]
        """Any wide gaps between the fees of the panel that was fitted, if the fit keeps that."""
        if not isinstance(self._past, MarketPanel):
            return None
        return FeeGaps.find(self._past.fees, self.response, self.current)

    @cached_property
    def draws(self) -> Sequence[OrderCurves]:
        """Fewer for a large panel. Student's t allows for their number."""
        n_draws = min(max(_DRAWN_ROWS // len(self.panel), _FEWEST_DRAWS), _MOST_DRAWS)
        draws = self.response.draws(n_draws)
        # A response may make each draw anew when asked, which spares memory and costs time.
        return list(draws) if n_draws * len(self.panel) <= _KEPT_ROWS else draws

    def margins(self, measure: Measure) -> ErrorMargins:
        estimate = measure(self.curves)
        shifts = np.array([measure(draw) for draw in self.draws]) - estimate
        variances = np.array([np.mean(shifts**2, axis=0)] * 2)
        for doubt in self.doubts:
            shift = measure(doubt) - estimate
            variances += np.maximum([-shift, shift], 0) ** 2
        return partial(_scaled, np.sqrt(variances), len(shifts))

    def surprises(self, fees: Floats) -> Floats:
        return self.curves.counterfactual_orders(fees) - self.curves.orders(fees)

    def _fails_own_test(self, level: float) -> bool:
        """Whether the response has a parameter too, such as Deep IV's, that may be zero."""
        return isinstance(self.response, Response) and not self.response.interval(level)[0] > 0

    def direction(self, level: float) -> int:
        if self._fails_own_test(level):
            return 0
        # A fee that has no effect should seldom be called confounded.
        if self.semi_elasticity_interval(max(level, _SURELY)).low > 0:
            return 1
        return -int(self.semi_elasticity_interval(level).high < 0)

    def allows_caution(self, level: float) -> bool:
        # Within the fees tested, a response that is surely small is an answer too.
        return self.direction(level) <= 0 and not self._fails_own_test(level)
