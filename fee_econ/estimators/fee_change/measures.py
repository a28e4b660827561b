"""What is estimated from a stack: the effect, the earlier drift, and the event study."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.estimators.fee_change.history import FeeHistory
from fee_econ.estimators.fee_change.stack import Stack, StackSolution

EFFECT, DRIFT, FIRST_SPAN = 0, 1, 2
"""Positions among the estimates."""


def solve(stack: Stack, span: int) -> list[StackSolution]:
    """The semi-elasticity, the drift before the changes, and an estimate for each span."""
    spans, together = stack.cells["since"].to_numpy() // span, np.zeros(len(stack.cells), dtype=int)
    return [
        stack.solve(together, 1.0 * stack.after),
        stack.solve(together, stack.cells["lag"].to_numpy() * ~stack.after),
        stack.solve(spans - spans.min(), np.ones(len(spans))),
    ]


@dataclass(frozen=True, eq=False)
class Measures:
    """The estimates, and what they rest on.

    `reach` is what a drift of one adds to the effect. `spans` is indexed by position among the
    `values`, and gives each point's ``start``, ``lag``, ``markets`` and ``share`` of the effect.
    `followed` is the share of all periods after a change that enter the effect.
    """

    values: Floats
    spans: pd.DataFrame
    reach: float
    follow_up: float
    followed: float
    n_changed: int
    n_compared: int
    n_left_out: int

    @classmethod
    def of(cls, history: FeeHistory, stack: Stack, solutions: list[StackSolution]) -> Measures:
        """Summarise the result of `solve`."""
        effect, _, by_span = solutions
        cells, span = stack.cells, history.grid.span
        shares, in_span = (s.weights * stack.sums(s.slopes).information for s in (effect, by_span))
        later, changed = stack.after[stack.cell], stack.dose != 0
        label = by_span.label[stack.cell[changed]]
        spans = pd.DataFrame(
            {
                "start": (np.arange(len(by_span.estimates)) + cells["since"].min() // span) * span,
                "lag": np.bincount(by_span.label, in_span * cells["lag"]),
                "share": np.bincount(by_span.label, shares),
            }
        ).assign(markets=pd.Series(stack.market[changed]).groupby(label).nunique())
        spans = spans[~np.isnan(by_span.estimates)].astype({"markets": int})
        market = stack.market[later & changed]
        period = cells["period"].to_numpy()[stack.cell[later & changed]]
        measured = np.unique(market * history.grid.shape[1] + history.spell[market, period])
        compared = np.unique(stack.market[later & (stack.anchor > 0)])
        return cls(
            values=np.concatenate([solution.estimates for solution in solutions]),
            spans=spans.set_axis(spans.index + FIRST_SPAN),
            reach=float(shares @ cells["lag"]),
            follow_up=float(shares @ (cells["since"] + 1)),
            followed=len(market) / int((history.steady & (history.spell > 0)).sum()),
            n_changed=len(np.unique(market)),
            n_compared=int((compared >= 0).sum()),
            n_left_out=len(history.starts[0]) - len(measured),
        )
