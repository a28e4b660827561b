"""Any scikit-learn regressor as a demand class, and demand classes described without pickle."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import FeeEconWarning, SettingError, StorageError, require_choice
from fee_econ.online.models.demand import (
    DemandClass,
    DemandModel,
    LinearDemand,
    MLPDemand,
    RefitSample,
    State,
)

_PROBE_ROWS = 64


@dataclass(frozen=True, eq=False)
class LearnerModel(DemandModel):
    """A fitted regressor, with the data and seed from which it can be fitted again."""

    slope: float
    regressor: Any
    features: Floats
    target: Floats
    seed: int

    def intercept(self, features: Floats) -> Floats:
        return np.asarray(self.regressor.predict(features), dtype=float).reshape(len(features))

    def to_state(self) -> State:
        probe = self.intercept(self.features[:_PROBE_ROWS])
        arrays = {"features": self.features, "target": self.target, "probe": probe}
        return {"slope": self.slope, "seed": self.seed}, arrays


@dataclass(frozen=True, eq=False)
class LearnerDemand(DemandClass):
    """An intercept given by a scikit-learn regressor, which is cloned for every fit."""

    learner: Any

    def _fitted(self, slope: float, features: Floats, target: Floats, seed: int) -> LearnerModel:
        from fee_econ.estimators.linear.cross_fitting import fit_learner

        regressor = fit_learner(self.learner, features.copy(), target.copy(), seed)
        return LearnerModel(slope, regressor, features, target, seed)

    def fit(self, sample: RefitSample) -> DemandModel:
        return self._fitted(sample.slope, sample.rows.features.copy(), sample.target, sample.seed)

    def restore(self, state: Mapping[str, Any], arrays: Mapping[str, Any]) -> DemandModel:
        model = self._fitted(state["slope"], arrays["features"], arrays["target"], state["seed"])
        gap = np.abs(model.to_state()[1]["probe"] - arrays["probe"]).max()
        if not gap <= 1e-9 * np.abs(arrays["probe"]).max():
            warnings.warn(
                f"The refitted {type(self.learner).__name__} differs from the saved one by up to "
                f"{gap:.3g} in price, so fees will differ too. Use the same learner and the same "
                "version of scikit-learn to continue exactly.",
                FeeEconWarning,
                stacklevel=4,
            )
        return model


def _is_deep_iv(value: Any) -> bool:
    # Whoever holds a DeepIV has imported its package. Nobody else should have to load torch.
    package = sys.modules.get("fee_econ.estimators.deep_iv")
    return package is not None and type(value) is package.DeepIV


def as_demand_class(demand: Any) -> DemandClass:
    """The demand class that a policy's ``demand`` setting names."""
    if isinstance(demand, DemandClass):
        return demand
    if isinstance(demand, str):
        require_choice("demand", demand, ("mlp", "linear"))
        return MLPDemand() if demand == "mlp" else LinearDemand()
    if _is_deep_iv(demand):
        from sklearn.base import clone

        from fee_econ.online.models.deep_demand import DeepDemand

        return DeepDemand(clone(demand))
    if not isinstance(demand, type) and hasattr(demand, "get_params"):
        from sklearn.base import clone, is_classifier

        if hasattr(demand, "predict") and not is_classifier(demand):
            return LearnerDemand(clone(demand))
    raise SettingError(
        "demand must be 'mlp', 'linear', an MLPDemand, a DeepIV or an instance of a scikit-learn "
        f"regressor; got {demand!r}."
    )


class _UndescribableError(Exception):
    """A learner is not made of scikit-learn's own classes and plain values alone."""


@cache
def _allowed_estimators() -> dict[str, Any]:
    from sklearn.utils import all_estimators

    return dict(all_estimators(type_filter=["regressor", "transformer"])) | {
        name: kind for name, kind in all_estimators() if name == "Pipeline"
    }


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value))}
    if isinstance(value, np.ndarray) and value.dtype.kind in "bif":
        return {"array": value.tolist()}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item) for key, item in value.items()}}
    name = type(value).__name__
    if _allowed_estimators().get(name) is not type(value) or getattr(value, "memory", None):
        raise _UndescribableError
    return {"estimator": name, "params": _encode(value.get_params(deep=False))}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "tuple" in value:
        return tuple(_decode(value["tuple"]))
    if "array" in value:
        return np.array(value["array"])
    if "dict" in value:
        return {key: _decode(item) for key, item in value["dict"].items()}
    params = _decode(value["params"])
    # A pipeline's cache is a folder of pickles, so a file may not name one.
    if value["estimator"] not in _allowed_estimators() or params.get("memory"):
        raise StorageError(
            f"The saved policy names the learner {value['estimator']!r}, which cannot be rebuilt "
            "from a file here. Pass it: load_policy(path, demand=learner)."
        )
    return _allowed_estimators()[value["estimator"]](**params)


def describe_demand(demand: DemandClass) -> dict[str, Any]:
    """A demand class as JSON. One of kind "custom" must be handed to `load_policy`."""
    if type(demand) is MLPDemand:
        return {"kind": "mlp", "settings": asdict(demand)}
    if type(demand) is LinearDemand:
        return {"kind": "linear"}
    inner: Any = getattr(demand, "learner", demand)
    if _is_deep_iv(inner):
        return {"kind": "deep_iv", "name": "DeepIV", "settings": _encode(inner.get_params())}
    try:
        return {"kind": "learner", "name": type(inner).__name__, "learner": _encode(inner)}
    except _UndescribableError:
        return {"kind": "custom", "name": type(inner).__name__}


def rebuild_demand(description: Mapping[str, Any], supplied: Any) -> DemandClass:
    """The demand class that `describe_demand` described, or the caller's copy of it."""
    kind, name = description["kind"], description.get("name")
    if supplied is not None:
        demand = as_demand_class(supplied)
        if name is None or describe_demand(demand).get("name") != name:
            raise SettingError(
                f"The policy was saved with the demand class {name or kind!r}; got {supplied!r}. "
                "Pass the learner that it was made with, or none if it used a built-in class."
            )
        return demand
    if kind == "mlp":
        return MLPDemand(**description["settings"])
    if kind == "linear":
        return LinearDemand()
    if kind == "deep_iv":
        from fee_econ.estimators.deep_iv import DeepIV

        return as_demand_class(DeepIV(**_decode(description["settings"])))
    if kind == "learner":
        return as_demand_class(_decode(description["learner"]))
    raise StorageError(
        f"The policy uses a {name} that cannot be stored without pickle. Pass it again: "
        "load_policy(path, demand=learner)."
    )
