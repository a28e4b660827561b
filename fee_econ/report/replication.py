"""Our counterpart of each figure in the paper's Talabat study."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from fee_econ.estimators.linear.kclass import TwoSLS
from fee_econ.estimators.linear.ols import OLS
from fee_econ.experiments.pilots.design import design_pilot
from fee_econ.panel import MarketPanel
from fee_econ.pricing.optimize import optimize_fees

SPLITS = (0.70, 0.75, 0.80, 0.85, 0.90)
PILOT_BAND = 10.0


def revenue_by_split(
    panel: MarketPanel, splits: Iterable[float] = SPLITS
) -> list[dict[str, float]]:
    """Mean hourly revenue in the test period, as observed and under three rules, for each split."""
    rows = []
    for split in splits:
        train, test = panel.split(split)
        fit = TwoSLS().fit(train)
        paper = optimize_fees(fit, test, rule="paper")
        rows.append(
            {
                "split": split,
                "slope": fit.slope,
                "effective_f": fit.first_stage.effective_f,
                "observed": paper.observed_revenue,
                "paper": paper.revenue,
                "paper_bounded": optimize_fees(fit, test, rule="paper-bounded").revenue,
                "hourly_schedule": optimize_fees(fit, test, schedule_by="hour").revenue,
            }
        )
    return rows


def talabat_figures(panel: MarketPanel) -> dict[str, Any]:
    """The estimates that the scorecard shows, from the default panel and an 80/20 split."""
    train, test = panel.split(0.8)
    ols, classical, fit = (
        OLS("classical").fit(train),
        TwoSLS("classical").fit(train),
        TwoSLS().fit(train),
    )
    paper = optimize_fees(fit, test, rule="paper")
    per_order = paper.tidy().loc["fee on the average order"]
    frame, pilot = panel.frame, design_pilot(panel, PILOT_BAND)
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
        "clustered_f": TwoSLS("cluster").fit(train).first_stage.partial_f,
        "critical_f": fit.first_stage.critical_value,
        "whole_f": classical.first_stage.whole_regression_f,
        "anderson_rubin": str(classical.anderson_rubin()),
        "test_response": -TwoSLS().fit(test).require_fee_effect().drop,
        "observed_revenue": paper.observed_revenue,
        "paper_revenue": paper.revenue,
        "paper_quantity": paper.quantities.mean(),
        "negative_share": np.mean(paper.fees < 0),
        "lowest_fee": paper.fees.min(),
        "highest_fee": paper.fees.max(),
        "fee_volume_correlation": np.corrcoef(paper.fees, test.quantities)[0, 1],
        "order_fee_before": per_order["observed"],
        "order_fee_after": per_order["planned"],
        "bounded_revenue": optimize_fees(fit, test, rule="paper-bounded").revenue,
        "per_order_revenue": optimize_fees(fit, test, mean_over="orders").revenue,
        "pilot_band": pilot.band,
        "pilot_hours": pilot.periods,
        "pilot_cost_share": pilot.cost_share,
        "splits": revenue_by_split(panel),
    }
