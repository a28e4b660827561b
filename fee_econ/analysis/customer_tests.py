"""Settings to a test by customer: one that ran, or one to run in place of a pilot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.analysis.settings import SECTIONS, SETTINGS
from fee_econ.data.orders.arm_rows import read_arm_rows
from fee_econ.display import number
from fee_econ.errors import SettingError, joined, keyword, worded
from fee_econ.experiments.customers.design import CustomerDesign, design_customer_test
from fee_econ.experiments.customers.trial import Trial
from fee_econ.experiments.pilots.result import Pilot
from fee_econ.panel import MarketPanel

_OF_A_SALE = ("price", "fee", "base", *SECTIONS["what counts as a sale"].keys() - {"as_is"})
_LIMITS = ("min_fee", "max_fee", "max_change", "allowed_fees", "start")
_UNUSED = (*SECTIONS["plan"].keys() - set(_LIMITS), "calendar", "posted", "response", "cluster")


def read_trial(source: Any, settings: Mapping[str, Any], options: Any) -> Trial:
    """The test that the settings describe."""
    price, fee, base = (settings[name] for name in ("price", "fee", "base"))
    if fee is None and None in (price, base):
        raise SettingError(worded("Name the {fee}, or the {price} and the {base}."))
    if settings["commission"] and price is None and base is None:
        raise SettingError(worded("A {commission} is a share of the basket. Name it with {base}."))
    earnings = {name: settings[name] or 0.0 for name in ("margin", "commission")}
    numbers = [*settings["guardrails"], *(v for v in earnings.values() if isinstance(v, str))]
    sale = {name: settings[name] for name in _OF_A_SALE}
    read = read_arm_rows(source, settings, numbers, **sale, options=options)
    start = None
    if settings["start"] is not None:
        if not read.dated:
            raise SettingError(worded("{start} needs a {time} column of dates."))
        start = pd.Timestamp(settings["start"]).tz_localize(None).timestamp() / 86_400
    own = {name: settings[name] for name in ("control", "split", "features")}
    trial = Trial(read, earnings, start=start, **own)
    unused = [
        n
        for n in sorted(_UNUSED)
        if type(settings[n]) is not type(SETTINGS[n].default) or settings[n] != SETTINGS[n].default
    ]
    unused += [name for name in _LIMITS[:3] if isinstance(settings[name], str)]
    if unused:
        trial.notes.append(
            "A test by customer has no use for " + joined(map(keyword, unused), ", ") + "."
        )
    return trial


def panel_of(trial: Trial, *, simulated: bool) -> MarketPanel:
    """One row an arm, with its orders and their mean fee and price."""
    orders, goods = (trial.by_arm(trial.totals[name]) for name in ("orders", "goods"))
    fees = np.nan_to_num(trial.fees)
    price = fees + goods / np.maximum(orders, 1e-100)
    frame = pd.DataFrame({"arm": trial.names, "price": price, "orders": orders, "fee": fees})
    return MarketPanel(
        frame, "price", "orders", "fee", instruments=[], ledger=trial.ledger, simulated=simulated
    )


def beside(
    pilot: Pilot, source: Any, settings: Mapping[str, Any], options: Any, *, rate: bool
) -> CustomerDesign:
    """A test by customer of the pilot's largest change, for the response that it assumes."""
    panel = pilot.panel
    money = float(np.mean(panel.prices / (1 + panel.fees))) if rate else 1.0
    aims = {name: settings[name] for name in ("margin", "commission", "level", "worthwhile")}
    aims = {n: panel.values(v).mean() if isinstance(v, str) else v for n, v in aims.items() if v}
    return design_customer_test(
        source,
        **{name: settings[name] for name in ("customer", "time", *_OF_A_SALE)} | aims,
        change=pilot.band * money,
        sensitivity=-np.expm1(-pilot.response / panel.quantities.mean() / money),
        options=options,
    )


def on_both(pilot: Pilot, design: CustomerDesign) -> str:
    """The two designs' lengths, and which one suits."""
    test = (
        f"A test by customer, with the fee {number(design.changes[0])} higher for half of your "
        f"{design.customers:,} customers, would take"
    )
    if not design.practical:
        return f"{test} over half a year{', so the pilot suits better' if pilot.practical else ''}."
    days = None if pilot.duration is None else int(np.ceil(pilot.duration / pd.Timedelta(days=1)))
    test += f" {design.days} days" + ("" if days is None else f", against the pilot's {days:,}")
    if pilot.practical and days is not None and design.days > max(2 * days, 28):
        return f"{test}. The pilot suits better, though it shows less of whether customers return."
    return (
        f"{test}. It suits better, since it also shows whether customers come back less, unless "
        "they compete for couriers or stock. The command fee-econ assign writes its assignments."
    )
