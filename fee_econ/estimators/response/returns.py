"""Measures whether customers who saw a high fee come back less, and by how much in the end."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from fee_econ import limits
from fee_econ.arrays import Floats, Ints
from fee_econ.errors import DataError
from fee_econ.estimators.response.follow_up import WEEK_DAYS, Events, FollowUp, LaterEffects
from fee_econ.estimators.response.lasting import LastingLoss
from fee_econ.panel import MarketPanel

# What is believed beforehand. A fee is remembered for one of these numbers of days on average.
_MEMORIES = (4.0, 8.0, 16.0, 32.0, 64.0)
# The chance of each form of loss: the share of it that comes through fewer visits, and not fewer
# orders a visit; and the share of that which is customers leaving outright, and not slowing down.
_FORMS = {
    (1.0, 0.0): 0.35,
    (1.0, 1.0): 0.25,
    (1.0, 0.4): 0.15,
    (0.5, 0.0): 0.125,
    (0.0, 0.0): 0.125,
}
# The loss is log-normal, with a median of about the loss at once.
_LOG_SIZES = np.linspace(-3, 3, 181)
_CHANCE_OF_RETRIES, _RETRIES = 0.25, 0.4
# A memory that fades in another way than those above would give another total.
_SHAPE_ERROR, _ABSENCE_ERROR = 0.15, 0.2
_USUAL_CONVERSION = 0.4
_BUSY_QUANTILE, _TOO_BUSY = 0.99, 5
_MOST_EVENTS = 3_000_000


def _coded(panel: MarketPanel, logs: list[tuple[np.ndarray, Ints]]) -> list[Events]:
    """Each log's events, without ids that are too busy to be one person, as a guest account is."""
    codes = pd.factorize(np.concatenate([ids for ids, _ in logs]))[0]
    counts = np.bincount(codes)
    usable = counts <= _TOO_BUSY * np.quantile(counts, _BUSY_QUANTILE)
    usable &= np.random.default_rng(0).random(len(counts)) < _MOST_EVENTS / len(codes)
    parts = np.split(codes, np.cumsum([len(ids) for ids, _ in logs])[:-1])
    if len(logs) > 1 and np.isin(parts[-1], parts[0]).mean() < limits.LEAST_MATCHED:
        raise DataError(
            "Most customers who ordered are not in the visit log. Use the same ids in both."
        )
    return [
        Events(panel, own[usable[own]], rows[usable[own]])
        for own, (_, rows) in zip(parts, logs, strict=True)
    ]


def _mean_scores(
    found: LaterEffects, follow: FollowUp, memory: float, through: float, outright: float
) -> Floats:
    """The scores to expect of a loss of one, in one of its forms."""
    fading = np.diff(np.exp(-follow.edges / memory)) / (np.diff(follow.edges) * follow.pace)
    by_kind = [through, 1.0] if len(found.information) > len(fading) else [1.0]
    days, if_slower, if_stopped = found.absences
    slower, stopped = -np.expm1(-days / memory) * memory / days, np.exp(-days / memory)
    absences = (1 - outright) * slower * if_slower + outright * stopped * if_stopped
    counts = found.information @ np.kron(by_kind, fading)
    return np.append(counts, by_kind[0] * absences / (memory * follow.pace))


