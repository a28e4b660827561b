"""Settings to panels: one of the fees posted, and the paper's, of the fees paid."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fee_econ.analysis.customer_tests import panel_of, read_trial
from fee_econ.analysis.settings import SECTIONS, is_a_test, require_columns_named
from fee_econ.data.orders.calendars import MarketsNeeded
from fee_econ.data.orders.market_data import MarketData, read_market
from fee_econ.data.orders.notices import Notice
from fee_econ.data.orders.posted import PostedFees
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.queries import Query
from fee_econ.errors import SettingError
from fee_econ.experiments.customers.trial import Trial
from fee_econ.inference.covariance import FEW_CLUSTERS
from fee_econ.panel import MarketPanel

_OF_FILES = {
    name: setting
    for title in ("columns", "posted fees", "what counts as a sale", "reading")
    for name, setting in SECTIONS[title].items()
    if name != "as_is"
}
_SHORT_PANEL, _ENOUGH_UNITS = 30, 10


@dataclass(frozen=True, eq=False)
class Inputs:
    """What was read.

    `panel` holds the posted fee where that is known, and otherwise the mean fee paid. `paid` is the
    panel of the IV estimate. `fees` is None for a `MarketPanel`, which is taken as it stands.
    A test by customer is a `trial`, and its panels have one row an arm.
    """

    panel: MarketPanel
    paid: MarketPanel
    fees: PostedFees | None = None
    notices: tuple[Notice, ...] = ()
    coverage: pd.DataFrame | None = None
    trial: Trial | None = None
    source: Any = None
    by: tuple[str, ...] = ()

    @property
    def fee_is_posted(self) -> bool:
        """Whether the fee is known to be the one on offer, and not just named as the fee."""
        return self.panel.paid is not None or self.panel.fee != self.paid.fee


def _plan_columns(settings: Mapping[str, Any]) -> list[str]:
    """The columns that the plan's objective and constraints name."""
    rules = SECTIONS["objective"] | SECTIONS["plan"]
    named = [settings[name] for name, setting in rules.items() if setting.kind == "amount"]
    named += [settings["fixed"], *(settings["within"] or ()), *(settings["schedule_by"] or ())]
    own = [settings[name] for name in ("price", "quantity", "fee", "time", "posted")]
    return [name for name in named if isinstance(name, str) and name not in (*own, *settings["by"])]


def _named_simulated(source: Any) -> bool:
    if isinstance(source, Query):
        return "simulated" in source.name
    if getattr(source, "attrs", {}).get("simulated"):
        return True
    paths = source if isinstance(source, list | tuple) else [source]
    return any(isinstance(p, str | os.PathLike) and "simulated" in Path(p).name for p in paths)


def read_options(settings: Mapping[str, Any]) -> ReadOptions:
    """The settings that say how to read a file."""
    return ReadOptions(**{name: settings[name] for name in SECTIONS["reading"]})


def _read(source: Any, settings: Mapping[str, Any]) -> MarketData:
    keywords = {name: settings[name] for name in _OF_FILES if name not in SECTIONS["reading"]}
    by_day = settings["cov"] == "cluster" and settings["time"]
    if keywords["simulated"] is None:
        keywords["simulated"] = _named_simulated(source)
    return read_market(
        source,
        **keywords,
        cluster=settings["cluster"] or ("day" if by_day else None),
        keep=_plan_columns(settings),
        options=read_options(settings),
    )


def _read_by_market(
    source: Any, settings: Mapping[str, Any], notes: list[str]
) -> tuple[MarketData, MarketPanel]:
    """The data, split by any column that the posted fee depends on, and the paid panel as asked."""
    try:
        data = _read(source, settings)
        column = next((notice.column for notice in data.notices if notice.kind == "markets"), None)
        if column is None:
            return data, data.paid
        paid = data.paid
    except MarketsNeeded as needed:
        column, paid = needed.column, None
    notes.append(
        f"The posted fee differs by {column!r} within a period, so each {column!r} is treated as a "
        f"market, as with --by {column}."
    )
    data = _read(source, {**settings, "by": [*settings["by"], column]})
    return data, data.paid if paid is None else paid


def _with_market_effects(panel: MarketPanel, *, absorbed: bool) -> MarketPanel:
    if panel.market is None:
        # A unit that is absorbed and tells a period's rows apart is a market in all but name.
        frame, time = panel.frame, panel.time
        if time is not None and frame[time].duplicated().any():
            for name in (*panel.absorb, *panel.categorical):
                if not frame.duplicated([time, name]).any():
                    return panel.replace(market=name)
        return panel
    if absorbed:
        return panel.replace(absorb=[*panel.absorb, panel.market])
    return panel.replace(categorical=[*panel.categorical, panel.market])


def load(source: Any, settings: Mapping[str, Any], notes: list[str]) -> Inputs:
    """The panels that the settings describe, with a fixed effect for each market."""
    if isinstance(source, MarketPanel):
        for name, setting in (_OF_FILES | SECTIONS["tests by customer"]).items():
            if settings[name] is not setting.default and (
                setting.kind == "table" or settings[name] != setting.default
            ):
                raise SettingError(f"{name} does not apply to a MarketPanel. Leave it out.")
        panel = source.replace(cluster=settings["cluster"]) if settings["cluster"] else source
        return Inputs(panel, panel)
    if is_a_test(settings):
        trial = read_trial(source, settings, read_options(settings))
        panel = panel_of(trial, simulated=settings["simulated"] or _named_simulated(source))
        return Inputs(panel, panel, None, trial.read.notices, trial=trial)
    require_columns_named(settings)
    data, paid = _read_by_market(source, settings, notes)
    panel = _with_market_effects(data.paid if data.posted is None else data.posted, absorbed=True)
    paid = _with_market_effects(paid, absorbed=settings["learner"] == "linear")
    notices = tuple(
        n
        for n in data.notices
        if n.kind != "customers" or not settings["customer"] or "--assignments" in n.message
    )
    return Inputs(panel, paid, data.fees, notices, data.coverage, source=source, by=data.by)


def with_covariance(panel: MarketPanel, settings: Mapping[str, Any]) -> tuple[MarketPanel, str]:
    """The covariance that was asked for, or else the one that the panel's shape calls for."""
    if settings["cov"] is not None:
        return panel, settings["cov"]
    if settings["lags"] is not None:
        return panel, "hac"
    if settings["cluster"]:
        return panel, "cluster"
    if panel.time is None:
        return panel, "robust" if panel.cluster is None else "cluster"
    markets, periods = panel.markets.max() + 1, panel.periods.max() + 1
    # HAC errors learn from the number of periods, and clustered ones from the number of markets.
    if markets >= max(FEW_CLUSTERS, periods) or (
        periods < _SHORT_PANEL and markets >= max(_ENOUGH_UNITS, periods / 2)
    ):
        own = panel.cluster and panel.codes(panel.cluster).max() + 1 >= min(markets, _ENOUGH_UNITS)
        return panel if own else panel.replace(cluster=panel.market), "cluster"
    return panel, "hac"
