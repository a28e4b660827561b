"""The rows that a Poisson fit can learn from, with a count of those that it cannot."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.errors import DataError, EstimationError
from fee_econ.estimators.fixed_effects import in_empty_levels, singletons
from fee_econ.ledger import Ledger
from fee_econ.panel import MarketPanel
from fee_econ.units import why_no_amount


def order_counts(panel: MarketPanel) -> Floats:
    """The panel's quantities, which a model of log orders needs to be zero or more."""
    orders = panel.quantities
    if (orders < 0).any():
        position = int(np.argmax(orders < 0))
        raise DataError(
            f"The quantity {panel.quantity!r} is {orders[position]:g} in row "
            f"{panel.column(panel.quantity).index[position]}. This model needs orders as they are "
            "counted, zero or more: not logged, differenced or net of refunds."
        )
    if problem := why_no_amount(panel, panel.quantity):
        raise DataError(f"This model takes the log of orders itself, but {problem}. Give counts.")
    if not orders.any():
        raise DataError(f"The quantity {panel.quantity!r} is zero in every row. Supply orders.")
    return orders


def amounts(panel: MarketPanel, name: str | None) -> Floats:
    """The exposure or weights column `name`, or ones if the panel has none."""
    return np.ones(len(panel)) if name is None else panel.values(name)


@dataclass(frozen=True, eq=False)
class PoissonSample:
    """Positions of `rows` in a panel, with their orders and the codes of their effects."""

    rows: Ints
    orders: Floats
    sets: list[Ints]
    ledger: Ledger

    @classmethod
    def of(cls, panel: MarketPanel) -> PoissonSample:
        """The rows of `panel` that can say something about the coefficients."""
        sets = [pd.factorize(panel.column(name))[0] for name in panel.absorb]
        sample = cls(
            np.arange(len(panel)),
            order_counts(panel),
            sets or [np.zeros(len(panel), dtype=int)],
            Ledger().record("rows in the panel", remaining=len(panel)),
        )
        if panel.exposure:
            sample = sample.without(panel.values(panel.exposure) == 0, "with no exposure")
        sample = sample.without(singletons(sample.sets), "alone in a group of an absorbed effect")
        empty = in_empty_levels(sample.sets, sample.orders)
        return sample.without(empty, "in a group of an absorbed effect that has no orders")

    def without(self, dropped: Bools, reason: str) -> PoissonSample:
        """The sample less some rows, which the ledger counts."""
        if not dropped.any():
            return self
        if dropped.all():
            raise EstimationError(
                f"No rows are left to fit: the last {len(dropped):,} are {reason}. Absorb fewer "
                "or coarser columns."
            )
        kept = ~dropped
        return replace(
            self,
            rows=self.rows[kept],
            orders=self.orders[kept],
            sets=[codes[kept] for codes in self.sets],
            ledger=self.ledger.record(reason, removed=dropped.sum(), remaining=kept.sum()),
        )
