"""What customers did in the weeks after each visit, against the fee that they happened to see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from fee_econ.arrays import Floats, Ints
from fee_econ.errors import EstimationError
from fee_econ.estimators.response.links import instants
from fee_econ.estimators.response.scores import days_or_periods
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY_SECONDS

WEEK_DAYS = 7
_EDGES = np.array([3, 7, 14, 21, 28, 35, 42, 56, 84, 112, 168])
_MISSED_VISITS, _RARE = 5.0, 0.02
_FEWEST_DAYS, _FEWEST_GROUPS, _FEWEST_EVENTS = 14, 10, 1_000


class Events:
    """Visits or orders, sorted by customer and time."""

    def __init__(self, panel: MarketPanel, customers: Ints, rows: Ints) -> None:
        self._width = int(panel.periods.max()) + 2
        keys = customers * self._width + panel.periods[rows]
        order = np.argsort(keys, kind="stable")
        self._keys, self.customers, self.rows = keys[order], customers[order], rows[order]
        self._markets = panel.markets
        self._in_markets = np.sort((panel.markets * self._width + panel.periods)[self.rows])
        self._overall = np.sort(panel.periods[self.rows])

    def before(self, customers: Ints, periods: Ints) -> Ints:
        """A running count, whose differences are each customer's events between two periods."""
        return np.searchsorted(self._keys, customers * self._width + periods)

    def share_before(self, periods: Ints) -> Floats:
        """For each row of the panel, the share of its market's events before these periods."""
        origin = self._markets * self._width
        first, last = (np.searchsorted(self._in_markets, origin + end) for end in (0, self._width))
        own = (np.searchsorted(self._in_markets, origin + periods) - first) / (last - first + 1e-9)
        # In a small market, the customer's own events would be much of the pattern.
        overall = np.searchsorted(self._overall, periods) / len(self._overall)
        return np.where(last - first >= _FEWEST_EVENTS, own, overall)


@dataclass(frozen=True, eq=False)
class LaterEffects:
    """`scores` have the mean ``information @ effects``, and this `covariance`.

    An effect is the change in a customer's events in one span after a visit, as a share, for a
    unit of fee. There is one for each span and kind of event, with the kinds in turn.

    The last score counts long absences. `absences` holds their length in days, and the
    score's mean if, for a unit of fee, all visits slowed by 100%, or all customers stopped.
    """

    scores: Floats
    information: Floats
    covariance: Floats
    absences: tuple[float, float, float]


