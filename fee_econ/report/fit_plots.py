"""Plots of fits and their diagnostics. Each takes optional axes and returns the axes it drew on."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from fee_econ.arrays import Floats
from fee_econ.errors import SettingError
from fee_econ.estimators.base import headline
from fee_econ.estimators.controls import FEE, PRICE, QUANTITY
from fee_econ.inference.sensitivity import Sensitivity
from fee_econ.inference.sets import ConfidenceSet
from fee_econ.report.style import BLACK, BLUE, GREY, ORANGE, SKY, axes_or_new, literal, mark_data
from fee_econ.units import log_base

SLOPE_LABEL = "Demand slope (price per unit of quantity)"
_MOST_POINTS, _BINS = 2_000, 20
_DASHES = ("-", "--", "-.", ":")


def _regression(fit: Any, *members: str) -> Any:
    """The fit, or the regression in logs that it rests on, if that has these members."""
    fit = getattr(fit, "regression", fit)
    if missing := [member for member in members if not hasattr(fit, member)]:
        raise SettingError(
            f"This plot needs a linear or constant-elasticity fit; {type(fit).__name__} has no "
            f"{missing[0]!r}. For a FeeResponse fit, use plot_response."
        )
    return fit


def _net_label(fit: Any, name: str, unit: str) -> str:
    return f"{literal(name)}, net of controls" + ("" if log_base(fit.panel, name) else f" ({unit})")


def _net(fit: Any) -> Floats:
    observed = np.column_stack([fit.panel.prices, fit.panel.quantities, fit.panel.fees])
    return observed - fit.means.predict(fit.panel)[:, : FEE + 1]


def _window(values: Iterable[float], margin: float = 0.25) -> tuple[float, float]:
    """A range that holds zero and every finite value, with room for arrows."""
    finite = [0.0, *(value for value in values if math.isfinite(value))]
    room = margin * (max(finite) - min(finite)) or 1.0
    return min(finite) - room, max(finite) + room


def plot_demand(fits: Any, ax: Axes | None = None) -> Axes:
    """Price against quantity, both net of the first fit's controls, with each fit's slope.

    `fits` is one fit, or several by name. For `ConstantElasticity` it is log quantity against log
    price.
    """
    named = fits if isinstance(fits, Mapping) else {getattr(fits, "method", "Fit"): fits}
    named = {name: _regression(fit, "slope") for name, fit in named.items()}
    first = _regression(next(iter(named.values()), None), "means", "panel")
    ax = axes_or_new(ax)
    net = _net(first)[:: math.ceil(first.n / _MOST_POINTS)]
    ax.scatter(net[:, QUANTITY], net[:, PRICE], s=7, color=GREY, alpha=0.35, linewidths=0)
    limits = ax.get_xlim(), ax.get_ylim()
    for index, (name, fit) in enumerate(named.items()):
        label = f"{literal(name)}: slope {fit.slope:.3g}"
        ends = np.array(limits[0])
        ax.plot(ends, fit.slope * ends, _DASHES[index % len(_DASHES)], lw=2, label=label)
    ax.set(xlim=limits[0], ylim=limits[1])
    ax.set_xlabel(_net_label(first, first.panel.quantity, "units a period"))
    ax.set_ylabel(_net_label(first, first.panel.price, "currency"))
    ax.legend(loc="upper right")
    return mark_data(ax, first.simulated)


def plot_first_stage(fit: Any, ax: Axes | None = None) -> Axes:
    """Quantity against the fee, net of controls, in equal bins, with the fitted response.

    For `ConstantElasticity` it is log price against the fee.
    """
    fit = _regression(fit, "means", "panel", "require_fee_effect")
    ax, net, effect = axes_or_new(ax), _net(fit), fit.require_fee_effect()
    bins = np.array_split(net[np.argsort(net[:, FEE])], max(min(_BINS, fit.n // 5), 1))
    means = np.array([rows.mean(axis=0) for rows in bins])
    margins = [1.96 * rows[:, QUANTITY].std(ddof=1) / math.sqrt(len(rows)) for rows in bins]
    ax.errorbar(
        means[:, FEE],
        means[:, QUANTITY],
        margins,
        fmt="o",
        ms=4,
        lw=1,
        color=BLUE,
        label="Bin mean, 95% interval",
    )
    label = f"Fitted: {-effect.drop:.3g} (s.e. {effect.std_error:.2g})"
    ax.plot(means[:, FEE], -effect.drop * means[:, FEE], color=ORANGE, lw=2, label=label)
    ax.set_xlabel(_net_label(fit, fit.panel.fee, "currency"))
    ax.set_ylabel(_net_label(fit, fit.panel.quantity, "units a period"))
    ax.legend()
    return mark_data(ax, fit.simulated)


def plot_confidence_sets(
    sets: ConfidenceSet | Mapping[str, ConfidenceSet], ax: Axes | None = None
) -> Axes:
    """One line a set. An arrow marks an infinite end, and an empty set is labelled as such."""
    ax, named = axes_or_new(ax), {"": sets} if isinstance(sets, ConfidenceSet) else sets
    left, right = _window(end for s in named.values() for ends in s.intervals for end in ends)
    for row, confidence_set in enumerate(named.values()):
        if confidence_set.is_empty:
            ax.text((left + right) / 2, row, "empty", ha="center", va="center", style="italic")
        for low, high in confidence_set.intervals:
            ends = max(low, left), min(high, right)
            ax.plot(ends, (row, row), color=BLUE, lw=3, solid_capstyle="butt")
            for drawn, true, arrow in zip(ends, (low, high), "<>", strict=True):
                marker = "|" if math.isfinite(true) else arrow
                ax.plot(drawn, row, marker=marker, color=BLUE, ms=10, mew=2)
    ax.axvline(0, color=BLACK, lw=0.8)
    ax.set_yticks(range(len(named)), [literal(name) for name in named])
    ax.set(ylim=(len(named) - 0.4, -0.6), xlabel=SLOPE_LABEL)
    ax.update_datalim([(left, 0), (right, 0)])
    return mark_data(ax, any(each.simulated for each in named.values()))


def plot_anderson_rubin(fit: Any, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The test's p-value at each slope. The set is where the curve lies above the threshold."""
    _regression(fit, "anderson_rubin")
    ax, accepted, (name, estimate) = axes_or_new(ax), fit.anderson_rubin(level), headline(fit)
    wald = fit.conf_int(level)
    left, right = _window([estimate, *wald, *np.ravel(accepted.intervals)])
    ends = np.clip(wald, left, right)
    slopes = np.unique(np.r_[np.linspace(left, right, 300), np.linspace(ends[0], ends[1], 101)])
    ax.plot(slopes, [fit.anderson_rubin_test(slope).p_value for slope in slopes], color=BLUE)
    for index, (low, high) in enumerate(accepted.intervals):
        label = None if index else f"{level:.0%} set"
        ax.axvspan(max(low, left), min(high, right), color=SKY, alpha=0.25, lw=0, label=label)
    ax.axhline(1 - level, color=BLACK, ls=":", lw=1, label=f"p = {1 - level:.2g}")
    ax.plot(ends, (-0.04, -0.04), color=ORANGE, lw=3, label="Wald interval")
    xlabel = SLOPE_LABEL if name == "slope" else name.capitalize()
    ax.set(xlim=(left, right), xlabel=xlabel, ylabel="Anderson–Rubin p-value")
    ax.legend(loc="upper right" if estimate < (left + right) / 2 else "upper left")
    return mark_data(ax, fit.simulated)


