"""The rule that turns the evidence on a plan into a decision. Pilots are sized by it too."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fee_econ.arrays import Floats
from fee_econ.limits import TRIAL_CHANGE, WORTHWHILE


def _headroom(
    low: ArrayLike, high: ArrayLike, doubt: ArrayLike, worthwhile: float
) -> tuple[Floats, Floats]:
    """The factors by which the errors could grow, and still allow "reallocate" and "keep"."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gain, margin = np.add(low, high) / 2, np.subtract(high, low) / 2
        to_keep = np.minimum(
            (worthwhile - gain) / margin, np.divide(worthwhile / TRIAL_CHANGE, doubt)
        )
        return np.nan_to_num(gain / margin), np.nan_to_num(to_keep)


def signal_to_noise(low: ArrayLike, high: ArrayLike, doubt: ArrayLike, worthwhile: float) -> Floats:
    """How many times wider the intervals could be before `decide` asked for a pilot."""
    return np.maximum(*_headroom(low, high, doubt, worthwhile))


def decide(
    low: ArrayLike, high: ArrayLike, doubt: ArrayLike, worthwhile: float = WORTHWHILE
) -> NDArray[np.str_]:
    """``"reallocate"``, ``"keep"`` or ``"pilot"``, for one plan or for arrays of them.

    Reallocate if the gain is surely positive. Keep the fees if the data rules out a gain that
    matters. That takes more than a low interval, which a fee that hardly varied would give too: the
    effect on orders of earning 10% more on each must also be known to within `worthwhile`.

    Parameters
    ----------
    low, high
        The interval of the plan's gain, as shares of today's revenue.
    doubt
        Half the width of the interval of the fee elasticity.
    worthwhile
        The smallest gain that matters, as a share of today's revenue.

    Examples
    --------
    >>> decide([0.02, -0.01, -0.04], [0.09, 0.02, 0.12], doubt=0.1).tolist()
    ['reallocate', 'keep', 'pilot']
    """
    to_reallocate, to_keep = _headroom(low, high, doubt, worthwhile)
    return np.where(to_reallocate > 1, "reallocate", np.where(to_keep > 1, "keep", "pilot"))
