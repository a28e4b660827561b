"""1,000 estimates of the slope with and without the doubly robust step and the cut at zero."""

from __future__ import annotations

import time
from typing import Any

from benchmarks.online_options import fan_out
from benchmarks.recording import record
from fee_econ.online import MLPDemand
from fee_econ.online.studies import ablation_study

UNCUT = ("doubly_robust", "plain")


def without_histograms(study: dict[str, Any]) -> dict[str, Any]:
    for arm in UNCUT:
        del study[arm]["histogram"]
    return study


def main() -> None:
    options = fan_out(__doc__)
    wall, cpu = time.perf_counter(), time.process_time()
    full = ablation_study(**options)
    timing = {
        "wall_seconds": time.perf_counter() - wall,
        "cpu_seconds_of_main_process": time.process_time() - cpu,
        "processes": options["n_jobs"],
        "may_have_resumed": options["checkpoint"] is not None,
        "target_seconds_on_2_cores": 1_200,
    }
    markets = ablation_study(runs=1, market_seeds=range(200), arms=UNCUT, **options)
    unscaled = ablation_study(runs=200, arms=UNCUT, demand=MLPDemand(standardize=False), **options)
    results = {
        "one_market": full,
        "timing": timing,
        "random_markets": without_histograms(markets),
        "unstandardised_network": without_histograms(unscaled),
    }
    record("online_ablation", results)


if __name__ == "__main__":
    main()
