"""``fee-econ analyze``."""

from __future__ import annotations

import argparse
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fee_econ.analysis.settings import SECTIONS, SETTINGS, Setting, complete, read_config
from fee_econ.commands import tell
from fee_econ.errors import FeeEconError, SettingError, flag_name
from fee_econ.progress import step

_EXAMPLE = """example:
  fee-econ data sample simulated_orders.csv
  fee-econ analyze simulated_orders.csv --time ordered_at --price total --fee service_fee \\
      --every 1h --features hour rain --report report.html --simple-schedule next_week.csv

Most analyses need only the flags that --help lists. --help-all has the rest."""
_OUTPUTS = {
    "report": ("HTML", "write a self-contained page"),
    "simple_schedule": ("CSV|XLSX", "export the few round fees to post next week"),
    "schedule": ("CSV|XLSX", "export the full schedule, with the best fee for each period"),
    "plan": ("CSV|XLSX", "export the plan for the held-out periods, beside what happened"),
    "pilot": ("CSV|XLSX", "export the pilot's schedule, if one is needed"),
}
_COMMON = ("--help", "--help-all", "--json", "--report", "--simple-schedule")
_COUNTS = ("quantity", "every")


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
    "table": {"metavar": "FILE"},
    "label": {"metavar": "ARM"},
    "sizes": {"nargs": "+", "metavar": "ARM=X"},
    "flag": {"action": "store_const", "const": True},
}


def add_setting(group: Any, name: str, setting: Setting) -> None:
    """Add a setting's flag to a parser or one of its groups."""
    options = _PARSING[setting.kind] | {"dest": name, "help": setting.help.replace("%", "%%")}
    if setting.metavar:
        options["metavar"] = setting.metavar
    if setting.choices:
        options |= {"choices": setting.choices, "metavar": "|".join(setting.choices)}
    if setting.default:
        options["help"] += f" (default: {setting.default})"
    group.add_argument(flag_name(name), **options)
    if name == "by":
        group.add_argument("--segments", **options | {"help": "the same as --by"})
    if name == "day_first":
        group.add_argument(
            "--month-first", dest=name, action="store_const", const=False, help="it is 2 January"
        )


class _CommonFlags(argparse.RawDescriptionHelpFormatter):
    def add_argument(self, action: argparse.Action) -> None:
        common = {flag_name(name) for name, setting in SETTINGS.items() if setting.common}
        if not action.option_strings or {*action.option_strings} & {*common, *_COMMON}:
            super().add_argument(action)


class _HelpAll(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        parser.formatter_class = argparse.RawDescriptionHelpFormatter
        parser.parse_args(["--help"])


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser(
        "analyze",
        help="say what the fee does and what to change, from an order log or a panel",
        usage="%(prog)s FILE     (shows its columns and proposes a command)\n"
        "       %(prog)s FILE ... --price NAME (--fee NAME | --base NAME)\n"
        "                        (--every PERIOD --time NAME | --quantity NAME) [options]",
        description="Learn how orders answer the fee; recommend new fees, the same, or a pilot.",
        epilog=_EXAMPLE,
        formatter_class=_CommonFlags,
        allow_abbrev=False,
    )
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV, TSV, xlsx, Parquet or Stata; may be zipped, a glob, a folder or a database",
    )
    parser.add_argument("--help-all", action=_HelpAll, nargs=0, help="show every flag and exit")
    parser.add_argument(
        "--config", type=Path, metavar="TOML", help="a file of settings; flags override it"
    )
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON instead of the verdict")
    for name, (metavar, text) in _OUTPUTS.items():
        output.add_argument(flag_name(name), type=Path, metavar=metavar, help=text)
    for title, section in SECTIONS.items():
        group = parser.add_argument_group(title)
        for name, setting in section.items():
            add_setting(group, name, setting)
    parser.set_defaults(run=run)


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    flags = {name: value for name in SETTINGS if (value := getattr(arguments, name)) is not None}
    config = read_config(arguments.config) if arguments.config else {}
    overridden = set(_COUNTS) if flags.keys() & set(_COUNTS) else set()
    if flags.keys() & {"fee", "base"} and "price" in config | flags:
        # Two of the three amounts settle the third.
        overridden |= {"fee", "base"}
    return {name: value for name, value in config.items() if name not in overridden} | flags


