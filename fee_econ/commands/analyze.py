"""``fee-econ analyze``."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from fee_econ.analysis.settings import SECTIONS, SETTINGS, Setting, read_config
from fee_econ.commands import tell
from fee_econ.errors import SettingError

_EXAMPLE = """example:
  fee-econ data sample simulated_orders.csv
  fee-econ analyze simulated_orders.csv --time ordered_at --price total --fee service_fee \\
      --every 1h --features hour rain --report report.html"""
_OUTPUTS = ("report", "plan", "pilot")
_EITHER = ({"fee", "base"}, {"quantity", "every"})


def _amount(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_PARSING: dict[str, dict[str, Any]] = {
    "text": {"metavar": "NAME"},
    "texts": {"nargs": "+", "action": "extend", "metavar": "NAME"},
    "number": {"type": float, "metavar": "X"},
    "numbers": {"type": float, "nargs": "+", "metavar": "X"},
    "count": {"type": int, "metavar": "N"},
    "amount": {"type": _amount, "metavar": "X|NAME"},
    "flag": {"action": "store_const", "const": True},
}


def _add(group: Any, name: str, setting: Setting) -> None:
    options = _PARSING[setting.kind] | {"dest": name, "help": setting.help.replace("%", "%%")}
    if setting.choices:
        options |= {"choices": setting.choices, "metavar": "|".join(setting.choices)}
    if setting.default:
        options["help"] += f" (default: {setting.default})"
    group.add_argument(f"--{name.replace('_', '-')}", *["--segments"] * (name == "by"), **options)
    if name == "day_first":
        group.add_argument(
            "--month-first", dest=name, action="store_const", const=False, help="it is 2 January"
        )


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser(
        "analyze",
        help="say what the fee does and what to change, from an order log or a panel",
        usage="%(prog)s FILE ... --price NAME (--fee NAME | --base NAME)\n"
        "                        (--every PERIOD --time NAME | --quantity NAME) [options]",
        description="Estimate demand with the fee as an instrument; recommend a plan or a pilot.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV, TSV, xlsx, Parquet or Stata; may be gzipped or zipped, a glob or a folder",
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="TOML",
        help="a file of the settings below; flags override it",
    )
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON instead of the verdict")
    output.add_argument("--report", type=Path, metavar="HTML", help="write a self-contained page")
    output.add_argument("--plan", type=Path, metavar="CSV|XLSX", help="export the plan")
    output.add_argument(
        "--pilot",
        type=Path,
        metavar="CSV|XLSX",
        help="export the pilot's schedule, if one is needed",
    )
    for title, section in SECTIONS.items():
        group = parser.add_argument_group(title)
        for name, setting in section.items():
            _add(group, name, setting)
    parser.set_defaults(run=run)


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    flags = {name: value for name in SETTINGS if (value := getattr(arguments, name)) is not None}
    config = read_config(arguments.config) if arguments.config else {}
    overridden = {name for pair in _EITHER if pair & set(flags) for name in pair}
    return {name: value for name, value in config.items() if name not in overridden} | flags


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Catch a bad output name before the work, and never let an output replace an input."""
    from fee_econ.report.export import table_format

    taken = {Path(name).resolve() for name in (*arguments.files, arguments.config) if name}
    for flag in _OUTPUTS:
        if (path := getattr(arguments, flag)) is None:
            continue
        if flag != "report":
            table_format(path)
        elif path.suffix.lower() not in (".html", ".htm"):
            raise SettingError(f"--report writes a web page. End {path} in .html.")
        matched = any(
            path.exists() and path.resolve().match(name)
            for name in arguments.files
            if Path(name).name
        )
        if (
            path.resolve() in taken
            or matched
            or (path.exists() and taken & {*path.resolve().parents})
        ):
            raise SettingError(
                f"--{flag} {path} would replace an input or another output. Choose another name."
            )
        taken.add(path.resolve())


def run(arguments: argparse.Namespace) -> None:
    """Analyse the files, print the result and write what was asked for."""
    settings = _settings(arguments)
    _check_outputs(arguments)
    from fee_econ.analysis.run import analyze
    from fee_econ.report.export import write_table

    analysis = analyze(
        arguments.files if len(arguments.files) > 1 else arguments.files[0], **settings
    )
    print(json.dumps(analysis.to_dict(), indent=2, allow_nan=False) if arguments.json else analysis)
    if arguments.report:
        from fee_econ.report.html import write_report

        write_report(analysis, arguments.report)
        tell(f"Wrote {arguments.report}")
    if arguments.pilot and analysis.pilot is None:
        tell(f"No pilot was designed, so {arguments.pilot} is not written.")
    elif arguments.pilot and analysis.pilot:
        write_table(analysis.pilot.schedule(), arguments.pilot)
        tell(f"Wrote {arguments.pilot}")
    if arguments.plan:
        write_table(analysis.plan_tables(), arguments.plan)
        tell(f"Wrote {arguments.plan}")
