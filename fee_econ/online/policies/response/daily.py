"""A policy's day as a scheduled job sees it: the rounds of a date, and a log of single orders."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.columns import level_label
from fee_econ.errors import DataError
from fee_econ.online.models.history import Receipt, hashed, occurrences
from fee_econ.online.policies.response.policy import ResponsePolicy
from fee_econ.time_axis import DAY_SECONDS

# A stretch of rounds that expects fewer orders than this may well have had none.
_PLAUSIBLY_EMPTY = 5.0
_CENT = 0.011


class Intake(NamedTuple):
    """What became of a log's orders. `unpriced` ones fell in no round that the policy priced."""

    receipt: Receipt
    unpriced: int
    unknown_markets: list[str]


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


def _market_codes(policy: ResponsePolicy, orders: pd.DataFrame) -> tuple[Ints, list[str]]:
    """Each order's market, or -1, and the names that are not the policy's in any letter case."""
    if policy.market is None:
        return np.zeros(len(orders), int), []
    known = list(enumerate(policy._coding.levels[policy.market] or ()))
    code_of = {name.casefold(): at for at, name in known} | {name: at for at, name in known}
    codes, present = pd.factorize(orders[policy.market])
    names = [level_label(name) for name in present.tolist()]
    found = [code_of.get(name, code_of.get(name.casefold(), -1)) for name in names]
    unknown = [name for name, code in zip(names, found, strict=True) if code < 0]
    return np.array([*found, -1])[codes], unknown


def _ids(orders: pd.DataFrame, microseconds: Ints) -> np.ndarray:
    """An order with no id is known by its time and amounts, and its rank among others like it."""
    amounts = (np.nan_to_num(1e4 * orders[name].to_numpy()).round() for name in ("fee", "basket"))
    alike = hashed(microseconds, orders["round"], *(each.astype(np.int64) for each in amounts))
    made = hashed(alike, occurrences(alike))
    return np.where(orders["id"] != 0, orders["id"], made) if "id" in orders else made


def _covered(rounds: pd.DataFrame, sold: Bools) -> Bools:
    """Which rounds a log speaks for, so that those without orders in it had none.

    On each day it covers the markets in it, from its first order to its last. It covers the rest
    of a market's day too if so few orders were expected there that none is no surprise.
    """
    times = rounds["seconds"].where(sold).groupby(rounds["day"])
    market_days = [rounds["day"], rounds["market"]]
    inside = rounds["seconds"].between(times.transform("min"), times.transform("max"))
    inside &= pd.Series(sold).groupby(market_days).transform("any")
    missed = rounds["expected"].fillna(np.inf).mask(inside, 0).groupby(market_days).transform("sum")
    return (inside | (missed < _PLAUSIBLY_EMPTY)).to_numpy()


def _check_charged(paid: Floats, posted: Floats, days: Ints) -> None:
    charged = np.nan_to_num(paid) != 0
    wrong = pd.Series(np.abs(paid - posted)[charged] > _CENT).groupby(days[charged]).mean()
    if (wrong > 0.5).any():
        raise DataError(
            f"On {pd.Timestamp(wrong.idxmax(), unit='D'):%Y-%m-%d}, {wrong.max():.0%} of the "
            "fees charged were not those that the policy set, so nothing was taken in. Leave out "
            "days on which its fees were not posted, or check --timezone. If fees are rates or "
            "have surcharges, pass --paid-differs."
        )


def take_in(
    policy: ResponsePolicy,
    orders: pd.DataFrame,
    seconds: int,
    *,
    complete: bool,
    paid_differs: bool,
    basket_holds_fee: bool,
) -> Intake:
    """Count the `orders` of `read_orders` in the policy's rounds, which last so many `seconds`."""
    history = policy._history
    if not len(history):
        raise DataError("The policy has set no fees yet. Run `fee-econ policy fees` first.")
    times = orders["time"].dt.tz_localize(None).to_numpy("datetime64[us]")
    micro, (markets, unknown) = times.astype(np.int64), _market_codes(policy, orders)
    starts = micro // (seconds * 10**6) * seconds
    rows = np.flatnonzero(
        np.isin(history["day"], np.unique(starts // DAY_SECONDS)) & ~history["past"]
    )
    rounds = pd.DataFrame({n: history[n][rows] for n in ("day", "market", "seconds", "expected")})
    keys = hashed(rounds["market"], rounds["seconds"].astype(np.int64))
    at = pd.Index(keys).get_indexer(hashed(markets, starts))
    priced, at = at >= 0, at[at >= 0]
    if not len(at):
        return Intake(Receipt(0, 0, 0), len(orders), unknown)

    orders = orders[priced].assign(round=history.first + rows[at])
    posted, fee, basket = history["fee"][rows[at]], orders["fee"].to_numpy(), orders["basket"]
    if not paid_differs:
        _check_charged(fee, posted, history["day"][rows[at]])
    paid, price = np.where(np.isnan(fee), posted, fee), None
    if basket.notna().any():
        price = basket.fillna(basket.mean()).to_numpy() + (0 if basket_holds_fee else paid)
    receipt = policy.observe(
        np.ones(len(at)),
        rounds=orders["round"],
        ids=_ids(orders, micro[priced]),
        price=price,
        paid=paid,
    )
    sold = np.isin(np.arange(len(rows)), at)
    covered = rounds["day"].isin(rounds["day"][sold]) if complete else _covered(rounds, sold)
    if len(empty := rows[np.asarray(covered) & ~history.observed[rows]]):
        policy.observe(np.zeros(len(empty)), rounds=history.first + empty)
    return Intake(receipt, int((~priced).sum()), unknown)
