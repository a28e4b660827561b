"""Plots of a fitted response: each segment's curve, and sensitivity side by side."""

from __future__ import annotations

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fee_econ.errors import require_count
from fee_econ.estimators.response import FeeResponseFit
from fee_econ.estimators.response.segments import Labels
from fee_econ.inference.reference import normal_quantile
from fee_econ.panel import MarketPanel
from fee_econ.pricing.optimize import weigh_evidence
from fee_econ.protocols import Fit, OrderCurves
from fee_econ.report.style import BLACK, BLUE, GREY, ORANGE, STYLE, axes_or_new, literal, mark_data

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MOST_LABELS = 30
_PLAIN_NAMES = ("fee", "posted", "posted_fee")


def _segment_name(by: str | None, value: object) -> str:
    if by == "weekday" and isinstance(value, int) and 0 <= value < 7:
        return _WEEKDAYS[value]
    return literal(value)


def _draw_curve(ax: Axes, curve: pd.DataFrame, seen: pd.DataFrame, level: float) -> None:
    band = f"{100 * level:g}% interval"
    ax.fill_between(curve.fee, curve.low, curve.high, color=BLUE, alpha=0.2, lw=0, label=band)
    ax.plot(curve.fee, curve.orders, color=BLUE, lw=1.8, label="Fitted")
    margin = normal_quantile(level) * seen.std_error
    style = {"color": ORANGE, "ms": 4, "elinewidth": 0.8, "label": "Observed, net of controls"}
    ax.errorbar(seen.fee, seen.orders, margin, fmt="o", **style)  # type: ignore[arg-type]
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def plot_response(
    fit: FeeResponseFit, by: str | None = None, *, level: float = 0.95, most: int = 24
) -> Figure:
    """Orders against the posted fee, with intervals and the data, for each value of `by`.

    Orders are shown as a share of the segment's usual ones. Of more than `most` segments, those
    with the most orders are drawn.
    """
    require_count("most", most)
    curves, seen = fit.curves(by, level), fit.evidence(by)
    segment, evidence_segment = curves.iloc[:, 0], seen.iloc[:, 0]
    values = segment.drop_duplicates()
    if len(values) > most:
        codes, levels = Labels(fit.panel)[str(by)]
        largest = np.argsort(-np.bincount(codes, fit.panel.quantities), kind="stable")[:most]
        values = values[values.isin(levels[largest])]
    columns = min(len(values), 4 if len(values) <= 12 else 6)
    rows = math.ceil(len(values) / columns)
    figure = plt.figure(figsize=(7.6, max(3.6, 1 + 1.5 * rows)), layout="constrained")
    with plt.rc_context(STYLE):
        grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for ax, value in zip(grid, values.tolist(), strict=False):
            _draw_curve(ax, curves[segment == value], seen[evidence_segment == value], level)
            if by is not None:
                named = isinstance(value, str) or by == "weekday"
                prefix = "" if named else f"{literal(by)} "
                ax.set_title(prefix + _segment_name(by, value), fontsize=9)
                ax.xaxis.set_major_locator(MaxNLocator(2))
                ax.tick_params(labelsize=8)
        for ax in grid[len(values) :]:
            ax.remove()
        column = "" if fit.panel.fee in _PLAIN_NAMES else f" ({literal(fit.panel.fee)})"
        figure.supxlabel(f"Posted fee{column}", fontsize=10)
        figure.supylabel("Orders, as a share of the usual", fontsize=10)
        remarks = [f"the {most} largest of {segment.nunique():,}"] * (segment.nunique() > most)
        title = ", ".join(remarks + ["simulated data"] * fit.simulated)
        legend = figure.legend(
            *grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, title=title
        )
        legend.get_title().set(color=GREY, fontsize=8)
    return figure


def plot_order_curve(
    fit: Fit, panel: MarketPanel, ax: Axes | None = None, *, level: float = 0.95
) -> Axes:
    """For any fit, the orders to expect in a panel's rows if they all had the same fee."""
    evidence, ax = weigh_evidence(fit, panel, None), axes_or_new(ax)
    fees = np.linspace(panel.fees.min(), panel.fees.max(), 9)

    def relative_orders(curves: OrderCurves) -> np.ndarray:
        totals = [curves.orders(np.full(len(panel), fee)).sum() for fee in fees]
        return np.divide(totals, curves.orders(panel.fees).sum())

    orders, (down, up) = relative_orders(evidence.curves), evidence.margins(relative_orders)(level)
    label = f"{100 * level:g}% interval"
    ax.fill_between(fees, orders - down, orders + up, color=BLUE, alpha=0.2, lw=0, label=label)
    ax.plot(fees, orders, color=BLUE, lw=1.8, label="Fitted")
    ax.set(xlabel="Posted fee", ylabel="Orders, as a share of the usual")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.legend()
    return mark_data(ax, fit.simulated or panel.simulated)


def plot_sensitivity_by(
    fit: FeeResponseFit, by: str, ax: Axes | None = None, *, level: float = 0.95
) -> Axes:
    """Each segment's semi-elasticity with its interval, beside that of all segments together."""
    table, ax = fit.segments(by, level), axes_or_new(ax)
    if ranked := len(table) > _MOST_LABELS:
        table = table.sort_values("semi_elasticity", ignore_index=True)
    margins = table.high - table.semi_elasticity
    label = f"Estimate, with {100 * level:g}% interval"
    ax.errorbar(table.index, table.semi_elasticity, margins, fmt="o", ms=4, color=BLUE, label=label)
    ax.axhline(fit.semi_elasticity, color=GREY, ls="--", lw=1, label="All together")
    ax.axhline(0, color=BLACK, lw=0.8)
    if not ranked:
        names = [_segment_name(by, value) for value in table.iloc[:, 0].tolist()]
        crowded = sum(map(len, names)) > 50
        ax.set_xticks(
            table.index, names, rotation=60 * crowded, ha="right" if crowded else "center"
        )
    ax.set_xlabel("Hour of day" if by == "hour" else literal(by) + ", by rank" * ranked)
    ax.set_ylabel("Change in log orders for a unit of fee")
    ax.legend(loc="upper right")
    return mark_data(ax, fit.simulated)
