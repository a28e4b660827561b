"""Plans from Deep IV in the simulated marketplaces, scored by what they truly earn.

Each run fits the default `DeepIV` to the first 80% of a randomised history and plans the rest
twice: for fee revenue at the same mean fee, and for profit with a commission and a free mean. The
method was developed on the clean worlds, with seeds below 1000. Of the further ones, only
``groceries`` played a part: it showed that orders put off must follow the curve's own shape.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.deep_support import checkpoint_folder, run_all
from benchmarks.recording import record
from benchmarks.worlds import CLEAN
from benchmarks.worlds_further import WORLDS as FURTHER
from fee_econ import DeepIV, optimize_fees
from fee_econ.data import simulate_world
from fee_econ.errors import FeeEconWarning

HISTORIES, FIRST_SEED = 10, 5000
COMMISSIONS = {"fees": 0.0, "profit": 0.2}


def plans(name: str, seed: int) -> dict[str, Any]:
    world = simulate_world(FURTHER.get(name, name), seed)
    panel = world.panel()
    train, test = panel.replace(absorb=[], categorical=[*panel.categorical, *panel.absorb]).split()
    fit = DeepIV(seed=seed, progress=False).fit(train)
    rows, row = np.arange(len(train), len(panel)), {"evidence": fit.first_stage.predicts_quantity}
    for goal, commission in COMMISSIONS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FeeEconWarning)
            plan = optimize_fees(fit, test, commission=commission, free_mean=bool(commission))
        best = world.oracle(rows, keep_mean=not commission, commission=commission)
        before, after, most = (
            world.revenue(fees, rows, commission) / len(rows)
            for fees in (world.posted, np.concatenate([train.fees, plan.fees]), best)
        )
        low, high = plan.revenue_interval()
        figures = {
            "gain": (after - before) / before,
            "claimed": plan.gain / before,
            "best_gain": (most - before) / before,
            "width": (high - low) / before,
            "changes": bool(plan.changes_fees),
            "covers": bool(low <= after - before <= high),
        }
        row |= {f"{goal}_{figure}": value for figure, value in figures.items()}
    return row


def scores(runs: pd.DataFrame, goal: str) -> dict[str, Any]:
    # A plan that changes nothing has an interval that cannot miss, so it is not counted.
    changed = runs[runs[f"{goal}_changes"]]
    return {
        "goal": goal,
        "runs": len(runs),
        "plans": len(changed),
        "covering": changed[f"{goal}_covers"].sum(),
        "losing": (changed[f"{goal}_gain"] < 0).sum(),
        "mean_gain": runs[f"{goal}_gain"].mean(),
        "mean_claimed": runs[f"{goal}_claimed"].mean(),
        "median_width": changed[f"{goal}_width"].median(),
        "share_of_best_gain": runs[f"{goal}_gain"].sum() / runs[f"{goal}_best_gain"].sum(),
    }


def main() -> None:
    # Worlds that shared a seed would share their fees and shocks, and so their errors.
    names = [*CLEAN, *FURTHER] * HISTORIES
    cases = [{"name": name, "seed": seed} for seed, name in enumerate(names, FIRST_SEED)]
    runs = run_all(plans, cases, checkpoint_folder(__doc__))
    is_further = runs["name"].isin(list(FURTHER))
    by_world = [
        {"world": name} | scores(own, goal)
        for name, own in runs.groupby("name", sort=False)
        for goal in COMMISSIONS
    ]
    results = {
        "seeds": HISTORIES,
        "commission": COMMISSIONS["profit"],
        "overall": [scores(runs[~is_further], goal) for goal in COMMISSIONS],
        "further": [scores(runs[is_further], goal) for goal in COMMISSIONS],
        "by_world": by_world,
        "cpu_seconds": runs["cpu_seconds"].sum(),
    }
    record("deep_worlds", results)


if __name__ == "__main__":
    main()
