"""How few clusters, windows or rows hold a regressor's variation, and what that does to a test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fee_econ.arrays import Floats, Ints
from fee_econ.inference.sandwich import smoothed, sums_by


@dataclass(frozen=True)
class Concentration:
    """What a sandwich variance can know about one coefficient.

    A fit bends toward the groups that hold most of a regressor's variation, which shrinks the very
    residuals that the variance is made from. If errors are independent and alike, the estimated
    variance is about ``found * χ²(df) / df`` times the true one: Satterthwaite's approximation,
    which matches its first two moments.

    Attributes
    ----------
    count
        The number of equal groups that would be as concentrated: 1 / Σ share².
    found
        The share of the true variance that the sandwich finds on average.
    df
        The sandwich's degrees of freedom.

    References
    ----------
    The idea is Bell and McCaffrey's, as set out by Imbens and Kolesár (2016), "Robust standard
    errors in small samples: some practical advice", *Review of Economics and Statistics* 98(4).
    Here the variance is left as it is, and the critical value takes both corrections.
    """

    count: float
    found: float
    df: float

    @classmethod
    def measure(cls, regressor: Floats, groups: Ints | None, lags: int) -> Concentration:
        """For a regressor net of all others, in a model that has an intercept."""
        unit = regressor / np.linalg.norm(regressor)
        level = 1 - unit.sum() * unit
        level /= np.linalg.norm(level) or 1.0
        # The groups' scores have the covariance diag(shares) - fitted @ fitted.T.
        fitted = sums_by(groups, np.array([unit * unit, unit * level]).T)
        shares, spread = fitted[:, :1], smoothed(fitted, lags)
        lost = fitted.T @ spread
        found = 1 - np.trace(lost)
        half_variance = (
            np.sum(shares * smoothed(shares, lags, power=2))
            - 2 * np.sum(shares * spread**2)
            + np.sum(lost**2)
        )
        df = max(found**2 / half_variance, 1.0) if half_variance > 0 else 1.0
        return cls(float(1 / lost[0, 0]), float(found), float(df))
