"""A Stata file, in which a column of codes may also have a label for each code."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from fee_econ.data.reading.cells import from_pandas
from fee_econ.data.reading.chunks import Notes, label
from fee_econ.data.reading.files import Blob, reading_as
from fee_econ.data.reading.layout import RowBlock, Table


class StataTable(Table):
    """Gives a labelled column's codes where numbers are wanted, and otherwise its labels.

    A column of no stated kind is a category if at least half of its values have labels.
    """

    usual_decimal: str | None = "."

    def __init__(self, blob: Blob, notes: Notes) -> None:
        self.name, self._notes = blob.name, notes
        with (
            reading_as(blob.name, "a Stata file"),
            pd.read_stata(blob.seekable(), convert_categoricals=False, iterator=True) as reader,
        ):
            self._frame = reader.read()
            label_sets = reader.value_labels()
            # Which set each column uses has no public accessor, and columns may share a set.
            self._labels = {
                at: label_sets[name]
                for at, name in enumerate(reader._lbllist)
                if name in label_sets and self._frame.dtypes.iloc[at].kind in "if"
            }
        self.header = [str(name) for name in self._frame.columns]
        self._kinds: Mapping[int, str] = {}
        self.categorical = frozenset(
            at
            for at, labels in self._labels.items()
            if 2 * sum(code in labels for code in self._codes(at)) >= len(self._codes(at))
        )

    def _codes(self, at: int) -> list[Any]:
        return self._frame.iloc[:, at].dropna().unique().tolist()

    def expect(self, kinds: Mapping[int, str]) -> None:
        """Learn which columns are wanted as numbers."""
        self._kinds = kinds

    def _column(self, at: int) -> pd.Series:
        codes, kind = self._frame.iloc[:, at], self._kinds.get(at, "auto")
        if at not in self._labels:
            return codes
        if kind in ("number", "time", "period") or (kind == "auto" and at not in self.categorical):
            self._notes.add(f"{self.header[at]!r} was read as numbers, without its value labels.")
            return codes
        texts = {code: self._labels[at].get(code) or label(code) for code in self._codes(at)}
        uses = Counter(text.casefold() for text in texts.values())
        for code, text in texts.items():
            if uses[text.casefold()] > 1:
                texts[code] = f"{text} ({label(code)})"
                self._notes.add(
                    f"Some codes of {self.header[at]!r} share a label. They were kept apart, "
                    "each with its code after the label."
                )
        return codes.map(texts)

    def grids(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        """The data of the columns at `positions`."""
        rows = pd.RangeIndex(1, len(self._frame) + 1)
        yield RowBlock([from_pandas(self._column(at)) for at in positions], rows)
