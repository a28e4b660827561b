"""Array types shared by every layer."""

from __future__ import annotations

import ctypes
import gc
import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fee_econ.errors import SettingError

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

_MANY_ROWS = 1_000_000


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


def return_free_memory(n_rows: int) -> None:
    """After work on many rows, give back what Python's cycles and the GNU C library hold on to."""
    if n_rows > _MANY_ROWS:
        gc.collect()
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)
