"""The settings of a simulated market of returning customers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from fee_econ.errors import SettingError, require_choice, require_count

DESIGNS = ("flat", "zone_hour", "zone_day", "zone_week", "two_arm", "ab", "geo", "ramp")


@dataclass(frozen=True)
class CustomerSpec:
    """A market of people, and the experiment run in it. The defaults switch every complication off.

    All magnitudes are assumptions: a basket of 25, a fee of 4, and 8% of orders lost at once for
    each unit of fee.

    Attributes
    ----------
    fee, band
        The usual fee, and how far the experiment moves it.
    sensitivity
        The share of orders that a unit of fee loses on the spot.
    habit
        The further, lasting loss through fewer visits, as a multiple of `sensitivity`.
    memory, remembers
        The weight of the latest fee in a customer's idea of the fee, and whether that is the latest
        one ``"seen"`` or ``"paid"``.
    lapse
        The chance, for each unit over the usual fee, that a visit starts about 60 days away.
    hop
        The share who use a neighbouring zone, for each unit that it saves.
    wait
        The share of those put off by the fee who look again 2 to 70 hours later.
    learn
        The share who move by 1 to 3 hours, for each unit that they expect to save.
    congestion
        Minutes of delay when orders equal the couriers' capacity. It grows as the cube.
    free_over
        The basket from which delivery is free: one amount, or one for each of the three arms
        once the test has begun.
    top_up
        The share who pad a basket that is less than 2.5 fees short of free delivery.
    small_order_fee
        Added to the fee of a basket under 15.
    holidays, outages
        Days with three times the demand, and with none.
    opens
        The day on which the second-largest zone opens.
    growth
        The growth of demand over the log.
    bot
        Orders in each of a bot's bursts, of which there is one for every four days.
    bulk
        The share of baskets that are 40 times as large.
    utc
        Write the log in UTC from New York, across the change of clocks on day 27.
    dispersion
        The standard deviation of log demand in a zone's hour.
    drift, jump
        Sensitivity from the log's end on, as a multiple of that at its start; and the day on which
        all of that change happens. With no `jump` it is gradual.
    design
        Fees are ``"flat"``; drawn for each ``"zone_hour"``, ``"zone_day"`` or ``"zone_week"``; or
        drawn hourly from two (``"two_arm"``). ``"geo"`` raises them in half of the zones. ``"ab"``
        is a test by customer, and ``"ramp"`` one that treats 10% of them and then 50%.
    arms
        In an ``"ab"`` test: 2 for ``control`` and ``high``, or 3 to add ``low``.
    before
        Days at the usual fee before an ``"ab"``, ``"geo"`` or ``"ramp"`` test.
    broken
        The share of the keenest third of customers who fall back from ``high`` to ``control``.
    """

    customers: int = 20_000
    zones: int = 6
    days: int = 42
    fee: float = 4.0
    band: float = 1.5
    sensitivity: float = 0.08
    habit: float = 0.0
    memory: float = 0.25
    remembers: Literal["seen", "paid"] = "seen"
    lapse: float = 0.0
    hop: float = 0.0
    wait: float = 0.0
    learn: float = 0.0
    congestion: float = 0.0
    free_over: float | tuple[float, float, float] = math.inf
    top_up: float = 0.58
    small_order_fee: float = 0.0
    holidays: tuple[int, ...] = ()
    outages: tuple[int, ...] = ()
    opens: int = 0
    growth: float = 0.0
    bot: int = 0
    bulk: float = 0.0
    utc: bool = False
    dispersion: float = 0.1
    drift: float = 1.0
    jump: int | None = None
    design: str = "zone_hour"
    arms: int = 2
    before: int = 0
    broken: float = 0.0

    def __post_init__(self) -> None:
        require_choice("design", self.design, DESIGNS)
        require_choice("remembers", self.remembers, ("seen", "paid"))
        for name, least in {"customers": 1, "zones": 2, "days": 1, "before": 0}.items():
            require_count(name, getattr(self, name), least)
        if self.arms not in (2, 3):
            raise SettingError(f"arms must be 2 or 3; got {self.arms!r}.")
        if self.before >= self.days:
            raise SettingError(f"before must be less than days, {self.days}; got {self.before}.")
