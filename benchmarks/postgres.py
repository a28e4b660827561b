"""A throwaway PostgreSQL server on loopback, for the tests and the study of databases."""

from __future__ import annotations

import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

USER, PASSWORD = "analyst", "s3cr@t/of:the#shop"


def programs() -> Path | None:
    """The folder of the server's programs. Debian keeps it off the path."""
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")]
    return Path(found[0]).resolve().parent if found[0] else None


@contextmanager
def server() -> Iterator[int]:
    """Start a server that `USER` may log in to with `PASSWORD`, and yield its port."""
    folder = programs()
    if folder is None:
        raise SystemExit("Install PostgreSQL's server first: apt-get install postgresql")
    # PostgreSQL refuses to run as root.
    owner = "nobody" if os.geteuid() == 0 else None
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as home:

        def run(program: str, *arguments: str) -> None:
            command = [folder / program, "--pgdata", "data", *arguments]
            subprocess.run(command, cwd=home, user=owner, check=True, stdout=subprocess.DEVNULL)

        Path(home, "password").write_text(PASSWORD)
        for path in (home, Path(home, "password")) if owner else ():
            shutil.chown(path, owner)
        login = ("--username", USER, "--pwfile", "password", "--auth", "scram-sha-256")
        run("initdb", *login, "--no-sync", "--encoding", "UTF8", "--locale", "C")
        options = f"-p {port} -h 127.0.0.1 -k '' -F -c timezone=America/Lima"
        run("pg_ctl", "start", "--wait", "--log", "log", "--options", options)
        try:
            yield port
        finally:
            run("pg_ctl", "stop", "--mode", "immediate")
