"""Orders that move between markets, so that none is made or lost on the way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.estimators.response.curves import RowCurves
from fee_econ.estimators.response.links import Links, RowPool
from fee_econ.protocols import Spillover

Orders = Callable[[Floats, Floats | None], Floats]
# From this share of moved orders on, markets' differences in slope are wholly put down to moves.
_EXPLAINS_DIFFERENCES = 0.4


def kept_curves(curves: RowCurves, share: Floats, region: RowPool) -> RowCurves:
    """What the platform keeps of each row's orders, if this `share` of those that it loses moves.

    A market with more neighbours loses more to its own fee though its buyers are like the rest. So
    the slopes of a `region` are drawn together.
    """
    size = np.maximum(curves.level, 1e-9) if curves.link.additive else 1.0
    pooled = size * region.mean(curves.slope / size)
    slope = curves.slope + (pooled - curves.slope) * np.clip(share / _EXPLAINS_DIFFERENCES, 0, 1)
    kinks, stays = curves.kinks, 1 - share
    return replace(
        curves,
        slope=stays * slope,
        bend=None if curves.bend is None else stays * curves.bend,
        kinks=kinks and (kinks[0], stays.mean() * kinks[1]),
    )


@dataclass(frozen=True, eq=False)
class Moves:
    """Shares out the orders that each `region` of markets has `kept` in a period.

    Each market's part follows its `own` curve and its `links` to the others' fees. A plan would
    seek out any error in those that added to the total, so they are not allowed to.
    """

    own: Orders
    kept: Orders
    links: Links
    region: RowPool

    def _scale(self, shares: Floats, fees: Floats, previous_fees: Floats | None) -> Floats:
        kept = self.region.total(self.kept(fees, previous_fees))
        return kept / np.maximum(self.region.total(shares), 1e-100)

    def __call__(self, fees: Floats, previous_fees: Floats | None) -> Floats:
        shares = self.own(fees, previous_fees) * self.links.factor(fees)
        return shares * self._scale(shares, fees, previous_fees)

    def spillover(self, fees: Floats, earlier: Floats) -> Spillover:
        """Near `fees`, which make `earlier` those of the periods before."""
        drawn = self.links.spillover(Spillover(self.own), fees)
        scale = self._scale(shares := drawn.own(fees, earlier), fees, earlier)
        step = 1e-5 * (float(np.abs(fees).mean()) or 1.0)
        above, below = (
            self.kept(near, earlier) - scale * drawn.own(near, earlier)
            for near in (fees + step, fees - step)
        )

        def passed_on(values: Floats) -> Floats:
            totals = self.region.total(np.array([shares * values, shares]))
            mean = totals[0] / np.maximum(totals[1], 1e-100)
            return mean * (above - below) / (2 * step) + drawn.passed_on(scale * (values - mean))

        return Spillover(lambda own, before: scale * drawn.own(own, before), passed_on)
