"""Ids as 64-bit numbers, so that millions of them can be compared in little memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fee_econ.arrays import Bools
from fee_econ.data.reading.chunks import Chunk, mask, plain, trimmed
from fee_econ.data.reading.numerals import missing_words
from fee_econ.data.reading.options import ReadOptions

Keys: TypeAlias = NDArray[np.uint64]
NO_KEY = 0
# Whole numbers keep their order, and 0 stays apart from `NO_KEY`.
_WHOLE = np.uint64(1 << 63)


class KeyParser:
    """Turns ids into keys. 1001, "1001" and 1001.0 are one id; "01001" is another.

    With a `limit`, the column is only looked at: nothing in it is an error, and the rows of later
    chunks get `NO_KEY`.
    """

    conventions = ()

    def __init__(self, options: ReadOptions, limit: int | None = None) -> None:
        self._missing, self._left = pa.array(sorted(missing_words(options))), limit

    def parse(self, chunk: Chunk) -> Keys:
        """The key of each cell, or `NO_KEY` where it is blank."""
        keys = np.zeros(len(chunk), dtype=np.uint64)
        if self._left is not None:
            if self._left <= 0:
                return keys
            self._left -= len(chunk)
        cells = plain(chunk.cells)
        if self._left is None:
            refuse_rounded(cells, chunk)
        if pa.types.is_floating(cells.type) and _all(pc.equal(pc.floor(cells), cells)):
            cells = cells.cast(pa.int64(), safe=False)
        if pa.types.is_signed_integer(cells.type):
            present = mask(cells.is_valid())
            keys[present] = _of_whole_numbers(cells.drop_null())
            return keys
        text = trimmed(cells.cast(pa.large_string()))
        if pc.any(pc.ends_with(text, ".0")).as_py():
            text = pc.replace_substring_regex(text, r"^(\d+)\.0$", r"\1")
        lengths = pc.binary_length(text).fill_null(0).to_numpy()
        whole = mask(pc.ascii_is_decimal(text)) & (lengths <= 18)
        whole &= (lengths == 1) | ~mask(pc.starts_with(text, "0"))
        keys[whole] = _of_whole_numbers(text.filter(whole))
        words: Bools = ~whole & (lengths > 0)
        if words.any():
            words &= ~mask(pc.is_in(pc.ascii_lower(text), self._missing.cast(text.type)))
            keys[words] = _hashes(text.filter(words))
        return keys


def _all(flags: pa.Array) -> bool:
    return pc.all(flags).as_py() is not False


def refuse_rounded(cells: pa.Array, chunk: Chunk) -> None:
    """Raise an error for ids that a float or a spreadsheet has rounded."""
    if pa.types.is_floating(cells.type):
        rounded = mask(pc.greater(pc.abs(cells), 2.0 ** (24 if cells.type.bit_width < 64 else 53)))
    elif pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
        rounded = mask(pc.match_substring_regex(cells[:1000], r"^\d[.,]\d{1,5}[eE]\+\d\d$"))
    else:
        return
    if rounded.any():
        raise chunk.error(
            rounded,
            "an id that has been rounded, so that different ids may look alike. Export the "
            "column again, as text.",
        )


def _of_whole_numbers(cells: pa.Array) -> Keys:
    return cells.cast(pa.int64()).to_numpy().view(np.uint64) ^ _WHOLE


def _hashes(text: pa.Array) -> Keys:
    """A hash of each string, mixed in eight bytes at a time."""
    if not len(text):
        return np.zeros(0, dtype=np.uint64)
    _, offsets, data = text.buffers()
    starts = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    padded = np.append(np.frombuffer(data, np.uint8), np.zeros(8, np.uint8))
    words: Keys = np.ndarray((len(padded) - 7,), "<u8", padded, strides=(1,))
    lengths, rows = np.diff(starts), np.arange(len(text))
    hashes = pd.util.hash_array(lengths)
    for done in range(0, int(lengths.max()), 8):
        rows = rows[lengths[rows] > done]
        surplus = 8 * np.maximum(done + 8 - lengths[rows], 0).astype(np.uint64)
        hashes[rows] = pd.util.hash_array(hashes[rows] ^ (words[starts[rows] + done] << surplus))
    return hashes


def combined(parts: Sequence[Keys]) -> Keys:
    """One key from several columns. It is blank where any of them is."""
    keys = parts[0]
    for part in parts[1:]:
        blank = (keys == NO_KEY) | (part == NO_KEY)
        keys = np.where(blank, np.uint64(NO_KEY), pd.util.hash_array(keys) ^ part)
    return keys
