"""Orders that move to other markets or are put off, added to a fit where the data shows them.

Each effect is a share of the orders that a row's own fee loses. One that is more likely there than
not is estimated with the rest. One that is not is left out of the curves, but stays a *doubt*: it
widens intervals on the side to which it would move them, as far as the data fails to rule it out.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ import limits
from fee_econ.arrays import Floats
from fee_econ.estimators.response import links
from fee_econ.estimators.response.model import CHANGE, CodedRows, ResponseModel
from fee_econ.estimators.response.scores import NetColumn, ScoreTests
from fee_econ.estimators.response.terms import Coefficients
from fee_econ.inference.spike_slab import Slab

REGION = "the markets that share their orders in a period"
_MOVED, _PUT_OFF, _UNSHRUNK = 0.4, 0.2, 3.0
_NEGLIGIBLE = 0.002
_CLEAR_PAIR, _MOST_MAPPED = 2.8, 60


def shifted(coefficients: Coefficients, shift: Coefficients, times: float = 1.0) -> Coefficients:
    """`coefficients` plus a multiple of `shift`. A draw's entry for unseen values stays."""
    result = dict(coefficients)
    for name, values in shift.items():
        result[name] = np.array(result.get(name, 0 * values))
        result[name][: len(values)] += times * values
    return result


class Share(NamedTuple):
    """An estimate, and the ends of its 95% interval."""

    estimate: float
    low: float
    high: float

    @classmethod
    def around(cls, estimate: ArrayLike, variance: ArrayLike) -> Share:
        """For a normal error."""
        return cls(*(estimate + 1.96 * np.sqrt(variance) * np.array([0, -1, 1])).tolist())

    @classmethod
    def total(cls, parts: Sequence[Share]) -> Share:
        """The sum of independent estimates."""
        estimate = float(sum(part.estimate for part in parts))
        down, up = (math.hypot(*(part[end] - part.estimate for part in parts)) for end in (1, 2))
        return cls(estimate, estimate - down, estimate + up)


@dataclass(frozen=True, eq=False)
class FoundEffects:
    """Changes to a fit's coefficients: the estimate's `shift`, its `errors`, and the `doubts`.

    Each of the errors and doubts is one standard deviation. `shares` has each effect that was
    looked for, with its 95% interval; the estimate of one that was not found is zero.
    """

    shift: Coefficients = field(default_factory=dict)
    errors: tuple[Coefficients, ...] = ()
    doubts: tuple[Coefficients, ...] = ()
    shares: Mapping[str, Share] = field(default_factory=dict)
    neighbours: pd.DataFrame | None = None

    def total(self, *names: str) -> Share:
        """The sum of some effects' shares."""
        return Share.total([self.shares[name] for name in names if name in self.shares])


def pool_of(
    name: str,
    model: ResponseModel,
    rows: CodedRows,
    neighbours: pd.DataFrame | None,
    *,
    by_size: bool = False,
) -> links.RowPool:
    """The rows from which the orders of the effect `name` come, or those of each `REGION`.

    In a fit, other markets count equally: the coefficient of their mean fee is then the sum of
    their effects, whichever are the true neighbours. In a plan they count `by_size`, since a small
    market has few orders to pass on.
    """
    panel = rows.labels.panel
    volume = np.maximum(model.link.rate(model.first.level(rows)), 1e-3 * model.typical)
    volume *= 1.0 if panel.exposure is None else panel.values(panel.exposure) + 1e-9
    if name == REGION:
        region = 0 if neighbours is None else links.regions(panel, neighbours)[panel.markets]
        return links.RowPool.of_groups(pd.factorize(panel.periods * len(panel) + region)[0], volume)
    if name in links.LONGEST_WAIT:
        span = links.waiting_spans(model.design.step or 0)[name]
        return links.RowPool.of_earlier(panel, span, volume)
    weights = volume if by_size else np.ones(len(panel))
    if name == links.OTHERS:
        return links.RowPool.of_others(panel, weights)
    return links.RowPool.of_neighbours(panel, neighbours, weights)


def _priors(
    tests: ScoreTests, moves: bool, mapped: bool, waiting: bool
) -> dict[str, tuple[float, float]]:
    """Each effect that the panel could show: its chance beforehand, and its size if it is there."""
    panel, priors = tests.panel, {}
    markets, periods = panel.markets, panel.periods
    if panel.time is None or pd.Index(periods * (markets.max() + 1) + markets).has_duplicates:
        return {}
    if moves and markets.any():
        if mapped:
            priors[links.NEIGHBOURS] = limits.CHANCE_WITH_A_SIGN, _MOVED
        priors[links.OTHERS] = (
            limits.CHANCE_BEYOND_MAP if mapped else limits.CHANCE_OF_MOVES,
            _MOVED,
        )
    if waiting and panel.time_axis.dated and (step := tests.model.design.step):
        chances = limits.CHANCE_OF_WAITING, limits.CHANCE_OF_LONG_WAITS
        spans = zip(links.waiting_spans(step), chances, strict=False)
        priors |= {name: (chance, _PUT_OFF) for name, chance in spans}
    return priors


def _column(name: str, tests: ScoreTests, neighbours: pd.DataFrame | None) -> Floats:
    rows = tests.rows
    if name == CHANGE:
        return tests.slope * rows.net_distances * rows.path
    pool = pool_of(name, tests.model, rows, neighbours)
    column = -tests.slope * rows.link_strength * pool.mean(rows.axis.distance(tests.panel.fees))
    if name in (links.HOURS, links.DAYS):
        # The first rows' pools are cut short, and the mean of a few fees would overstate them.
        times, longest = np.asarray(links.instants(tests.panel)), links.LONGEST_WAIT[name]
        column *= np.minimum((times - times.min()) / longest, 1) * ~pool.empty
    return column


