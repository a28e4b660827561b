"""How many of the orders that Talabat's vendors lost with free delivery went to other vendors."""

from __future__ import annotations

import math

import pandas as pd

from benchmarks.recording import record
from fee_econ.data.datasets.sources import resolve
from fee_econ.data.datasets.talabat_change import (
    CHANGE_WEEK,
    FIRST_FITTED_WEEK,
    free_delivery_panel,
    load_talabat_orders,
    week_of,
)
from fee_econ.estimators.poisson import Poisson
from fee_econ.panel import MarketPanel


def _rivals_shares(orders: pd.DataFrame, own: pd.Series, link: str) -> pd.Series:
    """For each vendor, the mean free share of the others that had its `link` in weeks 0 to 3."""
    early = orders[(week_of(orders) < FIRST_FITTED_WEEK) & orders["vendor"].isin(own.index)]
    pairs = early.groupby([link, "vendor"], observed=True).size().rename("n").reset_index()
    pairs["free"] = pairs["n"] * own.reindex(pairs["vendor"]).to_numpy()
    amounts = pairs[["n", "free"]]
    others = amounts.groupby(pairs[link], observed=True).transform("sum") - amounts
    totals = others.groupby(pairs["vendor"], observed=True).sum().query("n > 0")
    return totals["free"] / totals["n"]


def _estimates(panel: MarketPanel, rivals: pd.Series) -> dict[str, float]:
    frame = panel.frame.assign(rivals=rivals.reindex(panel.column("vendor")).to_numpy())
    frame = frame.dropna(subset="rivals")
    after = frame["rivals"] * (frame["week"] > CHANGE_WEEK)

    def fitted(rows: pd.DataFrame) -> pd.DataFrame:
        return Poisson("cluster").fit(panel.replace(rows, features=["rivals"])).tidy()

    (own, cross), (own_error, cross_error) = (
        fitted(frame.assign(rivals=after))[["estimate", "std_error"]].to_numpy().T
    )
    share = -cross / own
    # Holding the share at its estimate leaves a coefficient of zero, whose error is the share's.
    net = fitted(frame.assign(rivals=after, exposed=frame["exposed"] - share * after))
    early, late = frame[frame["week"] < CHANGE_WEEK], frame["week"] >= CHANGE_WEEK - 2
    placebo = fitted(
        early.assign(rivals=early["rivals"] * late, exposed=early["free_share"] * late)
    )
    return {
        "vendors": frame["vendor"].nunique(),
        "own": own,
        "own_error": own_error,
        "rivals": cross,
        "rivals_error": cross_error,
        "moved": share,
        "moved_error": net["std_error"].iloc[1] / math.fabs(own),
        "placebo_p_value": placebo["p_value"].iloc[1],
    }


def moved_orders(orders: pd.DataFrame) -> pd.DataFrame:
    """The effect on a vendor's log orders of its ``own`` free share, and of its ``rivals``'.

    The share of lost orders that ``moved`` is minus their ratio. Rivals are the vendors that had
    the same customers, or those in the same city. The placebo is a change after week 5.
    """
    panel = free_delivery_panel(orders)
    own = panel.frame.groupby("vendor", observed=True)["free_share"].first()
    # Effects for each city's weeks would take out the rivals in the city.
    panels = {"customer": panel, "city": panel.replace(absorb=["vendor", "week"])}
    rows = {
        f"same {link}": _estimates(each, _rivals_shares(orders, own, link))
        for link, each in panels.items()
    }
    return pd.DataFrame(rows).T.rename_axis("rivals are")


def main() -> None:
    path = resolve("talabat", None)
    table = moved_orders(load_talabat_orders(path)).reset_index()
    record("talabat_moves", {"rivals": table}, data="the real Talabat orders", data_file=path)


if __name__ == "__main__":
    main()
