"""Weighs an estimate of an effect that may well be absent: a spike at zero, and a normal slab."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from fee_econ.arrays import Floats


class Slab(NamedTuple):
    """What an estimate says of an effect, given that there is one.

    `log_odds` is the logarithm of the Bayes factor against there being none.
    """

    log_odds: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def weigh(
        cls, score: ArrayLike, information: ArrayLike, spread: float, *, positive: bool = False
    ) -> Slab:
        """For the estimate ``score / information``, and a prior of this `spread` around zero."""
        variance = 1 / (np.maximum(information, 0) + spread**-2)
        mean = variance * np.asarray(score)
        log_odds = (mean**2 / variance + np.log(variance / spread**2)) / 2
        if not positive:
            return cls(log_odds, mean, variance)
        z = mean / np.sqrt(variance)
        hazard = np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))
        return cls(
            log_odds + math.log(2) + special.log_ndtr(z),
            mean + np.sqrt(variance) * hazard,
            variance * np.maximum(1 - hazard * (hazard + z), 0),
        )

    def chance(self, beforehand: float) -> float:
        """The chance of an effect. Several estimates are equally likely forms of the same one."""
        log_odds = special.logsumexp(self.log_odds) - math.log(np.size(self.log_odds))
        return float(special.expit(log_odds + special.logit(beforehand)))
