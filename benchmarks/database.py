"""20 million orders from PostgreSQL to an hourly panel, beside the same rows in a file."""

from __future__ import annotations

import io
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import psycopg
import pyarrow.csv

from benchmarks import postgres
from benchmarks.aggregation import ORDERS, hourly_panel, order_log, write_parquet
from benchmarks.footprint import measure
from benchmarks.recording import record

TABLE = """create unlogged table orders (order_id bigint, ordered_at timestamp, total numeric(8, 2),
    service_fee numeric(8, 2), distance float8, city text, vertical text, payment text)"""


def fill(url: str, orders: int) -> None:
    with psycopg.connect(url) as database:
        database.execute(TABLE)
        with database.cursor().copy("copy orders from stdin (format csv)") as copy:
            for part in order_log(orders):
                options = pyarrow.csv.WriteOptions(include_header=False)
                pyarrow.csv.write_csv(part, text := io.BytesIO(), options)
                copy.write(text.getvalue())


def panel_of(source: str | Path) -> pd.DataFrame:
    return hourly_panel(source).frame.select_dtypes("number")


def main(orders: int = ORDERS) -> None:
    os.environ["PGPASSWORD"] = postgres.PASSWORD
    with postgres.server() as port, tempfile.TemporaryDirectory() as folder:
        url = f"postgresql://{postgres.USER}@127.0.0.1:{port}/postgres"
        fill(url, orders)
        write_parquet(file := Path(folder, "orders.parquet"), orders)
        runs = {
            "PostgreSQL": measure(panel_of, f"{url} select * from orders"),
            "Parquet": measure(panel_of, file),
        }
    queried, filed = (run.result for run in runs.values())
    results = {
        "orders": orders,
        "method": "One run each of fee_econ.aggregate on 8 columns, in a fresh process on one "
        "thread. The server ran on the same machine, and its time and memory are not counted.",
        "runs": [
            {"source": name, "cpu_seconds": run.cpu_seconds, "peak_gb": run.peak_gb}
            for name, run in runs.items()
        ],
        "peak_gb": runs["PostgreSQL"].peak_gb,
        "orders_counted": queried["quantity"].sum(),
        "largest_difference": np.abs(queried - filed).to_numpy().max(),
    }
    record("database", results)


if __name__ == "__main__":
    main()
