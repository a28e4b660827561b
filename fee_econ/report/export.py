"""Tables to CSV and xlsx, with users' text kept from being run as a formula."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from fee_econ.errors import SettingError
from fee_econ.storage import PathLike, atomic_path

_SHEET_ROWS = 1_048_575
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def table_format(path: PathLike) -> str:
    """``".csv"`` or ``".xlsx"``, from the file's name."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise SettingError(f"Cannot tell how to write {path}. End its name in .csv or .xlsx.")
    return suffix


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    text = frame.apply(lambda c: c.astype(object).map(_inert) if c.dtype.kind == "O" else c)
    content = text.rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    # Without the byte-order mark, Excel reads accented letters in a legacy code page.
    path.write_text(content, encoding="utf-8" if content.isascii() else "utf-8-sig", newline="")


def _write_workbook(sheets: Mapping[str, pd.DataFrame], path: Path) -> None:
    # Built in memory, since XlsxWriter hides a full disk in errors of its own.
    content, options = io.BytesIO(), {"options": {"in_memory": True}}
    with pd.ExcelWriter(content, engine="xlsxwriter", engine_kwargs=options) as workbook:
        for name, frame in sheets.items():
            if len(frame) > _SHEET_ROWS:
                raise SettingError(f"{len(frame):,} rows do not fit on a sheet. Write a .csv file.")
            sheet = workbook.book.add_worksheet(name)
            sheet.add_write_handler(
                str, lambda s, *cell: s.write_string(*cell) if cell[2] else None
            )
            # A workbook has no time zones, so zoned times are written out in full.
            zoned = {c: str for c in frame if isinstance(frame[c].dtype, pd.DatetimeTZDtype)}
            frame.astype(zoned).to_excel(
                workbook, sheet_name=name, index=False, freeze_panes=(1, 0)
            )
            sheet.set_column(0, frame.shape[1] - 1, 20)
    path.write_bytes(content.getbuffer())


def write_table(table: pd.DataFrame | Mapping[str, pd.DataFrame], path: PathLike) -> None:
    """Write a frame, such as ``plan.to_frame()`` or ``pilot.schedule()``, atomically.

    Parameters
    ----------
    table
        A frame, or frames by sheet name. The index is not written, and a CSV holds the first frame.
    path
        A ``.csv`` or ``.xlsx`` file. In a CSV, text that starts like a formula gets a leading
        apostrophe; in a workbook it is stored as text.
    """
    sheets = {"table": table} if isinstance(table, pd.DataFrame) else table
    if not isinstance(sheets, Mapping):
        raise SettingError(
            f"table must be a DataFrame, such as plan.to_frame(); got {type(table).__name__}."
        )
    is_csv = table_format(path) == ".csv"
    with atomic_path(path) as scratch:
        if is_csv:
            _write_csv(next(iter(sheets.values())), scratch)
        else:
            _write_workbook(sheets, scratch)
