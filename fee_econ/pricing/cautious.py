"""The plan with the best worst case over a confidence set for the response."""

from __future__ import annotations

from functools import cache, partial
from itertools import chain

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from fee_econ.arrays import Floats
from fee_econ.pricing.constraints import Problem
from fee_econ.pricing.evidence import DrawnEvidence, ParameterEvidence, line_of
from fee_econ.pricing.solver import FeeSolution, solve
from fee_econ.protocols import OrderCurves

_ROUNDS, _CLOSE_ENOUGH = 12, 1e-3


def _expected_gain(problem: Problem, curves: OrderCurves, fees: Floats) -> float:
    before, after = (problem.objective.earnings(curves, f) for f in (problem.current, fees))
    return float(after.sum() - before.sum()) / len(fees)


def _best_of(
    problem: Problem, tried: list[tuple[float, Floats]], ceiling: float | None
) -> tuple[FeeSolution, float]:
    """The attempt with the best worst case, or today's fees if even that is a loss."""
    worst, fees = max(tried, key=lambda attempt: attempt[0])
    if worst < 0 and problem.admits_current:
        worst, fees = 0.0, problem.current
    return FeeSolution(fees, None if ceiling is None else max(ceiling - worst, 0.0)), worst


def cautious_over_interval(
    problem: Problem, evidence: ParameterEvidence, level: float
) -> tuple[FeeSolution, float]:
    """The max-min plan for a response with one parameter, and its worst expected gain.

    The gain is linear in the response's parameter and concave in the fees, so the answer is the
    best plan for the least favourable parameter: an end of the interval, or the point between at
    which that plan does equally well at both ends.
    """
    low, high = evidence.response.interval(level)
    ends = [evidence.at(low), evidence.at(high)]
    tried: list[tuple[float, Floats]] = []
    # No plan's worst case beats the best plan for any one parameter.
    ceilings = []

    @cache
    def tilt(parameter: float) -> float:
        curves = evidence.at(parameter)
        fees, gap = solve(problem, curves)
        gains = [_expected_gain(problem, end, fees) for end in ends]
        tried.append((min(gains), fees))
        ceilings.append(_expected_gain(problem, curves, fees) + (gap or 0.0))
        return gains[1] - gains[0]

    if tilt(high) > 0 > tilt(low):
        precision = 1e-10 if line_of(ends[0]) else 1e-2
        brentq(tilt, low, high, xtol=precision * (high - low), disp=False)
    return _best_of(problem, tried, min(ceilings))


class _DrawErrors:
    """How each draw's earnings differ from the estimate's: for each row, a parabola in its fee."""

    def __init__(self, problem: Problem, evidence: DrawnEvidence) -> None:
        lower, upper = problem.lower[problem.units], problem.upper[problem.units]
        self._middle, self._half = (lower + upper) / 2, (upper - lower) / 2
        nodes = lower, self._middle, upper
        estimated = np.array([problem.objective.earnings(evidence.curves, f) for f in nodes])
        count = len(evidence.draws) + len(evidence.doubts)
        self.terms = np.empty((count, 2, len(lower)), dtype=np.float32)
        for terms, draw in zip(self.terms, chain(evidence.draws, evidence.doubts), strict=True):
            left, centre, right = [problem.objective.earnings(draw, f) for f in nodes] - estimated
            terms[:] = (right - left) / 2, (right + left) / 2 - centre
        self._today = self._powers(problem.current)

    def _powers(self, fees: Floats) -> Floats:
        position = (fees - self._middle) / np.where(self._half > 0, self._half, np.inf)
        return np.array([position, position**2])

    def penalty(self, terms: Floats, fees: Floats) -> Floats:
        """The error of each row's gain, for one mixture of the draws' `terms`."""
        return (terms * (self._powers(fees) - self._today)).sum(axis=0)


def cautious_over_draws(
    problem: Problem, evidence: DrawnEvidence, level: float
) -> tuple[FeeSolution, float]:
    """The plan whose expected gain has the highest lower confidence limit, and that limit.

    The limit is the gain along the least favourable mixture of the draws. Each round plans against
    the mean of the mixtures that were least favourable to the plans before it.
    """
    errors, curves, n_draws = _DrawErrors(problem, evidence), evidence.curves, len(evidence.draws)
    critical = stats.t.ppf((1 + level) / 2, n_draws)

    def earnings(fees: Floats) -> Floats:
        every = chain(evidence.draws, evidence.doubts)
        return np.array([problem.objective.earnings(each, fees).mean() for each in every])

    # A doubt counts as much as all the draws together, and only where it lowers the gain.
    shares = np.append(np.full(n_draws, 1 / n_draws), np.ones(len(evidence.doubts)))
    today = earnings(problem.current)
    tried: list[tuple[float, Floats]] = []
    mixture, ceiling, gap = np.zeros(len(shares)), np.inf, None
    for round_ in range(_ROUNDS):
        penalty = partial(errors.penalty, np.tensordot(mixture.astype(np.float32), errors.terms, 1))
        fees, gap = solve(problem, curves, penalty)
        gain = _expected_gain(problem, curves, fees)
        shifts = earnings(fees) - today - gain
        shifts[n_draws:] = np.minimum(shifts[n_draws:], 0)
        spread = float(np.sqrt(shares @ shifts**2))
        tried.append((gain - critical * spread, fees))
        ceiling = min(ceiling, gain - float(penalty(fees).mean()) + (gap or 0.0))
        if not spread or ceiling - tried[-1][0] <= _CLOSE_ENOUGH * abs(today.mean()):
            break
        mixture += (critical * shares * shifts / spread - mixture) * 2 / (round_ + 2)
    return _best_of(problem, tried, None if gap is None else ceiling)
