"""Lets the penalty on bends differ along the curve, so that one kink does not roughen all of it."""

from __future__ import annotations

import numpy as np
from scipy.linalg import polar
from scipy.ndimage import gaussian_filter1d

from fee_econ.arrays import Bools, Floats
from fee_econ.estimators.deep_iv.scaling import Spline

_ROUNDS = 5
# A stretch with no sign of a bend keeps this share of the usual prior variance.
_LEAST_SHARE = 0.1
_KNOTS_POOLED = 1.0


def places_of(basis: Spline) -> Floats:
    """Turns coefficients on the bends, which each span the curve, into one value for each knot."""
    bends = basis(basis.knots)[:, 1:]
    return polar(bends / np.linalg.norm(bends, axis=0))[0] if bends.size else bends


def local_penalty(
    information: Floats,
    score: Floats,
    penalties: Floats,
    bends: Bools,
    places: Floats,
) -> Floats:
    """The matrix of `penalties`, lighter on `bends` near knots where the data shows them.

    The prior variance at each knot is set by MacKay's (1992) rule: the squared estimate there over
    the share of it that the data determines.
    """
    penalty, own = np.diag(penalties), np.ix_(bends, bends)
    if not bends.any():
        return penalty
    at_knots = places * np.sqrt(penalties[bends])

    def variances(covariance: Floats) -> Floats:
        return np.sum(at_knots @ covariance * at_knots, axis=1)

    for _ in range(_ROUNDS):
        posterior = np.linalg.inv(information + penalty)
        determined = 1 - variances(posterior[own]) / variances(np.linalg.inv(penalty[own]))
        squares = (at_knots @ (posterior @ score)[bends]) ** 2
        shown, of = gaussian_filter1d([squares, determined], _KNOTS_POOLED)
        shares = _LEAST_SHARE + (1 - _LEAST_SHARE) * shown / of.clip(1e-9)
        penalty[own] = at_knots.T / shares @ at_knots
    return penalty
