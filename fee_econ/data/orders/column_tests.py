"""One comparison of ``--where``, on a column of numbers, times or text."""

from __future__ import annotations

import operator
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools
from fee_econ.data.reading.batches import Batch, blanks
from fee_econ.data.reading.categories import category_key
from fee_econ.data.reading.numerals import read_number
from fee_econ.errors import DataError, both_ways

# From here on a float cannot tell whole numbers apart, so they are compared as they are written.
_LONG = 2**53
_ROUNDED = re.compile(r"\d[.,]\d+[eE]\+\d\d")
COMPARISONS = {
    "==": operator.eq, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
DATE = r"\d{4}-\d\d-\d\d(?:[\x20T]\d\d?:\d\d(?::\d\d)?)?"


class OtherColumn(NamedTuple):
    """A column on the right of a comparison."""

    name: str


@dataclass(frozen=True)
class ColumnTest:
    """One column against one value. `sign` is a comparison, "contains" or "blank".

    With "==", `others` holds more values of the same kind, any of which will do.
    """

    column: str
    sign: str
    value: float | str | OtherColumn | None = None
    others: tuple[Any, ...] = ()

    @property
    def kind(self) -> str:
        """How to read the column, if it has no other role."""
        if isinstance(self.value, str):
            dated = self.sign != "contains" and re.fullmatch(DATE, self.value)
            return "time" if dated else "category"
        if isinstance(self.value, int):
            return "category"
        return "key" if self.sign == "blank" else "auto"

    def holds(self, batch: Batch, keep_case: bool) -> Bools:
        """The rows that pass. A blank passes no comparison."""
        values = batch[self.column]
        if self.sign == "blank":
            return blanks(values)
        try:
            if isinstance(self.value, OtherColumn):
                return self._against(values, batch[self.value.name])
            if isinstance(values, pd.Categorical):
                passing = self._of_levels(list(values.categories), keep_case)
                return np.append(passing, False).astype(bool)[values.codes]
            if isinstance(values, pd.DatetimeIndex):
                return self._of_times(values)
            return self._of_numbers(values)
        except DataError:
            raise
        except (TypeError, ValueError, KeyError) as error:
            holds = {"M": "times", "O": "text"}.get(values.dtype.kind, "numbers")
            value = self.value.name if isinstance(self.value, OtherColumn) else self.value
            raise DataError(
                "In "
                + both_ways("where")
                + f", {self.column!r} holds {holds}, so {self.sign} {value!r} "
                "cannot be tested. Compare numbers with numbers, text with text in quotes, and "
                "times with dates such as '2024-03-01'."
            ) from error

    def _against(self, values: Any, others: Any) -> Bools:
        if isinstance(values, pd.Categorical) and self.sign == "==":
            values, others = np.asarray(values, object), np.asarray(others, object)
        return np.asarray(COMPARISONS[self.sign](values, others))

    def _of_levels(self, keys: list[str], keep_case: bool) -> Any:
        if isinstance(self.value, int):
            return self._of_long_ids(keys)
        if not isinstance(self.value, str):
            numbers = np.array([read_number(key, frozenset()).point for key in keys])
            if self.sign != "==" and len(keys) and np.isnan(numbers).all():
                raise TypeError
            return self._of_numbers(numbers)
        if self.sign == "contains":
            part = category_key(self.value, keep_case)
            return [part in key for key in keys]
        if self.sign != "==":
            raise TypeError
        wanted = {category_key(value, keep_case) for value in (self.value, *self.others)}
        return [key in wanted for key in keys]

    def _of_long_ids(self, keys: list[str]) -> list[bool]:
        if rounded := list(filter(_ROUNDED.fullmatch, keys)):
            raise DataError(
                f"{self.column!r} holds ids that have been rounded, such as {rounded[0]}, so they "
                "cannot be told apart. Export the column again, as text."
            )
        numbers = [exact_number(key) for key in keys]
        if self.sign != "==":
            assert isinstance(self.value, int)
            return [COMPARISONS[self.sign](number, self.value) for number in numbers]
        wanted = {self.value, *self.others}
        return [number in wanted for number in numbers]

    def _of_times(self, times: pd.DatetimeIndex) -> Bools:
        if self.kind != "time":
            raise TypeError
        clock = times.tz_localize(None)
        # A date stands for its whole day, so that <= '2024-03-31' takes in that evening.
        clock = clock if ":" in str(self.value) else clock.normalize()
        return COMPARISONS[self.sign](clock, pd.Timestamp(self.value))

    def _of_numbers(self, numbers: Any) -> Bools:
        wanted = [read_number(value, frozenset()).point for value in (self.value, *self.others)]
        if np.isnan(wanted).any():
            raise TypeError
        if self.others:
            return np.isin(numbers, wanted)
        return COMPARISONS[self.sign](numbers, wanted[0])


def exact_number(text: str) -> float:
    """What `text` is worth, or NaN. Only a whole number that a float would round is an int."""
    if re.fullmatch(r"[-+]?[0-9]{16,99}", text) and abs(int(text)) >= _LONG:
        return int(text)
    return read_number(text, frozenset()).point
