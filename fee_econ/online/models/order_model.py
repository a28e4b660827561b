"""Fits `FeeResponse` to a policy's history, with old rounds discounted.

Each market's level of orders is free from one day to the next. So the model compares only rounds
of the same day, and a holiday or a trend is never taken for the effect of a fee that moved with it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.estimators.response import FeeResponse, FeeResponseFit
from fee_econ.estimators.response.design import Choices
from fee_econ.online.models.change_points import Change
from fee_econ.online.models.features import Coding, clock_hours
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.reports import hashed
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY_SECONDS

_HALF_LIVES, _MOST_ROWS = 4, 250_000
_RECENT_DAYS, _TRIED_DAYS = 14, 8
_AFTER_CHANGE = 0.005
_FEWEST_ROWS_A_LEVEL = 6
_MOST_WHOLE_LEVELS = 24
_PRIOR_DOUBT = 0.6


def discounted(
    history: OrderHistory, stop: int, half_life: float, changes: Sequence[Change]
) -> tuple[Ints, Floats]:
    """The positions, before `stop`, of the rounds to learn from, and their weights."""
    rows = np.flatnonzero(history.observed[:stop])
    day, days = pd.factorize(history["day"][rows], sort=True)
    # Only days on which fees varied count as time passed, so that nothing is forgotten unreplaced.
    varied = np.bincount(day, history["past"][rows] | (history["perturbation"][rows] != 0)) > 0
    age = varied.sum() - np.cumsum(varied)
    recent = np.arange(len(days)) >= len(days) - _RECENT_DAYS
    wanted = (varied & (age <= _HALF_LIVES * half_life)) | recent
    later_rows = np.cumsum((np.bincount(day) * wanted)[::-1])[::-1]
    wanted &= later_rows <= max(_MOST_ROWS, later_rows[-1])
    weights = 0.5 ** (age / half_life)[day[wanted[day]]]
    rows = rows[wanted[day]]
    outdated = np.zeros(len(rows), dtype=bool)
    for change in changes:
        outdated |= change.outdates(history["day"][rows], history["market"][rows])
    return rows, np.where(outdated, _AFTER_CHANGE * weights, weights)


def known_spreads(
    history: OrderHistory, coding: Coding, rows: Ints, changes: Sequence[Change]
) -> dict[str, float]:
    """The least that hours and markets differ in sensitivity, judged by their fees before a change.

    The few days since a change cannot show such differences. Without this they would be shrunk
    away, and a sensitive hour would be charged the fee of the others.
    """
    day = max((change.day for change in changes if change.market is None), default=-np.inf)
    days = history["day"][rows]
    before = rows[(day - _TRIED_DAYS <= days) & (days < day) & (history["scale"][rows] > 0)]
    # At the best fee, what an order earns is inversely proportional to sensitivity.
    logs = pd.Series(np.log(history["scale"][before].astype(float)))
    return {
        _model_name(coding, name): float(
            logs.groupby(history.features[name][before]).mean().std(ddof=0)
        )
        for name in (coding.roles["hour"], coding.roles["market"])
        if name is not None and len(before)
    }


def _levels(history: OrderHistory, rows: Ints) -> Ints:
    """Groups of rounds that share a level of orders: a market's day, or (if negative) its week."""
    days, markets = history["day"][rows].astype(np.int64), history["market"][rows]
    n_markets = int(markets.max()) + 1
    daily = days * n_markets + markets
    # A past pilot may have held its fees for whole days.
    weekly = history["past"][rows] | (len(rows) < _FEWEST_ROWS_A_LEVEL * len(pd.unique(daily)))
    return np.where(weekly, -1 - 2 * (days // 7 * n_markets + markets), 2 * daily)


def periods(coding: Coding, features: Mapping[str, Any], days: Ints, seconds: Floats) -> Ints:
    """Numbers for the rounds' periods, in order from day to day."""
    undated = days.astype(np.int64) * DAY_SECONDS + coding.codes("hour", features, len(days))
    return np.where(np.isnan(seconds), undated, seconds).astype(np.int64)


def _frame(coding: Coding, features: Mapping[str, Any]) -> pd.DataFrame:
    """The features, under the names by which the model knows the hour and the weekday."""
    columns = dict(features)
    if (hour := coding.roles["hour"]) and (hours := clock_hours(coding.levels[hour] or [])):
        columns[hour] = np.array(hours)[columns[hour]]
    return pd.DataFrame({_model_name(coding, name): values for name, values in columns.items()})


def _model_name(coding: Coding, name: str) -> str:
    return next((role for role in ("hour", "weekday") if coding.roles[role] == name), name)


def _few_whole_values(values: Floats) -> bool:
    return bool((values == values.round()).all()) and len(pd.unique(values)) <= _MOST_WHOLE_LEVELS


class _ResponseWithinDays(FeeResponse):
    """Without effects of periods, which would take in the fee that all markets share in an hour.

    That fee alone tells orders that are lost from orders that move.
    """

    def _choices(self) -> Choices:
        return replace(super()._choices(), time_effects=False)


@dataclass(frozen=True, eq=False)
class OrderModel:
    """A fitted `FeeResponse`, and the way to show it new rounds.

    It knows the `markets` of these codes. It is `informed` if fees have varied. `tried` has the
    lowest and highest fee of late in each market and hour.
    """

    fit: FeeResponseFit
    markets: Ints
    informed: bool
    tried: pd.DataFrame

    @classmethod
    def learn(
        cls,
        history: OrderHistory,
        coding: Coding,
        rows: Ints,
        weights: Floats,
        amounts: tuple[Floats, Floats],
        scale: float,
        vary_by: Sequence[str] | None,
        start: Mapping[str, Any] | None,
        changes: Sequence[Change],
    ) -> OrderModel:
        """Fit these rounds. The prior is that fees are about right if an order earns `scale`."""
        level, levels = pd.factorize(_levels(history, rows))
        days = history["day"][rows]
        late = days >= np.unique(days)[-_TRIED_DAYS:][0]
        orders, (paid, basket) = history["quantity"][rows], amounts
        features = {name: values[rows] for name, values in history.features.items()}
        # Daily levels leave time two uses: to mark the rounds whose level forecasts carry on,
        time = days if (levels < 0).any() else late.astype(int)
        # and to tell which markets traded at once, since orders may move between those.
        markets, at_once = (
            history["market"][rows],
            periods(coding, features, days, history["seconds"][rows]),
        )
        kind = FeeResponse
        if np.ptp(markets) and (levels >= 0).any() and pd.Index(hashed(at_once, markets)).is_unique:
            time, kind = at_once, _ResponseWithinDays
        columns = {
            "(orders)": orders,
            "(fee)": history["fee"][rows],
            "(paid)": paid,
            "(price)": paid + basket,
            "(time)": time,
            "(level)": level,
            "(weight)": weights,
        }
        frame = pd.concat([_frame(coding, features), pd.DataFrame(columns)], axis=1)
        market = coding.roles["market"]
        names = {name: _model_name(coding, name) for name in features if name != market}
        panel = MarketPanel(
            # A level at which nothing sold says nothing of the fee.
            frame[np.bincount(level, orders, len(levels))[level] > 0],
            price="(price)",
            quantity="(orders)",
            fee="(fee)",
            features=names.values(),
            time="(time)",
            market=market,
            instruments=[],
            categorical=[
                known
                for name, known in names.items()
                if coding.levels[name] is not None or _few_whole_values(features[name])
            ],
            absorb="(level)",
            paid="(paid)",
            weights="(weight)",
        )
        estimator = kind(
            None if vary_by is None else [_model_name(coding, name) for name in vary_by],
            shape="curved",
            carry_over=False,
            drift=False,
            prior=(-1 / scale, _PRIOR_DOUBT / scale),
            cov="classical",
            scale_weights=False,
            least_spreads=known_spreads(history, coding, rows, changes),
        )
        late &= ~history["holdout"][rows]
        fees = pd.Series(columns["(fee)"][late])
        tried = fees.groupby(coding.places(features, len(rows))[late]).agg(["min", "max"])
        return cls(
            estimator.fit(panel, start=start), np.unique(markets), bool(np.ptp(panel.fees)), tried
        )

    def tried_in(self, places: Ints) -> Floats:
        """The lowest and highest fee of late in these places; in a new one, those of all."""
        everywhere = {"min": self.tried["min"].min(), "max": self.tried["max"].max()}
        return self.tried.reindex(places).fillna(everywhere).to_numpy().T

    def rows(
        self, coding: Coding, features: Mapping[str, Any], fees: Floats, times: Ints
    ) -> MarketPanel:
        """Rounds that are yet to come, in these `periods`, as a panel with these fees."""
        placeholders = {
            "(orders)": 1.0,
            "(weight)": 1.0,
            "(time)": -1 - (times.max() - times),
            "(level)": -1,
        }
        amounts = dict.fromkeys(("(fee)", "(paid)", "(price)"), fees)
        return self.fit.panel.replace(_frame(coding, {**features, **placeholders, **amounts}))
