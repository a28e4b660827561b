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
        return local.dt.normalize() - pd.to_timedelta(local.dt.weekday, unit="D")
    return getattr(local.dt, part)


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


def without_rounding_noise(values: pd.Series, scale: pd.Series) -> pd.Series:
    """`values` made exactly constant if they differ only by the rounding of numbers like `scale`.

    A flat fee, once subtracted or averaged, would otherwise pass for an instrument that varies.
    """
    if values.max() - values.min() < 1e-11 * scale.abs().max():
        return values.where(values.isna(), float(np.round(values.median(), 9)))
    return values
