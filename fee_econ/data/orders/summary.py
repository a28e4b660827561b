"""Totals to a frame of counts, means and shares, one row a period and market."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fee_econ.arrays import Ints
from fee_econ.data.orders.periods import Period
from fee_econ.data.orders.totals import Recipe, Totals, total
from fee_econ.data.reading.batches import as_times
from fee_econ.data.reading.derived import unused_name, without_rounding_noise
from fee_econ.data.reading.scan import Column, Scan
from fee_econ.encoding import MAX_DUMMY_COLUMNS
from fee_econ.errors import DataError, both_ways
from fee_econ.ledger import Ledger

QUANTITY = "quantity"
MISSING_LEVEL = "(missing)"
MAX_MARKETS = 500_000
MAX_PANEL_CELLS = 500_000_000


class AggregatedLog(NamedTuple):
    """An aggregated log.

    `names` gives the frame's name for each column of the log. `shares` gives the column of each
    value of each categorical feature, and `controls` the same without the commonest value.
    `extras` holds the recipe's further totals, for the same rows as `frame`.
    """

    frame: pd.DataFrame
    names: dict[str, str]
    shares: dict[str, dict[Any, str]]
    controls: dict[str, list[str]]
    ledger: Ledger
    extras: pd.DataFrame


def _check_levels(name: str, is_market: bool, levels: int) -> None:
    """Refuse a column with more levels than any real market or feature has."""
    limit = MAX_MARKETS if is_market else MAX_DUMMY_COLUMNS
    if levels > limit:
        use = "markets" if is_market else "share columns"
        remedy = (
            ""
            if is_market
            else " If it names markets, pass it to " + both_ways("by") + " and absorb it."
        )
        raise DataError(
            f"{name!r} has at least {levels:,} different values, and the limit is {limit:,} {use}. "
            "If it is an order or customer id, leave it out." + remedy
        )


def check_panel_size(rows: int, columns: int) -> None:
    """Refuse a panel that would not fit in memory."""
    if rows * columns > MAX_PANEL_CELLS:
        raise DataError(
            f"The panel would have {rows:,} rows and {columns:,} columns, over the limit of "
            f"{MAX_PANEL_CELLS:,} cells. Use longer periods, fewer markets or fewer categories, "
            "and look for a stray date far from the others."
        )


def summarise_frame(
    orders: pd.DataFrame,
    ledger: Ledger,
    means: Sequence[str],
    shares: Sequence[str],
    by: Sequence[str] = (),
) -> AggregatedLog:
    """A loader's clean orders by the hour of their ``time``, continuing its `ledger`."""
    if orders.empty:
        raise nothing_left(ledger)
    columns = [Column("time", "time"), *(Column(name, "number") for name in means)]
    columns += [Column(name, "category") for name in (*by, *shares)]
    recipe = Recipe("time", Period.parse("1h"), tuple(by), tuple(means), tuple(shares))
    scan = Scan(orders, columns)
    limit_levels(scan.parsers.of, recipe)
    totals = total(scan.batches(), recipe)
    return summarise(totals, recipe, scan.parsers.of, ledger.note(*scan.remarks()))


def nothing_left(ledger: Ledger) -> DataError:
    """The error for a table whose rows were all removed."""
    losses = "; ".join(f"{step.step}: {step.removed:,}" for step in ledger.steps if step.removed)
    return DataError(
        f"No rows are left ({losses}). Check that the right columns are filled in, and any filter."
    )


def limit_levels(parsers: Mapping[str, Any], recipe: Recipe) -> None:
    """Have the reading stop as soon as a market or a feature has too many values."""
    for name in (*recipe.by, *recipe.shares):
        parsers[name].check_levels = partial(_check_levels, name, name in recipe.by)


