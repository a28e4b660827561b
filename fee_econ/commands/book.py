"""``fee-econ book`` and ``fee-econ notebooks``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from fee_econ.commands import tell
from fee_econ.report.sources import NOTEBOOKS, PROFILES


def register(commands: Any) -> None:
    """Add the subcommands."""
    parser = commands.add_parser(
        "book",
        help="build the book",
        description="Run the notebooks that changed and compile the book. It needs no network: "
        "where real data is absent, pages use simulated data and say so.",
    )
    add = parser.add_argument
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="the data folder (default: FEE_ECON_DATA, else data/raw)",
    )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        default=Path("_build/book"),
        help="where index.html goes (default: %(default)s)",
    )
    add(
        "--profile",
        choices=PROFILES,
        default="quick",
        help="quick takes minutes; paper runs the full sizes, for hours",
    )
    add(
        "--only",
        nargs="+",
        action="extend",
        default=[],
        metavar="CHAPTER",
        help="run only these notebooks",
    )
    add(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter in every notebook that has it",
    )
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="notebooks to run at once (default: the cores, up to 8)",
    )
    add(
        "--notebooks",
        type=Path,
        metavar="DIR",
        help="use the notebooks in DIR in place of, or as well as, the book's own",
    )
    parser.set_defaults(run=_build)

    parser = commands.add_parser(
        "notebooks",
        help="copy the notebooks out for editing",
        description="Copy the notebooks. Build the copies with `fee-econ book --notebooks DIR`.",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="where the copies go")
    parser.set_defaults(run=_copy)


def _value(text: str) -> Any:
    """A number, true, false, null, a list or a mapping where the text is one; otherwise text."""
    import ast

    import yaml

    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        pass
    try:
        structured = text.startswith(("[", "{")) or text in ("true", "false", "null")
        return yaml.safe_load(text) if structured else text
    except yaml.YAMLError:
        return text


def _build(arguments: argparse.Namespace) -> None:
    from fee_econ.report.book.build import build_book

    index = build_book(
        arguments.out,
        data_dir=arguments.data,
        profile=arguments.profile,
        only=arguments.only,
        parameters={name: _value(text) for name, text in arguments.parameter},
        jobs=arguments.jobs,
        notebooks=[NOTEBOOKS, *filter(None, [arguments.notebooks])],
        progress=tell,
    )
    print(f"The book is at {index}")


def _copy(arguments: argparse.Namespace) -> None:
    from fee_econ.report.book.build import copy_notebooks

    print(f"Copied {len(copy_notebooks(arguments.folder))} notebooks to {arguments.folder}")
