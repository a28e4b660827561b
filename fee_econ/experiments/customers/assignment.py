"""The table of assignments for a test by customer."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.errors import DataError, SettingError
from fee_econ.experiments.customers.buckets import buckets, id_text

HOLDOUT = "holdout"


def _steps(start: Any, ramp: Mapping[Any, float] | None) -> pd.Series:
    if (start is None) == (not ramp):
        raise SettingError("Give either the test's start, or a ramp of dates and shares.")
    given = dict(ramp or {start: 1.0})
    try:
        steps = pd.Series(
            list(given.values()), [pd.Timestamp(at) for at in given], float
        ).sort_index()
    except (ValueError, TypeError):
        raise SettingError(f"Write dates such as 2030-01-31; got {list(given)!r}.") from None
    if not steps.is_monotonic_increasing or not steps.between(0, 1, "right").all():
        raise SettingError(f"A ramp's shares must rise, from above 0 to at most 1; got {ramp!r}.")
    return steps


def assign_arms(
    customers: Iterable[object],
    arms: Sequence[object] | Mapping[Any, float],
    *,
    salt: str,
    start: Any = None,
    ramp: Mapping[Any, float] | None = None,
    holdout: float = 0.0,
    customer: str | None = None,
) -> pd.DataFrame:
    """Assign customers to arms by a hash of their ids, so that nobody's arm depends on the list.

    Parameters
    ----------
    customers
        Their ids. Repeats and blanks are ignored.
    arms
        The arms, with the control first; or a mapping from them to their shares.
    salt
        Text that names this test. A new salt draws the arms afresh.
    start, ramp
        The day on which the test starts. Or, for a ramp, a mapping from days to the share of each
        arm that is switched on by then. The others stay in the control until their turn.
    holdout
        The share who are kept out of this test and of every other, whatever the salt. Their arm is
        ``"holdout"``, and they pay the usual fee.
    customer
        The name of the column of ids. By default, that of `customers`, or ``customer_id``.

    Returns
    -------
    pandas.DataFrame
        The ids, ``arm`` and ``assigned_at``, as `analyze` reads them. Each move adds a row.

    Examples
    --------
    >>> table = assign_arms(range(1000), ["control", "high"], salt="spring", start="2030-03-04")
    >>> table.arm.value_counts().sort_index().tolist()
    [513, 487]
    """
    shares = dict(arms) if isinstance(arms, Mapping) else dict.fromkeys(arms, 1.0)
    if (
        isinstance(arms, str)
        or not 1 < len(shares) == len(arms)
        or not all(0 < s < np.inf for s in shares.values())
    ):
        raise SettingError(f"Name two or more different arms, with shares above 0; got {arms!r}.")
    if not 0 <= holdout < 1 or not str(salt).strip():
        raise SettingError(
            f"Give a salt, and a holdout from 0 to under 1; got {salt!r}, {holdout!r}."
        )
    steps, name = _steps(start, ramp), customer or getattr(customers, "name", None) or "customer_id"
    ids = (
        pd.Series(customers if hasattr(customers, "dtype") else list(customers))
        .dropna()
        .drop_duplicates()
    )
    texts = ids.map(id_text)
    ids = ids[(~texts.duplicated() & (texts != "")).to_numpy()]
    if ids.empty:
        raise DataError("There are no customers' ids to assign.")
    names, edges = np.array([*shares, HOLDOUT], object), np.cumsum(list(shares.values()))
    final = np.searchsorted(edges / edges[-1], buckets(ids, salt), side="right")
    turn = np.searchsorted(steps, buckets(ids, f"{salt}:ramp"), side="right") if ramp else 0 * final
    if holdout:
        kept_out = buckets(ids, HOLDOUT) < holdout
        final[kept_out], turn[kept_out] = len(shares), 0
    moves = (turn > 0) & (turn < len(steps)) & (final > 0)
    first = {name: ids.array, "arm": names[final * (turn == 0)], "assigned_at": steps.index[0]}
    later = {
        name: ids.array[moves],
        "arm": names[final[moves]],
        "assigned_at": steps.index[turn[moves]],
    }
    table = pd.concat([pd.DataFrame(part) for part in (first, later)[: 1 + bool(moves.any())]])
    return table.sort_values("assigned_at", kind="stable", ignore_index=True).infer_objects()
