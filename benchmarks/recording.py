"""Writes a study's results to ``book/recorded/``, where the book reads them."""

from __future__ import annotations

import json
import math
import os
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.report.sources import RECORDED
from fee_econ.storage import file_sha256, write_text


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value


def _hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores, {models[0] if models else platform.machine()}, no GPU used"


def record(
    study: str,
    results: Mapping[str, Any],
    *,
    data: str = "simulated",
    data_file: Path | None = None,
    profile: str = "paper",
) -> None:
    """Store estimates and summary curves (never rows of data) for ``benchmarks/<study>.py``.

    A frame is stored as a list of rows, and a number that is not finite as null.
    """
    header = {
        "command": f"python -m benchmarks.{study}",
        "profile": profile,
        "data": data,
        "data_sha256": file_sha256(data_file) if data_file else None,
        "hardware": _hardware(),
    }
    # One line an entry keeps the file small and its diffs readable.
    entries = [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in _plain(results).items()]
    lines = [f" {json.dumps(key)}: {json.dumps(value)}," for key, value in header.items()]
    text = "\n".join(["{", *lines, ' "results": {', ",\n".join(entries), " }", "}", ""])
    write_text(RECORDED / f"{study}.json", text)
    print(text)
