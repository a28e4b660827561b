"""Where the orders go that a higher fee loses."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.estimators.response.effects import Share
from fee_econ.estimators.response.lasting import LastingLoss
from fee_econ.estimators.response.links import DAYS, HOURS, NEIGHBOURS, OTHERS
from fee_econ.estimators.response.rows import RowResponse


def destinations(
    response: RowResponse,
    fees: Floats,
    at_once: Share,
    carried: Share | None,
    lasting: LastingLoss | None,
) -> pd.DataFrame:
    """See `FeeResponseFit.lost_orders`. `carried` is the share that comes in the next period."""
    own, step = response.spillover(fees).own, 0.25 * (float(fees.std()) or 1.0)
    lost = math.log(own(fees - step, fees).sum() / own(fees + step, fees).sum()) / (2 * step)
    shares, rows = response.effects.shares, {"lost at once": np.array(at_once)}
    moved = [shares[name] for name in (NEIGHBOURS, OTHERS) if name in shares]
    put_off = [shares[name] for name in (HOURS, DAYS) if name in shares]
    for name, parts in (("moved", moved), ("put off", [*put_off, *filter(None, [carried])])):
        if parts:
            rows[name] = (max(lost, 0.0) * np.array(Share.total(parts))).clip(0)
    if lasting is not None:
        rows["lost later"] = np.array([lasting.loss, *lasting.interval()])
    return pd.DataFrame.from_dict(rows, "index", columns=["share", "low", "high"])
