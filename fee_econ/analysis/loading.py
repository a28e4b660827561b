"""Settings to a panel and an estimator."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from fee_econ.analysis.settings import SECTIONS, require_columns_named
from fee_econ.data import ReadOptions, aggregate, read_panel
from fee_econ.errors import SettingError
from fee_econ.estimators.doubly_robust import DoublyRobustIV
from fee_econ.estimators.kclass import LIML, Fuller, TwoSLS
from fee_econ.inference.covariance import FEW_CLUSTERS
from fee_econ.panel import MarketPanel


def _plan_columns(settings: Mapping[str, Any]) -> list[str]:
    """The columns that the plan's constraints name."""
    amounts = [name for name, setting in SECTIONS["plan"].items() if setting.kind == "amount"]
    named = [settings[name] for name in (*amounts, "fixed")]
    named += [*(settings["within"] or ()), *(settings["schedule_by"] or ())]
    own = [settings[name] for name in ("price", "quantity", "fee", "time")]
    return [name for name in named if isinstance(name, str) and name not in own]


def _named_simulated(source: Any) -> bool:
    paths = source if isinstance(source, list | tuple) else [source]
    return any(isinstance(p, str | os.PathLike) and "simulated" in Path(p).name for p in paths)


def load_panel(source: Any, settings: Mapping[str, Any]) -> MarketPanel:
    """The panel that the settings describe, with a fixed effect for each segment."""
    if isinstance(source, MarketPanel):
        for name, setting in (SECTIONS["columns"] | SECTIONS["reading"]).items():
            if settings[name] != setting.default:
                raise SettingError(f"{name} does not apply to a MarketPanel. Leave it out.")
        return source.replace(cluster=settings["cluster"]) if settings["cluster"] else source
    require_columns_named(settings)
    by, simulated = settings["by"], settings["simulated"]
    by_day = settings["cov"] == "cluster" and settings["time"]
    shared = {
        name: settings[name]
        for name in (
            "price",
            "fee",
            "base",
            "time",
            "features",
            "categorical",
            "instruments",
            "absorb",
        )
    }
    shared |= {
        "cluster": settings["cluster"] or ("day" if by_day else None),
        "keep": [name for name in _plan_columns(settings) if name not in by],
        "options": ReadOptions(**{name: settings[name] for name in SECTIONS["reading"]}),
        "simulated": _named_simulated(source) if simulated is None else simulated,
    }
    if settings["every"]:
        panel = aggregate(
            source, every=settings["every"], by=by, keep_empty=settings["keep_empty"], **shared
        )
    else:
        shared["keep"] += by[1:]
        panel = read_panel(
            source, quantity=settings["quantity"], market=by[0] if by else None, **shared
        )
        if len(by) > 1:
            frame, name = panel.frame, " / ".join(by)
            first, *rest = (frame[column].astype("string") for column in by)
            panel = panel.replace(
                frame.assign(**{name: first.str.cat(rest, sep=" / ")}), market=name
            )
    if panel.market is None:
        return panel
    if settings["learner"] == "linear":
        return panel.replace(absorb=[*panel.absorb, panel.market])
    return panel.replace(categorical=[*panel.categorical, panel.market])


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
    if panel.markets.max() + 1 >= max(FEW_CLUSTERS, panel.periods.max() + 1):
        return panel.replace(cluster=panel.cluster or panel.market), "cluster"
    return panel, "hac"


def _learner(name: str) -> Any:
    if name == "mlp":
        from fee_econ.estimators.mlp import TorchMLP

        return TorchMLP()
    return {
        "linear": None,
        "forest": RandomForestRegressor(100, min_samples_leaf=5, max_features=0.5),
        "boosting": HistGradientBoostingRegressor(learning_rate=0.05, max_leaf_nodes=15),
    }[name]


def make_estimator(settings: Mapping[str, Any]) -> Any:
    """The estimator that the settings name."""
    errors = {"cov": settings["cov"], "lags": settings["lags"]}
    if settings["cluster"] and settings["cov"] != "cluster" and settings["estimator"] != "dr":
        raise SettingError("--cluster has no effect without --cov cluster. Use that.")
    if settings["estimator"] == "dr":
        learner = _learner(settings["learner"])
        return DoublyRobustIV(learner, seed=settings["seed"], linear_start=True, **errors)
    if settings["learner"] != "linear":
        raise SettingError("--learner applies to --estimator dr only. Add that, or leave it out.")
    return {"2sls": TwoSLS, "liml": LIML, "fuller": Fuller}[settings["estimator"]](**errors)
