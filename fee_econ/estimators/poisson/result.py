"""The result of `Poisson`, and how each row's error reaches its coefficients."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.columns import as_names
from fee_econ.display import SIMULATED_NOTE, Summary, number
from fee_econ.errors import SettingError, suggest, worded
from fee_econ.estimators.base import PanelFit
from fee_econ.estimators.response.constant import planning_response
from fee_econ.inference.covariance import Covariance, HypothesisTest, Interval, wald_f
from fee_econ.inference.strength import FirstStage
from fee_econ.ledger import Ledger
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderResponse

_OVERDISPERSED = 1.2


@dataclass(frozen=True, eq=False)
class Influence:
    """The coefficients' error is ``loadings @ pearson``, plus ``passed_on @ first_errors``.

    `pearson` holds each residual over the root of its mean. The second part comes from a first
    stage, if there is one.
    """

    covariance: Covariance
    loadings: Floats
    pearson: Floats
    passed_on: Floats | None = None
    first_errors: Floats | None = None

    def of_terms(self, terms: list[int]) -> tuple[Floats, Covariance]:
        """The covariance matrix of some coefficients, and the critical values that suit them."""
        loadings = self.loadings[terms].T
        covariance = self.covariance.for_regressors(loadings)
        scores = loadings * self.pearson[:, None]
        second: Floats | float = 0.0
        if self.passed_on is not None and self.first_errors is not None:
            scores += (self.passed_on[terms] * self.first_errors).T
            second = covariance.of_sums(self.passed_on[terms].T, self.first_errors)
        if covariance.kind == "classical":
            factor = (covariance.n - 1) / (covariance.n - covariance.n_params)
            return factor * loadings.T @ loadings + second, covariance
        return covariance.of_sums(scores, np.ones(covariance.n)), covariance


@dataclass(frozen=True, repr=False, eq=False)
class PoissonFit(PanelFit):
    """A fitted model of log orders.

    Attributes
    ----------
    panel
        The rows given.
    ledger
        The rows left out of the fit, and why.
    terms, coefficients
        Names and estimates. The fee comes first and then the controls; with instruments, the
        last term is the first stage's residual.
    std_error
        The standard error of `semi_elasticity`. It is infinite if the fee varies in one cluster.
    dispersion
        The variance of orders about the fit over their mean: 1 for Poisson counts.
    dropped_controls
        Controls left out as constant, or as combinations of the effects and earlier controls.
    first_stage
        How strongly the instruments move the fee. None if the fee is taken as it is.
    """

    panel: MarketPanel
    ledger: Ledger
    terms: tuple[str, ...]
    coefficients: Floats
    std_error: float
    covariance: Covariance
    dispersion: float
    dropped_controls: tuple[str, ...]
    first_stage: FirstStage | None
    _influence: Influence

    @property
    def semi_elasticity(self) -> float:
        """The change in log orders for one more unit of fee."""
        return float(self.coefficients[0])

    @property
    def p_value(self) -> float:
        """The p-value for a fee that has no effect."""
        return self.covariance.p_value_of(self.semi_elasticity, self.std_error)

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.panel) - self.ledger.removed

    def conf_int(self, level: float = 0.95) -> Interval:
        """The confidence interval of `semi_elasticity`."""
        return self.covariance.interval(self.semi_elasticity, self.std_error, level)

    def test(self, terms: str | Iterable[str]) -> HypothesisTest:
        """The Wald test that the coefficients of these `terms` are all zero."""
        names = as_names(terms)
        if not names:
            raise SettingError("Name at least one term to test.")
        for name in names:
            if name in self.dropped_controls:
                raise SettingError(f"{name!r} was dropped as redundant, so it cannot be tested.")
            if name not in self.terms:
                raise SettingError(f"The fit has no term {name!r}. {suggest(name, self.terms)}")
        self.covariance.require_groups(len(names))
        chosen = [self.terms.index(name) for name in names]
        variance, covariance = self._influence.of_terms(chosen)
        statistic = wald_f(self.coefficients[chosen], variance)
        null = f"orders do not depend on {', '.join(names)}"
        return covariance.test("Wald", null, statistic, len(names))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each of `terms`, with its estimate, error, p-value and interval."""
        rows = []
        for index, (name, estimate) in enumerate(zip(self.terms, self.coefficients, strict=True)):
            variance, covariance = self._influence.of_terms([index])
            term = estimate, covariance.std_error(variance.item())
            rows.append(
                (name, *term, covariance.p_value_of(*term), *covariance.interval(*term, level))
            )
        columns = ["term", "estimate", "std_error", "p_value", "conf_low", "conf_high"]
        return pd.DataFrame(rows, columns=columns)

    def fee_response(self, panel: MarketPanel) -> OrderResponse:
        """The orders of `panel`'s rows at any fee, for `optimize_fees`."""
        return planning_response(
            self.panel, panel, self.semi_elasticity, self.conf_int(), self._caveats
        )

    @property
    def _caveats(self) -> tuple[str, ...]:
        notes = []
        if self.first_stage and self.first_stage.is_weak:
            notes.append(
                f"The instruments are weak: their effective F is "
                f"{number(self.first_stage.effective_f, 3)}, and "
                f"{self.first_stage.critical_value:.1f} is needed. Do not rely on the estimate or "
                "its interval."
            )
        if self.covariance.kind == "classical" and self.dispersion > _OVERDISPERSED:
            notes.append(
                f"Orders vary {self.dispersion:.1f} times as much as Poisson counts, so classical "
                + worded("intervals are too narrow. Use {cov:robust}, 'cluster' or 'hac'.")
            )
        return (*notes, *self.covariance.caveats)

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats, and the rows and controls that were left out."""
        notes = list(self._caveats)
        notes += [f"Rows left out, {s.step}: {s.removed:,}." for s in self.ledger.steps[1:]]
        if dropped := self.dropped_controls:
            more = f" and {len(dropped) - 8} more" if len(dropped) > 8 else ""
            notes.append(f"Redundant controls dropped: {', '.join(dropped[:8])}{more}.")
        return (*notes, *[SIMULATED_NOTE] * self.simulated)

    def summary(self) -> Summary:
        """The fit in words and figures."""
        low, high = self.conf_int()
        rows = [
            ("rows", f"{self.n:,} ({self.panel.n_dropped:,} dropped for missing values)"),
            ("semi-elasticity", f"{number(self.semi_elasticity)} log orders for a unit of fee"),
            ("standard error", f"{number(self.std_error)} ({self.covariance.label})"),
            ("95% interval", f"[{number(low)}, {number(high)}]"),
            ("absorbed effects", ", ".join(self.panel.absorb) or "none"),
        ]
        if self.first_stage:
            rows.append(("instruments", ", ".join(self.first_stage.instruments)))
            rows.append(("effective F", number(self.first_stage.effective_f)))
        return Summary(f"Poisson: {self.panel.quantity} on {self.panel.fee}", rows, self.notes)
