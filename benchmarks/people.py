"""What next week's schedule truly earns in the long run, in markets of simulated people.

Runs go seed by seed. With ``--checkpoints`` the study resumes, and ``--finished`` records only the
runs that are there.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import fee_econ as fe
from benchmarks.recording import record
from benchmarks.towns import TOWNS, Town
from fee_econ.storage import write_text

SETTINGS: dict[str, dict[str, Any]] = {
    "profit": {"commission": 0.15, "free_mean": True},
    "defaults": {},
}
_LASTING_WEEKS, _SETTLED_WEEKS, _LARGE = 16, 4, 100_000


@dataclass(frozen=True)
class Case:
    """A market, and what `analyze` is given of it: "visits", "ids" or "nothing" besides orders.

    The best gain is that of the market called `like`. Without memory, one week shows the truth.
    """

    given: str
    spec: dict[str, Any] = field(default_factory=dict)
    remembers: bool = False
    like: str | None = None
    settings: tuple[str, ...] = tuple(SETTINGS)


_WARNS = partial(Case, "ids", remembers=True, settings=("profit",))
CASES = {
    "clean": Case("visits"),
    "habit 2×": Case("visits", {"habit": 1}, True),
    "habit 3×": Case("visits", {"habit": 2}, True),
    "lapsing": Case("visits", {"lapse": 0.005}, True),
    "hopping": Case("nothing", {"hop": 0.08}),
    "jump to 2.25×": Case("nothing", {"drift": 2.25, "jump": 28}),
    "jump to 1.5×": Case("nothing", {"drift": 1.5, "jump": 28}, settings=("profit",)),
    "waiting": Case("nothing", {"wait": 0.5}, settings=("profit",)),
    "grudges": Case("visits", remembers=True),
    "high street": Case("nothing"),
    "anchors": Case("visits", remembers=True),
    "all at once": Case("visits", remembers=True),
    "clean, large": Case("visits", {"customers": _LARGE}, like="clean"),
    "habit 2×, large": _WARNS({"habit": 1, "customers": _LARGE}, like="habit 2×"),
    "habit 3×, large": _WARNS({"habit": 2, "customers": _LARGE}, like="habit 3×"),
    "lapsing, large": _WARNS({"lapse": 0.005, "customers": _LARGE}, like="lapsing"),
}


def _market(name: str, seed: int) -> Any:
    if name in TOWNS:
        return Town(TOWNS[name], seed)
    return fe.data.simulate_customers(seed=seed, **CASES[name].spec)


def _valuer(name: str, market: Any) -> Callable[[np.ndarray, str], float]:
    """What a timetable earns a week once customers have adjusted to it."""
    # Orders that were put off in the log arrive in the first week after it.
    weeks = _LASTING_WEEKS if CASES[name].remembers else 1 + ("wait" in CASES[name].spec)

    @cache
    def totals(timetable: bytes) -> pd.Series:
        weekly = market.value(np.frombuffer(timetable).reshape(168, -1), weeks)
        return weekly.iloc[-(_SETTLED_WEEKS if weeks > 2 else 1) :].mean()

    def value(timetable: np.ndarray, setting: str) -> float:
        week = totals(np.ascontiguousarray(timetable, float).tobytes())
        return week["fees"] + SETTINGS[setting].get("commission", 0.0) * week["baskets"]

    return value


def best_gains(name: str, seed: int) -> dict[str, float]:
    """The best flat fee's gain; with the mean held, that of the best fee that rises with volume."""
    market = _market(name, seed)
    spec, value = market.spec, _valuer(name, market)
    volume = np.tile(market.usual, (7, 1))
    rank = 2 * (stats.rankdata(volume).reshape(volume.shape) - 0.5) / volume.size - 1
    changes = {
        "profit": [step + 0 * rank for step in np.linspace(-1, 1, 7)],
        "defaults": [np.clip(steepness * rank, -1, 1) for steepness in (0, 0.3, 1, 3, 100)],
    }
    return {
        setting: max(value(spec.fee + spec.band * change, setting) for change in changes[setting])
        / value(spec.fee + 0 * rank, setting)
        - 1
        for setting in CASES[name].settings
    }


