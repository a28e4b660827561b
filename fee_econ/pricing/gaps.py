"""Gaps between tested fees, across which orders fall too far for a curve to be drawn on trust.

Within one, the data says only that orders lie between those at its two ends.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fee_econ import limits
from fee_econ.arrays import Bools, Floats
from fee_econ.display import number
from fee_econ.protocols import OrderResponse

# Percentiles stand for the fees tested, so that a stray row does not close a gap.
_PERCENTILES = np.linspace(0, 1, 101)
_NARROW, _CANDIDATES = 0.05, 40


@dataclass(frozen=True, eq=False)
class FeeGaps:
    """The `tested` fees in order, and whether the stretch above each is a `blind` gap."""

    tested: Floats
    blind: Bools

    @classmethod
    def find(cls, past_fees: Floats, response: OrderResponse, fees: Floats) -> FeeGaps | None:
        """The gaps for a response whose rows have these `fees`, or None if none is blind."""
        tested = np.unique(np.quantile(past_fees, _PERCENTILES, method="nearest"))
        (low, high), blind = response.support, np.zeros(len(tested), dtype=bool)
        for at in np.flatnonzero(np.diff(tested) > _NARROW * np.ptp(tested)):
            spanning = (low <= tested[at]) & (tested[at + 1] <= high)
            below, above = (
                response.orders(np.where(spanning, end, fees))
                @ np.broadcast_to(spanning, len(fees))
                for end in tested[at : at + 2]
            )
            blind[at] = above < (1 - limits.MOST_FALL_IN_A_GAP) * below
        return cls(tested, blind) if blind.any() else None

    def ends(self, fees: Floats) -> tuple[Floats, Floats]:
        """The tested fees on either side of each fee in a gap. Any other is its own two ends."""
        slack = 1e-9 * np.ptp(self.tested)
        at = np.searchsorted(self.tested, fees + slack) - 1
        inside = self.blind[at] & (fees > self.tested[at] + slack)
        upper = self.tested[np.minimum(at + 1, len(self.tested) - 1)]
        return np.where(inside, self.tested[at], fees), np.where(inside, upper, fees)

    def avoided(self, allowed: Floats | None, low: float, high: float, step: float) -> Floats:
        """Those `allowed` fees, or else multiples of `step` in a range, that lie in no gap."""
        if allowed is None:
            edges = np.unique([low, high, *self.tested[self.blind | np.roll(self.blind, 1)]])
            spread = np.linspace(edges[:-1], edges[1:], _CANDIDATES).ravel()
            allowed = np.unique([*edges, *(step * np.round(spread / step)).round(12)])
        outside = np.equal(*self.ends(allowed))
        return allowed[outside] if outside.any() else allowed

    def mixed(self, fees: Floats) -> Floats:
        """`fees` with those in a gap shared out between its ends, at about the same mean."""
        (lower, upper), order = self.ends(fees), np.random.default_rng(0).permutation(len(fees))
        shares = np.divide(fees - lower, upper - lower, out=0 * fees, where=upper > lower)
        raised = np.empty(len(fees), dtype=bool)
        raised[order] = np.diff(np.floor(np.cumsum(shares[order]) + 0.5), prepend=0) > 0
        return np.where(raised, upper, lower)

    def note(self, fees: Floats) -> str:
        """What the gaps mean for a plan with these fees."""
        ends = (self.tested[at : at + 2] for at in np.flatnonzero(self.blind))
        where = ", or between ".join(" and ".join(map(number, pair)) for pair in ends)
        effect = "The plan avoids those fees."
        if not np.equal(*self.ends(fees)).all():
            effect = "Some planned fees lie there, and the interval allows for any such curve."
        return (
            f"Next to nothing was tested between {where}, and orders fall too far there to guess "
            f"the curve. {effect}"
        )
