"""A first look at a file: its columns, and the command that they suggest."""

from __future__ import annotations

import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.data.orders.column_names import customer_column
from fee_econ.data.orders.conditions import Condition
from fee_econ.data.orders.guessing import SAMPLE_ROWS, guess_settings
from fee_econ.data.orders.notices import typed
from fee_econ.data.reading.addresses import without_password
from fee_econ.data.reading.chunks import plain
from fee_econ.data.reading.frames import read_table
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.queries import as_query
from fee_econ.data.reading.source import Source
from fee_econ.display import html_table
from fee_econ.errors import DataError, FeeEconWarning

# Numbers are tried as times, such as seconds since 1970, only under such a name.
_TIME_NAME = re.compile(r"(?i)(time(stamp)?|date|[_ ]at|epoch|^ts|^day|^month)$")


@dataclass(frozen=True, eq=False)
class ColumnDescription:
    """What the first rows of a table hold, and a guess at each column's role.

    Attributes
    ----------
    table, rows
        The table's name, and the number of its rows that were looked at.
    columns
        For each ``column``: what it ``holds``, its ``blank`` share, the number of ``distinct``
        values, an ``example``, and the ``role`` that was guessed.
    settings
        The guesses, as keywords of `analyze`.
    """

    table: str
    rows: int
    columns: pd.DataFrame
    settings: dict[str, Any]

    @property
    def missing(self) -> tuple[str, ...]:
        """The roles that an analysis needs and that no column seems to have."""
        amounts = [role for role in ("price", "fee", "base") if role in self.settings]
        lacking = [role for role in ("fee", "price") if role not in amounts][: 2 - len(amounts)]
        counted = {"every", "quantity"} & self.settings.keys()
        return (*lacking[::-1], *([] if counted else ["quantity"]))

    def command(self, *files: str | os.PathLike[str]) -> str:
        """The command line for these `files`. ``COLUMN`` stands for a role that is `missing`."""
        names = [without_password(os.fspath(file)) for file in files or ["FILE"]]
        parts = ["fee-econ", "analyze", *map(typed, names)]
        for name, value in (self.settings | dict.fromkeys(self.missing, "COLUMN")).items():
            parts.append("--month-first" if value is False else f"--{name.replace('_', '-')}")
            parts += [] if isinstance(value, bool) else map(typed, map(str, np.atleast_1d(value)))
        return " ".join(parts)

    def _shown(self) -> pd.DataFrame:
        return self.columns.assign(blank=self.columns["blank"].map("{:.0%}".format))

    def __repr__(self) -> str:
        heading = f"The first {self.rows:,} rows of {self.table}:"
        return f"{heading}\n{self._shown().to_string(index=False)}"

    def _repr_html_(self) -> str:
        table = html_table(self._shown(), index=False)
        return f'<div class="fee-table tex2jax_ignore mathjax_ignore">{table}</div>'


def describe_columns(
    source: Any, options: ReadOptions | None = None, *, query: str | None = None
) -> ColumnDescription:
    """Look at the first rows of a table, and guess its columns' roles from names and values.

    Parameters
    ----------
    source, options, query
        As in `read_table`. Of several tables, the widest is described.

    Examples
    --------
    >>> from fee_econ.data import simulate_orders
    >>> guess = describe_columns(simulate_orders()).settings
    >>> guess["time"], guess["price"], guess["fee"], guess["every"]
    ('ordered_at', 'total', 'service_fee', '1h')
    """
    opened = Source(as_query(source, query), [], options)
    table = max(opened.tables, key=lambda table: len(table.header), default=None)
    named = {} if table is None else {name: at for at, name in enumerate(table.header) if name}
    grids = table.grids(list(named.values())) if table and named else ()
    grid = next((grid for grid in grids if len(grid.rows)), None)
    if table is None or grid is None:
        name = table.name if table else "The workbook"
        raise DataError(f"{name} holds no rows. Supply a table with a header and rows.")
    with warnings.catch_warnings():
        # The analysis itself reports how the file was read.
        warnings.simplefilter("ignore", FeeEconWarning)
        sample = pd.DataFrame(
            {
                name: _parsed(plain(cells[:SAMPLE_ROWS]).to_pandas().rename(name), opened.options)
                for name, cells in zip(named, grid.columns, strict=True)
            }
        )
    settings = guess_settings(sample)
    roles = _roles(settings, list(sample))
    columns = pd.DataFrame([_glimpse(c) | {"role": roles.get(n, "")} for n, c in sample.items()])
    columns.loc[columns["column"] == customer_column(list(sample)), "example"] = ""
    if len(opened.tables) > 1 and hasattr(table, "title"):
        settings["sheet"] = table.title
    settings |= {"query": query} if query else {}
    usual = vars(ReadOptions())
    settings |= {
        name: value for name, value in vars(opened.options).items() if value != usual[name]
    }
    return ColumnDescription(table.name, len(sample), columns, settings)


def _parsed(cells: pd.Series, options: ReadOptions) -> pd.Series:
    """The column as numbers or times if it can be read so, and otherwise as text."""
    frame, column = cells.to_frame("value"), cells
    with suppress(DataError):
        column = read_table(frame, options=options)["value"]
    stamps = column.dtype.kind in "if" and bool(_TIME_NAME.search(str(cells.name)))
    dates = column.dtype.kind == "O" and column.dropna().astype(str).str.contains(r"\d\D").all()
    if (stamps or dates) and column.notna().any():
        # The first rows may not show whether the day or the month comes first.
        for day_first in dict.fromkeys((options.day_first, True)):
            with suppress(DataError):
                guess = replace(options, day_first=day_first)
                return read_table(frame, times="value", options=guess)["value"]
    return column


def _roles(settings: dict[str, Any], header: list[str]) -> dict[str, str]:
    roles = (
        dict.fromkeys(Condition(settings["where"]).kinds, "where") if "where" in settings else {}
    )
    for role in ("by", "arm", "customer", "order_id", "quantity", "base", "fee", "price", "time"):
        for name in np.atleast_1d(settings.get(role, [])):
            parts = [name] if name in header else name.split("+")
            roles |= dict.fromkeys(parts, role.replace("_", " "))
    return roles


def _glimpse(column: pd.Series) -> dict[str, Any]:
    values = column.dropna()
    holds = {"M": "times", "O": "text"}.get(values.dtype.kind, "numbers")
    example = "".join(filter(str.isprintable, str(values.iloc[0])))[:30] if len(values) else ""
    return {
        "column": column.name,
        "holds": holds if len(values) else "nothing",
        "blank": float(column.isna().mean()),
        "distinct": values.nunique(),
        "example": example,
    }
