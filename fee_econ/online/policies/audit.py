"""The record of every fee that a policy set, and of every refit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.columns import as_names
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import DataError
from fee_econ.ledger import Ledger
from fee_econ.online.models.rows import RoundColumns
from fee_econ.panel import MarketPanel

RESERVED_NAMES = ("round", "perturbation", "clipped", *RoundColumns._fields[:-1])


class History:
    """A table that grows by doubling, so that adding one round takes constant time."""

    def __init__(self, table: Floats) -> None:
        self._buffer, self.size = table, len(table)

    @property
    def table(self) -> Floats:
        """The rounds so far, read-only."""
        view = self._buffer[: self.size]
        view.flags.writeable = False
        return view

    def append(self, block: Floats) -> None:
        """Add rounds."""
        end = self.size + len(block)
        if end > len(self._buffer):
            grown = np.empty((max(end, 2 * self.size), block.shape[1]))
            if self.size:
                grown[: self.size] = self.table
            self._buffer = grown
        self._buffer[self.size : end] = block
        self.size = end


class Refit(NamedTuple):
    """One attempt to refit. Its status is "fitted", "failed" or "waiting" (for more data)."""

    round: int
    status: str
    model_version: int
    slope: float | None
    note: str


@dataclass(frozen=True, eq=False, repr=False)
class AuditLog(Summarised):
    """What a policy did in each round that has an outcome. Get one from ``policy.audit_log``.

    Attributes
    ----------
    feature_names
        The features, in order.
    abandoned
        Rounds whose proposal was replaced before its outcome came. They have no row.
    simulated
        Whether the outcomes came from `simulate`.
    """

    _table: Floats
    _refits: tuple[Refit, ...]
    feature_names: tuple[str, ...]
    abandoned: int
    simulated: bool

    def __len__(self) -> int:
        return len(self._table)

    def to_frame(self) -> pd.DataFrame:
        """One row a round, numbered from 0.

        ``fee`` is ``greedy + perturbation``. ``drawn_perturbation`` is the random draw before the
        bounds cut it, ``clipped`` says if they did, and ``model_version`` is 0 before the first
        fit. The supply curve, the outcome and the features follow.
        """
        rows = RoundColumns.of(self._table)
        clipped = rows.fee != rows.greedy + rows.drawn_perturbation
        columns = {
            "round": np.arange(len(self)),
            "fee": rows.fee,
            "greedy": rows.greedy,
            "perturbation": np.where(clipped, rows.fee - rows.greedy, rows.drawn_perturbation),
            "drawn_perturbation": rows.drawn_perturbation,
            "clipped": clipped,
            "model_version": rows.model_version.astype(int),
            "supply_intercept": rows.supply_intercept,
            "supply_slope": rows.supply_slope,
            "price": rows.price,
            "quantity": rows.quantity,
        }
        return pd.DataFrame(columns | dict(zip(self.feature_names, rows.features.T, strict=False)))

    @property
    def refits(self) -> pd.DataFrame:
        """The round, status, model version, demand slope and note of each attempted refit."""
        return pd.DataFrame(list(self._refits), columns=list(Refit._fields))

    def to_panel(
        self, instruments: str | Iterable[str] | None = None, *, simulated: bool | None = None
    ) -> MarketPanel:
        """The log as a panel, with every column of `to_frame`.

        Parameters
        ----------
        instruments
            By default the fee. The greedy fee is a function of the features, so a linear
            estimator is misled where demand is not linear in them. ``"drawn_perturbation"`` and
            ``"supply_intercept"`` do not have that fault.
        simulated
            Overrides the log's own label, for outcomes that you made up yourself.
        """
        if not len(self):
            raise DataError("The audit log is empty. Call propose and observe first.")
        frame = self.to_frame()
        ledger = Ledger().record("rounds proposed", remaining=len(self) + self.abandoned)
        if self.abandoned:
            ledger = ledger.record("never observed", removed=self.abandoned, remaining=len(self))
        if unsold := int((frame["quantity"] == 0).sum()):
            ledger = ledger.note(
                f"{unsold:,} rounds had no sale. Their price is not on the demand curve, so a "
                "linear estimator overstates the steepness of demand."
            )
        if instruments is None:
            instruments = ["fee"] if frame["fee"].nunique() > 1 else []
        return MarketPanel(
            frame,
            price="price",
            quantity="quantity",
            fee="fee",
            features=self.feature_names,
            time="round",
            instruments=as_names(instruments),
            ledger=ledger,
            simulated=self.simulated if simulated is None else simulated,
        )

    def summary(self) -> Summary:
        """The range of the fees, and how much exploring, clipping and refitting there was."""
        rows = [("Rounds", f"{len(self):,}")]
        if len(self):
            frame = self.to_frame()
            rows += [
                ("Fees", f"{number(frame['fee'].min())} to {number(frame['fee'].max())}"),
                ("Rounds perturbed", f"{(frame['perturbation'] != 0).sum():,}"),
                ("Perturbations cut by the fee range", f"{frame['clipped'].sum():,}"),
                ("Rounds with no sale", f"{(frame['quantity'] == 0).sum():,}"),
                ("Refits", f"{sum(refit.status == 'fitted' for refit in self._refits)}"),
            ]
        notes = [
            f"The refit after round {refit.round:,} failed: {refit.note}"
            for refit in self._refits
            if refit.status == "failed"
        ]
        if self.abandoned:
            notes.append(f"{self.abandoned:,} rounds were proposed and never observed.")
        return Summary("Audit log", rows, notes + [SIMULATED_NOTE] * self.simulated)
