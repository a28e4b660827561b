"""The one definition of the aggregation: sums and counts by period and market, in DuckDB.

Totals of parts add up to the totals of the whole. So a log of any size is read one batch at a time,
and a Dask frame one partition a task. The SQL holds only names made here, never a user's.
"""

from __future__ import annotations

import copy
import datetime as dt
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa

from fee_econ.data.orders.periods import Period
from fee_econ.data.orders.sales import Rules, Tally
from fee_econ.data.reading.batches import Batch, select
from fee_econ.data.reading.chunks import Unsettled
from fee_econ.data.reading.scan import Parsers, Scan
from fee_econ.data.reading.source import Places, chunks_of
from fee_econ.data.reading.tables import PandasTable
from fee_econ.data.reading.time_formats import DAY

_MERGE_AT_ROWS = 1_000_000
_MERGERS = {"sum": "fsum({})", "min": "min({})", "max": "max({})"}


@dataclass(frozen=True)
class Recipe:
    """What to total. An order that lacks the time or a `by` column is dropped.

    `extras` are more totals by name, in SQL, of the batch's entries in `inputs`, which it knows as
    ``x0``, ``x1`` and so on, and of the time ``elapsed`` in a period that has parts. Each name
    starts with how partial totals add up: sum, count, min or max.
    """

    time: str
    period: Period
    by: tuple[str, ...]
    means: tuple[str, ...]
    shares: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    extras: tuple[tuple[str, str], ...] = ()

    @property
    def keys(self) -> list[str]:
        """The columns that tell cells apart, in the tables of `Totals`."""
        return ["period", *(f"market{at}" for at in range(len(self.by)))]


@dataclass
class Totals:
    """`tables[0]` has each cell's orders, and a sum and a count for each mean.

    Then comes one table for each share, with each cell's orders by category.
    """

    tables: list[pa.Table] = field(default_factory=list)
    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    zone: dt.tzinfo | None = None
    has_clock_times: bool = False


def _connect() -> duckdb.DuckDBPyConnection:
    # One thread adds in one order, so that results repeat to the last digit.
    return duckdb.connect(config={"threads": 1, "enable_external_access": False})


def _group(engine: Any, table: pa.Table, keys: Sequence[str], totals: Sequence[str]) -> pa.Table:
    grouped = engine.from_arrow(table).aggregate(", ".join([*keys, *totals]), ", ".join(keys))
    return pa.table(grouped.arrow())


def _counts(
    engine: Any, orders: pa.Table, groupings: Sequence[list[str]], cells: pa.Table
) -> Iterator[pa.Table]:
    """The orders in each grouping. Where there is one market and few cells, counting is quicker."""
    place = None
    for keys in groupings:
        codes = orders[keys[-1]].to_numpy()
        if len(keys) > 2 or (width := int(codes.max()) + 2) * len(cells) > len(orders):
            yield _group(engine, orders, keys, ["count(*) AS orders"])
            continue
        if place is None:
            place, periods = pd.factorize(orders["period"].to_numpy())
        counts = np.bincount(place * width + codes + 1)
        period, level = np.divmod(seen := np.flatnonzero(counts), width)
        yield pa.table({"period": periods[period], keys[-1]: level - 1, "orders": counts[seen]})


def _numbers(values: Any) -> pa.Array:
    return pa.array(values.astype(float, copy=False), from_pandas=True)


def _total_batch(engine: Any, batch: Batch, recipe: Recipe) -> Totals:
    times = batch[recipe.time]
    totals = Totals(rows=len(times), zone=times.tz)
    keep = np.ones(len(times), dtype=bool)
    for name in (recipe.time, *recipe.by):
        absent = pd.isna(batch[name]) & keep
        if count := int(absent.sum()):
            totals.dropped[name] = count
            keep &= ~absent
    if not keep.any():
        return totals
    if not keep.all():
        batch = select(batch, keep)
        times = batch[recipe.time]
    totals.has_clock_times = any(
        (part.tz_localize(None).asi8 % DAY).any() for part in (times[:100], times)
    )
    levels = {f"market{at}": batch[name] for at, name in enumerate(recipe.by)}
    levels |= {f"level{at}": batch[name] for at, name in enumerate(recipe.shares)}
    orders = pa.table(
        {
            "period": (starts := recipe.period.starts(times)),
            **({"elapsed": times.asi8 - starts} if recipe.extras and recipe.period.parts else {}),
            **{key: values.codes for key, values in levels.items()},
            **{f"value{at}": _numbers(batch[name]) for at, name in enumerate(recipe.means)},
            **{f"x{at}": _numbers(batch[name]) for at, name in enumerate(recipe.inputs)},
        }
    )
    sums = [
        f"coalesce(fsum(value{at}), 0) AS sum{at}, count(value{at}) AS count{at}"
        for at in range(len(recipe.means))
    ]
    sums += [f"{sql} AS {name}" for name, sql in recipe.extras]
    tables = [_group(engine, orders, recipe.keys, ["count(*) AS orders", *sums])]
    groupings = [recipe.keys, *([*recipe.keys, f"level{at}"] for at in range(len(recipe.shares)))]
    tables += _counts(engine, orders, groupings[1:], tables[0]) if recipe.shares else []
    for keys, table in zip(groupings, tables, strict=True):
        # Codes hold within one batch only, so the totals carry the keys that they stand for.
        for at, key in enumerate(keys[1:], 1):
            codes = table[key].to_numpy()
            names = pa.array(levels[key].categories, pa.string())
            table = table.set_column(at, key, names.take(pa.array(codes, mask=codes < 0)))
        totals.tables.append(table)
    return totals


