"""The one pass over a file: an order log, or a table of periods, to a `Draft`."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import pandas as pd

from fee_econ.columns import CALENDAR
from fee_econ.data.orders.charges import charge_totals
from fee_econ.data.orders.draft import Draft
from fee_econ.data.orders.outliers import A_FEW
from fee_econ.data.orders.request import Request
from fee_econ.data.orders.rows import LogRows
from fee_econ.data.orders.sales import BASKET, FEE, Tally
from fee_econ.data.orders.summary import QUANTITY, limit_levels, nothing_left, summarise
from fee_econ.data.orders.totals import Recipe, Totals, total, total_with_dask
from fee_econ.data.reading.batches import as_column
from fee_econ.data.reading.tables import library_of
from fee_econ.errors import DataError, SettingError, both_ways, suggest


class DraftedLog(NamedTuple):
    """`charges` holds the totals of `charge_totals` for each row of a log's draft, if asked for.

    It also counts the orders in each of a period's parts.
    """

    draft: Draft
    rows: LogRows
    tally: Tally
    charges: pd.DataFrame | None = None


def _open(
    source: Any, request: Request, kinds: dict[str, str], supplied: Collection[str]
) -> LogRows:
    """Columns need not be in the file if a calendar has `supplied` them, or they can be derived."""
    derivable = {*(CALENDAR if request.time else ()), *(["market"] if request.by else ())}
    derivable = {n for n in derivable if kinds.get(n) in ("auto", "category")} - set(request.by)
    return LogRows(source, request, kinds, {*derivable, *supplied})


def _numbers(request: Request) -> list[str]:
    posted = request.posted if request.calendar is None else None
    names = (*request.amounts.values(), *request.other_instruments, posted, request.exposure)
    return [name for name in names if name is not None]


def _usual_sizes(totals: Totals, recipe: Recipe, fee: str | None) -> dict[str, float]:
    """Each mean in the market where it is largest, as in one with a currency of its own."""
    if not recipe.by or not totals.tables:
        return {}
    names = [f"{part}{at}" for at in range(len(recipe.means)) for part in ("sum", "count")]
    cells = totals.tables[0].select([*recipe.keys[1:], *names]).to_pandas()
    means = pd.DataFrame(
        {
            FEE if n == fee else n: cells[f"sum{at}"] / cells[f"count{at}"]
            for at, n in enumerate(recipe.means)
        }
    )
    markets = means.abs().groupby([cells[key] for key in recipe.keys[1:]])
    return markets.median()[markets.size() > 2 * A_FEW].max().fillna(0).to_dict()


def read_log(source: Any, request: Request, supplied: Collection[str], charges: bool) -> DraftedLog:
    """Count and average the orders of each period and market."""
    time, by, period = str(request.time), request.by, request.period
    assert period is not None
    allowed = [time, *by, *(["market"] if by else []), *CALENDAR, *supplied]
    for name in request.units:
        if name not in allowed:
            raise SettingError(
                f"{name!r} cannot be absorbed or be the cluster, because a row of the panel mixes "
                "orders. Add it to " + both_ways("by") + f". {suggest(name, allowed)}"
            )
    others = (*request.features, *request.keep)
    kinds = {name: "category" if name in request.categorical else "auto" for name in others}
    kinds |= dict.fromkeys(_numbers(request), "number") | dict.fromkeys(by, "category")
    rows = _open(source, request, kinds | {time: "time"}, supplied)
    for name, kind in rows.kinds.items():
        if kind == "time" and name != time:
            raise DataError(
                f"{name!r} holds times, which cannot be averaged. Leave it out, or declare it with "
                + both_ways("categorical")
                + "."
            )
    means = tuple(name for name, kind in rows.kinds.items() if kind == "number")
    shares = tuple(n for n, kind in rows.kinds.items() if kind == "category" and n not in by)
    posted = [request.posted] if request.posted and request.calendar is None else []
    part = f"least(elapsed * {period.parts} // {period.length}, {period.parts - 1})"
    parts = [(f"count_part{at}", f"count(*) FILTER ({part} = {at})") for at in range(period.parts)]
    extras = (
        ((FEE, BASKET, *posted), (*charge_totals(bool(posted)), *parts)) if charges else ((), ())
    )
    recipe = Recipe(time, period, by, means, shares, *extras)
    limit_levels(rows.parsers, recipe)

    def read() -> tuple[Totals, Tally]:
        # The lines of one order may lie in different partitions, so they are merged here.
        if library_of(source) == "dask" and request.order_id is None:
            return total_with_dask(source, rows.scan, rows.rules, recipe)
        return total(rows.orders(tally := Tally()), recipe), tally

    totals, tally = rows.screened(read, lambda totals: _usual_sizes(totals, recipe, request.fee))
    summary = summarise(totals, recipe, rows.parsers, rows.ledger(tally))
    for name in request.amounts.values():
        if summary.frame[summary.names[name]].isna().all():
            step = f"missing {name}"
            raise nothing_left(summary.ledger.record(step, removed=totals.rows, remaining=0))
    draft = Draft(
        request,
        summary.frame,
        summary.ledger,
        QUANTITY,
        summary.names,
        summary.controls,
        categories=frozenset(summary.names[name] for name in (time, *by)),
        averaged=frozenset((*means, *shares)),
    )
    return DraftedLog(draft.with_amounts(), rows, tally, summary.extras if charges else None)


def read_periods(source: Any, request: Request, supplied: Collection[str]) -> DraftedLog:
    """Read a table that already has one row a period and market, or one row a visitor."""
    time, quantity = request.time, str(request.quantity)
    kinds = dict.fromkeys(request.clusters, "category")
    kinds |= dict.fromkeys((*request.features, *request.keep), "auto")
    kinds |= dict.fromkeys((*request.categorical, *request.absorb, *request.by), "category")
    first, *others = _numbers(request)
    kinds |= dict.fromkeys((first, quantity, *others), "number")
    rows = _open(source, request, kinds | ({time: "period"} if time else {}), supplied)
    table = rows.table(tally := Tally())
    ledger = rows.ledger(tally)
    if not ledger.steps[-1].remaining:
        raise nothing_left(ledger)
    frame = pd.DataFrame({n: as_column(table.pop(n), rows.parsers.get(n)) for n in rows.kinds})
    # Visitors may well share a time; their quantity is whether they bought.
    if time and not frame[quantity].isin([0, 1]).all():
        repeats = frame.dropna(subset=time).duplicated([time, *request.by]).sum()
        if repeats:
            ledger = ledger.note(
                f"{repeats:,} rows repeat the time{' and market' if request.by else ''} of an "
                "earlier row. If they are single orders, aggregate them instead."
            )
    categories = frozenset(name for name, kind in rows.kinds.items() if kind == "category")
    draft = Draft(request, frame, ledger, quantity, {n: n for n in frame}, categories=categories)
    return DraftedLog(draft.with_amounts(), rows, tally)
