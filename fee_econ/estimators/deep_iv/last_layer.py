"""The demand curve refitted in closed form on what the networks learned, with its error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.estimators.deep_iv import moments
from fee_econ.estimators.deep_iv.embedding import Embedded
from fee_econ.estimators.deep_iv.scaling import InstrumentBasis, Spline
from fee_econ.estimators.deep_iv.surface import Surface, SurfaceLayout
from fee_econ.inference.covariance import Covariance
from fee_econ.panel import MarketPanel

_KNOTS_FOR_EACH, _INSTRUMENT_KNOTS = 4, 20


def fine_knots(knots: int) -> int:
    """The last layer's knots, where the networks have `knots`. A straight line stays straight."""
    return knots if knots == 2 else _KNOTS_FOR_EACH * knots


@dataclass(frozen=True, eq=False)
class LastLayer:
    """The refitted demand curve, and the penalty that the data chose for its smoothest bend."""

    surface: Surface
    smoothing: float

    @classmethod
    def fit(
        cls,
        panel: MarketPanel,
        rows: Embedded,
        *,
        basis: Spline,
        expected: Floats,
        spreads: Floats,
        instruments: Floats,
        covariance: Covariance,
    ) -> LastLayer:
        """Regress price on `basis` of quantity, with its `expected` value as the instrument.

        `expected` and `spreads`, quantity's standard deviation, come from the first stage.
        """
        layout, unit = SurfaceLayout.learn(rows, expected), float(panel.prices.std())
        surprises = layout.centred(rows, expected)
        splines = InstrumentBasis.learn(instruments, _INSTRUMENT_KNOTS)
        first_layout = SurfaceLayout.learn(rows, splines(instruments), lines=splines.lines)
        first = first_layout.terms(rows, splines(instruments))
        known = _quantity_noise(panel, first, surprises, spreads, covariance)
        # Only what the instruments move may identify the curve. The rest of `expected` follows the
        # features, and would turn errors in the level into bends.
        predicted, curved = layout.matrix(rows, expected), layout.cells[1] > 0
        moved = first.matrix[:, first_layout.cells[1] > 0]
        predicted[:, curved] -= moments.net_of(predicted[:, curved], moved)
        terms = layout.terms(rows, basis(panel.quantities))
        mean = panel.prices.mean() / unit
        prices, places = panel.prices / unit - mean, moments.places_of(basis)
        solution = moments.solve(terms, prices, covariance, predicted, known, places)
        solution.coefficients[0] += mean
        bends = solution.penalties[terms.blocks == moments.BENDS]
        reference = covariance.for_regressors(surprises[:, 0]).reference()
        return cls(
            Surface.of(basis, layout, solution, unit, reference),
            float(bends[0] / 2 if bends.size else moments.SMOOTHINGS[-1]),
        )


def _quantity_noise(
    panel: MarketPanel,
    terms: moments.Terms,
    surprises: Floats,
    spreads: Floats,
    covariance: Covariance,
) -> moments.KnownNoise:
    """The shocks that `terms` leave in quantity, each in units of its row's standard deviation."""
    # An effect that these terms miss must not pass for noise, so the model may also depart from
    # them along any of the second stage's instruments.
    used = np.linalg.qr(surprises)[0] * np.sqrt(len(surprises))
    terms = terms.extended(moments.net_of(used, terms.matrix))
    weights, quantities = spreads.mean() / spreads, panel.quantities
    terms = terms._replace(matrix=terms.matrix * weights[:, None])
    outcome = (quantities - quantities.mean()) / quantities.std() * weights
    coefficients, doubt, _ = moments.solve(terms, outcome, covariance)
    return moments.KnownNoise(outcome - terms.matrix @ coefficients, terms.matrix, doubt)
