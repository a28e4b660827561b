"""Simulated customers, and how they answer a day's fees.

They get occasions to order, visit, see a fee and a delay, and may buy. Every random number belongs
to an occasion and not to a fee, so two fee rules meet exactly the same luck.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fee_econ.arrays import Floats, Ints
from fee_econ.data.simulated.customer_spec import CustomerSpec

Visits: TypeAlias = dict[str, NDArray[Any]]

_RHYTHM = np.array(
    [4, 2, 1, 1, 1, 1, 2, 4, 6, 7, 9, 16, 22, 18, 11, 9, 11, 17, 26, 28, 22, 15, 10, 6]
)
_HOURLY = _RHYTHM / _RHYTHM.sum()
_DAILY = np.array([0.85, 0.85, 0.9, 0.95, 1.2, 1.2, 1.05])
_CONVERSION, _VISITS_A_DAY, _MINUTE_COST = 0.4, 0.25, 19 / 60
# Occasions drawn for each usual visit, so that low fees can add visits.
_SPARE = 1.4
_KEPT = ("who", "zone", "arm", "posted", "basket", "fee", "delay", "chance", "bought", "u_minute")


@dataclass
class CustomerState:
    """All that one day hands to the next.

    Attributes
    ----------
    image, back
        Each customer's idea of the fee, and the day on which a lapsed one returns.
    expected
        The fee that people have learned to expect, by hour and zone.
    waiting
        The visits that were put off.
    """

    image: Floats
    back: Floats
    expected: Floats
    waiting: Visits = field(default_factory=dict)


def _take(visits: Visits, rows: NDArray[Any]) -> Visits:
    return {name: column[rows] for name, column in visits.items()}


def joined(parts: list[Visits]) -> Visits:
    """The visits of all the `parts`, in order."""
    parts = [part for part in parts if part]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _chance(odds: Floats) -> Floats:
    return 1 / (1 + np.exp(-odds))


class People:
    """The customers of a market. Fees are indexed by hour, zone and arm.

    Attributes
    ----------
    home, rate, spend
        Each customer's zone, visits a day and usual basket.
    taste, slope
        Their log odds of buying at the usual fee, and what a unit of fee takes from those.
    bucket
        The uniform draw that decides their arm.
    """

    def __init__(self, spec: CustomerSpec, seed: int) -> None:
        self.spec, self.seed, n = spec, seed, spec.customers
        rng = np.random.default_rng([seed, 0])
        sizes = 1 / np.geomspace(1, 3, spec.zones)
        self.share = sizes / sizes.sum()
        self.home = rng.choice(spec.zones, n, p=self.share)
        self.rate = rng.gamma(1.0, _VISITS_A_DAY, n)
        self.taste = np.log(_CONVERSION / (1 - _CONVERSION)) + rng.normal(0, 0.4, n)
        self.slope = spec.sensitivity / 0.575 * rng.lognormal(-0.125, 0.5, n)
        self.spend = 25 * rng.lognormal(-0.045, 0.3, n)
        self.bucket, self._falls_back = rng.random(n), rng.random(n) < spec.broken
        self._falls_back &= self.rate > np.quantile(self.rate, 2 / 3)
        self.usual = np.outer(_HOURLY, self.share) * n * _VISITS_A_DAY * _CONVERSION
        # Couriers are scarcest at the peaks.
        self.capacity = 2 + self.usual * (24 * _HOURLY[:, None] / 1.7) ** -0.3
        self._drawn: dict[int, Visits] = {}

    def fresh_state(self) -> CustomerState:
        """The market before the log's first day."""
        spec, n = self.spec, self.spec.customers
        return CustomerState(np.full(n, spec.fee), np.zeros(n), np.full((24, spec.zones), spec.fee))

    def arm(self, day: int) -> Ints:
        """Each customer's arm on a day. A ramp treats 10%, and 50% from the middle of the test."""
        spec = self.spec
        if spec.design == "ramp":
            treated = 0.1 if 2 * day < spec.before + spec.days else 0.5
            return (self.bucket < treated).astype(np.int64)
        arm = (self.bucket * (spec.arms if spec.design == "ab" else 1)).astype(np.int64)
        return np.where(self._falls_back & (arm == 1) & (day >= spec.before), 0, arm)

    def step(
        self, state: CustomerState, day: int, fees: Floats, free_over: ArrayLike | None = None
    ) -> Visits:
        """Play a day at `fees`, shaped (24, zones, 3). Updates `state`, and returns the visits."""
        spec = self.spec
        if day not in self._drawn:
            self._drawn[day] = self._occasions(day)
        v = self._drawn[day]
        threshold = np.broadcast_to(spec.free_over if free_over is None else free_over, 3)
        threshold = threshold if day >= spec.before else threshold[[0, 0, 0]]
        keen = np.exp(-spec.habit * spec.sensitivity * (state.image[v["who"]] - spec.fee))
        v = _take(v, np.flatnonzero((_SPARE * v["u_visit"] < keen) & (state.back[v["who"]] <= day)))
        if spec.learn:
            known = state.expected
            saving = known[v["hour"], v["zone"]] - known[v["other_hour"], v["zone"]]
            v["hour"] = np.where(v["u_learn"] < spec.learn * saving, v["other_hour"], v["hour"])
            state.expected = known + 0.1 * (fees[:, :, 0] - known)
        v = self._offer(v, day, fees, threshold)
        v["delay"] = self._delay(v) if spec.congestion else np.zeros(len(v["who"]))
        v["odds"] = v["odds"] - v["slope"] * _MINUTE_COST * v["delay"]
        v["chance"] = _chance(v["odds"])
        v["bought"] = v["u_buy"] < v["chance"]
        if spec.wait:
            v = joined([v, self._second_looks(state, v, day, fees, threshold)])
        self._remember(state, v, day)
        return {name: v[name] for name in _KEPT} | {"hour": v["hour"] + 24 * day}

    def _occasions(self, day: int) -> Visits:
        spec, rng = self.spec, np.random.default_rng([self.seed, 2, day])
        level = _DAILY[day % 7] * (1 + spec.growth) ** min(day / spec.days, 1)
        level *= rng.lognormal(0, 0.07)
        level *= 3 ** (day in spec.holidays) * (day not in spec.outages)
        shocks = rng.lognormal(-(spec.dispersion**2) / 2, spec.dispersion, (24, spec.zones))
        demand = _HOURLY[:, None] * shocks * rng.lognormal(0, 0.05, spec.zones) * level
        demand[:, 1] *= day >= spec.opens
        counts = rng.poisson(_SPARE * self.rate * demand.sum(0)[self.home])
        who = np.repeat(np.arange(spec.customers), counts)
        n, zone = len(who), self.home[who]
        edges = demand.cumsum(0) / np.maximum(demand.sum(0), 1e-12)
        hour = np.minimum((rng.random(n) > edges[:, zone]).sum(0), 23)
        again = 24 * rng.integers(0, 3, n) + rng.choice(24, n, p=_HOURLY)
        drawn: Visits = {"who": who, "zone": zone, "hour": hour, "arm": self.arm(day)[who]}
        drawn["again"] = 24 * day + np.where(again < hour + 2, again + 24, again)
        drawn["other_hour"] = np.clip(hour + rng.choice([-3, -2, -1, 1, 2, 3], n), 0, 23)
        drawn["other_zone"] = (zone + rng.choice([-1, 1], n)) % spec.zones
        drawn["basket"] = self.spend[who] * rng.lognormal(-0.06, 0.35, n)
        drawn["basket"] *= np.where(rng.random(n) < spec.bulk, 40, 1)
        drawn["away"] = rng.exponential(60, n)
        for name in ("visit", "buy", "hop", "learn", "wait", "pad", "lapse", "minute"):
            drawn[f"u_{name}"] = rng.random(n, dtype=np.float32)
        return drawn

    def _offer(self, v: Visits, day: int, fees: Floats, threshold: Floats) -> Visits:
        """Add what each visitor is asked to pay, and the log odds of buying with no delay."""
        spec, free_over = self.spec, threshold[v["arm"]]
        posted, zone = fees[v["hour"], v["zone"], v["arm"]], v["zone"]
        if spec.hop:
            other = fees[v["hour"], v["other_zone"], v["arm"]]
            hops = v["u_hop"] < spec.hop * (posted - other)
            posted, zone = np.where(hops, other, posted), np.where(hops, v["other_zone"], zone)
        gap = free_over - v["basket"]
        pads = (gap > 0) & (gap < 2.5 * posted) & (v["u_pad"] < spec.top_up)
        basket = np.where(pads, free_over.astype(np.float32) + 2 * v["u_pad"], v["basket"])
        fee = np.where(basket >= free_over, 0, posted + spec.small_order_fee * (basket < 15))
        felt = np.where(pads, 0.4 * gap, fee)
        done = min(day / spec.days, 1) if spec.jump is None else day >= spec.jump
        slope = self.slope[v["who"]] * (1 + (spec.drift - 1) * done)
        odds = self.taste[v["who"]] - slope * (felt - spec.fee)
        offer = {"zone": zone, "posted": posted, "basket": basket, "fee": fee, "felt": felt}
        return v | offer | {"odds": odds, "slope": slope}

    def _delay(self, v: Visits) -> Floats:
        """Minutes of delay at which each zone's hour is in equilibrium, by Newton's method."""
        congestion, cell = self.spec.congestion, v["hour"] * self.spec.zones + v["zone"]
        capacity, cost = self.capacity.ravel(), v["slope"] * _MINUTE_COST
        delay = np.zeros(capacity.size)
        for _ in range(4):
            p = _chance(v["odds"] - cost * delay[cell])
            load = np.bincount(cell, p, delay.size) / capacity
            eased = np.bincount(cell, p * (1 - p) * cost, delay.size) / capacity
            delay += (congestion * load**3 - delay) / (1 + 3 * congestion * load**2 * eased)
        return delay[cell]

    def _second_looks(
        self, state: CustomerState, v: Visits, day: int, fees: Floats, threshold: Floats
    ) -> Visits:
        """Those who would have bought at no fee come back, as willing as before."""
        if_free = _chance(v["odds"] + v["slope"] * v["felt"])
        waits = ~v["bought"] & (v["u_buy"] < if_free) & (v["u_wait"] < self.spec.wait)
        queue = joined([state.waiting, _take(v, waits)])
        due = queue["again"] // 24 == day
        state.waiting, back = _take(queue, ~due), _take(queue, due & (day not in self.spec.outages))
        back = self._offer(back | {"hour": back["again"] % 24}, day, fees, threshold)
        bought = back["u_buy"] < _chance(
            back["odds"] - back["slope"] * _MINUTE_COST * back["delay"]
        )
        return back | {"bought": bought, "chance": bought.astype(float)}

    def _remember(self, state: CustomerState, v: Visits, day: int) -> None:
        spec = self.spec
        if spec.habit:
            seen = v["bought"] if spec.remembers == "paid" else slice(None)
            who, felt = v["who"][seen], v["felt"][seen]
            times = np.bincount(who, minlength=spec.customers)[who]
            mean = np.bincount(who, felt, spec.customers)[who] / times
            state.image[who] += (1 - (1 - spec.memory) ** times) * (mean - state.image[who])
        if spec.lapse:
            gone = v["u_lapse"] < spec.lapse * (v["felt"] - spec.fee + spec.band)
            state.back[v["who"][gone]] = day + 1 + v["away"][gone]
