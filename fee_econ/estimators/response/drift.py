"""Finds whether sensitivity to the fee changed during a panel, at once or by degrees."""

from __future__ import annotations

import math

import numpy as np

from fee_econ import limits
from fee_econ.estimators.response.curves import SensitivityChange
from fee_econ.estimators.response.links import instants
from fee_econ.estimators.response.scores import ScoreTests, days_or_periods
from fee_econ.inference.spike_slab import Slab

_FEWEST_DAYS, _SHORTEST = 14, 2
_SPREAD = 0.6
_GRADUAL = 0.25
_LEAST_STRENGTH = 0.05


def find_change(tests: ScoreTests) -> SensitivityChange | None:
    """The likeliest change, if there probably was one.

    Each day gives a score for its own sensitivity. A jump on any day and a steady trend are
    weighed against no change, allowing for as much scatter between days as there is.
    """
    panel, times = tests.panel, instants(tests.panel)
    if times is None:
        return None
    days = np.unique(days_or_periods(panel), return_inverse=True)[1]
    effect = tests.slope * tests.rows.net_distances
    held = np.bincount(days, tests.weights * effect**2)
    if np.count_nonzero(held > 1e-3 * held.mean()) < _FEWEST_DAYS:
        return None
    scores = np.bincount(days, tests.weights * effect * tests.residuals)
    scores -= held * scores.sum() / held.sum()
    starts = np.full(len(held), np.inf)
    np.minimum.at(starts, days, times)

    firsts = np.arange(_SHORTEST, len(held) - _SHORTEST + 1)
    late = np.cumsum(held[::-1])[::-1][firsts] / held.sum()
    trend = (starts - times.min()) / np.ptp(times)
    done = np.append(late, np.average(trend, weights=held))
    trend -= done[-1]
    score = np.append(np.cumsum(scores[::-1])[::-1][firsts], trend @ scores)
    information = np.append(held.sum() * late * (1 - late), held @ trend**2) + 1e-12
    shares = np.append(np.full(len(firsts), (1 - _GRADUAL) / len(firsts)), _GRADUAL)
    log_shares = np.log(shares * len(shares))

    best = int(np.argmax(Slab.weigh(score, information, _SPREAD).log_odds + log_shares))
    gradual = best == len(firsts)
    path = trend if gradual else (np.arange(len(held)) >= firsts[best]) - done[best]
    # The model's other terms mimic part of the change, as day effects do for a fee held all day.
    column, net, _ = tests.netted(effect * path[days])
    kept = np.clip(tests.weights @ (column * net) / information[best], 1e-6, 1)
    unexplained = scores - held * path * score[best] / information[best]
    scatter = max(unexplained @ unexplained / held.sum() / kept, 1.0)
    slab = Slab.weigh(score / scatter, information * kept / scatter, _SPREAD)
    slab = slab._replace(log_odds=slab.log_odds + log_shares)
    if slab.chance(limits.CHANCE_OF_CHANGE) <= 0.5:
        return None
    likely, now = np.exp(slab.log_odds - slab.log_odds.max()), slab.mean * (1 - done)
    date_error = math.sqrt(np.average((now - now[best]) ** 2, weights=likely)) / (1 - done[best])
    # Neither the earlier sensitivity nor the later one may change sign.
    most = 1 - _LEAST_STRENGTH
    size = np.clip(slab.mean[best], -most / (1 - done[best]), most / done[best])
    start, end = (times.min(), times.max()) if gradual else (starts[firsts[best]],) * 2
    return SensitivityChange(start, end, float(size), float(done[best]), date_error)