def _merge(engine: Any, parts: Sequence[Totals]) -> Totals:
    merged = Totals(
        rows=sum(part.rows for part in parts),
        dropped=sum((part.dropped for part in parts), Counter()),
        zone=next((part.zone for part in parts if part.zone is not None), None),
        has_clock_times=any(part.has_clock_times for part in parts),
    )
    for tables in zip(*(part.tables for part in parts if part.tables), strict=True):
        names = tables[0].column_names
        keys, counted = names[: names.index("orders")], names[names.index("orders") :]
        sums = [f"{_MERGERS.get(n[:3], 'sum({})::BIGINT').format(n)} AS {n}" for n in counted]
        merged.tables.append(_group(engine, pa.concat_tables(tables), keys, sums))
    return merged


def total(batches: Iterable[Batch], recipe: Recipe) -> Totals:
    """The totals of all the `batches`."""
    parts: list[Totals] = []
    merge_at = _MERGE_AT_ROWS
    with _connect() as engine:
        for batch in batches:
            parts.append(_total_batch(engine, batch, recipe))
            if sum(len(table) for part in parts for table in part.tables) > merge_at:
                parts = [_merge(engine, parts)]
                # Doubling keeps the cost of merging linear where cells are many.
                merge_at = max(merge_at, 2 * sum(map(len, parts[0].tables)))
        return _merge(engine, parts)


def _total_partition(
    frame: pd.DataFrame, number: int, places: Places, job: _Job
) -> tuple[Totals, Tally, Parsers] | str:
    parsers, tally = copy.deepcopy(job.parsers), Tally()
    chunks = chunks_of(PandasTable(frame, f"partition {number}"), number, places)
    try:
        sales = (job.rules.sales(parsers.parse(chunk), tally) for chunk in chunks)
        return total(sales, job.recipe), tally, parsers
    except Unsettled as doubt:
        return str(doubt.args[0])


class _Job:
    """A plain object, which Dask passes on without taking it apart as it would a dataclass."""

    def __init__(self, parsers: Parsers, rules: Rules, recipe: Recipe) -> None:
        self.parsers, self.rules, self.recipe = parsers, rules, recipe


def total_with_dask(frame: Any, scan: Scan, rules: Rules, recipe: Recipe) -> tuple[Totals, Tally]:
    """The same totals, with each partition of a Dask `frame` totalled where it lies."""
    import dask

    names = [*frame.columns]
    used = sorted({at for place in scan.places[0].values() for at in place})
    # Naming the columns lets Dask read no others. The index, which follows them, always comes.
    stored = [at for at in used if at < len(names)]
    moved = {at: stored.index(at) if at in stored else at - len(names) + len(stored) for at in used}
    places = {name: tuple(moved[at] for at in place) for name, place in scan.places[0].items()}
    partitions = frame[[names[at] for at in stored]].to_delayed()
    while True:
        job = _Job(scan.parsers, rules, recipe)
        task = dask.delayed(_total_partition)
        results = dask.compute(*(task(p, n, places, job) for n, p in enumerate(partitions)))
        doubts = dict.fromkeys(result for result in results if isinstance(result, str))
        if not doubts:
            break
        for name in doubts:
            scan.settle(name)
    for _, _, parsers in results:
        scan.parsers.absorb(parsers)
    with _connect() as engine:
        merged = _merge(engine, [totals for totals, _, _ in results])
    return merged, sum((tally for _, tally, _ in results), Tally())
