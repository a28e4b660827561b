"""What ten times the rows cost, in reading, aggregating and fitting."""

from __future__ import annotations

import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import fee_econ as fe
from benchmarks.aggregation import hourly_panel, order_log, write_parquet
from benchmarks.footprint import measure
from benchmarks.recording import record

REPEATS = 15
Job = Callable[[], object]


def _csv(folder: Path, rows: int) -> Path:
    path = folder / "orders.csv"
    pyarrow.csv.write_csv(pa.concat_tables(order_log(rows)), path)
    return path


def read_csv(folder: Path, rows: int) -> Job:
    return partial(fe.read_table, _csv(folder, rows), times="ordered_at")


def read_european_csv(folder: Path, rows: int) -> Job:
    orders = pa.concat_tables(order_log(rows)).to_pandas()
    orders.to_csv(folder / "orders.csv", sep=";", decimal=",", date_format="%d/%m/%Y %H:%M:%S")
    return partial(fe.read_table, folder / "orders.csv", times="ordered_at")


def aggregate_csv(folder: Path, rows: int) -> Job:
    return partial(hourly_panel, _csv(folder, rows))


def aggregate_parquet(folder: Path, rows: int) -> Job:
    write_parquet(folder / "orders.parquet", rows)
    return partial(hourly_panel, folder / "orders.parquet")


def fit_2sls(folder: Path, rows: int) -> Job:
    """With as many controls as the Talabat panel: 23 hours of day and 35 numbers."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 35))).add_prefix("x")
    features = [*frame, "hour"]
    fee, shock = rng.normal(size=(2, rows))
    quantity = 30 + frame["x0"] - fee + shock + rng.normal(size=rows)
    frame = frame.assign(hour=np.arange(rows) % 24, a=fee, q=quantity, p=90 - 2 * quantity + shock)
    panel = fe.MarketPanel(frame, "p", "q", "a", features, categorical="hour", simulated=True)
    return lambda: fe.TwoSLS().fit(panel).first_stage.partial_f


# Every log spans one year, so the panel is a fixed cost that keeps its ratios below ten.
TASKS = {
    "read a CSV": (read_csv, 500_000),
    "read a CSV with decimal commas and day-first dates": (read_european_csv, 200_000),
    "aggregate a CSV": (aggregate_csv, 500_000),
    "aggregate a Parquet file": (aggregate_parquet, 2_000_000),
    "fit 2SLS with 58 controls": (fit_2sls, 100_000),
}


def compare(prepare: Callable[[Path, int], Job], rows: int) -> dict[str, float]:
    """Seconds for `rows` and for ten times as many, taking turns after one run to warm up."""
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        jobs = prepare(Path(small), rows), prepare(Path(large), 10 * rows)
        jobs[0]()
        seconds = np.median([[_timed(job) for job in jobs] for _ in range(REPEATS)], axis=0)
    (cpu, user, wall), (cpu_tenfold, user_tenfold, wall_tenfold) = seconds
    return {
        "cpu_seconds": cpu,
        "cpu_seconds_tenfold": cpu_tenfold,
        "cpu_ratio": cpu_tenfold / cpu,
        "user_cpu_ratio": user_tenfold / user,
        "wall_ratio": wall_tenfold / wall,
    }


def _timed(job: Job) -> np.ndarray:
    def clocks() -> np.ndarray:
        user = resource.getrusage(resource.RUSAGE_SELF).ru_utime
        return np.array([time.process_time(), user, time.perf_counter()])

    before = clocks()
    job()
    return clocks() - before


def main() -> None:
    table = pd.DataFrame(
        {"task": task, "rows": rows, **measure(compare, prepare, rows).result}
        for task, (prepare, rows) in TASKS.items()
    )
    record(
        "scaling",
        {
            "method": f"Median of {REPEATS} runs on one thread, at each size and at ten times it. "
            "CPU time includes the kernel's, spent mostly on supplying memory; user time does not.",
            "tasks": table,
            "largest_cpu_ratio": table["cpu_ratio"].max(),
            "largest_user_cpu_ratio": table["user_cpu_ratio"].max(),
        },
    )


if __name__ == "__main__":
    main()
