"""A text file in any encoding, as blocks of UTF-8."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator

from fee_econ.data.reading.chunks import Notes
from fee_econ.data.reading.files import Blob
from fee_econ.data.reading.options import flag
from fee_econ.errors import DataError

# UTF-32 comes first, because its mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950", "koi8_r",
]  # fmt: skip
# Bytes that are not UTF-8 are read one by one as cp1252, which also mends a file of mixed origin.
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_STRAY = re.compile("[\udc80-\udcff]")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _looks_western(block: bytes) -> bool:
    """Latin scripts have an accent here and there; in others, whole words are beyond ASCII."""
    runs = rb"[\x80-\xff]{3,}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])"
    # Shift JIS pairs these bytes, which Western text never uses, with ASCII ones.
    foreign = re.findall(runs + rb"|[\x81-\x83\x88-\x89\x8d-\x90].", block)
    return sum(map(len, foreign)) < len(re.findall(rb"[\x80-\xff]", block)) / 2


class Decoder:
    """Decodes one file. With no mark and no option, it is UTF-8 until a byte shows otherwise."""

    def __init__(self, blob: Blob, encoding: str | None, notes: Notes) -> None:
        self._blob, self._notes = blob, notes
        head = blob.head(1024)
        self._encoding = _marked_encoding(head) or encoding
        if head.startswith(codecs.BOM_UTF8) and encoding:
            self._encoding = "utf-8"
        self._guess: str | None = None
        if self._encoding is None and len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > 16:
            raise DataError(
                f"{blob.name} is not a table that can be read. Save it as CSV, xlsx, Parquet or "
                "Stata."
            )

    def blocks(self, size: int) -> Iterator[bytes]:
        """The text as UTF-8, in blocks of about `size` bytes that end at the end of a line."""
        rest, first = b"", True
        for piece in self._pieces(size):
            block = rest + (piece.removeprefix(codecs.BOM_UTF8) if first else piece)
            first = False
            cut = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            block, rest = block[:cut], block[cut:]
            if len(rest) > 1 << 26:
                raise DataError(f"{self._blob.name} has a line of over 64 MB. Is it a table?")
            if block:
                yield self._as_utf8(block)
        # DOS tools end a file with Ctrl-Z.
        if rest := rest.rstrip(b"\x1a"):
            yield self._as_utf8(rest) + b"\n"

    def _pieces(self, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self._encoding)() if self._encoding else None
        with self._blob.open() as stream:
            try:
                while piece := stream.read(size):
                    yield decoder.decode(piece).encode() if decoder else piece
                if decoder:
                    yield decoder.decode(b"", final=True).encode()
            except UnicodeError as error:
                raise self._not_in(self._encoding) from error

    def _not_in(self, encoding: str | None) -> DataError:
        return DataError(
            f"{self._blob.name} is not valid {encoding} text. Name its encoding, as in "
            + flag("encoding", "cp1252")
            + ", or save it as UTF-8."
        )

    def _as_utf8(self, block: bytes) -> bytes:
        if self._encoding or block.isascii():
            return block
        if self._guess in (None, "cp1252"):
            text = block.decode("utf-8", "surrogateescape")
            if not _STRAY.search(text):
                return block
            self._guess = self._guess or self._code_page(block, text)
            if self._guess == "cp1252":
                return _STRAY.sub(lambda stray: _WESTERN[ord(stray[0])], text).encode()
        try:
            return block.decode(str(self._guess)).encode()
        except UnicodeError as error:
            raise self._not_in(f"UTF-8 or {self._guess}") from error

    def _code_page(self, block: bytes, text: str) -> str:
        from charset_normalizer import from_bytes

        fields = re.findall(rb'[^,;\t"\r\n]*[\x80-\xff][^,;\t"\r\n]*', block[: 1 << 20])
        fields = fields or [line for line in block.splitlines() if not line.isascii()]
        sample = b" ".join(list(dict.fromkeys(fields))[:500])
        mostly_utf8 = len(re.findall("[^\x00-\x7f]", text)) > 2 * len(_STRAY.findall(text))
        if mostly_utf8 or _looks_western(sample):
            self._notes.add(
                f"{self._blob.name} is not all UTF-8, so its other bytes were read as Western "
                "European (cp1252). If names look wrong, pass its code page, as in "
                + flag("encoding", "cp1250")
                + "."
            )
            return "cp1252"
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise self._not_in("UTF-8")
        self._notes.warn(
            f"{self._blob.name} is not UTF-8 and does not name its encoding. The best guess is "
            f"{best.encoding}, which gives {str(best)[:30]!r}. Confirm or correct it with "
            + flag("encoding", best.encoding)
            + "."
        )
        return best.encoding
