"""A policy's day as a scheduled job sees it: the rounds of a date, in markets however spelled."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from fee_econ.arrays import Ints
from fee_econ.data.reading.categories import category_key
from fee_econ.online.policies.response.policy import ResponsePolicy
from fee_econ.time_axis import DAY_SECONDS


def rounds_of_day(
    date: pd.Timestamp,
    seconds: int,
    time: str,
    market: str | None,
    markets: Sequence[str],
    zone: str | None,
) -> pd.DataFrame:
    """One row for each market and each period of a day, on the local clock."""
    starts = date + pd.to_timedelta(np.arange(0, DAY_SECONDS, seconds), unit="s")
    if zone is not None and seconds <= 3_600:
        ambiguous = np.ones(len(starts), dtype=bool)
        starts = starts[starts.tz_localize(zone, ambiguous=ambiguous, nonexistent="NaT").notna()]
    frame = pd.DataFrame({time: starts})
    return frame if market is None else frame.merge(pd.DataFrame({market: markets}), how="cross")


def market_names(policy: ResponsePolicy) -> list[str]:
    """The markets that a policy knows, by code."""
    return list(policy._coding.levels.get(policy.market or "") or ())


def market_codes(names: Iterable[object], known: Sequence[object], keep_case: bool) -> Ints:
    """The position in `known` of each name's first spelling, or -1."""
    first = {category_key(name, keep_case): at for at, name in reversed(list(enumerate(known)))}
    codes, present = pd.factorize(pd.Series(names))
    found = [first.get(category_key(name, keep_case), -1) for name in present.tolist()]
    return np.array([*found, -1])[codes]


def as_known(policy: ResponsePolicy, rounds: pd.DataFrame, keep_case: bool) -> pd.DataFrame:
    """The rounds, with markets spelled as the policy first heard of them."""
    if policy.market is None:
        return rounds
    names = [*market_names(policy), *rounds[policy.market].unique().tolist(), None]
    codes = market_codes(rounds[policy.market], names[:-1], keep_case)
    return rounds.assign(**{policy.market: np.array(names, dtype=object)[codes]})
