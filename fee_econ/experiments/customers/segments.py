"""Whether a different arm for each market would pay, judged on customers who did not choose it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.experiments.customers.trial import Trial

_FOLDS = 5


class MarketArms(NamedTuple):
    """Each market's arm, and what that earns on held-out customers over the best single arm."""

    arms: pd.Series
    gain: float
    low: float


def _rule(sums: Floats, squares: Floats, allowed: Bools) -> tuple[Ints, int]:
    """The best arm of all, and each market's, which differs only if a standard error ahead."""
    overall = int(np.where(allowed.any(axis=0), sums.sum(axis=0), -np.inf).argmax())
    lead = sums - sums[:, [overall]] - np.sqrt(squares + squares[:, [overall]])
    lead = np.where(allowed & allowed[:, [overall]], lead, -np.inf)
    return np.where(lead.max(axis=1) > 0, lead.argmax(axis=1), overall), overall


def _scores(trial: Trial, damping: Floats) -> tuple[Ints, Ints, Floats]:
    """The spells, their markets, and what they earned over the chance of their arm."""
    arms, stratum = len(trial.names), trial.strata[0]
    cell = stratum * arms + trial.arm
    chance = (
        np.bincount(cell, trial.count)[cell]
        / np.maximum(np.bincount(stratum, trial.count), 1)[stratum]
    )
    weight = (trial.count > 0) / np.maximum(chance, 1e-100)
    if trial.market is None:
        spell = trial.sales["spell"]
        market = trial.read.rows["market"].cat.codes.to_numpy()[trial.rows].astype(np.int64)
        market[market < 0] = len(trial.markets)
        return spell, market, trial.sales["revenue"] * (damping * weight)[spell]
    earned, market = trial.totals["revenue"] * damping, trial.market.astype(np.int64)
    usual = np.bincount(market, trial.count * earned) / np.maximum(
        np.bincount(market, trial.count), 1
    )
    return np.arange(len(earned)), market, (earned - usual[market]) * weight


def arms_by_market(
    trial: Trial, damping: Floats, allowed: Bools, critical: float, seed: int
) -> MarketArms | None:
    """Choose on four fifths of the customers and score on the rest, in turn. None if no markets."""
    if len(trial.markets) < 2 or not trial.complete:
        return None
    spell, market, score = _scores(trial, damping)
    rng, shape = np.random.default_rng(seed), (_FOLDS, len(trial.markets) + 1, len(trial.names))
    who, arm, count = spell % trial.size, trial.arm[spell], trial.count[spell]
    if trial.followed:
        fold = rng.integers(_FOLDS, size=trial.size)[who]
    else:
        # Like rows are pooled and then dealt out, so that their order makes no difference.
        pooled = pd.Series(count).groupby([market, arm, score.round(9)]).sum()
        market, arm, score = (
            pooled.index.get_level_values(at).to_numpy().repeat(_FOLDS) for at in range(3)
        )
        count = rng.multinomial(pooled.round().astype(int), [1 / _FOLDS] * _FOLDS).ravel()
        fold = (who := np.arange(len(count))) % _FOLDS
    cell = np.ravel_multi_index((fold, market, arm), shape)
    sums, squares, sizes = (
        np.bincount(cell, count * score**power, np.prod(shape)).reshape(shape)
        for power in (1, 2, 0)
    )
    tried = (sizes.sum(axis=0) > 0) & allowed
    tried[-1] = False
    signs = np.zeros(shape)
    for held_out in range(_FOLDS):
        others = [each.sum(axis=0) - each[held_out] for each in (sums, squares)]
        rule, overall = _rule(others[0], others[1], tried)
        signs[held_out, np.arange(len(rule)), rule] += 1
        signs[held_out, :, overall] -= 1
    gains, customers = signs.ravel()[cell] * score, trial.customers().sum()
    variance = (np.bincount(who, gains) ** 2).sum() if trial.followed else count @ gains**2
    # Each fold also chooses for the others, which can double the variance.
    gain, error = count @ gains / customers, np.sqrt(2 * variance) / customers
    rule = _rule(sums.sum(axis=0), squares.sum(axis=0), tried)[0][:-1]
    chosen = pd.Series(trial.names[rule], trial.markets.rename("market"), name="arm")
    return MarketArms(chosen, float(gain), float(gain - critical * error))
