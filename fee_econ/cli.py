"""The ``fee-econ`` command: parses arguments, runs one subcommand, and reports errors plainly."""

from __future__ import annotations

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from fee_econ import __version__, progress
from fee_econ.commands import analyze, assign, book, data, policy, silence, tell
from fee_econ.data.reading.addresses import without_password
from fee_econ.errors import FeeEconError, FeeEconWarning, SettingError, in_flags

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Argparse repeats the arguments that it cannot place, and one may hold a password."""
        super().error(" ".join(map(without_password, without_password(message).split(" "))))


def build_parser() -> argparse.ArgumentParser:
    """The parser of every subcommand. Building it loads no numerical library."""
    parser = _CommandParser(
        prog="fee-econ",
        description="What service fee should a platform charge?",
        epilog="Exit codes: 0 done; 1 the data, the constraints or a build failed; 2 a wrong "
        "flag or setting; 130 interrupted. Run `fee-econ COMMAND --help` for more.",
    )
    parser.add_argument("--version", action="version", version=f"fee-econ {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (analyze, assign, policy, book, data):
        module.register(commands)
    return parser


def _show_warnings_plainly() -> None:
    """Leave the source file and line off our own warnings, which are about the user's data."""
    usual = warnings.formatwarning

    def plain(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> str:
        if issubclass(category, FeeEconWarning):
            return f"fee-econ: warning: {in_flags(str(message))}\n"
        return usual(message, category, *place, **more)

    warnings.formatwarning = plain


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console in a legacy code page has no ∞, and should not lose the verdict over it.
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None and threading.current_thread() is threading.main_thread():
        # Being terminated cleans up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        _show_warnings_plainly()
        os.environ.setdefault(progress.SWITCH, "1")
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        silence(sys.stdout)
    except (FeeEconError, OSError) as error:
        tell(f"fee-econ: {in_flags(str(error))}")
        return MISUSED if isinstance(error, SettingError) else FAILED
    except KeyboardInterrupt:
        tell("fee-econ: interrupted.")
        return INTERRUPTED
    return 0
