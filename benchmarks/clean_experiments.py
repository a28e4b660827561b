"""How often all the checks together stop a clean experiment, in 1, 20 and 200 markets."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fee_econ as fe
from benchmarks.recording import record
from benchmarks.world_scoring import read_options

# For each number of markets: the days of the log, and the share of the seeds that is run.
SIZES = {1: (28, 1.0), 20: (14, 0.5), 200: (7, 0.25)}


def experiment(markets: int, days: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A log and its calendar. Traffic, shocks, sensitivity and how long a fee stands are drawn."""
    rng, hours = np.random.default_rng([markets, seed]), 24 * days
    hold = rng.choice([1, 1, 2, 6])
    fee = rng.choice([2, 2.5, 3, 3.5, 4.0], (hours // hold, markets)).repeat(hold, axis=0)
    hour = np.arange(hours)[:, None]
    traffic = rng.lognormal(rng.uniform(1, 3 if markets < 200 else 1.7), 0.6, markets)
    traffic = traffic * np.exp(0.9 * np.sin((hour % 24 - 9) / 24 * 2 * np.pi))
    traffic *= np.array([0.85, 0.85, 0.9, 0.95, 1.2, 1.2, 1.05])[hour // 24 % 7]
    traffic *= rng.lognormal(0, 0.08, (days, markets)).repeat(24, axis=0)
    traffic *= rng.lognormal(0, 0.08, (days, 1)).repeat(24, axis=0) * rng.lognormal(
        0, 0.1, fee.shape
    )
    orders = rng.poisson(traffic * np.exp(-rng.uniform(0.05, 0.4, markets) * (fee - 3)))
    at, city = np.divmod(np.arange(fee.size), markets)
    calendar = pd.DataFrame({"at": pd.Timestamp("2025-01-06") + pd.to_timedelta(at, "h")})
    calendar["city"] = pd.Categorical.from_codes(city, [f"c{i}" for i in range(markets)])
    calendar["posted_fee"] = fee.ravel()
    log = calendar.loc[calendar.index.repeat(orders.ravel())].rename(columns={"posted_fee": "fee"})
    log["at"] += pd.to_timedelta(rng.integers(0, 3600, len(log)), "s")
    log["total"] = (log["fee"] + rng.gamma(9, 3, len(log))).round(2)
    return log.reset_index(drop=True), calendar


def failed_checks(markets: int, seed: int) -> list[str]:
    """The checks that stop one experiment. Every other log comes without its calendar."""
    log, calendar = experiment(markets, SIZES[markets][0], seed)
    roles = {"time": "at", "price": "total", "fee": "fee", "every": "1h", "by": "city"}
    checks = fe.analyze(log, **roles, calendar=calendar if seed % 2 else None).checks
    # Too few orders to decide on is no false alarm.
    return list(checks.index[~checks["passed"]].drop("precision", errors="ignore"))


def main() -> None:
    options = read_options(__doc__, seeds=160, first=2_000)
    table: list[dict[str, Any]] = []
    for markets, (days, share) in SIZES.items():
        seeds = options.seeds[: max(int(share * len(options.seeds)), 1)]
        runs = Parallel(options.jobs)(delayed(failed_checks)(markets, seed) for seed in seeds)
        names = Counter(name for run in runs for name in run)
        row = {"markets": markets, "days": days, "runs": len(runs), "stopped": sum(map(bool, runs))}
        table.append(row | {"by": ", ".join(f"{name} {n}" for name, n in names.items())})
        print(table[-1], flush=True)
    if options.reported:
        record("clean_experiments", {"first_seed": options.seeds[0], "sizes": table})


if __name__ == "__main__":
    main()
