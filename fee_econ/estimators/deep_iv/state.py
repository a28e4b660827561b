"""Turns nested dataclasses into JSON-ready values and named arrays, and back from any format."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from fee_econ.arrays import frozen
from fee_econ.encoding import FeatureEncoder
from fee_econ.inference.reference import Reference


def pack(value: Any, arrays: dict[str, NDArray[Any]], path: str = "") -> Any:
    """`value` as JSON-ready values. Its arrays move to `arrays`, named by their path."""
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if path and hasattr(value, "to_state"):
        return value.to_state()
    if is_dataclass(value):
        value = {field.name.lstrip("_"): getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: pack(item, arrays, f"{path}.{key}".lstrip(".")) for key, item in value.items()}
    if isinstance(value, tuple):
        return [pack(item, arrays, f"{path}.{index}") for index, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def rebuilt(kind: Any, saved: Any, arrays: Mapping[str, NDArray[Any]]) -> Any:
    """The `kind` that `pack` took apart. Its types come from its code, never from a file."""
    if isinstance(saved, Mapping) and set(saved) == {"array"}:
        return frozen(arrays[saved["array"]])
    if get_origin(kind) in (Union, UnionType):
        return None if saved is None else rebuilt(get_args(kind)[0], saved, arrays)
    if get_origin(kind) is tuple:
        return tuple(rebuilt(get_args(kind)[0], item, arrays) for item in saved)
    if kind is FeatureEncoder:
        return FeatureEncoder.from_state(saved)
    if isinstance(kind, type) and is_dataclass(kind):
        types, names = get_type_hints(kind), {f.name.lstrip("_"): f.name for f in fields(kind)}
        given = {name: saved[key] for key, name in names.items() if key in saved}
        return kind(**{name: rebuilt(types[name], item, arrays) for name, item in given.items()})
    return Reference(*saved) if kind is Reference else saved


def upgraded(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """A packed fit in the newest format. Format 1 had one instrument and no last layers."""
    if saved.get("version", 1) > 1:
        return saved
    model = saved["quantity_model"]
    stage = model["stage"] | {"basis": {"splines": [model["stage"]["fee_basis"]]}}
    model = model | {"stage": stage, "fee_is_instrument": True, "other_instruments": []}
    demand = {"stage": saved["second"], "embedding": None, "last_layer": None, "smoothing": None}
    return dict(saved) | {
        "quantity_model": model,
        "demand": demand,
        "orders": None,
        "units_problem": None,
    }
