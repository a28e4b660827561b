"""Atomic writes, and the versioned container that saved policies and fits use.

The container is a safetensors file: named arrays, and a JSON header with the kind of object, its
format version and a SHA-256 of the contents. Opening one runs no code.
"""

from __future__ import annotations

import errno
import hashlib
import json
import os
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from fee_econ.errors import DataNotFoundError, FeeEconError, StorageError

PathLike: TypeAlias = str | os.PathLike[str]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows and some network drives cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _take_over(scratch: Path, old: os.stat_result) -> None:
    """Give `scratch` the group, owner and mode of the file that it replaces, as far as allowed."""
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(scratch, owner, old.st_gid)
    with suppress(OSError):
        scratch.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds.

    A link is followed, and a file that is there already keeps its mode and owner.
    """
    named = Path(path).expanduser()
    try:
        target, old = Path(os.path.realpath(named)), None
        with suppress(FileNotFoundError):
            old = named.stat()
        if old and not stat.S_ISREG(old.st_mode):
            raise OSError("it is a folder, a pipe or a device")
        scratch = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}.part{named.suffix}")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            if old:
                scratch.touch(0o600)  # What is private must not be open while it is written.
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if old:
                _take_over(scratch, old)
            scratch.replace(target)
            _sync_folder(target.parent)
        finally:
            scratch.unlink(missing_ok=True)
    except FeeEconError:
        raise
    except OSError as error:
        remedy = "Make room" if error.errno in _NO_ROOM else "Choose a file that you may write"
        raise StorageError(f"Cannot write {named}: {error.strerror or error}. {remedy}.") from error


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def file_sha256(path: PathLike) -> str:
    """The SHA-256 of a file, read in pieces."""
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class Archive(NamedTuple):
    """What a saved file holds."""

    version: int
    state: dict[str, Any]
    arrays: dict[str, NDArray[Any]]


def _checksum(header: str, arrays: Mapping[str, NDArray[Any]]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype.name}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def save_archive(
    path: PathLike,
    kind: str,
    version: int,
    state: Mapping[str, Any],
    arrays: Mapping[str, NDArray[Any]],
) -> None:
    """Write JSON-ready `state` and numeric `arrays` atomically as a `kind` of format `version`."""
    packed = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    header = json.dumps({"kind": kind, "version": version, "state": state})
    payload = save(packed, metadata={"fee_econ": header, "sha256": _checksum(header, packed)})
    with atomic_path(path) as scratch:
        scratch.write_bytes(payload)


def archive_kind(path: PathLike) -> str | None:
    """The kind that a saved file declares, unchecked. None if it is absent or unreadable."""
    try:
        with safe_open(Path(path).expanduser(), framework="numpy") as stored:
            return json.loads(stored.metadata()["fee_econ"])["kind"]
    except (SafetensorError, OSError, KeyError, TypeError, ValueError):
        return None


def load_archive(path: PathLike, kind: str, newest: int) -> Archive:
    """Read what `save_archive` wrote; refuse damage, another kind, or a version past `newest`."""
    source = Path(path).expanduser()
    try:
        source.open("rb").close()
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise DataNotFoundError(f"There is no saved {kind} at {source}. Check the path.") from None
    except OSError as error:
        raise DataNotFoundError(
            f"Cannot read {source}: {str(error.strerror).lower()}. Check its owner and mode."
        ) from error
    damaged = f"{source} is damaged or is not a saved {kind}. Restore it from a backup."
    try:
        with safe_open(source, framework="numpy") as stored:
            metadata = stored.metadata()
            arrays = {name: stored.get_tensor(name).copy() for name in stored.keys()}  # noqa: SIM118
        text, checksum = metadata["fee_econ"], metadata["sha256"]
    except (SafetensorError, OSError, KeyError, TypeError) as error:
        raise StorageError(damaged) from error
    if checksum != _checksum(text, arrays):
        raise StorageError(damaged)
    header = json.loads(text)
    if header["kind"] != kind:
        raise StorageError(f"{source} holds a {header['kind']}, not a {kind}. Use its own loader.")
    if header["version"] > newest:
        raise StorageError(
            f"{source} has format version {header['version']}, and this fee_econ reads up to "
            f"{newest}. Upgrade fee_econ."
        )
    return Archive(header["version"], header["state"], arrays)
