"""The work of ``fee-econ policy``.

An action that changes the state holds a lock from reading it to replacing it, and replaces it in
one step before it writes anything else. So a killed action has happened wholly or not at all.
"""

from __future__ import annotations

import glob
import json
import math
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from fee_econ.analysis.settings import SECTIONS
from fee_econ.commands import tell
from fee_econ.commands.policy_flags import BAND, CHANGEABLE, NUMBERS, SALES
from fee_econ.data.orders.market_data import read_market
from fee_econ.data.orders.order_rows import CountingRequest, read_orders
from fee_econ.data.orders.periods import Period
from fee_econ.data.reading.addresses import without_password
from fee_econ.data.reading.frames import read_table
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.queries import as_query
from fee_econ.data.reading.time_formats import DAY, SECOND
from fee_econ.errors import DataError, DataNotFoundError, SettingError, StorageError, require_count
from fee_econ.online import ResponsePolicy, load_policy
from fee_econ.online.models.history import ID_DAYS
from fee_econ.online.policies.response.audit import RESERVED_NAMES
from fee_econ.online.policies.response.customers import salt
from fee_econ.online.policies.response.daily import as_known, market_codes, rounds_of_day
from fee_econ.online.policies.response.intake import Intake
from fee_econ.report.export import table_format, write_table

_WAIT_SECONDS = 600
_EPOCH = date(1970, 1, 1).toordinal()
_JOB = "fee-econ policy"


