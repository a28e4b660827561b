r"""Intervals that stay valid however often they are looked at.

A sum of mean-zero terms with variance :math:`V` stays, with chance :math:`1 - \alpha`, within

.. math::

    \sqrt{(V + \rho) \log\frac{V + \rho}{\rho \alpha^2}}

of zero *at all times*. This is the normal-mixture boundary. It is exact for normal terms and holds
in large samples for others. :math:`\rho` sets the time at which it is tightest.

References
----------
Robbins (1970), "Statistical Methods Related to the Law of the Iterated Logarithm", *Annals of
Mathematical Statistics* 41. Howard, Ramdas, McAuliffe and Sekhon (2021), "Time-Uniform,
Nonparametric, Nonasymptotic Confidence Sequences", *Annals of Statistics* 49.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from fee_econ.arrays import Floats
from fee_econ.errors import SettingError, require_fraction

# The largest level that a float can tell from one, with room for the arithmetic of a quantile.
_SUREST = 1 - 1e-12


def radius(variance: ArrayLike, level: float, tuned_at: float) -> Floats:
    """How far from zero a running sum with this `variance` may ever stray, at `level`.

    The bound is tightest when the variance reaches `tuned_at`, which must be chosen before the
    data is seen and then kept.

    Examples
    --------
    >>> round(float(radius(100.0, 0.95, tuned_at=100.0)), 1)
    30.4
    """
    require_fraction("level", level)
    if not 0 < tuned_at < math.inf:
        raise SettingError(f"tuned_at must be a positive variance; got {tuned_at!r}.")
    squared = (1 - level) ** 2
    mixture = tuned_at / (-special.lambertw(-squared / math.e, -1).real - 1)
    total = np.asarray(variance, dtype=float) + mixture
    return np.sqrt(total * np.log(total / (mixture * squared)))


def level_of_look(progress: float, level: float = 0.95) -> float:
    """The level to give an ordinary interval, so that those of all looks together have `level`.

    `progress` is the share of the planned data that is in. It may pass one.

    Examples
    --------
    >>> round(level_of_look(1.0), 4)
    0.9976
    """
    if not progress > 0:
        raise SettingError(f"progress must be above zero; got {progress!r}.")
    critical = float(radius(progress, level, tuned_at=1.0)) / math.sqrt(progress)
    return min(math.erf(critical / math.sqrt(2)), _SUREST)


def critical_from_a_start(progress: float, tail: float) -> float:
    r"""The critical value for an interval's end to err, at any daily look, with chance `tail`.

    It suits a test that is meant to be read from some day on. `progress` is the information so far,
    as a multiple of that day's. From then on the value is :math:`\sqrt{a^2 + 2 \log p}`, which a
    Brownian motion ever crosses with a chance of about :math:`(a \phi(a) + \Phi(-a)) / 2`
    (the tangent approximation; Lerche 1986, *Boundary Crossing of Brownian Motion*). Before then it
    is the value for a hundredth of `tail`, and those looks are left a tenth of it in all.

    Examples
    --------
    >>> [round(critical_from_a_start(progress, 0.025), 2) for progress in (0.1, 1, 3)]
    [3.48, 2.55, 2.95]
    """

    if progress < 1:
        return float(-special.ndtri(tail / 100))

    def excess(a: float) -> float:
        crossing = (a * math.exp(-a * a / 2) / math.sqrt(2 * math.pi) + special.ndtr(-a)) / 2
        return crossing - 0.9 * tail

    return math.sqrt(optimize.brentq(excess, 0, 12) ** 2 + 2 * math.log(progress))
