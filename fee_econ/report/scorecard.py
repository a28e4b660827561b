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


def claim(name: str, paper: str, ours: str, holds: bool) -> Entry:
    """A statement, and whether it holds in our results."""
    return Entry(name, paper, ours, "holds" if holds else "does not hold")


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
