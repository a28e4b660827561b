"""The paper's Talabat counterfactual, at each split of the data that it mentions."""

from __future__ import annotations

from collections.abc import Iterable

from fee_econ.estimators.linear.kclass import TwoSLS
from fee_econ.panel import MarketPanel
from fee_econ.pricing.optimize import optimize_fees

SPLITS = (0.70, 0.75, 0.80, 0.85, 0.90)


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
