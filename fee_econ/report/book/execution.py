"""Runs notebooks side by side, each by papermill in this environment's own kernel."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from fee_econ import progress
from fee_econ.errors import BuildError
from fee_econ.report.book.chapters import OPTIONAL_PACKAGES, Chapter

_KERNEL = "fee-econ-build"
_COLOUR_CODES = re.compile(r"\x1b\[[0-9;]*m")
_ABSENT = re.compile(r"ModuleNotFoundError: No module named '(\w+)'")


class Executed(NamedTuple):
    """A notebook with its outputs, or else the optional package that it lacks; and its time."""

    notebook: dict[str, Any] | None
    lacks: str | None
    seconds: float


def _environment(scratch: Path, jobs: int) -> dict[str, str]:
    """Registers this interpreter as a kernel, since "python3" may be another environment's."""
    kernel = scratch / "kernels" / _KERNEL
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "fee_econ", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec), encoding="utf-8")
    # On many small matrices, OpenBLAS's threads are ten times slower than one if a core is busy.
    share = max((os.cpu_count() or 1) // jobs, 1)
    threads = {"OMP_NUM_THREADS": str(share), "OPENBLAS_NUM_THREADS": "1"}
    own = {"JUPYTER_PATH": str(scratch), "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    return threads | dict(os.environ) | own | {progress.SWITCH: "0"}


def _outcome(chapter: Chapter, output: Path, exit_code: int, seconds: float) -> Executed:
    """The notebook, if every cell ran. Papermill calls it a success when one calls `sys.exit`."""
    cells = json.loads(output.read_text(encoding="utf-8"))["cells"] if output.exists() else []
    for position, cell in enumerate(_own_cells(cells), 1):
        status = cell["metadata"].get("papermill", {}).get("status")
        if cell["cell_type"] != "code" or status not in ("running", "failed"):
            continue
        errors = [out for out in cell.get("outputs", ()) if out["output_type"] == "error"]
        what = f"{errors[0]['ename']}: {errors[0]['evalue']}" if errors else "The kernel died."
        if (absent := _ABSENT.match(what)) and absent[1] in OPTIONAL_PACKAGES:
            return Executed(None, absent[1], seconds)
        if what.startswith("SystemExit"):
            what += "\nIt called sys.exit(), so the rest of the notebook never ran."
        source = "\n".join(f"    {line}" for line in "".join(cell["source"]).splitlines()[:12])
        raise BuildError(
            f"{chapter.path.name} failed in cell {position}:\n{source}\n"
            f"{_COLOUR_CODES.sub('', what)}"
        )
    if exit_code:
        log = output.with_suffix(".log").read_text(encoding="utf-8", errors="replace")
        tail = "\n".join(log.strip().splitlines()[-3:])
        raise BuildError(f"{chapter.path.name} could not be run:\n{tail}")
    return Executed(_cleaned(output), None, seconds)


def _never_began(output: Path) -> bool:
    """Whether the kernel died on starting, as when another took its port. It deserves a retry."""
    return b"Kernel died before replying" in output.with_suffix(".log").read_bytes()


def _own_cells(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Without papermill's additions, which hold local paths."""
    added = {"injected-parameters", "papermill-error-cell-tag"}
    return [cell for cell in cells if not added & set(cell["metadata"].get("tags", ()))]


def _cleaned(output: Path) -> dict[str, Any]:
    notebook = json.loads(output.read_text(encoding="utf-8"))
    notebook["cells"] = _own_cells(notebook["cells"])
    notebook["metadata"].pop("papermill", None)
    for cell in notebook["cells"]:
        cell["metadata"].pop("papermill", None)
        cell["metadata"].pop("execution", None)
    return notebook


def execute(
    chapters: Sequence[Chapter], values: Mapping[str, Any], jobs: int
) -> Generator[tuple[Chapter, Executed], None, None]:
    """Yield each notebook as it finishes. A failure or an interruption stops the others."""
    waiting = list(chapters)
    retried: set[Path] = set()
    running: dict[subprocess.Popen[bytes], tuple[Chapter, float]] = {}
    with tempfile.TemporaryDirectory(prefix="fee-econ-", ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)
        environment = _environment(scratch, max(min(jobs, len(waiting)), 1))
        try:
            while waiting or running:
                while waiting and len(running) < jobs:
                    chapter = waiting.pop(0)
                    running[_start(chapter, values, scratch, environment)] = (
                        chapter,
                        time.monotonic(),
                    )
                time.sleep(0.05)
                for process in [process for process in running if process.poll() is not None]:
                    chapter, started = running.pop(process)
                    output, seconds = scratch / chapter.path.name, time.monotonic() - started
                    if process.returncode and chapter.path not in retried and _never_began(output):
                        retried.add(chapter.path)
                        waiting.append(chapter)
                        continue
                    yield chapter, _outcome(chapter, output, process.returncode, seconds)
        finally:
            for process in running:
                process.terminate()
            for process in running:
                try:
                    process.wait(10)
                except subprocess.TimeoutExpired:
                    process.kill()


def _start(
    chapter: Chapter, values: Mapping[str, Any], scratch: Path, environment: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    output = scratch / chapter.path.name
    command = [sys.executable, "-m", "papermill", str(chapter.path), str(output), "-k", _KERNEL]
    if given := chapter.accepted(values):
        command += ["-y", yaml.safe_dump(given)]
    with output.with_suffix(".log").open("wb") as log:
        return subprocess.Popen(
            [*command, "--no-progress-bar", "--start-timeout", "180"],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=environment,
        )
