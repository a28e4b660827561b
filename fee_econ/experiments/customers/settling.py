r"""Where an effect is settling, from its course week by week.

An effect that is still moving is fitted as :math:`g_\infty + b e^{-t / \tau}`, by generalised least
squares. A few weeks say little about :math:`\tau`, so the interval for :math:`g_\infty` spans those
of every :math:`\tau`, from days to a month, that the weeks allow.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from fee_econ import limits
from fee_econ.arrays import Floats

_TIME_CONSTANTS = (3.0, 7.0, 14.0, 28.0)
_WORST_EXTRA_MISFIT = 4.0


class Settled(NamedTuple):
    """The lasting effect, the ends of its interval, and its standard error."""

    estimate: float
    low: float
    high: float
    std_error: float


def _fit(
    effects: Floats, precision: Floats, spans: Floats, days: float
) -> tuple[Floats, Floats, float]:
    """The lasting and the passing part of the effect, their errors, and the misfit."""
    first, last = spans.T
    passing = days * (np.exp(-first / days) - np.exp(-last / days)) / (last - first)
    design = np.column_stack([np.ones(len(effects)), passing])
    covariance = np.linalg.pinv(design.T @ precision @ design)
    parts = covariance @ design.T @ precision @ effects
    left = effects - design @ parts
    return parts, np.sqrt(np.diag(covariance)), float(left @ precision @ left)


def settle(
    effects: Floats, covariance: Floats, spans: Floats, critical: tuple[float, float]
) -> Settled | None:
    """None if the `effects` are steady. `spans` has the first and last day of each."""
    if len(effects) < 2 or not np.diag(covariance).all():
        return None
    precision = np.linalg.pinv(covariance)
    (_, passing), (_, error), _ = _fit(effects, precision, spans, 10.0)
    if abs(passing) <= error * stats.norm.isf(limits.TREND_SIZE / 2):
        return None
    fits = [_fit(effects, precision, spans, days) for days in _TIME_CONSTANTS]
    lasting, errors, misfits = np.array([(p[0], e[0], misfit) for p, e, misfit in fits]).T
    # Weeks that no such course fits are rougher than their errors say.
    roughness = max(misfits.min() / max(len(effects) - 2, 1), 1)
    extra, errors = (misfits - misfits.min()) / roughness, errors * np.sqrt(roughness)
    weights, allowed = np.exp(-extra / 2), extra < _WORST_EXTRA_MISFIT
    estimate = np.average(lasting, weights=weights * allowed)
    spread = np.sqrt(np.average(errors**2 + (lasting - estimate) ** 2, weights=weights * allowed))
    low, high = (lasting - critical[0] * errors)[allowed], (lasting + critical[1] * errors)[allowed]
    return Settled(float(estimate), float(low.min()), float(high.max()), float(spread))
