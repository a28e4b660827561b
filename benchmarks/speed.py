"""`analyze` on 56 days of hours: 200 markets beside one ``fepois``, and 2,000 with the report."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.footprint import measure
from benchmarks.recording import record

DAYS, REPEATS = 56, 3


def write_files(folder: Path, markets: int) -> int:
    """Write the log and its calendar, and return the number of orders."""
    import fee_econ as fe

    world = fe.data.simulate_world("cities", 1000, cities=markets, days=DAYS, size=20)
    log = world.orders()
    log.to_parquet(folder / "orders.parquet")
    world.cells[["ordered_at", "city", "posted"]].to_parquet(folder / "calendar.parquet")
    return len(log)


def ours(folder: Path, report: bool = False) -> dict[str, Any]:
    """From the files to the decision and next week's schedule, and perhaps the report."""
    import fee_econ as fe

    roles = {"time": "ordered_at", "price": "total", "fee": "fee", "every": "1h", "by": "city"}
    analysis = fe.analyze(
        folder / "orders.parquet", **roles, calendar=folder / "calendar.parquet", posted="posted"
    )
    assert analysis.decision == "reallocate" and len(analysis.schedule)
    if report:
        fe.write_report(analysis, folder / "report.html")
    return {"slope": analysis.response.semi_elasticity}


def by_hand(folder: Path) -> dict[str, Any]:
    """Count each market's orders by the hour in pandas, and fit one Poisson regression."""
    import pandas as pd
    import pyfixest

    log, cells = (pd.read_parquet(folder / f"{name}.parquet") for name in ("orders", "calendar"))
    counts = log.groupby([log["ordered_at"].dt.floor("h"), "city"], observed=True).size()
    cells = cells.join(counts.rename("n"), on=["ordered_at", "city"]).fillna({"n": 0})
    times = cells["ordered_at"].dt
    cells = cells.assign(fee=cells["posted"], hour=times.hour, day=times.day_of_year)
    fit = pyfixest.fepois("n ~ fee | city^hour + city^day", cells, {"CRV1": "city"})
    return {"slope": fit.coef()["fee"]}


def race(folder: Path) -> dict[str, Any]:
    """Both jobs in turn, each in a fresh process."""
    orders = measure(write_files, folder, 200).result
    rounds = [[measure(job, folder) for job in (ours, by_hand)] for _ in range(REPEATS)]
    runs = [
        {
            "method": name,
            "cpu_seconds": np.median([run.cpu_seconds for run in own]),
            "peak_gb": max(run.peak_gb for run in own),
            "semi_elasticity": own[0].result["slope"],
        }
        for name, own in zip(
            ("analyze", "pandas and fepois"), zip(*rounds, strict=True), strict=True
        )
    ]
    return {"markets": 200, "orders": orders, "repeats": REPEATS, "runs": runs}


def large(folder: Path) -> dict[str, Any]:
    """One run, with the report."""
    orders = measure(write_files, folder, 2000).result
    run = measure(ours, folder, True)
    return {
        "markets": 2000,
        "orders": orders,
        "cpu_seconds": run.cpu_seconds,
        "peak_gb": run.peak_gb,
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        record("speed", {"days": DAYS, "race": race(Path(name)), "large": large(Path(name))})


if __name__ == "__main__":
    main()
