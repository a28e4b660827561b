"""How a row's orders depend on the fees of other rows: other markets', and earlier periods'."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from fee_econ.arrays import Floats
from fee_econ.errors import DataError
from fee_econ.panel import MarketPanel
from fee_econ.protocols import Spillover
from fee_econ.time_axis import DAY_SECONDS

NEIGHBOURS, OTHERS = "moved to neighbours", "moved to other markets"
HOURS, DAYS = "put off for hours", "put off for days"
LONGEST_WAIT = {HOURS: DAY_SECONDS / 4, DAYS: 3 * DAY_SECONDS}

_MOST_BENT = 0.3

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
    first = np.searchsorted(keys[order], keys + least)
    last = np.searchsorted(keys[order], keys + most, side="right")

    def sums(values: Floats) -> Floats:
        running = np.zeros((*values.shape[:-1], len(order) + 1))
        np.cumsum(values[..., order], axis=-1, out=running[..., 1:])
        return running[..., last] - running[..., first]

    return sums


class RowPool:
    """For each row, a weighted mean over some rows. A row with none of them stands in itself.

    `gather` sums over each row's pool, and `scatter` over the pools that each row is in.
    """

    def __init__(self, gather: Sums, scatter: Sums, weights: Floats) -> None:
        self._gather, self._scatter, self._weights = gather, scatter, weights
        self.sizes = gather(weights)
        self.empty = self.sizes <= 1e-7 * weights.mean()
        self._shares = np.where(self.empty, 0.0, 1 / np.maximum(self.sizes, 1e-300))

    def mean(self, values: Floats) -> Floats:
        """Each pool's mean of `values`."""
        return self._gather(self._weights * values) * self._shares + self.empty * values

    def spread(self, values: Floats) -> Floats:
        """The transpose of `mean`: what falls to each row of the `values` of the pools."""
        return self._weights * self._scatter(self._shares * values) + self.empty * values

    @classmethod
    def of_market(cls, panel: MarketPanel, weights: Floats) -> RowPool:
        """All the rows of each row's market."""
        sums = _between(panel.markets.astype(float), 0, 0)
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


def waiting_spans(step: float) -> dict[str, tuple[float, float]]:
    """How long orders may be put off beyond the next period, in seconds."""
    spans, start = {}, 1.5 * step
    for name, longest in LONGEST_WAIT.items():
        if longest > start:
            spans[name] = start, (start := longest + step / 2)
    return spans


@dataclass(frozen=True, eq=False)
class Links:
    """Each of `parts` adds to log orders its rate times its pool's mean excess over `usual`.

    Orders that only move are `conserved`. They leave a row in numbers, which bends its own curve
    down, so they must arrive along a curve that bends up as much.
    """

    usual: Floats
    parts: Sequence[tuple[RowPool, Floats | float]] = ()
    conserved: bool = False

    def _logs(self, fees: Floats) -> Floats:
        added = (rate * pool.mean(fees - self.usual) for pool, rate in self.parts)
        return np.clip(sum(added), -30, 30)

    def _bent(self, logs: Floats) -> Floats:
        return logs.clip(-_MOST_BENT, _MOST_BENT) * self.conserved

    def factor(self, fees: Floats) -> Floats | float:
        """What each row's orders are multiplied by."""
        if not self.parts:
            return 1.0
        logs = self._logs(fees)
        return np.exp(logs + (bent := self._bent(logs)) * (logs - bent / 2))

    def spillover(self, inner: Spillover, fees: Floats) -> Spillover:
        """These links on top of the `inner` ones, while the pools' fees stay at `fees`."""
        factor = self.factor(fees)
        orders = factor * inner.own(fees, None) * (1 + self._bent(self._logs(fees)))

        def passed_on(values: Floats) -> Floats:
            added = (pool.spread(rate * orders * values) for pool, rate in self.parts)
            return sum(added, inner.passed_on(factor * values))

        return Spillover(lambda own, before: factor * inner.own(own, before), passed_on)
