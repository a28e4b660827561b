"""The subcommands. Each imports its work only when it runs, which keeps ``--help`` instant."""

import sys


def tell(message: str) -> None:
    """Report progress on standard error, leaving standard output to the result."""
    print(message, file=sys.stderr, flush=True)
