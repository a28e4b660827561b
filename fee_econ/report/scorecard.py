"""The paper's published figures beside ours. Every verdict is worked out from the two."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from fee_econ.display import number

Figures: TypeAlias = Mapping[str, Any]
CLOSE = 0.10


class Entry(NamedTuple):
    """One line of the scorecard."""

    figure: str
    paper: str
    ours: str
    verdict: str


def figure(name: str, printed: str, ours: float) -> Entry:
    """A number: it matches to the digits `printed`, is close, or differs."""
    paper, decimals = float(printed.replace(",", "")), len(printed.partition(".")[2])
    verdict = "close" if abs(ours - paper) <= CLOSE * abs(paper) else "differs"
    verdict = "matches" if round(ours, decimals) == paper else verdict
    return Entry(name, printed, f"{ours:,.{decimals}f}", verdict)


def claim(name: str, paper: str, ours: str, holds: bool, otherwise: str = "does not hold") -> Entry:
    """A statement, and whether it holds in our results."""
    return Entry(name, paper, ours, "holds" if holds else otherwise)


def as_frame(entries: Iterable[Entry]) -> pd.DataFrame:
    """Entries as a table."""
    return pd.DataFrame(list(entries))


def talabat_data(ours: Figures) -> list[Entry]:
    """The paper's description of the Talabat panel."""
    span = f"{ours['first_day']} to {ours['last_day']}"
    published = "2021-09-01 to 2022-01-01"
    return [
        figure("hours", "2,639", ours["hours"]),
        figure("features", "58", ours["features"]),
        figure("cities", "21", ours["cities"]),
        figure("kinds of goods", "7", ours["verticals"]),
        Entry("dates", published, span, "matches" if span == published else "differs"),
        figure("food, % of an hour's orders", "83.47", ours["food_percent"]),
        claim(
            "quietest time",
            "4 to 7 a.m.",
            f"{ours['quietest_hour']}:00",
            4 <= ours["quietest_hour"] <= 7,
        ),
        claim(
            "busiest time", "dinner", f"{ours['busiest_hour']}:00", 17 <= ours["busiest_hour"] <= 21
        ),
        figure("mean quantity, training", "29.61", ours["train_quantity"]),
        figure("mean price, training", "113.28", ours["train_price"]),
        figure("mean quantity, test", "28.92", ours["test_quantity"]),
        figure("mean fee, test", "4.90", ours["test_fee"]),
    ]


def talabat_demand(ours: Figures) -> list[Entry]:
    """The paper's estimates of Talabat's demand."""
    strength = (
        f"partial F {ours['classical_f']:.2f} classical, {ours['robust_f']:.2f} robust, "
        f"{ours['clustered_f']:.2f} by day; whole regression's F {ours['whole_f']:.0f}"
    )
    return [
        figure("OLS slope", "-0.02", ours["ols_slope"]),
        figure("its p-value", "0.81", ours["ols_p"]),
        figure("IV slope", "-7.18", ours["slope"]),
        figure("elasticity", "-0.53", ours["elasticity"]),
        claim(
            "the instrument is strong", "F = 442.5", strength, ours["robust_f"] > ours["critical_f"]
        ),
    ]


def talabat_counterfactual(ours: Figures) -> list[Entry]:
    """The paper's counterfactual revenue."""
    ratio = ours["paper_revenue"] / ours["observed_revenue"]
    bounded = ours["bounded_revenue"] / ours["observed_revenue"]
    ratios = [row["paper"] / row["observed"] for row in ours["splits"]]
    fees = (
        f"{ours['negative_share']:.0%} are negative ({number(ours['lowest_fee'], 3)} to "
        f"{number(ours['highest_fee'], 3)}); without those, {bounded:.1f}×"
    )
    return [
        figure("quantity on fee, test set", "-0.12", ours["test_response"]),
        figure("observed revenue", "110.65", ours["observed_revenue"]),
        figure("counterfactual revenue", "611.45", ours["paper_revenue"]),
        figure("their ratio", "5.5", ratio),
        figure("mean quantity, counterfactual", "28.92", ours["paper_quantity"]),
        claim(
            "the 5.5× uses fees that the model allows",
            "fees of zero or more",
            fees,
            ours["negative_share"] == 0,
        ),
        claim(
            "fees move to peak hours",
            "yes",
            f"correlation with orders {ours['fee_volume_correlation']:.2f}",
            ours["fee_volume_correlation"] > 0,
        ),
        claim(
            "a gain at every split from 70% to 90%",
            "similar in kind",
            f"{min(ratios):.1f}× to {max(ratios):.1f}×",
            min(ratios) > 1,
        ),
    ]


def regret(ours: Figures) -> list[Entry]:
    """The paper's regret experiments, at its perturbation scale of 10 unless stated."""
    truthful = ours["truthful"]
    wide, narrow = truthful["quiet_scale_10"], truthful["quiet_scale_1"]
    law, exact = wide["quadratic_power_law"], wide["power_law"]
    shifts = [abs(ratio["median"] - 1) for ratio in ours["gamma_0.9_to_truthful_ratio"].values()]
    late, settled = truthful["noisy"]["late_exponent"], wide["ratio_under_5_percent_after_round"]
    return [
        figure("power law's coefficient, by the paper's regret formula", "137", law["coefficient"]),
        figure("its exponent", "0.56", law["exponent"]),
        figure("the coefficient, by exact regret", "137", exact["coefficient"]),
        figure("its exponent", "0.56", exact["exponent"]),
        claim(
            "with supply noise, regret grows slowly",
            "log T",
            f"late exponent {late:.2f}",
            late < 0.25,
        ),
        claim(
            "regret with noise against without, at the end",
            "under 5%",
            f"{wide['noisy_to_quiet_ratio']:.1%}; {narrow['noisy_to_quiet_ratio']:.0%} at scale 1",
            wide["noisy_to_quiet_ratio"] < 0.05,
        ),
        claim(
            "the same over the whole horizon",
            "under 5%",
            f"from round {settled:,}" if settled else "never",
            bool(settled) and settled <= truthful["horizon"] / 100,
        ),
        claim(
            "a strategic buyer, γ = 0.9",
            "similar regret",
            f"medians within {max(shifts):.0%}",
            max(shifts) < 0.25,
        ),
    ]


