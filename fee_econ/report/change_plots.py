"""Pictures of lasting fee changes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fee_econ.data.datasets.talabat_change import CHANGE_WEEK
from fee_econ.estimators.fee_change import FeeChangeFit
from fee_econ.report.style import BLACK, BLUE, GREY, ORANGE, axes_or_new, mark_data

_WIDEST_SHOWN = 3


def _draw_gaps(ax: Axes, times: pd.Series, table: pd.DataFrame, change: float) -> Axes:
    """Draw ``estimate`` between ``conf_low`` and ``conf_high``, before and after a `change`."""
    for side, colour in ((times < change, GREY), (times >= change, BLUE)):
        ax.vlines(times[side], table["conf_low"][side], table["conf_high"][side], color=colour)
        ax.plot(times[side], table["estimate"][side], "o", color=colour, markersize=4)
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.axvline(change, color=BLACK, lw=0.8, ls=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_event_study(fit: FeeChangeFit, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Plot the gap in log orders for a unit of fee, by time since the change, with intervals.

    Grey points precede the change. They should lie along zero or, if the fit takes out a drift,
    along the dashed line. A hollow point rests on too few markets to have an interval.
    """
    ax, table, span = axes_or_new(ax), fit.event_study(level), fit.history.grid.span
    times = table["start"] + (span - 1) / 2
    widths = table["conf_high"] - table["conf_low"]
    bounded = np.isfinite(widths)
    _draw_gaps(ax, times[bounded], table[bounded], -0.5)
    ax.plot(times[~bounded], table["estimate"][~bounded], "o", color=GREY, mfc="none", ms=4)
    if fit.trend:
        ax.plot(times, table["drift"], ls="--", color=ORANGE, label="the earlier drift, carried on")
        ax.legend()
    if bounded.any():
        # A last point with one or two markets would otherwise flatten all the others.
        margin = _WIDEST_SHOWN * widths[bounded].median() / 2
        low, high = ax.get_ylim()
        lowest, highest = table["estimate"].min() - margin, table["estimate"].max() + margin
        if margin > 0:
            ax.set_ylim(max(low, min(lowest, -margin)), min(high, max(highest, margin)))
    ax.set(
        title=f"Orders around the change, with {100 * level:g}% intervals",
        xlabel=f"{fit.unit.title()}s since the change",
        ylabel="Log orders for a unit of fee",
    )
    return mark_data(ax, fit.simulated)


def plot_weeks(
    table: pd.DataFrame, title: str, ax: Axes | None = None, *, simulated: bool = False
) -> Axes:
    """Plot the effect of losing free delivery, week by week."""
    ax = _draw_gaps(axes_or_new(ax), table["week"], table, CHANGE_WEEK)
    ax.plot(CHANGE_WEEK - 1, 0, "o", color=GREY, mfc="white", markersize=4)
    ax.set(title=title, xlabel="Week", ylabel="Log orders, all free against none")
    ax.label_outer()
    return mark_data(ax, simulated)


def plot_specifications(
    table: pd.DataFrame, ax: Axes | None = None, *, simulated: bool = False
) -> Axes:
    """Plot one estimate and interval for each row of `table`, against the first."""
    ax, rows = axes_or_new(ax), np.arange(len(table))
    ax.hlines(rows, table["conf_low"], table["conf_high"], color=BLUE)
    ax.plot(table["estimate"], rows, "o", color=BLUE, markersize=4)
    ax.axvline(0, color=BLACK, lw=0.8)
    ax.axvline(table["estimate"].iloc[0], color=GREY, lw=0.8, ls=":")
    ax.set_yticks(rows, table.index)
    ax.set(xlabel="Log orders, all free against none; 95% intervals", ylim=(len(table) - 0.5, -0.5))
    return mark_data(ax, simulated)