def plot_sensitivity(sensitivity: Sensitivity, ax: Axes | None = None) -> Axes:
    """The slope and its set, against a supposed direct effect of the instrument on demand."""
    ax = axes_or_new(ax)
    effects = np.linspace(-0.5, 1.5, 161) * (sensitivity.overturning_effect or 1.0)
    slopes = [sensitivity.slope(effect) for effect in effects]
    bottom, top = _window(slopes, margin=0.5)
    # A set is one interval or two rays; a lone interval serves as both of its pieces.
    sets = [sensitivity.confidence_set(effect).intervals for effect in effects]
    first, last = (np.clip([pieces[i] for pieces in sets], bottom, top).T for i in (0, -1))
    label = f"{sensitivity.level:.0%} Anderson–Rubin set"
    ax.fill_between(effects, first[0], last[1], color="#CDE9F8", lw=0, label=label)
    ax.fill_between(
        effects, first[1], last[0], where=(first[1] <= last[0]).tolist(), color="white", lw=0
    )
    ax.plot(effects, slopes, color=BLUE, lw=2, label="Estimate")
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.axvline(0, color=ORANGE, ls="--", label="A valid instrument")
    ax.set(ylim=(bottom, top), ylabel=SLOPE_LABEL)
    ax.set_xlabel("Direct effect on demand (price per unit of the instrument)")
    ax.legend()
    return mark_data(ax, sensitivity.simulated)