def _given(arguments: Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


@contextmanager
def _locked(state: Path) -> Iterator[Path]:
    """The state's real path, for this process alone. The system frees a dead process's lock."""
    path = state.expanduser().resolve()
    try:
        with FileLock(path.with_name(f".{path.name}.lock"), timeout=_WAIT_SECONDS):
            unfinished = (
                f".{glob.escape(path.stem)}.{'[0-9a-f]' * 8}.part{glob.escape(path.suffix)}"
            )
            for leftover in path.parent.glob(unfinished):
                leftover.unlink()
            yield path
    except Timeout as error:
        raise StorageError(
            f"Another command has been using {state} for {_WAIT_SECONDS} seconds. Nothing was "
            "changed; try again when it ends."
        ) from error


def _existing(state: Path) -> Path:
    if not state.expanduser().is_file():
        raise DataNotFoundError(f"There is no policy at {state}. Make one with `{_JOB} start`.")
    return state


def _opened(state: Path) -> tuple[ResponsePolicy, dict[str, Any]]:
    """The policy, and what `start` was told of its periods, markets and logs."""
    policy = load_policy(state)
    if _JOB not in getattr(policy, "metadata", ()):
        raise StorageError(f"{state} was not made by `{_JOB} start`. Use fee_econ.load_policy.")
    return policy, policy.metadata[_JOB]


def _reading(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords with which to read a log."""
    options = ReadOptions(**{name: flags[name] for name in SECTIONS["reading"] if name in flags})
    sales = {name: flags[name] for name in ("time", "by", *SALES) if name in flags}
    return sales | {"options": options}


def _distinct(markets: list[str], flags: Mapping[str, Any]) -> list[str]:
    """Each market once, however it is spelled."""
    codes = market_codes(markets, markets, flags.get("keep_case", False))
    return [markets[at] for at in dict.fromkeys(codes.tolist())]


def _check_output(path: Path, *inputs: Path | str | None) -> None:
    table_format(path)
    if path.expanduser().resolve() in {
        Path(each).expanduser().resolve() for each in inputs if each
    }:
        raise SettingError(f"Writing {path} would replace an input. Choose another name.")


def _new_policy(arguments: Namespace, flags: Mapping[str, Any]) -> ResponsePolicy:
    period, markets = Period.parse(arguments.every), _distinct(arguments.markets or [], flags)
    if not 0 < period.length <= DAY:
        raise SettingError(f"--every must be a day or a part of one; got {arguments.every!r}.")
    if bool(markets) != (arguments.by is not None):
        raise SettingError("--by names the log's column of markets, and --markets them. Give both.")
    if arguments.calendar and not arguments.past:
        raise SettingError("--calendar gives the fees of --past. Give that too.")
    if arguments.commission and not flags.keys() & {"basket", "price", "base"}:
        raise SettingError("--commission needs the basket. Give --base, --price or --basket.")
    if taken := {arguments.time, arguments.by} & set(RESERVED_NAMES):
        raise SettingError(f"The audit log uses the name {taken.pop()!r}. Rename that column.")
    if arguments.customer in {arguments.time, arguments.by} - {None}:
        raise SettingError("--customer must name the column of ids, which has no other role.")
    require_count("--days", arguments.days)
    # A malformed flag should fail now, and not in the night.
    CountingRequest(every=arguments.every, **_reading(flags))
    settings = _given(arguments, (*BAND, *NUMBERS, "allowed_fees", "seed"))
    settings = ({} if arguments.allowed_fees else {"round_to": 0.01}) | settings
    settings |= {"holdout_by": "customer"} if arguments.customer else {}
    horizon = arguments.days * (DAY // period.length) * max(len(markets), 1)
    policy = ResponsePolicy(horizon, market=arguments.by, **settings)
    seconds = period.length // SECOND
    policy.metadata[_JOB] = {"flags": flags, "seconds": seconds, "markets": markets}
    return policy


def start(arguments: Namespace) -> None:
    """Make the state. Doing so again with the same flags changes nothing."""
    flags = _given(arguments, vars(arguments).keys() - {"state", "run", "action"})
    # These flags are saved with the policy.
    if arguments.past:
        flags["past"] = [without_password(name) for name in arguments.past]
    if arguments.calendar:
        flags["calendar"] = without_password(arguments.calendar)
    policy = _new_policy(arguments, flags)
    with _locked(arguments.state) as path:
        if path.exists():
            if _opened(path)[1]["flags"] != flags:
                raise StorageError(
                    f"{arguments.state} holds a policy with other settings. Choose another name."
                )
            print(f"{arguments.state} was started with these settings already.")
            return
        if arguments.past:
            past = read_market(
                arguments.past,
                every=arguments.every,
                calendar=arguments.calendar,
                query=arguments.query,
                **_reading(flags),
            )
            if past.posted is None or past.posted.truncated:
                raise DataError(
                    "--past does not show the fee of every period. Give those with --calendar."
                )
            for notice in past.notices:
                tell(notice.message)
            policy.learn_from(past.posted.replace(market=arguments.by, features=()))
        policy.save(path)
    print(f"Started {arguments.state}. Next: {_JOB} fees {arguments.state} --out fees.csv")
    if arguments.customer:
        print(
            f"Always charge {policy.initial_fee:g} to the customers held out: those for whom the "
            f"first 8 hexadecimal digits of the SHA-256 of '{salt(policy)}:ID' are below "
            f"{math.ceil(policy.holdout * 2**32):08x}."
        )


def _rounds(arguments: Namespace, job: dict[str, Any]) -> pd.DataFrame:
    time, by, zone = (job["flags"].get(name) for name in ("time", "by", "timezone"))
    if arguments.features:
        if arguments.date or arguments.markets:
            raise SettingError("--features lists the periods, so leave out --date and --markets.")
        # Rounds follow the wall clock, so a plain time needs no zone, even as the clocks change.
        options = ReadOptions(keep_case=job["flags"].get("keep_case", False))
        rounds = read_table(arguments.features, times=time, categorical=by or (), options=options)
        if zone and rounds[time].dt.tz:
            rounds[time] = rounds[time].dt.tz_convert(zone)
            rounds = rounds[[not start.fold for start in rounds[time]]].reset_index(drop=True)
        starts = rounds[time] = rounds[time].dt.tz_localize(None)
        odd = starts != starts.dt.floor(f"{job['seconds']}s")
        if (odd := odd | rounds.duplicated([name for name in (time, by) if name])).any():
            raise DataError(
                f"Data row {odd.argmax() + 1} of {arguments.features} repeats a period, or its "
                f"{time!r} is not the start of one. Give each period and market once."
            )
        return rounds
    if arguments.markets:
        if by is None:
            raise SettingError("This policy was started without --by, so it has no markets.")
        job["markets"] = _distinct(arguments.markets, job["flags"])
    try:
        tomorrow = pd.Timestamp.now(zone).date() + timedelta(days=1)
        day = date.fromisoformat(arguments.date) if arguments.date else tomorrow
    except ValueError as error:
        raise SettingError(f"--date must be like 2025-01-31; got {arguments.date!r}.") from error
    return rounds_of_day(pd.Timestamp(day), job["seconds"], time, by, job["markets"], zone)


def fees(arguments: Namespace) -> None:
    """Write a day's fees. A day that has its fees keeps them."""
    _check_output(arguments.out, arguments.state, arguments.features)
    with _locked(_existing(arguments.state)) as path:
        policy, job = _opened(path)
        rounds = _rounds(arguments, job)
        priced = policy._history["day"][~policy._history["past"]]
        posted = policy.propose(as_known(policy, rounds, job["flags"].get("keep_case", False)))
        policy.save(path)
        write_table(rounds.assign(posted_fee=posted), arguments.out)
    first = rounds[job["flags"]["time"]].min()
    if len(priced) and abs(priced - first.toordinal() + _EPOCH).min() > ID_DAYS:
        tell(f"{first:%Y-%m-%d} is far from every day that has fees. Check the date.")
    print(
        f"Wrote {len(posted):,} fees from {first:%Y-%m-%d}, between {posted.min():g} and "
        f"{posted.max():g}, to {arguments.out}"
    )


def observe(arguments: Namespace) -> None:
    """Take in order logs. An order that was counted before counts once, as it is now."""
    with _locked(_existing(arguments.state)) as path:
        policy, job = _opened(path)
        flags = job["flags"] | _given(arguments, CHANGEABLE)
        if flags.get("stored_timezone") in (None, flags.get("timezone")):
            # Both showings of an hour that the clocks repeat are one round.
            flags = {"repeated_hour": "first"} | flags
        log = as_query(arguments.files, arguments.query)
        orders, ledger = read_orders(
            log,
            customer=flags.get("customer"),
            keep_outliers=arguments.keep_outliers,
            **_reading(flags),
        )
        intake = Intake(
            policy,
            job["seconds"],
            complete=arguments.complete,
            paid_differs=arguments.paid_differs,
            keep_outliers=arguments.keep_outliers,
            basket_holds_fee=not flags.keys() & {"fee", "base"},
            keep_case=flags.get("keep_case", False),
        )
        intake.take(orders)
        policy.save(path)
    for note in (*ledger.notes, *intake.notes):
        tell(note)
    counted = intake.counts.pop("counted", 0)
    left_out = {f"left out ({step.step})": step.removed for step in ledger.steps}
    others = [f"{count:,} {why}" for why, count in {**intake.counts, **left_out}.items() if count]
    print("; ".join([f"{counted:,} orders counted", *others]) + ".")
    if intake.fault:
        raise DataError(intake.fault)


def report(arguments: Namespace) -> None:
    """Print the policy's state, and export its audit log if asked."""
    if arguments.log:
        _check_output(arguments.log, arguments.state)
    policy, _ = _opened(_existing(arguments.state))
    earned = policy.earnings(arguments.level) if policy.holdout else None
    if arguments.log:
        write_table(policy.audit_log.to_frame(), arguments.log)
    if not arguments.json:
        print(policy.summary(arguments.level))
        return
    changes = policy.changes
    dates = pd.to_datetime(changes["policy_day"], unit="D").dt.strftime("%Y-%m-%d")
    record = {
        "rounds": policy.rounds,
        "pending": len(policy.pending),
        "orders": policy.orders,
        "exploration_cost": policy.exploration_cost,
        "changes": [
            {"date": day, "market": None if pd.isna(market) else market}
            for day, market in zip(dates, changes["market"], strict=True)
        ],
        "earnings": earned
        and {k: v if math.isfinite(v) else None for k, v in asdict(earned).items()}
        | {"notes": list(earned.summary().notes)},
    }
    print(json.dumps(record, indent=2))
