"""A picture of where a log has orders, and where it has holes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from fee_econ.report.style import ORANGE, axes_or_new, literal, mark_data

_MOST_MARKETS, _DATES = 30, 6


def plot_coverage(coverage: pd.DataFrame, simulated: bool = False, ax: Axes | None = None) -> Axes:
    """Plot `Analysis.coverage` as markets by days. Of many markets, those that lack most."""
    ax, table = axes_or_new(ax), coverage.pivot(index="market", columns="day")
    lacking = table["missing"].sum(axis=1).nlargest(_MOST_MARKETS).index
    orders, missing = (table[name][table.index.isin(lacking)] for name in ("orders", "missing"))
    shares = orders.div(orders.where(orders > 0).median(axis=1), axis=0)
    image = ax.imshow(shares, "Blues", aspect="auto", interpolation="none", vmin=0, vmax=2)
    holes = np.ma.masked_equal(missing, 0)
    ax.imshow(holes, ListedColormap([ORANGE]), aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label="orders, as a multiple of the market's usual")
    days = np.unique(np.linspace(0, orders.shape[1] - 1, _DATES).round().astype(int))
    ax.set_xticks(days, [str(day)[:10] for day in orders.columns[days]], fontsize=8)
    ax.set_yticks(range(len(orders)), [literal(name)[:24] for name in orders.index], fontsize=7)
    ax.grid(False)
    some = f", in {len(orders)} of {len(table):,} markets" * (len(orders) < len(table))
    ax.set_title(f"What the log covers{some}")
    if holes.count():
        key = [Patch(color=ORANGE, label="a hole: all or part of the day was left out")]
        ax.legend(handles=key, loc="upper left", bbox_to_anchor=(0, -0.07))
    return mark_data(ax, simulated)
