"""Which files in a folder hold data. Imports nothing heavy."""

from __future__ import annotations

import os
import re
from pathlib import Path

from fee_econ.errors import DataNotFoundError

PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")
TEXT = (".csv", ".tsv", ".tab", ".txt")
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
TABLES = (*TEXT, *WORKBOOKS, ".parquet", ".pq", ".dta")


def is_clutter(parts: tuple[str, ...]) -> bool:
    """Whether a relative path is hidden, a lock file, a job's marker or a read-me."""
    # A folder such as _day=1 is a partition.
    own = [*(part for part in parts[:-1] if not re.match("_.*=", part)), parts[-1]]
    hidden = any(part.startswith((".", "~$", "_")) for part in own)
    return hidden or parts[-1].casefold().startswith(("readme", "license", "licence"))


def files_under(folder: Path, suffixes: tuple[str, ...] = (*TABLES, *PACKED)) -> list[Path]:
    """The data files in `folder` and below it, sorted. An unreadable folder is an error."""

    def refuse(error: OSError) -> None:
        raise DataNotFoundError(
            f"Cannot read the folder {error.filename}: {error.strerror}. Check its permissions."
        ) from error

    found = [Path(at, name) for at, _, names in os.walk(folder, onerror=refuse) for name in names]
    return sorted(
        path
        for path in found
        if path.suffix.casefold() in suffixes and not is_clutter(path.relative_to(folder).parts)
    )
