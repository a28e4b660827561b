"""Plots of online learning: a policy's fees, and the results of `fee_econ.online.studies`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter
from numpy.typing import ArrayLike

from fee_econ.online import AuditLog, ShopLog
from fee_econ.report import style
from fee_econ.report.style import axes_or_new, literal

_REGRET = "Regret (currency units)"
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")
_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.RED, style.PURPLE, style.GREY)
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def _label(ax: Axes, x: str, y: str, log: str = "") -> Axes:
    """Name the axes, and give those in `log` a logarithmic scale with plain numbers."""
    ax.set(xlabel=x, ylabel=y, **{f"{axis}scale": "log" for axis in log})
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(_PLAIN)
        axis.set_minor_formatter(NullFormatter())
    return ax


def plot_fees(log: AuditLog, best_fees: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Each fee by round, with the refits marked. Given `best_fees`, its distance from them."""
    ax, frame = axes_or_new(ax), log.to_frame()
    value = frame["fee"] - (0.0 if best_fees is None else np.asarray(best_fees))
    perturbed = frame["perturbation"] != 0
    kinds = ((~perturbed, "greedy", style.BLUE, "o"), (perturbed, "perturbed", style.ORANGE, "^"))
    for rows, name, colour, marker in kinds:
        if rows.any():
            rounds = frame["round"][rows] + 1
            ax.scatter(rounds, value[rows], 7, colour, marker=marker, lw=0, alpha=0.6, label=name)
    refits = log.refits.query("status == 'fitted'")["round"] + 0.5
    ax.vlines(refits, 0, 0.04, style.BLACK, lw=1, transform=ax.get_xaxis_transform(), label="refit")
    ax.legend(markerscale=2.5, ncols=3)
    name = "Fee" if best_fees is None else "Fee less the best fee"
    return _label(ax, "Round", f"{name} (currency units)", "x")


def plot_shop_fees(log: ShopLog, hours: Sequence[Any], ax: Axes | None = None) -> Axes:
    """The fees that a `ResponsePolicy` posted at some values of its ``hour``, day by day."""
    ax, frame = axes_or_new(ax), log.to_frame()
    days = frame["policy_day"] - frame["policy_day"].min()
    for hour, colour, dash in zip(hours, _COLOURS, _DASHES, strict=False):
        rows = frame["hour"] == str(hour)
        greedy = frame["greedy"][rows].groupby(days[rows]).mean()
        ax.scatter(days[rows], frame["fee"][rows], 10, colour, lw=0, alpha=0.6)
        ax.plot(greedy, color=colour, ls=dash, label=literal(f"hour {hour}"))
    ax.legend(ncols=len(hours), loc="lower left", bbox_to_anchor=(0, 1))
    return _label(ax, "Day", "Fee (currency units)")


