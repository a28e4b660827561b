"""Fee plans against SciPy's SLSQP, and the time to plan a million periods."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

import fee_econ as fe
from benchmarks.recording import record
from fee_econ.arrays import Floats
from fee_econ.estimators.controls import FEE, QUANTITY
from fee_econ.estimators.linear.results import LinearFit

SEEDS = 20
CASES: dict[str, dict[str, Any]] = {
    "bounds": {"min_fee": 7, "max_fee": 13},
    "within days": {"min_fee": 7, "within": "day"},
    "largest change, fixed rows": {"max_change": 2, "fixed": np.arange(48) % 5 == 0},
    "over orders": {"min_fee": 6, "mean_over": "orders"},
    "over orders within days": {"max_fee": 14, "mean_over": "orders", "within": "day"},
    "hourly schedule": {"max_fee": 13, "schedule_by": "hour"},
}


def expected_quantity(
    fit: LinearFit, panel: fe.MarketPanel, drop: float | None = None
) -> Callable[[Floats], Floats]:
    """The first stage's prediction at any fees, written apart from the planner's own."""
    means, k = fit.means.predict(panel), drop or fit.require_fee_effect().drop
    return lambda fees: means[:, QUANTITY] - k * (fees - means[:, FEE])


def solver_disagreement(case: str, seed: int) -> float:
    """The largest difference between a fee of ours and SLSQP's, on two days of a market."""
    train, test = fe.simulate_market(480, seed=seed).split(0.9)
    fit, rules, today = fe.TwoSLS().fit(train), CASES[case], test.fees
    quantity, k = expected_quantity(fit, test), fit.require_fee_effect().drop
    change = np.where(rules.get("fixed", False), 0, rules.get("max_change", np.inf))
    low = np.maximum(rules.get("min_fee", 0), today - change)
    high = np.minimum(rules.get("max_fee", np.inf), today + change)
    spread = np.eye(24)[test.codes("hour")] if "schedule_by" in rules else np.eye(len(test))
    days = np.eye(2)[test.codes("day")].T if "within" in rules else np.ones((1, len(test)))
    by_order = "mean_over" in rules
    weights = quantity if by_order else np.ones_like
    target = days.T @ (days @ (today * weights(today)) / (days @ weights(today)))
    start = spread.T @ today / spread.sum(axis=0)

    def loss(x: Floats) -> tuple[float, Floats]:
        fees = spread @ x
        return (today @ quantity(today) - fees @ quantity(fees)), spread.T @ (
            k * fees - quantity(fees)
        )

    mean_holds = {
        "type": "eq",
        "fun": lambda x: days @ ((spread @ x - target) * weights(spread @ x)),
        "jac": lambda x: (
            days * (weights(spread @ x) - by_order * k * (spread @ x - target)) @ spread
        ),
    }
    bounds = list(zip(low[: len(start)], high[: len(start)], strict=True))
    options = {"ftol": 1e-16, "maxiter": 300}
    peer = minimize(loss, start, jac=True, bounds=bounds, constraints=mean_holds, options=options)
    return float(np.abs(fe.optimize_fees(fit, test, **rules).fees - spread @ peer.x).max())


def main() -> None:
    agreement = [
        {
            "case": case,
            "largest_difference": max(solver_disagreement(case, s) for s in range(SEEDS)),
        }
        for case in CASES
    ]
    fit, seconds = fe.TwoSLS().fit(fe.simulate_market(seed=1)), {}
    for periods in (100_000, 1_000_000):
        panel = fe.simulate_market(periods)
        start = time.perf_counter()
        fe.optimize_fees(fit, panel, min_fee=7, max_fee=13)
        seconds[periods] = time.perf_counter() - start
    record("plans", {"markets": SEEDS, "agreement": agreement, "seconds": seconds})


if __name__ == "__main__":
    main()
