"""Says on standard error what a slow step is doing, so that a long run does not seem to hang."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

SWITCH = "FEE_ECON_PROGRESS"
QUIET_SECONDS, _LONGEST_SILENCE = 3.0, 30.0
_steps: ContextVar[list[str] | None] = ContextVar("steps", default=None)


def _shown() -> bool:
    if (asked := os.environ.get(SWITCH)) is not None:
        return asked not in ("", "0")
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _report(steps: list[str], done: threading.Event) -> None:
    """Name the innermost step whenever it has changed, and now and then if it has not."""
    start = said_at = time.monotonic()
    said = None
    while not done.wait(QUIET_SECONDS):
        now, doing = time.monotonic(), steps[-1]
        if doing != said or now - said_at > _LONGEST_SILENCE:
            with suppress(OSError, ValueError):
                print(
                    f"fee-econ: {doing} ({now - start:.0f} s so far)", file=sys.stderr, flush=True
                )
            said, said_at = doing, now


@contextmanager
def step(doing: str) -> Iterator[None]:
    """Work that may be slow, such as "reading the log". Quick work says nothing."""
    if (steps := _steps.get()) is not None:
        steps.append(doing)
        try:
            yield
        finally:
            steps.pop()
    elif _shown():
        token, done = _steps.set(steps := [doing]), threading.Event()
        threading.Thread(target=_report, args=(steps, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()
            _steps.reset(token)
    else:
        yield
