"""The Talabat study on the real orders, which must be in ``FEE_ECON_DATA`` or ``data/raw``."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import fee_econ as fe
from benchmarks.recording import record
from fee_econ.data.datasets.sources import resolve
from fee_econ.report.replication import revenue_by_split
from fee_econ.report.sources import RECORDED
from fee_econ.report.style import BLACK, STYLE
from fee_econ.storage import atomic_path

PILOT_BAND = 10.0


def talabat_figures(panel: fe.MarketPanel) -> dict[str, Any]:
    """The estimates that the scorecard shows, from the default panel and an 80/20 split."""
    train, test = panel.split(0.8)
    ols, classical, fit = (
        fe.OLS("classical").fit(train),
        fe.TwoSLS("classical").fit(train),
        fe.TwoSLS().fit(train),
    )
    paper = fe.optimize_fees(fit, test, rule="paper")
    per_order = paper.tidy().loc["fee on the average order"]
    frame, pilot = panel.frame, fe.design_pilot(panel, PILOT_BAND)
    by_hour = frame.groupby("hour")["quantity"].mean()
    return {
        "hours": len(panel),
        "first_day": str(frame["time"].min().date()),
        "last_day": str(frame["time"].max().date()),
        "features": len(fit.tidy()) - 2 + len(fit.dropped_controls),
        "cities": sum(name.startswith("city=") for name in frame),
        "verticals": sum(name.startswith("vertical=") for name in frame),
        "food_percent": 100 * frame["vertical=food"].mean(),
        "quietest_hour": int(by_hour.idxmin()),
        "busiest_hour": int(by_hour.idxmax()),
        "train_quantity": train.quantities.mean(),
        "train_price": train.prices.mean(),
        "test_quantity": test.quantities.mean(),
        "test_fee": test.fees.mean(),
        "ols_slope": ols.slope,
        "ols_p": ols.p_value,
        "slope": fit.slope,
        "std_error": fit.std_error,
        "elasticity": fit.elasticity,
        "classical_f": classical.first_stage.partial_f,
        "robust_f": fit.first_stage.partial_f,
        "clustered_f": fe.TwoSLS("cluster").fit(train).first_stage.partial_f,
        "critical_f": fit.first_stage.critical_value,
        "whole_f": classical.first_stage.whole_regression_f,
        "anderson_rubin": str(classical.anderson_rubin()),
        "test_response": -fe.TwoSLS().fit(test).require_fee_effect().drop,
        "observed_revenue": paper.observed_revenue,
        "paper_revenue": paper.revenue,
        "paper_quantity": paper.quantities.mean(),
        "negative_share": np.mean(paper.fees < 0),
        "lowest_fee": paper.fees.min(),
        "highest_fee": paper.fees.max(),
        "fee_volume_correlation": np.corrcoef(paper.fees, test.quantities)[0, 1],
        "order_fee_before": per_order["observed"],
        "order_fee_after": per_order["planned"],
        "bounded_revenue": fe.optimize_fees(fit, test, rule="paper-bounded").revenue,
        "per_order_revenue": fe.optimize_fees(fit, test, mean_over="orders").revenue,
        "pilot_band": pilot.band,
        "pilot_hours": pilot.periods,
        "pilot_cost_share": pilot.cost_share,
        "splits": revenue_by_split(panel),
    }


def draw_headline(panel: fe.MarketPanel) -> None:
    """The README's picture."""
    train, test = panel.split(0.8)
    fit = fe.TwoSLS("classical").fit(train)
    with plt.rc_context(STYLE), atomic_path(RECORDED / "talabat.png") as scratch:
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4))
        fe.plot_anderson_rubin(fit, ax=left).set_title("Talabat: the data cannot bound the slope")
        fe.plot_plan(fe.optimize_fees(fit, test, rule="paper"), by="hour", ax=right)
        right.axhline(0, color=BLACK, lw=0.8)
        right.set(title="The paper's gain needs negative fees", ylabel="Mean fee (E£ an order)")
        figure.savefig(scratch, dpi=90)


def main() -> None:
    path = resolve("talabat", None)
    panel = fe.load_talabat(path)
    record("talabat", talabat_figures(panel), data="the real Talabat orders", data_file=path)
    draw_headline(panel)


if __name__ == "__main__":
    main()
