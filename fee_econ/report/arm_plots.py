"""Plots of a test by customer."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fee_econ.experiments.customers.readout import ArmReadout
from fee_econ.report.style import BLUE, GREY, axes_or_new, literal, mark_data


def plot_arms(readout: ArmReadout, ax: Axes | None = None, *, simulated: bool = False) -> Axes:
    """Each arm's gain over the control, and the curve through the arms if they are fees."""
    ax, arms, curve = axes_or_new(ax), readout.arms.dropna(subset="gain"), readout.curve
    place = range(len(arms)) if curve is None else arms["fee"]
    margins = [arms["gain"] - arms["low"], arms["high"] - arms["gain"]]
    ax.axhline(0, color=GREY, linewidth=1)
    ax.errorbar(place, arms["gain"], margins, fmt="o", color=BLUE, capsize=3, label="measured")
    if curve is None:
        ax.set_xticks(place, map(literal, arms.index))
        ax.margins(x=0.2)
    elif len(arms) > 2 and not readout.settled:
        usual = curve["revenue"][(curve["fee"] - arms.loc[readout.control, "fee"]).abs().idxmin()]
        ax.plot(curve["fee"], curve["revenue"] - usual, "--", color=GREY, label="smoothed")
        ax.legend()
    ax.set(xlabel="arm" if curve is None else "fee", ylabel="gain for each customer")
    ax.set_title(f"Revenue against the control, with {100 * readout.level:g}% intervals")
    return mark_data(ax, simulated)


def plot_weekly_gain(
    readout: ArmReadout, ax: Axes | None = None, *, simulated: bool = False
) -> Axes:
    """Each arm's gain week by week. A dashed line is the gain that the decision rests on."""
    ax = axes_or_new(ax)
    ax.axhline(0, color=GREY, linewidth=1)
    for at, (arm, weeks) in enumerate(readout.weekly.groupby("arm")):
        middle = (weeks["first_day"] + weeks["last_day"]) / 14 + 0.5 + 0.03 * at
        margins = [weeks["share"] - weeks["low"], weeks["high"] - weeks["share"]]
        # A label that starts with an underscore would be left out of the legend.
        drawn = ax.errorbar(
            middle, weeks["share"], margins, fmt="o-", capsize=3, label=f" {literal(arm)}"
        )
        ax.axhline(
            readout.gains.loc[arm, "share"], color=drawn[0].get_color(), linestyle="--", linewidth=1
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="week of the test", ylabel="revenue against the control")
    ax.set_title("The gain by week, and where it settles (dashed)")
    ax.legend()
    return mark_data(ax, simulated)
