"""Plots of plans and pilots. Each takes optional axes and returns the axes it drew on."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import PercentFormatter

from fee_econ.display import number
from fee_econ.errors import require_choice
from fee_econ.experiments.pilots.design import Pilot
from fee_econ.pricing.frontier import Frontier
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.row_settings import row_labels
from fee_econ.report.style import BLACK, BLUE, GREY, ORANGE, axes_or_new, literal, mark_data
from fee_econ.time_axis import DAY

_MOST_POINTS = 1_500
_MOST_TICKS = 8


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


def _draw_gains(ax: Axes, x: pd.Series, table: pd.DataFrame, label: str, interval: str) -> None:
    """Draw each ``gain`` against `x`, with its interval where that is finite."""
    low, high = table["gain_low"], table["gain_high"]
    bounded = np.isfinite(high - low)
    ax.fill_between(x, low, high, where=bounded, color=BLUE, alpha=0.2, lw=0, label=interval)
    ax.plot(x, table["gain"], "o-", color=BLUE, ms=4, label=label)


def plot_gain_by_band(gains: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The result of `gain_by_band`: the gain and its interval against the allowed change."""
    ax, bounded = axes_or_new(ax), np.isfinite(gains["gain_high"] - gains["gain_low"])
    label = "Confidence interval" if bounded.all() else "Confidence interval, where it is finite"
    _draw_gains(ax, gains["band"], gains, "Estimated gain", label)
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.set_xlabel("Largest change from the current fee (currency per unit)")
    ax.set_ylabel("Gain in revenue (currency a period)")
    ax.legend()
    return mark_data(ax, gains.attrs.get("simulated", False))


def plot_frontier(frontier: Frontier, ax: Axes | None = None) -> Axes:
    """The result of `fee_frontier`: each plan's gain against its change in orders."""
    ax, table = axes_or_new(ax), frontier.table
    chosen = table[table["chosen"]]
    _draw_gains(ax, table["order_change"], table, "Best plans", "Interval")
    ax.plot(chosen["order_change"], chosen["gain"], "D", color=ORANGE, ms=8, label="This plan")
    ax.plot(0, 0, "s", color=BLACK, label="Current fees")
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.axvline(0, color=BLACK, lw=0.8)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    panel = frontier.plans[0].panel
    unit = "a period" if len(np.unique(panel.markets)) == 1 else "a market and period"
    ax.set(xlabel="Change in orders", ylabel=f"Gain in revenue\n(currency {unit})")
    ax.legend()
    return mark_data(ax, panel.simulated)


def _thinned(labels: pd.Index) -> tuple[np.ndarray, list[str]]:
    places = np.arange(0, len(labels), math.ceil(len(labels) / _MOST_TICKS))
    return places, [literal(label) for label in labels[places]]


def plot_schedule(plan: FeePlan, market: object = None, ax: Axes | None = None) -> Axes:
    """A plan's fees as a timetable: by day and time of day, or by market and period.

    Days and times show one `market`, or the mean of all. Periods of a day or more show markets.
    """
    ax, panel = axes_or_new(ax), plan.panel
    times = panel.column(panel.time) if panel.time else pd.Series(panel.periods)
    markets = panel.column(panel.market).astype(str) if panel.market else np.full(len(panel), "")
    rows = pd.DataFrame({"down": np.asarray(markets), "across": times.array, "fee": plan.fees})
    if market is not None:
        require_choice("market", str(market), rows["down"].unique())
        rows = rows[rows["down"] == str(market)]
    label, names = "Fee", (panel.time or "Row", panel.market or "")
    if times.dtype.kind == "M":
        clock = rows["across"].dt.tz_localize(None)
        rows = rows.assign(across=clock.dt.date)
        if clock.dt.time.nunique() > 1:
            label = "Fee" if rows["down"].nunique() == 1 else "Mean fee over markets"
            rows = rows.assign(down=clock.dt.date, across=clock.dt.strftime("%H:%M"))
            names = "Time of day", ""
    grid = rows.groupby(["down", "across"], observed=True)["fee"].mean().unstack()
    if names[0] == "Time of day":
        grid.index = pd.to_datetime(grid.index).strftime("%a %d %b")
    image = ax.imshow(grid, aspect="auto", cmap="cividis", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set_xticks(*_thinned(grid.columns))
    ax.set_yticks(*_thinned(grid.index))
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    ax.grid(visible=False)
    return mark_data(ax, panel.simulated)


def plot_pilot(pilot: Pilot, ax: Axes | None = None) -> Axes:
    """The chance that the pilot reaches its goal, against its length and its cost."""
    ax, (scale, unit) = axes_or_new(ax), (1.0, "periods")
    if pilot.duration is not None:
        scale, unit = pilot.duration / DAY / pilot.periods, "days"
    lengths = np.unique(np.linspace(1, 2.5 * pilot.periods, 200).astype(int))
    ax.plot(scale * lengths, [pilot.chance(length) for length in lengths], color=BLUE, lw=2)
    length = scale * pilot.periods
    label = f"{number(length, 3)} {unit}, for a chance of {pilot.promised_in_words}"
    ax.plot(length, pilot.promised, "o", color=ORANGE, label=label)
    if (rate := pilot.cost / length) > 0:
        to_cost, from_cost = partial(np.multiply, rate), partial(np.multiply, 1 / rate)
        costs = ax.secondary_xaxis("top", functions=(to_cost, from_cost))
        costs.set_xlabel("Expected cost (currency)", color=GREY)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlim=(0, None), ylim=(0, 1.02), ylabel="Chance of reaching the goal")
    ax.set_xlabel(f"Length of a pilot of ±{pilot.band:.3g} ({unit})")
    ax.legend(loc="lower right")
    return mark_data(ax, pilot.panel.simulated)
