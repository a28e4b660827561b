"""Whether one flaw in a log can change the advice of `analyze` without a word.

Each simulated log is analysed clean, and then once for each kind of damage. The advice is the
*same* if the decision is, the estimate stays in the clean 95% interval, the mean fee to post moves
by under a tenth of the range of fees, a pilot keeps its allowance for daily looks, and the schedule
starts within a day. Otherwise the log is *stopped* if a check that names the damage failed, or
*told* if the verdict names it. Any other change is *silent*, however harmless. Advice that is told
but not the same is also *wrong* if its estimate lies more than three standard errors from the
truth.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import fee_econ as fe
from benchmarks.recording import record
from fee_econ.errors import FeeEconWarning

FIRST_SEED, SEEDS, CLEAN_SEEDS = 3_000, 10, 160
START, DAY = pd.Timestamp("2025-01-06"), pd.Timedelta("1D")
FEES = np.array([2.0, 2.5, 3.0, 3.5, 4.0])
HOURLY = np.array(
    [4, 2, 1, 1, 1, 1, 2, 4, 6, 7, 9, 16, 22, 18, 11, 9, 11, 17, 26, 28, 22, 15, 10, 6]
)
WEEKLY = np.array([0.85, 0.85, 0.9, 0.95, 1.2, 1.2, 1.05])
# The design, hours in a period, days, markets, if rows are orders, and if it has a calendar.
SHAPES = {
    "switchback": ("random", 1, 21, 3, True, False),
    "switchback, calendar": ("random", 1, 21, 3, True, True),
    "daily switchback, calendar": ("random", 24, 56, 6, True, True),
    "lasting changes": ("steps", 24, 112, 16, True, False),
    "lasting changes, calendar": ("steps", 24, 112, 16, True, True),
    "pilot": ("pilot", 1, 14, 3, True, True),
    "pilot, read early": ("early", 1, 14, 3, True, True),
    "table": ("random", 24, 56, 6, False, False),
    "table, calendar": ("random", 4, 28, 3, False, True),
    "table of lasting changes": ("steps", 4, 112, 16, False, False),
}
FLAWS = {"holes", "silent_fee", "outliers", "copies", "repeated_rows", "pilot_readout"}


@dataclass(frozen=True)
class Log:
    """Simulated rows, the settings that read them, and the true semi-elasticity."""

    rows: pd.DataFrame
    settings: dict[str, Any]
    truth: float

    def with_rows(self, rows: pd.DataFrame) -> Log:
        return replace(self, rows=rows.reset_index(drop=True))

    def with_calendar(self, calendar: pd.DataFrame) -> Log:
        return replace(self, settings=self.settings | {"calendar": calendar})


def simulate(shape: str, seed: int, markets: int | None = None) -> Log:
    """A clean log, with daily and weekly cycles, shocks, and perhaps closed nights or Sundays."""
    design, hours, days, usual_markets, orders, with_calendar = SHAPES[shape]
    rng, n = np.random.default_rng([list(SHAPES).index(shape), seed]), markets or usual_markets
    period, city = np.divmod(np.arange(days * 24 // hours * n), n)
    day, hour = np.divmod(period * hours, 24)
    cells = pd.DataFrame({"at": START + pd.to_timedelta(period * hours, "h")})
    cells["city"] = np.array([f"Town{k}" for k in range(n)])[city]
    change = rng.choice(FEES, len(cells)) - 3
    if design == "steps":
        change = 1.0 * ((city < n / 2) & (day >= rng.integers(45, 75, n)[city]))
    cells["posted_fee"] = 3 + change
    if design in ("pilot", "early"):
        cells = cells.assign(period=period, block=np.arange(len(cells)), perturbation=change)
    truth = -rng.uniform(0.1, 0.25)
    rate = {1: 12, 4: 25, 24: 40}[hours] * rng.lognormal(0, 0.4, n)[city] * WEEKLY[day % 7]
    rate *= (HOURLY / HOURLY.mean())[(hour + hours // 2) % 24] if hours < 24 else 1
    rate *= rng.lognormal(0, 0.07, days)[day] * rng.lognormal(0, 0.08, len(cells))
    closed = [day < 0, (hour < 6) & (hours < 24), (day % 7 == 6) & (city % 2 == 0)][seed % 3]
    counts = rng.poisson(rate * np.exp(truth * change) * ~closed)
    counts *= day < (5 if design == "early" else days)
    rows = cells[["at", "city"]].assign(fee=cells["posted_fee"])
    settings = {"time": "at", "price": "total", "fee": "fee", "by": "city", "free_mean": True}
    if orders:
        rows = rows.loc[rows.index.repeat(counts)]
        rows["at"] += pd.to_timedelta(rng.integers(0, 3600 * hours, len(rows)), "s")
        rows = rows.assign(total=rows["fee"] + rng.gamma(9, 3, len(rows)).round(2))
        settings["every"] = f"{hours}h"
    else:
        rows = rows.assign(total=rows["fee"] + rng.normal(27, 1, len(rows)).round(2), n=counts)
        settings["quantity"] = "n"
    settings |= {"calendar": cells if with_calendar else None, "commission": 0.03 * (seed % 2)}
    return Log(rows.sort_values("at", ignore_index=True), settings | {"simulated": True}, truth)


def _stretch(log: Log, rng: np.random.Generator, shares: tuple[float, float]) -> pd.Series:
    """The rows of the first few markets, or of all, in some days that end at any time of day."""
    at, cities = log.rows["at"], np.sort(log.rows["city"].unique())
    span = at.max() - at.min()
    length = max(span * rng.uniform(*shares), DAY)
    start = at.min() + (span - length) * min(rng.uniform(0, 1.2), 1)
    some = [f"Town{k}" for k in range(rng.choice([1, len(cities) // 2, len(cities)]))]
    return at.between(start, start + length) & log.rows["city"].isin(some)


def _losing(log: Log, lost: pd.Series, rng: np.random.Generator, kept: float = 0.0) -> Log:
    """With a share `kept` of the orders in the `lost` rows. A table drops rows or lists zeros."""
    rows = log.rows
    if "n" in rows and (kept or rng.random() < 0.5):
        return log.with_rows(rows.assign(n=rng.binomial(rows["n"], np.where(lost, kept, 1))))
    return log.with_rows(rows[~lost | (rng.random(len(rows)) < kept)])


def hole(log: Log, rng: np.random.Generator) -> Log:
    return _losing(log, _stretch(log, rng, (0.03, 0.25)), rng)


def partial_hole(log: Log, rng: np.random.Generator) -> Log:
    return _losing(log, _stretch(log, rng, (0.06, 0.2)), rng, kept=rng.uniform(0.05, 0.3))


def lost_evenings(log: Log, rng: np.random.Generator) -> Log:
    lost = _stretch(log, rng, (0.1, 0.3)) & (log.rows["at"].dt.hour >= 16)
    return _losing(log, lost, rng) if lost.any() else hole(log, rng)


def lost_fee(log: Log, rng: np.random.Generator) -> Log:
    lost = log.rows["fee"] == rng.choice(np.unique(log.rows["fee"])[1:])
    return _losing(log, lost & (_stretch(log, rng, (0.3, 0.5)) | (rng.random() < 0.5)), rng)


def cut_short(log: Log, rng: np.random.Generator) -> Log:
    at, part = log.rows["at"], rng.uniform(0.1, 0.7)
    last = at.max().normalize()
    if (at.dt.normalize() == at).all():
        return _losing(log, at == last, rng, kept=part)
    return log.with_rows(log.rows[at < last + part * DAY])


def _with_cell(
    rows: pd.DataFrame, column: str, value: Any, rng: np.random.Generator
) -> pd.DataFrame:
    rows = rows.astype({column: float}) if column != "at" else rows.copy()
    row = rng.choice(np.flatnonzero(rows[column] != 0))
    rows.loc[row, column] = value(rows.loc[row, column])
    return rows


def _absurd(rng: np.random.Generator) -> Callable[[float], float]:
    factor, stand_in = 10.0 ** rng.integers(1, 9), rng.choice([0, 0, 99_999, -9_999])
    return lambda value: stand_in or value * factor


def absurd_amount(log: Log, rng: np.random.Generator) -> Log:
    column = rng.choice(log.rows.columns.intersection(["fee", "total", "n"]))
    return log.with_rows(_with_cell(log.rows, column, _absurd(rng), rng))


def absurd_calendar(log: Log, rng: np.random.Generator) -> Log:
    if (calendar := log.settings["calendar"]) is None:
        return absurd_amount(log, rng)
    return log.with_calendar(_with_cell(calendar, "posted_fee", _absurd(rng), rng))


def stray_date(log: Log, rng: np.random.Generator) -> Log:
    end = log.rows["at"].max().normalize()
    days = rng.choice([2, 9, 30, 365, 27_000, -400, -20_000])
    moved = _with_cell(log.rows, "at", lambda at: end + days * DAY + (at - at.normalize()), rng)
    return log.with_rows(moved)


def shuffled(log: Log, rng: np.random.Generator) -> Log:
    if (calendar := log.settings["calendar"]) is not None:
        log = log.with_calendar(calendar.sample(frac=1, random_state=rng))
    return log.with_rows(log.rows.sample(frac=1, random_state=rng))


def repeated_file(log: Log, rng: np.random.Generator) -> Log:
    again = log.rows[_stretch(log, rng, (0.02, 0.5)) | (rng.random() < 0.3)]
    return log.with_rows(pd.concat([log.rows, again]))


def letter_case(log: Log, rng: np.random.Generator) -> Log:
    city, changed = log.rows["city"], _stretch(log, rng, (0.1, 0.9)) | (rng.random() < 0.5)
    other = city.str.upper() if rng.random() < 0.5 else city.str.lower()
    return log.with_rows(log.rows.assign(city=city.mask(changed, other)))


DAMAGES = {
    damage.__name__: damage
    for damage in (
        *(hole, partial_hole, lost_evenings, lost_fee, cut_short),
        *(absurd_amount, absurd_calendar, stray_date, shuffled, repeated_file, letter_case),
    )
}


def advice(log: Log) -> dict[str, Any]:
    """What `analyze` advises, and the flaws that it names."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FeeEconWarning)
        run = fe.analyze(log.rows, **log.settings)
        fit, schedule = run.response, run.schedule
    return {
        "decision": run.decision,
        "running": run.level > 0.95,
        "estimate": np.nan if fit is None else fit.semi_elasticity,
        "error": np.nan if fit is None else fit.std_error,
        "fee": 0.0 if schedule is None else schedule[run.panel.fee].mean(),
        "start": START if schedule is None else schedule["at"].min(),
        "named": FLAWS & {notice.kind for notice in run.notices},
        "failed": FLAWS & set(run.checks.index[~run.checks["passed"]]),
    }


