"""Sizes a test by customer from a past log, for the decision that `analyze` will make."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Floats
from fee_econ.data.orders.arm_rows import days_of
from fee_econ.data.orders.customer_log import CustomerLog
from fee_econ.data.reading.keys import NO_KEY
from fee_econ.display import Summarised, Summary, number
from fee_econ.errors import DataError, SettingError, require_count, require_fraction
from fee_econ.experiments.customers.choice import IF_MOVING, contenders, critical_values, shrunk
from fee_econ.experiments.customers.outcomes import damping_of
from fee_econ.pricing.decision import decide
from fee_econ.pricing.objective import Objective

_LONGEST, _DRAWS, _FEWEST_REGULARS = 26 * 7, 4000, 30


class CustomerNoise(NamedTuple):
    """A customer's revenue over d days has, as a share of its mean, a variance of
    ``lasting + daily / d``, once their past orders are allowed for."""

    customers: int
    lasting: float
    daily: float
    per_order: float

    @classmethod
    def of(cls, keys: Any, days: Floats, earned: Floats) -> CustomerNoise:
        """From a log's orders: what its two halves share lasts, and the rest is chance.

        Those who ordered once or twice stand in for those who were missed (Good and Turing), since
        a test of the log's customers leaves those out.
        """
        who, span = pd.factorize(keys)[0], np.floor(days.max()) + 1 - np.floor(days.min())
        orders = np.bincount(who).astype(float)
        if span < 14 or (orders > 2).sum() < _FEWEST_REGULARS or not earned.sum() > 0:
            raise DataError(
                "To size a test by customer, the log needs two weeks or more, customers who order "
                "again, and orders that earn something."
            )
        earned = earned * damping_of(orders, [np.abs(np.bincount(who, earned))])[who]
        total, squares = np.bincount(who, earned), np.bincount(who, earned**2)
        early = np.bincount(who, earned * (days < np.median(days)))
        shared, n = 4 * early @ (total - early), len(total)
        ahead = total[orders > 1].sum()
        spread = shared - (total**2 - squares)[orders == 2].sum() - ahead**2 / n
        foreseen = (shared - ahead * total.mean()) ** 2 / (n * total.var())
        chance = ((2 * early - total) ** 2).sum() * ahead / total.sum()
        scale = n / ahead**2
        return cls(n, max(spread - foreseen, 0) * scale, chance * scale * span, earned.mean())


@dataclass(frozen=True, repr=False, eq=False)
class CustomerDesign(Summarised):
    """A test of the usual fee against `changes` to it, with `customers` split equally.

    Attributes
    ----------
    sensitivity
        The share of orders that a unit of fee is assumed to lose.
    power
        The chance of a decision that the test was sized for.
    """

    noise: CustomerNoise
    changes: tuple[float, ...]
    sensitivity: float
    customers: int
    power: float = 0.8
    level: float = 0.95
    worthwhile: float = limits.WORTHWHILE
    fixed_days: int | None = None

    @property
    def gains(self) -> Floats:
        """What each change would earn, as a share, if `sensitivity` is right."""
        changes = np.array(self.changes)
        return (1 - self.sensitivity) ** changes * (1 + changes / self.noise.per_order) - 1

    def chance(self, days: int | None = None, customers: int | None = None) -> float:
        """The chance that `analyze` says "ship" or "keep" on the last day of such a test."""
        days, first, noise = days or self.days, limits.FIRST_DECISION_DAY, self.noise
        if days < first:
            return 0.0
        orders = (1 - self.sensitivity) ** np.array([0, *self.changes])
        variances = (noise.lasting + noise.daily / days / orders) * len(orders)
        variances /= customers or self.customers
        progress = (noise.lasting + noise.daily / first) / (noise.lasting + noise.daily / days)
        level = self.level + IF_MOVING * (1 - self.level)
        below, above = critical_values(level, progress, contenders(self.gains, variances[1:]))
        # Three or more fees lend each other precision, by way of the curve through them.
        covariance = shrunk(np.log(orders), variances, np.array([0, *self.changes]))[1]
        luck = np.random.default_rng(0).multivariate_normal(0 * orders, covariance, _DRAWS)
        seen = (1 + self.gains) * np.exp(luck[:, 1:] - luck[:, :1])
        error = np.sqrt(np.diag(covariance)[1:] + covariance[0, 0] - 2 * covariance[0, 1:])
        low, high = seen * np.exp(-below * error) - 1, seen * np.exp(above * error) - 1
        decided = decide(low.max(axis=1), high.max(axis=1), 0, self.worthwhile) != "pilot"
        # A false alarm of a trend, or from a check, delays the decision.
        return float(decided.mean()) * (1 - limits.TREND_SIZE - 2 * limits.SPLIT_SIZE)

    @cached_property
    def days(self) -> int:
        """The fewest whole weeks, in days, that give `power`; or half a year, if none do."""
        enough = (days for days in range(7, _LONGEST, 7) if self.chance(days) >= self.power)
        return self.fixed_days or next(enough, _LONGEST)

    @property
    def practical(self) -> bool:
        """Whether the test reaches `power`."""
        return self.chance() >= self.power

    def customers_for(self, days: int) -> int:
        """The customers, like the log's, that give `power` in this many days."""
        require_count("days", days, limits.FIRST_DECISION_DAY)
        few, many = 10.0, 1e10
        while many > 1.01 * few:
            middle = math.sqrt(few * many)
            enough = self.chance(days, math.ceil(middle)) >= self.power
            few, many = (few, middle) if enough else (middle, many)
        return math.ceil(many)

    def summary(self) -> Summary:
        """The design in figures."""
        arms = (
            f"{change:+g} (gains {gain:+.1%})"
            for change, gain in zip(self.changes, self.gains, strict=True)
        )
        rows = [
            ("arms", f"the usual fee, {', '.join(arms)}"),
            ("customers", f"{self.customers:,}"),
            ("days", str(self.days)),
            ("chance of a decision", f"{self.chance():.0%}"),
        ]
        notes = [
            f"This assumes that a unit of fee loses {number(100 * self.sensitivity, 2)}% of "
            "orders, and that the analysis is given the past log too, to cut noise."
        ]
        if not self.practical:
            notes.append(
                f"That falls short of {self.power:.0%}. Try a larger change: four weeks would take "
                f"{self.customers_for(28):,} such customers."
            )
        return Summary("A test by customer", rows, notes)


