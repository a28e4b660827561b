"""The figures of the chapter on the end of Talabat's free delivery, from real or made-up orders."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fee_econ.data.datasets.talabat_change import (
    CHANGE_WEEK,
    LAST_WEEK,
    free_delivery_panel,
    week_of,
)
from fee_econ.estimators.fee_change import FeeChange, FeeChangeFit
from fee_econ.estimators.linear.ols import OLS
from fee_econ.estimators.poisson import Poisson, PoissonFit
from fee_econ.inference.covariance import HypothesisTest
from fee_econ.panel import MarketPanel

_LAST_WEEK_BEFORE = CHANGE_WEEK - 1


def _row(fit: PoissonFit | FeeChangeFit) -> dict[str, float]:
    low, high = fit.conf_int()
    estimate = {"estimate": fit.semi_elasticity, "std_error": fit.std_error}
    return estimate | {"conf_low": low, "conf_high": high}


def _poisson(panel: MarketPanel, **columns: Any) -> PoissonFit:
    """The reference fit, with some columns replaced. Those that are new become controls."""
    frame = panel.frame
    controls = [name for name in columns if name not in frame]
    return Poisson("cluster").fit(panel.replace(frame.assign(**columns), features=controls))


def weekly_means(orders: pd.DataFrame) -> pd.DataFrame:
    """By whole week: all orders, and the free share and mean fee of the platform's deliveries."""
    week = week_of(orders)
    own = orders[orders["own_delivery"]].groupby(week)[["free_delivery", "delivery_fee"]].mean()
    return own.assign(orders=week.value_counts()).loc[:LAST_WEEK]


def fee_rise(panel: MarketPanel) -> dict[str, float]:
    """The rise in the mean order's delivery fee if all were free, by weighted least squares."""
    sold = panel.take(panel.quantities > 0).replace(
        price="delivery_fee", quantity="exposed", fee="free_share", instruments=[], weights="orders"
    )
    fit = OLS("cluster").fit(sold)
    return {"estimate": fit.slope, "std_error": fit.std_error}


def week_by_week(panel: MarketPanel) -> tuple[pd.DataFrame, HypothesisTest]:
    """The free share's effect in each week against week 7, and a joint test of earlier weeks."""
    week, share = panel.column("week"), panel.column("free_share")
    weeks = [int(w) for w in np.unique(week) if w != _LAST_WEEK_BEFORE]
    names = ["exposed", *(f"week {w}" for w in weeks[1:])]
    fit = _poisson(panel, **{n: share * (week == w) for n, w in zip(names, weeks, strict=True)})
    table = fit.tidy().drop(columns=["term", "p_value"]).set_index(pd.Index(weeks, name="week"))
    return table, fit.test(names[: int(np.sum(table.index < CHANGE_WEEK))])


def specifications(orders: pd.DataFrame) -> pd.DataFrame:
    """The free share's effect on a vendor's log orders, in every specification tried."""
    panel = free_delivery_panel(orders)
    week, share = panel.column("week"), panel.column("free_share")
    # At the mean share of the exposed, this is on the scale of the others.
    exposed = share[share > 0].mean() * (panel.fees > 0)
    size = pd.qcut(panel.column("early_orders"), 4, labels=False, duplicates="drop")
    by_size = panel.frame.assign(size_week=100 * size + week)
    fits: dict[str, PoissonFit | FeeChangeFit] = {
        "Reference": _poisson(panel),
        "Vendors with 1 or more early orders": _poisson(
            free_delivery_panel(orders, least_orders=1)
        ),
        "Vendors with 10 or more": _poisson(free_delivery_panel(orders, least_orders=10)),
        "Talabat's own deliveries only": _poisson(
            free_delivery_panel(orders.query("own_delivery"))
        ),
        "Week effects, not city by week": _poisson(panel.replace(absorb=["vendor", "week"])),
        "Also size by week effects": _poisson(
            panel.replace(by_size, absorb=[*panel.absorb, "size_week"])
        ),
        "Only four weeks after": _poisson(panel.take(week <= CHANGE_WEEK + 4)),
        "Any exposure against none": _poisson(panel, exposed=exposed),
        "With a trend in exposure": _poisson(panel, trend=share * week),
        "FeeChange, against unexposed vendors": FeeChange(within="city").fit(panel),
        "FeeChange, earlier drift carried on": FeeChange(within="city", trend=True).fit(panel),
        "Placebo: a change after week 5": _poisson(
            panel.replace(panel.frame.assign(exposed=share * (week > 5))[week < CHANGE_WEEK])
        ),
        "By customer": _poisson(free_delivery_panel(orders, "customer")),
    }
    return pd.DataFrame({name: _row(fit) for name, fit in fits.items()}).T.rename_axis(
        "specification"
    )


def city_readings(orders: pd.DataFrame, by: str) -> pd.DataFrame:
    """The reference fit under each way to read "first city". The first row is the one in use."""
    rows = {}
    for blank, log in (("skipped", orders), ("Other", orders.fillna({"city": "Other"}))):
        readings = {
            "listed in weeks 0 to 3": log,
            "listed in any week": log.assign(city=log.groupby(by)["city"].transform("first")),
            "in time": log.sort_values("time", kind="stable"),
        }
        for first, read in readings.items():
            rows[first, blank] = _row(_poisson(free_delivery_panel(read, by)))
    return pd.DataFrame(rows).T.rename_axis(["first city", "blank cities"])


def platform_panel(orders: pd.DataFrame, *, simulated: bool = False) -> MarketPanel:
    """All orders by day, without week 8. The fee is the mean paid before that week, or after."""
    week = week_of(orders)
    kept = orders[(week != CHANGE_WEEK) & (week <= LAST_WEEK)]
    kept = kept.assign(fee=kept.groupby(week > CHANGE_WEEK)["delivery_fee"].transform("mean"))
    days = kept.groupby(kept["time"].dt.normalize()).agg(
        orders=("total", "size"), total=("total", "mean"), fee=("fee", "mean")
    )
    return MarketPanel(
        days.reset_index(), "total", "orders", "fee", time="time", simulated=simulated
    )


def free_delivery_figures(orders: pd.DataFrame) -> dict[str, Any]:
    """Every estimate of the chapter, as it is recorded."""
    figures: dict[str, Any] = {}
    for by in ("vendor", "customer"):
        panel = free_delivery_panel(orders, by)
        weeks, earlier = week_by_week(panel)
        figures[by] = {
            "units": panel.column(by).nunique(),
            "orders": _row(_poisson(panel)),
            "fee": fee_rise(panel),
            "weeks": weeks.reset_index(),
            "city_readings": city_readings(orders, by).reset_index(),
            "earlier_p_value": earlier.p_value,
        }
    cities = free_delivery_panel(orders, "city")
    figures["city"] = {
        "units": cities.column("city").nunique(),
        "orders": _row(by_city := _poisson(cities)),
        "effective_units": by_city.covariance.effective_groups,
        "fee": fee_rise(cities),
        "earlier_p_value": week_by_week(cities)[1].p_value,
    }
    platform = FeeChange(horizon=7 * (LAST_WEEK - CHANGE_WEEK)).fit(platform_panel(orders))
    in_time = specifications(orders.fillna({"city": "Other"}).sort_values("time", kind="stable"))
    tried = specifications(orders).assign(other_city=in_time["estimate"])
    return figures | {
        "specifications": tried.reset_index(),
        "platform": platform.sensitivity([0, 1]),
    }
