"""The results of the linear estimators."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats, per_row
from fee_econ.display import SIMULATED_NOTE, Summary, number
from fee_econ.errors import EstimationError, worded
from fee_econ.estimators.base import PanelFit
from fee_econ.estimators.controls import (
    FEE,
    PRICE,
    QUANTITY,
    ConditionalMeans,
    LinearMeans,
    require_panel,
)
from fee_econ.estimators.linear.control_terms import control_terms
from fee_econ.estimators.linear.elasticity import Conversion
from fee_econ.estimators.linear.fee_effect import FOLLOWS_PRICE, FeeEffect
from fee_econ.estimators.linear.response import EstimatedResponse, plan_notes
from fee_econ.inference.covariance import Covariance, HypothesisTest, Interval
from fee_econ.inference.sensitivity import Sensitivity
from fee_econ.inference.sets import ConfidenceSet
from fee_econ.inference.strength import FirstStage, instrument_notes
from fee_econ.panel import MarketPanel
from fee_econ.terms import making
from fee_econ.units import require_amounts

_TOO_NARROW = 1.5
_DOMINANT_ROW = 0.25
_OPTIONAL_ROLES = ("time", "market", "exposure", "paid", "weights")


def _blank_rows(trained: MarketPanel, frame: pd.DataFrame) -> MarketPanel:
    """`frame` in the roles of `trained`, with no outcomes yet and without the roles it lacks."""
    absent = {role: None for role in _OPTIONAL_ROLES if getattr(trained, role) not in frame}
    blank = frame.assign(**dict.fromkeys({trained.price, trained.quantity} - {trained.fee}, 0.0))
    clusters = [name for name in trained.clusters if name in frame]
    return trained.replace(blank, instruments=[], ledger=None, cluster=clusters, **absent)


@dataclass(frozen=True, repr=False, eq=False)
class LinearFit(PanelFit):
    """A fitted inverse demand curve, price = slope * quantity + f(features).

    Attributes
    ----------
    method
        The estimator's name.
    slope, std_error
        The change in price along the demand curve for one unit of quantity.
    panel
        The training rows.
    dropped_controls
        Controls left out as constant, or as combinations of those before them.
    fee_effect
        The fall in quantity for a unit of fee, or None if the data cannot show it.
    identifies_demand
        Whether the slope is the demand curve's. It is not for OLS.
    """

    identifies_demand: ClassVar[bool] = False
    _health_warning: ClassVar[tuple[str, ...]] = (
        "OLS treats quantity as unrelated to demand shocks. In a market that clears it is not, so "
        "this slope is a benchmark and not the demand curve.",
    )

    method: str
    slope: float
    std_error: float
    panel: MarketPanel
    dropped_controls: tuple[str, ...]
    fee_effect: FeeEffect | None
    covariance: Covariance
    means: ConditionalMeans
    _influence: Floats | None

    def __post_init__(self) -> None:
        error_is_sound = math.isfinite(self.std_error) or not self.covariance.allows_inference
        if not (math.isfinite(self.slope) and error_is_sound):
            raise EstimationError(
                f"{self.method} gave no finite slope: the instruments do not move quantity at "
                "all, or the numbers overflow. Check the instrument and the columns' units."
            )

    @property
    def n_dropped(self) -> int:
        """Rows that the panel dropped for missing values, before any split."""
        return self.panel.n_dropped

    @property
    def p_value(self) -> float:
        """The Wald p-value for a slope of zero."""
        return self.covariance.p_value_of(self.slope, self.std_error)

    @cached_property
    def _conversion(self) -> Conversion:
        return Conversion.of(self.panel, None)

    @property
    def elasticity_problem(self) -> str | None:
        """Why `elasticity` would raise an error, or None."""
        return self._conversion.problem

    @property
    def elasticity(self) -> float:
        """The price elasticity of demand, price / (slope * quantity), at the training means.

        It allows for logs taken in a formula, and for a formula with quantity on the left. Other
        transformed, differenced or negative amounts have none, and raise an `EstimationError`.
        """
        return self._conversion.of_slope(self.slope)

    def conf_int(self, level: float = 0.95) -> Interval:
        """The Wald interval for the slope. A weak instrument makes it unreliable."""
        return self.covariance.interval(self.slope, self.std_error, level)

    def demand_intercept(self, panel: MarketPanel) -> Floats:
        """f(features): the price at which each row's expected demand is zero."""
        require_panel(panel)
        means = self.means.predict(panel)
        return means[:, PRICE] - self.slope * means[:, QUANTITY]

    def predict(self, panel: MarketPanel, quantity: ArrayLike | None = None) -> Floats:
        """The demand curve's price at each row's features, and its quantity or `quantity`."""
        intercept = self.demand_intercept(panel)
        panel = panel.with_terms(making(self.panel.terms, [panel.quantity]))
        at = panel.quantities if quantity is None else per_row("quantity", quantity, len(panel))
        return intercept + self.slope * at

    def forecast(self, frame: pd.DataFrame) -> MarketPanel:
        """A panel of periods still to come, to plan fees for.

        `frame` holds the features, or the columns that a formula made them from, and the fee now
        intended. Price and quantity are filled in with their expected values at that fee.
        """
        self._require_money()
        future = _blank_rows(self.panel, frame)
        means = self.means.predict(future)
        change = self.require_fee_effect().drop * (means[:, FEE] - future.fees)
        outcomes = {future.quantity: np.maximum(means[:, QUANTITY] + change, 0)}
        # A price that is the fee stays as it was given.
        if future.price != future.fee:
            outcomes[future.price] = means[:, PRICE] + self.slope * change
        return future.replace(future.frame.assign(**outcomes))

    def _require_money(self) -> None:
        self._conversion.require()
        require_amounts(self.panel)

    def fee_response(self, panel: MarketPanel) -> EstimatedResponse:
        """How the quantity of `panel`'s rows answers the fee: a straight line for each."""
        self._require_money()
        return EstimatedResponse(self.panel, self.means, panel, self.require_fee_effect())

    def plan_notes(self, panel: MarketPanel, fees: Floats) -> list[str]:
        """Where a plan of `fees` for `panel` leans on this fit further than its data reaches."""
        return [*self.caveats, *plan_notes(self.panel, self.means, self.covariance, panel, fees)]

    @property
    def fee_follows_price(self) -> bool:
        """Whether the instrument, the fee, was found to be a share of the price."""
        return bool(self.fee_effect and self.fee_effect.follows_price)

    def require_fee_effect(self) -> FeeEffect:
        """`fee_effect`, or an error if the data could not show it."""
        if self.fee_effect is None:
            raise EstimationError(
                f"The fee {self.panel.fee!r} has no usable variation in the training rows, so its "
                + worded("effect on quantity is unknown. Plan {an experiment}.")
            )
        return self.fee_effect

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a term: the slope first and then, if they are linear, the controls."""
        terms = [(self.panel.quantity, self.slope, self.std_error, self.covariance)]
        if self._influence is not None and isinstance(self.means, LinearMeans):
            errors = self.panel.prices - self.predict(self.panel)
            terms += control_terms(
                self.panel, self.means, self.slope, self._influence, errors, self.covariance
            )
        rows = [
            (name, value, error, own.p_value_of(value, error), *own.interval(value, error, level))
            for name, value, error, own in terms
        ]
        columns = ["term", "estimate", "std_error", "p_value", "conf_low", "conf_high"]
        return pd.DataFrame(rows, columns=columns)

    def _rows(self) -> list[tuple[str, str]]:
        low, high = self.conf_int()
        elasticity = "none" if self.elasticity_problem else number(self.elasticity, 3)
        return [
            ("rows", f"{self.n:,} ({self.n_dropped:,} dropped for missing values)"),
            ("slope", number(self.slope)),
            ("standard error", f"{number(self.std_error)} ({self.covariance.label})"),
            ("95% Wald interval", f"[{number(low)}, {number(high)}]"),
            ("elasticity at the means", elasticity),
        ]

    @property
    def caveats(self) -> list[str]:
        """Reasons, if any, why the intervals may be too narrow."""
        return self.covariance.caveats

    def _notes(self) -> list[str]:
        notes = [*self._health_warning, *self.caveats]
        if self.elasticity_problem:
            notes.append(self.elasticity_problem)
        elif self._conversion.swapped:
            notes.append(
                f"The elasticity takes {self.panel.quantity!r} as the price and "
                f"{self.panel.price!r} as the quantity, by their names."
            )
        if dropped := self.dropped_controls:
            more = f" and {len(dropped) - 8} more" if len(dropped) > 8 else ""
            notes.append(f"Redundant controls dropped: {', '.join(dropped[:8])}{more}.")
        return notes + [SIMULATED_NOTE] * self.simulated

    def summary(self) -> Summary:
        """The fit in words and figures."""
        title = f"{self.method}: {self.panel.price} on {self.panel.quantity}"
        return Summary(title, self._rows(), self._notes())


@dataclass(frozen=True, repr=False, eq=False)
class IVFit(LinearFit):
    """A `LinearFit` identified by instruments.

    Attributes
    ----------
    first_stage
        The strength of the instruments.
    endogeneity
        The test that OLS would have done. None if the instruments fit quantity or price exactly.
    overidentification
        The test that the instruments agree. None with one instrument.
    """

    identifies_demand: ClassVar[bool] = True
    _health_warning: ClassVar[tuple[str, ...]] = ()

    first_stage: FirstStage
    endogeneity: HypothesisTest | None
    overidentification: HypothesisTest | None
    _understatement: float

    @cached_property
    def _conversion(self) -> Conversion:
        return Conversion.of(self.panel, self.first_stage.moments)

    def plan_notes(self, panel: MarketPanel, fees: Floats) -> list[str]:
        """Where a plan of `fees` for `panel` leans on this fit further than its data reaches."""
        weak = (
            "The instrument is weak in the training rows, so the change in consumer surplus is "
            "unreliable."
        )
        return super().plan_notes(panel, fees) + [weak] * self.first_stage.is_weak

    def anderson_rubin(self, level: float = 0.95, *, chi2: bool = False) -> ConfidenceSet:
        """The confidence set for the slope that holds however weak the instruments are.

        Its ends are solved for, not searched on a grid. `chi2` uses the large-sample χ² critical
        value, as ivmodels does by default, in place of the F that suits the covariance.
        """
        return self.first_stage.moments.confidence_set(level, chi2=chi2).labelled(self.simulated)

    def anderson_rubin_test(self, slope: float = 0.0) -> HypothesisTest:
        """The test of one value of the slope that holds however weak the instruments are."""
        return self.first_stage.moments.test(slope)

    def elasticity_set(self, level: float = 0.95) -> ConfidenceSet:
        """`anderson_rubin` carried over to the elasticity, with the means taken as known."""
        return self._conversion.of_set(self.anderson_rubin(level)).labelled(self.simulated)

    def sensitivity(self, level: float = 0.95) -> Sensitivity:
        """How the slope would change if the instrument shifted demand directly."""
        return Sensitivity(self.first_stage.moments, level, self.simulated)

    def _rows(self) -> list[tuple[str, str]]:
        elasticities = "none" if self.elasticity_problem else str(self.elasticity_set())
        rows = [
            *super()._rows(),
            ("95% Anderson–Rubin set", str(self.anderson_rubin())),
            ("95% set for the elasticity", elasticities),
            *self.first_stage.summary().rows,
        ]
        tests = {"endogeneity": self.endogeneity, "over-identification": self.overidentification}
        return rows + [(f"{label} ({t.name})", str(t)) for label, t in tests.items() if t]

    @property
    def caveats(self) -> list[str]:
        """Reasons, if any, why the intervals may be too narrow."""
        notes, stage = super().caveats, self.first_stage
        if self._understatement > _TOO_NARROW:
            notes.append(
                "Neighbouring periods are alike in both fee and demand, so these intervals are too "
                f"narrow, by a factor of {self._understatement:.1f} or "
                + worded("more. Use {cov:hac}.")
            )
        if self.n >= 100 and stage.largest_row_share > _DOMINANT_ROW:
            notes.append(
                f"One row holds {stage.largest_row_share:.0%} of the instrument's variation beyond "
                "the controls, so no interval here is reliable. Look for an outlier or, if "
                "cross-fitting, for a rare feature that the learner extrapolates from."
            )
        return notes

    def _notes(self) -> list[str]:
        notes = instrument_notes(self.first_stage, self.anderson_rubin(), "slope")
        return [FOLLOWS_PRICE] * self.fee_follows_price + notes + super()._notes()
