"""Parsed columns: numbers and keys as arrays, times as an index, categories as their keys."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools
from fee_econ.data.reading.keys import NO_KEY

Batch = dict[str, Any]
# Entries that are added to a batch. No column's name starts with a space.
FEE, BASKET, ROW, TABLE = " fee", " basket", " row", " table"


def length(batch: Batch) -> int:
    """The number of rows."""
    return len(next(iter(batch.values()), ()))


def select(batch: Batch, rows: Any) -> Batch:
    """The rows that a mask, a slice or positions pick."""
    return {name: values[rows] for name, values in batch.items()}


def blanks(values: Any) -> Bools:
    """Where a column has no value. A column of keys has `NO_KEY` there."""
    return values == NO_KEY if values.dtype == np.uint64 else pd.isna(values)


def take_or_blank(values: Any, positions: Any) -> Any:
    """`values` at `positions`, and blank where a position is -1."""
    if (positions >= 0).all():
        return values[positions]
    if isinstance(values, np.ndarray):
        blank = np.uint64(NO_KEY) if values.dtype == np.uint64 else np.nan
        return np.where(positions >= 0, values[positions], blank)
    return values.take(positions, allow_fill=True, fill_value=np.nan)


def stacked(batches: Iterable[Batch]) -> Batch:
    """All the rows as one batch, which has no columns if there were no batches."""
    parts: dict[str, list[Any]] = {}
    for batch in batches:
        for name, values in batch.items():
            parts.setdefault(name, []).append(values)
    return {name: _stacked(parts.pop(name)) for name in list(parts)}


def _stacked(parts: list[Any]) -> Any:
    if isinstance(parts[0], pd.Categorical):
        # The largest part's keys come first, so that its codes stay as they are.
        largest = max(parts, key=len)
        keys = dict.fromkeys(key for part in (largest, *parts) for key in part.categories)
        levels = pd.Index(list(keys), dtype=object)
        small = np.min_scalar_type(-len(levels) - 1)
        moves = (np.append(levels.get_indexer(p.categories), -1).astype(small) for p in parts)
        codes = np.concatenate(
            [p.codes if p is largest else m[p.codes] for m, p in zip(moves, parts, strict=True)]
        )
        return pd.Categorical.from_codes(codes, levels, validate=False)
    if isinstance(parts[-1], pd.DatetimeIndex):
        # A first part with no times at all cannot know the zone.
        return as_times(np.concatenate([part.asi8 for part in parts]), parts[-1].tz)
    return np.concatenate(
        [np.full(len(p), np.nan) if isinstance(p, pd.Index) else p for p in parts]
    )


def as_times(microseconds: Any, zone: Any) -> pd.DatetimeIndex:
    """The inverse of ``DatetimeIndex.asi8``."""
    times = pd.DatetimeIndex(np.asarray(microseconds).astype(np.int64, copy=False).view("M8[us]"))
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def as_column(values: Any, parser: Any) -> Any:
    """A frame's column: categories in their commonest spelling, and whole numbers as integers."""
    if isinstance(values, pd.Categorical):
        spelled = np.array([*map(parser.labels().get, values.categories), None], object)
        return pd.Series(spelled[values.codes]).infer_objects()
    if isinstance(values, pd.DatetimeIndex):
        return values
    if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and not (values % 1).any():
        return values.astype(np.int64)
    return values.astype(np.int64) if values.dtype.kind in "iu" and values.itemsize < 8 else values