def summarise(
    totals: Totals, recipe: Recipe, parsers: Mapping[str, Any], ledger: Ledger
) -> AggregatedLog:
    """The frame of `totals`, whose categories were read by `parsers`."""
    left = totals.rows
    for name in (recipe.time, *recipe.by):
        if removed := totals.dropped[name]:
            left -= removed
            ledger = ledger.record(f"missing {name}", removed=removed, remaining=left)
    if not left:
        raise nothing_left(ledger)
    if recipe.period.within_day and not totals.has_clock_times:
        raise DataError(
            f"{recipe.time!r} holds dates with no time of day, so orders cannot be grouped by "
            f"{recipe.period.name}. Use a column that has the time, or name both columns as in "
            f"'{recipe.time}+time', or group by day with --every 1d (every='1d')."
        )
    labels = {name: parsers[name].labels() for name in (*recipe.by, *recipe.shares)}
    for name, levels in labels.items():
        _check_levels(name, name in recipe.by, len(levels))
        if len(levels) > max(0.8 * (rows := ledger.steps[0].remaining), 100):
            raise DataError(
                f"{name!r} has {len(levels):,} different values in {rows:,} orders, so it "
                "is an id and not a category. Leave it out."
            )
    return _assemble(totals, recipe, labels, ledger)


def _positions(keys: pa.ChunkedArray, labels: dict[str, Any]) -> Ints:
    """The position of each key among `labels`. A missing one comes after them all."""
    return pc.index_in(keys, pa.array(list(labels), pa.string())).fill_null(len(labels)).to_numpy()


def _assemble(
    totals: Totals, recipe: Recipe, labels: dict[str, dict[str, Any]], ledger: Ledger
) -> AggregatedLog:
    def cells_of(table: pa.Table) -> pd.MultiIndex:
        markets = [_positions(table[f"market{at}"], labels[n]) for at, n in enumerate(recipe.by)]
        return pd.MultiIndex.from_arrays([table["period"].to_numpy(), *markets])

    sums, *level_counts = totals.tables
    check_panel_size(len(sums), len(recipe.means) + sum(len(labels[n]) for n in recipe.shares))
    cells, order = cells_of(sums).sortlevel()
    sums = sums.take(order)
    orders = sums["orders"].to_numpy()
    names = {name: name for name in (recipe.time, *recipe.by, *recipe.means)}
    if QUANTITY in names:
        prefix = "mean_" if QUANTITY in recipe.means else "logged_"
        names[QUANTITY] = unused_name(prefix + QUANTITY, names)
        ledger = ledger.note(
            f"{QUANTITY!r} counts orders, so the log's column of that name is {names[QUANTITY]!r}."
        )

    columns: dict[str, Any] = {names[recipe.time]: as_times(sums["period"].to_numpy(), totals.zone)}
    for at, name in enumerate(recipe.by, 1):
        levels = pd.Series(list(labels[name].values()))
        columns[names[name]] = levels.iloc[cells.get_level_values(at)].reset_index(drop=True)
    columns[QUANTITY] = orders
    for at, name in enumerate(recipe.means):
        counts = sums[f"count{at}"].to_numpy()
        means = pd.Series(sums[f"sum{at}"].to_numpy() / np.where(counts, counts, np.nan))
        columns[names[name]] = without_rounding_noise(means, 1e-11 * means.abs().max())
        if gaps := int((orders - counts).sum()):
            ledger = ledger.note(f"{gaps:,} orders have no {name!r}; its means use the others.")

    shares: dict[str, dict[Any, str]] = {}
    controls = {}
    for at, (name, table) in enumerate(zip(recipe.shares, level_counts, strict=True)):
        spelled = [*labels[name].values(), MISSING_LEVEL]
        counts = np.zeros((len(cells), len(spelled)), order="F")
        rows = cells.get_indexer(cells_of(table))
        counts[rows, _positions(table[f"level{at}"], labels[name])] = table["orders"].to_numpy()
        by_level = counts.sum(axis=0)
        shares[name] = {}
        for position in np.flatnonzero(by_level):
            column = shares[name][spelled[position]] = unused_name(
                f"{name}={spelled[position]}", columns
            )
            columns[column] = counts[:, position] / orders
        # Shares sum to one, so one of them adds nothing to an intercept.
        commonest = spelled[int(np.argmax(by_level))]
        controls[name] = [column for level, column in shares[name].items() if level != commonest]
        if by_level[-1]:
            ledger = ledger.note(
                f"{int(by_level[-1]):,} orders have no {name!r}; their category is "
                f"{MISSING_LEVEL!r}."
            )
    markets = f" by {' and '.join(recipe.by)}" if recipe.by else ""
    ledger = ledger.record(
        f"grouped into {recipe.period.name} periods{markets}", remaining=len(cells)
    )
    extras = pd.DataFrame({name: sums[name].to_numpy() for name, _ in recipe.extras})
    return AggregatedLog(pd.DataFrame(columns), names, shares, controls, ledger, extras)
