"""What `analyze` truly earns from tests by customer, and how often it claims what is not there."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from scipy import special

import fee_econ as fe
from benchmarks.recording import record
from benchmarks.world_scoring import read_options
from fee_econ.data import CustomerMarket, simulate_customers
from fee_econ.data.simulated.customers import START

COMMISSION = 0.15
COLUMNS = {"time": "time", "base": "basket", "fee": "fee", "customer": "customer_id"}
# Each has 20,000 customers, 14 days at the usual fee and a test of 28, unless it says otherwise.
MARKETS: dict[str, dict[str, Any]] = {
    "plain": {},
    "three arms": {"arms": 3},
    "broken": {"broken": 0.15},
    "ramped rise": {"design": "ramp"},
    "ramped cut": {"design": "ramp", "band": -1.5},
    "threshold": {"band": 0.0, "free_over": (25, 40, 40)},
    "rise, with a threshold": {"free_over": 35},
}
HARDER: dict[str, dict[str, Any]] = {
    "no earlier weeks": {"before": 0},
    "bulk orders": {"bulk": 0.002, "bot": 300},
    "shared couriers": {"congestion": 8},
    "habit 1.5×": {"habit": 0.5},
    "habit 2×": {"habit": 1},
    "habit 3×, a cut": {"habit": 2, "band": -1.5},
    "lapsing": {"lapse": 0.005},
}
DESIGNS: dict[str, dict[str, Any]] = {
    "8,000 customers": {"customers": 8000, "change": [1.5]},
    "three arms": {"customers": 20_000, "change": [1.5, -1.5]},
}


def lasting_totals(market: CustomerMarket) -> pd.DataFrame:
    """Each arm's weekly fees and baskets in the long run, if everyone were given it."""
    spec = market.spec
    weeks, last = (20, 4) if spec.habit or spec.lapse else (1, 1)
    arms = zip(
        ("control", "high", "low"), (0, 1, -1), np.broadcast_to(spec.free_over, 3), strict=True
    )
    totals = {
        name: market.value(spec.fee + step * spec.band, weeks, free_over).tail(last).mean()
        for name, step, free_over in list(arms)[: spec.arms]
    }
    return pd.DataFrame(totals).T


def scored(analysis: fe.Analysis, values: pd.Series) -> dict[str, Any]:
    """The advice, against what each arm truly earns."""
    gains = values / values[analysis.response.control] - 1
    failed = analysis.checks.query("not passed").index.difference(["precision"])
    row = {"best": gains.max(), "flagged": len(failed) > 0, "earned": 0.0}
    row |= {"shipped": analysis.decision == "reallocate", "kept": analysis.decision == "keep"}
    if row["shipped"]:
        arm, gain = analysis.arms.loc[analysis.recommended_arm], gains[analysis.recommended_arm]
        row |= {"earned": gain, "covered": arm["share_low"] <= gain <= arm["share_high"]}
        row["claimed"] = arm["share"] * min(arm["expected"] / arm["gain"], 1)
    return row


def in_a_market(name: str, seed: int) -> list[dict[str, Any]]:
    """One test, judged for fees alone and with a commission. The log does not name the arms."""
    market = simulate_customers(
        seed=seed, **{"design": "ab", "before": 14} | (MARKETS | HARDER)[name]
    )
    log, totals, rows = market.orders().drop(columns="arm"), lasting_totals(market), []
    for objective, commission in {"profit": COMMISSION, "fee revenue": 0.0}.items():
        analysis = fe.analyze(
            log, **COLUMNS, assignments=market.assignments(), commission=commission
        )
        values = totals["fees"] + commission * totals["baskets"]
        rows.append({"market": name, "objective": objective} | scored(analysis, values))
    return rows


def by_visitor(seed: int) -> list[dict[str, Any]]:
    """A price test of 2 to 10 arms, with its size, shares, conversion and curve drawn at random."""
    rng = np.random.default_rng(seed)
    prices = np.geomspace(10, 10 * rng.uniform(1.5, 8), rng.integers(2, 11)).round(2)
    shares = (
        np.ones(len(prices))
        if rng.random() < 0.5
        else rng.permutation([4, *[1] * (len(prices) - 1)])
    )
    logs, elasticity, bend = np.log(prices / 10), rng.uniform(0.2, 1.3), rng.uniform(0, 0.4)
    odds = special.logit(10 ** rng.uniform(-2.2, -0.3)) - elasticity * logs - bend * logs**2
    chance = special.expit(odds + rng.normal(0, 0.05, len(prices)))
    visitors = rng.multinomial(int(10 ** rng.uniform(3.3, 5.3)), shares / shares.sum())
    table = pd.DataFrame(
        {"price": prices, "visitors": visitors, "buyers": rng.binomial(visitors, chance)}
    )
    roles = dict.fromkeys(("price", "fee", "arm"), "price")
    analysis = fe.analyze(table, **roles, quantity="buyers", exposure="visitors")
    score = scored(analysis, pd.Series(prices * chance, prices))
    return [{"market": "price tests by visitor", "objective": "fee revenue"} | score]


