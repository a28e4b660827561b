"""The plans and the pilot that follow from a model, each made when it is first asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.analysis.advice import Advice
from fee_econ.analysis.models.base import DecisionModel
from fee_econ.analysis.notes import noting_warnings, optional
from fee_econ.errors import DataError, EstimationError, InfeasibleError, SettingError, joined
from fee_econ.experiments.pilots.design import Pilot, design_pilot
from fee_econ.limits import WORTHWHILE
from fee_econ.panel import MarketPanel
from fee_econ.pricing.ahead import plan_ahead
from fee_econ.pricing.frontier import Frontier, fee_frontier
from fee_econ.pricing.optimize import gain_by_band, optimize_fees
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.simple import SimpleSchedule, simplify
from fee_econ.pricing.supply import SupplyCurve
from fee_econ.progress import step

_CONSTRAINTS = (
    "min_fee", "max_fee", "max_change", "mean_fee", "within", "fixed", "allowed_fees",
    "schedule_by", "max_order_loss", "round_to",
)  # fmt: skip
_AIMS = ("margin", "commission", "free_mean", "mean_over", "extrapolate", "cautious", "level")
_PILOT_BAND = 0.05
_BANDS = 7
_MOST_ROWS_FOR_A_REMARK = 50_000


def _given(settings: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: settings[name] for name in names if settings[name] is not None}


def _default_band(panel: MarketPanel) -> float:
    """A share of the mean price, in the units that are posted, and no more than the fee itself."""
    weights = np.abs(panel.quantities) + 1e-100
    price, paid, posted = (
        np.average(np.abs(amounts), weights=weights)
        for amounts in (panel.prices, panel.paid_fees, panel.fees)
    )
    band = _PILOT_BAND * price * (posted / paid if paid else 1.0)
    if panel.price == panel.fee:
        # Prices that were tested before can be tested as widely again.
        band = max(band, min(panel.fees.std(), posted / 2))
    if posted and (panel.fees >= 0).all():
        band = min(band, posted)
    return float(f"{band:.2g}")


class Planner(Advice):
    """Plans under the user's objective and constraints. A missing one leaves a note of why."""

    def __init__(self, model: DecisionModel) -> None:
        super().__init__()
        settings, history = model.settings, model.history
        self.model, self.settings, self._history = model, settings, history
        self.worthwhile: float = settings["worthwhile"] or WORTHWHILE
        if settings["start"] is not None and history.time_axis.period_length is None:
            raise SettingError("--start needs a --time column of dates. Name one, or leave it out.")
        self.obstacle = joined(check.doubt for check in model.checks if not check.passed)
        self._rules, self._aims = _given(settings, _CONSTRAINTS), _given(settings, _AIMS)
        if settings["supply_slope"] is not None:
            supply = SupplyCurve(settings["supply_intercept"], settings["supply_slope"])
            self._aims["supply"] = supply

    @property
    def is_unconstrained(self) -> bool:
        """Whether only the mean fee and the range of fees that were tried limit the plan."""
        return not self._rules and self.model.stays_within_tested

    @cached_property
    def _split(self) -> tuple[Any, MarketPanel]:
        """A fit to the earlier periods, and the later ones."""
        train, test = self.model.panel.split(self.settings["train"])
        if (fit := self.model.fit_earlier(train)) is not None:
            return fit, test
        changed = getattr(self.model.fit, "sensitivity_change", None)
        cause = "Sensitivity changed" if changed else "The fee varied mostly in the last periods"
        self.notes.append(
            f"{cause}, so the plan is scored on periods that also trained it, which may flatter it."
        )
        return self.model.fit, test

    @cached_property
    def plan(self) -> FeePlan | None:
        """The plan for the held-out periods."""
        if self.model.fit is None:
            return None
        try:
            with noting_warnings(self.notes), step("planning for the held-out periods"):
                fit, test = self._split
                return optimize_fees(fit, test, **self._rules, **self._aims)
        except (DataError, EstimationError, InfeasibleError) as error:
            # Constraints that the user chose and that cannot hold are theirs to put right.
            if self._rules and "_split" in vars(self) and not isinstance(error, EstimationError):
                raise
            self.obstacle = str(error)
            self.notes.append("No plan: " + str(error))
            return None

    def caveats(self) -> list[str]:
        """The caveats of `plan`, less those that only repeat the model's for fewer rows."""
        if self.plan is None:
            return []
        assert self.simple is not None
        # Its gaps are those of the earlier rows, and the advice comes from all of them.
        known = {*getattr(self._split[0], "notes", ()), *self.plan._gap_notes}
        return [*(n for n in self.plan.notes if n not in known), *self.simple.plan._gap_notes]

    @cached_property
    def with_free_mean(self) -> FeePlan | None:
        """The plan for the last held-out rows if the mean fee, left open by the user, were free."""
        held = any(self.settings[name] for name in ("free_mean", "within", "cautious"))
        held = held or "mean_fee" in self._rules
        if self.plan is None or held or not self.model.stays_within_tested:
            return None
        with optional("plan with a free mean", []):
            fit, test = self._split
            last = test.take(np.arange(len(test))[-_MOST_ROWS_FOR_A_REMARK:])
            aims: dict[str, Any] = self._aims | {"free_mean": True, "mean_over": "periods"}
            return optimize_fees(fit, last, **self._rules, **aims)
        return None

    @cached_property
    def best(self) -> FeePlan | None:
        """The plan from the fit on all rows: for the periods to come or, with no time, for them."""
        fit, history, start = self.model.fit, self._history, self.settings["start"]
        if self.plan is not None and history.time is not None:
            with optional("schedule for the periods to come", self.notes):
                return plan_ahead(fit, history, start=start, **self._rules, **self._aims)
        elif self.plan is not None:
            with optional("plan from all rows", self.notes):
                return optimize_fees(fit, history, **self._rules, **self._aims)
        return None

    @cached_property
    def final(self) -> FeePlan | None:
        """The plan whose fees are the ones to post."""
        return self.best

    @cached_property
    def ahead(self) -> FeePlan | None:
        """The `final` plan, if it is for periods to come."""
        return None if self._history.time is None else self.final

    @cached_property
    def simple(self) -> SimpleSchedule | None:
        """The fewest round fees, for the `final` plan or else for the held-out periods."""
        return simplify(plan) if (plan := self.final or self.plan) else None

    @cached_property
    def frontier(self) -> Frontier | None:
        """Revenue against orders, for the periods to come or else for the held-out ones."""
        if (plan := self.ahead or self.plan) is not None:
            with optional("frontier", self.notes):
                return fee_frontier(plan)
        return None

    @cached_property
    def gains(self) -> pd.DataFrame | None:
        """The result of `gain_by_band`, up to the plan's own largest change."""
        if (plan := self.plan) is not None and plan.changes_fees:
            bands = np.linspace(0, np.abs(plan.fees - plan.observed_fees).max(), _BANDS)
            with optional("plot of gain against the largest change", self.notes):
                return gain_by_band(*self._split, bands.tolist(), **self._aims)
        return None

    def _pilot_shape(self) -> dict[str, Any]:
        """The pilot's largest change and the periods that each of its fees stands for."""
        band = self.settings["pilot_band"] or _default_band(self._history)
        return {"band": band, "hold": self.settings["pilot_hold"]}

    def experiment(self, *, trust_fit: bool) -> Pilot | None:
        """A pilot sized for the decision that its own analysis would make."""
        settings, model = self.settings, self.model
        fit = model.belief if trust_fit and self.plan and self.plan.response_is_signed else None
        if fit is None:
            self.notes.append(
                "The past does not show how orders respond, so the pilot is sized to detect any "
                "of a broad range of responses."
            )
        aims = _given(settings, ("margin", "commission", "free_mean", "mean_over"))
        for name in ("margin", "commission"):
            if isinstance(column := aims.get(name), str):
                aims[name] = float(self._history.values(column).mean())
        with optional("pilot design", self.notes):
            pilot = design_pilot(
                self._history,
                goal="decision",
                fit=fit,
                plan=aims,
                **self._pilot_shape(),
                periods=settings["pilot_periods"],
                worthwhile=self.worthwhile,
                **_given(settings, ("train", "level", "seed")),
            )
            return replace(pilot, _start=settings["start"])
        return None
