"""What the report's slider shows: the plans along the frontier, and their fees as a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fee_econ.analysis import wording
from fee_econ.analysis.result import Analysis
from fee_econ.display import fee_decimals, number
from fee_econ.panel import MarketPanel
from fee_econ.pricing.plan import FeePlan

MOST_MARKETS = 250
_MOST_DECIMALS = 4
_WIDTH, _HEIGHT, _MARGINS = 400, 280, (76, 16, 10, 46)


def _grid(rows: MarketPanel) -> dict[str, Any]:
    """Each row's place: a page a market with times of day by days, or else markets by periods."""
    times = rows.column(str(rows.time)).reset_index(drop=True)
    markets = rows.column(rows.market).astype(str).array if rows.market else "All markets"
    places = pd.DataFrame({"page": "", "row": markets, "column": times.astype(str)})
    if times.dtype.kind == "M":
        places["column"] = times.dt.strftime("%a %d %b" if times.nunique() > 1 else "%d %b %Y")
        if times.dt.time.nunique() > 1:
            places = places.assign(page=markets, row=times.dt.strftime("%H:%M"))
            # The hour that daylight saving repeats needs a row of its own.
            places.loc[places.duplicated(), "row"] += " again"
    by_market = "page" if places["page"].any() else "row"
    volumes = pd.Series(rows.quantities).groupby(places[by_market]).sum()
    places = places[places[by_market].isin(volumes.nlargest(MOST_MARKETS).index)]
    labels = {name: sorted(places[name].unique()) for name in ("page", "row")}
    labels["column"] = list(places["column"].unique())
    cells = np.full([len(names) for names in labels.values()], -1)
    where = tuple(pd.Index(names).get_indexer(places[name]) for name, names in labels.items())
    cells[where] = np.arange(len(places))
    left_out = max(len(volumes) - MOST_MARKETS, 0)
    return labels | {"cells": cells.tolist(), "shown": places.index, "left_out": left_out}


def _point(plan: FeePlan, recommended: bool) -> dict[str, Any]:
    return {
        "name": "The recommended plan" if recommended else "Another plan, not the recommended one",
        "recommended": recommended,
        "revenue": wording.revenue_change(plan),
        "orders": wording.order_change(plan),
        "mean_fee": number(plan.fees.mean(), 3),
        "fees": plan.fees,
        "x": plan.order_change,
        "y": plan.gain,
    }


def _unchanged(plan: FeePlan) -> dict[str, Any]:
    return {
        "name": "The usual fees, as recommended",
        "recommended": True,
        "revenue": "no change",
        "orders": "no change",
        "mean_fee": number(plan.observed_fees.mean(), 3),
        "fees": plan.observed_fees,
        "x": 0.0,
        "y": 0.0,
    }


def _chart(points: list[dict[str, Any]], plan: FeePlan) -> dict[str, Any]:
    """Move `points` to the picture's coordinates, and return its axes."""
    left, right, top, bottom = _MARGINS
    edges = {"x": (left, _WIDTH - right), "y": (_HEIGHT - bottom, top)}
    chart: dict[str, Any] = {"width": _WIDTH, "height": _HEIGHT, "edges": edges}
    for axis, pixels in edges.items():
        values = [0.0, *(point[axis] for point in points)]
        room = 0.12 * np.ptp(values) or 0.01
        ends = (min(values) - room, max(values) + room)
        placed = np.interp(values, ends, pixels).round(1).tolist()
        ticks = {placed[0]: 0.0}
        for at in (int(np.argmin(values)), int(np.argmax(values))):
            if all(abs(placed[at] - tick) > (45 if axis == "x" else 14) for tick in ticks):
                ticks[placed[at]] = values[at]
        chart[f"{axis}_zero"] = placed[0]
        chart[f"{axis}_ticks"] = [
            (at, wording.percent(v, "+") if axis == "x" else wording.of_revenue(plan, v, "+"))
            if v
            else (at, "0")
            for at, v in ticks.items()
        ]
        for point, position in zip(points, placed[1:], strict=True):
            point[axis] = position
    return chart


def explorer(analysis: Analysis) -> dict[str, Any] | None:
    """The slider's points, chart and grid of fees, ready for JSON. None if nothing is advised."""
    if analysis.decision == "pilot" or (frontier := analysis.frontier) is None:
        return None
    own, advised = analysis.plan_ahead or analysis.plan, analysis.decision == "reallocate"
    assert own is not None
    points = [
        _point(plan, advised and plan is own)
        for plan in frontier.plans
        if advised or plan.changes_fees
    ]
    points = sorted(points + [_unchanged(own)] * (not advised), key=lambda point: point["x"])
    grid = None if analysis.plan_ahead is None else _grid(own.panel)
    shown = grid.pop("shown") if grid else []
    every_fee = np.concatenate([point["fees"] for point in points])
    for point in points:
        point["fees"] = point["fees"][shown].round(_MOST_DECIMALS).tolist()
    return {
        "chart": _chart(points, own),
        "points": points,
        "start": next(at for at, point in enumerate(points) if point["recommended"]),
        "grid": grid,
        "decimals": fee_decimals(every_fee),
        "range": [float(every_fee.min()), float(every_fee.max())],
    }
