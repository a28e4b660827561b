"""`fee-econ policy` under kills at random moments, and the cost of a day as history grows.

It forks and sends signals, so it needs Linux or macOS.
"""

from __future__ import annotations

import io
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.recording import record
from fee_econ.cli import main as command_line
from fee_econ.online import load_policy
from fee_econ.online.models.history import ID_DAYS
from fee_econ.online.models.reports import Reports

KILLS, MARKETS = 200, 200
FIRST_DAY = pd.Timestamp("2025-01-01")


def run(line: str) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        if command_line(["policy", *line.split()]):
            raise RuntimeError(errors.getvalue())


def start(markets: int) -> None:
    names = " ".join(f"m{number}" for number in range(markets))
    run(
        "start state --min-fee 1 --max-fee 8 --initial-fee 3 --holdout 0.1 --time at "
        f"--order-id id --by city --markets {names}"
    )


def fees_command(day: int) -> str:
    return f"fees state --date {FIRST_DAY + pd.Timedelta(days=day):%F} --out fees.csv"


def write_orders(day: int) -> int:
    rng, fees = np.random.default_rng(day), pd.read_csv("fees.csv")
    log = fees.loc[fees.index.repeat(rng.poisson(50 * np.exp(-0.2 * fees["posted_fee"])))]
    log.assign(id=day * 10**7 + np.arange(len(log))).to_csv("orders.csv", index=False)
    return len(log)


def killed(line: str, after: float, in_save: bool) -> bool:
    """Run a command in a child, and kill it so long after its start or the start of its save."""
    if not (child := os.fork()):
        try:
            run(line)
        finally:
            os._exit(0)
    while in_save and not any(Path().glob(".state.*.part")):
        if os.waitpid(child, os.WNOHANG)[0]:
            return False
    time.sleep(after)
    os.kill(child, signal.SIGKILL)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


def kill_study() -> dict[str, int]:
    """After each kill the state must be as before the command or as after, and a rerun end it."""
    rng, state = np.random.default_rng(1000), Path("state")
    counts = dict.fromkeys(("kills", "before", "after", "during_a_write", "faults"), 0)
    start(2)
    day = orders = 0
    while counts["kills"] < KILLS:
        for line in (fees_command(day), "observe state orders.csv"):
            orders += write_orders(day) if line.startswith("observe") else 0
            before, began = state.read_bytes(), time.perf_counter()
            run(line)
            took, after, fees = (
                time.perf_counter() - began,
                contents(),
                Path("fees.csv").read_text(),
            )
            for attempt in range(10):
                state.write_bytes(before)
                # A save is brief, so half the kills are aimed at it.
                aimed = bool(attempt % 2)
                delay = rng.uniform(0, 0.002 if aimed else 1.5 * took)
                if counts["kills"] == KILLS or not killed(line, delay, aimed):
                    continue
                counts["kills"] += 1
                counts["during_a_write"] += any(Path().glob(".state.*.part"))
                untouched = state.read_bytes() == before
                whole = untouched or contents() == after
                counts["before" if untouched else "after"] += 1
                run(line)
                same = contents() == after and Path("fees.csv").read_text() == fees
                counts["faults"] += not (whole and same)
            run(line)
        day += 1
    return counts | {"orders_sent": orders, "orders_counted": int(load_policy(state).orders)}


def contents() -> tuple[str, str, float]:
    policy = load_policy("state")
    return policy.audit_log.to_frame().to_csv(), policy.pending.to_csv(), policy.exploration_cost


def with_history(days: int) -> None:
    """A state with so many days behind it, made from copies of a first week that was run."""
    policy = load_policy("week")
    history, rng = policy._history, np.random.default_rng(0)
    copies, rows = np.divmod(np.arange(days * 24 * MARKETS), len(history))
    history.columns = {name: values[rows] for name, values in history.columns.items()}
    history.features = {name: values[rows] for name, values in history.features.items()}
    history["day"][:] += 7 * copies
    history["seconds"][:] += 7 * 86_400 * copies
    history["quantity"][:] = rng.poisson(50 * np.exp(-0.2 * history["fee"]))
    history["paid"][:] = history["quantity"] * history["fee"]
    recent = np.arange(len(history))[-ID_DAYS * 24 * MARKETS :]
    rounds = recent.repeat(history["quantity"][recent].astype(int))
    ids = rng.integers(2**63, size=len(rounds), dtype=np.uint64)
    outcomes = history.outcomes(rounds) / history["quantity"][rounds]
    history.reports = Reports(ids, rounds, outcomes, np.full(len(ids), -1, np.int16))
    history.drop_oldest(max(len(history) - policy.keep, 0))
    policy.save("state")


def timed(line: str) -> np.ndarray:
    """The elapsed and processor seconds of a command in a process of its own, imports included."""

    def clocks() -> np.ndarray:
        return np.array(
            [time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])]
        )

    began = clocks()
    command = [sys.executable, "-m", "fee_econ", "policy", *line.split()]
    subprocess.run(command, check=True, capture_output=True)
    return clocks() - began


def cost_study() -> list[dict[str, float]]:
    start(MARKETS)
    for day in range(7):
        run(fees_command(day))
        write_orders(day)
        run("observe state orders.csv")
    Path("state").rename("week")
    rows = []
    for days in (365, 730):
        with_history(days)
        seconds = timed(fees_command(days))
        orders = write_orders(days)
        seconds += timed("observe state orders.csv")
        rows.append(
            {
                "days_of_history": days,
                "orders_a_day": orders,
                "seconds": seconds[0],
                "cpu_seconds": seconds[1],
                "state_megabytes": Path("state").stat().st_size / 1e6,
            }
        )
    return rows


def main() -> None:
    results = {"markets": MARKETS}
    for name, study in (("kills", kill_study), ("day", cost_study)):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            results[name] = study()
    record("online_cron", results)


if __name__ == "__main__":
    main()
