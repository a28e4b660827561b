"""Regret against the variance of supply, at the paper's size, with no run left out."""

from __future__ import annotations

from typing import Any

from benchmarks.online_options import fan_out
from benchmarks.recording import record
from fee_econ.online import AAaI, MLPDemand, PooledPolicy
from fee_econ.online.studies import phase_study

HORIZON = 10_000


def without_curves(study: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in study.items() if k not in ("variance", "regret", "lowess", "explored")}


def main() -> None:
    options = fan_out(__doc__)
    policy = AAaI(HORIZON, threshold=10, perturbation_scale=10, min_fee=None)
    unscaled = policy.fresh(demand=MLPDemand(standardize=False))
    outliers = [
        {"variance": 0.1560, "regret": 56_435.92},
        {"variance": 0.2704, "regret": 75_731.14},
    ]
    results = {
        "paper": {"threshold": 0.1, "runs_in_pattern": 198, "runs": 200, "outliers": outliers},
        "experiment_settings": phase_study(policy, **options),
        "theory_settings": phase_study(AAaI(HORIZON, min_fee=None), **options),
        "pooled": phase_study(PooledPolicy(HORIZON), points=50, **options),
        # The paper's outliers lie at 0.395² and 0.52², which are on this grid and not the other.
        "grid_even_in_sd": without_curves(phase_study(policy, even_in="sd", **options)),
        "unstandardised_network": without_curves(phase_study(unscaled, **options)),
    }
    record("online_phase_transition", results)


if __name__ == "__main__":
    main()
