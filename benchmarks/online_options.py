"""The command-line options that the online studies share. None of them changes a result."""

from __future__ import annotations

import argparse
from typing import Any


def fan_out(description: str | None) -> dict[str, Any]:
    """Keyword arguments for ``run_experiment``, from the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", dest="n_jobs", type=int, default=1, help="processes to use")
    parser.add_argument("--cluster", help="the address of a Dask scheduler")
    parser.add_argument("--checkpoint", help="a folder from which an interrupted study resumes")
    return vars(parser.parse_args())
