"""Settings that vary by row, given as a number, an array, a Series or a column's name."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Bools, Floats, Ints, per_row
from fee_econ.columns import CALENDAR, calendar, dated_months
from fee_econ.errors import SettingError, keyword
from fee_econ.panel import MarketPanel

RowSetting: TypeAlias = ArrayLike | str


def resolved(panel: MarketPanel, value: Any) -> Any:
    """A column for its name, a Series in the order of the rows, and anything else as it is."""
    if isinstance(value, str):
        return panel.column(value)
    if isinstance(value, pd.Series) and value.index.is_unique:
        index = panel.frame.index
        if index.is_unique and index.isin(value.index).all():
            return value.loc[index]
    return value


def row_numbers(panel: MarketPanel, setting: str, value: RowSetting) -> Floats:
    """One number for each row. A Series is matched by index where it can be."""
    numbers = panel.values(value) if isinstance(value, str) else resolved(panel, value)
    return per_row(setting, numbers, len(panel))


def row_flags(panel: MarketPanel, setting: str, value: RowSetting) -> Bools:
    """True or false for each row."""
    numbers = row_numbers(panel, setting, value)
    if not np.isin(numbers, (0, 1)).all():
        raise SettingError(f"{setting} must be true or false for each row; got other numbers.")
    return numbers == 1


def row_labels(panel: MarketPanel, setting: str, value: RowSetting | None) -> pd.DataFrame:
    """The labels that group rows: no column for None, and one for each name or for an array."""
    frame, labels = panel.frame, pd.DataFrame(index=pd.RangeIndex(len(panel)))
    if value is None:
        return labels
    names: Any = [value] if isinstance(value, str) else value
    if isinstance(names, list | tuple) and (len(names) != len(panel) or names is not value):
        for name in names:
            derived = name in CALENDAR and name not in frame and panel.time is not None
            column = calendar(frame[panel.time], name) if derived else panel.column(name)
            labels[name] = column.array
    elif np.shape(array := resolved(panel, value)) == (len(panel),):
        labels[setting] = np.asarray(array)
    else:
        raise SettingError(
            f"{setting} must name columns, or give a label for each of the {len(panel):,} rows."
        )
    if labels.isna().any(axis=None):
        row = frame.index[np.argmax(labels.isna().any(axis=1))]
        raise SettingError(keyword(setting) + f" has no label in row {row}. Give every row one.")
    return labels


def budget_labels(panel: MarketPanel, within: RowSetting | None) -> pd.DataFrame:
    """The labels of the groups that keep their own mean. A month is one month of one year."""
    labels = row_labels(panel, "within", within)
    if panel.time is not None:
        times = panel.column(panel.time).reset_index(drop=True)
        for name in labels:
            labels[name] = dated_months(labels[name], times)
    return labels


def label_codes(labels: pd.DataFrame) -> Ints:
    """An integer from 0 for each distinct row of `labels`."""
    if labels.columns.empty:
        return np.zeros(len(labels), dtype=int)
    return labels.groupby(list(labels), observed=True).ngroup().to_numpy()
