"""From a path, glob, folder or archive to the plain files in it, without unpacking to disk."""

from __future__ import annotations

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias

import pyarrow as pa

from fee_econ.data.reading.addresses import without_password
from fee_econ.data.reading.folders import PACKED, TABLES, files_under, is_clutter
from fee_econ.errors import DataError, DataNotFoundError, FeeEconError, suggest
from fee_econ.storage import PathLike

Walk: TypeAlias = Callable[[Path, tuple[str, ...]], list[Path]]

MAX_UNPACKED_BYTES = 100 * 10**9
MAX_IN_MEMORY_BYTES = 4 * 10**9
MAX_NESTING = 4
# No table of real orders packs this well; padding, or an archive made to fill a disk, does.
MAX_RATIO, RATIO_APPLIES_FROM = 500, 10**9

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)
_OTHER_ARCHIVES = {
    "7z": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "LZ4": rb"\x04\x22\x4d\x18",
    "tar": rb"(?s).{257}ustar[ \x00]",
    "split zip": rb"PK\x07\x08",
}
_KEEPS_OLD_FILES = re.compile(r"(^|/)(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json$)")


@dataclass(frozen=True)
class Blob:
    """One file, on disk or inside others, that can be opened again and again.

    `size` is in bytes, and is the packed size for a compressed stream. `path` is set only for a
    plain file on disk.
    """

    name: str
    size: int
    opener: Callable[[], AbstractContextManager[IO[bytes]]]
    path: Path | None = None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file's bytes. Damage met while reading them is a `DataError`."""
        try:
            with self.opener() as stream:
                yield stream
        except PermissionError as error:
            raise DataNotFoundError(
                f"Cannot read {self.name}: {error.strerror}. Check its permissions, and close "
                "any program that has it open."
            ) from error
        except DataNotFoundError:
            raise
        except NotImplementedError as error:
            raise DataError(
                f"{self.name} is zipped by an unsupported method, such as the Deflate64 that "
                "Windows uses for large files. Unpack it first."
            ) from error
        except _DAMAGE as error:
            raise DataError(
                f"{self.name} is damaged or cut short ({error}). Download or export it again."
            ) from error

    def head(self, size: int) -> bytes:
        """The first `size` bytes."""
        with self.open() as stream:
            return stream.read(size)

    def seekable(self) -> str | io.BytesIO:
        """A path or a copy in memory, for formats that cannot be read front to back."""
        if self.path is not None:
            return str(self.path)
        held = io.BytesIO()
        with self.open() as stream:
            while piece := stream.read(1 << 24):
                held.write(piece)
                check_size(self.name, held.tell(), self.size, MAX_IN_MEMORY_BYTES)
        held.seek(0)
        return held