def phase_transition(ours: Figures) -> list[Entry]:
    """The paper's sweep over 200 variances of supply."""
    sweep = ours["experiment_settings"]
    flat, falling = sweep["plateau"]["log_log_slope"], sweep["decline"]["log_log_slope"]
    extreme = sum(regret >= 56_435 for regret in sweep["regret"])
    return [
        figure("variance at which regret drops", "0.10", sweep["decline"]["variance_range"][0]),
        claim("below it, regret is flat", "yes", f"log-log slope {flat:.2f}", abs(flat) < 0.1),
        claim("above it, regret falls", "yes", f"log-log slope {falling:.2f}", falling < 0),
        figure("runs that follow the pattern, of 200", "198", sweep["runs_in_pattern"]),
        claim(
            "two extreme runs, at variances 0.1560 and 0.2704",
            "regret 56,435.92 and 75,731.14",
            f"{extreme} as large; the largest is {sweep['largest_regret']:,.0f}",
            extreme > 0,
            otherwise="not seen",
        ),
    ]


def ablation(ours: Figures, bounds: Figures) -> list[Entry]:
    """The paper's 1,000 estimates of a slope of -1, and its remark on periods with no sale."""
    arms = ours["one_market"]
    robust, plain, cut = arms["doubly_robust"], arms["plain"], arms["plain_truncated"]
    moved = abs(arms["doubly_robust_truncated"]["mean"] - robust["mean"])
    censored = min(bounds["truncation"], key=lambda row: abs(row["no_sale_share"] - 0.25))
    return [
        figure("doubly robust estimates: their centre", "-1.0", robust["quartiles"][1]),
        claim("none of them is positive", "none", f"{robust['positive']}", not robust["positive"]),
        claim(
            "cutting them at zero changes little", "yes", f"mean moves {moved:.4f}", moved < 0.01
        ),
        claim(
            "plain estimates: their mode", "positive", f"{plain['mode']:+.2f}", plain["mode"] > 0
        ),
        claim(
            "cut at zero, they are biased toward it",
            "yes",
            f"mean {cut['mean']:.2f}",
            cut["mean"] > -0.9,
        ),
        claim(
            "truncating quantity at zero is harmless",
            "yes",
            f"slope {censored['aai_slope']:.2f} with no sale in "
            f"{censored['no_sale_share']:.0%} of rounds",
            abs(censored["aai_slope"] + 1) < CLOSE,
        ),
    ]


def lyft(ours: Figures) -> list[Entry]:
    """The paper's Lyft study. Ours is on a sample, so counts and revenue are not comparable."""
    paper, grid, placebo = ours["paper"], ours["grid"], ours["surge_placebo"]
    low, high = ours["difference_range_percent"]
    gap = ours["largest_parameter_gap_percent"]
    on_sample = [
        figure("route-hours", "23,540", ours["rows"]),
        figure("observed revenue", "7.09", ours["observed_revenue"]),
        figure("least change in revenue, %", "-0.65", low),
        figure("greatest change in revenue, %", "9.37", high),
    ]
    return [
        *(entry._replace(verdict="not comparable") for entry in on_sample),
        figure("features", f"{paper['features']}", ours["features"]),
        Entry(
            "16 parameter counts",
            "41.6 K to 624 K",
            f"within {gap:.1f}%",
            "close" if gap < 2 else "differs",
        ),
        figure(
            "architectures that beat observed revenue", "15", ours["architectures_above_observed"]
        ),
        claim(
            "the surge reveals demand",
            "assumed, with a caveat",
            f"it predicts quantity in {grid['runs_with_evidence']} of {grid['runs']} fits; with "
            f"surges shuffled, the gain is {placebo['mean_difference_percent']:.1f}% against "
            f"{grid['mean_difference_percent']:.1f}%",
            grid["runs_with_evidence"] > grid["runs"] / 2,
            otherwise="not seen",
        ),
    ]


def lyft_grid(ours: Figures) -> pd.DataFrame:
    """The paper's two 4 × 4 tables, one row an architecture."""
    paper = ours["paper"]

    def change(study: Figures, row: int, column: int) -> str:
        return f"{study['revenue'][row][column] / study['observed_revenue'] - 1:+.1%}"

    return pd.DataFrame(
        {
            "heads": heads,
            "blocks": blocks,
            "parameters (K), paper": paper["parameters_in_thousands"][row][column],
            "parameters (K), ours": ours["block_parameters"][row][column] / 1_000,
            "revenue, paper": paper["revenue"][row][column],
            "change, paper": change(paper, row, column),
            "change, ours": change(ours, row, column),
        }
        for row, heads in enumerate(ours["heads"])
        for column, blocks in enumerate(ours["blocks"])
    )
