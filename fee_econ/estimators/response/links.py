"""How a row's orders depend on the fees of other rows: other markets', and earlier periods'."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from fee_econ.arrays import Floats, Ints
from fee_econ.errors import DataError
from fee_econ.panel import MarketPanel
from fee_econ.protocols import Spillover
from fee_econ.time_axis import DAY_SECONDS

NEIGHBOURS, OTHERS = "moved to neighbours", "moved to other markets"
HOURS, DAYS = "put off for hours", "put off for days"
LONGEST_WAIT = {HOURS: DAY_SECONDS / 4, DAYS: 3 * DAY_SECONDS}

Sums: TypeAlias = Callable[[Floats], Floats]


def instants(panel: MarketPanel) -> Floats | None:
    """Each row's time as a number that means the same in any panel: seconds, for timestamps."""
    if panel.time is None:
        return None
    times = panel.column(panel.time)
    if panel.time_axis.dated:
        return (times - pd.Timestamp(0, tz=times.dt.tz)).dt.total_seconds().to_numpy()
    return times.to_numpy(float) if times.dtype.kind in "iuf" else None


def _between(keys: Floats, least: float, most: float) -> Sums:
    """Sums over the rows whose key exceeds each row's own by `least` to `most`."""
    order = np.argsort(keys, kind="stable")
    ends, ordered = np.empty((2, len(keys)), dtype=np.intp), keys[order]
    ends[0, order] = np.searchsorted(ordered, ordered + least)
    ends[1, order] = np.searchsorted(ordered, ordered + most, side="right")

    def sums(values: Floats) -> Floats:
        running = np.zeros((*values.shape[:-1], len(order) + 1))
        np.cumsum(values.take(order, axis=-1), axis=-1, out=running[..., 1:])
        return running.take(ends[1], axis=-1) - running.take(ends[0], axis=-1)

    return sums


class RowPool:
    """For each row, a weighted mean over some rows. A row with none of them stands in itself.

    `total` sums over each row's pool, and `scatter` over the pools that each row is in.
    """

    def __init__(self, total: Sums, scatter: Sums, weights: Floats) -> None:
        self.total, self._scatter, self._weights = total, scatter, weights
        sizes = total(weights)
        self.empty = sizes <= 1e-7 * weights.mean()
        self._shares = np.where(self.empty, 0.0, 1 / np.maximum(sizes, 1e-300))

    def mean(self, values: Floats) -> Floats:
        """Each pool's mean of `values`."""
        return self.total(self._weights * values) * self._shares + self.empty * values

    def spread(self, values: Floats) -> Floats:
        """The transpose of `mean`: what falls to each row of the `values` of the pools."""
        return self._weights * self._scatter(self._shares * values) + self.empty * values

    @classmethod
    def of_groups(cls, groups: Ints, weights: Floats) -> RowPool:
        """All the rows that have each row's number in `groups`."""
        members = sparse.csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))))

        def sums(values: Floats) -> Floats:
            return (members @ values.T).T[..., groups]

        return cls(sums, sums, weights)

    @classmethod
    def of_others(cls, panel: MarketPanel, weights: Floats) -> RowPool:
        """The other markets in each row's period."""
        in_period = _between(panel.periods.astype(float), 0, 0)

        def sums(values: Floats) -> Floats:
            return in_period(values) - values

        return cls(sums, sums, weights)

    @classmethod
    def of_neighbours(cls, panel: MarketPanel, pairs: pd.DataFrame, weights: Floats) -> RowPool:
        """The markets that `pairs` joins to each row's own, in its period."""
        names = panel.column(str(panel.market)).astype(str).to_numpy()
        rows = pd.DataFrame({"period": panel.periods, "market": names}).reset_index()
        others = rows.rename(columns={"market": "neighbour", "index": "other"})
        joined = rows.merge(pairs, on="market").merge(others, on=["period", "neighbour"])
        entries = np.ones(len(joined)), (joined["index"], joined["other"])
        matrix = sparse.csr_matrix(entries, shape=(len(panel), len(panel)))

        def sums(values: Floats) -> Floats:
            return (matrix @ values.T).T

        return cls(sums, sums, weights)

    @classmethod
    def of_earlier(cls, panel: MarketPanel, span: tuple[float, float], weights: Floats) -> RowPool:
        """The rows of each row's market that are earlier by a number of seconds in `span`."""
        if (times := instants(panel)) is None:
            return cls(np.zeros_like, np.zeros_like, weights)
        keys = times - times.min() + panel.markets * (np.ptp(times) + 2 * span[1])
        return cls(_between(keys, -span[1], -span[0]), _between(keys, *span), weights)


def neighbour_pairs(table: Any, panel: MarketPanel) -> pd.DataFrame:
    """A table of two columns, each row two markets that adjoin, checked and made mutual."""
    if panel.market is None:
        raise DataError("Neighbours need markets. Name the column that tells markets apart.")
    pairs = pd.DataFrame(table)
    if pairs.shape[1] != 2 or pairs.empty or pairs.isna().any(axis=None):
        raise DataError(
            "The table of neighbours must have two columns and no blanks, with a row for each "
            f"pair of markets that adjoin; it has {pairs.shape[1]} columns and {len(pairs):,} rows."
        )
    names, known = pairs.astype(str).to_numpy(), panel.column(panel.market).astype(str).unique()
    names = names[names[:, 0] != names[:, 1]]
    if not np.isin(names, np.asarray(known, dtype=object)).all(axis=1).any():
        raise DataError(
            f"No row of the table of neighbours joins two values of {panel.market!r}. Spell the "
            f"markets as the log does, such as {known[0]!r}."
        )
    both = np.vstack([names, names[:, ::-1]])
    return pd.DataFrame(both, columns=["market", "neighbour"]).drop_duplicates()


def regions(panel: MarketPanel, pairs: pd.DataFrame) -> Ints:
    """For each market of `panel`, a number that it shares with all that `pairs` join it to."""
    names = pd.factorize(panel.column(str(panel.market)), sort=True)[1].astype(str)
    ends = np.array([names.get_indexer(pairs[end]) for end in pairs])
    ends = ends[:, (ends >= 0).all(axis=0)]
    joined = sparse.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (len(names),) * 2)
    return sparse.csgraph.connected_components(joined)[1]


def waiting_spans(step: float) -> dict[str, tuple[float, float]]:
    """How long orders may be put off beyond the next period, in seconds."""
    spans, start = {}, 1.5 * step
    for name, longest in LONGEST_WAIT.items():
        if longest > start:
            spans[name] = start, (start := longest + step / 2)
    return spans


@dataclass(frozen=True, eq=False)
class Links:
    """Each of `parts` adds to log orders its rate times its pool's mean excess over `usual`."""

    usual: Floats
    parts: Sequence[tuple[RowPool, Floats | float]] = ()

    def factor(self, fees: Floats) -> Floats | float:
        """What each row's orders are multiplied by."""
        logs = sum(rate * pool.mean(fees - self.usual) for pool, rate in self.parts)
        return np.exp(np.clip(logs, -30, 30))

    def spillover(self, inner: Spillover, fees: Floats | None) -> Spillover:
        """These links on top of the `inner` ones, while the pools' fees stay at any `fees`."""
        if fees is None:
            return Spillover(lambda own, before: self.factor(own) * inner.own(own, before))
        factor = self.factor(fees)
        orders = factor * inner.own(fees, None)

        def passed_on(values: Floats) -> Floats:
            added = (pool.spread(rate * orders * values) for pool, rate in self.parts)
            return sum(added, inner.passed_on(factor * values))

        return Spillover(lambda own, before: factor * inner.own(own, before), passed_on)