def plot_daily_loss(
    losses: Mapping[str, ArrayLike], change: int | None = None, ax: Axes | None = None
) -> Axes:
    """The share of the oracle's revenue lost each day, by name, and the day of any `change`."""
    ax = axes_or_new(ax)
    for (name, loss), colour, dash in zip(losses.items(), _COLOURS, _DASHES, strict=False):
        ax.plot(100 * np.asarray(loss), color=colour, ls=dash, label=literal(name))
    if change is not None:
        ax.axvline(change, color=style.GREY, lw=1, label="sensitivity doubles")
    ax.set_ylim(bottom=0)
    ax.legend(fontsize=9, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return _label(ax, "Day", "Oracle's revenue lost (%)")


def plot_regret(
    curve: Any,
    power_law: Mapping[str, float] | None = None,
    *,
    label: str = "mean and 95% band",
    colour: str = style.BLUE,
    ax: Axes | None = None,
) -> Axes:
    """Mean regret and its interval, from `Experiment.curve` or a study, with a power law."""
    ax, rounds = axes_or_new(ax), np.asarray(curve["rounds"])
    ax.plot(rounds, curve["mean"], color=colour, label=literal(label))
    if "low" in curve:
        ax.fill_between(rounds, curve["low"], curve["high"], color=colour, alpha=0.2, lw=0)
    if power_law is not None:
        coefficient, exponent = power_law["coefficient"], power_law["exponent"]
        fitted = f"${coefficient:.3g}\\,T^{{{exponent:.2f}}}$"
        ax.plot(rounds, coefficient * rounds**exponent, "--", color=style.BLACK, lw=1, label=fitted)
    ax.legend(loc="lower right")
    ax.locator_params(axis="x", nbins=4)
    return _label(ax, "Rounds, $T$", _REGRET)


def plot_policies(study: Mapping[str, Any], ax: Axes | None = None) -> Axes:
    """The median regret of each policy in a `side_by_side_study`, on logarithmic axes."""
    ax = axes_or_new(ax)
    for (name, result), colour, dash in zip(
        study["policies"].items(), _COLOURS, _DASHES, strict=False
    ):
        curve = result["curve"]
        ax.plot(curve["rounds"], curve["median"], color=colour, ls=dash, label=literal(name))
    ax.legend(fontsize=8, loc="upper left")
    return _label(ax, "Rounds", "Median regret (currency units)", "xy")


def plot_stress(rows: Sequence[Mapping[str, Any]], ax: Axes | None = None) -> Axes:
    """`PooledPolicy`'s median regret as a share of `AaI`'s in each scenario of a `stress_study`."""
    ax = axes_or_new(ax)
    for variance, colour, marker in ((1, style.BLUE, "o"), (0, style.ORANGE, "s")):
        chosen = [row for row in rows if row["supply_variance"] == variance]
        ratios, names = [row["ratio"] for row in chosen], [row["scenario"] for row in chosen]
        ax.plot(ratios, names, marker, color=colour, label=f"supply variance {variance}")
    ax.axvline(1, color=style.BLACK, lw=1)
    ax.set(xlabel="Median regret of PooledPolicy ÷ that of the best AaI", xlim=(0, None))
    ax.yaxis.set_inverted(True)
    ax.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def plot_phase(study: Mapping[str, Any], *, log: bool = False, ax: Axes | None = None) -> Axes:
    """Every run of a `phase_study`, its LOWESS curve, and the threshold of any test."""
    ax = axes_or_new(ax)
    variance, regret = np.asarray(study["variance"]), np.asarray(study["regret"])
    if "explored" in study:
        explored = np.asarray(study["explored"], dtype=bool)
        ax.scatter(
            variance[explored], regret[explored], 14, style.ORANGE, marker="^", label="explored"
        )
        ax.scatter(variance[~explored], regret[~explored], 10, style.BLUE, label="did not explore")
        ax.axvline(study["threshold"], color=style.GREY, ls=":", label="threshold")
    else:
        ax.scatter(variance, regret, 10, style.GREEN, label="one run")
    ax.plot(variance, study["lowess"], color=style.BLACK, lw=1.2, label="LOWESS")
    ax.legend(fontsize=9, loc="upper right")
    return _label(ax, "Supply variance (currency units²)", _REGRET, "y" * log)


def plot_slopes(arm: Mapping[str, Any], truth: float = -1.0, ax: Axes | None = None) -> Axes:
    """The histogram and kernel density of one arm of an `ablation_study`."""
    ax, histogram = axes_or_new(ax), arm["histogram"]
    counts = np.asarray(histogram["counts"])
    low, high = histogram["limits"]
    edges = np.linspace(low, high, len(counts) + 1)
    ax.stairs(counts, edges, fill=True, color=style.SKY)
    smooth = np.asarray(histogram["density"]) * counts.sum() * (edges[1] - edges[0])
    ax.plot(edges, smooth, color=style.BLUE)
    ax.axvline(truth, color=style.BLACK, ls="--", lw=1, label="true slope")
    beyond = f"{histogram['beyond']:,} off the scale" if histogram["beyond"] else None
    ax.legend(title=beyond, fontsize=8, title_fontsize=8)
    return _label(ax, "Slope (currency per unit sold)", "Runs")