def outcome(clean: dict[str, Any], damaged: dict[str, Any], truth: float) -> str:
    """``"same"``, ``"stopped"``, ``"told"``, ``"wrong"`` or ``"silent"``."""
    if damaged["failed"]:
        return "stopped"
    if (
        damaged["decision"] == clean["decision"]
        and abs(damaged["start"] - clean["start"]) <= DAY
        and damaged["running"] == clean["running"]
        and abs(damaged["estimate"] - clean["estimate"]) < 1.96 * clean["error"]
        and abs(damaged["fee"] - clean["fee"]) < 0.1 * np.ptp(FEES)
    ):
        return "same"
    # A pilot's log that ends early is told as one whose pilot has not run in full.
    if not damaged["named"] and not (damaged["running"] and not clean["running"]):
        return "silent"
    far = abs(damaged["estimate"] - truth) > 3 * damaged["error"]
    return "wrong" if far and damaged["decision"] != "pilot" else "told"


def damaged(shape: str, seed: int, name: str) -> Log:
    rng = np.random.default_rng([seed, list(DAMAGES).index(name), list(SHAPES).index(shape)])
    return DAMAGES[name](simulate(shape, seed), rng)


def only_shorter(shape: str, seed: int, name: str) -> bool:
    """Whether the damage left just the start of the clean log, in which nothing can show it."""
    whole, rows = simulate(shape, seed).rows, damaged(shape, seed, name).rows
    return len(rows) < len(whole) and rows.equals(whole[: len(rows)])


