"""Array types shared by every layer."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def frozen(values: ArrayLike) -> NDArray[Any]:
    """A read-only copy, for the arrays that an immutable result hands out."""
    array = np.array(values)
    array.flags.writeable = False
    return array
