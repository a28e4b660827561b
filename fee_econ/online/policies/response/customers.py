"""A hold-out by customer: who is in it, what it says has been earned, and what fees lose later.

No id is kept. A hash puts each customer in one of `GROUPS` groups on either side, and the spread of
the groups' totals gives the error.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.experiments.customers.buckets import buckets
from fee_econ.inference.spike_slab import Slab
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.reports import GROUPS
from fee_econ.online.policies.response.settings import ResponseSettings

_FEWEST_DAYS = 7
# Customers take some weeks to get used to a fee. A slower loss is followed as it shows.
DAYS_TO_NOTICE = 14.0
_CHANCE_OF_LASTING_LOSS = 0.5


def salt(settings: ResponseSettings) -> str:
    """What comes before each id when it is hashed."""
    return f"policy-{settings.seed}"


def groups_of(settings: ResponseSettings, customers: Any) -> Ints:
    """Each customer's group: from `GROUPS` up if held out, and -1 if the id is blank."""
    codes, ids = pd.factorize(pd.Series(customers).replace("", None))
    places = buckets(ids.tolist(), salt(settings))
    groups = (
        2 * GROUPS - 1 - np.interp(places, [0, settings.holdout, 1], [0, GROUPS, 2 * GROUPS]) // 1
    )
    return np.append(groups, -1).astype(np.int16)[codes]


def _variance(totals: Floats, share: float) -> float:
    """That of the priced side's total less the held-out side's, once that is scaled to match."""
    priced, held = GROUPS * totals.reshape(2, GROUPS).var(axis=1, ddof=1)
    odds = 1 / share - 1
    # A small hold-out that happens to lack the keenest customers would also seem too sure.
    return float(priced + odds**2 * max(held, priced / odds))


def customer_sums(history: OrderHistory, settings: ResponseSettings) -> Floats:
    """The gain, its variance, earnings, rounds, and the hold-out's orders and groups."""
    _, totals = history.by_day_and_group()
    orders, paid, baskets = totals.sum(axis=1)
    earned = paid + settings.margin * orders + settings.commission * baskets
    priced, held = earned.reshape(2, GROUPS).sum(axis=1)
    groups = np.count_nonzero(orders.reshape(2, GROUPS), axis=1).min()
    gain, variance = priced - (1 / settings.holdout - 1) * held, _variance(earned, settings.holdout)
    rounds = history.first + np.count_nonzero(history.observed) - history["past"].sum()
    return np.array([gain, variance, priced, max(rounds, 1), orders[GROUPS:].sum(), groups])


def lasting_loss(history: OrderHistory, settings: ResponseSettings, at_once: float) -> float:
    """The share of later orders that a unit of fee loses, beyond the share lost `at_once`.

    Each day, priced customers' orders over the hold-out's fall short of the forecast by this times
    the extra fee that they have got used to. It counts as far as the evidence shows it.
    """
    days, totals = history.by_day_and_group()
    rows = history.observed & (history["usual_orders"] > 0) & np.isin(history["day"], days)
    day, usual = np.searchsorted(days, history["day"][rows]), history["usual_orders"][rows]
    extra = usual * (history["fee"][rows] - settings._usual_fee)
    usual, expected, extra = (
        np.bincount(day, values, len(days)) for values in (usual, history["expected"][rows], extra)
    )
    priced, held = totals[0].reshape(len(days), 2, GROUPS).sum(axis=2).T
    if (known := (usual > 0) & (priced > 0)).sum() < _FEWEST_DAYS or not held.any():
        return 0.0
    rate, used_to = 1 / DAYS_TO_NOTICE, np.zeros(len(days))
    for at in range(1, len(days)):
        seen = extra[at - 1] / usual[at - 1] if usual[at - 1] else used_to[at - 1]
        used_to[at] = used_to[at - 1] + rate * (seen - used_to[at - 1])
    # The log odds that an order is the hold-out's, by Newton's method for a logistic regression.
    odds = 1 / settings.holdout - 1
    offset = np.log(usual[known] / expected[known] / odds)
    terms, orders = np.array([np.ones(known.sum()), used_to[known]]), (priced + held)[known]
    imbalance = _variance(totals[0].sum(axis=0), settings.holdout) / priced.sum() ** 2
    prior, fitted = np.diag([1 / max(imbalance, 1e-12), at_once**-2]), np.zeros(2)
    for _ in range(8):
        share = 1 / (1 + np.exp(-offset - fitted @ terms))
        errors, variances = held[known] - orders * share, orders * share * (1 - share)
        noise = max(float(np.mean(errors**2 / variances)), 1.0)
        covariance = np.linalg.inv(terms * variances @ terms.T / noise + prior)
        fitted += covariance @ (terms @ errors / noise - prior @ fitted)
    score, information = fitted[1] / covariance[1, 1], 1 / covariance[1, 1] - prior[1, 1]
    slab = Slab.weigh(score, information, at_once, positive=True)
    return slab.chance(_CHANCE_OF_LASTING_LOSS) * float(slab.mean)
