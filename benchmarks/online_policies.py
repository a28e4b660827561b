"""All policies side by side, and PooledPolicy against the best AaI under stress.

PooledPolicy's defaults were chosen on markets with seeds from 1000. These have seeds 0 to 9.
"""

from __future__ import annotations

import tempfile
from typing import Any

from benchmarks.online_options import fan_out
from benchmarks.recording import record
from fee_econ.online import AaI, Market, MLPDemand, run_experiment
from fee_econ.online.studies import side_by_side_study, stress_study

HORIZON, MARKETS = 100_000, 10


def unstandardised_aai(supply_variance: float, options: dict[str, Any]) -> float:
    """AaI's least median regret when Adam sees raw features and prices, as the paper's may have."""
    plain = AaI(HORIZON, demand=MLPDemand(standardize=False))
    policies = {str(scale): plain.fresh(perturbation_scale=scale) for scale in (1, 3, 10)}
    if supply_variance:
        policies["unperturbed"] = plain.fresh(explore=False)
    markets = [Market.random(seed, supply_variance=supply_variance) for seed in range(MARKETS)]
    runs = run_experiment(policies, markets, **options).to_frame()
    return runs.groupby("policy")["regret"].median().min()


def main() -> None:
    options = fan_out(__doc__)
    # The two studies share some runs, which a checkpoint saves from being played twice.
    with tempfile.TemporaryDirectory() as folder:
        options["checkpoint"] = options["checkpoint"] or folder
        noisy = side_by_side_study(1.0, HORIZON, MARKETS, **options)
        quiet = side_by_side_study(0.0, HORIZON, MARKETS, **options)
        stress = stress_study(HORIZON, MARKETS, **options)
        headline = {}
        for name, target, row in zip(("noisy", "quiet"), (1 / 3, 1 / 2), stress, strict=False):
            plain = unstandardised_aai(row["supply_variance"], options)
            headline[name] = {
                "target_ratio": target,
                "ratio": row["ratio"],
                "pooled_median": row["pooled_median"],
                "aai_median": row["aai_median"],
                "unstandardised_aai_median": plain,
                "ratio_to_unstandardised_aai": row["pooled_median"] / plain,
            }
    record(
        "online_policies", {"headline": headline, "noisy": noisy, "quiet": quiet, "stress": stress}
    )


if __name__ == "__main__":
    main()
