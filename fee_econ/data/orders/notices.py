"""What the reader saw that may change the answer, each with the flag that deals with it."""

from __future__ import annotations

import re
import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fee_econ import limits
from fee_econ.data.orders.calendars import Calendar
from fee_econ.data.orders.column_names import failures
from fee_econ.data.orders.conditions import LISTED, quoted_column, quoted_text
from fee_econ.data.orders.outliers import A_FEW, shown
from fee_econ.data.orders.posted import Posted
from fee_econ.data.orders.rows import LogRows
from fee_econ.data.orders.sales import WATCHED_IDS, Tally
from fee_econ.data.reading.categories import CategoryParser, category_key
from fee_econ.data.reading.layout import fold
from fee_econ.errors import suggest

KEEP_OUTLIERS = "--keep-outliers"


@dataclass(frozen=True)
class Notice:
    """One finding about the data.

    Attributes
    ----------
    kind
        A fixed word for programs, such as ``"status"`` or ``"blank_fee"``.
    message
        Whole sentences that say what was found and what to do.
    flag
        What to add to the command, or empty text.
    count, share
        The rows or periods concerned, and their share of all.
    serious
        Whether counts or amounts are probably wrong until the user acts.
    column
        The column concerned, if there is one.
    """

    kind: str
    message: str
    flag: str = ""
    count: int = 0
    share: float = 0.0
    serious: bool = False
    column: str = ""


def _counted(
    kind: str,
    count: int,
    among: int,
    text: str,
    flag: str = "",
    column: str = "",
    fault: bool = True,
) -> Notice:
    """A notice whose `text` follows the count."""
    share = count / max(among, 1)
    message = f"{count:,} of {among:,} {text}"
    return Notice(
        kind, message, flag, count, share, fault and share >= limits.SERIOUS_SHARE, column
    )


def typed(text: str) -> str:
    """`text` as one argument of a shell command, in the quotes that read best."""
    expanded = re.search(r'["`$\\]|!(?![= ])', text)
    return f'"{text}"' if "'" in text and not expanded else shlex.quote(text)


def listed(names: Sequence[object]) -> str:
    """The first few of `names`, and how many more there are."""
    more = f" and {len(names) - A_FEW:,} more" * (len(names) > A_FEW)
    return ", ".join(repr(str(name)) for name in names[:A_FEW]) + more


def of_outliers(cited: Sequence[str], count: int, among: int, things: str) -> Notice:
    """The notice that `count` of the `things` were set aside, of which the first are `cited`."""
    more = f"; and {count - len(cited):,} more" * (count > len(cited))
    text = (
        f"{things} {'is an outlier, and was' if count == 1 else 'are outliers, and were'} set "
        f"aside: {'; '.join(cited)}{more}. No other value comes near. Correct the file or, if the "
        f"values are real, add {KEEP_OUTLIERS}."
    )
    return _counted("outliers", count, among, text, KEEP_OUTLIERS, fault=count > A_FEW)


def _repeated_rows(rows: LogRows, tally: Tally) -> Iterator[Notice]:
    request, sample = rows.request, tally.sample
    if tally.counts["copies"]:
        text = "rows are copies of another row for the same period, and were counted once."
        yield _counted("copies", tally.counts["copies"], tally.counts["sales"], text, fault=False)
    if (distinct := sample.distinct(request.by)) is None or not distinct["copies"].any():
        return
    copied, markets = distinct[distinct["copies"] > 0], distinct.groupby("market")
    worst = (markets["copies"].sum() / markets["rows"].sum()).max()
    # The odd pair of like orders must not stretch the dates.
    since, until = (shown(t.normalize()) for t in copied["time"].quantile([0.01, 0.99]))
    place = ""
    if request.by and copied["market"].nunique() < markets.ngroups:
        keys = copied[f"by {request.by[0]}"].value_counts().loc[lambda counts: counts > 0].index
        place = f" in {listed([*map(rows.parsers[request.by[0]].labels().get, keys)])}"
    columns = [str(request.time), *request.by, *rows.rules.amount_columns]
    flag = f"--order-id {typed('+'.join(columns))}" * bool(request.period)
    text = (
        f"rows{place} from {since} to {until} are repeated: they have the same time and amounts as "
        "another, far more often than chance allows. A file may have been read twice, or two "
        f"exports may overlap. Remove the duplicates{flag and f', or count each once with {flag}'}."
    )
    count = round(copied["copies"].sum() * sample.seen / distinct["rows"].sum())
    notice = _counted("repeated_rows", count, sample.seen, text, flag)
    # In one market of many, a few copies can pass for the effect of its change of fee.
    yield replace(notice, share=float(worst), serious=bool(worst >= limits.SERIOUS_SHARE))