class FollowUp:
    """The spans of time after each of `visits`, at which the fee was higher by chance by `shocks`.

    `edges` bound the spans, in days. `pace` is the number of other visits a day by the customer of
    the mean visit.
    """

    def __init__(self, panel: MarketPanel, shocks: Floats, visits: Events) -> None:
        step = (panel.time_axis.step or np.inf) / DAY_SECONDS
        if not panel.time_axis.dated or step > WEEK_DAYS:
            raise EstimationError("Following customers needs dated periods of at most a week.")
        seconds = np.asarray(instants(panel))
        self._days = (seconds - seconds.min()) / DAY_SECONDS
        self._starts, self.span = np.unique(self._days), self._days.max() + step
        if self.span < max(_FEWEST_DAYS, 4 * step) - 0.5:
            raise EstimationError(
                f"Following customers needs a log of at least {_FEWEST_DAYS} days."
            )
        self._panel, self._visits = panel, visits
        # A visit may run on into the next short period.
        self._gap = step * (1.5 if step < 1 else 0.5)
        inner = _EDGES[(self._gap + step / 2 < _EDGES) & (0.8 * self.span > _EDGES)]
        self.edges = np.array([self._gap, *(inner + step / 2), self.span])
        self._shocks = shocks[visits.rows] - shocks[visits.rows].mean()
        counts = np.bincount(visits.customers)
        self.pace = float(counts @ (counts - 1) / counts.sum() / self.span)
        if np.sum(counts[counts > 1]) < _FEWEST_EVENTS:
            raise EstimationError(
                "Too few customers came back to show whether a fee keeps them away."
            )

    def _running(self, events: Events, lags: Floats) -> tuple[Floats, Floats]:
        """Up to each lag from each visit: the customer's events, and the market's as a share."""
        visits, counts, shares = self._visits, [], []
        for lag in lags:
            periods = np.searchsorted(self._starts, self._days + lag)
            counts.append(events.before(visits.customers, periods[visits.rows]))
            shares.append(events.share_before(periods)[visits.rows])
        return np.array(counts, dtype=float), np.array(shares)

    def _surprises(self, events: Events) -> tuple[Floats, Floats]:
        """Events in each span, less those expected of a customer with as many in the whole log.

        That takes out how keen each customer is, which the fee paid selects for, and every shock
        to the market. The second result is the information.
        """
        lags = np.array([-np.inf, -self._gap, *self.edges[:-1], np.inf])
        counts, shares = (np.delete(np.diff(x, axis=0), 1, 0) for x in self._running(events, lags))
        shares /= shares.sum(axis=0) + 1e-12
        expected = counts.sum(axis=0) * shares[1:]
        weighted = expected * self._shocks**2
        information = np.diag(weighted.sum(axis=1)) - weighted @ shares[1:].T
        # Visits come in bursts whatever the fee, and that is only noise here.
        usual = counts[1:].sum(axis=1) / (expected.sum(axis=1) + 1e-12)
        return counts[1:] - usual[:, None] * expected, information

    def _absences(self) -> tuple[Floats, tuple[float, float, float]]:
        """Whether each visit was followed by a long absence, weighed by how unlikely that was.

        Customers who leave outright are few, and show here long before they do in the counts.
        """
        days = float(np.clip(_MISSED_VISITS / self.pace, WEEK_DAYS, max(self.span / 3, WEEK_DAYS)))
        lags = np.array([-np.inf, -self._gap, self._gap, self._gap + days])
        (past, _, later), (seen, _, ahead) = np.diff(self._running(self._visits, lags), axis=1)
        # Customers' rates are taken to be exponential, so a visitor's is gamma with a shape of two.
        seen += 2 / (self.pace * self.span)
        usual, absent = (1 + ahead / seen) ** -(past + 2), later == 0
        weights = (self._days[self._visits.rows] + days < self.span) / (usual + _RARE)
        design = np.column_stack([np.ones(len(usual)), usual])
        fitted = design @ np.linalg.lstsq(design.T * weights @ design, weights * absent @ design)[0]
        held, missed = weights * self._shocks**2, (past + 2) * ahead / (seen + ahead)
        return weights * (absent - fitted), (days, held @ (usual * missed), held @ ~absent)

    def _groupings(self) -> list[Ints]:
        """Each visit's stretch at one fee, and its day, within which fees are not independent."""
        panel, rows = self._panel, self._visits.rows
        order = np.lexsort((panel.periods, panel.markets))
        changes = (np.diff(panel.fees[order]) != 0) | (np.diff(panel.markets[order]) != 0)
        stretches = np.append(0, np.cumsum(changes))[np.argsort(order)]
        if stretches.max() + 1 < 2 * _FEWEST_GROUPS:
            raise EstimationError(
                "The fee changed too seldom to show what it does to later visits."
            )
        return [stretches[rows], days_or_periods(panel)[rows]]

    def effects(self, *kinds: Events) -> LaterEffects:
        """The evidence on what the fee did to each kind of event: orders, or visits and orders."""
        groupings = self._groupings()
        surprises, information = zip(*map(self._surprises, kinds), strict=True)
        absent, absences = self._absences()
        scores = np.vstack([*surprises, absent]) * self._shocks
        covariance = scores @ scores.T
        covariance += np.diag(1e-6 * np.diag(covariance) + 1e-12)
        inflation = 1.0
        for groups in groupings:
            sums = np.array([np.bincount(groups, each) for each in scores], dtype=float)
            sums -= np.outer(sums.sum(axis=1), np.bincount(groups) / len(groups))
            if sums.shape[1] >= _FEWEST_GROUPS:
                found = np.trace(np.linalg.solve(covariance, sums @ sums.T)) / len(sums)
                inflation = max(inflation, found)
        joint = linalg.block_diag(*information)
        return LaterEffects(scores.sum(axis=1), joint, inflation * covariance, absences)

    def by_customer(self, orders: Events) -> pd.DataFrame:
        """The change in the next weeks' orders, for visitors who had and had not ordered before."""
        days = WEEK_DAYS * int(np.clip(self.span // (3 * WEEK_DAYS), 1, 4))
        lags = np.array([-np.inf, -self._gap, self._gap, days])
        (past, _, later), (seen, _, usual) = np.diff(self._running(orders, lags), axis=1)
        when, stretches = self._days[self._visits.rows], self._groupings()[0]
        # In the first week of a log everyone looks new.
        usable, rows = (when >= WEEK_DAYS) & (when + days <= self.span), []
        for name, members in (("new", usable & (past == 0)), ("regular", usable & (past > 0))):
            if later[members].sum() >= _FEWEST_EVENTS / 10:
                shocks, outcome = self._shocks[members], later[members] / later[members].mean()
                expected = usual[members] * [0 * shocks + 1, (past / (seen + 1e-9))[members]]
                design = np.column_stack([shocks, np.ones(len(shocks)), *expected])
                slopes = np.linalg.lstsq(design, outcome)[0]
                sums = np.bincount(stretches[members], shocks * (outcome - design @ slopes))
                error = np.linalg.norm(sums) / (shocks @ shocks)
                rows.append((name, int(members.sum()), days // WEEK_DAYS, slopes[0], error))
        return pd.DataFrame(rows, columns=["customers", "visits", "weeks", "change", "std_error"])
