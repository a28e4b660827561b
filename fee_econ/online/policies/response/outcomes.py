"""Checks what a `ResponsePolicy` is told of its rounds, and puts it as the history keeps it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.columns import level_label
from fee_econ.data.reading.keys import Keys
from fee_econ.errors import DataError
from fee_econ.online.checks import per_round
from fee_econ.online.models.reports import GROUPS, hashed, hashed_text, occurrences
from fee_econ.online.policies.response.customers import groups_of
from fee_econ.online.policies.response.settings import ResponseSettings


def totals_of(
    settings: ResponseSettings, posted: Floats, orders: Floats, price: Any, paid: Any
) -> Floats:
    """The orders, all their fees and all their baskets, from the mean order's amounts."""
    if price is None and settings.commission and settings.basket is None and orders.any():
        raise DataError("A commission needs the basket. Pass price=, or set basket.")
    paid, price = (_amounts(*given, orders) for given in (("paid", paid), ("price", price)))
    if settings._by_customer:
        # Groups of customers are compared in money, so no amount may be left unknown.
        paid = np.where(np.isnan(paid), posted, paid)
        price = np.where(np.isnan(price), paid + (settings.basket or 0.0), price)
    basket = price - np.where(np.isnan(paid), posted, paid)
    return np.where(orders > 0, orders * [np.ones(len(orders)), paid, basket], 0.0)


def customer_groups(settings: ResponseSettings, customers: Any, orders: Floats) -> Ints:
    """The group of each count's customer, or -1."""
    if customers is None:
        if settings._by_customer and orders.any():
            raise DataError("This policy holds out customers. Pass customers=, one for each count.")
        return np.full(len(orders), -1, np.int16)
    if not settings._by_customer:
        raise DataError("customers= needs a policy that was made with holdout_by='customer'.")
    if np.ndim(customers) != 1 or len(customers) != len(orders):
        raise DataError(f"customers must have an id or None for each of {len(orders):,} counts.")
    return groups_of(settings, customers)


def fees_shown(settings: ResponseSettings, fees: Floats, groups: Ints) -> Floats:
    """The fee that customers of these groups were to see, in rounds with these `fees`."""
    return np.where(groups >= GROUPS, settings._usual_fee, fees)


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


def customer_keys(customers: Any, rows: Ints) -> Keys:
    """In place of ids: each count's customer, and its rank among theirs in the round."""
    if customers is None:
        return np.zeros(len(rows), np.uint64)
    keys = id_keys(pd.Series(customers, dtype=object).fillna(""), len(rows))
    return hashed(keys, occurrences(hashed(keys, rows)))
