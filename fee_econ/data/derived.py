"""Columns that a panel gets from other columns: the calendar, and a fee from a base amount."""

from __future__ import annotations

from collections.abc import Container

import numpy as np
import pandas as pd

from fee_econ.errors import DataError, SettingError

CALENDAR = ("hour", "weekday", "day", "week", "month")


def calendar(times: pd.Series, part: str) -> pd.Series:
    """One of `CALENDAR`, on the local clock. Monday is weekday 0; a day or a week is its date."""
    if times.dtype.kind != "M":
        raise DataError(
            f"There is no column {part!r}, and {times.name!r} holds no dates to derive it from."
        )
    local = times.dt.tz_localize(None)
    if part == "day":
        return local.dt.normalize()
    if part == "week":
        return local.dt.normalize() - pd.to_timedelta(local.dt.day_of_week, unit="D")
    return getattr(local.dt, "day_of_week" if part == "weekday" else part)


def require_fee_or_base(fee: str | None, base: str | None) -> None:
    """Raise a `SettingError` unless exactly one is given."""
    if (fee is None) == (base is None):
        raise SettingError(
            "Give either the fee column, with --fee (fee=), or the price before the fee, with "
            f"--base (base=); got {'neither' if fee is None else 'both'}."
        )


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, with underscores added until it is not `taken`."""
    while name in taken:
        name += "_"
    return name


def without_rounding_noise(values: pd.Series, tolerance: float) -> pd.Series:
    """`values` made exactly constant if they all lie within `tolerance` of each other.

    A flat fee, once subtracted or averaged, would otherwise pass for an instrument that varies.
    """
    if 0 < values.max() - values.min() < tolerance:
        return values.where(values.isna(), round(values.median(), -int(np.log10(tolerance))))
    return values


def fee_from_base(prices: pd.Series, bases: pd.Series) -> pd.Series:
    """The price less the base amount. Either may have been stored in single precision."""
    return without_rounding_noise(prices - bases, 1e-6 * prices.abs().median())
