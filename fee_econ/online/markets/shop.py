"""A policy played day by day in a simulated shop, against an oracle that knows demand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.data.simulated.worlds import World
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary
from fee_econ.errors import SettingError

_ORACLE_FEES, _ORDER_STREAM = 141, 5


class ShopPolicy(Protocol):
    """What `simulate_shop` needs of a policy."""

    @property
    def min_fee(self) -> float: ...
    @property
    def max_fee(self) -> float: ...
    def propose(self, features: pd.DataFrame) -> Floats: ...
    def observe(self, quantity: Ints) -> None: ...


@dataclass(frozen=True, eq=False, repr=False)
class ShopRun(Summarised):
    """How one policy fared in one shop.

    Attributes
    ----------
    days
        One row a day: the expected fee ``revenue`` of the policy, that of the ``oracle``, which
        posts the best fee allowed in every hour and city, and that of the ``usual`` fee.
    """

    days: pd.DataFrame

    def loss(self, start: int = 0, stop: int | None = None) -> float:
        """The share of the oracle's revenue that was lost from day `start` until day `stop`."""
        total = self.days.iloc[start:stop].sum()
        return float(1 - total["revenue"] / total["oracle"])

    def summary(self) -> Summary:
        """The loss against the oracle, and the gain over the usual fee."""
        total = self.days.sum()
        rows = [
            ("Days", f"{len(self.days):,}"),
            ("Oracle's revenue lost", f"{self.loss():.2%}"),
            ("In the last week", f"{self.loss(-7):.2%}"),
            ("Against the usual fee", f"{total['revenue'] / total['usual'] - 1:+.1%}"),
        ]
        return Summary("Shop simulation", rows, [SIMULATED_NOTE])


def _best_per_visit(world: World, low: float, high: float) -> Floats:
    """The most fee revenue that a visit can bring, in each row of a day."""
    day = slice(24 * world.spec.cities)
    grid = np.linspace(low, high, _ORACLE_FEES)[:, None]
    paid, buying = world.choice(grid, world.hour[day], world.city[day])
    return (paid * buying).sum(axis=-1).max(axis=0)


def simulate_shop(
    policy: ShopPolicy, world: World, *, changes: Mapping[int, World] | None = None
) -> ShopRun:
    """Let a policy post the fees of a simulated marketplace, a day at a time.

    Each day it is shown the ``city``, ``hour``, ``weekday`` and ``rain`` of every hour and city,
    and is then told the count of orders in each. Policies in one world meet the same visitors.

    Parameters
    ----------
    policy
        A `ResponsePolicy`, or anything with its bounds, ``propose`` and ``observe``.
    world
        From `fee_econ.data.simulate_world`. Its own past fees are not used.
    changes
        Other worlds of the same days and cities, each under the day on which it takes over.
    """
    worlds = {0: world, **(changes or {})}
    for spec in (each.spec for each in worlds.values()):
        if spec.retry or spec.churn:
            raise SettingError("The oracle of a shop needs a world with retry=0 and churn=0.")
        if (spec.days, spec.cities) != (world.spec.days, world.spec.cities):
            raise SettingError("Every world in changes must have the first one's days and cities.")
    weekday = world.cells["ordered_at"].dt.day_name()
    features = world.cells[["city", "rain"]].assign(hour=world.hour, weekday=weekday)
    rng, size = np.random.default_rng([world.seed, _ORDER_STREAM]), 24 * world.spec.cities
    days = []
    for day in range(world.spec.days):
        if day in worlds:
            now = worlds[day]
            best = _best_per_visit(now, policy.min_fee, policy.max_fee)
        rows = slice(day * size, (day + 1) * size)
        fees = np.stack([policy.propose(features.iloc[rows]), np.full(size, now.spec.fee)])
        paid, buying = now.choice(fees, now.hour[rows], now.city[rows])
        visits = now.visits[rows]
        policy.observe(quantity=rng.poisson(visits * buying[0].sum(axis=-1)))
        days.append([*(paid * buying).sum(axis=-1) @ visits, best @ visits])
    return ShopRun(pd.DataFrame(days, columns=["revenue", "usual", "oracle"]).rename_axis("day"))
