"""Markets of people with mechanisms that `simulate_customers` lacks.

They were written after the response's design was fixed. The first version lost money in the high
street, and its model of moves was then replaced, so that town is no longer an unseen one. Nothing
was changed to suit the others.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd

START = pd.Timestamp("2025-05-05")
_HOURLY = 1 + 9 * np.exp(-(((np.arange(24) - 15) / 4.5) ** 2))
_HOURLY /= _HOURLY.sum()


@dataclass(frozen=True)
class TownSpec:
    """A visitor picks a zone to buy in, or none, by a nested logit in each one's fee."""

    customers: int
    zones: int
    days: int
    fee: float
    band: float
    basket: float
    slope: float  # the fall in log odds for a unit of fee
    visits: float = 0.3  # a day, for the mean customer
    hold: int = 1  # hours at one fee
    roads: str = "none"  # or "line", "grid", or "hub": every zone adjoins the first
    detour: float = 0.0  # the log odds that a neighbouring zone gives up
    choosy: float = 1.0  # the slope in choosing where to buy, as a multiple of `slope`
    nesting: float = 1.0  # how much the appeal of all zones in reach matters to whether one buys
    grudge: float = 0.0  # the lasting fall in log odds, as a multiple of the slope
    half_life: float = 14.0  # days in which a grudge fades
    quits: float = 0.0  # the chance, for a unit above the lowest fee, that a visit is the last
    anchor: float = 0.0  # the further slope above the fee that a customer last saw, as a multiple
    drift: float = 1.0  # the last slope as a multiple of the first; it moves in the middle third


TOWNS = {
    # High fees are held against the platform at the till. Visits do not change.
    "grudges": TownSpec(15_000, 3, 56, 40, 15, 300, 0.011, hold=3, grudge=1.2),
    # Sixteen shops on a grid, whose customers compare fees with the shops next door.
    "high street": TownSpec(
        30_000, 16, 35, 2, 0.8, 18, 0.6, roads="grid", detour=1.0, choosy=2, nesting=0.2
    ),
    # A fee above the last one seen stings twice, and villages along a road share their customers.
    "anchors": TownSpec(
        20_000, 7, 42, 3, 1, 20, 0.16, hold=2, roads="line", detour=1.5, nesting=0.6, anchor=1
    ),
    # Moves by way of a centre, customers who leave for good and are slowly replaced, and drift.
    "all at once": TownSpec(
        25_000,
        8,
        49,
        5,
        2,
        30,
        0.1,
        hold=2,
        roads="hub",
        detour=1.2,
        choosy=2,
        nesting=0.5,
        quits=0.002,
        drift=1.7,
    ),
}


def _roads(spec: TownSpec) -> np.ndarray:
    zones = np.arange(spec.zones)
    if spec.roads == "line":
        return np.abs(zones[:, None] - zones) == 1
    if spec.roads == "grid":
        x, y = np.divmod(zones, round(spec.zones**0.5))
        return np.abs(x[:, None] - x) + np.abs(y[:, None] - y) == 1
    return ((zones[:, None] == 0) != (zones == 0)) & (spec.roads == "hub")


