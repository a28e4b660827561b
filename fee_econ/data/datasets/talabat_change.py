"""Talabat's orders around 1 November 2021, when most free delivery ended."""

from __future__ import annotations

import pandas as pd

from fee_econ.data.datasets.sources import resolve
from fee_econ.data.datasets.talabat import successful_orders
from fee_econ.data.reading.frames import keep_rows
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.scan import Column
from fee_econ.errors import DataError, require_choice, require_count
from fee_econ.panel import MarketPanel
from fee_econ.storage import PathLike

FIRST_DAY = pd.Timestamp("2021-09-01")
FIRST_FITTED_WEEK, CHANGE_WEEK, LAST_WEEK = 4, 8, 16
"""Weeks are counted from `FIRST_DAY`. Those before the first fitted one give the free share."""

_NAMES = {
    "time": "time",
    "vendor_id": "vendor",
    "analytical_customer_id": "customer",
    "city": "city",
    "delivery_arrangement": "own_delivery",
    "is_affordable_freedelivery": "free_delivery",
    "delivery_fee_amount_lc": "delivery_fee",
    "gmv_amount_lc": "total",
}
_COLUMNS = [
    *(Column(name, "id") for name in ("vendor_id", "analytical_customer_id")),
    *(Column(name, "category") for name in ("city", "delivery_arrangement")),
    *(Column(name, "number") for name in ("is_affordable_freedelivery", "delivery_fee_amount_lc")),
]


def load_talabat_orders(
    path: PathLike | None = None, *, options: ReadOptions | None = None
) -> pd.DataFrame:
    """Load Talabat's successful orders, one to a row, in the order of the file.

    The columns are ``time``, ``vendor``, ``customer``, ``city`` (which may be missing),
    ``own_delivery`` (by Talabat's riders), ``free_delivery``, ``delivery_fee`` and ``total``.
    ``attrs["ledger"]`` counts the rows left out. The arguments are those of `load_talabat`.
    """
    orders, ledger = successful_orders(resolve("talabat", path), _COLUMNS, options)
    orders = orders[list(_NAMES)].rename(columns=_NAMES)
    for name in ("time", "vendor", "customer", "delivery_fee", "total"):
        kept = orders[name].notna()
        orders, ledger = keep_rows(orders, ledger, kept, f"missing {name}", quiet=True)
    orders = orders.assign(
        city=orders["city"].str.title(),
        own_delivery=orders["own_delivery"].str.upper().isin(["TGO"]),
        free_delivery=orders["free_delivery"] == 1,
    ).reset_index(drop=True)
    orders.attrs["ledger"] = ledger
    return orders


def week_of(orders: pd.DataFrame) -> pd.Series:
    """Each order's week, counted from `FIRST_DAY`."""
    return ((orders["time"] - FIRST_DAY).dt.days // 7).rename("week")


def free_delivery_panel(
    orders: pd.DataFrame, by: str = "vendor", *, least_orders: int = 3, simulated: bool = False
) -> MarketPanel:
    """Weekly orders of each vendor, customer or city, with its share of free deliveries.

    Its ``free_share`` is the share of its orders in weeks 0 to 3 that were delivered free, and it
    is kept if it had `least_orders` then. Its ``city`` is the first that those orders name, or
    ``"Other"``. The panel has weeks 4 to 16, empty ones included, but not week 8, in which the
    change fell. Its fee, ``exposed``, is ``free_share`` after that week and zero before. It absorbs
    `by` and ``city_week`` (for cities, ``week``), and clusters on `by`.
    """
    require_choice("by", by, ["vendor", "customer", "city"])
    require_count("least_orders", least_orders)
    week = week_of(orders)
    early = orders[week.between(0, FIRST_FITTED_WEEK - 1)].groupby(by)
    units = early.agg(
        free_share=("free_delivery", "mean"), early_orders=("total", "size"), home=("city", "first")
    ).query("early_orders >= @least_orders")
    if units.empty or week.max() < LAST_WEEK:
        raise DataError(
            f"The orders must run from {FIRST_DAY:%d %B %Y} through week {LAST_WEEK}, and some "
            f"{by} must have {least_orders} in the first four weeks. Supply the whole log."
        )
    weeks = [w for w in range(FIRST_FITTED_WEEK, LAST_WEEK + 1) if w != CHANGE_WEEK]
    weekly = orders.groupby([by, week]).agg(
        orders=("total", "size"), total=("total", "mean"), delivery_fee=("delivery_fee", "mean")
    )
    every = pd.MultiIndex.from_product([units.index, weeks], names=[by, "week"])
    frame = weekly.reindex(every, fill_value=0).reset_index().join(units, on=by)
    frame["exposed"] = frame["free_share"] * (frame["week"] > CHANGE_WEEK)
    frame["city"] = frame.pop("home").fillna("Other")
    frame["city_week"] = frame.groupby(["city", "week"]).ngroup()
    frame["starting"] = FIRST_DAY + pd.to_timedelta(7 * frame["week"], "D")
    return MarketPanel(
        frame,
        price="total",
        quantity="orders",
        fee="exposed",
        time="starting",
        market=by,
        cluster=by,
        absorb=[by, "week" if by == "city" else "city_week"],
        simulated=simulated,
    )