def _statuses(rows: LogRows, tally: Tally) -> Iterator[Notice]:
    condition, sales = rows.request.condition, tally.counts["sales"]
    filtered = set(map(fold, condition.kinds if condition else ()))

    def where(test: str) -> str:
        return f"--where {typed(f'({condition.brief}) and {test}' if condition else test)}"

    for entry in rows.rules.statuses:
        column, parser = rows.watched[entry], rows.parsers[entry]
        counts = {key: count for (name, key), count in tally.statuses.items() if name == entry}
        if isinstance(parser, CategoryParser):
            labels = parser.labels()
            counts = {str(labels[key]): count for key, count in counts.items()}
            count, test = failures(column, counts)
        else:
            count, test = counts.get("filled", 0), f"{quoted_column(column)} is blank"
        if count:
            flag = where(test)
            text = (
                f"orders seem not to be sales, going by {column!r}, and were counted as sales. "
                f"To leave them out, add {flag}."
            )
            # A caller who filters on the column may have chosen to keep these.
            yield _counted("status", count, sales, text, flag, column, fold(column) not in filtered)
        elif len(counts) > 1 and "status" in fold(column) and fold(column) not in filtered:
            usual, *others = sorted(counts, key=lambda value: (-counts[value], value))
            flag = where(f"{quoted_column(column)} == {quoted_text(usual)}")
            text = (
                f"orders have another {column!r} than {usual!r}, such as {others[0]!r}. If those "
                f"are not sales, add {flag}."
            )
            yield _counted("status", sales - counts[usual], sales, text, flag, column, fault=False)


def _repeated_ids(rows: LogRows, tally: Tally) -> Iterator[Notice]:
    ids = np.sort(np.concatenate([np.empty(0, np.uint64), *tally.ids])[:WATCHED_IDS])
    if repeats := int((ids[1:] == ids[:-1]).sum()):
        column = rows.watched[str(rows.rules.watched_id)]
        flag = f"--order-id {typed(column)}"
        looked = " looked at" if len(ids) < tally.counts["sales"] else ""
        text = (
            f"rows{looked} repeat the {column!r} of another, and each was counted as an order. If "
            f"they are lines of one order, add {flag}."
        )
        yield _counted("repeated_ids", repeats, len(ids), text, flag, column)


def _unmatched_values(rows: LogRows) -> Iterator[Notice]:
    request, named = rows.request, defaultdict(list)
    for test in request.condition.comparisons if request.condition else ():
        if test.sign == "==" and isinstance(test.value, str):
            named[test.column].append(test.value)
    for column, values in named.items():
        if not isinstance(parser := rows.parsers[column], CategoryParser):
            continue
        labels = parser.labels()
        absent = [v for v in values if category_key(v, request.options.keep_case) not in labels]
        if absent and len(values) > LISTED:
            message = f"{len(absent):,} of the values that --where lists never occur in {column!r}."
            yield Notice("unmatched_value", message, column=column)
            continue
        for value in absent:
            hint = suggest(value, labels.values())
            message = f"--where names {value!r}, which never occurs in {column!r}. {hint}"
            yield Notice("unmatched_value", message, column=column)


