"""What next week's simple schedule truly earns, beside the full one, in the clean worlds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fee_econ as fe
from benchmarks.recording import record
from benchmarks.world_scoring import PROFIT, read_options
from benchmarks.worlds import CLEAN
from fee_econ.data import World

SETTINGS: dict[str, dict[str, Any]] = {"fee revenue": {}, "profit": PROFIT}
# One fee is best if it comes this near to the oracle's revenue.
_AS_GOOD = 1e-3


def every_week(world: World, schedule: pd.DataFrame) -> np.ndarray:
    """The world's fees if a week's schedule had been posted in all of its weeks."""

    def places(rows: pd.DataFrame) -> pd.MultiIndex:
        times = rows["ordered_at"].dt
        return pd.MultiIndex.from_arrays([rows["city"], times.day_of_week, times.hour])

    return schedule["posted"].to_numpy()[places(schedule).get_indexer(places(world.cells))]


def score(name: str, seed: int, kind: str) -> dict[str, Any] | None:
    """Both schedules' true gains, as shares of revenue at the usual fees. None without advice."""
    world, settings = fe.data.simulate_world(name, seed), SETTINGS[kind]
    analysis = fe.analyze(world.panel(), **settings)
    if analysis.decision != "reallocate":
        return None
    commission, free = settings.get("commission", 0.0), settings.get("free_mean", False)
    usual = analysis.schedule.assign(posted=analysis.plan_ahead.observed_fees)
    before, full, simple = (
        world.revenue(every_week(world, schedule), commission=commission)
        for schedule in (usual, analysis.schedule, analysis.simple_schedule)
    )
    best = world.revenue(
        world.oracle(keep_mean=not free, commission=commission), commission=commission
    )
    flat_fees = (
        np.linspace(world.posted.min(), world.posted.max(), 41) if free else [world.posted.mean()]
    )
    flat = max(world.revenue(fee, commission=commission) for fee in flat_fees)
    return {
        "world": name,
        "settings": kind,
        "full": full / before - 1,
        "simple": simple / before - 1,
        "full_fees": analysis.schedule["posted"].nunique(),
        "simple_fees": analysis.simple_schedule["posted"].nunique(),
        "one_is_best": flat >= (1 - _AS_GOOD) * best,
    }


def summary(runs: pd.DataFrame) -> dict[str, Any]:
    one = runs[runs["one_is_best"]]
    return {
        "advised": len(runs),
        "full_gain": runs["full"].mean(),
        "simple_gain": runs["simple"].mean(),
        "share_of_full": runs["simple"].sum() / runs["full"].sum(),
        "full_fees": runs["full_fees"].median(),
        "simple_fees": runs["simple_fees"].median(),
        "one_is_best": len(one),
        "one_advised": int((one["simple_fees"] == 1).sum()),
    }


def main() -> None:
    options = read_options(__doc__, seeds=6)
    cases = [(name, seed, kind) for name in CLEAN for seed in options.seeds for kind in SETTINGS]
    runs = pd.DataFrame(filter(None, Parallel(options.jobs)(delayed(score)(*c) for c in cases)))
    results = {
        "seeds": [options.seeds[0], options.seeds[-1]],
        "overall": [{"settings": k} | summary(own) for k, own in runs.groupby("settings")],
        "worlds": [
            {"settings": kind, "world": name} | summary(own)
            for (kind, name), own in runs.groupby(["settings", "world"])
        ],
    }
    if options.reported:
        record("simple_schedules", results)
    else:
        for table in ("overall", "worlds"):
            print(pd.DataFrame(results[table]).round(3).to_string())


if __name__ == "__main__":
    main()
