"""Checks what a `ResponsePolicy` is told of its rounds, and puts it as the history keeps it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.columns import level_label
from fee_econ.data.reading.keys import Keys
from fee_econ.errors import DataError
from fee_econ.online.checks import per_round
from fee_econ.online.models.reports import hashed_text
from fee_econ.online.policies.response.settings import ResponseSettings


def totals_of(
    settings: ResponseSettings, posted: Floats, orders: Floats, price: Any, paid: Any
) -> Floats:
    """The orders, all their fees and all their baskets, from the mean order's amounts."""
    if price is None and settings.commission and settings.basket is None and orders.any():
        raise DataError("A commission needs the basket. Pass price=, or set basket.")
    paid, price = (_amounts(*given, orders) for given in (("paid", paid), ("price", price)))
    basket = price - np.where(np.isnan(paid), posted, paid)
    return np.where(orders > 0, orders * [np.ones(len(orders)), paid, basket], 0.0)


def _amounts(name: str, values: Any, orders: Floats) -> Floats:
    """An amount for each count, or NaN if none was given. A round with no orders needs none."""
    if values is None:
        return np.full(len(orders), np.nan)
    if np.shape(values) == orders.shape:
        values = np.where(orders > 0, values, 0.0)
    return per_round(name, values, len(orders), broadcast=True)


def id_keys(ids: Any, n: int) -> Keys:
    """Fingerprints of ids, the same whether a number is stored as one or as text."""
    column = pd.Series([ids] * n if np.ndim(ids) == 0 else ids)
    if len(column) != n or column.hasnans:
        raise DataError(f"ids must be one name, or one for each of the {n:,} counts, none missing.")
    codes, names = pd.factorize(column)
    return hashed_text(map(level_label, names.tolist()))[codes]