def of_rows(rows: LogRows, tally: Tally) -> Iterator[Notice]:
    """What the pass over the file saw."""
    request, counts = rows.request, tally.counts
    things = "orders" if request.period else "rows"
    yield from _statuses(rows, tally)
    yield from (by_id := list(_repeated_ids(rows, tally)))
    ids_differ = not by_id and sum(map(len, tally.ids)) == counts["sales"]
    if not ids_differ and not any(notice.serious for notice in by_id):
        yield from _repeated_rows(rows, tally)
    if tally.seen.set_aside:
        yield of_outliers(tally.seen.cited, tally.seen.set_aside, counts["sales"], things)
    yield from _unmatched_values(rows)
    if counts["refunds"]:
        text = (
            "rows have a negative total, and were left out as refunds. To count them, add "
            "--keep-refunds."
        )
        yield _counted(
            "refunds", counts["refunds"], counts["read"], text, "--keep-refunds", fault=False
        )
    if counts["blank_fee"] and request.blank_fee is None:
        fate = ". They count as orders, at an unknown fee" if request.period else ""
        text = (
            f"{things} have a blank {request.fee!r}{fate}. If a blank means that no fee was "
            "charged, add --blank-fee zero."
        )
        flag, column = "--blank-fee zero", str(request.fee)
        yield _counted("blank_fee", counts["blank_fee"], counts["sales"], text, flag, column)
    if counts["blank_price"] and request.period:
        names = [name for role, name in request.amounts.items() if role != "fee"]
        text = (
            f"orders have a blank {' or '.join(map(repr, names))}. They count as orders, and the "
            "means use the others. If they are not sales, leave them out with --where."
        )
        yield _counted(
            "blank_price", counts["blank_price"], counts["sales"], text, "", names[0], False
        )
    if counts["unmatched"]:
        key = str(request.on).partition("=")[0]
        text = (
            f"rows have a {key!r} that the table of --join lacks, so its columns are blank "
            "for them. Check that both tables cover the same dates."
        )
        yield _counted("unmatched_key", counts["unmatched"], counts["read"], text, "", key)


def of_calendar(calendar: Calendar) -> Iterator[Notice]:
    """The calendar's own outliers, and the markets of which the log says nothing."""
    if seen := calendar.outliers:
        yield of_outliers(seen[:A_FEW], len(seen), calendar.rows, "rows of the calendar")
    if absent := calendar.unused_markets:
        message = (
            f"The calendar has fees for {listed(absent)}, but the data has no orders there. Check "
            "that they are not missing from it."
        )
        yield Notice("absent_markets", message, count=len(absent))


def of_posted_fees(posted: Posted, orders: int) -> Iterator[Notice]:
    """What stands between the data and the fee on offer in every period."""
    fees, flag = posted.fees, "--calendar FILE"
    if posted.draft is None:
        yield Notice("posted_unknown", fees.reason, flag)
        return
    periods = len(posted.draft.frame) + fees.unknown_periods
    if fees.unknown_periods >= 0.01 * periods:
        lacking = "visits" if fees.source == "calendar" else "posted fee"
        text = (
            f"periods do not show their {lacking}, and were left out. To count them, "
            f"give the {lacking} of every period with --calendar."
        )
        yield _counted("unknown_periods", fees.unknown_periods, periods, text, flag, fault=False)
    if fees.outside_orders:
        text = "orders lie in periods that the calendar does not cover, and were left out."
        if absent := fees.outside_markets:
            text += f" It lacks {listed(absent)}; check the spelling."
        yield _counted("outside_calendar", fees.outside_orders, orders, text, fault=False)
    if fees.mismatched_periods:
        text = (
            "periods that could be checked charged another fee than the calendar's. Check that it "
            "is the calendar that ran, and that both are on one clock (--timezone)."
        )
        yield _counted("calendar_mismatch", fees.mismatched_periods, fees.checked_periods, text)
