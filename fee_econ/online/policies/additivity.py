"""Tests whether a fee loses the same number of sales in busy rounds as in quiet ones."""

from __future__ import annotations

import numpy as np

from fee_econ.online.models.demand import residual
from fee_econ.online.models.rows import RoundColumns
from fee_econ.online.models.tobit import TobitFit

NOT_ADDITIVE = (
    "A fee loses more sales in busy rounds than in quiet ones, and PooledPolicy takes it to lose "
    "the same number. Its fees may be far from the best: use fee_econ.ResponsePolicy."
)
_CRITICAL, _LEAST_SHARE = 3.3, 0.5
_FEWEST_ROUNDS, _MOST_ROUNDS = 100, 20_000


def rejects_additivity(rows: RoundColumns, fit: TobitFit) -> bool:
    """Whether cost has a clearly larger effect on sales in the rounds where demand is high.

    Cost is the supply intercept plus the fee, less what the features say of it. The interaction
    must have a robust t above 3.3, and be half of what it would be if a share of sales were lost.
    """
    rows = rows.take(slice(_MOST_ROUNDS))
    demand = fit.network(rows.features)
    usual = fit.response * (demand - (rows.supply_intercept + rows.fee).mean())
    # Near zero sales, the cut at zero dampens the effect of a fee in any market.
    selling = usual > 1.5 * fit.response * fit.demand_sd
    if selling.sum() < max(_FEWEST_ROUNDS, 4 * rows.features.shape[1]):
        return False
    rows, usual = rows.take(selling), usual[selling]
    controls = np.column_stack([rows.features, usual, usual**2])
    cost = residual(rows.supply_intercept + rows.fee, controls)
    controls = np.column_stack([controls, cost])
    interaction = residual(cost * usual, controls)
    score = -interaction * residual(rows.quantity, controls)
    if_proportional = fit.response * (interaction @ interaction) / usual.mean()
    return bool(
        score.sum() > max(_CRITICAL * np.sqrt(score @ score), _LEAST_SHARE * if_proportional)
    )
