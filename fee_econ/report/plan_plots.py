"""Plots of plans and pilots. Each takes optional axes and returns the axes it drew on."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import PercentFormatter

from fee_econ.pricing.pilot import Pilot
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.row_settings import row_labels
from fee_econ.report.style import BLACK, BLUE, ORANGE, axes_or_new, literal, mark_data

_MOST_POINTS = 1_500


def plot_plan(plan: FeePlan, by: str | None = None, ax: Axes | None = None) -> Axes:
    """Mean observed and planned fees over time, or for each value of `by`, such as ``"hour"``."""
    ax, by = axes_or_new(ax), by or plan.panel.time
    keys = row_labels(plan.panel, "by", by)[by] if by else pd.Series(plan.panel.periods)
    fees = pd.DataFrame({"Observed": plan.observed_fees, "Planned": plan.fees})
    means = fees.groupby(keys, observed=True).mean().tail(_MOST_POINTS)
    x = means.index if means.index.dtype.kind in "iufM" else [literal(key) for key in means.index]
    few = len(means) <= 50
    for name, colour, style in (("Observed", ORANGE, "s--"), ("Planned", BLUE, "o-")):
        ax.plot(x, means[name], style, color=colour, ms=4 * few, lw=1 + few / 2, label=name)
    if means.index.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    ax.set_xlabel("Hour of day" if by == "hour" else literal(by or "Row"))
    ax.set_ylabel("Mean fee (currency per unit)")
    ax.legend()
    return mark_data(ax, plan.panel.simulated)


def plot_gain_by_band(gains: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The result of `gain_by_band`: the gain and its interval against the allowed change."""
    ax, bounded = axes_or_new(ax), np.isfinite(gains["gain_high"] - gains["gain_low"])
    label = "Confidence interval" if bounded.all() else "Confidence interval, where it is finite"
    shown = gains[bounded]
    ax.fill_between(
        shown["band"],
        shown["gain_low"],
        shown["gain_high"],
        color=BLUE,
        alpha=0.2,
        lw=0,
        label=label,
    )
    ax.plot(gains["band"], gains["gain"], "o-", color=BLUE, ms=4, label="Estimated gain")
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.set_xlabel("Largest change from the current fee (currency per unit)")
    ax.set_ylabel("Gain in revenue (currency a period)")
    ax.legend()
    return ax


def plot_pilot(pilot: Pilot, ax: Axes | None = None) -> Axes:
    """The chance that the pilot reaches its goal, against its length."""
    ax = axes_or_new(ax)
    lengths = np.unique(np.linspace(1, 2.5 * pilot.periods, 80).astype(int))
    ax.plot(lengths, [pilot.chance(length) for length in lengths], color=BLUE, lw=2)
    label = f"{pilot.periods:,} periods for a chance of {pilot.power:.0%}"
    ax.plot(pilot.periods, pilot.chance(pilot.periods), "o", color=ORANGE, label=label)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(ylim=(0, 1.02), ylabel="Chance of reaching the goal")
    ax.set_xlabel(f"Length of a pilot of ±{pilot.band:.3g} (periods)")
    ax.legend(loc="lower right")
    return mark_data(ax, pilot.panel.simulated)
