"""The designs that a history of changes may allow: what each needs and assumes, and their order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fee_econ.estimators.fee_change.history import FeeHistory

LEAST_TO_COMPARE = 3
LEAST_DONORS = 4
_FEW_CHANGED = 4
# With changes this frequent in this few markets, hardly any share a past. Comparing with the rest
# is more precise, and its bias when effects grow stays well inside the interval.
_OFTEN, _FEW_MARKETS = 1.25, 20
_NO_SPILLOVER = ", and no orders moved between markets."


class ChangeDesign(NamedTuple):
    """A design in words, and whether it takes out the earlier drift by default."""

    title: str
    assumption: str
    needs: str
    detrended: bool = False


DESIGNS = {
    "staggered": ChangeDesign(
        "against markets that had not changed",
        "Had their fee not changed, the changed markets would have grown like those that had not "
        "changed yet" + _NO_SPILLOVER,
        "a market that had not yet changed",
    ),
    "synthetic": ChangeDesign(
        "against a synthetic comparison",
        "Had its fee not changed, each changed market would have gone on following the mix of "
        "unchanged markets that tracked it before" + _NO_SPILLOVER,
        f"at least {LEAST_DONORS} markets that never changed and are seen throughout, and twice "
        "as many as did change",
    ),
    "repeated": ChangeDesign(
        "against markets whose fee stayed put",
        "Had its fee not changed, each market would have kept the course that it was on, against "
        "markets whose fee stayed put" + _NO_SPILLOVER,
        "a market whose fee stayed put while another's changed",
        detrended=True,
    ),
    "exposure": ChangeDesign(
        "larger changes against smaller ones",
        "Markets with large and small changes would otherwise have grown alike, a unit of fee has "
        "the same effect in both" + _NO_SPILLOVER,
        "changes of unequal size on one date",
    ),
    "before_after": ChangeDesign(
        "before and after, with no comparison",
        "Nothing else that moves orders changed at about the same time: no season, holiday, "
        "campaign or competitor.",
        "orders in the periods just before a change",
        detrended=True,
    ),
}


def candidates(history: FeeHistory) -> list[str]:
    """The designs to try, best first."""
    markets, periods = history.starts
    n_changed, date = len(set(markets)), np.bincount(periods).argmax()
    movers = np.sum(periods == date)
    stayers = np.sum(history.spell[:, date - 1] >= 0) - movers
    few_unchanged = len(history.spell) - n_changed < LEAST_TO_COMPARE
    designs = ["staggered", "exposure", "repeated"]
    if stayers < min(LEAST_TO_COMPARE, movers / 2):
        designs = ["exposure", "staggered", "repeated"]
    elif few_unchanged and n_changed <= _FEW_MARKETS and len(markets) > _OFTEN * n_changed:
        designs = ["repeated"]
    return ["synthetic"] * (n_changed <= _FEW_CHANGED) + [*designs, "before_after"]
