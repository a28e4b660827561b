"""Runs the whole analysis: demand, checks on the instrument, a plan and, if needed, a pilot."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.analysis.loading import load_panel, make_estimator, with_covariance
from fee_econ.analysis.result import Analysis
from fee_econ.analysis.settings import complete
from fee_econ.errors import (
    DataError,
    EstimationError,
    FeeEconWarning,
    InfeasibleError,
    SettingError,
    require_fraction,
)
from fee_econ.estimators.ols import OLS
from fee_econ.estimators.results import IVFit
from fee_econ.estimators.validity import placebo_leads
from fee_econ.panel import MarketPanel
from fee_econ.pricing.optimize import gain_by_band, optimize_fees
from fee_econ.pricing.pilot import Pilot, design_pilot
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.supply import SupplyCurve

MAX_SEGMENTS = 50
_CONSTRAINTS = (
    "min_fee", "max_fee", "max_change", "mean_fee",
    "within", "fixed", "allowed_fees", "schedule_by",
)  # fmt: skip
_PILOT_BAND = 0.05
_ASSUMED_ELASTICITY = 0.5


@contextmanager
def _optional(part: str, notes: list[str]) -> Iterator[None]:
    """Where the data cannot support one part of the analysis, say why and go on."""
    try:
        yield
    except (DataError, EstimationError, InfeasibleError) as error:
        notes.append(f"No {part}: {error}")


def _segments(panel: MarketPanel, estimator: Any, level: float) -> pd.DataFrame | None:
    if panel.market is None:
        return None
    labels = panel.column(panel.market)
    if (count := labels.nunique()) > MAX_SEGMENTS:
        raise DataError(f"there are {count:,}, and at most {MAX_SEGMENTS} are listed.")
    rows = []
    for label, positions in labels.groupby(labels.to_numpy()).indices.items():
        row = {"segment": str(label), "rows": len(positions)}
        try:
            fit = estimator.fit(panel.take(positions))
        except (DataError, EstimationError, SettingError) as error:
            rows.append(row | {"remark": str(error)})
            continue
        rows.append(
            row
            | {
                "slope": fit.slope,
                "std_error": fit.std_error,
                "effective_f": fit.first_stage.effective_f,
                "anderson_rubin": str(fit.anderson_rubin(level)),
                "remark": "weak instrument" if fit.first_stage.is_weak else "",
            }
        )
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop("remark"), "remark"]]


def _plan(
    panel: MarketPanel, estimator: Any, settings: Mapping[str, Any], notes: list[str]
) -> tuple[FeePlan | None, pd.DataFrame | None]:
    rules = {name: settings[name] for name in _CONSTRAINTS if settings[name] is not None}
    shared = {name: settings[name] for name in ("mean_over", "cautious", "level")}
    supply = settings["supply_intercept"], settings["supply_slope"]
    if supply.count(None) == 1:
        raise SettingError("A supply curve needs both --supply-intercept and --supply-slope.")
    if None not in supply:
        shared["supply"] = SupplyCurve(*supply)
    fit = plan = gains = None
    with _optional("plan", notes):
        train, test = panel.split(settings["train"])
        trained = estimator.fit(train)
        trained.require_fee_effect()
        fit = trained
    if fit is None:
        return None, None
    if rules:
        # Constraints that the user chose and that cannot hold are theirs to put right.
        plan = optimize_fees(fit, test, **rules, **shared)
    else:
        with _optional("plan", notes):
            plan = optimize_fees(fit, test, **shared)
    if plan is not None and plan.changes_fees:
        widest = float(np.abs(plan.fees - plan.observed_fees).max())
        with _optional("plot of gain against the band", notes):
            gains = gain_by_band(fit, test, np.linspace(0, widest, 7).tolist(), **shared)
    return plan, gains


def _pilot(fit: IVFit, settings: Mapping[str, Any], notes: list[str]) -> Pilot:
    panel = fit.panel
    price, quantity = np.abs(panel.prices).mean(), np.abs(panel.quantities).mean()
    band = settings["pilot_band"]
    band = float(f"{_PILOT_BAND * price:.2g}") if band is None else band
    effect = fit.fee_effect
    if effect and not effect.follows_price and effect.confidence_set(settings["level"]).sign > 0:
        return design_pilot(panel, band, cov=settings["cov"], seed=settings["seed"])
    notes.append(
        "The past does not show how quantity responds, so the pilot is sized to detect a fall of "
        f"{_ASSUMED_ELASTICITY:g}% when the fee rises by 1% of the price."
    )
    response = _ASSUMED_ELASTICITY * quantity / price
    return design_pilot(panel, band, response=response, seed=settings["seed"])


def _lacks_hour_of_day(panel: MarketPanel) -> bool:
    if panel.time is None or (times := panel.column(panel.time)).dtype.kind != "M":
        return False
    controls = (*panel.features, *panel.absorb)
    return (
        times.dt.hour.nunique() > 2
        and panel.time not in controls
        and not any("hour" in str(name).casefold() for name in controls)
    )


def analyze(source: Any, **settings: Any) -> Analysis:
    """Say what the fee does and what to change, from an order log or a panel.

    Demand is estimated on all rows. The plan is trained on the earlier periods and scored on the
    later ones.

    Parameters
    ----------
    source
        Anything that `read_table` reads, or a `MarketPanel`.
    **settings
        The flags of ``fee-econ analyze``, with underscores, such as ``max_change=2``.

    Examples
    --------
    >>> import fee_econ as fe
    >>> fe.analyze(fe.simulate_market(), max_change=2).decision
    'reallocate'
    """
    settings = complete(settings)
    for name in ("level", "train"):
        require_fraction(name, settings[name])
    level = settings["level"]
    notes: list[str] = []
    segments = placebos = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FeeEconWarning)
        panel, settings["cov"] = with_covariance(load_panel(source, settings), settings)
        estimator = make_estimator(settings)
        errors = {"cov": settings["cov"], "lags": settings["lags"]}
        fit, ols = estimator.fit(panel), OLS(**errors).fit(panel)
        notes += fit.caveats
        if _lacks_hour_of_day(panel):
            notes.append(
                "The hour of day is not a control. If fees vary with it, they are no valid "
                "instrument: add hour to --features."
            )
        with _optional("estimates by segment", notes):
            segments = _segments(panel, estimator, level)
        if panel.time is not None and panel.fee in panel.instruments:
            with _optional("placebo test", notes):
                placebos = placebo_leads(panel, **errors)
        plan, gains = _plan(panel, estimator, settings, notes)
        analysis = Analysis(fit, ols, level, segments, placebos, plan, gains, None, ())
        if analysis.decision == "pilot":
            with _optional("pilot design", notes):
                analysis = replace(analysis, pilot=_pilot(fit, settings, notes))
    for warning in caught:
        if issubclass(warning.category, FeeEconWarning):
            notes.append(str(warning.message))
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    return replace(analysis, notes=tuple(dict.fromkeys(notes)))
