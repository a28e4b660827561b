"""What is left of the conclusion if the instrument also shifts demand directly."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ.display import Summarised, Summary, number
from fee_econ.errors import SettingError, require_fraction
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.sets import ConfidenceSet


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Summarised):
    """Conley, Hansen and Rossi's (2012) plausibly exogenous instrument, with Anderson–Rubin sets.

    Demand is taken to be price = slope * quantity + f(features) + effect * instrument. The direct
    `effect` is in units of price for one unit of the instrument. It is zero for a valid instrument,
    and positive if fees are high when buyers would pay more anyway.
    """

    moments: ReducedForm
    level: float = 0.95
    simulated: bool = False

    def __post_init__(self) -> None:
        require_fraction("level", self.level)
        if self.moments.n_instruments != 1:
            raise SettingError(
                f"Sensitivity needs one instrument; the fit has {self.moments.n_instruments}. "
                "Refit on panel.replace(instruments=[name]) for each in turn."
            )

    @property
    def overturning_effect(self) -> float:
        """The direct effect at which the estimated slope changes sign."""
        return float(self.moments.on_outcome[0])

    @property
    def breakdown_effect(self) -> float:
        """The smallest direct effect that leaves the sign in doubt; 0 if it already is."""
        if self.confidence_set().sign == 0:
            return 0.0
        error = math.sqrt(self.moments.variance(1, 0).item())
        return min(
            self.moments.covariance.interval(self.overturning_effect, error, self.level), key=abs
        )

    def slope(self, effect: float) -> float:
        """The estimated slope if the direct effect is `effect`."""
        return (self.overturning_effect - effect) / float(self.moments.on_treatment[0])

    def confidence_set(self, low: float = 0.0, high: float | None = None) -> ConfidenceSet:
        """The slope's set if the direct effect is `low`, or anywhere from `low` to `high`."""
        ends = (low, low if high is None else high)
        if not -math.inf < ends[0] <= ends[1] < math.inf:
            raise SettingError(f"The direct effects must be finite and in order; got {ends}.")
        # A slope passes for some effect in the range if it passes at an end or fits exactly.
        slopes = [self.slope(effect) for effect in ends]
        pieces = [(min(slopes), max(slopes))]
        for effect in ends:
            shifted = self.moments.with_direct_effect(np.array([effect]))
            pieces += shifted.confidence_set(self.level).intervals
        return ConfidenceSet.of(pieces, self.level).labelled(self.simulated)

    def tidy(self, effects: list[float] | None = None) -> pd.DataFrame:
        """The slope and its set at each effect; by default from zero to past the change of sign."""
        if effects is None:
            effects = (np.linspace(-0.5, 1.5, 9) * self.overturning_effect + 0.0).tolist()
        return pd.DataFrame(
            [(effect, self.slope(effect), str(self.confidence_set(effect))) for effect in effects],
            columns=["direct_effect", "slope", "confidence_set"],
        )

    def summary(self) -> Summary:
        """The two thresholds in words and figures."""
        breakdown = self.breakdown_effect
        rows = [
            ("effect that overturns the estimate's sign", number(self.overturning_effect)),
            ("effect that leaves the sign in doubt", number(breakdown)),
        ]
        notes = ["Effects are in units of price for one unit of the instrument."]
        if not breakdown:
            notes.append("The sign is in doubt even if the instrument is valid.")
        return Summary("Sensitivity to a direct effect on demand", rows, notes)
