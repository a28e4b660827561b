"""Does the fee predict quantity at all? A test on rows that no network has seen."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.display import Summarised, Summary, number
from fee_econ.estimators.deep_iv.first_stage import FeeCurves
from fee_econ.inference.covariance import FEW_CLUSTERS, Covariance, Interval, regress

WEAK_F = 10.0
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class HeldOutTest(Summarised):
    """Held-out quantity regressed on the fee effect that the first stage predicts.

    The predictions from features alone are the controls. The networks never saw these rows, so
    overfitting cannot make an idle fee look useful.

    Attributes
    ----------
    multiplier
        The coefficient on the predicted effect: 1 if it is the right size, 0 if it is noise.
    std_error
        The multiplier's standard error; infinite if the predicted effect does not vary.
    """

    multiplier: float
    std_error: float
    _covariance: Covariance

    @classmethod
    def _run(
        cls, curves: FeeCurves, basis: Floats, quantities: Floats, covariance: Covariance
    ) -> HeldOutTest:
        level, usual = curves.level.mean(axis=0), curves.usual.mean(axis=0)
        expected_effect = (curves.effects * curves.usual).sum(axis=-1).mean(axis=0)
        effect = (curves.effects.mean(axis=0) * basis).sum(axis=-1) - expected_effect
        controls = np.column_stack([np.ones(len(level)), level, expected_effect, usual[:, 0]])
        both = np.column_stack([quantities, effect])
        coefficients, _, rank, _ = np.linalg.lstsq(controls, both)
        outcome, regressor = (both - controls @ coefficients).T
        covariance = covariance.spending(int(rank) + 1)
        if not np.ptp(basis[:, 0]) or regressor.std() <= _NEGLIGIBLE * np.abs(quantities).max():
            return cls(0.0, math.inf, covariance)
        estimate, variance = regress(outcome, regressor, covariance)
        error = math.sqrt(variance.item()) if np.ptp(quantities) else math.inf
        return cls(estimate.item(), error, covariance)

    @property
    def n(self) -> int:
        """The number of held-out rows."""
        return self._covariance.n

    @property
    def partial_f(self) -> float:
        """The squared t statistic of `multiplier`. It rests on the held-out rows only."""
        return (self.multiplier / self.std_error) ** 2

    @property
    def p_value(self) -> float:
        """The two-sided p-value of the null that the fee adds nothing to the features."""
        return self._covariance.p_value(self.partial_f)

    @property
    def predicts_quantity(self) -> bool:
        """Whether the 95% interval of `multiplier` lies above zero."""
        return self.conf_int().low > 0

    @property
    def is_weak(self) -> bool:
        """True unless the fee predicts quantity with a held-out F of at least 10."""
        return not (self.predicts_quantity and self.partial_f >= WEAK_F)

    def conf_int(self, level: float = 0.95) -> Interval:
        """A confidence interval for `multiplier`."""
        return self._covariance.interval(self.multiplier, self.std_error, level)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the test means for the fit, where it is not reassuring."""
        notes = []
        if not self.predicts_quantity:
            notes.append(
                "There is no evidence that the fee predicts quantity as the first stage says "
                f"(held-out p = {self.p_value:.2g}). The demand curve's slope is not identified: "
                "do not set fees by it. Collect more data, or vary the fee in a pilot."
            )
        elif self.is_weak:
            notes.append(
                f"The fee is a weak instrument (held-out F = {self.partial_f:.3g}), so slopes may "
                "be far from the truth, and are probably too flat."
            )
        if self._covariance.kind == "cluster" and self._covariance.n_groups < FEW_CLUSTERS:
            notes.append(
                f"Only {self._covariance.n_groups} clusters were held out, so the test of the fee "
                "is approximate. Raise holdout for a firmer one."
            )
        return tuple(notes)

    def summary(self) -> Summary:
        """The test in words and figures."""
        low, high = self.conf_int()
        rows = [
            ("held-out rows", f"{self.n:,} ({self._covariance.label})"),
            ("fee multiplier", f"{number(self.multiplier)} (95%: {number(low)} to {number(high)})"),
            ("held-out F", f"{number(self.partial_f)} (p = {self.p_value:.2g})"),
        ]
        return Summary("Does the fee predict quantity?", rows, self.notes)

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> HeldOutTest:
        return cls(state["multiplier"], state["std_error"], Covariance(**state["covariance"]))
