"""Picking among arms: allowing for daily looks, and for having picked the best of several."""

from __future__ import annotations

import numpy as np
from scipy import special

from fee_econ import limits
from fee_econ.arrays import Floats
from fee_econ.inference.sequential import critical_from_a_start

_CLEARLY_BEHIND = 3.0
# The share of the chance of error that is kept for an effect that seems to be moving.
IF_MOVING = 0.1


def critical_values(
    level: float, progress: float | None, contenders: int = 1
) -> tuple[float, float]:
    """For the lower end of an interval and the upper. With no `progress`, there is one look."""
    error = 1 - level ** (1 / contenders)
    if progress is None:
        return (critical := float(-special.ndtri(error / 2))), critical
    lower = limits.LOWER_TAIL * error
    return critical_from_a_start(progress, lower), critical_from_a_start(progress, error - lower)


def contenders(values: Floats, variances: Floats) -> int:
    """How many arms might have come first. One that is far behind gave the winner no luck."""
    best = int(values.argmax())
    margins = _CLEARLY_BEHIND * np.sqrt(variances + variances[best])
    return int((values[best] - values <= margins).sum())


def shrunk(values: Floats, variances: Floats, fees: Floats | None = None) -> tuple[Floats, Floats]:
    """Each arm's value, drawn toward a curve in `fees`, or else toward the mean of all.

    Arms depart from the curve by a spread that is unknown, and the result is the posterior mean
    and covariance over it. So a lucky arm gives back its luck, and a clear kink is kept.
    """
    degree = 0 if fees is None else 1 + (len(values) >= 6)
    scale = float(np.sqrt(np.ptp(values) ** 2 + np.median(variances)))
    if len(values) <= degree + 1 or not scale:
        return values, np.diag(variances)
    place = np.zeros(len(values)) if fees is None else (fees - fees.mean()) / np.ptp(fees)
    design, means, squares, weights = np.vander(place, degree + 1), [], [], []
    for spread in scale * np.geomspace(0.003, 3, 40):
        total = variances + spread**2
        gram = design.T / total @ design
        left = values - design @ np.linalg.solve(gram, design.T / total @ values)
        means.append(values - left * variances / total)
        pulled = design * (variances / total)[:, None]
        doubt = np.diag(variances * spread**2 / total) + pulled @ np.linalg.solve(gram, pulled.T)
        squares.append(doubt + np.outer(means[-1], means[-1]))
        misfit = np.log(total).sum() + np.linalg.slogdet(gram)[1] + left**2 @ (1 / total)
        # A half-Cauchy prior, on a grid that is even in logs.
        weights.append(np.log(spread / (1 + (4 * spread / scale) ** 2)) - misfit / 2)
    chances = special.softmax(weights)
    mean = chances @ np.array(means)
    return mean, np.tensordot(chances, squares, 1) - np.outer(mean, mean)
