"""A test of 2 million customers and 20 million orders: `analyze` beside pandas with tea-tasting."""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.recording import record

CUSTOMERS, COMMISSION, REPEATS = 2_000_000, 0.15, 3
START = pd.Timestamp("2025-02-24")


def write_test(folder: Path, ids: str, customers: int) -> int:
    """Two weeks before a test of four, with 10 orders a customer. Returns the number of orders."""
    rng = np.random.default_rng(0)
    treated, rate = rng.random(customers) < 0.5, rng.gamma(1, 10.4 / 42, customers)
    names: Any = np.arange(customers)
    if ids == "text":
        names = pd.array(
            [f"c{number:012x}" for number in rng.permutation(8 * customers)[:customers]]
        )
    table = {
        "customer_id": names,
        "arm": np.where(treated, "high", "control"),
        "assigned_at": START,
    }
    pd.DataFrame(table).to_parquet(folder / "assignments.parquet")
    (folder / "orders").mkdir()
    orders = 0
    for week in range(-2, 4):
        dearer = treated & (week >= 0)
        who = rng.permutation(
            np.repeat(np.arange(customers), rng.poisson(7 * rate * 0.887**dearer))
        )
        seconds = np.sort(rng.integers(7 * 86_400, size=len(who))) + 7 * 86_400 * week
        log = {"customer_id": names[who], "time": START + pd.to_timedelta(seconds, "s")}
        log |= {"basket": rng.lognormal(3.1, 0.45, len(who)).round(2), "fee": 4 + 1.5 * dearer[who]}
        pd.DataFrame(log).to_parquet(folder / "orders" / f"week_{week + 2}.parquet")
        orders += len(who)
    return orders


def ours(folder: Path) -> float:
    """The decision and the table of arms. Returns the difference in revenue."""
    import fee_econ as fe

    columns = {"customer": "customer_id", "time": "time", "base": "basket", "fee": "fee"}
    assignments = folder / "assignments.parquet"
    analysis = fe.analyze(
        folder / "orders", **columns, assignments=assignments, commission=COMMISSION
    )
    assert analysis.recommended_arm == "high"
    return analysis.response.effects.loc[("revenue", "high"), "difference"]


def peer(folder: Path) -> float:
    """The same measures, summed by customer in pandas and compared by tea-tasting."""
    import tea_tasting as tt

    log = pd.read_parquet(folder / "orders")
    log = log.assign(orders=1, revenue=log["fee"] + COMMISSION * log["basket"])
    sums = log.groupby(["customer_id", log["time"] >= START])[
        ["orders", "basket", "fee", "revenue"]
    ].sum()
    table = pd.read_parquet(folder / "assignments.parquet").set_index("customer_id")[["arm"]]
    table = (
        table.join(sums.xs(True, level=1))
        .join(sums.xs(False, level=1).add_suffix("_before"))
        .fillna(0)
    )
    experiment = tt.Experiment(
        {name: tt.Mean(name, f"{name}_before") for name in ("orders", "fee", "revenue")},
        conversion=tt.Mean("ordered", "orders_before"),
        basket=tt.RatioOfMeans("basket", "orders"),
        split=tt.SampleRatio(),
        variant="arm",
    )
    result = experiment.analyze(
        table.assign(ordered=1.0 * (table["orders"] > 0)), control="control"
    )
    return result["revenue"].effect_size


def measured(tool: str, folder: Path) -> dict[str, float]:
    """One run in a process of its own, imports included."""
    command = [sys.executable, "-m", "benchmarks.customer_scale", "--run", tool, str(folder)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def main() -> None:
    """Time both tools in turn, for ids that are numbers and for ids that are text."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", nargs=2, help=argparse.SUPPRESS)
    if run := parser.parse_args().run:
        difference = {"fee_econ": ours, "pandas + tea-tasting": peer}[run[0]](Path(run[1]))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e9 if sys.platform == "darwin" else 1e6
        )
        print(
            json.dumps(
                {"cpu_seconds": time.process_time(), "peak_gb": peak, "difference": difference}
            )
        )
        return
    rows = []
    for ids in ("integer", "text"):
        with tempfile.TemporaryDirectory() as name:
            case = {"ids": ids, "orders": write_test(Path(name), ids, CUSTOMERS)}
            for tool in ("fee_econ", "pandas + tea-tasting") * REPEATS:
                rows.append(case | {"tool": tool} | measured(tool, Path(name)))
    runs = pd.DataFrame(rows).groupby(["ids", "orders", "tool"], as_index=False).median()
    record("customer_scale", {"customers": CUSTOMERS, "repeats": REPEATS, "runs": runs})


if __name__ == "__main__":
    main()
