"""A fitted response segment by segment: slopes, curves, intervals and the data behind them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.estimators.response.mean_slope import STEP
from fee_econ.estimators.response.model import ResponseModel
from fee_econ.estimators.response.segments import Labels
from fee_econ.inference.reference import normal_quantile
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderCurves, OrderResponse

_DRAWS, _FEES, _BINS = 200, 13, 9
_MOST_EVALUATED = 2_000_000
# Beyond this many rows, the latest stand for all where a segment's curve is evaluated.
MOST_ROWS = 350_000


def _segments(panel: MarketPanel, by: str | None) -> tuple[Ints, pd.Index]:
    if by is None:
        return np.zeros(len(panel), dtype=np.intp), pd.Index(["all"])
    codes, levels = Labels(panel)[by]
    return codes.astype(np.intp), levels


class SegmentTables:
    """Tables for the rows of a training panel, grouped by one label or not at all."""

    def __init__(
        self, model: ResponseModel, panel: MarketPanel, response: OrderResponse, by: str | None
    ) -> None:
        self._panel, self._response, self._name = panel, response, by or "segment"
        self._by, self._step = by, STEP * model.design.scale
        self._codes, self._levels = _segments(panel, by)
        self._fees = pd.Series(panel.fees).groupby(self._codes).agg(["min", "mean", "max"])

    def _totals(self, curves: OrderCurves, fees: Floats) -> Floats:
        """Each segment's orders if these fees lasted."""
        return np.maximum(np.bincount(self._codes, curves.orders(fees, fees)), 1e-300)

    def _frame(self, segments: Ints, **columns: object) -> pd.DataFrame:
        labels = pd.Series(self._levels[segments], name=self._name).infer_objects()
        return pd.concat([labels, pd.DataFrame(columns)], axis=1)

    def slopes(self, level: float, spread: SegmentTables, whole: MarketPanel) -> pd.DataFrame:
        """See `FeeResponseFit.segments`. The errors come from `spread`, a sample of the rows."""
        estimate, codes = self._slopes(self._response), _segments(whole, self._by)[0]
        errors = np.std([spread._slopes(draw) for draw in spread._draws], axis=0)
        margin = normal_quantile(level) * errors
        return self._frame(
            np.arange(len(self._levels)),
            rows=np.bincount(codes),
            orders=np.bincount(codes, whole.quantities),
            lowest_fee=self._fees["min"].to_numpy(),
            highest_fee=self._fees["max"].to_numpy(),
            semi_elasticity=estimate,
            std_error=errors,
            low=estimate - margin,
            high=estimate + margin,
        )

    def _slopes(self, curves: OrderCurves) -> Floats:
        fees, step = self._panel.fees, self._step
        ratio = self._totals(curves, fees + step) / self._totals(curves, fees - step)
        return np.log(ratio) / (2 * step)

    @cached_property
    def _draws(self) -> list[OrderCurves]:
        return list(self._response.draws(_DRAWS))

    def _grid(self) -> Floats:
        return np.linspace(self._fees["min"], self._fees["max"], _FEES, axis=1)

    def _relative(self, curves: OrderCurves) -> Floats:
        """Each segment's orders at each fee of its grid, over those at the fees that it had."""
        totals = np.array([self._totals(curves, fees[self._codes]) for fees in self._grid().T])
        return (totals / self._totals(curves, self._panel.fees)).T

    def curves(self, level: float) -> pd.DataFrame:
        """See `FeeResponseFit.curves`."""
        estimate = self._relative(self._response).ravel()
        errors = np.std([self._relative(draw).ravel() for draw in self._draws], axis=0)
        margin = normal_quantile(level) * errors
        return self._frame(
            np.arange(len(self._levels)).repeat(_FEES),
            fee=self._grid().ravel(),
            orders=estimate,
            low=np.maximum(estimate - margin, 0),
            high=estimate + margin,
        )

    def evidence(self, whole: MarketPanel, expected: Floats) -> pd.DataFrame:
        """See `FeeResponseFit.evidence`. `expected` is the orders as fitted in each `whole` row."""
        fees, response = whole.fees, self._response
        bins = pd.factorize(fees.round(9), sort=True)[0]
        if bins.max() >= _BINS:
            bins = pd.qcut(fees, _BINS, labels=False, duplicates="drop")
        orders = whole.quantities
        if whole.truncated:
            expected = expected / -np.expm1(-np.maximum(expected, 1e-9))
        parts = {"rows": 1, "fee": fees, "orders": orders, "expected": expected}
        sums = pd.DataFrame(parts | {"squares": (orders - expected) ** 2})
        sums = sums.groupby([_segments(whole, self._by)[0], bins]).sum().query("expected > 0")
        segments, at = sums.index.get_level_values(0).to_numpy(), sums["fee"] / sums["rows"]
        # Rows with one fee differ in other ways too, so each point is the curve times how far its
        # rows' orders were from those expected.
        grid, curve = self._grid(), self._relative(response)
        points = zip(segments, at, strict=True)
        scale = [np.interp(fee, grid[row], curve[row]) for row, fee in points] / sums["expected"]
        return self._frame(
            segments,
            fee=at.to_numpy(),
            rows=sums["rows"].to_numpy(),
            orders=(scale * sums["orders"]).to_numpy(),
            std_error=(scale * np.sqrt(sums["squares"])).to_numpy(),
        )


def sample_rows(
    panel: MarketPanel, by: str | None, most: int = _MOST_EVALUATED // _DRAWS
) -> MarketPanel:
    """Few enough rows to evaluate many draws on: the latest of each market, in every segment."""
    if len(panel) <= most:
        return panel
    # Runs of periods keep each row's predecessor, which carry-over needs.
    recent = panel.periods >= np.quantile(panel.periods, 1 - most / len(panel))
    keep = recent if panel.time else np.random.default_rng(0).random(len(panel)) < most / len(panel)
    codes = _segments(panel, by)[0]
    by_segment = pd.Series(panel.fees).groupby(codes)
    keep[by_segment.idxmin()] = keep[by_segment.idxmax()] = True
    scarce = np.bincount(codes, keep)[codes] < 24
    return panel.take(keep | (scarce & (by_segment.cumcount(ascending=False) < 24).to_numpy()))