def _timetable(plan: fe.FeePlan, fees: np.ndarray, zones: int) -> np.ndarray:
    rows, table = plan.panel.frame, np.full((168, zones), np.nan)
    hours = 24 * rows["time"].dt.day_of_week + rows["time"].dt.hour
    table[hours, rows["zone"].astype(str).str[1:].astype(int)] = fees
    return np.where(np.isnan(table), fees.mean(), table)


def run(name: str, seed: int) -> list[dict[str, Any]]:
    """For each setting: what was found and advised, and what the advice truly gains."""
    case, market, rows = CASES[name], _market(name, seed), []
    log, value = market.orders(), _valuer(name, market)
    given = {"calendar": market.calendar(), "posted": "posted", "simulated": True}
    given |= {"customer": "customer_id"} if case.given != "nothing" else {}
    given |= {"visit_log": market.visits()} if case.given == "visits" else {}
    for setting in case.settings:
        columns = {"time": "time", "base": "basket", "fee": "fee", "every": "1h", "by": "zone"}
        analysis = fe.analyze(log, **columns, **given, **SETTINGS[setting])
        fit, plan = analysis.response, analysis.plan_ahead
        row = {
            "market": name,
            "settings": setting,
            "orders": len(log),
            "decision": analysis.decision,
            "found_loss": bool(fit.lasting_loss and fit.lasting_loss.loss),
            "found_moves": bool(fit.moved_share),
            "found_change": bool(fit.sensitivity_change),
        }
        if analysis.decision == "reallocate":
            after, before = (
                value(_timetable(plan, fees, market.spec.zones), setting)
                if plan.changes_fees
                else 1
                for fees in (plan.fees, plan.observed_fees)
            )
            gain, (low, high) = after / before - 1, plan.revenue_interval()
            row |= {"true_gain": gain, "claimed_gain": plan.gain / plan.observed_revenue}
            if plan.changes_fees:
                row["covered"] = float(low <= gain * plan.observed_revenue <= high)
        rows.append(row)
    return rows


def _summary(runs: pd.DataFrame, best: float) -> dict[str, Any]:
    changed = runs.dropna(subset="covered")
    return {
        "runs": len(runs),
        "orders": runs["orders"].mean(),
        "changed": len(changed),
        "losses": int((runs["true_gain"] < 0).sum()),
        "worst_gain": runs["true_gain"].min(),
        "claimed_gain": changed["claimed_gain"].mean(),
        "true_gain": changed["true_gain"].mean(),
        "coverage": changed["covered"].mean(),
        "best_gain": best,
        # A run that changes nothing earns nothing.
        "share_of_best": runs["true_gain"].sum() / len(runs) / best if best > 0.005 else np.nan,
        **runs.filter(like="found_").sum(),
    }


def _kept(folder: Path | None, key: str, compute: Callable[[], Any] | None) -> Any:
    saved = folder and folder / f"{key}.json"
    if saved and saved.exists():
        return json.loads(saved.read_text())
    result = compute() if compute else []
    if saved and compute:
        write_text(saved, json.dumps(result))
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=3000, help="under 1000: only print")
    parser.add_argument("--markets", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--checkpoints", type=Path, help="keep finished runs here, and resume")
    parser.add_argument("--finished", action="store_true", help="start no more runs")
    options = parser.parse_args()
    kept, first, rows = partial(_kept, options.checkpoints), options.first_seed, []
    for seed in range(first, first + options.seeds):
        for name in options.markets:
            rows += kept(f"{name}-{seed}", None if options.finished else partial(run, name, seed))
    runs = pd.DataFrame(rows).reindex(
        columns=list({**rows[0], "true_gain": 0, "claimed_gain": 0, "covered": 0})
    )
    table = []
    for (name, setting), group in runs.groupby(["market", "settings"], sort=False):
        like = CASES[name].like or name
        best = kept(f"{like}-best", partial(best_gains, like, first))[setting]
        given = {"market": name, "settings": setting, "given": CASES[name].given}
        table.append(
            given | {"further": name in TOWNS and name != "high street"} | _summary(group, best)
        )
    if first >= 1000 and options.markets == list(CASES):
        record("people", {"first_seed": first, "markets": table})
    else:
        print(pd.DataFrame(table).round(3).to_string())


if __name__ == "__main__":
    main()
