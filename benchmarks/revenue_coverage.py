"""How often the 95% interval of a plan's gain holds the gain that the true market would give."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

import fee_econ as fe
from benchmarks.recording import record
from fee_econ.errors import FeeEconWarning

REPLICATIONS = 500
SUPPLY = fe.SupplyCurve("supply_intercept", 1.0)
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any], str]] = {
    "strong instrument": ({}, {}, "robust"),
    "weak instrument": ({"fee_sd": 0.2}, {}, "robust"),
    "weak instrument, changes within 2": ({"fee_sd": 0.2}, {"max_change": 2}, "robust"),
    "persistent shocks, HAC": ({"fee_sd": 0.7, "persistence": 0.7}, {}, "hac"),
    "persistent shocks, clustered": ({"fee_sd": 0.7, "persistence": 0.7}, {}, "cluster"),
    "hourly schedule": ({"fee_sd": 0.5}, {"schedule_by": "hour"}, "robust"),
    "mean over orders": ({"fee_sd": 0.5}, {"mean_over": "orders"}, "robust"),
    "higher mean fee": ({"fee_sd": 0.5}, {"mean_fee": 20}, "robust"),
    "cautious": ({"fee_sd": 0.4}, {"cautious": True}, "robust"),
    "known supply": ({"fee_sd": 0.7}, {"supply": SUPPLY}, "robust"),
}


def interval_coverage(
    market: dict[str, Any], settings: dict[str, Any], cov: str, replications: int
) -> dict[str, float]:
    """Coverage among the plans that change something; the rest cover trivially and are left out."""
    outcomes = []
    for seed in range(replications):
        train, test = fe.simulate_market(**market, seed=seed).split(0.8)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The estimated response", FeeEconWarning)
            plan = fe.optimize_fees(fe.TwoSLS(cov).fit(train), test, **settings)
        if plan.changes_fees:
            margin = test.values("true_intercept") - test.values("supply_intercept")
            # Expected quantity is (margin - fee) / 2 at slopes of -1 and 1.
            truth = np.mean(plan.fees * (margin - plan.fees) - test.fees * (margin - test.fees)) / 2
            low, high = plan.revenue_interval()
            outcomes.append((low <= truth <= high, truth, plan.gain, high - low))
    covered, truth, claimed, width = np.array(outcomes).T
    return {
        "plans": len(outcomes),
        "coverage": covered.mean(),
        "median_true_gain": np.median(truth),
        "median_claimed_gain": np.median(claimed),
        "median_width": np.median(width),
    }


def main() -> None:
    rows = [{"design": n} | interval_coverage(*d, REPLICATIONS) for n, d in DESIGNS.items()]
    record("revenue_coverage", {"replications": REPLICATIONS, "designs": rows})


if __name__ == "__main__":
    main()
