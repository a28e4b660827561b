"""ResponsePolicy against its rivals in simulated shops, over 90 days of daily batches.

The policy was developed, and Vowpal Wabbit is tuned, on seeds below 1000.
"""

from __future__ import annotations

import argparse
import json
import warnings
from typing import Any

import numpy as np

from benchmarks.online_markets import DAYS, DOUBLED, FURTHER, JUMP_DAY, NAMED, Player, Shop
from benchmarks.online_rivals import Cats, OneSlopeThompson, Pooled, Rival
from benchmarks.online_tuning import CANDIDATES, shortlist, tuned
from benchmarks.recording import record
from fee_econ.errors import FeeEconWarning
from fee_econ.online import ResponsePolicy, ShopRun
from fee_econ.report.sources import RECORDED

SEEDS = range(1000, 1015)
# The search for changes was mended after a run among those seeds missed one.
DOUBLED_SEEDS = range(2000, 2030)
RECOVERED = slice(JUMP_DAY + 23, JUMP_DAY + 30)
POLICIES = {
    "ResponsePolicy": ResponsePolicy,
    "Vowpal Wabbit": Cats,
    "one-slope Thompson": OneSlopeThompson,
    "PooledPolicy": Pooled,
    "fixed fee": Rival,
}


def daily_loss(runs: list[ShopRun]) -> np.ndarray:
    return np.mean([1 - run.days["revenue"] / run.days["oracle"] for run in runs], axis=0).round(4)


def compared(play: Player, shop: Shop, settings: dict[str, Any]) -> dict[str, Any]:
    own = {Cats: settings, Pooled: {"basket": shop.spec.basket}}
    losses, results = {}, {}
    for name, kind in POLICIES.items():
        with warnings.catch_warnings():
            if kind is Pooled:
                warnings.simplefilter("ignore", FeeEconWarning)
            runs = [play(kind, shop, seed, **own.get(kind, {})) for seed in SEEDS]
        losses[name] = loss = np.array([run.loss() for run in runs])
        results[name] = {
            "loss": loss.mean(),
            "std_error": loss.std(ddof=1) / np.sqrt(len(loss)),
            "worst": loss.max(),
            "seeds_behind_ours": (loss > losses["ResponsePolicy"]).sum(),
        }
    return {"band": shop.band, "fee": shop.spec.fee, "tuning": settings, "policies": results}


def after_doubling(play: Player, shop: Shop) -> dict[str, Any]:
    runs = [play(ResponsePolicy, shop, seed) for seed in DOUBLED_SEEDS]
    loss = np.array([run.loss(RECOVERED.start, RECOVERED.stop) for run in runs])
    return {
        "loss": loss.mean(),
        "std_error": loss.std(ddof=1) / np.sqrt(len(loss)),
        "worst": loss.max(),
        "seeds": len(loss),
        "daily_loss": daily_loss(runs),
    }


def against_rivals(play: Player) -> dict[str, Any]:
    candidates = shortlist(play)
    results: dict[str, Any] = {"days": DAYS, "seeds": len(SEEDS), "candidates": CANDIDATES}
    for group, shops in (("named", NAMED), ("further", FURTHER)):
        results[group] = {
            name: compared(play, shop, tuned(play, shop, candidates))
            for name, shop in shops.items()
        }
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", help="a folder from which an interrupted study resumes")
    parser.add_argument(
        "--only-doubled", action="store_true", help="keep the recorded comparison with rivals"
    )
    arguments = parser.parse_args()
    play = Player(arguments.checkpoint)
    if arguments.only_doubled:
        results = json.loads((RECORDED / "online_shop.json").read_text())["results"]
    else:
        results = against_rivals(play)
    doubled = {name: after_doubling(play, shop) for name, shop in DOUBLED.items()}
    record("online_shop", results | {"jump_day": JUMP_DAY, "doubled": doubled})


if __name__ == "__main__":
    main()
