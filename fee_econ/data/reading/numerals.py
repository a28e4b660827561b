"""Numbers as people write them: 1,234.50, 1.234,50 €, (12.00), 15%, TRUE."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fee_econ.arrays import Bools, Floats
from fee_econ.data.reading.chunks import (
    MISSING,
    MISSING_UNLESS_CATEGORY,
    Chunk,
    Convention,
    Unsettled,
    distinct,
    is_text,
    label,
    plain,
    trimmed,
    try_cast,
)
from fee_econ.data.reading.options import ReadOptions, flag
from fee_econ.errors import joined

_YES = "true yes y t on wahr ja vrai oui verdadero sí si sim"
_NO = "false no n f off falsch nein faux non falso não"
_FLAGS = dict.fromkeys(_YES.split(), 1.0) | dict.fromkeys(_NO.split(), 0.0)
_CODES = (
    "AED ARS AUD BDT BHD BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR JOD JPY "
    "KES KRW KWD MAD MXN MYR NGN NOK NZD OMR PEN PHP PKR PLN QAR RMB RON RUB SAR SEK SGD THB TRY "
    "TWD UAH USD VND ZAR LE RM Rp Rs Fr Ft kr zł Kč lei руб 元 円"
)
_MONEY = rf"[A-Z]{{0,3}}[$¢£¤¥฿\u20a0-\u20c0]|(?i:{'|'.join(_CODES.split())})\.?"
_UNITS = "%|°[CF]|km|mi|mm|m|kg|g|lb|min|s|h"
_AMOUNT = re.compile(
    rf"(?P<a>[-+(]?) ?(?P<before>{_MONEY})? ?(?P<b>[-+(]?) ?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?|-)(?P<power>[eE][-+]?\d{1,3})?"
    rf" ?(?P<c>[-)]?) ?(?P<after>{_MONEY}|{_UNITS})?(?P<d>\)?)"
)
_SIGNS = str.maketrans("−–’٫٬", "--'.,")


def _written_with(decimal: str, other: str) -> re.Pattern[str]:
    # Groups of three, or of two and then three as in India.
    grouped = rf"[1-9]\d{{0,2}}(?P<s>[{other}' ])(?:(?:\d{{3}}(?P=s))*|(?:\d\d(?P=s))+)\d{{3}}"
    return re.compile(rf"(?P<whole>\d*|{grouped})(?:[{decimal}](?P<part>\d*))?")


_FORMS = (_written_with(".", ","), _written_with(",", "."))
_SURELY_POINT = r"^[-+]?(\d*\.(\d{1,2}|\d{4,})|(0?|\d{4,})\.\d{3})$"


class NumeralValues(NamedTuple):
    """What a cell is worth with a decimal point and with a decimal comma. NaN rules one out."""

    point: float = math.nan
    comma: float = math.nan
    unit: str = ""
    form: str = "number"  # or "missing", "flag" or "word"


def read_number(cell: Any, missing: frozenset[str]) -> NumeralValues:
    """The readings of one cell."""
    if isinstance(cell, int | float | Decimal | np.number | np.bool_):
        absent = cell != cell or label(cell) in missing
        return NumeralValues(form="missing") if absent else NumeralValues(float(cell), float(cell))
    text = (
        unicodedata.normalize("NFKC", label(cell)).translate(_SIGNS).strip(" \t\r\n\0\u200e\u200f")
    )
    text = " ".join(text.split())
    if (word := text.casefold()) in missing:
        return NumeralValues(form="missing")
    if word in _FLAGS:
        return NumeralValues(_FLAGS[word], _FLAGS[word], form="flag")
    if word.lstrip("+-") in ("inf", "infinity", "∞"):
        return NumeralValues(math.inf, math.inf)
    parts = _AMOUNT.fullmatch(text)
    signs = "".join(parts.group("a", "b", "c", "d")) if parts else ""
    if not parts or signs not in ("", "+", "-", "()"):
        return NumeralValues(form="word")
    unit = parts["before"] or parts["after"] or ""
    if parts["digits"] == "-":
        # Accounting formats write zero as "$ -". A bare dash could as well mean unknown.
        return NumeralValues(0.0, 0.0, unit) if unit else NumeralValues(form="word")
    values = []
    for form in _FORMS:
        found = form.fullmatch(parts["digits"])
        if found is None:
            values.append(math.nan)
            continue
        whole = re.sub(r"\D", "", found["whole"])
        power = int((parts["power"] or "e0")[1:]) - 2 * (unit == "%")
        value = float(f"{whole or 0}.{found['part'] or 0}e{power}")
        values.append(-value if signs in ("-", "()") else value)
    if all(map(math.isnan, values)):
        return NumeralValues(form="word")
    return NumeralValues(values[0], values[1], unit)


def missing_words(options: ReadOptions) -> frozenset[str]:
    """The spellings of a missing number or time."""
    return MISSING | MISSING_UNLESS_CATEGORY | {word.strip().casefold() for word in options.missing}


def holds_numbers(chunk: Chunk, options: ReadOptions) -> bool | None:
    """Whether text is numbers, perhaps with stray words. `None` if every cell is missing."""
    values, _, counts = distinct(chunk.cells)
    values, counts, missing = values[:2_000], counts[:2_000], missing_words(options)
    forms = np.array([read_number(value, missing).form for value in values])
    numbers, flags, words = (counts[forms == form].sum() for form in ("number", "flag", "word"))
    if not numbers + flags + words:
        return None
    digits = [value.strip() for value in values if isinstance(value, str)]
    # Leading zeros and great length mark codes, which arithmetic would spoil.
    if any(re.fullmatch(r"0\d+|\d{16,}", text) for text in digits) and not any(
        re.search(r"\d[.,]\d", text) for text in digits
    ):
        return False
    if flags > numbers:
        return bool(words <= max(0.02 * flags, flags >= 10))
    return bool(numbers >= 4 * (words + flags) or (words + flags == 1 and numbers > 1))


class NumberParser:
    """Turns the chunks of one column into numbers, with one decimal mark and one unit."""

    def __init__(self, options: ReadOptions, other_remedy: str = "") -> None:
        self._missing, self._other_remedy = missing_words(options), other_remedy
        self._given = options.decimal
        # The first cells, such as "1.234", that could go either way.
        self._doubt: tuple[Chunk, Bools] | None = None
        self._doubts_a_comma = False
        self._codes = [float(w) for w in options.missing if re.fullmatch(r"-?\d+(\.\d+)?", w)]
        self.decimal = Convention("decimal marks", "Write them all one way.", options.decimal)
        self.unit = Convention("currencies or units", "Convert them to one" + other_remedy + ".")
        self.conventions = (self.decimal, self.unit)

    def parse(self, chunk: Chunk) -> NDArray[Any]:
        """Floats with NaN where missing, or whole numbers if the source stores them so."""
        if is_text(chunk.cells):
            numbers = self._plain_text(chunk)
            numbers = self._any_text(chunk) if numbers is None else numbers
        else:
            numbers = self._stored(chunk)
        if self._codes:
            numbers = np.where(np.isin(numbers, self._codes), np.nan, numbers)
        if numbers.dtype.kind == "f" and (infinite := np.isinf(numbers)).any():
            raise chunk.error(infinite, "which is infinite. Correct it or leave it empty.")
        return numbers

    def _stored(self, chunk: Chunk) -> NDArray[Any]:
        cells = plain(chunk.cells)
        if pa.types.is_duration(cells.type):
            return cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        if pa.types.is_temporal(cells.type):
            raise chunk.error(
                np.arange(len(chunk)) == 0,
                "which is a date or time where a number is needed. Choose another column.",
            )
        if pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string())  # Arrow's direct cast can be off in the last digit.
        whole = pa.types.is_integer(cells.type) and not cells.null_count
        if not whole:
            cells = cells.cast(pa.float64(), safe=False)
        elif pa.types.is_uint64(cells.type):
            # In a batch, this type marks keys, among which 0 is a blank.
            cells = try_cast(cells, pa.int64()) or cells
        return cells.to_numpy(zero_copy_only=False)

    def _plain_text(self, chunk: Chunk) -> Floats | None:
        """The quick way, for text that is known to hold nothing but plain decimals."""
        if self.decimal.value == "," or self.unit.value or isinstance(chunk.cells, np.ndarray):
            return None
        text = trimmed(chunk.cells)
        numbers = try_cast(text, pa.float64())
        if numbers is None:
            return None
        if self.decimal.value is None and pc.any(pc.match_substring(text, ".")).as_py():
            sure = pc.match_substring_regex(text[:5_000], _SURELY_POINT).fill_null(False)
            if not pc.any(sure).as_py():
                return None
            self.decimal.observe(chunk.column, ".", chunk.cite(sure.to_numpy(zero_copy_only=False)))
        return numbers.to_numpy(zero_copy_only=False)

    def _any_text(self, chunk: Chunk) -> Floats:
        values, codes, _ = distinct(chunk.cells)
        readings = [read_number(value, self._missing) for value in values]
        point, comma, units, forms = map(np.array, zip(*readings, strict=True))
        stray = forms == "word"
        if not np.isin(np.fmax(point, comma)[forms == "number"], (0, 1)).all():
            stray |= forms == "flag"  # Among prices, "no" is a stray word and not a zero.
        if stray.any():
            word = label(values[codes[np.argmax(stray[codes])]]).strip()[:30]
            raise chunk.error(
                stray[codes],
                "which is not a number. Correct it, or have it count as missing with "
                + flag("missing", word)
                + self._other_remedy
                + ".",
            )
        for unit in filter(None, dict.fromkeys(units)):
            self.unit.observe(chunk.column, unit.casefold(), chunk.cite((units == unit)[codes]))
        bare = (units == "") & (forms == "number") & (np.fmax(point, comma) != 0)
        if self.unit.value == "%" and bare.any():
            raise chunk.error(bare[codes], "among percentages. Write them all one way.")
        for mark, own, other in ((".", point, comma), (",", comma, point)):
            if (shows := ~np.isnan(own) & np.isnan(other)).any():
                if self._given not in (None, mark):
                    raise chunk.error(
                        shows[codes], "which does not fit " + flag("decimal", self._given) + "."
                    )
                self.decimal.observe(chunk.column, mark, chunk.cite(shows[codes]))
        if self.decimal.value is None and (open_ := np.abs(point - comma) > 0).any():
            self._doubt = self._doubt or (chunk, open_[codes])
            self._doubts_a_comma |= bool((np.abs(point) > np.abs(comma)).any())
            raise Unsettled(chunk.column)
        return (comma if self.decimal.value == "," else point)[codes]

    def study(self, chunks: Iterable[Chunk]) -> None:
        """Read on until a cell shows the decimal mark."""
        for chunk in chunks:
            if self.decimal.value is not None:
                return
            try:
                self.parse(chunk)
            except Unsettled:
                continue

    def settle(self, neighbours: set[str], usual: str | None) -> None:
        """After `study`, fall back on the mark of the other columns, or that of the format."""
        doubt, self._doubt = self._doubt, None
        if self.decimal.value is not None or doubt is None:
            return
        chunk, where = doubt
        if len(neighbours) == 1:
            self.decimal.observe(chunk.column, neighbours.pop(), "the other columns")
        elif usual and not self._doubts_a_comma:
            self.decimal.observe(chunk.column, usual, chunk.cite(where))
        else:
            raise chunk.error(
                where,
                "and nothing shows whether that mark sets off decimals or thousands. Pass "
                + joined([flag("decimal", mark) for mark in ".,"], " or ")
                + ".",
            )
