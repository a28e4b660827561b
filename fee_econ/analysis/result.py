"""The result of an analysis: its parts, the decision that they support, and that in words."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import EstimationError
from fee_econ.estimators.fee_effect import FOLLOWS_PRICE
from fee_econ.estimators.results import IVFit, LinearFit
from fee_econ.panel import MarketPanel
from fee_econ.pricing.pilot import Pilot
from fee_econ.pricing.plan import FeePlan

_PLACEBO_SIZE = 0.01


def _json_ready(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _json_ready(value.to_dict("records"))
    if isinstance(value, dict):
        return {str(key): _json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Summarised):
    """What `analyze` found. A part that the data cannot support is None, and `notes` says why.

    Attributes
    ----------
    fit, ols
        The IV fit and the naive one, on all rows.
    segments
        The slope within each segment.
    placebos
        The result of `placebo_leads`.
    plan, gains
        The plan on the held-out periods, and the result of `gain_by_band`.
    pilot
        The experiment to run, if the `decision` is to run one.
    """

    fit: IVFit
    ols: LinearFit
    level: float
    segments: pd.DataFrame | None
    placebos: pd.DataFrame | None
    plan: FeePlan | None
    gains: pd.DataFrame | None
    pilot: Pilot | None
    notes: tuple[str, ...]

    @property
    def panel(self) -> MarketPanel:
        """The data, with its ledger."""
        return self.fit.panel

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """The reasons, if any, why the data cannot answer."""
        stage, robust_set = self.fit.first_stage, self.fit.anderson_rubin(self.level)
        effect, doubts = self.fit.fee_effect, []
        if effect and effect.follows_price:
            doubts.append(FOLLOWS_PRICE)
        if stage.is_weak:
            doubts.append(
                "The instrument is weak: the fee has varied too little, or moved quantity too "
                f"little, to trace out demand (effective F {number(stage.effective_f, 3)}, where "
                f"{stage.critical_value:.1f} is needed)."
            )
        if robust_set.is_empty:
            doubts.append("The instruments contradict each other, so at least one is invalid.")
        elif robust_set.sign > 0 or (effect and effect.confidence_set(self.level).sign < 0):
            doubts.append(
                "Quantity or the demand curve goes the wrong way, which suggests that fees were "
                "set in response to demand."
            )
        elif robust_set.sign == 0:
            doubts.append("The data cannot tell whether demand slopes down.")
        if self.placebos is not None and self.placebos["adjusted_p"].min() < _PLACEBO_SIZE:
            doubts.append(
                "Future fees predict today's market, which suggests that fees follow demand or "
                "that a control is missing."
            )
        return tuple(doubts)

    @cached_property
    def decision(self) -> str:
        """``"pilot"`` if there are `doubts`; ``"reallocate"`` for a sure gain; else ``"keep"``."""
        if self.doubts:
            return "pilot"
        plan = self.plan
        sure = plan and plan.response_is_signed and plan.revenue_interval(self.level).low > 0
        return "reallocate" if sure else "keep"

    @property
    def conclusion(self) -> tuple[str, ...]:
        """The decision in plain language: a headline, then the sentences that back it."""
        if self.decision == "pilot":
            advice = "A pilot with random fees would settle it."
            if (pilot := self.pilot) is not None:
                days = (
                    ""
                    if pilot.duration is None
                    else f" ({pilot.duration / pd.Timedelta('1D'):,.0f} days)"
                )
                advice = (
                    f"To find out, move the fee by ±{number(pilot.band)} at random for "
                    f"{pilot.periods:,} periods{days}, at an expected cost of "
                    f"{number(pilot.cost, 3)} in revenue."
                )
            return (
                "This data cannot say what the fee does. Do not change fees on it.",
                *self.doubts,
                advice,
            )
        findings = [
            f"A price 1% higher changes demand by about {number(self.fit.elasticity, 2)}%, and the "
            "fee has varied enough to show it."
        ]
        if effect := self.fit.fee_effect:
            findings.append(
                f"Each extra unit of fee costs about {number(effect.drop, 2)} units of quantity "
                "a period."
            )
        if (plan := self.plan) is not None and plan.changes_fees:
            low, high = plan.revenue_interval(self.level)
            before, after = (number(fee, 3) for fee in plan.tidy().loc["fee on the average order"])
            findings.append(
                f"In the held-out periods, the plan would have changed fee revenue by "
                f"{number(plan.gain, 3)} a period ({self.level:.0%} interval {number(low, 3)} to "
                f"{number(high, 3)}) from {number(plan.observed_revenue, 3)}. The fee on the "
                f"average order goes from {before} to {after}."
            )
        findings.append(
            "All of this assumes that fees did not follow demand that the controls miss."
        )
        if self.decision == "reallocate":
            return "Reallocating fees would raise revenue.", *findings
        return "Keep the current fees: no plan shows a clear gain.", *findings

    def summary(self) -> Summary:
        """The conclusion and the main figures."""
        fit, stage = self.fit, self.fit.first_stage
        headline, *reasons = self.conclusion
        rows = [
            ("periods", f"{fit.n:,} ({self.panel.ledger.removed:,} input rows removed)"),
            (
                f"slope, {fit.method}",
                f"{number(fit.slope)} (s.e. {number(fit.std_error)}, {fit.covariance.label})",
            ),
            ("slope, OLS", number(self.ols.slope)),
            (f"{self.level:.0%} Anderson–Rubin set", str(fit.anderson_rubin(self.level))),
            (
                "effective F",
                f"{number(stage.effective_f)} ({'weak' if stage.is_weak else 'strong'})",
            ),
        ]
        if self.segments is not None and "slope" in self.segments:
            rows += [
                (f"slope, {row.segment}", f"{number(row.slope)} {row.remark}".strip())
                for row in self.segments.dropna(subset="slope").itertuples()
            ]
        return Summary(headline, rows, [*reasons, *self.caveats])

    @property
    def caveats(self) -> tuple[str, ...]:
        """`notes`, the caveats of a recommended plan, and the label of simulated data."""
        of_plan = self.plan.notes if self.plan and self.decision == "reallocate" else ()
        notes = dict.fromkeys(note for note in (*self.notes, *of_plan) if note != SIMULATED_NOTE)
        return (*notes, *[SIMULATED_NOTE] * self.panel.simulated)

    def plan_tables(self) -> dict[str, pd.DataFrame]:
        """The plan as sheets for `write_table`. ``recommended_fee`` follows the `decision`."""
        if (plan := self.plan) is None:
            reason = next(note for note in self.notes if note.startswith("No plan"))
            raise EstimationError(f"There is nothing to export. {reason}")
        advised = plan.fees if self.decision == "reallocate" else plan.observed_fees
        sheets = {"plan": plan.to_frame().assign(recommended_fee=advised)}
        if plan.schedule is not None:
            sheets["schedule"] = plan.schedule
        words = dict.fromkeys((*self.conclusion, *plan.notes, *self.notes))
        return sheets | {"conclusion": pd.DataFrame({"conclusion": list(words)})}

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON-ready values. An infinite end of an interval is None."""
        fit, stage, plan, pilot = self.fit, self.fit.first_stage, self.plan, self.pilot
        sensitivity = fit.sensitivity(self.level) if len(stage.instruments) == 1 else None
        of_plan = (
            "rule", "revenue", "observed_revenue", "gain", "consumer_surplus_change",
            "response_is_signed", "optimality_gap", "schedule", "notes",
        )  # fmt: skip
        of_pilot = ("band", "periods", "power", "response", "cost", "notes")
        return _json_ready(
            {
                "decision": self.decision,
                "conclusion": " ".join(self.conclusion),
                "simulated": fit.simulated,
                "n": fit.n,
                "n_dropped": self.panel.ledger.removed,
                "estimator": fit.method,
                "cov": fit.covariance.kind,
                "level": self.level,
                "slope": fit.slope,
                "std_error": fit.std_error,
                "conf_int": fit.conf_int(self.level),
                "anderson_rubin": fit.anderson_rubin(self.level).intervals,
                "elasticity": fit.elasticity,
                "partial_f": stage.partial_f,
                "effective_f": stage.effective_f,
                "is_weak": stage.is_weak,
                "fee_effect": _pick(fit.fee_effect, ("drop", "std_error")),
                "ols": _pick(self.ols, ("slope", "std_error")),
                "sensitivity": _pick(sensitivity, ("overturning_effect", "breakdown_effect")),
                "dropped_controls": fit.dropped_controls,
                "segments": self.segments,
                "placebos": self.placebos,
                "plan": plan
                and {
                    **(_pick(plan, of_plan) or {}),
                    "gain_interval": plan.revenue_interval(self.level),
                },
                "pilot": _pick(pilot, of_pilot),
                "ledger": self.panel.ledger.to_frame(),
                "reading_notes": self.panel.ledger.notes,
                "notes": self.notes,
            }
        )


def _pick(result: object, names: tuple[str, ...]) -> dict[str, Any] | None:
    return None if result is None else {name: getattr(result, name) for name in names}
