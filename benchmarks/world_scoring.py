"""Runs `analyze` on a simulated marketplace's log, and scores its advice by what it truly earns."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fee_econ as fe
from fee_econ.data import World, WorldSpec
from fee_econ.storage import write_text

PROFIT = {"commission": 0.2, "free_mean": True}
SETTINGS: dict[str, dict[str, Any]] = {
    "fee revenue": {},
    "profit": PROFIT,
    "no calendar": {"calendar": None, "posted": None},
    "straight line": {"calendar": None, "posted": None, "response": "linear"},
}
_FIRST_REPORTED_SEED = 1000


def read_options(
    description: str | None, seeds: int = 30, first: int = _FIRST_REPORTED_SEED
) -> argparse.Namespace:
    """The command line. Seeds below 1,000 are for development, and are never recorded."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=first)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--checkpoints", type=Path, help="keep finished runs here, and resume")
    options = parser.parse_args()
    options.reported = options.first_seed >= _FIRST_REPORTED_SEED
    options.seeds = range(options.first_seed, options.first_seed + options.seeds)
    return options


def _rows_and_fees(world: World, plan: fe.FeePlan) -> tuple[np.ndarray, np.ndarray]:
    """The world's rows that the plan covers, and all its fees with the plan's put in."""
    keys = ["ordered_at", "city"][: 1 + (world.spec.cities > 1)]
    cells = pd.MultiIndex.from_frame(world.cells[keys])
    rows = cells.get_indexer(pd.MultiIndex.from_frame(plan.panel.frame[keys]))
    # A rate recovered from the log is a share, and the world posts it as an amount.
    units = world.spec.basket if plan.panel.fee == "posted_rate" else 1.0
    fees = world.posted.copy()
    fees[rows] = units * plan.fees
    return rows, fees


def score(world: World, log: pd.DataFrame, **settings: Any) -> dict[str, Any]:
    """The decision, and gains as shares of what the held-out periods would have earned anyway."""
    given = {"calendar": world.cells, "posted": "posted", "simulated": True} | settings
    analysis = fe.analyze(
        log,
        time="ordered_at",
        price="total",
        fee="fee",
        every="1h",
        by=["city"] * (world.spec.cities > 1),
        features=["hour", "weekday", "rain"],
        **given,
    )
    times = world.cells["ordered_at"]
    held_out = np.flatnonzero(times >= times.unique()[int(0.8 * times.nunique())])
    commission, plan = settings.get("commission", 0.0), analysis.plan
    before = world.revenue(world.posted, held_out, commission)
    best = world.oracle(held_out, keep_mean=not settings.get("free_mean"), commission=commission)
    result = {
        "decision": analysis.decision,
        "oracle_gain": world.revenue(best, held_out, commission) / before - 1,
    }
    if plan is None:
        return result
    # Where the advice is only to hold the usual fees steady, that is what earns.
    plan = analysis._advice._advised
    rows, fees = _rows_and_fees(world, plan)
    gain = world.revenue(fees, rows, commission) - world.revenue(world.posted, rows, commission)
    low, high = np.multiply(plan.revenue_interval(0.95), len(rows))
    return result | {
        "true_gain": gain / before,
        "claimed_gain": plan.gain * len(rows) / before,
        "covered": float(low <= gain <= high),
        "width": (high - low) / before,
    }


def _score_history(
    name: str, spec: WorldSpec, seed: int, kinds: list[str], folder: Path | None
) -> list[dict]:
    saved = folder and folder / f"{name}-{seed}-{'-'.join(kinds)}.json"
    if saved and saved.exists():
        return json.loads(saved.read_text())
    world = fe.data.simulate_world(spec, seed)
    log = world.orders()
    rows = [{"world": name, "settings": k} | score(world, log, **SETTINGS[k]) for k in kinds]
    if saved:
        write_text(saved, json.dumps(rows))
    return rows


def run_worlds(
    specs: Mapping[str, WorldSpec],
    seeds: Iterable[int],
    kinds: list[str],
    options: argparse.Namespace,
) -> pd.DataFrame:
    """One row for each world, seed and kind of `SETTINGS`."""
    cases = [
        (name, spec, seed, kinds, options.checkpoints)
        for name, spec in specs.items()
        for seed in seeds
    ]
    scored = Parallel(options.jobs)(delayed(_score_history)(*case) for case in cases)
    runs = pd.DataFrame([row for rows in scored for row in rows])
    measures = ["true_gain", "claimed_gain", "covered", "width"]
    return runs.reindex(columns=["world", "settings", "decision", "oracle_gain", *measures])


def _summary(runs: pd.DataFrame) -> dict[str, Any]:
    advised = runs[runs["decision"] == "reallocate"]
    decisions = {name: int((runs["decision"] == name).sum()) for name in ("keep", "pilot")}
    oracle = runs["oracle_gain"].sum()
    return {
        "runs": len(runs),
        "reallocate": len(advised),
        **decisions,
        "losses": int((advised["true_gain"] < 0).sum()),
        "coverage": runs["covered"].mean(),
        "coverage_if_advised": advised["covered"].mean(),
        "width": runs["width"].median(),
        "claimed_gain": advised["claimed_gain"].mean(),
        "true_gain": advised["true_gain"].mean(),
        "oracle_gain": oracle / len(runs),
        # A run that keeps the fees or asks for a pilot earns nothing.
        "share_of_oracle": advised["true_gain"].sum() / oracle if oracle > 1e-9 else np.nan,
    }


def summarise(runs: pd.DataFrame, by: list[str]) -> list[dict[str, Any]]:
    """Counts of decisions, coverage and gains, for each group of runs."""
    groups = runs.groupby(by, sort=False)
    return [dict(zip(by, keys, strict=True)) | _summary(group) for keys, group in groups]
