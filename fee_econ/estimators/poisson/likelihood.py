"""Maximises a Poisson pseudo-likelihood, on arrays that hold one variable to a row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fee_econ.arrays import Bools, Floats
from fee_econ.errors import EstimationError
from fee_econ.estimators.fixed_effects import Effects, fitted_means
from fee_econ.estimators.gram import GramSolver, centre

_MAX_STEPS = 100
_SETTLED = 1e-5
"""A Newton step that moves no log mean further than this leaves an error near its square."""
_LONGEST_STEP = 3.0
_WORTH_SORTING = 50_000


class SeparationError(EstimationError):
    """The likelihood rises for ever as the means of `rows`, which have no orders, fall to zero."""

    def __init__(self, rows: Bools) -> None:
        super().__init__(f"{rows.sum():,} rows with no orders are predicted perfectly.")
        self.rows = rows


@dataclass(frozen=True, eq=False)
class Optimum:
    """A maximum. `coefficients` and `swept` cover only the regressors that were `kept`.

    `swept` holds those regressors less their effects, under `means` as weights.
    """

    kept: Bools
    coefficients: Floats
    means: Floats
    swept: Floats

    @property
    def bread(self) -> Floats:
        """The inverse of the information about the coefficients."""
        return np.linalg.inv((self.swept * self.means) @ self.swept.T)


def _require_finite_optimum(step: Floats, orders: Floats) -> None:
    """A step that lowers some empty rows and moves no others can be repeated for ever."""
    if step.min() < -0.5 and step.max() < 1e-4 and step[orders > 0].min() > -1e-4:
        raise SeparationError(step < -0.01)


def _step_length(step: Floats, orders: Floats, means: Floats) -> float:
    if np.abs(step).max() < 0.5:
        return 1.0
    length = min(1.0, _LONGEST_STEP / max(step.max(), 1.0))
    while length > 1e-8 and length * (orders @ step) < means @ np.expm1(length * step):
        length /= 2
    return length


def maximise(orders: Floats, exposure: Floats, regressors: Floats, effects: Effects) -> Optimum:
    """Fit ``exposure * exp(coefficients @ regressors + effects)`` by Newton's method.

    Every level must have orders. To weight the rows, multiply `orders` and `exposure` by the
    weights. A regressor that the effects and earlier regressors explain is not kept. `regressors`
    is overwritten.
    """
    largest = effects.sets[0]
    if len(orders) < _WORTH_SORTING or len(effects.sets) < 2 or (largest[1:] >= largest[:-1]).all():
        return _newton(orders, exposure, regressors, effects)
    # Each step passes over the rows many times, and does so faster when a level's are together.
    order = np.argsort(largest.astype(np.min_scalar_type(largest.max())), kind="stable")
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    effects = Effects([codes.take(order) for codes in effects.sets])
    try:
        found = _newton(orders[order], exposure[order], regressors.take(order, axis=1), effects)
    except SeparationError as separation:
        raise SeparationError(separation.rows[back]) from None
    return replace(found, means=found.means.take(back), swept=found.swept.take(back, axis=1))


def _newton(orders: Floats, exposure: Floats, regressors: Floats, effects: Effects) -> Optimum:
    means = fitted_means(orders, exposure, effects.sets, 2)
    variation = centre(regressors.T)[1] * means.mean()
    effects.remove(swept := regressors, means, 1e-8)
    kept = GramSolver.factorise((swept * means) @ swept.T, variation).kept
    if not kept.any():
        return Optimum(kept, np.zeros(0), means, swept[kept])
    swept, units = swept if kept.all() else swept[kept], np.sqrt(variation[kept])
    coefficients = np.zeros(len(swept))
    effects_of: Floats = np.zeros((len(swept) + 1, sum(effects.sizes)))
    weighted = np.empty(swept.shape)
    for steps in range(_MAX_STEPS):
        # Rough steps do at first. A fit that needs many may be separated, which takes exact ones.
        tolerance = float(np.clip(10.0 ** (2 - steps), 1e-10, 1e-3))
        # The effects are eliminated from Newton's equations level by level, not row by row.
        weighted, errors = np.multiply(swept, means, out=weighted), orders - means
        totals = np.array([effects.totals(values) for values in (*weighted, errors)])
        effects_of[-1] = 0
        effects_of = effects.solve(means, totals, effects_of, tolerance)
        crossed = totals[:-1] @ effects_of.T
        information = weighted @ swept.T - crossed[:, :-1]
        score = swept @ errors - crossed[:, -1]
        change = np.linalg.lstsq(information / np.outer(units, units), score / units)[0] / units
        step = change @ swept + effects.spread(effects_of[-1] - change @ effects_of[:-1])
        _require_finite_optimum(step, orders)
        length = _step_length(step, orders, means)
        coefficients += length * change
        means *= np.exp(length * step)
        if np.abs(step).max() < _SETTLED:
            effects.remove(swept, means, 1e-7, start=effects_of[:-1])
            return Optimum(kept, coefficients, means, swept)
    raise EstimationError(
        f"The Poisson fit did not converge in {_MAX_STEPS} steps. Look for extreme values among "
        "the controls, or use fewer controls."
    )
