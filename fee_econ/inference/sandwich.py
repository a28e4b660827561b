"""The sums that the middle of a sandwich variance is made from."""

from __future__ import annotations

import numpy as np
from scipy import fft

from fee_econ.arrays import Floats, Ints


def sums_by(groups: Ints | None, scores: Floats) -> Floats:
    """Each column's total in each group. With no groups, every row is its own."""
    if groups is None:
        return scores
    return np.column_stack([np.bincount(groups, weights=column) for column in scores.T])


def smoothed(sums: Floats, lags: int, power: int = 1) -> Floats:
    """Each row plus its neighbours, at Bartlett's weights raised to `power`."""
    if not lags:
        return sums
    bartlett = 1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)
    size = fft.next_fast_len(len(sums) + 2 * lags, real=True)
    spectrum = fft.rfft(sums, size, axis=0) * fft.rfft(bartlett**power, size)[:, None]
    return fft.irfft(spectrum, size, axis=0)[lags : lags + len(sums)]


def two_way(either: Floats, both: Floats) -> Floats:
    """``either - both``, but `either` in any direction where the difference is not positive."""
    scale = np.sqrt(np.diag(either))
    scale[scale == 0] = 1.0
    units = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(either / units)
    real = values > 1e-12
    root = vectors[:, real] * np.sqrt(values[real])
    inverse = np.linalg.pinv(root)
    overlap, directions = np.linalg.eigh(inverse @ (both / units) @ inverse.T)
    negative = root @ directions[:, overlap >= 1]
    return either - both + (negative * overlap[overlap >= 1]) @ negative.T * units
