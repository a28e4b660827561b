"""An analysis as JSON-ready values. Keys are never renamed or removed; a missing part is None."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.analysis.models.base import DecisionModel
from fee_econ.errors import in_flags
from fee_econ.experiments.pilots.readout import PilotReadout
from fee_econ.pricing.plan import FeePlan

_OF_PLAN = (
    "rule", "revenue", "observed_revenue", "gain", "consumer_surplus_change", "response_is_signed",
    "optimality_gap", "schedule", "order_change", "break_even_order_value", "notes",
    "first_week_gain",
)  # fmt: skip
_OF_PILOT = ("band", "periods", "power", "response", "cost", "practical", "practical_band", "notes")
_OF_CUSTOMER_DESIGN = ("changes", "customers", "days", "sensitivity", "practical")
_OF_IV = (
    "estimator", "cov", "slope", "std_error", "conf_int", "anderson_rubin", "elasticity",
    "partial_f", "effective_f", "is_weak", "fee_effect", "sensitivity", "dropped_controls",
)  # fmt: skip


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


def _pick(result: object, names: tuple[str, ...]) -> dict[str, Any] | None:
    return None if result is None else {name: getattr(result, name) for name in names}


def _iv(fit: Any, level: float) -> dict[str, Any]:
    if fit is None:
        return dict.fromkeys(_OF_IV)
    stage = fit.first_stage
    sensitivity = fit.sensitivity(level) if len(stage.instruments) == 1 else None
    return {
        "estimator": fit.method,
        "cov": fit.covariance.kind,
        "slope": fit.slope,
        "std_error": fit.std_error,
        "conf_int": fit.conf_int(level),
        "anderson_rubin": fit.anderson_rubin(level).intervals,
        "elasticity": fit.elasticity if fit.elasticity_problem is None else None,
        "partial_f": stage.partial_f,
        "effective_f": stage.effective_f,
        "is_weak": stage.is_weak,
        "fee_effect": _pick(fit.fee_effect, ("drop", "std_error")),
        "sensitivity": _pick(sensitivity, ("overturning_effect", "breakdown_effect")),
        "dropped_controls": fit.dropped_controls,
    }


def _plan(plan: FeePlan | None) -> dict[str, Any] | None:
    if plan is None:
        return None
    return (_pick(plan, _OF_PLAN) or {}) | {
        "gain_interval": plan.revenue_interval(plan.level),
        "order_interval": plan.order_interval(plan.level),
        "over_flat_fee": _pick(plan.over_flat_fee, ("fee", "gain", "low", "high")),
    }


def _readout(readout: PilotReadout | None) -> dict[str, Any] | None:
    if readout is None:
        return None
    return {
        "progress": readout.progress,
        "as_assigned": readout.compliance.ok,
        "effects": readout.effects.reset_index(),
        "notes": readout.notes,
    }


def as_record(analysis: Any, model: DecisionModel) -> dict[str, Any]:
    """The values that ``--json`` prints."""
    panel, fit, level = analysis.panel, analysis.fit, analysis.level
    return _json_ready(
        {
            "decision": analysis.decision,
            "conclusion": " ".join(analysis.conclusion),
            "doubts": analysis.doubts,
            "checks": analysis.checks.reset_index(),
            "notices": [_pick(n, ("kind", "message", "flag", "count")) for n in analysis.notices],
            "simulated": panel.simulated,
            "n": len(panel) if fit is None else fit.n,
            "n_dropped": panel.ledger.removed,
            "rows": len(panel),
            "periods": None if panel.time is None else panel.periods.max() + 1,
            "markets": panel.markets.max() + 1,
            "level": level,
            "posted_fees": _pick(analysis.posted_fees, ("source", "kind", "empty_periods")),
            "response": None if model.fit is None else {"kind": model.kind, **model.record()},
            "plan": _plan(analysis.plan),
            "schedule": analysis.schedule,
            "simple_schedule": analysis.simple_schedule,
            "arms": None if analysis.arms is None else analysis.arms.reset_index(),
            "recommended_arm": analysis.recommended_arm,
            "customer_design": _pick(analysis.customer_design, _OF_CUSTOMER_DESIGN),
            "pilot": _pick(analysis.pilot, _OF_PILOT),
            "readout": _readout(analysis.readout),
            **_iv(fit, level),
            "ols": _pick(analysis.ols, ("slope", "std_error")),
            "segments": analysis.segments,
            "placebos": analysis.placebos,
            "ledger": panel.ledger.to_frame(),
            "reading_notes": list(map(in_flags, panel.ledger.notes)),
            "notes": analysis.notes,
        }
    )
