"""How much of the record before a change sets the usual gap between markets."""

from __future__ import annotations

import numpy as np

from fee_econ.estimators.fee_change.counts import Counts
from fee_econ.estimators.fee_change.history import FeeHistory

SPANS_IN_A_MONTH, _SPANS_IN_A_YEAR = 4, 52
# Markets do not drift if their gap differs at most this much more over long times than over short.
_FEWEST_SPANS, _MOST_WANDERING = 26, 1.5


def long_baseline(history: FeeHistory, counts: Counts) -> int | None:
    """The periods in a baseline of up to a year, if markets did not drift apart before.

    A month is safer where they do. Otherwise it is noisier, and may have been a holiday.
    """
    span, first = history.grid.span, int(history.starts[1].min())
    changed, spans = history.spell[:, -1] > 0, min(first // span, _SPANS_IN_A_YEAR)
    if spans < _FEWEST_SPANS or changed.all():
        return None
    totals = np.array(
        [
            table[side, first - spans * span : first].sum(axis=0).reshape(spans, span).sum(axis=1)
            for side in (changed, ~changed)
            for table in (counts.orders, counts.exposure)
        ]
    )
    if not totals.all():
        return None
    gaps = np.array([1, -1, -1, 1]) @ np.log(totals)
    earlier, later = np.triu_indices(spans, 1)
    moves, apart = np.abs(gaps[later] - gaps[earlier]), later - earlier
    near, far = np.median(moves[apart <= SPANS_IN_A_MONTH]), np.median(moves[apart > spans / 2])
    return span * spans if far <= _MOST_WANDERING * near else None
