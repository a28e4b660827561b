"""Whether a plan would hold for long a fee that the past had only in brief spikes or dips."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Bools, Floats
from fee_econ.checks import Check
from fee_econ.display import number
from fee_econ.estimators.response.segments import Labels
from fee_econ.panel import MarketPanel
from fee_econ.pricing.plan import FeePlan
from fee_econ.time_axis import DAY, HOUR, duration_in_words


def _longest_run(panel: MarketPanel, far: Bools) -> int:
    """The most periods running for which one market's rows are all `far`."""
    cells = pd.Series(far).groupby([panel.markets, panel.periods]).all()
    starts = ~cells | (np.diff(cells.index.codes[0], prepend=-1) != 0)
    return int(cells.groupby(starts.cumsum()).sum().max())


def _usual_fees(history: MarketPanel, rows: MarketPanel) -> Floats:
    """For each of `rows`, the median past fee of its market."""
    if history.market is None:
        return np.full(len(rows), np.median(history.fees))
    (codes, levels), (own, wanted) = (Labels(each)[history.market] for each in (history, rows))
    medians = pd.Series(history.fees).groupby(codes).median().set_axis(levels)
    return medians.reindex(wanted).to_numpy()[own]


def standing(history: MarketPanel, plan: FeePlan) -> Iterator[Check]:
    """The check, if the plan goes far beyond the ordinary fees. Buyers may not notice a spike."""
    period = history.time_axis.period_length
    if period is None or period >= DAY:
        return
    past = history.fees - _usual_fees(history, history)
    planned = plan.fees - _usual_fees(history, plan.panel)
    # In a switchback the ordinary fees are as brief as any other, and none is a spike.
    ordinary = limits.SPIKE_SIZE * np.ptp(np.quantile(past, [0.25, 0.75])) + 0.1 * past.std()
    for sign in (1, -1):
        if not (far := sign * planned > ordinary).any():
            continue
        stood = period * _longest_run(history, sign * past >= np.median(sign * planned[far]) / 2)
        fee, least = number(np.median(plan.fees[far]), 3), limits.LEAST_HOURS_STOOD
        yield Check.of(
            "rises_stood" if sign > 0 else "cuts_stood",
            stood >= min(least * HOUR, period * _longest_run(plan.panel, far) / 2),
            stood / HOUR,
            least,
            fine=f"A fee like {fee} has stood for long enough (the figure is in hours).",
            fault=f"The plan would keep a fee of {fee} for long, but a fee like it never stood for "
            f"over {duration_in_words(stood)}. Buyers may shrug off or wait out so brief a change.",
            remedy="Run a longer trial first, in which each fee stands for whole days.",
        )
