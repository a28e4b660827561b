"""The sheets of a workbook as tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from fee_econ.data.reading.chunks import Cells, Notes, from_objects
from fee_econ.data.reading.files import Blob, reading_as
from fee_econ.data.reading.layout import SAMPLE_ROWS, RowBlock, Table, data_rows, find_layout, fold
from fee_econ.data.reading.options import ReadOptions, flag
from fee_econ.data.reading.time_formats import NUMBER_FORMS
from fee_econ.data.reading.workbook_marks import counts_from_1904, hides_merged_cells
from fee_econ.errors import DataError, suggest

_DAYS_FROM_1900_TO_1904 = 1462


def _unmerged(sheet: Any) -> tuple[list[list[Any]], dict[tuple[int, int], Any]]:
    """A sheet's rows with each merged value in every row that it spans, and the cells so filled.

    A value is not spread across columns, where it is a title or a remark. A row with nothing of its
    own stays empty: there, merging only made the row above look taller.
    """
    rows = sheet.to_python(skip_empty_area=False)
    filled = {
        (row, left): rows[top][left]
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ()
        for row in range(top + 1, min(bottom + 1, len(rows)))
        if left < len(rows[row])
        and rows[row][left] == "" != rows[top][left]
        and any(cell != "" for cell in rows[row])
    }
    for (row, column), value in filled.items():
        rows[row][column] = value
    return rows, filled


class Sheet(Table):
    """One sheet of a workbook. Its cells are held in memory."""

    categorical: frozenset[int] = frozenset()
    usual_decimal: str | None = None

    def __init__(
        self,
        workbook: str,
        sheet: Any,
        from_1904: bool,
        wanted: Sequence[str],
        options: ReadOptions,
        notes: Notes,
    ) -> None:
        self.workbook, self.title, self._notes = workbook, sheet.name, notes
        self.name = f"{workbook} (sheet {sheet.name})"
        self._rows, self._filled = _unmerged(sheet)
        self._from_1904 = from_1904
        self._kinds: Mapping[int, str] = {}
        top = self._rows[: SAMPLE_ROWS + (options.header_row or 0)]
        self._layout = find_layout(top, wanted, options.header_row, self.name)
        self.header = self._layout.header

    def expect(self, kinds: Mapping[int, str]) -> None:
        """Learn which columns are times, since a serial date looks like any other number."""
        self._kinds = kinds

    def _cells(self, at: int) -> Cells:
        body = self._rows[self._layout.data_at :]
        cells: list[Any] = [None if row[at] == "" else row[at] for row in body]
        if self._from_1904 and self._kinds.get(at) in ("time", "period"):
            least, most = NUMBER_FORMS["spreadsheet serial dates"]
            for position, cell in enumerate(cells):
                if type(cell) in (int, float) and least <= cell + _DAYS_FROM_1900_TO_1904 <= most:
                    cells[position] = cell + _DAYS_FROM_1900_TO_1904
                    self._notes.add(f"{self.workbook} counts its serial dates from 1904.")
        return from_objects(cells)

    def _describe_merged(self, positions: Sequence[int]) -> None:
        for (row, at), value in self._filled.items():
            if at not in positions or row < self._layout.data_at:
                continue
            note = f"Merged cells in {self.header[at]!r} of {self.name} count in every row."
            if type(value) in (int, float) and self._kinds.get(at) == "number":
                self._notes.warn(
                    f"{note} If those rows are lines of one order, name its id with --order-id."
                )
            else:
                self._notes.add(note)

    def grids(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        """The data of the columns at `positions`."""
        self._layout.describe(self.name, self._notes)
        self._describe_merged(positions)
        columns = [self._cells(at) for at in range(len(self.header))]
        whole = RowBlock(columns, pd.RangeIndex(self._layout.data_at + 1, len(self._rows) + 1))
        for grid in data_rows([whole], self.header, self.name, self._notes):
            yield RowBlock([_retyped(grid.columns[at]) for at in positions], grid.rows)


def _retyped(cells: Cells) -> Cells:
    """A column may be of one type once its totals and repeated headers are gone."""
    return cells if isinstance(cells, pa.Array) else from_objects(cells.tolist())


def open_sheets(
    blob: Blob, wanted: Sequence[str], options: ReadOptions, notes: Notes
) -> list[Table]:
    """The visible sheets, or the one that the options name."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with reading_as(blob.name, "a workbook"):
        from_1904, source = counts_from_1904(blob), blob.seekable()
        with open(source, "rb") if isinstance(source, str) else source as stream:  # noqa: PTH123
            book = CalamineWorkbook.from_filelike(stream)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        if options.sheet not in (None, "*"):
            held = [sheet.name for sheet in sheets]
            titles = [title for title in held if title == options.sheet] or [
                title for title in held if fold(title) == fold(options.sheet)
            ]
            if not titles:
                hint = suggest(options.sheet, held)
                raise DataError(f"{blob.name} has no sheet {options.sheet!r}. {hint}")
        if hides_merged_cells(blob):
            notes.warn(
                f"{blob.name} has merged cells, which in this format count only in their first "
                "row. If they are among the data, save it as xlsx."
            )
        return [
            Sheet(blob.name, book.get_sheet_by_name(title), from_1904, wanted, options, notes)
            for title in titles
        ]


def require_one_sheet(tables: Sequence[Table], options: ReadOptions) -> None:
    """Refuse to choose between sheets that all fit, since one may be a copy of another."""
    titles: dict[str, list[str]] = {}
    for table in tables:
        if isinstance(table, Sheet):
            titles.setdefault(table.workbook, []).append(table.title)
    for workbook, found in titles.items():
        if len(found) > 1 and options.sheet != "*":
            raise DataError(
                f"{workbook} has {len(found)} sheets that could be meant: "
                f"{', '.join(map(repr, found))}. Choose one, as in "
                + flag("sheet", found[0])
                + ", or stack them with "
                + flag("sheet", "*")
                + "."
            )
