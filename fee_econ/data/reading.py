"""The one reader of tables."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fee_econ.data.options import ReadOptions
from fee_econ.ledger import Ledger


class Column(NamedTuple):
    name: str
    kind: str
    aliases: tuple[str, ...] = ()
    optional: bool = False


def read_columns(
    source: Any, columns: list[Column], options: ReadOptions | None, rows: str
) -> tuple[pd.DataFrame, Ledger]:
    if not isinstance(source, pd.DataFrame):
        if Path(source).suffix == ".xlsx":
            source = pd.read_excel(source, sheet_name="fct_order", engine="calamine")
        else:
            source = pd.read_csv(source)
    source = source.rename(columns=str.lower)
    frame = pd.DataFrame()
    for column in columns:
        values = source[
            next(n.lower() for n in (column.name, *column.aliases) if n.lower() in source)
        ]
        if column.kind == "time":
            epoch = values.dtype.kind in "if"
            values = pd.to_datetime(values, unit="s", utc=True) if epoch else pd.to_datetime(values)
            if options and options.timezone:
                values = values.dt.tz_convert(options.timezone)
        elif column.kind == "number":
            values = values.astype(float)
        elif column.kind == "category":
            values = values.str.strip()
        frame[column.name] = values
    return frame, Ledger().record(f"{rows} read", remaining=len(frame))


def keep_rows(
    frame: pd.DataFrame, ledger: Ledger, keep: pd.Series, step: str, quiet: bool = False
) -> tuple[pd.DataFrame, Ledger]:
    """The rows where `keep` holds, with the others counted. A `quiet` step shows only if used."""
    removed = int((~keep).sum())
    if removed or not quiet:
        ledger = ledger.record(step, removed=removed, remaining=len(frame) - removed)
    return (frame[keep.to_numpy()] if removed else frame), ledger
