"""20 million orders in Parquet to an hourly panel with category shares, beside pandas."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.footprint import measure
from benchmarks.recording import record
from fee_econ.data.orders.aggregation import aggregate
from fee_econ.panel import MarketPanel

ORDERS = 20_000_000
REPEATS = 3
LEVELS = {"city": 20, "vertical": 7, "payment": 4}
MEANS = ["total", "service_fee", "distance"]

Job = Callable[[Path], pd.DataFrame]


def order_log(orders: int, days: int = 365, part: int = 1_000_000) -> Iterator[pa.Table]:
    """Random orders in time order, a part at a time."""
    rng = np.random.default_rng(0)
    start, span = np.datetime64("2025-01-01", "s"), days * 86_400
    for done in range(0, orders, part):
        n = min(part, orders - done)
        seconds = rng.integers(span * done // orders, span * (done + n) // orders, n)
        yield pa.table(
            {
                "order_id": np.arange(done, done + n),
                "ordered_at": start + np.sort(seconds).astype("timedelta64[s]"),
                "total": rng.lognormal(3.2, 0.5, n).round(2),
                "service_fee": rng.uniform(0, 6, n).round(2),
                "distance": rng.gamma(2, 1.5, n).round(1),
                **{
                    name: pa.array([f"{name} {level:02d}" for level in range(count)]).take(
                        (count * rng.random(n) ** 2).astype(int)
                    )
                    for name, count in LEVELS.items()
                },
            }
        )


def write_parquet(path: Path, orders: int, days: int = 365) -> None:
    """Write `order_log` without holding it whole."""
    with pq.ParquetWriter(path, next(order_log(10)).schema) as writer:
        for part in order_log(orders, days):
            writer.write_table(part)


def hourly_panel(path: Path | str) -> MarketPanel:
    """The job, as a user would write it."""
    features = ["distance", *LEVELS]
    return aggregate(path, "ordered_at", "total", "service_fee", features=features, simulated=True)


def with_fee_econ(path: Path) -> pd.DataFrame:
    return hourly_panel(path).frame.set_index("ordered_at")


def with_pandas(path: Path, read_dictionary: list[str] | None = None) -> pd.DataFrame:
    columns = ["ordered_at", *MEANS, *LEVELS]
    orders = pd.read_parquet(path, columns=columns, read_dictionary=read_dictionary)
    hours = orders.pop("ordered_at").dt.floor("h")
    groups = pd.get_dummies(orders, columns=list(LEVELS), prefix_sep="=").groupby(hours)
    return groups.mean().assign(quantity=groups.size())


def with_pandas_categoricals(path: Path) -> pd.DataFrame:
    return with_pandas(path, list(LEVELS))


def race(path: Path, ours: Job, plain: Job, with_categoricals: Job) -> dict[str, Any]:
    """The time and memory of three jobs that turn the file at `path` into the same panel."""
    jobs = {
        "fee_econ.aggregate": ours,
        "pandas": plain,
        "pandas, text read as categoricals": with_categoricals,
    }
    # Taking turns spreads any other load on the machine over all three.
    rounds = [{name: measure(job, path) for name, job in jobs.items()} for _ in range(REPEATS)]
    own, theirs = (rounds[0][name].result for name in ("fee_econ.aggregate", "pandas"))
    table = pd.DataFrame(
        {
            "method": name,
            "cpu_seconds": np.median([run[name].cpu_seconds for run in rounds]),
            "wall_seconds": np.median([run[name].wall_seconds for run in rounds]),
            "peak_gb": max(run[name].peak_gb for run in rounds),
        }
        for name in jobs
    )
    table["cpu_relative_to_ours"] = table["cpu_seconds"] / table["cpu_seconds"][0]
    return {
        "method": f"Median of {REPEATS} runs, each in a fresh process on one thread, from the "
        "file to the panel. pandas uses get_dummies and groupby.",
        "hours": len(own),
        "share_columns": sum(LEVELS.values()),
        "runs": table,
        "speedup": table["cpu_relative_to_ours"][1],
        "peak_gb": table["peak_gb"][0],
        "largest_difference": np.abs(own[theirs.columns].to_numpy() - theirs.to_numpy()).max(),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "orders.parquet")
        write_parquet(path, ORDERS)
        results = race(path, with_fee_econ, with_pandas, with_pandas_categoricals)
    record("aggregation", {"orders": ORDERS} | results)


if __name__ == "__main__":
    main()