class Town:
    """A switchback in one town, with the members of `CustomerMarket` that the studies use."""

    def __init__(self, spec: TownSpec, seed: int) -> None:
        self.spec, self._seed, rng = spec, seed, np.random.default_rng([seed, 7])
        sizes = np.linspace(2, 1, spec.zones)
        self._home = rng.choice(spec.zones, spec.customers, p=sizes / sizes.sum())
        self._rate = spec.visits * rng.lognormal(-0.32, 0.8, spec.customers)
        self._taste = rng.normal(-0.8, 0.5, spec.customers)
        self.usual = np.outer(_HOURLY, sizes)
        roads = _roads(spec)
        reach = np.exp(-spec.detour) * roads / np.sqrt(np.maximum(roads.sum(axis=1), 1))[:, None]
        self._reach = np.eye(spec.zones) + reach
        steps = rng.choice(np.linspace(-1, 1, 4), (24 * spec.days // spec.hold, spec.zones))
        self._posted = (spec.fee + spec.band * steps.repeat(spec.hold, axis=0)).round(2)
        self._state = {"grudge": np.zeros(spec.customers), "id": np.arange(spec.customers)}
        self._state["last_seen"] = np.full(spec.customers, float(spec.fee))
        self._state["active"] = rng.random(spec.customers) < (0.9 if spec.quits else 1.0)
        days = [self._day(self._state, d, self._posted[24 * d :][:24]) for d in range(spec.days)]
        self._log = pd.concat(map(pd.DataFrame, days), ignore_index=True)

    def _day(self, state: dict, day: int, fees: np.ndarray) -> dict:
        spec, rng = self.spec, np.random.default_rng([self._seed, 8, day])
        weekly = 1 + 0.2 * np.cos(2 * np.pi * (day - 5) / 7)
        who = np.repeat(
            np.arange(spec.customers), rng.poisson(self._rate * weekly * rng.gamma(200) / 200)
        )
        hour, luck = rng.choice(24, len(who), p=_HOURLY), rng.random((4, len(who)))
        joins = ~state["active"] & (rng.random(spec.customers) < 0.01)
        state["id"], state["active"] = state["id"] + spec.customers * joins, state["active"] | joins
        here = state["active"][who]
        who, hour, luck = who[here], hour[here], luck[:, here]
        home, done = self._home[who], np.clip(3 * day / spec.days - 1, 0, 1)
        slope = spec.slope * (1 + (spec.drift - 1) * done)
        appeal = np.exp(-slope * (fees - spec.fee))
        odds = np.exp(self._taste[who] - spec.grudge * slope * state["grudge"][who])
        within = self._reach[home] * appeal[hour] ** spec.choosy
        shares = within / within.sum(axis=1, keepdims=True)
        odds *= (within.sum(axis=1) / self._reach.sum(axis=1)[home]) ** spec.nesting
        zone = np.minimum((luck[0][:, None] > shares.cumsum(axis=1)).sum(axis=1), spec.zones - 1)
        fee = fees[hour, zone]
        odds *= np.exp(-spec.anchor * slope * np.maximum(fee - state["last_seen"][who], 0))
        chance, state["last_seen"][who] = odds / (1 + odds), fee
        fading = 1 - 0.5 ** (1 / spec.half_life)
        seen = np.bincount(who, fee - spec.fee, spec.customers) / (1.3 * spec.visits)
        state["grudge"] = (1 - fading) * state["grudge"] + fading * seen
        state["active"][who[luck[2] < spec.quits * (fee - spec.fee + spec.band)]] = False
        return {
            "customer_id": state["id"][who],
            "hour": 24 * day + hour + luck[3],
            "zone": zone,
            "fee": fee,
            "mean_fee": (shares * fees[hour]).sum(axis=1),
            "chance": chance,
            "ordered": luck[1] < chance,
        }

    def visits(self) -> pd.DataFrame:
        log = self._log.sort_values("hour", ignore_index=True)
        time = START + pd.to_timedelta((3600 * log["hour"]).astype(int), "s")
        log = log.assign(time=time, zone="z" + log["zone"].astype(str))
        return log[["customer_id", "time", "zone", "fee", "ordered"]]

    def orders(self) -> pd.DataFrame:
        log = self.visits().query("ordered").drop(columns="ordered")
        spread = np.random.default_rng([self._seed, 9]).gamma(6, 1 / 6, len(log))
        return log.assign(basket=(self.spec.basket * spread).round(2))

    def calendar(self) -> pd.DataFrame:
        hour, zone = np.divmod(np.arange(self._posted.size), self.spec.zones)
        frame = pd.DataFrame({"time": START + pd.to_timedelta(hour, "h")})
        return frame.assign(zone=[f"z{z}" for z in zone], posted=self._posted.ravel())

    def value(self, rule: np.ndarray, weeks: int) -> pd.DataFrame:
        """Expected weekly totals after the log, under a timetable of 168 hours by zone."""
        state, rows = copy.deepcopy(self._state), []
        for day in range(self.spec.days, self.spec.days + 7 * weeks):
            visits = self._day(state, day, rule[24 * (day % 7) :][:24])
            orders = visits["chance"].sum()
            rows.append((orders, visits["chance"] @ visits["mean_fee"], orders * self.spec.basket))
        daily = pd.DataFrame(rows, columns=["orders", "fees", "baskets"])
        return daily.groupby(daily.index // 7).sum()
