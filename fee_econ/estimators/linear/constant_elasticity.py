"""Demand of constant elasticity: log quantity on log price, with a fee or a tax as instrument."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fee_econ.columns import refuse_rows
from fee_econ.display import SIMULATED_NOTE, Summary, number
from fee_econ.errors import DataError, EstimationError, worded
from fee_econ.estimators.base import PanelFit, Regression
from fee_econ.estimators.controls import require_panel
from fee_econ.estimators.linear.fee_effect import FOLLOWS_PRICE
from fee_econ.estimators.linear.incidence import Incidence
from fee_econ.estimators.linear.kclass import TwoSLS
from fee_econ.estimators.linear.results import IVFit
from fee_econ.estimators.response.constant import planning_response
from fee_econ.inference.covariance import Covariance, HypothesisTest, Interval
from fee_econ.inference.sets import ConfidenceSet
from fee_econ.inference.strength import FirstStage, instrument_notes
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderResponse
from fee_econ.terms import Term
from fee_econ.units import require_amounts, why_no_amount

LOG_PRICE, LOG_QUANTITY = "log price", "log quantity"


@dataclass(frozen=True, repr=False, eq=False)
class ConstantElasticityFit(PanelFit):
    """A fitted demand curve of constant elasticity, and who bears the fee.

    Attributes
    ----------
    panel
        The training rows, as given.
    regression
        The 2SLS fit of log quantity on log price, with its further tests.
    incidence
        Pass-through and the supply elasticity. None if the instruments do not move the fee.
    """

    panel: MarketPanel
    regression: IVFit
    incidence: Incidence | None

    method = "Constant elasticity"

    @property
    def elasticity(self) -> float:
        """The percentage change in quantity for 1% more price."""
        return self.regression.slope

    @property
    def std_error(self) -> float:
        """The elasticity's standard error."""
        return self.regression.std_error

    @property
    def covariance(self) -> Covariance:
        """The covariance of every interval and test."""
        return self.regression.covariance

    @property
    def dropped_controls(self) -> tuple[str, ...]:
        """Controls left out as constant, or as combinations of those before them."""
        return self.regression.dropped_controls

    @property
    def first_stage(self) -> FirstStage:
        """How strongly the instruments move the log of the price."""
        return replace(self.regression.first_stage, treatment=LOG_PRICE, outcome=LOG_QUANTITY)

    @property
    def pass_through(self) -> float | None:
        """The rise in the buyers' price for one unit more of fee; see `incidence`."""
        return self.incidence.pass_through if self.incidence else None

    @property
    def supply_elasticity(self) -> float | None:
        """The elasticity of supply, if sellers' prices respond to the fee; see `incidence`."""
        return self.incidence.supply_elasticity if self.incidence else None

    @property
    def fee_follows_price(self) -> bool:
        """Whether the instrument, the fee, was found to be a share of the price."""
        return bool(self.incidence and self.incidence.follows_price)

    def conf_int(self, level: float = 0.95) -> Interval:
        """The Wald interval for the elasticity. A weak instrument makes it unreliable."""
        return self.regression.conf_int(level)

    def anderson_rubin(self, level: float = 0.95, *, chi2: bool = False) -> ConfidenceSet:
        """The confidence set for the elasticity that holds however weak the instruments are."""
        return self.regression.anderson_rubin(level, chi2=chi2)

    def anderson_rubin_test(self, elasticity: float = 0.0) -> HypothesisTest:
        """The test of one elasticity that holds however weak the instruments are."""
        test = self.regression.anderson_rubin_test(elasticity)
        return replace(test, null=f"the elasticity is {elasticity:g}")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a term: log price first, and then the controls."""
        return self.regression.tidy(level)

    def fee_response(self, panel: MarketPanel) -> OrderResponse:
        """The response of `panel`'s rows: `FeeResponse`'s, at this fit's mean effect of the fee."""
        require_amounts(self.panel)
        if self.incidence is None:
            raise EstimationError(
                f"The instruments do not move the fee {self.panel.fee!r}, so its effect is "
                + worded("unknown. Plan {an experiment}.")
            )
        estimate = self.incidence.semi_elasticity
        margin = max(abs(end - estimate) for end in self.incidence.semi_elasticity_set().hull)
        note = (
            f"The plan takes each unit of fee to change log quantity by {number(estimate, 3)} in "
            "every row, which is its mean effect once prices have adjusted."
        )
        notes = [note, *self.regression.caveats, *[FOLLOWS_PRICE] * self.fee_follows_price]
        interval = Interval(estimate - margin, estimate + margin)
        return planning_response(self.panel, panel, estimate, interval, notes)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before relying on the fit."""
        unmoved = f"The instruments do not move the fee {self.panel.fee!r}, so it has no incidence."
        return (
            *[FOLLOWS_PRICE] * self.fee_follows_price,
            *instrument_notes(self.first_stage, self.anderson_rubin(), "elasticity"),
            *self.regression.caveats,
            *(self.incidence.notes if self.incidence else [unmoved]),
        )

    def summary(self) -> Summary:
        """The fit in words and figures."""
        low, high = self.conf_int()
        rows = [
            ("rows", f"{self.n:,} ({self.panel.n_dropped:,} dropped for missing values)"),
            ("elasticity", number(self.elasticity)),
            ("standard error", f"{number(self.std_error)} ({self.covariance.label})"),
            ("95% Wald interval", f"[{number(low)}, {number(high)}]"),
            ("95% Anderson–Rubin set", str(self.anderson_rubin())),
            *self.first_stage.summary().rows,
        ]
        if test := self.regression.overidentification:
            rows.append((f"over-identification ({test.name})", str(test)))
        rows += self.incidence.summary().rows if self.incidence else ()
        title = f"{self.method}: log {self.panel.quantity} on log {self.panel.price}"
        return Summary(title, rows, [*self.notes, *[SIMULATED_NOTE] * self.simulated])


def _in_logs(panel: MarketPanel) -> MarketPanel:
    """The panel with log quantity as the outcome and log price as the treatment."""
    for name in (panel.price, panel.quantity):
        if problem := why_no_amount(panel, name):
            raise DataError(f"ConstantElasticity takes logs itself, but {problem}. Give amounts.")
        column = panel.column(name)
        refuse_rows(
            column,
            column <= 0,
            "That has no logarithm, and dropping such rows would bias the elasticity. Use longer "
            "periods, or Poisson or FeeResponse, which keep periods with no orders.",
        )
    rates = panel.quantities / (panel.values(panel.exposure) if panel.exposure else 1.0)
    logs = {LOG_QUANTITY: np.log(rates), LOG_PRICE: np.log(panel.prices)}
    terms = [Term(f"np.log({name.split()[1]})", (name,)) for name in logs]
    return panel.replace(
        panel.frame.assign(**logs),
        price=LOG_QUANTITY,
        quantity=LOG_PRICE,
        exposure=None,
        terms=[*panel.terms, *terms],
    )


class ConstantElasticity(Regression):
    r"""Log quantity on log price, with the fee or a tax as the instrument.

    .. math:: \log Q = \varepsilon \log P + x'\gamma + u

    is fitted by 2SLS, so the first stage is the price's. Give amounts: the logs are taken here.
    Controls and instruments enter as they are, and quantity is divided by any exposure.

    The fee a is a wedge between the buyers' price P and the sellers' price P - a, so it also gives

    .. math:: \rho = \frac{dP}{da}, \qquad \eta = \frac{d \log Q / da}{d \log (P - a) / da},

    the pass-through and the elasticity of supply. These take the instruments to act only through
    the fee or, if the fee is one of them, hold the others fixed.

    Parameters
    ----------
    cov, lags
        As in `TwoSLS`.

    References
    ----------
    Stock and Watson, *Introduction to Econometrics*, the chapter on instrumental variables.

    Zoutman, Gavrilova and Hopland (2018), "Estimating both supply and demand elasticities using
    variation in a single tax rate", *Econometrica*.

    Examples
    --------
    >>> import fee_econ as fe
    >>> fit = fe.ConstantElasticity().fit(fe.simulate_market(5_000, slope=-1.0))
    >>> round(fit.pass_through, 1), fit.first_stage.is_weak
    (0.5, False)
    """

    def fit(self, panel: MarketPanel) -> ConstantElasticityFit:
        """Fit the panel and return the result."""
        require_panel(panel)
        regression = TwoSLS(self.cov, lags=self.lags).fit(logged := _in_logs(panel))
        covariance = regression.first_stage.moments.covariance
        incidence = Incidence.estimate(panel, logged.values(LOG_QUANTITY), covariance)
        return ConstantElasticityFit(panel, regression, incidence)
