"""Categories, in which "Leeds", " leeds" and "LEEDS" are one value."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fee_econ.data.reading.chunks import MISSING, Chunk, Notes, distinct, label
from fee_econ.data.reading.keys import refuse_rounded
from fee_econ.data.reading.options import ReadOptions, flag

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\u200b\u200e\u200f\ufeff]")
# A CSV file written for spreadsheets puts an apostrophe before text that starts like a formula.
_ESCAPE = re.compile("^'(?=[-=+@\t\r])")


def _tidied(cell: Any) -> str:
    if isinstance(cell, str) and cell.isascii() and cell.isalnum():
        return cell  # A column of ids has as many spellings as rows.
    text = _INVISIBLE.sub("", _ESCAPE.sub("", label(cell)))
    return " ".join(unicodedata.normalize("NFC", text).split())


def _keyed(spelling: str, keep_case: bool) -> tuple[str, str]:
    if spelling.endswith(".0") and spelling[:-2].lstrip("-").isdigit():
        spelling = spelling[:-2]  # A gap in a column of codes turns them into floats.
    key = unicodedata.normalize("NFKC", spelling)
    key = key.removesuffix(".") or key
    return (key if keep_case else key.casefold()), spelling


def category_key(cell: Any, keep_case: bool) -> str:
    """What all the spellings of one value have in common."""
    return _keyed(_tidied(cell), keep_case)[0]


class CategoryParser:
    """Turns the chunks of one column into keys, and keeps count of how each key was spelled."""

    conventions = ()

    def __init__(self, options: ReadOptions) -> None:
        self._missing = MISSING | {word.strip().casefold() for word in options.missing}
        self._keep_case = options.keep_case
        self.spellings: Counter[tuple[str, str]] = Counter()
        self._keys: set[str] = set()
        # Called with the number of levels whenever it grows, so that a limit stops the reading.
        self.check_levels: Callable[[int], None] | None = None

    def _key_and_spelling(self, cell: Any) -> tuple[str, str] | None:
        spelling = _tidied(cell)
        return None if spelling.casefold() in self._missing else _keyed(spelling, self._keep_case)

    def parse(self, chunk: Chunk) -> pd.Categorical:
        """The key of each cell."""
        if getattr(chunk.cells, "type", None) == pa.float64():
            refuse_rounded(chunk.cells, chunk)
        values, codes, counts = distinct(chunk.cells)
        positions: dict[str, int] = {}
        recoded = np.full(len(values), -1, dtype=np.int32)
        for code, value in enumerate(values):
            if found := self._key_and_spelling(value):
                recoded[code] = positions.setdefault(found[0], len(positions))
                self.spellings[found] += int(counts[code])
                if self.check_levels and found[0] not in self._keys:
                    self._keys.add(found[0])
                    self.check_levels(len(self._keys))
        keys = pd.Index(list(positions), dtype=object)
        unchanged = not counts[-1] and len(keys) == len(values) - 1
        return pd.Categorical.from_codes(
            codes if unchanged else recoded[codes], keys, validate=False
        )

    def labels(self) -> dict[str, Any]:
        """Each key's commonest spelling, in sorted order. Plain whole numbers become integers."""
        ranked = sorted(self.spellings, key=lambda pair: (-self.spellings[pair], pair))
        labels: dict[str, Any] = {}
        for key, spelling in ranked:
            labels.setdefault(key, spelling)
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", key) for key in labels):
            return {key: int(key) for key in sorted(labels, key=int)}
        return {key: labels[key] for key in sorted(labels)}

    def describe(self, column: str, notes: Notes) -> None:
        """Note the spellings that were merged."""
        if len({key for key, _ in self.spellings}) == len(self.spellings):
            return
        labels = self.labels()
        merged = sorted((s, str(labels[k])) for k, s in self.spellings if s != str(labels[k]))
        examples = ", ".join(f"{spelling!r} as {level!r}" for spelling, level in merged[:3])
        notes.add(
            f"In {column!r}, {len(merged):,} other spellings were merged ({examples}). If letter "
            "case matters, pass " + flag("keep_case", True) + "."
        )
