"""ResponsePolicy among simulated customers who move between zones or come back less.

It scores what the policy earns over the usual fee, and whether its report claims a gain that it
did not make at any weekly look. The policy was developed on seeds below 1000.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.recording import record
from fee_econ.data.simulated.customer_spec import CustomerSpec
from fee_econ.data.simulated.people import People
from fee_econ.online import ResponsePolicy
from fee_econ.storage import write_text

SEEDS, WEEKS, COMMISSION = range(3000, 3030), 12, 0.15
MARKETS = {"clean": {}, "hopping": {"hop": 0.08}, "habit": {"habit": 1.0}}
# The clean market only shows the price of caution, which takes fewer runs.
MOST_RUNS = {"clean": 10}
HOLDOUTS = {"round": 0.1, "customer": 0.2}


class SplitPeople(People):
    """Customers of whom a policy holds some out. Those are in arm 1."""

    held: np.ndarray

    def arm(self, day: int) -> np.ndarray:
        return self.held.astype(np.int64)


def expected_earnings(visits: dict[str, np.ndarray]) -> float:
    return float(visits["chance"] @ (visits["fee"] + COMMISSION * visits["basket"]))


def report_orders(policy: ResponsePolicy, visits: dict[str, np.ndarray], zones: int) -> None:
    """Tell the policy each customer's orders in each round, or else each round's."""
    orders = pd.DataFrame(visits).query("bought")
    orders["round"] = policy.last_rounds[orders["hour"] % 24 * zones + orders["zone"]]
    if policy.holdout_by == "round":
        policy.observe(orders["round"].value_counts().reindex(policy.last_rounds, fill_value=0))
        return
    sums = orders.value_counts(["round", "who"]).reset_index()
    policy.observe(sums["count"], rounds=sums["round"], customers=sums["who"])
    policy.observe(np.zeros(len(policy.last_rounds)))


def play(
    market: dict[str, Any], by: str, seed: int, weeks: int = WEEKS
) -> tuple[pd.DataFrame, ResponsePolicy]:
    """One row a week: the true earnings and gain so far, and what the policy reports of them."""
    spec = CustomerSpec(**market)
    people, shape = SplitPeople(spec, seed), (24, spec.zones, 3)
    features = pd.DataFrame({"hour": np.arange(24).repeat(spec.zones)})
    features["zone"] = np.tile([f"z{zone}" for zone in range(spec.zones)], 24)
    policy = ResponsePolicy(
        7 * weeks * len(features),
        seed,
        min_fee=1,
        max_fee=8,
        initial_fee=spec.fee,
        commission=COMMISSION,
        basket=25,
        holdout=HOLDOUTS[by],
        holdout_by=by,
    )
    everyone = np.arange(spec.customers)
    people.held = policy.held_out(everyone) if by == "customer" else everyone < 0
    state, unchanged = people.fresh_state(), people.fresh_state()
    earned = usual = 0.0
    looks = []
    for day in range(7 * weeks):
        fees = np.full(shape, spec.fee)
        usual += expected_earnings(people.step(unchanged, day, fees))
        fees[:, :, 0] = policy.propose(features.assign(weekday=day % 7)).reshape(shape[:2])
        visits = people.step(state, day, fees)
        earned += expected_earnings(visits)
        report_orders(policy, visits, spec.zones)
        if day % 7 == 6:
            said = policy.earnings()
            looks.append(
                {"usual": usual, "gain": earned - usual, "fee": fees[:, :, 0].mean()}
                | {"said": said.gain, "low": said.low, "high": said.high}
                | {"plain_low": said.low + said.allowance}
            )
    return pd.DataFrame(looks), policy


def scored(runs: list[pd.DataFrame]) -> dict[str, Any]:
    ends = pd.DataFrame([run.iloc[-1] for run in runs])
    last = pd.DataFrame([run.iloc[-1] - run.iloc[-3] for run in runs])
    gains = ends["gain"] / ends["usual"]

    def false_claims(low: str) -> int:
        return sum(((run[low] > 0) & (run["gain"] <= 0)).any() for run in runs)

    return {
        "runs": len(runs),
        "gain": gains.mean(),
        "std_error": gains.sem(),
        "worst": gains.min(),
        "runs_ahead": (gains > 0).sum(),
        "gain_in_last_two_weeks": (last["gain"] / last["usual"]).mean(),
        "last_fee": ends["fee"].mean(),
        "reported_gain": (ends["said"] / ends["usual"]).mean(),
        "claims_at_the_end": (ends["low"] > 0).sum(),
        "false_claims": false_claims("low"),
        "false_claims_without_allowance": false_claims("plain_low"),
        "lower_end_ever_too_high": sum((run["low"] > run["gain"]).any() for run in runs),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", type=Path, help="a folder from which a study resumes")
    parser.add_argument("--seeds", type=int, default=len(SEEDS), help="run only the first so many")
    arguments = parser.parse_args()
    folder, seeds = arguments.checkpoint, SEEDS[: arguments.seeds]

    def run(name: str, by: str, seed: int) -> pd.DataFrame:
        if folder is None:
            return play(MARKETS[name], by, seed)[0]
        if not (path := folder / f"{name}-{by}-{seed}.json").exists():
            write_text(path, json.dumps(play(MARKETS[name], by, seed)[0].to_dict("list")))
        return pd.DataFrame(json.loads(path.read_text()))

    results = [
        {"market": name, "holdout_by": by}
        | scored([run(name, by, seed) for seed in seeds[: MOST_RUNS.get(name)]])
        for name in MARKETS
        for by in HOLDOUTS
    ]
    settings = {"weeks": WEEKS, "holdouts": HOLDOUTS, "specs": MARKETS}
    record("online_people", settings | {"markets": results})


if __name__ == "__main__":
    main()
