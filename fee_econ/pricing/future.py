"""Rows for the periods still to come, from a panel's own calendar and its recent past."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.columns import CALENDAR, calendar
from fee_econ.errors import DataError, require_count
from fee_econ.estimators.controls import require_panel
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY, WEEK

_RECENT_WEEKS = 4
_FEW_CHANGES = 2
_CLEAR_PATTERN = 3.0


def _usual_fees(fees: pd.Series, slots: list[Ints]) -> Floats:
    """One market's recent fees, in time order, with experiments and past changes taken out."""
    changes = np.flatnonzero(np.diff(fees))
    if len(changes) <= min(_FEW_CHANGES, len(fees) // 7) or len(fees) <= _RECENT_WEEKS:
        return np.full(len(fees), fees.iloc[-1])
    values = fees.to_numpy()
    usual = np.full(len(values), values.mean())
    for labels in slots:
        codes = np.unique(labels, return_inverse=True)[1]
        counts = np.bincount(codes)
        means = (np.bincount(codes, values) / counts)[codes]
        between = np.sum((means - usual) ** 2) * (len(values) - len(counts))
        if between > _CLEAR_PATTERN * np.sum((values - means) ** 2) * (len(counts) - 1):
            usual = means
    return usual


def _commonest(column: pd.Series, cells: Ints) -> Ints:
    """For each cell, the position of the latest row that holds its commonest value."""
    codes = pd.factorize(column)[0] + 1
    _, pairs, counts = np.unique(
        cells * (codes.max() + 1) + codes, return_inverse=True, return_counts=True
    )
    order = np.lexsort((counts[pairs], cells))
    return order[np.r_[np.diff(cells[order]) > 0, True]]


class UsualWeek:
    """What is usual in each market at each time of the week, judged from the last four weeks.

    A panel of under a week has a usual day, and one of longer periods a usual period.

    Attributes
    ----------
    frame
        One row for each market and time of the week that was seen.
    sources
        For each of those rows, the position in the panel of the latest one like it.
    """

    def __init__(self, panel: MarketPanel) -> None:
        self.panel, self._axis = panel, panel.time_axis
        axis, periods, markets = self._axis, panel.periods, panel.markets
        times = panel.column(panel.time or panel.fee)
        recent = periods > periods.max() - _RECENT_WEEKS * axis.periods_in(WEEK)
        # Without a time, rows are not in periods, and none is more recent than another.
        recent |= panel.time is None
        if length := axis.period_length:
            recent &= (times > times.max() - _RECENT_WEEKS * max(WEEK, length)).to_numpy()
        rows = np.flatnonzero(recent)
        rows = rows[np.argsort(periods[rows], kind="stable")]
        past, markets = panel.frame.iloc[rows], markets[rows]
        daily, slots = (axis.slots(times.iloc[rows], span) for span in (DAY, axis.cycle))
        keys, cells = np.unique(slots * (markets.max() + 1) + markets, return_inverse=True)
        latest = np.zeros(len(keys), dtype=int)
        np.maximum.at(latest, cells, np.arange(len(rows)))
        self.sources, self._slots, self.markets = rows[latest], slots[latest], markets[latest]

        frame = past.iloc[latest].reset_index(drop=True)
        labels = {*panel.categorical, *panel.absorb}
        amounts = {*panel.features, panel.quantity, panel.exposure} - labels
        for name in past.columns.intersection(list(labels | amounts)).drop(
            [panel.time, panel.market], errors="ignore"
        ):
            if name in labels:
                frame[name] = past[name].iloc[_commonest(past[name], cells)].array
            else:
                frame[name] = np.bincount(cells, past[name].astype(float)) / np.bincount(cells)
        fees = past[panel.fee].reset_index(drop=True).astype(float)
        usual = np.empty(len(rows))
        for own in fees.groupby(markets).indices.values():
            usual[own] = _usual_fees(fees.iloc[own], [daily[own], slots[own]])
        # A mean of past fees may be no amount that could be posted.
        step, usual = postable_step(panel.fees), usual[latest].round(12)
        rounded = (step * np.round(usual / step)).round(12)
        frame[panel.fee] = np.where(np.isin(usual, fees.round(12)), usual, rounded)
        self.frame = frame
        if panel.truncated and length:
            self._fill_gaps()

    def _fill_gaps(self) -> None:
        """Where a missing row means no orders, an open hour takes its market's nearest row."""
        axis, times = self._axis, self.panel.column(str(self.panel.time))
        per_day = axis.periods_in(DAY)
        days = np.unique(axis.slots(times, axis.cycle) // per_day)
        slots = np.add.outer(days * per_day, np.unique(self._slots % per_day)).ravel()
        nearest = []
        for market in np.unique(self.markets):
            own = np.flatnonzero(self.markets == market)
            apart = np.abs(slots[:, None] - self._slots[own])
            in_day = np.minimum(apart % per_day, -apart % per_day)
            nearest.append(own[np.argmin(in_day * (apart.max() + 1) + apart, axis=1)])
        rows = np.column_stack(nearest).ravel()
        self.frame = self.frame.iloc[rows].reset_index(drop=True)
        self.sources, self.markets = self.sources[rows], self.markets[rows]
        self._slots = slots.repeat(len(nearest))

    def repeat(self, times: pd.Index, *, required: bool = True) -> tuple[Ints, Ints]:
        """For each market that is open at each of `times`: that period, and its row of `frame`."""
        wanted = pd.DataFrame({"slot": self._axis.slots(times, self._axis.cycle)}).reset_index()
        known = pd.DataFrame({"slot": self._slots, "row": np.arange(len(self._slots))})
        pairs = wanted.merge(known, on="slot").sort_values(["index", "row"])
        if pairs.empty and required:
            raise DataError(
                f"No recent period is at the same time of the week as those from {times[0]}. "
                "Start at another time, or supply at least a week of history."
            )
        return pairs["index"].to_numpy(), pairs["row"].to_numpy()

    def future(
        self, periods: int | None, start: str | pd.Timestamp | None
    ) -> tuple[MarketPanel, Ints]:
        """The rows to come, and for each the position in the panel of the latest one like it."""
        panel = self.panel
        if periods is not None:
            require_count("periods", periods)
        times = self._axis.following(periods, start)
        period, rows = self.repeat(times)
        frame, time = self.frame.iloc[rows].reset_index(drop=True), str(panel.time)
        frame[time] = times[period]
        if self._axis.dated:
            past = panel.take(self.sources).frame
            for name in past.columns.intersection(list(CALENDAR)).drop(time, errors="ignore"):
                derived = calendar(frame[time], name)
                # A fit knows nothing of a new day or month as a control, so the last one stays.
                known = name not in (*panel.features, *panel.absorb)
                if past[name].astype(object).eq(calendar(past[time], name)).all() and (
                    known or derived.isin(panel.column(name).unique()).all()
                ):
                    frame[name] = derived
        return panel.replace(frame, instruments=[], ledger=None), self.sources[rows]


def future_rows(
    panel: MarketPanel, periods: int | None = None, start: str | pd.Timestamp | None = None
) -> MarketPanel:
    """The panel's markets in the periods after its last, with what is usual in them.

    Each row is like those of its market at the same time of the week in the last four weeks:
    numeric features take their mean, categories their commonest value, and other columns
    their latest. The fee is the usual one: the last, if it seldom changed, and otherwise its
    mean, by hour and weekday where it follows them. Markets and hours with no recent row are left
    out, but a `truncated` panel's markets are taken to be open at any hour that had an order, on
    any weekday that had one.

    Parameters
    ----------
    periods
        How many, with closed hours and days counted; by default a week's worth, or one if they are
        a week or longer.
    start
        The time from which they run, if not from the panel's last.

    Examples
    --------
    >>> import fee_econ as fe
    >>> len(future_rows(fe.data.simulate_world("sparse").panel()))
    1680
    """
    require_panel(panel)
    return UsualWeek(panel).future(periods, start)[0]


def postable_step(fees: Floats) -> float:
    """A unit to round fees to: their third digit, but not under 0.01 if past fees were not."""
    step = 10.0 ** (math.floor(math.log10(np.abs(fees).mean() or 1.0)) - 2)
    in_hundredths = np.allclose(fees, np.round(fees, 2), rtol=0, atol=1e-9)
    return max(step, 0.01) if in_hundredths else step