@contextmanager
def reading_as(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises for a bad file into a `DataError`."""
    try:
        yield
    except (FeeEconError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{name} cannot be read as {kind} ({error}). If it is damaged, too large or locked "
            "with a password, export it again as CSV."
        ) from error


def check_size(name: str, unpacked: int, packed: int, limit: int) -> None:
    """Refuse an archive that unpacks to more than `limit` bytes, or out of all proportion."""
    if unpacked > limit:
        why = f"more than the limit of {limit / 1e9:g} GB"
    elif unpacked > max(RATIO_APPLIES_FROM, MAX_RATIO * packed):
        why = f"over {MAX_RATIO} times its size, which no real table does"
    else:
        return
    raise DataError(
        f"{name} unpacks to {why}. If you trust it, unpack it yourself and pass the plain CSV or "
        "Parquet files, which have no limit."
    )


class _Metered(io.RawIOBase):
    """A decompressing stream, whose size is known only by reading it."""

    def __init__(self, stream: IO[bytes], packed: Blob) -> None:
        self._stream, self._packed, self._seen = stream, packed, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._stream.read(len(buffer))
        buffer[: len(piece)] = piece
        self._seen += len(piece)
        check_size(self._packed.name, self._seen, self._packed.size, MAX_UNPACKED_BYTES)
        return len(piece)


def _on_disk(path: Path) -> IO[bytes]:
    return path.open("rb")


@contextmanager
def _decompressed(blob: Blob, magic: bytes) -> Iterator[IO[bytes]]:
    with blob.opener() as packed, _DECOMPRESSORS[magic](packed) as stream:
        yield io.BufferedReader(_Metered(stream, blob), 1 << 16)


@contextmanager
def _member(archive: str | io.BytesIO, info: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    source = archive if isinstance(archive, str) else io.BytesIO(archive.getvalue())
    with zipfile.ZipFile(source) as opened, opened.open(info) as stream:
        yield stream


def _contents(blob: Blob, suffixes: tuple[str, ...], depth: int = 0) -> list[Blob]:
    if depth > MAX_NESTING:
        raise DataError(f"{blob.name} is packed more than {MAX_NESTING} deep. Unpack it first.")
    head = blob.head(512)
    for kind, start in _OTHER_ARCHIVES.items():
        if re.match(start, head):
            raise DataError(f"{blob.name} is an unsupported archive ({kind}). Unpack it first.")
    for magic in _DECOMPRESSORS:
        if head.startswith(magic):
            inner = Blob(blob.name, blob.size, partial(_decompressed, blob, magic))
            return _contents(inner, suffixes, depth + 1)
    if not head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return [blob]
    archive = blob.seekable()
    with blob.open(), zipfile.ZipFile(archive) as opened:
        members = sorted(opened.infolist(), key=lambda info: info.filename)
    is_workbook = any(info.filename in _WORKBOOK_PARTS for info in members)
    limit = MAX_IN_MEMORY_BYTES if is_workbook else MAX_UNPACKED_BYTES
    check_size(blob.name, sum(info.file_size for info in members), blob.size, limit)
    if is_workbook:
        return [blob]
    if any(_KEEPS_OLD_FILES.search(info.filename) for info in members):
        raise DataError(
            f"{blob.name} holds a Delta, Iceberg or Hudi table, which keeps files that it has "
            "replaced. Unpack it first, so that they are not counted."
        )
    found = []
    for info in members:
        path = PurePosixPath(info.filename)
        if path.suffix.casefold() not in (*suffixes, *PACKED) or is_clutter(path.parts):
            continue
        if info.flag_bits & 1:
            raise DataError(f"{blob.name} needs a password. Unpack it yourself first.")
        inner = Blob(f"{blob.name}/{path}", info.file_size, partial(_member, archive, info))
        found += _contents(inner, suffixes, depth + 1)
    return found


def _paths(source: PathLike, suffixes: tuple[str, ...], walk: Walk) -> tuple[list[Path], Path]:
    """The files that `source` stands for, and the folder that their names are given from."""
    if "://" in str(source):
        raise DataNotFoundError(
            f"{without_password(str(source))} is an address. Download the file and pass its path, "
            "or name a database alone."
        )
    path = Path(source).expanduser()
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where permission is lacking)
        return walk(path, (*suffixes, *PACKED)), path
    if os.path.isfile(path):  # noqa: PTH113
        return [path], path.parent
    if os.path.exists(path):  # noqa: PTH110
        raise DataError(f"{path} is a pipe or a device. Save the data to a file first.")
    matches = [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]  # noqa: PTH207
    if not matches:
        nearby = [Path(name).name for name in glob.glob(f"{glob.escape(str(path.parent))}/*")]  # noqa: PTH207
        hint = suggest(path.name, nearby)
        hint = hint if hint.startswith("Did") else "Check the path."
        raise DataNotFoundError(f"There is no file at {path}. {hint}")
    files = [
        file
        for match in matches
        if not is_clutter((*(set(match.parts) - set(path.parts)), match.name))
        for file in (walk(match, (*suffixes, *PACKED)) if match.is_dir() else [match])
    ]
    return list(dict.fromkeys(files)), Path(os.path.commonpath([m.parent for m in matches]))


def unpack(
    source: PathLike, suffixes: tuple[str, ...] = TABLES, walk: Walk = files_under
) -> list[Blob]:
    """The plain files that a path, glob, folder or archive holds. Contents decide, not names."""
    paths, root = _paths(source, suffixes, walk)
    blobs = []
    for path in paths:
        size = path.stat().st_size if path.exists() else 0
        name = path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name
        blobs += _contents(Blob(name, size, partial(_on_disk, path), path), suffixes)
    if not blobs:
        raise DataNotFoundError(
            f"{source} holds no file that can be read. Supply one of {', '.join(suffixes)}."
        )
    return blobs
