"""A database's address and a query, told apart from paths. Passwords stay in here."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote

_OPENING = r"(?:\s|\(|--[^\n]*\n|/\*.*?\*/)*+"
_SELECT = re.compile(rf"(?is){_OPENING}(?:select|with)[\s(*\"]")
_READS = re.compile(rf"(?is){_OPENING}(?:select|with|from|table|values|(?:un)?pivot)\b")
_SCHEME = re.compile(r"[A-Za-z][\w+.-]+://")
# A password ends at the last @, since people do not escape them. A port is not a password.
_LOGIN = re.compile(r"(?s)(?P<user>[^:/?]*):(?!\d+/[^@]*\?\w+=)(?P<password>.*)@(?P<rest>.*)")
_SECRET = re.compile("(?i)pass|pwd|secret|token|key$|credential|odbc_connect")
_HARMLESS = re.compile(r"(host|port|user|dbname|service)=[\w./@%-]*|sslmode=(require|verify-\w+)")
_OF_FILES = ("http", "https", "ftp", "sftp", "file", "s3", "s3a", "gs", "az", "abfss", "hdfs")
_MARKS = {"sqlite": (0, b"SQLite format 3\0"), "duckdb": (8, b"DUCK")}


class Address:
    """A database's URL. It prints without its password, or a parameter that could be one.

    Attributes
    ----------
    system
        Such as ``"postgresql"`` or ``"sqlite"``.
    url
        The whole of it, for the driver alone.
    """

    def __init__(self, url: str) -> None:
        scheme, _, rest = url.strip().partition("://")
        system, plus, driver = scheme.lower().partition("+")
        self.system = "postgresql" if system == "postgres" else system
        start, self._secrets = f"{self.system}{plus}{driver}://", [os.getenv("PGPASSWORD", "")]
        login = shown = ""
        if found := _LOGIN.fullmatch(rest):
            user, password, rest = found["user"], unquote(found["password"]), found["rest"]
            login, shown = f"{user}:{quote(password, safe='')}@", f"{user}@" * bool(user)
            self._secrets += [found["password"], password]
        self._place, _, parameters = rest.partition("?")
        self._secrets += [value for key, value in parse_qsl(parameters) if _SECRET.search(key)]
        harmless = "&".join(filter(_HARMLESS.fullmatch, parameters.split("&")))
        # Some drivers take their parameters after a semicolon.
        shown += self._place.partition(";")[0] + f"?{harmless}" * bool(harmless)
        self.url, self._shown = start + login + rest, start + shown

    def __repr__(self) -> str:
        return self._shown

    @property
    def path(self) -> Path:
        """The file of a database that has no server. As usual, it follows the third slash."""
        written = self._place.removeprefix("/")
        return Path(written if os.path.exists(written) else unquote(written)).expanduser()  # noqa: PTH110

    def hidden_in(self, text: str) -> str:
        """`text`, such as a driver's error, with stars in place of this address's secrets."""
        for secret in sorted(filter(None, self._secrets), key=len, reverse=True):
            text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
        return text


def system_of(head: bytes) -> str | None:
    """The database whose files start with these 16 bytes."""
    return next((name for name, (at, mark) in _MARKS.items() if head[at:].startswith(mark)), None)


def address_of(source: object) -> Address | None:
    """The database that a URL, or the path of a SQLite or DuckDB file, stands for."""
    if isinstance(source, str) and is_url(source):
        return None if (address := Address(source)).system in _OF_FILES else address
    if isinstance(source, str | os.PathLike):
        with suppress(OSError, ValueError):
            if (path := Path(source).expanduser()).is_file():
                with path.open("rb") as file:
                    system = system_of(file.read(16))
                return Address(f"{system}:///{path}".replace("?", "%3F")) if system else None
    return None


def is_url(text: object) -> bool:
    """Whether this is an address, of a database or of anything else."""
    return isinstance(text, str) and bool(_SCHEME.match(text.lstrip()))


def is_query(text: object) -> bool:
    """Whether this is a query where a path could stand."""
    return isinstance(text, str) and bool(_SELECT.match(text)) and not os.path.exists(text)  # noqa: PTH110


def only_reads(query: str) -> bool:
    """Whether a query starts as one that gives rows does. The database has the last word."""
    return bool(_READS.match(query))


def split_query(text: str) -> tuple[str, str | None]:
    """The URL and the query in ``"sqlite:///shop.db select * from orders"``."""
    for space in re.finditer(r"\s+", text.strip()):
        if _SELECT.match(query := text.strip()[space.end() :]):
            return text.strip()[: space.start()], query
    return text, None


def without_password(text: str) -> str:
    """An argument as it may be shown or saved. It may be a URL, or a flag joined to one."""
    if not (start := _SCHEME.search(text)):
        return text
    url, query = split_query(text[start.start() :])
    return " ".join(filter(None, [f"{text[: start.start()]}{Address(url)}", query]))
