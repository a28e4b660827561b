"""Penalised instrumental-variable least squares, with penalties that the data chooses.

The instruments give moments that are about normal around ``jacobian @ coefficients``, whatever the
confounding. A ridge penalty on a block of coefficients is then a normal prior, and its score is the
marginal likelihood of the moments. That is the sum of the log scores that each part of the moments
gets when it is held out and predicted from the parts before it, so no candidate needs a refit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import polar
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.estimators.deep_iv.scaling import Spline
from fee_econ.inference.covariance import Covariance

FREE, BENDS, LEVELS, SLOPES, VARYING_BENDS = range(5)
"""The blocks of coefficients. Each but the first has a penalty of its own."""

SMOOTHINGS = np.geomspace(1e-3, 1e5, 41)
# How far fine bends are spared: least for a very smooth curve, and most for one with a jump.
_ROUGHNESS = np.array([-0.5, 0.5, 1.5])
_UNPENALISED, _FIRST_PENALTY = 1e-3, 10.0
_ROUNDS, _LOCAL_ROUNDS = 4, 5
_NEGLIGIBLE = 1e-9
ROUNDING = 1e-6
"""Networks compute in single precision, so smaller differences between regressors mean nothing."""
# A stretch with no sign of a bend keeps this share of the usual prior variance.
_LEAST_SHARE = 0.1
_KNOTS_POOLED = 1.0


class Terms(NamedTuple):
    """Regressors, the block of each, and its `size` beside the smoothest bend's (1 for others)."""

    matrix: Floats
    blocks: Ints
    sizes: Floats

    def extended(self, columns: Floats) -> Terms:
        """The same with more columns, which are not penalised."""
        count = columns.shape[1]
        return Terms(
            np.column_stack([self.matrix, columns]),
            np.append(self.blocks, np.full(count, FREE)),
            np.append(self.sizes, np.ones(count)),
        )


class MomentSolution(NamedTuple):
    """Coefficients, their mean squared error with the bias of smoothing, and the penalties."""

    coefficients: Floats
    covariance: Floats
    penalties: Floats


class KnownNoise(NamedTuple):
    """The `residuals` of another regression on `design`, and its coefficients' `covariance`.

    Any chance correlation that they keep with the instruments is known to be noise. Where they
    move with the outcome's errors, taking it out sharpens the moments and adds no bias.
    """

    residuals: Floats
    design: Floats
    covariance: Floats


def solve(
    terms: Terms,
    outcome: Floats,
    covariance: Covariance,
    instruments: Floats | None = None,
    known: KnownNoise | None = None,
    places: Floats | None = None,
    scepticism: float = 0.0,
) -> MomentSolution:
    """Regress `outcome`, of about unit variance, on `terms`, with an instrument for each term.

    The covariance adds sampling error, by the sandwich, to what the penalties may have hidden. With
    the `places` of the bends along the curve, their penalty differs from place to place, and the
    covariance allows for detail that the instruments cannot show. `scepticism` is added to the log
    odds that the curve has no bends, and that rows do not differ in slope.
    """
    n = len(outcome)
    known = known or KnownNoise(np.zeros(n), np.zeros((n, 0)), np.zeros((0, 0)))
    basis, owners = _orthonormal(terms.matrix if instruments is None else instruments, terms.blocks)
    jacobian, overlap = basis.T @ terms.matrix, basis.T @ known.design
    doubt = overlap @ known.covariance @ overlap.T
    penalties = np.where(terms.blocks == FREE, _UNPENALISED, _FIRST_PENALTY)
    start = jacobian.T @ jacobian + np.diag(penalties)
    coefficients = np.linalg.solve(start, jacobian.T @ (basis.T @ outcome))
    for _ in range(_ROUNDS):
        errors = outcome - terms.matrix @ coefficients
        share = errors @ known.residuals / (known.residuals @ known.residuals or 1.0)
        errors -= share * known.residuals
        sampling = covariance.of_sums(basis, errors)
        # The whole sandwich is too noisy to invert, so only its diagonal is used. A moment's
        # variance is often too small by chance, and is raised to its block's mean.
        variances = np.bincount(owners, np.diag(sampling))[owners] / np.bincount(owners)[owners]
        variances = np.maximum(variances, np.diag(sampling))
        noise = np.diag(variances.clip(errors.var() + _NEGLIGIBLE)) + share**2 * doubt
        weights = np.linalg.solve(noise, jacobian).T
        information = weights @ jacobian
        score = weights @ (basis.T @ (outcome - share * known.residuals))
        penalties, lenient = _tuned(information, score, terms, penalties, scepticism)
        coefficients = np.linalg.solve(information + np.diag(penalties), score)
    # The networks fitted the levels to these very rows, so the moments understate their error.
    lenient[terms.blocks == LEVELS] = _UNPENALISED
    allowed = np.diag(lenient)
    if places is not None:
        bends = terms.blocks == BENDS
        local = _local_penalty(information, score, penalties, bends, places)
        coefficients = np.linalg.solve(information + local, score)
        allowed = _local_penalty(information, score, lenient, bends, places)
    inverse = np.linalg.inv(information + allowed)
    spent = min(float(np.sum(inverse * information)), n / 2)
    middle = weights @ (sampling * n / (n - spent) + share**2 * doubt) @ weights.T
    middle += allowed
    if places is not None:
        # Of any pattern left in the residuals, this is the part that the instruments cannot judge.
        unjudged = allowed @ _pattern(
            terms, outcome - terms.matrix @ coefficients, covariance, known
        )
        middle += np.outer(unjudged, unjudged)
    return MomentSolution(coefficients, inverse @ middle @ inverse, penalties)


