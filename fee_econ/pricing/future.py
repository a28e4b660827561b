"""Rows for the periods still to come, from a panel's own calendar and its recent past."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.columns import CALENDAR, calendar
from fee_econ.errors import DataError, SettingError, require_count, worded
from fee_econ.estimators.controls import require_panel
from fee_econ.panel import MarketPanel

DAY, WEEK = pd.Timedelta("1D"), pd.Timedelta("7D")
_RECENT_WEEKS = 4
_FEW_CHANGES = 2
_CLEAR_PATTERN = 3.0


@dataclass(frozen=True, eq=False)
class Clock:
    """How a panel's periods follow one another. `step` is None unless they are timestamps."""

    times: pd.Series | None
    step: pd.Timedelta | None

    @classmethod
    def of(cls, panel: MarketPanel) -> Clock:
        """The clock of a panel's time column. The step is the commonest gap between periods."""
        if panel.time is None:
            return cls(None, None)
        times = panel.column(panel.time).drop_duplicates().sort_values()
        dated = times.dtype.kind == "M" and len(times) > 1
        return cls(times, times.diff().mode().iloc[0] if dated else None)

    def periods_in(self, span: pd.Timedelta) -> int:
        """The number of periods in a span of time; one, if they are longer or are not dated."""
        return 1 if self.step is None else max(round(span / self.step), 1)

    def following(self, periods: int, start: str | pd.Timestamp | None = None) -> pd.Index:
        """The next periods. Days and months follow the calendar, whatever their length in hours."""
        past = self.times
        if past is not None and self.step is not None:
            return self._dates(past, self.step, periods, start)
        if start is not None:
            raise SettingError("start needs a panel whose time column holds timestamps.")
        if past is not None and isinstance(past.dtype, pd.PeriodDtype):
            return pd.period_range(past.iloc[-1] + 1, periods=periods)
        if past is None or past.dtype.kind not in "iufm" or len(past) < 2:
            raise DataError(
                "The panel has no time column of dates or numbers with two periods in it, so the "
                + worded("periods to come are unknown. Name one with {time=}.")
            )
        step = past.diff().mode().iloc[0]
        return pd.Index(past.iloc[-1] + step * np.arange(1, periods + 1)).astype(past.dtype)

    @staticmethod
    def _dates(
        past: pd.Series, step: pd.Timedelta, periods: int, start: str | pd.Timestamp | None
    ) -> pd.DatetimeIndex:
        last, days = past.iloc[-1], round(step / DAY)
        offset: pd.DateOffset | pd.Timedelta = step
        if days >= 1 and past.dt.time.nunique() == 1:
            if days < 28:
                offset = pd.DateOffset(days=days)
            elif past.dt.day.nunique() == 1 or past.dt.is_month_end.all():
                offset = pd.DateOffset(months=round(days / 30.4), day=past.dt.day.max())
        try:
            first = last + offset if start is None else pd.Timestamp(start)
            first = first if first.tz or not last.tz else first.tz_localize(last.tz)
            return pd.date_range(first, periods=periods, freq=offset)
        except (ValueError, OverflowError) as error:
            raise SettingError(
                f"Cannot date {periods:,} periods from {start!r}: {error}. Give a date such "
                "as '2030-01-31', or ask for fewer periods."
            ) from error

    def slots(self, times: pd.Series | pd.Index, cycle: pd.Timedelta) -> Ints:
        """Each time's place in a day or a week, on the local clock; all zero if it has none."""
        if self.step is None or self.periods_in(cycle) == 1:
            return np.zeros(len(times), dtype=int)
        elapsed = pd.DatetimeIndex(times).tz_localize(None) - pd.Timestamp("2001-01-01")
        return np.asarray(elapsed % cycle // min(self.step, DAY))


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
        self.panel, self.clock = panel, Clock.of(panel)
        clock, periods, markets = self.clock, panel.periods, panel.markets
        times = panel.column(panel.time or panel.fee)
        recent = periods > periods.max() - _RECENT_WEEKS * clock.periods_in(WEEK)
        # Without a time, rows are not in periods, and none is more recent than another.
        recent |= panel.time is None
        self._cycle = WEEK
        if clock.step is not None:
            recent &= (times > times.max() - _RECENT_WEEKS * max(WEEK, clock.step)).to_numpy()
            self._cycle = WEEK if times.max() - times.min() + clock.step >= WEEK else DAY
        rows = np.flatnonzero(recent)
        rows = rows[np.argsort(periods[rows], kind="stable")]
        past, markets = panel.frame.iloc[rows], markets[rows]
        daily, slots = (clock.slots(times.iloc[rows], span) for span in (DAY, self._cycle))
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
        if panel.truncated and clock.step is not None:
            self._fill_gaps()

    def _fill_gaps(self) -> None:
        """Where a missing row means no orders, an open hour takes its market's nearest row."""
        per_day, slots = self.clock.periods_in(DAY), np.arange(self.clock.periods_in(self._cycle))
        slots = slots[np.isin(slots % per_day, self._slots % per_day)]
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

    @property
    def length(self) -> int:
        """The number of periods in a week, or one if they are longer or are not dated."""
        return self.clock.periods_in(WEEK)

    def repeat(self, times: pd.Index, *, required: bool = True) -> tuple[Ints, Ints]:
        """For each market that is open at each of `times`: that period, and its row of `frame`."""
        wanted = pd.DataFrame({"slot": self.clock.slots(times, self._cycle)}).reset_index()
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
        times = self.clock.following(periods or self.length, start)
        period, rows = self.repeat(times)
        frame, time = self.frame.iloc[rows].reset_index(drop=True), str(panel.time)
        frame[time] = times[period]
        if self.clock.step is not None:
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
    out, but a `truncated` panel's markets are taken to be open at any hour that had an order.

    Parameters
    ----------
    periods
        How many; by default a week's worth, or one if they are a week or longer.
    start
        The first, if it is not the one after the panel's last.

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