def trial(shape: str, seed: int) -> list[dict[str, Any]]:
    """The outcome of each damage to one log."""
    log = simulate(shape, seed)
    clean = advice(log)
    found = {n: outcome(clean, advice(damaged(shape, seed, n)), log.truth) for n in DAMAGES}
    return [{"shape": shape, "seed": seed, "damage": n, "outcome": o} for n, o in found.items()]


def false_alarms(markets: int, seeds: range) -> dict[str, Any]:
    """How many clean logs are said to have a flaw, and are stopped for it."""
    named = stopped = 0
    for seed in seeds:
        log = simulate(list(SHAPES)[seed % len(SHAPES)], seed, markets)
        settings = {k: v for k, v in log.settings.items() if k not in ("free_mean", "commission")}
        found = [n for n in fe.read_market(log.rows, **settings).notices if n.kind in FLAWS]
        named, stopped = named + bool(found), stopped + any(notice.serious for notice in found)
    return {"markets": markets, "logs": len(seeds), "named": named, "stopped": stopped}


def summarise(rows: list[dict[str, Any]], clean: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows)
    kinds = ["same", "stopped", "told", "wrong", "silent"]
    counts = pd.get_dummies(table["outcome"]).reindex(columns=kinds, fill_value=False)
    results = {"logs": len(table), "seeds": table["seed"].nunique(), "overall": dict(counts.sum())}
    results |= {
        f"by_{by}": counts.groupby(table[by]).sum().reset_index() for by in ("damage", "shape")
    }
    failures = [
        row | {"only_shorter": only_shorter(row["shape"], row["seed"], row["damage"])}
        for row in rows
        if row["outcome"] in ("wrong", "silent")
    ]
    record("damaged_logs", results | {"failures": failures, "clean": clean})


def main() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + SEEDS)
    rows = [row for seed in seeds for shape in SHAPES for row in trial(shape, seed)]
    sizes = {1: 4 * CLEAN_SEEDS, 20: 2 * CLEAN_SEEDS, 200: CLEAN_SEEDS // 3}
    summarise(rows, [false_alarms(m, range(FIRST_SEED, FIRST_SEED + n)) for m, n in sizes.items()])


if __name__ == "__main__":
    main()