def plot_placebos(placebos: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The result of `placebo_leads`, in standard errors. A valid fee stays near zero."""
    ax = axes_or_new(ax)
    for (outcome, tests), marker, shift in zip(
        placebos.groupby("outcome"), "os", (-0.08, 0.08), strict=False
    ):
        # A test that allows no inference has infinite errors, and nothing to draw.
        rows = tests[np.isfinite(tests["std_error"])]
        ratio = rows["estimate"] / rows["std_error"]
        margin = (rows["conf_high"] - rows["estimate"]) / rows["std_error"]
        ax.errorbar(rows["lead"] + shift, ratio, margin, fmt=marker, label=f"Today's {outcome}")
    ax.axhline(0, color=BLACK, lw=0.8)
    ax.set_xticks(placebos["lead"].unique())
    ax.set(xlabel="Lead of the fee (periods)", ylabel="Effect and 95% interval (standard errors)")
    ax.margins(y=0.2)
    ax.legend(loc="upper center", ncols=2)
    return mark_data(ax, placebos.attrs.get("simulated", False))


def plot_specification_curve(curve: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The slopes of `specification_curve` in order, above the effective F of each."""
    ax, fitted = axes_or_new(ax), curve[curve["problem"] == ""].reset_index(drop=True)
    strength = ax.inset_axes((0, -0.5, 1, 0.42), sharex=ax)
    ax.vlines(fitted.index, fitted["conf_low"], fitted["conf_high"], color="#CCCCCC", lw=1)
    for weak, marker, colour in ((True, "x", ORANGE), (False, "o", BLUE)):
        if len(rows := fitted[fitted["is_weak"] == weak]):
            label = "Weak instrument" if weak else "Strong instrument"
            ax.scatter(
                rows.index, rows["slope"], s=14, marker=marker, color=colour, label=label, zorder=3
            )
            strength.scatter(rows.index, rows["effective_f"], s=14, marker=marker, color=colour)
    ax.axhline(0, color=BLACK, lw=0.8)
    spread = 2.5 * fitted["std_error"].median()
    ax.set_ylim(_window([fitted["slope"].min() - spread, fitted["slope"].max() + spread], 0.05))
    ax.set_ylabel("Slope and Wald interval\n(price per unit)")
    ax.tick_params(labelbottom=False)
    ax.legend()
    strength.plot(fitted.index, fitted["critical_value"], color=BLACK, ls=":", label="Threshold")
    strength.set(yscale="log", ylabel="Effective F", xlabel="Specifications, in order of slope")
    strength.yaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
    strength.minorticks_off()
    strength.legend()
    return mark_data(ax, curve.attrs.get("simulated", False))
