"""How much quantity falls when the fee rises: the number that a fee plan rests on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fee_econ.display import number
from fee_econ.estimators.controls import FEE, QUANTITY, Partialled
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.sets import ConfidenceSet


@dataclass(frozen=True, eq=False, repr=False)
class FeeEffect:
    """The fall in quantity for one unit more of fee, k = 1 / (supply slope - demand slope).

    If the fee is an instrument, this is minus its first-stage coefficient. If it is not, as in a
    pilot whose random perturbation is the instrument, the instruments are used for the fee.
    """

    drop: float
    std_error: float
    moments: ReducedForm

    @classmethod
    def estimate(cls, net: Partialled) -> FeeEffect | None:
        """The effect, or None where the fee has no variation that could show it."""
        panel = net.panel
        if not panel.instruments or net.redundant(panel.instruments) or net.redundant([panel.fee]):
            return None
        pair, instruments = net.residuals[:, [QUANTITY, FEE]], net.instruments
        if panel.fee in panel.instruments:
            others = np.delete(instruments, panel.instruments.index(panel.fee), axis=1)
            if others.size:
                pair = pair - others @ np.linalg.lstsq(others, pair)[0]
            instruments = pair[:, 1:]
        covariance = net.spending(len(panel.instruments))
        moments = ReducedForm.estimate(-pair[:, 0], pair[:, 1], instruments, covariance)
        direction = moments.gram @ moments.on_treatment
        if not direction.any():
            return None
        direction /= direction @ moments.on_treatment
        drop = float(direction @ moments.on_outcome)
        variance = float(direction @ moments.variance(1, -drop) @ direction)
        return cls(drop, math.sqrt(max(variance, 0.0)), moments)

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The Anderson–Rubin set for `drop`: the usual interval if the fee is an instrument."""
        return self.moments.confidence_set(level)

    def __repr__(self) -> str:
        return f"{number(self.drop)} a unit of fee (s.e. {number(self.std_error)})"
