"""Runs a job in a fresh one-threaded process, and reports its time and peak memory."""

from __future__ import annotations

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Footprint(NamedTuple):
    """The job's result and seconds, and the peak resident memory of its whole process."""

    result: Any
    cpu_seconds: float
    wall_seconds: float
    peak_gb: float


def _peak_gb() -> float:
    # getrusage would include the parent's peak, which a new process inherits on Linux.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _run(job: Callable[..., Any], arguments: tuple[Any, ...]) -> Footprint:
    import pyarrow

    pyarrow.set_cpu_count(1)
    cpu, wall = time.process_time(), time.perf_counter()
    result = job(*arguments)
    return Footprint(result, time.process_time() - cpu, time.perf_counter() - wall, _peak_gb())


def measure(job: Callable[..., Any], *arguments: Any) -> Footprint:
    """Run ``job(*arguments)``. Imports at the top of the job's module are not timed. Linux only."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, job, arguments).result()
