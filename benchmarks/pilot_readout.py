"""A pilot's read-out: false claims under daily looks, and power beside cluster-experiments."""

from __future__ import annotations

import random
import time
from typing import Any

import numpy as np
import pandas as pd
from cluster_experiments import (
    ClusteredOLSAnalysis,
    PowerAnalysis,
    RelativePositivePerturbator,
    StratifiedSwitchbackSplitter,
)

import fee_econ as fe
from benchmarks.pilot_decisions import FIRST_SEED, START, run_schedule
from benchmarks.recording import record
from fee_econ.experiments.pilots.schedule import Assignment

# Each is a world in which the fee does nothing: its changes, its days, and the pilots to run.
IDLE: dict[str, tuple[dict[str, Any], int, int]] = {
    "one city": ({}, 14, 200),
    "20 cities of unequal size": ({"cities": 20, "spread": 50, "size": 40}, 7, 100),
}
# Bands so narrow that a week does not always show the effect.
BANDS = {"switchback": 0.25, "cities": 0.1, "retry": 0.15}
DAYS, PILOTS, SIZE = 7, 100, 0.05


def daily_looks(changes: dict[str, Any], days: int, seed: int) -> dict[str, bool]:
    """Whether any daily look at a pilot claims an effect that is not there."""
    world = fe.data.simulate_world("no_effect", seed, days=days, design="flat", **changes)
    usual = world.panel()
    schedule = Assignment.balanced(usual, 1.0, 5, 1, 0).table(usual, 24 * days, START, seed)
    panel = world.with_fees(schedule["posted_fee"]).panel()
    looks = [
        fe.read_pilot(panel.take(panel.periods < 24 * (day + 1)), schedule, redraws=99)
        for day in range(days)
    ]
    rejects = [look.effects["p_value"].get("orders", 1.0) <= SIZE for look in looks]
    return {
        "any_time_intervals": any(look.moves_orders for look in looks),
        "p_value_every_day": any(rejects),
        "p_value_at_the_end": rejects[-1],
    }


def _with_forecast(panel: fe.MarketPanel, past: fe.MarketPanel) -> pd.DataFrame:
    """The peer's covariate: the past mean of each city at each time of the week."""
    keys = ["city", "weekday", "hour"]
    usual = past.frame.groupby(keys)["orders"].mean().rename("usual")
    return panel.frame.join(usual, on=keys).astype({"orders": float})


def power(name: str, band: float) -> dict[str, Any]:
    """How often a week's pilot shows that the fee moves orders, by each tool's design and test."""
    past = fe.data.simulate_world(name, FIRST_SEED - 1, design="flat").panel()
    clusters = ["city", "ordered_at"]
    splitter = StratifiedSwitchbackSplitter("ordered_at", "1h", clusters, strata_cols=["city"])
    analysis = ClusteredOLSAnalysis(clusters, "orders", covariates=["usual"])
    runs = []
    for seed in range(FIRST_SEED, FIRST_SEED + PILOTS):
        random.seed(seed)
        flat = fe.data.simulate_world(name, seed, days=DAYS, design="flat")
        arms = splitter.assign_treatment_df(flat.cells)["treatment"].to_numpy()
        seen = flat.with_fees(flat.posted + np.where(arms == "B", band, -band)).panel()
        run = {
            "peer": analysis.get_pvalue(_with_forecast(seen, past).assign(treatment=arms)) <= SIZE
        }
        for label, levels in (("ours_five_levels", 5), ("ours_two_levels", 2)):
            rules = Assignment.balanced(past, band, levels, 1, 0)
            schedule = rules.table(past, 24 * DAYS, START, seed)
            world = run_schedule(name, schedule, seed)
            readout = fe.read_pilot(world.panel(), schedule, repeated_looks=False, redraws=199)
            run[label] = readout.effects["p_value"]["orders"] <= SIZE
        low, high = readout.effects.loc["orders", ["lasting_low", "lasting_high"]]
        runs.append(run | {"lasting_effect_covered": low <= world.semi_elasticity() <= high})

    # Both tools are told the true effect within the hour.
    higher, lower = (flat.choice(flat.posted + c, flat.hour)[1].sum() for c in (band, -band))
    week = _with_forecast(flat.panel(), past)
    peer = PowerAnalysis(
        RelativePositivePerturbator(target_col="orders"),
        splitter,
        analysis,
        target_col="orders",
        seed=FIRST_SEED,
    )
    start = time.process_time()
    promised = peer.power_analysis(week, average_effect=higher / lower - 1)
    middle = time.process_time()
    fe.design_pilot(past, band, semi_elasticity=(np.log(higher / lower) / (2 * band), 0.0))
    return {
        "world": name,
        "band": band,
        "peer_promised": promised,
        **pd.DataFrame(runs).mean(),
        "peer_seconds": middle - start,
        "our_seconds": time.process_time() - middle,
    }


def main() -> None:
    looks = []
    for name, (changes, days, n_pilots) in IDLE.items():
        seeds = range(FIRST_SEED, FIRST_SEED + n_pilots)
        rates = pd.DataFrame([daily_looks(changes, days, seed) for seed in seeds]).mean()
        looks.append({"world": name, "days": days, "pilots": n_pilots, **rates})
    powers = [power(name, band) for name, band in BANDS.items()]
    record("pilot_readout", {"looks": looks, "days": DAYS, "pilots": PILOTS, "power": powers})


if __name__ == "__main__":
    main()
