"""How strongly the instruments move the treatment: quantity, or else price."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from fee_econ.arrays import Floats
from fee_econ.display import Summarised, Summary, number
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.covariance import wald_f
from fee_econ.inference.reference import Reference
from fee_econ.inference.sets import ConfidenceSet

_WORST_BIAS = 0.10
_TEST_SIZE = 0.05


def weak_threshold(shape: Floats, small_sample: Reference | None = None) -> float:
    """Montiel Olea and Pflueger's (2013) simplified critical value: 23.1 for one instrument.

    `shape` holds the eigenvalues of the first stage's covariance, for orthonormal instruments. If
    that covariance rests on few groups, the noncentral χ² gives way to a noncentral F.
    """
    x = 1 / _WORST_BIAS
    total = shape.sum()
    df = total**2 * (1 + 2 * x) / (shape @ shape + 2 * x * total * shape.max())
    if small_sample and math.isfinite(small_sample.scale):
        return small_sample.scale * float(
            stats.ncf.ppf(1 - _TEST_SIZE, df, small_sample.df, df * x)
        )
    return float(stats.ncx2.ppf(1 - _TEST_SIZE, df, df * x) / df)


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage(Summarised):
    """The strength of the instruments, under the covariance that the fit used.

    Attributes
    ----------
    partial_f
        The F statistic of the instruments alone, given the controls. Like `effective_f`, it is
        zero where the covariance allows no inference.
    effective_f
        Montiel Olea and Pflueger's effective F. With one instrument it equals `partial_f`.
    critical_value
        The effective F above which a bias of over 10% of the worst case is rejected at 5%.
    partial_r2
        The share of the treatment's variation, beyond the controls, that the instruments explain.
    largest_row_share
        The largest share of that explained variation that a single row holds.
    whole_regression_f
        The classical F of controls and instruments together. It is no test of strength: controls
        that predict volume make it large. None where the controls were cross-fitted.
    treatment, outcome
        What the instruments are meant to move, and what that is meant to explain.
    """

    partial_f: float
    effective_f: float
    critical_value: float
    partial_r2: float
    largest_row_share: float
    whole_regression_f: float | None
    instruments: tuple[str, ...]
    moments: ReducedForm
    treatment: str = "quantity"
    outcome: str = "price"

    @classmethod
    def measure(
        cls,
        moments: ReducedForm,
        instruments: Sequence[str],
        quantity: Floats,
        fitted: Floats,
        whole: tuple[float, int] | None,
    ) -> FirstStage:
        """Measure strength from quantity net of controls, and the part that was `fitted`.

        `whole` is quantity's total sum of squares and the number of controls, intercept included.
        """
        effects, variance = moments.on_treatment, moments.variance(0, 1)
        explained = float(effects @ moments.gram @ effects)
        shape = np.linalg.eigvals(variance @ moments.gram).real
        noiseless = shape.sum() <= 0
        whole_f = None
        if whole is not None:
            total, regressors = whole[0], whole[1] + len(instruments)
            left = float(quantity @ quantity) - explained
            whole_f = math.inf
            if left > 0:
                whole_f = (total - left) / (regressors - 1) / (left / (len(quantity) - regressors))
        effective_f = math.inf if noiseless else explained / float(shape.sum())
        known = moments.covariance.allows_inference
        return cls(
            partial_f=wald_f(effects, variance) if known else 0.0,
            effective_f=effective_f if known else 0.0,
            critical_value=weak_threshold(
                np.ones(1) if noiseless else shape / shape.sum(), moments.covariance.small_sample()
            ),
            partial_r2=explained / float(quantity @ quantity),
            largest_row_share=float(np.max(fitted**2)) / explained if explained else 0.0,
            whole_regression_f=whole_f,
            instruments=tuple(instruments),
            moments=moments,
        )

    @property
    def is_weak(self) -> bool:
        """Whether the effective F falls short of its critical value."""
        return self.effective_f < self.critical_value

    @property
    def effective_groups(self) -> float | None:
        """How many clusters, HAC windows or rows hold the instruments' variation, in effect.

        None for classical errors.
        """
        return self.moments.covariance.effective_groups

    def _table(self, estimates: Floats, variance: Floats) -> pd.DataFrame:
        errors = [self.moments.covariance.std_error(own) for own in np.diag(variance)]
        return pd.DataFrame(
            {"estimate": estimates, "std_error": errors},
            index=pd.Index(self.instruments, name="instrument"),
        )

    @property
    def coefficients(self) -> pd.DataFrame:
        """The effect of each instrument on the treatment."""
        return self._table(self.moments.on_treatment, self.moments.variance(0, 1))

    @property
    def reduced_form(self) -> pd.DataFrame:
        """The effect of each instrument on the outcome."""
        return self._table(self.moments.on_outcome, self.moments.variance(1, 0))

    def summary(self) -> Summary:
        """The first stage in words and figures."""
        tables = {self.treatment: self.coefficients, self.outcome: self.reduced_form}
        rows = [
            (f"{outcome} on {name}", f"{number(estimate)} (s.e. {number(error)})")
            for outcome, table in tables.items()
            for name, estimate, error in table.itertuples()
        ]
        rows += [
            ("partial F", number(self.partial_f)),
            ("effective F", f"{number(self.effective_f)} (needs {self.critical_value:.1f})"),
            ("partial R²", number(self.partial_r2, 3)),
        ]
        if self.moments.covariance.groupings and (count := self.effective_groups):
            unit = "clusters" if self.moments.covariance.kind == "cluster" else "windows"
            rows.append((f"effective {unit}", number(count, 3)))
        if self.whole_regression_f is not None:
            whole = f"{number(self.whole_regression_f)} (no test of instrument strength)"
            rows.append(("whole regression's F", whole))
        verdict = "weak" if self.is_weak else "strong"
        return Summary(f"First stage: {verdict} (errors: {self.moments.covariance.label})", rows)


def instrument_notes(stage: FirstStage, robust_set: ConfidenceSet, estimate: str) -> list[str]:
    """What the first stage and the Anderson–Rubin set say of a demand curve's `estimate`."""
    if not stage.moments.covariance.allows_inference:
        return []
    notes = []
    if stage.is_weak:
        notes.append(
            f"The instrument is weak: its effective F is {number(stage.effective_f, 3)}, and "
            f"{stage.critical_value:.1f} is needed. Do not rely on the {estimate} or its Wald "
            "interval; read the Anderson–Rubin set."
        )
    if robust_set.is_empty:
        notes.append(f"No {estimate} fits all the instruments, so at least one of them is invalid.")
    elif robust_set.sign == 0:
        notes.append("The data cannot tell whether demand slopes down.")
    elif robust_set.sign > 0:
        notes.append(
            f"The {estimate} is positive, which a demand curve's is not. The instrument probably "
            "moves with demand."
        )
    return notes
