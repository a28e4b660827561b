"""The rows that a request reads: its columns, found in one table or in two."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.data.orders.blocks import ID
from fee_econ.data.orders.column_names import id_column, status_columns
from fee_econ.data.orders.lines import Merger
from fee_econ.data.orders.outliers import Screen
from fee_econ.data.orders.request import Request
from fee_econ.data.orders.sales import WATCHED_IDS, Lookup, Rules, Tally, split_key
from fee_econ.data.orders.sums import terms_of
from fee_econ.data.reading.batches import BASKET, FEE, Batch, blanks, select, stacked
from fee_econ.data.reading.chunks import Chunk
from fee_econ.data.reading.keys import NO_KEY, KeyParser, combined
from fee_econ.data.reading.layout import fold
from fee_econ.data.reading.options import for_another_table
from fee_econ.data.reading.scan import Scan
from fee_econ.data.reading.source import Column, Source
from fee_econ.errors import DataError, both_ways, suggest
from fee_econ.ledger import Ledger

T = TypeVar("T")


class LogRows:
    """Opens `source`, and any table joined to it, for the columns in `kinds`.

    Attributes
    ----------
    kinds
        The kind of each of those columns that is there. Only the `optional` ones may be absent.
    watched
        The file's name for each entry of a batch that is read only to be tallied.
    """

    def __init__(
        self, source: Any, request: Request, kinds: Mapping[str, str], optional: Container[str]
    ) -> None:
        self.request = request
        self._open(source, kinds)
        amounts = {role: (n, terms_of(n, self.header)) for role, n in request.amounts.items()}
        sums = {name: [term.column for term in terms] for name, terms in amounts.values()}
        read = {part: kind for name, kind in kinds.items() for part in sums.get(name, [name])}
        read |= {part: "number" for parts in sums.values() for part in parts}
        read = (filtered := self._filtered_on()) | read
        columns = [Column(n, k, (), n in optional and n not in filtered) for n, k in read.items()]
        ids = split_key(request.order_id, self._has) if request.order_id else []
        columns += (id_columns := self._keys(ids, "order id", self._sources))
        self._ids = [column.name for column in id_columns]
        self.watched: dict[str, str] = {}
        statuses, watched_id = self._to_watch() if request.period else ([], [])
        columns += [*statuses, *watched_id]

        lookup = self._scan(columns)
        found = {name: kind for scan in self._scans for name, kind in scan.kinds.items()}
        found |= dict.fromkeys(sums, "number")
        self.kinds = {name: found[name] for name in kinds if name in found}
        self.parsers = {name: p for scan in self._scans for name, p in scan.parsers.of.items()}
        self._watched_keys = {
            column.name: WATCHED_IDS if column in watched_id else np.iinfo(np.int64).max
            for column in (*statuses, *watched_id)
            if column.kind == "key" and column.name in self.scan.kinds
        }
        self.rules = Rules(
            amounts,
            request.time,
            lookup,
            request.condition,
            request.options.keep_case,
            drops_refunds=request.period is not None and not request.keep_refunds,
            blank_fee_is_zero=request.blank_fee == "zero",
            statuses=tuple(column.name for column in statuses if column.name in found),
            watched_id=next((column.name for column in watched_id if column.name in found), None),
        )
        self._rewind()

    def _rewind(self) -> None:
        self._merger = Merger(self.rules, self.request) if self._ids else None
        for name, limit in self._watched_keys.items():
            self.scan.parsers.of[name] = KeyParser(self.request.options, limit)

    def _open(self, source: Any, kinds: Mapping[str, str]) -> None:
        request = self.request
        wanted = [*kinds, *(request.condition.kinds if request.condition else ())]
        wanted += filter(None, [request.order_id, *(request.on or "").split("=")])
        self._sources = [main := Source(source, wanted, request.options)]
        if request.join is not None:
            main.narrow()
            names = [part for name in wanted for part in name.split("+")]
            lacking = [name for name in names if not main.has(name)]
            key = str(request.on).rpartition("=")[2]
            second = Source(request.join, [key, *lacking], for_another_table(request.options))
            second.narrow()
            self._sources.append(second)

    def _has(self, name: str) -> bool:
        return bool(name) and any(source.has(name) for source in self._sources)

    @cached_property
    def header(self) -> list[str]:
        """The column names of both tables."""
        return list(dict.fromkeys(name for source in self._sources for name in source.header))

    def _filtered_on(self) -> dict[str, str]:
        condition = self.request.condition
        for name in condition.other_columns if condition else ():
            if not self._has(name):
                raise DataError(
                    both_ways("where") + f" compares with {name!r}, and there is no such column. "
                    f"If it is a value, put it in quotes: '{name}'."
                )
        return condition.kinds if condition else {}

    def _require(self, name: str, sources: Sequence[Source], use: str, kind: str = "auto") -> None:
        """Refuse a column that no source has. An empty file is left for `Scan` to name."""
        if all(s.header for s in sources) and not any(s.has(name, kind) for s in sources):
            held = [column for source in sources for column in source.header if column]
            files = " or ".join(source.tables[0].name for source in sources)
            raise DataError(f"There is no column {name!r}{use} in {files}. {suggest(name, held)}")

    def _keys(self, names: Sequence[str], use: str, sources: Sequence[Source]) -> list[Column]:
        """Keys get entries of their own, since their columns may have other roles too."""
        for name in names:
            self._require(name, sources, f", for the {use},")
        return [Column(f"{name} ({use})", "key", (name,)) for name in names]

    def _to_watch(self) -> tuple[list[Column], list[Column]]:
        """Columns that may show cancelled orders, and one that may show repeated ids."""

        def watch(name: str, kind: str) -> Column:
            self.watched[f"{name} (watched)"] = name
            return Column(f"{name} (watched)", kind, (name,), optional=True)

        # A name that a table holds twice cannot be read, and is no reason to stop.
        counts = [Counter(map(fold, source.header)) for source in self._sources]
        once = [name for name in self.header if max(count[fold(name)] for count in counts) == 1]
        statuses = status_columns(once)
        main = [name for name in once if name in self._sources[0].header]
        ids = [] if self.request.order_id else list(filter(None, [id_column(main)]))
        return [watch(*pair) for pair in statuses.items()], [watch(name, "key") for name in ids]

    def _scan(self, columns: Sequence[Column]) -> Lookup | None:
        """Share the columns out between the tables, and read the second one."""
        main, *others = self._sources
        if not others:
            self.scan = Scan(main, columns)
            self._scans = [self.scan]
            return None

        def held_by(source: Source, column: Column) -> bool:
            return any(source.has(name, column.kind) for name in (column.name, *column.aliases))

        second = others[0]
        for column in columns:
            if not column.optional and not column.aliases:
                self._require(column.name, self._sources, "", column.kind)
        theirs = [c for c in columns if not held_by(main, c) and held_by(second, c)]
        left, _, right = str(self.request.on).partition("=")
        own_key = self._keys(split_key(left, main.has), "join", [main])
        their_key = self._keys(split_key(right or left, second.has), "join", [second])
        self.scan = Scan(main, [*own_key, *(c for c in columns if c not in theirs)])
        self._scans = [self.scan, scan := Scan(second, [*their_key, *theirs])]
        return _lookup(scan, [c.name for c in own_key], [c.name for c in their_key])

    def orders(self, tally: Tally) -> Iterator[Batch]:
        """The sales in batches. With an order id, the whole log is first held in memory."""
        if self._merger is None:
            return (self.rules.sales(batch, tally) for batch in self.scan.batches())
        lines = (self.rules.joined(batch, tally) for batch in self.scan.batches())
        named = ({ID: combined([batch.pop(name) for name in self._ids])} | batch for batch in lines)
        return (self.rules.priced(orders, tally) for orders in self._merger.orders(named, tally))

    def _screen(self, whole: bool, counts: Sequence[str | None] = ()) -> Screen:
        """For the amounts and the numeric controls. `counts` are those of whole periods."""
        request, amounts = self.request, self.request.amounts
        prices = [name for role, name in amounts.items() if name != request.fee]
        gaps = dict.fromkeys([*prices, request.quantity, request.exposure], limits.AMOUNT_GAP)
        gaps |= dict.fromkeys([*request.features, *request.other_instruments], limits.FEATURE_GAP)
        gaps |= dict.fromkeys(counts, limits.COUNT_GAP) | {request.posted: limits.FEE_GAP}
        known = {str(n): gap for n, gap in gaps.items() if self.kinds.get(str(n)) == "number" and n}
        fee = repr(request.fee) if request.fee else " less ".join(map(repr, prices))
        # Where the posted fee is known otherwise, a rare high one may well have few orders.
        shows_fee = whole and request.calendar is None and request.posted is None
        known[FEE] = limits.FEE_GAP if shows_fee else limits.AMOUNT_GAP
        return Screen(request.time if whole else None, known, fee)

    def screened(
        self,
        read: Callable[[], tuple[T, Tally]],
        known_real: Callable[[T], Mapping[str, float]] = lambda _: {},
        *,
        whole: bool = True,
    ) -> tuple[T, Tally]:
        """What `read` makes of the `orders`. If that meets outliers, it reads again without them.

        `known_real` gives sizes that are no outliers, going by the first reading. Unless the log is
        `whole`, and not one day's delivery, an order may be late and so its time is no outlier.
        """
        request = self.request
        if not self._ids and request.time:
            self.rules = replace(self.rules, compared=(request.time, *request.by, FEE, BASKET))
        screen = None if request.keep_outliers else self._screen(whole)
        self.rules = replace(self.rules, screen=screen)
        result, tally = read()
        if screen is None or not (screen := screen.fenced(tally.seen, known_real(result))):
            return result, tally
        self.rules, self.scan.parsers.cites = replace(self.rules, screen=screen), True
        self._rewind()
        return read()

    def table(self, tally: Tally) -> Batch:
        """All the rows of a table of periods or of visitors, without copies and outliers."""
        request, time = self.request, self.request.time
        self.scan.parsers.cites = True
        table = stacked(self.orders(tally))
        if not table or not len(table[FEE]):
            return table
        frame = pd.DataFrame({name: table[name] for name in self.kinds}, copy=False)
        keys = [name for name in (time, *request.by) if name]
        visitors = not time or frame[request.quantity].dropna().isin([0, 1]).all()
        if not visitors and (repeats := frame.duplicated(keys)).any():
            copies = frame.duplicated()
            # Otherwise the rows of one period differ in something that was not read.
            if not (visitors := (repeats & ~copies).sum() > copies.sum() / 2):
                tally.counts["copies"] = int(copies.sum())
                table, frame = select(table, ~copies.to_numpy()), frame[~copies]
        if visitors and time and isinstance(table[time], pd.DatetimeIndex):
            tally.sample.add({name: table[name] for name in (*keys, *self.kinds)})
        if request.keep_outliers:
            return table
        by = frame.groupby(list(request.by), observed=True, dropna=False) if request.by else None
        markets = np.zeros(len(frame), int) if by is None else by.ngroup().to_numpy()
        counts = () if visitors else (request.quantity, request.exposure)
        return self._screen(True, counts).sift_table(table, markets, tally.seen)

    def opening(self, others: Sequence[str]) -> tuple[Batch, dict[str, Chunk]]:
        """Once all is read: the first rows again, unfiltered, and the raw cells of `others`."""
        batch, raw = self.scan.opening(others)
        rules = replace(self.rules, screen=None, compared=())
        return rules.priced(rules.joined(batch, Tally()), Tally()), raw

    def ledger(self, tally: Tally) -> Ledger:
        """Once all is read: the steps from rows to sales."""
        request, counts = self.request, tally.counts
        if not (left := counts["read"]):
            raise self.scan.no_rows()
        rows = "lines" if self._ids else "orders" if request.period else "rows"
        ledger = Ledger().record(f"{rows} read", remaining=left)
        if request.join is not None:
            name = self._scans[1].tables[0].name
            if counts["unmatched"] == left:
                raise DataError(
                    f"No row has its {request.on!r} in {name}. Check that both tables write the "
                    "key the same way, and that it is the column named by " + both_ways("on") + "."
                )
            ledger = ledger.record(f"joined with {name} on {request.on}", remaining=left)
        if request.condition is not None:
            left -= counts["filtered"]
            step = f"where {request.condition.brief}"
            ledger = ledger.record(step, removed=counts["filtered"], remaining=left)
        if counts["refunds"]:
            left -= counts["refunds"]
            ledger = ledger.record("refunds", removed=counts["refunds"], remaining=left)
        if self._ids:
            step = f"lines merged into orders by {request.order_id}"
            ledger = ledger.record(step, remaining=(left := left - counts["merged"]))
        for step, removed in {"copies": counts["copies"], "outliers": tally.seen.set_aside}.items():
            if removed:
                ledger = ledger.record(step, removed=removed, remaining=(left := left - removed))
        ledger = ledger.note(*(note for scan in self._scans for note in scan.remarks()))
        if self.rules.blank_fee_is_zero and counts["blank_fee"]:
            ledger = ledger.note(f"{counts['blank_fee']:,} blank fees were read as zero.")
        return ledger.note(*self._merger.notes) if self._merger else ledger


def _lookup(scan: Scan, own_key: Sequence[str], their_key: Sequence[str]) -> Lookup:
    table, name = stacked(scan.batches()), scan.tables[0].name
    if not table:
        raise scan.no_rows()
    if len(own_key) != len(their_key):
        raise DataError(
            both_ways("on") + " must name as many columns on the left of = as on its right."
        )
    keys = combined([table.pop(column) for column in their_key])
    numbers, distinct = pd.factorize(keys)
    first = np.full(len(distinct), len(keys))
    np.minimum.at(first, numbers, np.arange(len(keys)))
    for column, values in table.items() if len(distinct) < len(keys) else ():
        usual = values[first[numbers]]
        differs = np.asarray(values != usual) & ~(blanks(values) & blanks(usual)) & (keys != NO_KEY)
        if differs.any() and not column.endswith("(watched)"):
            raise DataError(
                f"{name} has several rows for one key, and they differ in {column!r} (first in "
                f"its data row {np.argmax(differs) + 1:,}). A joined table needs one "
                "row a key. If it lists items, read it as the main file with --order-id, and join "
                "the orders to it."
            )
    first = first[distinct != NO_KEY]
    return Lookup(tuple(own_key), pd.Index(keys[first]), select(table, first))
