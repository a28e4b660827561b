"""A simulated delivery marketplace of returning customers: its logs, and its truth."""

from __future__ import annotations

import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats
from fee_econ.data.simulated.customer_spec import CustomerSpec
from fee_econ.data.simulated.people import CustomerState, People, joined
from fee_econ.errors import SettingError, suggest

# A Monday. Clocks in the United States go forward on day 27.
START = pd.Timestamp("2025-02-10")
ARMS = np.array(["control", "high", "low"])
_HOURS_HELD = {"zone_hour": 1, "two_arm": 1, "zone_day": 24, "zone_week": 168}


def _labelled(frame: pd.DataFrame) -> pd.DataFrame:
    frame.attrs["simulated"] = True
    return frame


class CustomerMarket(People):
    """One simulated history, and the truth about other fees. `simulate_customers` makes one.

    Attributes
    ----------
    posted
        The log's fees, by hour, zone and arm.
    state
        What people remember at the log's end. `step` plays further days, for an online policy.
    """

    def __init__(self, spec: CustomerSpec | None = None, seed: int = 0) -> None:
        super().__init__(spec or CustomerSpec(), seed)
        self.posted = self._design(np.random.default_rng([seed, 1]))
        self.state = self.fresh_state()
        days = range(self.spec.days)
        self._log = joined([self.step(self.state, d, self.posted[24 * d :][:24]) for d in days])

    def __repr__(self) -> str:
        spec = self.spec
        size = f"{spec.customers:,} customers, {spec.days} days"
        return f"CustomerMarket(simulated, {spec.design} fees, {size})"

    def _design(self, rng: np.random.Generator) -> Floats:
        spec, hours = self.spec, 24 * self.spec.days
        steps = np.zeros((hours, spec.zones, 3))
        if hold := _HOURS_HELD.get(spec.design):
            levels = np.linspace(-1, 1, 2 if spec.design == "two_arm" else 5)
            steps += rng.choice(levels, (hours // hold + 1, spec.zones, 1)).repeat(hold, 0)[:hours]
        elif spec.design == "geo":
            steps[24 * spec.before :, rng.permutation(spec.zones)[: spec.zones // 2]] = 1
        elif spec.design in ("ab", "ramp"):
            steps[24 * spec.before :] = [0, 1, -1]
        return spec.fee + spec.band * steps

    def _clock(self, hours: Floats) -> pd.DatetimeIndex:
        if self.spec.utc:
            hours = hours + np.where(hours < 24 * 27 + 3, 5, 4)
        return START + pd.to_timedelta((3600 * np.asarray(hours, float)).astype(int), "s")

    def _zones(self, numbers: ArrayLike) -> Any:
        return np.array([f"z{zone}" for zone in range(self.spec.zones)])[np.asarray(numbers)]

    def visits(self) -> pd.DataFrame:
        """Every visit, with the fee shown and whether it led to an order."""
        v = self._log
        columns = {
            "customer_id": v["who"],
            "time": self._clock(v["hour"] + v["u_minute"]),
            "zone": self._zones(v["zone"]),
            "arm": ARMS[v["arm"]],
            "posted": v["posted"],
            "basket": v["basket"].round(2),
            "fee": v["fee"],
            "minutes": (28 + v["delay"]).round(),
            "ordered": v["bought"],
        }
        return _labelled(pd.DataFrame(columns).sort_values("time", ignore_index=True))

    def orders(self) -> pd.DataFrame:
        """The order log. A bot's orders (customer -1) are in it, but not in the truth."""
        spec, rng = self.spec, np.random.default_rng([self.seed, 3])
        log = self.visits().query("ordered").drop(columns=["ordered", "posted"])
        if spec.bot:
            hours = rng.integers(0, 24 * spec.days, spec.days // 4).repeat(spec.bot)
            bot = pd.DataFrame({"time": self._clock(hours + rng.random(len(hours)))})
            bot = bot.assign(customer_id=-1, zone="z0", arm="control", basket=20.0, minutes=28.0)
            log = pd.concat([log, bot.assign(fee=self.posted[hours, 0, 0])]).sort_values("time")
        log.insert(0, "order_id", np.arange(len(log)))
        unused = [] if spec.design in ("ab", "ramp") else ["arm"]
        return _labelled(log.drop(columns=unused).reset_index(drop=True))

    def assignments(self) -> pd.DataFrame:
        """Each customer's intended arm from each time on, including those who never ordered."""
        spec = self.spec
        if spec.design == "ramp":
            arms = {day: self.arm(day) for day in (spec.before, (spec.before + spec.days + 1) // 2)}
        else:
            arms = {spec.before: self.arm(-1)}  # Before anyone falls back.
        customers = pd.DataFrame({"customer_id": np.arange(spec.customers)})
        tables = [
            customers.assign(arm=ARMS[arm], assigned_at=START + pd.Timedelta(days=day))
            for day, arm in arms.items()
        ]
        table = pd.concat(tables).drop_duplicates(["customer_id", "arm"], ignore_index=True)
        return _labelled(table)

    def calendar(self) -> pd.DataFrame:
        """The fee posted to the control in each hour and zone, on the local clock."""
        posted = self.posted[:, :, 0].ravel()
        hour, zone = np.divmod(np.arange(posted.size), self.spec.zones)
        times = START + pd.to_timedelta(hour, "h")
        return _labelled(pd.DataFrame({"time": times, "zone": self._zones(zone), "posted": posted}))

    def _play(
        self, state: CustomerState, first: int, fees: Floats, free_over: ArrayLike | None
    ) -> pd.DataFrame:
        rows = []
        for day in range(len(fees) // 24):
            v = self.step(state, first + day, fees[24 * day :][:24], free_over)
            rows.append((v["chance"].sum(), v["chance"] @ v["fee"], v["chance"] @ v["basket"]))
        return pd.DataFrame(rows, columns=["orders", "fees", "baskets"])

    def replay(self, fees: Floats) -> pd.DataFrame:
        """Expected daily totals had the log's days run at `fees`, shaped like `posted`."""
        return self._play(self.fresh_state(), 0, fees, None)

    def value(
        self, rule: ArrayLike, weeks: int = 16, free_over: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Expected weekly totals after the log, under one fee or a (168, zones[, 3]) timetable.

        Row 0 is the short run, and the last rows are the long run. Hour 0 is Monday's first.
        """
        spec, rule = self.spec, np.asarray(rule, float)
        week = np.broadcast_to(rule[..., None] if rule.ndim == 2 else rule, (168, spec.zones, 3))
        fees = np.tile(np.roll(week, -24 * (spec.days % 7), 0), (weeks, 1, 1))
        daily = self._play(copy.deepcopy(self.state), spec.days, fees, free_over)
        return daily.groupby(daily.index // 7).sum()


def simulate_customers(
    spec: CustomerSpec | None = None, seed: int = 0, **changes: Any
) -> CustomerMarket:
    """Simulate a market of people who remember fees, move between zones and wait.

    Parameters
    ----------
    spec, **changes
        The market and its experiment. Keywords replace fields of the `CustomerSpec`.

    Examples
    --------
    >>> market = simulate_customers(design="ab", customers=500, days=14, before=7)
    >>> market
    CustomerMarket(simulated, ab fees, 500 customers, 14 days)
    >>> list(market.assignments())
    ['customer_id', 'arm', 'assigned_at']
    """
    known = [field.name for field in fields(CustomerSpec)]
    for name in changes.keys() - known:
        raise SettingError(f"A market of customers has no setting {name!r}. {suggest(name, known)}")
    return CustomerMarket(replace(spec or CustomerSpec(), **changes), seed)
