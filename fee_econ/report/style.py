"""The one plot style: Okabe and Ito's colours, which stay distinct under colour blindness."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
from cycler import cycler
from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#7F7F7F", "#222222"

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY, BLACK]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.color": "#E6E6E6",
    "figure.figsize": (7.2, 3.8),
    "figure.dpi": 110,
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.85,
}


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax` itself, or new axes in the house style. Global settings are left alone."""
    if ax is not None:
        return ax
    # The first figure sets up a notebook's display, which leaving the context would undo.
    figure = plt.figure(figsize=STYLE["figure.figsize"], layout="constrained")
    with plt.rc_context(STYLE):
        return figure.add_subplot()


def literal(text: object) -> str:
    """A user's text as a plot label: a dollar sign does not start a formula."""
    return str(text).replace("$", r"\$")


def mark_data(ax: Axes, simulated: bool) -> Axes:
    """Label a plot of made-up data, so that the label travels with the picture."""
    if simulated:
        ax.set_title("simulated data", loc="right", fontsize=8, color=GREY)
    return ax
