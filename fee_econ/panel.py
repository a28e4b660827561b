"""`MarketPanel`, the one type that every layer shares."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats, Ints, frozen
from fee_econ.columns import (
    as_names,
    as_numbers,
    as_times,
    holds_categories,
    refuse_rows,
    require_columns,
)
from fee_econ.errors import DataError, Message, require_fraction, worded
from fee_econ.ledger import Ledger
from fee_econ.terms import Term, completed, making, recomputed
from fee_econ.time_axis import TimeAxis

MIN_ROWS = 3
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_AMOUNTS = ("exposure", "paid", "weights")
_SETTINGS = (
    "price", "quantity", "fee", "features", "time", "market", "instruments", "categorical",
    "absorb", "feature_groups", "ledger", "simulated", "truncated", "terms", *_AMOUNTS,
)  # fmt: skip


class MarketPanel:
    """Prices, quantities, fees and features, one row a market and period.

    Rows keep their order and index. Those with a missing value in a declared column are dropped
    and counted in `ledger`. The caller's frame is never changed.

    Parameters
    ----------
    frame
        The data. Columns with no role are kept, for use in a plan's constraints.
    price, quantity, fee
        Names of numeric columns. The price is what the buyer pays, fee included. In a price
        experiment the whole price is the fee: name the same column for both.
    features
        Controls. Text and pandas categoricals become dummies.
    time
        Numbers or timestamps that order the rows. Without it, rows are taken to be in time order.
    market
        Tells apart the rows of one period.
    cluster
        Groups for clustered errors and for cross-fitting. Two names give two-way clusters; the
        attribute `clusters` holds both, and `cluster` the first.
    instruments
        By default ``[fee]``. Pass ``[]`` for a fee that never varied, to design a pilot.
    categorical
        Features to treat as categories although they hold numbers.
    absorb
        Fixed effects, swept out without dummies. They may have thousands of values.
    feature_groups
        Named sets of features: the units of a specification curve, and Deep IV's tokens.
    ledger
        What earlier steps did to the rows.
    simulated
        Marks made-up data, so that results say so.
    exposure
        The number of chances to order in each row, such as visits. Models of the response then
        explain orders for each of them.
    paid
        The fee that the mean order paid, if `fee` is a posted fee that differs from it: a
        percentage rate, or a fee that some orders are spared.
    weights
        How much each row counts in a fit. They must be positive.
    truncated
        Marks a panel that lacks its periods with no orders, because their fee is unknown.
    terms
        How `panel_from_formula` computed its columns, so that new rows get the same.

    Examples
    --------
    >>> frame = pd.DataFrame({"p": [9, 8, 7, 9], "q": [1, 2, 4, 2], "a": [3, 2, 1, None]})
    >>> panel = MarketPanel(frame, price="p", quantity="q", fee="a")
    >>> len(panel), panel.n_dropped
    (3, 1)
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        price: str,
        quantity: str,
        fee: str,
        features: str | Iterable[str] | None = (),
        time: str | None = None,
        market: str | None = None,
        cluster: str | Iterable[str] | None = None,
        instruments: str | Iterable[str] | None = None,
        *,
        categorical: str | Iterable[str] = (),
        absorb: str | Iterable[str] = (),
        feature_groups: Mapping[str, Sequence[str]] | None = None,
        ledger: Ledger | None = None,
        simulated: bool = False,
        exposure: str | None = None,
        paid: str | None = None,
        weights: str | None = None,
        truncated: bool = False,
        terms: Iterable[Term] = (),
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"frame must be a pandas DataFrame; got {type(frame).__name__}. "
                "Read a file with fee_econ.read_table, or convert with .to_pandas()."
            )
        self.price, self.quantity, self.fee = price, quantity, fee
        self.time, self.market, self.clusters = time, market, as_names(cluster)
        self.cluster = self.clusters[0] if self.clusters else None
        self.exposure, self.paid, self.weights = exposure, paid, weights
        self.absorb = as_names(absorb)
        declared = as_names(categorical)
        self.features = tuple(
            name for name in as_names([*as_names(features), *declared]) if name not in self.absorb
        )
        self.instruments = (fee,) if instruments is None else as_names(instruments)
        self.feature_groups = {
            group: kept
            for group, names in (feature_groups or {}).items()
            if (kept := tuple(name for name in as_names(names) if name in self.features))
        }
        self.simulated, self.truncated = simulated, truncated
        self.terms = making(terms, self._declared())
        frame = completed(frame, self.terms, kept=(price, quantity, fee))
        self._check_roles(frame)
        self.categorical = tuple(
            name for name in self.features if name in declared or holds_categories(frame[name])
        )
        self.ledger = ledger or Ledger().record("rows given", remaining=len(frame))
        self._frame = self._without_missing(self._converted(frame))
        self._check_amounts()
        self._check_variation()

    def _roles(self) -> dict[str, tuple[str, ...]]:
        single = ("price", "quantity", "fee", "time", "market", *_AMOUNTS)
        roles = {role: (name,) for role in single if (name := getattr(self, role)) is not None}
        return roles | {
            "cluster": self.clusters,
            "feature": self.features,
            "instrument": self.instruments,
            "absorbed": self.absorb,
        }

    def _declared(self) -> list[str]:
        return [name for names in self._roles().values() for name in names]

    def _check_roles(self, frame: pd.DataFrame) -> None:
        if len(self.clusters) > 2:
            raise DataError(f"Name one cluster column or two; got {len(self.clusters):,} values.")
        for role, names in self._roles().items():
            require_columns(frame, names, role)
        if self.quantity in (self.price, self.fee):
            raise DataError(
                "price, quantity and fee must be three different columns, unless the price is the "
                f"fee; got {self.price!r}, {self.quantity!r} and {self.fee!r}."
            )
        controls = (*self.features, *self.absorb)
        for name in self.instruments:
            if name in controls:
                raise DataError(
                    f"The instrument {name!r} is also a control, so it has no variation of its "
                    "own. Remove it from the features."
                )
        for name in (self.price, self.quantity):
            if name in (*controls, *self.instruments) and name != self.fee:
                raise DataError(
                    f"{name!r} is an outcome, so it cannot be a control or an instrument too. "
                    "Remove it from those lists."
                )

    def _converted(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy()
        amounts = (self.price, self.quantity, self.fee, self.exposure, self.paid, self.weights)
        for name in (*(n for n in amounts if n is not None), *self.instruments, *self.features):
            if name not in self.categorical:
                remedy = ", or declare the column categorical" if name in self.features else ""
                numbers = as_numbers(frame[name], remedy)
                if numbers.dtype != frame[name].dtype:
                    frame[name] = numbers
        if self.time is not None:
            frame[self.time] = as_times(frame[self.time])
        return frame

    def _without_missing(self, frame: pd.DataFrame) -> pd.DataFrame:
        keep = np.ones(len(frame), dtype=bool)
        self.n_dropped = 0
        for name in as_names(self._declared()):
            missing = frame[name].isna().to_numpy() & keep
            if count := int(missing.sum()):
                keep &= ~missing
                self.n_dropped += count
                self.ledger = self.ledger.record(
                    f"missing {name}", removed=count, remaining=len(frame) - self.n_dropped
                )
        return frame[keep] if self.n_dropped else frame

    def _check_amounts(self) -> None:
        if self.weights is not None:
            weights = self._frame[self.weights]
            refuse_rows(weights, weights <= 0, "Weights must be positive: drop those rows.")
        if self.exposure is not None:
            chances = self._frame[self.exposure]
            refuse_rows(chances, chances < 0, "Exposure cannot be negative: correct it.")
            refuse_rows(
                chances,
                (chances == 0) & (self._frame[self.quantity] != 0),
                f"Yet {self.quantity!r} is not zero there. Correct it, or declare no exposure.",
            )

    def _check_variation(self) -> None:
        needed = MIN_ROWS if self.instruments else 1
        if len(self) < needed:
            losses = [f"{s.step}: {s.removed:,}" for s in self.ledger.steps if s.removed]
            why = f" Rows were removed ({'; '.join(losses)})." if losses else ""
            raise DataError(
                f"Too few rows: a panel needs at least {needed}, and {len(self)} are usable."
                f"{why} Supply more complete rows."
            )
        for name in self.instruments:
            if np.ptp(values := self.values(name)) == 0:
                raise DataError(
                    f"The instrument {name!r} is constant (always {values[0]:g}), so it cannot "
                    "reveal demand. Use periods in which it varied, or "
                    + Message("pass instruments=[] and ")
                    + worded("plan {an experiment}.")
                )

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        label = "simulated, " if self.simulated else ""
        return (
            f"MarketPanel({label}{len(self):,} rows, price={self.price!r}, "
            f"quantity={self.quantity!r}, fee={self.fee!r}, {len(self.features)} features, "
            f"{self.n_dropped:,} rows dropped for missing values)"
        )

    @property
    def frame(self) -> pd.DataFrame:
        """The usable rows. Changing the frame returned leaves the panel as it was."""
        return self._frame.copy(deep=not _COPY_ON_WRITE)

    def column(self, name: str) -> pd.Series:
        """One column, whether or not it has a role."""
        require_columns(self._frame, [name], "requested")
        return self._frame[name].copy(deep=not _COPY_ON_WRITE)

    def values(self, name: str) -> Floats:
        """One numeric column as a new array of floats."""
        return as_numbers(self.column(name)).to_numpy(dtype=float, copy=True)

    def codes(self, name: str) -> Ints:
        """One column as integers from 0, in the sorted order of its values."""
        codes = pd.factorize(self.column(name), sort=True)[0]
        if (codes < 0).any():
            row = self._frame.index[np.argmax(codes < 0)]
            raise DataError(f"Column {name!r} is empty in row {row}. Fill it in or drop the row.")
        return codes

    @property
    def prices(self) -> Floats:
        """The price of each row."""
        return self.values(self.price)

    @property
    def quantities(self) -> Floats:
        """The quantity of each row."""
        return self.values(self.quantity)

    @property
    def fees(self) -> Floats:
        """The fee of each row."""
        return self.values(self.fee)

    @property
    def paid_fees(self) -> Floats:
        """The fee that each row's mean order paid."""
        return self.values(self.paid or self.fee)

    @property
    def row_weights(self) -> Floats | None:
        """Each row's weight, scaled to a mean of one; None if no `weights` are declared."""
        if self.weights is None:
            return None
        weights = self.values(self.weights)
        return weights / weights.mean()

    @cached_property
    def periods(self) -> Ints:
        """The rank of each row's period in time, from 0."""
        return frozen(np.arange(len(self)) if self.time is None else self.codes(self.time))

    @cached_property
    def time_axis(self) -> TimeAxis:
        """How the periods follow one another, and which come next."""
        return TimeAxis(None if self.time is None else self.column(self.time))

    @cached_property
    def _markets(self) -> Ints:
        return frozen(self.codes(self.market) if self.market else np.zeros(len(self), dtype=int))

    @property
    def markets(self) -> Ints:
        """The number of each row's market, from 0; all zero if no `market` is declared."""
        return self._markets.copy()

    def previous_rows(self, step: float | None) -> Ints:
        """The position of the row one `step` of the `time_axis` earlier in each market, or -1."""
        return self.time_axis.previous_rows(self.markets, step)

    @property
    def control_groups(self) -> dict[str, tuple[str, ...]]:
        """`feature_groups`, and a group of its own for each feature outside them."""
        grouped = {name for names in self.feature_groups.values() for name in names}
        groups = dict(self.feature_groups)
        for name in self.features:
            if name not in grouped:
                groups[name] = (*groups.get(name, ()), name)
        return groups

    def take(self, rows: ArrayLike) -> MarketPanel:
        """The rows at these positions, or where a mask is true, with the same roles."""
        subset = copy.copy(self)
        for cached in ("periods", "time_axis", "_markets"):
            subset.__dict__.pop(cached, None)
        subset._frame = self._frame.iloc[np.asarray(rows)]
        if not len(subset):
            raise DataError("The selection holds no rows. Choose at least one.")
        return subset

    def with_terms(self, terms: Iterable[Term]) -> MarketPanel:
        """The same rows, with a formula's columns computed as another panel's `terms` do it."""
        panel = copy.copy(self)
        panel._frame, panel.terms = recomputed(self._frame, self.terms, terms)
        return panel

    def replace(self, frame: pd.DataFrame | None = None, **changes: Any) -> MarketPanel:
        """A panel with another frame or other constructor arguments, validated anew."""
        settings = {name: getattr(self, name) for name in _SETTINGS}
        settings["cluster"] = self.clusters
        if "features" in changes:
            kept = as_names(changes["features"])
            settings["categorical"] = [name for name in self.categorical if name in kept]
        if "fee" in changes and self.instruments == (self.fee,):
            settings["instruments"] = None
        panel = MarketPanel(self._frame if frame is None else frame, **(settings | changes))
        panel.n_dropped += self.n_dropped
        return panel

    def split(self, fraction: float = 0.8) -> tuple[MarketPanel, MarketPanel]:
        """The first ``int(fraction * periods)`` periods and the rest, each in time order."""
        require_fraction("The training fraction", fraction)
        n_periods = int(self.periods.max()) + 1
        # The nudge keeps 0.29 * 100 from being cut to 28.
        cut = int(fraction * n_periods + 1e-9)
        if not 0 < cut < n_periods:
            raise DataError(
                f"Too few periods: splitting {n_periods} at {fraction:g} leaves one side empty. "
                "Supply more periods or move the split."
            )
        order = np.argsort(self.periods, kind="stable")
        early = self.periods[order] < cut
        return self.take(order[early]), self.take(order[~early])
