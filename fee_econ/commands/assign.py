"""``fee-econ assign``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from fee_econ.analysis.settings import sizes_of
from fee_econ.commands import tell
from fee_econ.errors import SettingError


def register(commands: Any) -> None:
    """Add the subcommand."""
    about = "assign customers to the arms of a test, by a hash of their ids"
    parser = commands.add_parser("assign", help=about, description=about, allow_abbrev=False)
    add = parser.add_argument
    add("file", metavar="FILE", help="any table that has the ids, such as an order log")
    add("out", type=Path, metavar="CSV|XLSX", help="the table of assignments to write")
    add("--customer", required=True, metavar="NAME", help="the column of ids")
    add("--arms", required=True, nargs="+", metavar="ARM[=SHARE]", help="the control comes first")
    add("--salt", required=True, metavar="TEXT", help="names this test; a new one draws afresh")
    when = parser.add_mutually_exclusive_group(required=True).add_argument
    when("--start", metavar="DATE", help="the day on which the test starts")
    when("--ramp", nargs="+", metavar="DATE=SHARE", help="the share of each arm that is on by then")
    add("--holdout", type=float, default=0.0, metavar="SHARE", help="keep these out of every test")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Write the assignments, and print the arms' sizes."""
    from fee_econ.data.orders.customer_log import CustomerLog
    from fee_econ.experiments.customers.assignment import assign_arms
    from fee_econ.report.export import table_format, write_table

    table_format(arguments.out)
    if arguments.out.resolve() == Path(arguments.file).resolve():
        raise SettingError(f"{arguments.out} would replace the input. Choose another name.")
    arms, ramp = arguments.arms, arguments.ramp and sizes_of("ramp", arguments.ramp)
    log = CustomerLog(arguments.file, customer=arguments.customer, orders=False, text_ids=True)
    table = assign_arms(
        log.frame()["customer"],
        sizes_of("arms", arms) if any("=" in arm for arm in arms) else arms,
        ramp=ramp,
        **{name: getattr(arguments, name) for name in ("salt", "start", "holdout", "customer")},
    )
    write_table(table, arguments.out)
    print(
        table.groupby(["assigned_at", "arm"])
        .size()
        .rename("customers")
        .reset_index()
        .to_string(index=False)
    )
    tell(f"Wrote {arguments.out}")
