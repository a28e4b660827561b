"""Finds the rounds in which a buyer held back to sway the next refit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fee_econ.arrays import Floats, Ints

_EDGES = (0, 4, 8, 16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1_024)
_CRITICAL = 4.0
_FOLLOW_UP = 1.5
_LEAST_COMPARED = 8


def rounds_left(ends: Sequence[int]) -> Ints:
    """For each round, the rounds until the refit that followed it, itself included."""
    return np.concatenate([np.arange(end - start, 0, -1) for start, end in pairwise([0, *ends])])


def _drop(episodes: Sequence[Floats], near: int, far: int) -> float:
    """The z-score of the fall in sales in the rounds `near` to `far` from a refit."""
    total = variance = 0.0
    for sales in episodes:
        late, early = sales[-far : len(sales) - near], sales[:-far]
        if len(early) >= _LEAST_COMPARED:
            weight = len(late) * len(early) / (len(late) + len(early))
            total += weight * (early.mean() - late.mean())
            variance += weight * sales[: len(sales) - near].var()
    return total / variance**0.5 if variance > 0 else 0.0


def shaded_window(quantity: Floats, ends: Sequence[int]) -> int:
    """How many rounds before each refit show depressed sales. Zero if none do.

    One rule sets the fees throughout an episode, so its late rounds should sell as much as its
    early ones. A discounting buyer holds back most just before a refit, so the window must show
    a clear fall in its last rounds, and then extends for as long as a fall continues.
    """
    episodes = [quantity[start:end] for start, end in pairwise([0, *ends])]
    clear = [far for far in _EDGES[1:] if _drop(episodes, 0, far) > _CRITICAL]
    if not clear:
        return 0
    window = clear[0]
    for near, far in pairwise(_EDGES[_EDGES.index(window) :]):
        if _drop(episodes, near, far) < _FOLLOW_UP:
            break
        window = far
    return window