class _Candidates:
    """The joint likelihood of the new coefficients, once the fit's own have adjusted to them."""

    def __init__(self, tests: ScoreTests, columns: Mapping[str, NetColumn]) -> None:
        self.names, self._mimics = list(columns), [each.mimic for each in columns.values()]
        raw, net = (np.array([each[part] for each in columns.values()]) for part in (0, 1))
        information = (raw * tests.weights) @ net.T
        information = (information + information.T) / 2
        score = raw @ (tests.weights * tests.residuals)
        sizes = np.linalg.solve(information + np.eye(len(raw)), score)
        left = tests.residuals - sizes @ net
        trust = np.array([tests.inflation(each, left) for each in net]) ** -0.5
        self.information = information * np.outer(trust, trust)
        self.score = self.information @ sizes + trust**2 * sizes
        self.spreads: dict[int, float] = {}

    @property
    def covariance(self) -> Floats:
        """The posterior's, which is zero for a coefficient that has no spread yet."""
        at, covariance = list(self.spreads), np.zeros_like(self.information)
        prior = np.diag(np.array(list(self.spreads.values())) ** -2.0)
        covariance[np.ix_(at, at)] = np.linalg.inv(self.information[np.ix_(at, at)] + prior)
        return covariance

    def trial(self, at: int, spread: float) -> tuple[Slab, Floats]:
        """The evidence for one more coefficient, and how all would move with a unit of it."""
        step = np.eye(len(self.names))[at] - self.covariance @ self.information[at]
        slab = Slab.weigh(step @ self.score, step @ self.information[at], spread, positive=True)
        return slab, step

    def coefficients(self, sizes: Floats) -> Coefficients:
        """The change in all coefficients when the new ones are these."""
        result: Coefficients = {}
        for name, mimic, size in zip(self.names, self._mimics, sizes, strict=True):
            if size:
                result = shifted({**result, name: np.array([size])}, mimic, -size)
        return result


def _weighed(
    tests: ScoreTests, moves: bool, neighbours: pd.DataFrame | None, waiting: bool
) -> FoundEffects:
    priors, change = _priors(tests, moves, neighbours is not None, waiting), tests.rows.change
    names = [*priors, *[CHANGE] * (change is not None)]
    if not names:
        return FoundEffects()
    found = _Candidates(tests, {n: tests.netted(_column(n, tests, neighbours)) for n in names})
    if change is not None:
        found.spreads[len(priors)] = _UNSHRUNK
    pending = dict(enumerate(priors.values()))
    while True:
        trials = {at: found.trial(at, spread) for at, (_, spread) in pending.items()}
        chances = {at: slab.chance(pending[at][0]) for at, (slab, _) in trials.items()}
        # A table of neighbours comes first, since all other markets would stand in for it.
        if (likely := next((at for at in pending if chances[at] > 0.5), None)) is None:
            break
        found.spreads[likely] = 2 * pending.pop(likely)[1]
        if names[likely] == links.HOURS and likely + 1 in pending:
            pending[likely + 1] = limits.CHANCE_WITH_A_SIGN, _PUT_OFF
    covariance, kept = found.covariance, list(found.spreads)
    sizes = covariance @ found.score
    if change is not None:
        covariance[-1, -1] += change.date_error**2
    roots = np.zeros((len(kept), len(names)))
    roots[:, kept] = np.linalg.cholesky(covariance[np.ix_(kept, kept)]).T
    shares = {names[at]: Share.around(sizes[at], covariance[at, at]) for at in kept}
    doubts = []
    for at, (slab, step) in trials.items():
        doubt = math.sqrt(chances[at] * (slab.mean**2 + slab.variance))
        shares[names[at]] = Share(0.0, 0.0, Share.around(slab.mean, slab.variance).high)
        doubts += [found.coefficients(doubt * step)] * (doubt > _NEGLIGIBLE)
    errors = tuple(map(found.coefficients, roots))
    return FoundEffects(found.coefficients(sizes), errors, tuple(doubts), shares, neighbours)


def _evident_pairs(tests: ScoreTests) -> pd.DataFrame:
    """The pairs of markets whose orders clearly rise with each other's fees."""
    panel = tests.panel
    fees, scores, held = np.zeros((3, panel.periods.max() + 1, panel.markets.max() + 1))
    cells = panel.periods, panel.markets
    fees[cells], held[cells] = tests.rows.net_distances, tests.weights * tests.slope**2
    scores[cells] = -tests.weights * tests.slope * tests.residuals
    score, information = scores.T @ fees, held.T @ fees**2
    clear = score + score.T > _CLEAR_PAIR * np.sqrt(information + information.T)
    np.fill_diagonal(clear, False)
    names = pd.factorize(panel.column(str(panel.market)), sort=True)[1].astype(str).to_numpy()
    return pd.DataFrame(names[np.argwhere(clear)], columns=["market", "neighbour"])


def find_effects(
    tests: ScoreTests, moves: bool, neighbours: pd.DataFrame | None, waiting: bool
) -> FoundEffects:
    """The effects of a fit. They may include `moves`, and `waiting` beyond one period.

    Without `neighbours`, they are read off the data if that accounts for all the orders that move.
    """
    effects = _weighed(tests, moves, neighbours, waiting)
    moved = effects.total(links.OTHERS)
    if neighbours is not None or not moved.estimate or tests.panel.markets.max() >= _MOST_MAPPED:
        return effects
    if (pairs := _evident_pairs(tests))["market"].nunique() <= tests.panel.markets.max():
        return effects
    mapped = _weighed(tests, moves, pairs, waiting)
    agrees = moved.low < mapped.total(links.NEIGHBOURS).estimate < moved.high
    return mapped if agrees and not mapped.total(links.OTHERS).estimate else effects