def _posterior(
    found: LaterEffects, follow: FollowUp, scale: float
) -> tuple[Floats, Floats, Floats]:
    """For each form and size of loss: its log odds against none, its size, and its memory."""
    widths, counts = np.diff(follow.edges), slice(len(found.information))
    sizes, covariances = scale * np.exp(_LOG_SIZES), np.array([found.covariance] * 2)
    log_prior = special.log_softmax(-(_LOG_SIZES**2) / 2) - np.log(len(_MEMORIES))
    # People who were put off may look again within days, which must not hide a loss.
    retries = found.information[:, :: len(widths)] * _RETRIES * scale / (follow.pace * widths[0])
    covariances[1, counts, counts] += retries @ retries.T
    # What absences to expect is known only roughly, so they tell more of whether than how much. Too
    # few tell nothing, since in an order log those who bought at a high fee are the keen ones.
    absent = found.scores[-1]
    covariances[:, -1, -1] += (absent * (_ABSENCE_ERROR if absent > 0 else 1.0)) ** 2
    precisions = np.linalg.inv(covariances)
    misfits = found.scores @ precisions @ found.scores + np.linalg.slogdet(covariances)[1]
    either = special.log_softmax(np.log([1 - _CHANCE_OF_RETRIES, _CHANCE_OF_RETRIES]) - misfits / 2)
    log_odds, memories = [], []
    for memory, (form, chance) in product(_MEMORIES, _FORMS.items()):
        mean = _mean_scores(found, follow, memory, *form)
        score, information = mean @ precisions @ found.scores, mean @ precisions @ mean
        fits = either[:, None] + np.outer(score, sizes) - np.outer(information, sizes**2) / 2
        log_odds.append(special.logsumexp(fits, axis=0) + log_prior + np.log(chance))
        memories.append(memory)
    return np.ravel(log_odds), np.tile(sizes, len(memories)), np.repeat(memories, len(sizes))


def _by_week(found: LaterEffects, edges: Floats) -> pd.DataFrame:
    """The effects on orders, which are the last kind of event, with no shape imposed."""
    end, weeks = len(found.information), (edges[:-1] // WEEK_DAYS).astype(int) + 1
    own = slice(end - len(weeks), end)
    means = pd.get_dummies(weeks).to_numpy(float) * np.diff(edges)[:, None]
    solver = (means / means.sum(axis=0)).T @ np.linalg.pinv(found.information[own, own])
    errors = np.sqrt(np.diag(solver @ found.covariance[own, own] @ solver.T))
    changes = solver @ found.scores[own]
    return pd.DataFrame({"week": np.unique(weeks), "change": changes, "std_error": errors})


def measure_lasting_loss(
    panel: MarketPanel,
    shocks: Floats,
    scale: float,
    orders: tuple[np.ndarray, Ints],
    visits: tuple[np.ndarray, Ints] | None = None,
) -> LastingLoss:
    """The loss that `orders` and `visits` show. Each holds customers, and their rows of `panel`.

    `shocks` is the chance part of each row's fee, and `scale` the share of orders lost at once. The
    estimate averages over memories of several lengths, each weighed by how well it fits.
    """
    kinds = _coded(panel, [orders] if visits is None else [visits, orders])
    follow = FollowUp(panel, shocks, kinds[0])
    found = follow.effects(*kinds)
    log_odds, sizes, memories = _posterior(
        found, follow, scale * (_USUAL_CONVERSION if visits is None else 1)
    )
    prior = special.logit(limits.CHANCE_OF_LASTING_LOSS)
    chance, weights = special.expit(special.logsumexp(log_odds) + prior), special.softmax(log_odds)
    loss, error, doubt = 0.0, 0.0, np.sqrt(chance * weights @ sizes**2)
    if chance > 0.5:
        # A long memory may hide a far larger loss than the weeks seen, but not a far smaller one.
        low, loss, high = np.quantile(
            np.append(0.0, sizes),
            [0.025, 0.5, 0.975],
            weights=np.append(1 - chance, chance * weights),
            method="inverted_cdf",
        )
        down, up = (loss - low) / 1.96, (high - loss) / 1.96
        error, doubt = np.hypot(down, _SHAPE_ERROR * loss), np.sqrt(max(up**2 - down**2, 0))
        if visits is None:
            # Those who saw the fee and left are not in an order log, and may be most visitors.
            doubt = np.hypot(doubt, loss * (1 / limits.LEAST_CONVERSION - 1) / 1.96)
    felt = 1 + memories / WEEK_DAYS * np.expm1(-WEEK_DAYS / memories)
    return LastingLoss(
        float(loss),
        float(error),
        float(doubt),
        float(np.average(felt, weights=weights * sizes)),
        source="orders" if visits is None else "visits",
        chance=float(chance),
        by_week=_by_week(found, follow.edges),
        by_customer=follow.by_customer(kinds[-1]),
    )
