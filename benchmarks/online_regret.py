"""AaI's regret with and without supply noise, at the paper's size, truthful and strategic."""

from __future__ import annotations

from typing import Any

from benchmarks.online_options import fan_out
from benchmarks.recording import record
from fee_econ.online import MLPDemand
from fee_econ.online.studies import regret_study

REGIMES = ("noisy", "quiet_scale_10", "quiet_scale_1")


def without_curves(study: dict[str, Any]) -> dict[str, Any]:
    for regime in REGIMES:
        del study[regime]["curve"]
    return study


def main() -> None:
    options = fan_out(__doc__)
    truthful, strategic = regret_study(**options), regret_study(gamma=0.9, **options)
    other_markets = regret_study(runs=1, market_seeds=range(10), **options)
    unscaled = regret_study(demand=MLPDemand(standardize=False), **options)
    results = {
        "paper": {"noisy_to_quiet_ratio_below": 0.05, "coefficient": 137, "exponent": 0.56},
        "truthful": truthful,
        "gamma_0.9": strategic,
        "gamma_0.9_to_truthful_ratio": {
            regime: {
                "mean": strategic[regime]["regret"] / truthful[regime]["regret"],
                "median": strategic[regime]["median_regret"] / truthful[regime]["median_regret"],
            }
            for regime in REGIMES
        },
        "ten_random_markets": without_curves(other_markets),
        "unstandardised_network": without_curves(unscaled),
    }
    record("online_regret", results)


if __name__ == "__main__":
    main()