def looked_at_daily(arms: int, seed: int) -> list[dict[str, Any]]:
    """An A/A test of 28 days, read on each of them."""
    market = simulate_customers(seed=seed, design="ab", before=14, band=0.0, arms=arms)
    log, assignments, shipped, claimed = market.orders(), market.assignments(), False, False
    for day in range(15, 43):
        so_far = log[log["time"] < START + pd.Timedelta(days=day)].drop(columns=["order_id", "arm"])
        analysis = fe.analyze(so_far, **COLUMNS, assignments=assignments, commission=COMMISSION)
        gains = analysis.response.gains
        shipped |= analysis.decision == "reallocate"
        claimed |= bool((gains["low"] > 0).any() or (gains["high"] < 0).any())
    return [{"arms": arms, "ever_shipped": shipped, "ever_claimed": claimed}]


def as_designed(name: str, seed: int) -> list[dict[str, Any]]:
    """Size a test from four weeks, run it for that long, and see whether it decides."""
    change, customers = DESIGNS[name]["change"], DESIGNS[name]["customers"]
    spec = {"seed": seed, "customers": customers, "arms": len(change) + 1}
    past = simulate_customers(**spec, design="flat", days=28).orders()
    settings = COLUMNS | {"commission": COMMISSION}
    design = fe.design_customer_test(past, **settings, change=change, sensitivity=0.08)
    market = simulate_customers(**spec, design="ab", before=28, days=28 + design.days)
    assignments = market.assignments()
    assignments = assignments[assignments["customer_id"].isin(past["customer_id"])]
    analysis = fe.analyze(market.orders().drop(columns="arm"), **settings, assignments=assignments)
    figures = {"days": design.days, "promised": design.chance()}
    return [{"design": name, **figures, "decided": analysis.decision != "pilot"}]


def summary(runs: pd.DataFrame) -> pd.Series:
    """Counts, and the share of the best arm's gain that was earned."""
    shipped, best = runs[runs["shipped"]], runs["best"].sum()
    counts = {name: runs[name].sum() for name in ("shipped", "kept", "flagged")}
    figures = {
        "lost": (shipped["earned"] < 0).sum(),
        "covered": shipped["covered"].astype(float).mean(),
        "claimed": shipped["claimed"].mean(),
        "true_gain": shipped["earned"].mean(),
        "best_gain": runs["best"].mean(),
        "share_earned": runs["earned"].sum() / best if best > 0 else np.nan,
    }
    return pd.Series({"runs": len(runs)} | counts | figures, dtype=object)


def main() -> None:
    """Run every part. Each market of a part has seeds of its own."""
    options = read_options(__doc__, seeds=100, first=20_000)
    first, count = options.seeds.start, len(options.seeds)
    remembered = Memory(options.checkpoints, verbose=0).cache

    def run(task: Callable[..., Any], kinds: Iterable[Any], runs: int) -> pd.DataFrame:
        seeds = (
            (kind, first + 1000 * at + k) for at, kind in enumerate(kinds) for k in range(runs)
        )
        found = Parallel(options.jobs)(delayed(remembered(task))(*each) for each in seeds)
        return pd.DataFrame([row for rows in found for row in rows])

    visitors = pd.DataFrame([row for k in range(10 * count) for row in by_visitor(first + k)])
    tests = pd.concat(
        [run(in_a_market, MARKETS, count), run(in_a_market, HARDER, count // 4), visitors]
    )
    sound = tests[tests["market"].isin(MARKETS.keys() - {"broken"})]
    tables = {
        "pooled": sound.groupby("objective").apply(summary, include_groups=False),
        "markets": tests.groupby(["objective", "market"], sort=False).apply(
            summary, include_groups=False
        ),
        "a_a": run(looked_at_daily, (2, 3), count).groupby("arms").mean().assign(runs=count),
        "designs": run(as_designed, DESIGNS, 2 * count)
        .groupby("design")
        .mean()
        .assign(runs=2 * count),
    }
    results = {name: table.reset_index() for name, table in tables.items()}
    if options.reported:
        record("customer_tests", {"first_seed": first} | results)
    else:
        print(*(table.to_string() for table in results.values()), sep="\n\n")


if __name__ == "__main__":
    main()
