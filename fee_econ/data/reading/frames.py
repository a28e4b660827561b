"""Files as people have them, to a frame."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from fee_econ.columns import as_names
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.queries import as_query
from fee_econ.data.reading.scan import Column, Scan
from fee_econ.errors import SettingError
from fee_econ.ledger import Ledger

Names = str | Iterable[str]


def read_table(
    source: Any,
    columns: Names | None = None,
    *,
    numeric: Names = (),
    times: Names = (),
    categorical: Names = (),
    options: ReadOptions | None = None,
    query: str | None = None,
) -> pd.DataFrame:
    """Read a table, with its numbers, times and categories as a clean file would give them.

    Parameters
    ----------
    source
        A CSV, TSV, workbook, Parquet or Stata file, plain, compressed or zipped; a glob, folder or
        list of those; a pandas, Polars or Dask frame; an Arrow table, reader or dataset; or a
        database's URL, with `query` or followed by a space and the query.
    columns
        The columns to read; by default all. Names match regardless of letter case, spaces and
        underscores, and come back as spelled here.
    numeric, times, categorical
        Columns of a known kind, which are read whether or not `columns` lists them. Any other is
        numeric if nearly all its values are numbers, and otherwise text.
    options
        Settles a file that could be read in more than one way.
    query
        The ``select`` statement to run on the database.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs["notes"]`` tell what was skipped, merged or worked out.

    Raises
    ------
    DataError
        For a missing column, a stray word among numbers, or an ambiguity. The message names the
        row, and the option that settles it.
    """
    kinds = dict.fromkeys(as_names(columns), "auto")
    for kind, names in (("category", categorical), ("number", numeric), ("time", times)):
        kinds |= dict.fromkeys(as_names(names), kind)
    if columns is not None and not kinds:
        raise SettingError("columns is empty. Name at least one, or pass None for all.")
    source = as_query(source, query)
    scan = Scan(source, [Column(*pair) for pair in kinds.items()], options, others=columns is None)
    frame = scan.frame()
    frame.attrs["notes"] = scan.remarks()
    return frame


def read_columns(
    source: Any, columns: Sequence[Column], options: ReadOptions | None, rows: str
) -> tuple[pd.DataFrame, Ledger]:
    """`columns` as a frame, and a ledger that starts with the count of `rows`."""
    scan = Scan(source, columns, options)
    frame = scan.frame()
    return frame, Ledger().record(f"{rows} read", remaining=len(frame)).note(*scan.remarks())


def keep_rows(
    frame: pd.DataFrame, ledger: Ledger, keep: pd.Series, step: str, quiet: bool = False
) -> tuple[pd.DataFrame, Ledger]:
    """The rows where `keep` holds, with the others counted. A `quiet` step shows only if used."""
    removed = int((~keep).sum())
    if removed or not quiet:
        ledger = ledger.record(step, removed=removed, remaining=len(frame) - removed)
    return (frame[keep.to_numpy()] if removed else frame), ledger