def _check_outputs(arguments: argparse.Namespace, settings: Mapping[str, Any]) -> None:
    """Catch a bad output name before the work, and never let an output replace an input."""
    from fee_econ.report.export import table_format

    inputs = [*arguments.files]
    for table in filter(None, (settings.get(n) for n, s in SETTINGS.items() if s.kind == "table")):
        inputs += table if isinstance(table, list) else [table]
    taken = {Path(name).resolve() for name in (*inputs, arguments.config) if name}
    for flag in _OUTPUTS:
        if (path := getattr(arguments, flag)) is None:
            continue
        if flag != "report":
            table_format(path)
        elif path.suffix.lower() not in (".html", ".htm"):
            raise SettingError(f"--report writes a web page. End {path} in .html.")
        matched = any(
            path.exists() and path.resolve().match(name) for name in inputs if Path(name).name
        )
        if (
            path.resolve() in taken
            or matched
            or (path.exists() and taken & {*path.resolve().parents})
        ):
            raise SettingError(
                f"{flag_name(flag)} {path} would replace an input or another output. Rename it."
            )
        taken.add(path.resolve())


def _describe(arguments: argparse.Namespace, source: Any, settings: Mapping[str, Any]) -> str:
    """The file's columns, and a command to try on it."""
    from fee_econ.analysis.loading import read_options
    from fee_econ.data.orders.description import describe_columns

    query = settings.get("query")
    description = describe_columns(source, read_options(complete(settings)), query=query)
    lines = [str(description), "", "Try:", f"  {description.command(*arguments.files)}", ""]
    lines.append("That is a guess, so check it. --price must include the fee; if not, use --base.")
    if description.missing:
        lines.append("Replace each COLUMN with a name from the list.")
    return "\n".join(lines)


def _write(analysis: Any, arguments: argparse.Namespace) -> None:
    from fee_econ.report.export import write_table

    if arguments.report:
        from fee_econ.report.html import write_report

        write_report(analysis, arguments.report)
        tell(f"Wrote {arguments.report}")
    for name in ("simple_schedule", "schedule"):
        if (path := getattr(arguments, name)) and getattr(analysis, name) is None:
            tell(f"There are no fees to recommend for next week, so {path} is not written.")
        elif path:
            write_table(getattr(analysis, name), path)
            tell(f"Wrote {path}")
    if arguments.pilot and not (analysis.pilot and analysis.pilot.practical):
        tell(f"No practical pilot was designed, so {arguments.pilot} is not written.")
    elif arguments.pilot:
        write_table(analysis.pilot.schedule(), arguments.pilot)
        tell(f"Wrote {arguments.pilot}")
    if arguments.plan:
        write_table(analysis.plan_tables(), arguments.plan)
        tell(f"Wrote {arguments.plan}")


def run(arguments: argparse.Namespace) -> None:
    """Analyse the files, write what was asked for and print the result."""
    settings = _settings(arguments)
    complete(settings)
    _check_outputs(arguments, settings)
    source = arguments.files if len(arguments.files) > 1 else arguments.files[0]
    asks_for_output = arguments.json or any(getattr(arguments, name) for name in _OUTPUTS)
    if not asks_for_output and settings.keys() <= {"query", *SECTIONS["reading"]}:
        print(_describe(arguments, source, settings))
        return
    from fee_econ.analysis.run import analyze

    with step("putting the results together"):
        analysis = analyze(source, **settings)
        try:
            # The files come first, since a reader such as `head` may stop the printing at any time.
            _write(analysis, arguments)
        except FeeEconError:
            _print(analysis, arguments)
            raise
        _print(analysis, arguments)


def _print(analysis: Any, arguments: argparse.Namespace) -> None:
    with suppress(BrokenPipeError):
        print(
            json.dumps(analysis.to_dict(), indent=2, allow_nan=False)
            if arguments.json
            else analysis
        )
