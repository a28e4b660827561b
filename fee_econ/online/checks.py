"""Checks on the settings and the rounds that a caller hands to a policy or a market."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats
from fee_econ.errors import DataError, SettingError


def require_number(
    setting: str, value: Any, *, least: float | None = None, above: float | None = None
) -> None:
    """Raise a `SettingError` unless `value` is a finite number within the given limit."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SettingError(f"{setting} must be a finite number; got {value!r}.")
    if least is not None and float(value) < least:
        raise SettingError(f"{setting} must be at least {least:g}; got {value!r}.")
    if above is not None and float(value) <= above:
        raise SettingError(f"{setting} must be above {above:g}; got {value!r}.")


def as_floats(name: str, values: Any) -> Floats:
    """A new array of finite floats, or an error that says where the first bad value is."""
    try:
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError("not real numbers")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must hold real numbers only ({error}). Fill in missing values and turn "
            "categories into dummies."
        ) from error
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        place = f"row {where[0]}, column {where[1]}" if len(where) == 2 else f"position {where[0]}"
        raise DataError(
            f"{name} holds {np.atleast_1d(array)[tuple(where)]} at {place}. "
            "Replace it with a finite number and call again."
        )
    return array


def per_round(name: str, values: ArrayLike, n: int, *, broadcast: bool = False) -> Floats:
    """One finite value for each of `n` rounds. With `broadcast`, one value may serve them all."""
    array = np.atleast_1d(as_floats(name, values))
    if array.shape == (n,):
        return array
    if broadcast and array.shape == (1,):
        return np.full(n, array[0])
    raise DataError(
        f"{name} has shape {array.shape}, but the proposal has {n:,} round{'s' * (n != 1)}. "
        "Give one value a round, in the order of the proposal."
    )


def require_not_negative(name: str, values: Floats, remedy: str) -> None:
    """Raise a `DataError` at the first negative value."""
    if (values < 0).any():
        at = int(np.argmax(values < 0))
        raise DataError(f"{name} is negative ({values[at]:g}) at position {at}. {remedy}")


class Context(NamedTuple):
    """What is known of some rounds before their fees are set."""

    features: Floats
    supply_intercept: Floats
    supply_slope: Floats
    names: tuple[str, ...]


def as_context(
    features: Any, supply_intercept: Any, supply_slope: Any, names: tuple[str, ...] | None
) -> Context:
    """Checked inputs. `names` are the features of earlier rounds, if there were any."""
    intercept = as_floats("supply_intercept", supply_intercept)
    if isinstance(features, pd.Series) and intercept.size == 1 and len(names or ()) != 1:
        features = features.to_frame().T
    if isinstance(features, pd.DataFrame) and all(isinstance(c, str) for c in features.columns):
        given = tuple(features.columns)
        if len(set(given)) < len(given):
            raise DataError("features has two columns of one name. Rename or drop one.")
        if names is not None and set(given) != set(names):
            raise DataError(
                f"features has the columns {list(given)}, but earlier rounds had {list(names)}. "
                "Give the same features every round."
            )
        names = given if names is None else names
        features = features[list(names)]
    matrix = np.empty((intercept.size, 0)) if features is None else as_floats("features", features)
    if matrix.ndim < 2:
        one_feature = intercept.size > 1 or len(names or ()) == 1
        matrix = matrix.reshape((-1, 1) if one_feature else (1, -1))
    if matrix.ndim > 2 or not len(matrix):
        raise DataError(
            f"features has shape {matrix.shape}. Give one row a round, and at least one round."
        )
    if names is None:
        names = tuple(f"x{column + 1}" for column in range(matrix.shape[1]))
    if matrix.shape[1] != len(names):
        raise DataError(
            f"features has {matrix.shape[1]} columns, but earlier rounds had {len(names)}. "
            "Give the same features every round."
        )
    n = len(matrix)
    slope = per_round("supply_slope", supply_slope, n, broadcast=True)
    require_not_negative("supply_slope", slope, "Sellers' asks must not fall with quantity.")
    return Context(
        matrix, per_round("supply_intercept", intercept, n, broadcast=True), slope, names
    )
