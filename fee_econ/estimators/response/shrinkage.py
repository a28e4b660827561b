"""Fits terms by penalised quasi-likelihood, learning from the data how far each is shrunk.

Each pass linearises the model (Fisher scoring), then alternates between the coefficients and the
spreads of their priors. The spreads follow MacKay's (1992) update for the marginal likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from fee_econ.arrays import Floats, return_free_memory
from fee_econ.errors import EstimationError
from fee_econ.estimators.response.likelihood import Link, Outcome, VarianceFunction
from fee_econ.estimators.response.posterior import CoefficientLayout, NormalEquations, Posterior
from fee_econ.estimators.response.terms import (
    MAIN_SLOPE,
    Coefficients,
    ModelTerm,
    Multipliers,
    predictor,
)

# A first guess of a spread counts as this many coefficients. It keeps the spread off zero, where
# intervals would claim that all segments are known to be alike.
_GUESS_WEIGHT = 0.5
# Differences in sensitivity are believed once they exceed chance by this many standard deviations.
# A plan seeks out whatever differences it is shown, so false ones would flatter its gain.
_SCEPTICISM = 1.5
_MAX_PASSES, _LEARNING_PASSES = 60, 8
_LARGEST_STEP = 2.0
_SETTLED_SPREAD = 0.05
_UPDATES, _COSTLY_UPDATES = 6, 3
# With this many rows a fit takes short cuts, which move its results by a small part of their error.
LARGE = 100_000
_FEWEST_SPARE_ROWS = 3
_LARGEST_SLOPE = 0.5
_MOST_MISSED = 0.2


class Hyperparameters(NamedTuple):
    """What a fit learns besides its coefficients, and can lend to the next as first guesses."""

    additive: bool
    spreads: Mapping[str, float]
    noise: Sequence[float]


@dataclass(frozen=True, eq=False)
class ShrunkEstimate:
    """Coefficients with their posterior, and what was learned on the way.

    `used` is the effective number of parameters. `loss` is an AIC from the normal approximation,
    which can be compared between links.
    """

    coefficients: Coefficients
    posterior: Posterior
    spreads: Mapping[str, float]
    noise: VarianceFunction
    predictor: Floats
    used: float
    loss: float


def _mixed_spread(slab: float, spread: float, mean: float, variance: float) -> float:
    """The spread of the normal prior that shrinks as much as even odds of zero and of `slab` do.

    `mean` and `variance` are the posterior's under the present `spread`.
    """
    information = max(1 / variance - 1 / spread**2, 1e-6 / slab**2)
    kept = 1 / (1 + 1 / (information * slab**2))
    log_odds = (kept * (mean / variance) ** 2 / information + math.log1p(-kept)) / 2
    kept *= special.expit(log_odds)
    return math.sqrt(kept / (1 - kept) / information)


def _updated_spreads(
    terms: Sequence[ModelTerm],
    coefficients: Coefficients,
    posterior: Posterior,
    spreads: Mapping[str, float],
) -> tuple[dict[str, float], float]:
    """Better spreads, and the effective number of parameters at the present ones."""
    variances, updated, used = posterior.variances(), dict(spreads), 0.0
    slope = math.sqrt(coefficients[MAIN_SLOPE].item() ** 2 + variances[MAIN_SLOPE].item())
    for term in terms:
        prior, values = term.prior, coefficients[term.name]
        if prior.precision is None:
            squares, doubt = values @ values, variances[term.name].sum()
        else:
            squares = values @ prior.precision @ values
            doubt = (prior.precision * posterior.covariance(term.name)).sum()
        determined = max(term.size - doubt / spreads[term.name] ** 2, 0.0)
        used += determined
        if prior.may_be_zero:
            present = spreads[term.name]
            updated[term.name] = _mixed_spread(prior.spread, present, values.item(), doubt)
        elif prior.learned:
            unit = min(slope, _LARGEST_SLOPE) if prior.relative else 1.0
            guess = prior.spread * unit
            chance = math.sqrt(2 / term.size) * (1 - determined / term.size)
            expected = determined * (1 + _SCEPTICISM * chance * prior.relative)
            pooled = (squares + _GUESS_WEIGHT * guess**2) / (expected + _GUESS_WEIGHT)
            updated[term.name] = max(math.sqrt(pooled), prior.least * unit)
    return updated, used


def _doubting_spreads(
    terms: Sequence[ModelTerm],
    coefficients: Coefficients,
    posterior: Posterior,
    spreads: Mapping[str, float],
) -> dict[str, float]:
    """Spreads raised by their own standard errors, for differences that might have been missed."""
    variances, raised = posterior.variances(), dict(spreads)
    most = (_MOST_MISSED * coefficients[MAIN_SLOPE].item()) ** 2
    for term in terms:
        if term.prior.relative and term.codes is not None:
            own = spreads[term.name] ** 2
            determined = max(1 - variances[term.name].mean() / own, 1e-9)
            error = own / determined * math.sqrt(2 / term.size)
            raised[term.name] = math.sqrt(own + min(error, most))
    return raised


def estimate(
    terms: Sequence[ModelTerm],
    multipliers: Multipliers,
    layout: CoefficientLayout,
    outcome: Outcome,
    link: Link,
    start: Floats,
    earlier: Hyperparameters | None = None,
    *,
    final: bool = False,
    rough: bool = False,
) -> ShrunkEstimate:
    """Fit `terms`, from the predictor `start` and from what an `earlier` fit learned.

    The posterior of a `final` fit allows for error in the spreads. A `rough` fit takes one step,
    and leaves the spreads as they were.
    """
    known = earlier.spreads if earlier else {}
    spreads = {t.name: t.prior.spread for t in terms}
    spreads |= {t.name: known[t.name] for t in terms if t.prior.learned and t.name in known}
    current, n = start, len(start)
    mean, derivative = outcome.moments(link, current)
    noise = (
        VarianceFunction(tuple(earlier.noise))
        if earlier
        else VarianceFunction().refitted(outcome, mean, derivative, 0)
    )
    used, shared = 0.0, {k for k in spreads if layout.positions[k][0] >= layout.n_local}
    for passes in range(_MAX_PASSES):
        weights = outcome.weights * derivative**2 / noise.variance(outcome, mean, derivative)
        target = current + (outcome.values - mean) / derivative
        equations = NormalEquations(layout, terms, multipliers, weights, target)
        del target, mean, derivative
        return_free_memory(n)
        coefficients, posterior = equations.solve(spreads)
        learning = passes < _LEARNING_PASSES
        for update in range(_UPDATES * learning * (not rough)):
            updated, used = _updated_spreads(terms, coefficients, posterior, spreads)
            moved = [
                k for k in spreads if abs(math.log(updated[k] / spreads[k])) >= _SETTLED_SPREAD
            ]
            if n > LARGE and update >= _COSTLY_UPDATES:
                # Those of markets' own terms mean eliminating every market again.
                moved = [name for name in moved if name in shared]
            if not moved:
                break
            spreads = spreads | {k: updated[k] for k in moved} if n > LARGE else updated
            del posterior
            coefficients, posterior = equations.solve(spreads)
        step = predictor(terms, coefficients, multipliers) - current
        # In squared standard errors, so this is a small part of the coefficients' own error.
        settled = weights @ step**2 < 0.5 + 0.02 * used
        # Newton's step leaves an error of half its square, so one more need not confirm it.
        settled |= n > LARGE and earlier is not None and weights @ (step * step) ** 2 < 2
        if not link.additive and not settled:
            step = np.clip(step, -_LARGEST_STEP, _LARGEST_STEP) * (1.0 if learning else 0.6)
        current = current + step
        mean, derivative = outcome.moments(link, current)
        if rough:
            used = _updated_spreads(terms, coefficients, posterior, spreads)[1]
            noise = noise.refitted(outcome, mean, derivative, used)
        if settled or rough:
            variance = noise.variance(outcome, mean, derivative)
            variance += 0.05 * np.median(variance)
            misfit = (outcome.values - mean) ** 2 / variance + np.log(variance)
            loss = float(outcome.weights @ misfit) + 2 * used
            if final:
                wider = _doubting_spreads(terms, coefficients, posterior, spreads)
                del posterior
                posterior = equations.solve(wider)[1]
            return ShrunkEstimate(coefficients, posterior, spreads, noise, current, used, loss)
        if learning and n - used >= _FEWEST_SPARE_ROWS:
            noise = noise.refitted(outcome, mean, derivative, used)
        del equations, posterior
    raise EstimationError(
        f"The response did not converge in {_MAX_PASSES} steps. Look for extreme values in the "
        "quantity and the features, or use longer periods."
    )
