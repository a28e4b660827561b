"""Plots of where a fee's lost orders go, and of what it does to customers' later orders."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fee_econ.display import number
from fee_econ.errors import SettingError, require_choice
from fee_econ.estimators.response import FeeResponseFit
from fee_econ.inference.reference import normal_quantile
from fee_econ.report.style import BLACK, BLUE, RED, axes_or_new, mark_data

_KEPT = {"moved": "moved to other markets", "put off": "put off to later periods"}


def plot_lost_orders(fit: FeeResponseFit, ax: Axes | None = None, *, rise: float = 1.0) -> Axes:
    """The shares of orders that a `rise` in the fee loses, and those that only move or wait."""
    table, ax = rise * fit.lost_orders(), axes_or_new(ax)
    for kept, colour, label in ((False, RED, "Lost"), (True, BLUE, "Kept by the platform")):
        if len(rows := table[table.index.isin(list(_KEPT)) == kept]):
            margins = [rows["share"] - rows["low"], rows["high"] - rows["share"]]
            places = table.index.get_indexer(rows.index)
            ax.barh(places, rows["share"], 0.6, xerr=margins, color=colour, label=label, capsize=3)
    ax.set_yticks(range(len(table)), [_KEPT.get(name, name).capitalize() for name in table.index])
    ax.invert_yaxis()
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel(f"Share of orders for a fee higher by {number(rise)}, with 95% interval")
    ax.legend()
    return mark_data(ax, fit.simulated)


def plot_later_orders(
    fit: FeeResponseFit, by: str = "week", ax: Axes | None = None, *, rise: float = 1.0
) -> Axes:
    """A customer's orders after seeing one `rise` in the fee, by ``"week"`` or ``"customer"``."""
    require_choice("by", by, ("week", "customer"))
    table: pd.DataFrame | None = getattr(fit.lasting_loss, f"by_{by}", None)
    if table is None or table.empty:
        raise SettingError("This fit did not follow customers. Analyse a log with customer ids.")
    ax, margins = axes_or_new(ax), rise * normal_quantile(0.95) * table["std_error"]
    places = table["week"] if by == "week" else table.index
    ax.errorbar(places, rise * table["change"], margins, fmt="o", color=BLUE, capsize=3)
    ax.axhline(0, color=BLACK, lw=0.8)
    seen = f"a fee higher by {number(rise)}, once"
    if by == "week":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=f"Week after seeing {seen}", ylabel="Change in the customer's orders")
    else:
        names = {"new": "New: no earlier order in the log", "regular": "Regular"}
        ax.set_xticks(places, table["customers"].map(names))
        ax.set(xlim=(-0.5, len(table) - 0.5), xlabel=f"Customers who saw {seen}")
        ax.set_ylabel(f"Change in orders over {7 * table['weeks'].iloc[0]} days")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return mark_data(ax, fit.simulated)
