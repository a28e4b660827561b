"""Plots for Deep IV fits and for studies over a grid of networks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import ArrayLike

from fee_econ.panel import MarketPanel
from fee_econ.report.style import BLACK, BLUE, ORANGE, SKY, axes_or_new, literal, mark_data

if TYPE_CHECKING:
    from fee_econ.estimators.deep_iv import DeepIVFit

_CHANGE = "Change from observed revenue (%)"


def plot_demand_curve(
    fit: DeepIVFit,
    panel: MarketPanel,
    quantities: ArrayLike | None = None,
    *,
    label: str = "Deep IV",
    color: str = BLUE,
    currency: str = "currency units",
    ax: Axes | None = None,
) -> Axes:
    """The demand curve averaged over `panel`'s rows, with its 95% confidence intervals.

    Where they are unbounded, as with a weak instrument, the legend says so.
    """
    ax, curve = axes_or_new(ax), fit.demand_curve(panel, quantities)
    low, high = curve["price_low"], curve["price_high"]
    bounded = np.isfinite(low).all()
    label = literal(label) + " (interval unbounded)" * (not bounded)
    ax.plot(curve["quantity"], curve["price"], color=color, label=label)
    if bounded:
        ax.fill_between(curve["quantity"], low, high, color=color, alpha=0.18, linewidth=0)
    ax.set(xlabel="Quantity (units a period)", ylabel=f"Price ({literal(currency)})")
    ax.legend()
    return mark_data(ax, fit.simulated)


def plot_grid(
    changes: ArrayLike, *, heads: Sequence[int], blocks: Sequence[int], ax: Axes | None = None
) -> Axes:
    """Percentage changes in revenue, with a row for each of `heads` and a column for each block."""
    ax, values = axes_or_new(ax), np.asarray(changes, dtype=float)
    reach = np.abs(values).max() or 1.0
    colours = LinearSegmentedColormap.from_list("change", [ORANGE, "white", SKY])
    ax.imshow(values, cmap=colours, vmin=-reach, vmax=reach, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        ax.text(column, row, f"{value:+.1f}", ha="center", va="center", color=BLACK)
    ax.set_xticks(range(len(blocks)), map(str, blocks))
    ax.set_yticks(range(len(heads)), map(str, heads))
    ax.set(xlabel="Attention blocks", ylabel="Attention heads", title=_CHANGE)
    ax.grid(False)
    return ax


def plot_gains_beside_placebo(
    gains: Mapping[str, ArrayLike], placebos: Mapping[str, ArrayLike], *, ax: Axes | None = None
) -> Axes:
    """A strip of dots for each named set of percentage changes in revenue, with its mean."""
    ax, changes = axes_or_new(ax), {**gains, **placebos}
    for row, values in enumerate(changes.values()):
        runs = np.ravel(np.asarray(values, dtype=float))
        # A fixed low-discrepancy pattern spreads the dots without random numbers.
        offsets = 0.5 * ((np.arange(len(runs)) * 0.618 + 0.5) % 1 - 0.5)
        ax.scatter(runs, row + offsets, s=16, color=BLUE if row < len(gains) else ORANGE, alpha=0.8)
        ax.vlines(runs.mean(), row - 0.35, row + 0.35, color=BLACK)
    ax.axvline(0, color=BLACK, linewidth=0.8, linestyle=":")
    ax.set_yticks(range(len(changes)), map(literal, changes))
    ax.set(xlabel=_CHANGE, ylim=(len(changes) - 0.4, -0.6))
    ax.grid(False, axis="y")
    return ax
