"""The parser of ``fee-econ policy``. `fee_econ.commands.policy_actions` does the work."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from fee_econ.analysis.settings import SECTIONS, SETTINGS, flag_name
from fee_econ.commands.analyze import add_setting
from fee_econ.commands.policy_flags import BAND, CHANGEABLE, NUMBERS, SALES

_EXAMPLE = """example:
  fee-econ policy start shop.policy --min-fee 1 --max-fee 8 --initial-fee 3 --holdout 0.1 \\
      --time ordered_at --order-id id --by city --markets Leeds York
  fee-econ policy fees shop.policy --out tomorrow.csv      # every evening
  fee-econ policy observe shop.policy orders.csv           # whenever a log comes
  fee-econ policy report shop.policy"""


def _run(arguments: argparse.Namespace) -> None:
    from fee_econ.commands import policy_actions

    getattr(policy_actions, arguments.action)(arguments)


def _start(parser: argparse.ArgumentParser) -> None:
    fees = parser.add_argument_group("fees")
    for name, text in (BAND | NUMBERS).items():
        fees.add_argument(
            flag_name(name), type=float, metavar="X", required=name in BAND, help=text
        )
    fees.add_argument("--allowed-fees", type=float, nargs="+", metavar="X", help="the only fees")
    fees.add_argument(
        "--every", default="1h", metavar="PERIOD", help="how long a fee holds (default: 1h)"
    )
    fees.add_argument("--markets", nargs="+", metavar="NAME", help="the markets, as in --by")
    fees.add_argument(
        "--days", type=int, default=365, metavar="N", help="the days it will run (default: 365)"
    )
    fees.add_argument("--seed", type=int, default=0, metavar="N", help="of the random draws")
    past = parser.add_argument_group("history to start from")
    past.add_argument("--past", nargs="+", metavar="FILE", help="a log of past orders or a pilot")
    past.add_argument("--calendar", metavar="FILE", help="the fees that were posted in it")
    past.add_argument("--query", metavar="SQL", help="the select to run, if --past is a database")
    logs = parser.add_argument_group("order logs")
    logs.add_argument("--time", required=True, metavar="NAME", help="the time of each order")
    logs.add_argument("--by", metavar="NAME", help="the market of each order")
    logs.add_argument(
        "--customer", metavar="NAME", help="its customer's id, to hold out customers, not periods"
    )
    for name in (*SALES, *SECTIONS["reading"]):
        add_setting(logs, name, SETTINGS[name])


def _fees(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="CSV|XLSX", help="the file of fees to write"
    )
    parser.add_argument("--date", metavar="YYYY-MM-DD", help="the day (default: tomorrow)")
    parser.add_argument("--markets", nargs="+", metavar="NAME", help="all markets, from now on")
    parser.add_argument(
        "--features",
        metavar="FILE",
        help="instead of those two: a table of the periods and markets, and what is known of each",
    )


def _observe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="order logs")
    parser.add_argument(
        "--complete",
        action="store_true",
        help="they hold every order of the days in them, and replace what was counted before",
    )
    parser.add_argument(
        "--paid-differs", action="store_true", help="most orders pay other than the posted fee"
    )
    parser.add_argument("--keep-outliers", action="store_true", help="count absurd amounts too")
    for name in ("query", *CHANGEABLE):
        add_setting(parser, name, SETTINGS[name])


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--log", type=Path, metavar="CSV|XLSX", help="export the audit log")
    parser.add_argument(
        "--level", type=float, default=0.95, metavar="X", help="of the interval (default: 0.95)"
    )


def register(commands: Any) -> None:
    """Add the subcommands."""
    parser = commands.add_parser(
        "policy",
        help="learn the fee while charging it, a day at a time",
        description="Run a ResponsePolicy from a scheduler. Any command may safely be repeated.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    for name, text, add_flags in (
        ("start", "make a policy's file", _start),
        ("fees", "write a day's fees", _fees),
        ("observe", "take in order logs", _observe),
        ("report", "say what the policy has done and earned", _report),
    ):
        action = actions.add_parser(name, help=text, description=text, allow_abbrev=False)
        action.add_argument("state", type=Path, metavar="STATE", help="the policy's file")
        action.set_defaults(run=_run, action=name)
        add_flags(action)
