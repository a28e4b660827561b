"""Delta, Iceberg and Hudi tables, whose folders keep the files that a later write replaced.

A Delta table's log is followed. The others are refused, since all their files are too many rows.
The deltalake library is not used: it weighs 130 MB, and refuses a log that only lists its files.
"""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import pyarrow.parquet as pq

from fee_econ.data.reading.chunks import Notes
from fee_econ.data.reading.files import Blob, reading_as, unpack
from fee_econ.data.reading.folders import files_under, is_clutter
from fee_econ.errors import DataError
from fee_econ.storage import PathLike

_MARKS = {"_delta_log/*": "Delta", "metadata/*.metadata.json": "Iceberg", ".hoodie/*": "Hudi"}
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
# Features that leave the listed files' rows as they are, or that are refused only where used.
_UNDERSTOOD = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview",
    "v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview",
    "variantShredding", "variantShredding-preview",
}  # fmt: skip


def _refusal(table: Path, what: str) -> DataError:
    return DataError(
        f"{table} is {what}, so its files alone would give the wrong rows. Export its current "
        "rows as Parquet or CSV, or read it with its own library and pass the frame."
    )


def _delta_actions(table: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then of each later commit."""
    log = table / "_delta_log"
    parts: dict[tuple[int, int], list[Path]] = {}
    for file in log.iterdir():
        if name := _CHECKPOINT.fullmatch(file.name):
            parts.setdefault((int(name[1]), int(name[2] or 1)), []).append(file)
    start = max((key for key, files in parts.items() if len(files) == key[1]), default=(-1, 0))
    for file in parts.get(start, ()):
        held = {"add", "metaData", "protocol", "sidecar"} & set(pq.read_schema(file).names)
        yield pq.read_table(file, columns=sorted(held)).to_pylist()
    commits = {int(file.stem): file for file in log.glob("*.json") if file.stem.isdigit()}
    for version in range(start[0] + 1, max(start[0], 0, *commits) + 1):
        if version not in commits:
            raise _refusal(table, f"a Delta table whose log lacks version {version}")
        yield [json.loads(line) for line in commits[version].read_bytes().splitlines() if line]


def _place(table: Path, address: str) -> Path:
    """Where a log's entry lies. It is a URI, and is relative to the table unless it says not."""
    path = url2pathname(urlsplit(address).path) if address.startswith("file:") else unquote(address)
    return _real(table / path)


def _real(file: Path) -> Path:
    return file.parent.resolve() / file.name


def _current_delta_files(table: Path) -> dict[Path, dict[str, str]]:
    """Each current file, and the value of each column that it may lack. Blank is null."""
    added: dict[Path, dict[str, Any]] = {}
    described: dict[str, Any] = {}
    needs: set[str] = set()
    with reading_as(f"The log of {table}", "a Delta log"):
        for actions in _delta_actions(table):
            # A commit may remove and add one file, and the order of its lines means nothing.
            for action in sorted(actions, key=lambda action: not action.get("remove")):
                if action.get("sidecar"):
                    raise _refusal(table, "a Delta table with its log in sidecar files")
                if removed := action.get("remove"):
                    added.pop(_place(table, removed["path"]), None)
                if file := action.get("add"):
                    added[_place(table, file["path"])] = file
                if protocol := action.get("protocol"):
                    needs = set(protocol.get("readerFeatures") or ()) - _UNDERSTOOD
                described = action.get("metaData") or described
        settings = dict(described.get("configuration") or {})
        # Files that were written before a column was added do not have it.
        fields = json.loads(described.get("schemaString") or "{}").get("fields", ())
        blank = {field["name"]: "" for field in fields}
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _refusal(table, "a Delta table with column mapping")
    if any(file.get("deletionVector") for file in added.values()):
        raise _refusal(table, "a Delta table with deletion vectors")
    if needs:
        raise _refusal(table, f"a Delta table with the feature {min(needs)}")
    for path, file in added.items():
        if not path.is_file():
            raise _refusal(table, f"a Delta table that lacks its file {unquote(file['path'])}")
    return {
        path: blank | {k: v or "" for k, v in dict(file.get("partitionValues") or {}).items()}
        for path, file in added.items()
    }


class Lakes:
    """Finds the files of some paths, going by the log of any table that they hold or lie in.

    Attributes
    ----------
    constants
        For each file that a log lists, the value of each column that it may lack.
    """

    def __init__(self) -> None:
        self.constants: dict[Path | None, dict[str, str]] = {}
        self._files_of = cache(_current_delta_files)
        self._table_of = cache(self._find_table)
        self._skipped: Counter[Path] = Counter()

    def _find_table(self, folder: Path) -> Path | None:
        for mark, kind in _MARKS.items():
            if any(folder.glob(mark)):
                if kind != "Delta":
                    raise _refusal(folder, f"a table in the {kind} format, which keeps old files")
                return folder
        return self._table_of(folder.parent) if folder.parent != folder else None

    def _walk(self, folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
        """The files under `folder`. A whole table is what its log lists, wherever that lies."""
        found = {_real(file): file for file in files_under(folder, suffixes)}
        top = folder.resolve()
        for table in sorted({file.parent.parent for file in top.glob("**/_delta_log/*")}):
            if table != top and is_clutter((*table.relative_to(top).parts, "")):
                continue
            listed = self._files_of(table)
            for file in [file for file in found if table in file.parents and file not in listed]:
                self._skipped[table] += 1
                del found[file]
            for file, constants in listed.items():
                found[file] = folder / file.relative_to(top) if top in file.parents else file
                self.constants[found[file]] = constants
        return sorted(found.values())

    def _counts(self, path: Path | None) -> bool:
        """Whether a file that was reached without its table's folder is one of that table's."""
        if path is None or path in self.constants or path.suffix != ".parquet":
            return True
        if (table := self._table_of(_real(path).parent)) is None:
            return True
        if (constants := self._files_of(table).get(_real(path))) is None:
            self._skipped[table] += 1
            return False
        self.constants[path] = constants
        return True

    def blobs(self, paths: Sequence[PathLike], notes: Notes) -> list[Blob]:
        """The plain files of `paths`, less those that a table around them does not count."""
        blobs = [blob for path in dict.fromkeys(paths) for blob in unpack(path, walk=self._walk)]
        # One file, named alone, is what was asked for whatever lies around it.
        if len(blobs) > 1 or not os.path.isfile(paths[0]):  # noqa: PTH113
            blobs = [blob for blob in blobs if self._counts(blob.path)]
        for table, count in self._skipped.items():
            if not blobs:
                raise DataError(
                    f"The Delta table {table} has replaced or deleted these files. Name the "
                    "table's folder to read its current rows."
                )
            notes.add(f"Files that the Delta table {table.name} does not list: {count:,} skipped.")
        return blobs
