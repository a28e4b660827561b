"""`plan_ahead`: the schedule to post next."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Ints
from fee_econ.estimators.controls import require_panel
from fee_econ.panel import MarketPanel
from fee_econ.pricing.future import UsualWeek, postable_step
from fee_econ.pricing.optimize import optimize_fees, weigh_evidence
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.row_settings import resolved
from fee_econ.pricing.supply import SupplyCurve
from fee_econ.protocols import Fit


def _carried(value: Any, panel: MarketPanel, sources: Ints) -> Any:
    """A setting with one value for each past row, as one with a value for each future row."""
    if isinstance(value, SupplyCurve):
        return SupplyCurve(*(_carried(v, panel, sources) for v in (value.intercept, value.slope)))
    if isinstance(value, str) or np.shape(values := resolved(panel, value)) != (len(panel),):
        return value
    return np.asarray(values)[sources]


def _with_forecasts(fit: Fit, rows: MarketPanel, supply: SupplyCurve | None) -> MarketPanel:
    evidence = weigh_evidence(fit, rows, supply)
    curves, fees, frame = evidence.curves, rows.fees, rows.frame
    if evidence.gaps is not None:
        # A mean of the fees tested is no baseline if nothing is known of it.
        frame[rows.fee] = fees = evidence.gaps.mixed(fees)
    paid = curves.fee_per_order(fees)
    frame[rows.quantity] = curves.orders(fees)
    if rows.price != rows.fee:
        frame[rows.price] = paid + curves.basket(fees)
    if rows.paid not in (None, rows.fee):
        frame[rows.paid] = paid
    return rows.replace(frame)


def plan_ahead(
    fit: Fit,
    panel: MarketPanel,
    periods: int | None = None,
    start: str | pd.Timestamp | None = None,
    **settings: Any,
) -> FeePlan:
    """Plan the fees to post after a panel ends: by default, for the next week.

    The plan is for `future_rows`, whose orders are forecasts at the usual fees. So its gain is
    the one expected over those fees, and its `FeePlan.calendar` is the schedule to post.

    Parameters
    ----------
    fit
        Any `Fit`, best of the whole of `panel`.
    panel
        The history.
    periods, start
        As in `future_rows`.
    **settings
        Those of `optimize_fees`. A column, or an array with a value for each row of `panel`, gives
        each future row the latest value of its market at that time of the week. Unless `round_to`
        is given, fees are rounded to their third digit, but no finer than 0.01 if past fees were.

    Examples
    --------
    >>> import fee_econ as fe
    >>> panel = fe.data.simulate_world("switchback").panel()
    >>> schedule = plan_ahead(fe.FeeResponse().fit(panel), panel, round_to=0.25).calendar()
    >>> len(schedule), list(schedule)
    (168, ['ordered_at', 'city', 'posted', 'data'])
    """
    require_panel(panel)
    week = UsualWeek(panel)
    rows, sources = week.future(periods, start)
    settings = {
        name: value if name == "allowed_fees" else _carried(value, panel, sources)
        for name, value in settings.items()
    }
    if settings.get("rule", "optimal") == "optimal":
        settings.setdefault("round_to", postable_step(panel.fees))
    rows = _with_forecasts(fit, rows, settings.get("supply"))
    plan = optimize_fees(fit, rows, **settings)
    closed = panel.market and len(np.unique(panel.markets)) - len(np.unique(week.markets))
    note = f"{closed:,} markets have no recent rows, and are left out." if closed else None
    return replace(plan, notes=(note, *plan.notes)) if note else plan
