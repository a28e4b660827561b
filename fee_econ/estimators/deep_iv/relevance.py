"""Does the fee predict quantity at all? A test on rows that no network has seen."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.display import Summarised, Summary, number
from fee_econ.estimators.deep_iv.first_stage import FeeCurves
from fee_econ.estimators.deep_iv.moments import net_of
from fee_econ.inference.covariance import FEW_CLUSTERS, Covariance, Interval, regress

WEAK_F = 10.0
_NEGLIGIBLE = 1e-9
_CLEAR_BEND = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class HeldOutTest(Summarised):
    """Held-out quantity regressed on the fee effect that the first stage predicts.

    The predictions from features alone are the controls. The networks never saw these rows, so
    overfitting cannot make an idle fee look useful. The effect enters as two terms: each row's
    straight-line trend in the fee, and the bends around it. Only the trend counts as evidence,
    because a wedge between demand and supply moves quantity one way. Critical values allow for a
    fee that varies in few of the held-out clusters, windows or rows. If the panel has other
    instruments, their joint effect takes the place of the fee's.

    Attributes
    ----------
    multiplier
        The coefficient on the predicted trend: 1 if it is the right size, 0 if it is noise.
    std_error
        The multiplier's standard error, never less than the classical one. It is infinite if the
        predicted trend does not vary.
    bend_p_value
        The p-value of the null that the predicted bends add nothing.
    """

    multiplier: float
    std_error: float
    bend_p_value: float
    _covariance: Covariance
    _subject: str = "the fee"

    @classmethod
    def _run(
        cls,
        curves: FeeCurves,
        basis: Floats,
        quantities: Floats,
        covariance: Covariance,
        lines: int = 1,
    ) -> HeldOutTest:
        expected = (curves.effects * curves.usual).mean(axis=0)
        effects = curves.effects.mean(axis=0) * basis - expected
        trend, bends = effects[:, :lines].sum(axis=1), effects[:, lines:].sum(axis=1)
        usual = [curves.level.mean(axis=0), curves.usual[..., :lines].mean(axis=0)]
        usual.append(expected[:, :lines].sum(axis=1))
        if not (np.ptp(basis[:, :lines], axis=0).any() and np.ptp(quantities)):
            return cls(0.0, math.inf, 1.0, covariance)
        multiplier, error, spent = _coefficient(quantities, trend, [*usual, bends], covariance)
        bend, bend_error, _ = _coefficient(quantities, bends, [*usual, trend], covariance)
        bend_p_value = spent.p_value((bend / bend_error) ** 2)
        surprises = net_of(trend, np.column_stack([np.ones(len(trend)), *usual, bends]))
        spent = spent.for_regressors(surprises)
        return cls(multiplier, spent.std_error(error**2), bend_p_value, spent)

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
        """The two-sided p-value of the null that `multiplier` is zero."""
        return self._covariance.p_value(self.partial_f)

    @property
    def predicts_quantity(self) -> bool:
        """Whether the 95% interval of `multiplier` lies above zero."""
        return self.conf_int().low > 0

    @property
    def is_weak(self) -> bool:
        """True unless the fee predicts quantity with a held-out F of at least 10."""
        return not (self.predicts_quantity and self.partial_f >= WEAK_F)

    @property
    def _is_just_noisy(self) -> bool:
        """Whether the effect points the right way, with no sign of a mechanical link."""
        return self.multiplier > 0 and self.bend_p_value >= _CLEAR_BEND

    def conf_int(self, level: float = 0.95) -> Interval:
        """A confidence interval for `multiplier`."""
        return self._covariance.interval(self.multiplier, self.std_error, level)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the test means for the fit, where it is not reassuring."""
        notes = []
        if not self.predicts_quantity:
            notes.append(
                f"There is no evidence that {self._subject} predicts quantity in the held-out rows "
                f"(p = {self.p_value:.2g}). The demand curve's slope is not identified: do not set "
                "fees by it. Collect more data, or vary the fee in a pilot."
            )
            if self.bend_p_value < _CLEAR_BEND:
                notes.append(
                    f"Quantity rises and falls with {self._subject} (p = {self.bend_p_value:.2g}) "
                    "without a trend. Look for a mechanical link, such as a fee that is averaged "
                    "over the very orders being counted."
                )
        elif self.is_weak:
            notes.append(
                f"{self._subject[0].upper()}{self._subject[1:]} is a weak instrument (held-out F = "
                f"{self.partial_f:.3g}), so slopes may be far from the truth, and are probably too "
                "flat. Their intervals are unbounded."
            )
        if self._covariance.corrected:
            notes += [
                f"In the held-out rows, {note[0].lower()}{note[1:]}"
                for note in self._covariance.caveats
            ]
        elif self._covariance.kind == "cluster" and self._covariance.n_groups < FEW_CLUSTERS:
            notes.append(
                f"Only {self._covariance.n_groups} clusters were held out, so the test of the fee "
                "is approximate. Raise holdout for a firmer one."
            )
        return tuple(notes)

    def summary(self) -> Summary:
        """The test in words and figures."""
        low, high = self.conf_int()
        p_value = "p < 1e-16" if self.p_value < 1e-16 else f"p = {self.p_value:.2g}"
        rows = [
            ("held-out rows", f"{self.n:,} ({self._covariance.label})"),
            ("fee multiplier", f"{number(self.multiplier)} (95%: {number(low)} to {number(high)})"),
            ("held-out F", f"{number(self.partial_f)} ({p_value})"),
        ]
        return Summary(f"Does {self._subject} predict quantity?", rows, self.notes)


def _coefficient(
    outcome: Floats, regressor: Floats, controls: list[Floats], covariance: Covariance
) -> tuple[float, float, Covariance]:
    """One coefficient and its standard error, which is infinite if the controls leave no room."""
    design = np.column_stack([np.ones(len(outcome)), *controls])
    both = np.column_stack([outcome, regressor])
    coefficients, _, rank, _ = np.linalg.lstsq(design, both)
    residuals, covariance = both - design @ coefficients, covariance.adjust_df(int(rank) + 1)
    if residuals[:, 1].std() <= _NEGLIGIBLE * outcome.std():
        return 0.0, math.inf, covariance
    estimate, variance = regress(residuals[:, 0], residuals[:, 1], covariance)
    # When a few large fees carry the regression, a sandwich is often far too small by chance.
    classical = regress(residuals[:, 0], residuals[:, 1], replace(covariance, kind="classical"))[1]
    return estimate.item(), math.sqrt(max(variance.item(), classical.item())), covariance