def _pattern(terms: Terms, errors: Floats, covariance: Covariance, known: KnownNoise) -> Floats:
    """The bends that plain regression finds in `errors`, as coefficients on `terms`.

    They may be confounding, so they must not move the curve. But they may also be steps too fine
    for the instruments to show, so the band must leave room for them.
    """
    used, found = terms.blocks <= BENDS, np.zeros(len(terms.blocks))
    plain = Terms(terms.matrix[:, used], terms.blocks[used], terms.sizes[used])
    unit = float(errors.std()) or 1.0
    fitted = solve(plain.extended(known.residuals[:, None]), errors / unit, covariance)
    found[used] = unit * fitted.coefficients[:-1]
    return np.where(terms.blocks == BENDS, found, 0.0)


def net_of(values: Floats, controls: Floats) -> Floats:
    """The residuals of `values` on `controls`, which may be collinear up to `ROUNDING`."""
    return values - controls @ np.linalg.lstsq(controls, values, rcond=ROUNDING)[0]


def _orthonormal(instruments: Floats, blocks: Ints) -> tuple[Floats, Ints]:
    """Orthonormal columns that span the instruments, and the block that first needed each."""
    gram = instruments.T @ instruments
    rotation, owners = np.zeros((len(gram), 0)), np.zeros(0, dtype=int)
    for block in np.unique(blocks):
        own = np.eye(len(gram))[:, blocks == block]
        rest = own - rotation @ (rotation.T @ gram @ own)
        values, vectors = np.linalg.eigh(rest.T @ gram @ rest)
        new = values > _NEGLIGIBLE * max(np.diag(gram)[blocks == block].max(), 1.0)
        rotation = np.column_stack([rotation, rest @ vectors[:, new] / np.sqrt(values[new])])
        owners = np.append(owners, np.full(new.sum(), block))
    return instruments @ rotation, owners


def _tuned(
    information: Floats, score: Floats, terms: Terms, penalties: Floats, scepticism: float = 0.0
) -> tuple[Floats, Floats]:
    """Each block's penalty in turn, averaged over the candidates by their marginal likelihood.

    The first result is for the estimate: a geometric mean, in which a rougher curve needs more
    evidence. The second is for its error: the harmonic mean, which leans to the lightest penalties
    that the data does not rule out.
    """
    penalties, lenient = penalties.copy(), penalties.copy()
    for block in np.unique(terms.blocks[terms.blocks != FREE]):
        own, rest = terms.blocks == block, terms.blocks != block
        cross = information[np.ix_(own, rest)]
        others = information[np.ix_(rest, rest)] + np.diag(penalties[rest])
        explained = np.linalg.solve(others, cross.T).T
        left = information[np.ix_(own, own)] - explained @ cross.T
        pull = score[own] - explained @ score[rest]
        candidates, scores = [], []
        for roughness in _ROUGHNESS if block == BENDS else [0.0]:
            shape = terms.sizes[own] ** roughness
            values, vectors = np.linalg.eigh(left / np.sqrt(np.outer(shape, shape)))
            values, pulls = values.clip(0), vectors.T @ (pull / np.sqrt(shape))
            ridge = 2 * SMOOTHINGS[:, None]
            scores.append(0.5 * (pulls**2 / (values + ridge) - np.log1p(values / ridge)).sum(1))
            candidates.append(ridge * shape)
        tried, sceptical = np.concatenate(candidates), scores - np.arange(len(scores))[:, None]
        sceptical[0, -1] += scepticism * (block != LEVELS)
        penalties[own] = np.exp(softmax(sceptical.ravel()) @ np.log(tried))
        lenient[own] = 1 / (softmax(np.ravel(scores)) @ (1 / tried))
    return penalties, lenient


def places_of(basis: Spline) -> Floats:
    """Turns coefficients on the bends, which each span the curve, into one value for each knot."""
    bends = basis(basis.knots)[:, 1:]
    return polar(bends / np.linalg.norm(bends, axis=0))[0] if bends.size else bends


def _local_penalty(
    information: Floats,
    score: Floats,
    penalties: Floats,
    bends: Bools,
    places: Floats,
) -> Floats:
    """The matrix of `penalties`, lighter on `bends` near knots where the data shows them.

    One kink then does not roughen the whole curve. The prior variance at each knot is set by
    MacKay's (1992) rule: the squared estimate there over the share of it that the data determines.
    """
    penalty, own = np.diag(penalties), np.ix_(bends, bends)
    if not bends.any():
        return penalty
    at_knots = places * np.sqrt(penalties[bends])

    def variances(covariance: Floats) -> Floats:
        return np.sum(at_knots @ covariance * at_knots, axis=1)

    for _ in range(_LOCAL_ROUNDS):
        posterior = np.linalg.inv(information + penalty)
        determined = 1 - variances(posterior[own]) / variances(np.linalg.inv(penalty[own]))
        squares = (at_knots @ (posterior @ score)[bends]) ** 2
        shown, of = gaussian_filter1d([squares, determined], _KNOTS_POOLED)
        shares = _LEAST_SHARE + (1 - _LEAST_SHARE) * shown / of.clip(1e-9)
        penalty[own] = at_knots.T / shares @ at_knots
    return penalty
