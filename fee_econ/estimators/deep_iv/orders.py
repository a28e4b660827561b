"""How orders, the fee paid and the basket answer the posted fee, on the networks' embedding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fee_econ.arrays import Floats, Ints
from fee_econ.estimators.deep_iv import moments
from fee_econ.estimators.deep_iv.embedding import Embedded
from fee_econ.estimators.deep_iv.relevance import WEAK_F
from fee_econ.estimators.deep_iv.scaling import InstrumentBasis, Spline
from fee_econ.estimators.deep_iv.surface import RowSplines, Surface, SurfaceLayout
from fee_econ.inference.covariance import Covariance, regress
from fee_econ.panel import MarketPanel

_CLEAR_CARRY_OVER = 2.5
# A plan seeks out whatever bends and differences it is shown, so false ones would flatter its gain.
# This gives odds of about three to one, beforehand, that there are none.
_SCEPTICISM = 5.0


def orders_lost(curves: RowSplines, previous: Ints, previous_fees: Floats) -> Floats:
    """How many fewer orders than usual the period before each row had, because of its fee.

    A row with no such period stands in for it.
    """
    rows = np.where(previous < 0, np.arange(len(previous)), previous)
    return -(curves.coefficients[rows] * curves.basis(previous_fees)).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class _Regression:
    """Regresses any outcome on the fee's basis.

    `expected` is that basis as the instruments predict it, and `others` are the instruments to
    hold fixed where the fee is one of them.
    """

    rows: Embedded
    basis: Spline
    fees: Floats
    expected: Floats
    others: Floats
    covariance: Covariance

    def __call__(
        self, outcome: Floats, weights: Floats, *, orders: bool = False, lag: Floats | None = None
    ) -> Surface:
        rows, root = self.rows, np.sqrt(weights / weights.mean())[:, None]
        layout = SurfaceLayout.learn(rows, self.expected, proportional=orders)
        added = self.others * layout.sizes(rows)[:, None]
        added = added if lag is None else np.column_stack([added, lag])
        terms = layout.terms(rows, self.basis(self.fees)).extended(added)
        instruments = np.column_stack([layout.matrix(rows, self.expected), added]) * root
        mean = np.average(outcome, weights=weights)
        unit = float(np.sqrt(np.average((outcome - mean) ** 2, weights=weights))) or 1.0
        solution = moments.solve(
            terms._replace(matrix=terms.matrix * root),
            (outcome - mean) / unit * root[:, 0],
            self.covariance,
            instruments,
            scepticism=_SCEPTICISM,
        )
        solution.coefficients[0] += mean / unit
        surprise = layout.centred(rows, self.expected)[:, 0] * layout.sizes(rows) * root[:, 0]
        reference = self.covariance.for_regressors(surprise).reference()
        return Surface.of(self.basis, layout, solution, unit, reference)


@dataclass(frozen=True, eq=False)
class OrderSurfaces:
    """A surface in the posted fee for each of the three. `paid` is None if it is the posted fee.

    If orders carry over, `step` is the time between periods, and the last coefficient of `orders`
    is that of the `orders_lost` a period earlier, counted in units of the mean row's orders.
    `FeeResponse`'s amounts would not do: they need the training rows, and take no instruments.
    """

    orders: Surface
    paid: Surface | None
    basket: Surface
    step: float | None

    @classmethod
    def fit(
        cls,
        panel: MarketPanel,
        rows: Embedded,
        *,
        knots: int,
        spreads: Floats,
        instruments: Floats,
        covariance: Covariance,
    ) -> OrderSurfaces | None:
        """The model, or None if the instruments do not show what the fee does.

        `instruments` has the fee first, if it is one. `spreads` are quantity's standard deviations.
        """
        fees, quantities = panel.fees, panel.quantities
        if not np.ptp(fees):
            return None
        basis, splines = Spline.learn(fees, knots), InstrumentBasis.learn(instruments, knots)
        moved = moments.net_of(splines(instruments), rows.controls)
        if direct := panel.fee in panel.instruments:
            expected, others = basis(fees), moved[:, 1 : splines.lines]
        elif _is_weak(moments.net_of(fees, rows.controls), moved[:, : splines.lines], covariance):
            return None
        else:
            expected = basis(fees) - moments.net_of(
                basis(fees), np.column_stack([rows.controls, moved])
            )
            others = moved[:, :0]
        regression = _Regression(rows, basis, fees, expected, others, covariance)
        # An earlier fee is as good as random only if the fee is.
        step = panel.time_axis.step if direct else None
        orders, step = _orders(regression, panel, spreads**-2, step)
        if not np.isfinite(orders.reference.scale):
            return None
        sold, paid = np.maximum(quantities, 0), panel.paid_fees
        differs = ~np.isclose(paid, fees) & (sold > 0)
        paid_surface = regression(paid, sold) if differs.any() else None
        return cls(orders, paid_surface, regression(panel.prices - paid, sold), step)


def _orders(
    regression: _Regression, panel: MarketPanel, weights: Floats, step: float | None
) -> tuple[Surface, float | None]:
    """The surface of orders, and `step` if the earlier fee clearly matters."""
    plain, previous = regression(panel.quantities, weights, orders=True), panel.previous_rows(step)
    earlier = np.where(previous < 0, panel.fees, panel.fees[previous])
    if (earlier != panel.fees).any():
        lost = orders_lost(plain.curves(regression.rows), previous, earlier)
        lag = lost / plain.layout.quantity_scale[1]
        surface = regression(panel.quantities, weights, orders=True, lag=lag)
        if abs(surface.coefficients[-1]) > _CLEAR_CARRY_OVER * np.linalg.norm(surface.root[-1]):
            return surface, step
    return plain, None


def _is_weak(fees: Floats, instruments: Floats, covariance: Covariance) -> bool:
    """Whether the instruments' effective F for the fee is too low to plan by."""
    values, vectors = np.linalg.eigh(instruments.T @ instruments)
    kept = values > 1e-9 * len(fees)
    if not kept.any():
        return True
    slopes, variance = regress(
        fees, instruments @ vectors[:, kept] / np.sqrt(values[kept]), covariance
    )
    return bool(slopes @ slopes < WEAK_F * np.trace(variance))
