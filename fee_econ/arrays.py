"""Array types shared by every layer."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fee_econ.errors import SettingError

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def frozen(values: ArrayLike) -> NDArray[Any]:
    """A read-only copy, for the arrays that an immutable result hands out."""
    array = np.array(values)
    array.flags.writeable = False
    return array


def per_row(setting: str, values: ArrayLike, n_rows: int) -> Floats:
    """One number or one for each row, as an array of `n_rows` floats with none missing."""
    try:
        array = np.broadcast_to(np.asarray(values, dtype=float), (n_rows,))
    except (TypeError, ValueError) as error:
        raise SettingError(
            f"{setting} must be one number, or one for each of the {n_rows:,} rows; got "
            f"{type(values).__name__} of shape {np.shape(values)}."
        ) from error
    if np.isnan(array).any():
        raise SettingError(
            f"{setting} is missing at position {np.argmax(np.isnan(array))}. Give a number there."
        )
    return array