def design_customer_test(
    log: Any,
    *,
    customer: str,
    time: str,
    change: float | Sequence[float],
    sensitivity: float | None = None,
    margin: float = 0.0,
    commission: float = 0.0,
    customers: int | None = None,
    days: int | None = None,
    power: float = 0.8,
    level: float = 0.95,
    worthwhile: float = limits.WORTHWHILE,
    **columns: Any,
) -> CustomerDesign:
    """Size a test in which the customers of a past order log are assigned fees at random.

    Parameters
    ----------
    log, customer, time, **columns
        The log, as for `analyze`: name its `fee`, and its `base` if there is a commission.
    change
        How far each arm's fee is from the usual one, in money. A control is added.
    sensitivity
        The share of orders that a unit of fee loses. By default, that at which the first change
        gains just `worthwhile`.
    customers, days
        Give one, and the other is found. By default all of the log's customers take part.
    power
        The chance of a decision to aim for.

    Examples
    --------
    >>> from fee_econ.data import simulate_customers
    >>> log = simulate_customers(design="flat", customers=5000).orders()
    >>> design_customer_test(
    ...     log, customer="customer_id", time="time", fee="fee", change=1.5, sensitivity=0.08
    ... ).days
    14
    """
    changes = tuple(map(float, np.atleast_1d(change)))
    if not changes or not all(math.isfinite(each) and each for each in changes):
        raise SettingError(f"change must be one or more amounts other than zero; got {change!r}.")
    for name, share in {"power": power, "level": level, "worthwhile": worthwhile}.items():
        require_fraction(name, share)
    if power > 0.97:
        raise SettingError(f"power must be at most 0.97, since checks can misfire; got {power!r}.")
    require_count("customers", 100 if customers is None else customers, 100)
    require_count("days", 99 if days is None else days, limits.FIRST_DECISION_DAY)
    orders = CustomerLog(log, customer=customer, time=time, **columns).frame(screened=True)
    needed = ["time", "fee", *["basket"] * bool(commission)]
    orders = orders[orders["customer"] != NO_KEY].dropna(subset=needed)
    if orders.empty:
        raise DataError(
            f"No order has a customer and a {' and '.join(needed)}. Name those columns."
        )
    earned = Objective(margin, commission).of(
        orders["fee"].to_numpy(), orders["basket"].fillna(0).to_numpy()
    )
    noise = CustomerNoise.of(orders["customer"], days_of(orders["time"]), earned)
    if min(changes) <= -noise.per_order:
        raise SettingError(
            f"An order earns {number(noise.per_order)}, so a cut of {-min(changes):g} cannot pay."
        )
    if sensitivity is None:
        sensitivity = 1 - ((1 + worthwhile) / (1 + changes[0] / noise.per_order)) ** (
            1 / changes[0]
        )
    if not sensitivity < 1:
        raise SettingError(f"sensitivity must be a share below 1, such as 0.08; got {sensitivity}.")
    design = CustomerDesign(
        noise, changes, sensitivity, customers or noise.customers, power, level, worthwhile, days
    )
    return (
        replace(design, customers=design.customers_for(days)) if days and not customers else design
    )
