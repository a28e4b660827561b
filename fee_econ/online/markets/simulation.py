"""Policies played against simulated markets, with exact regret."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fee_econ.arrays import Floats, Ints, frozen
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import SettingError, require_count
from fee_econ.online.markets.market import Market
from fee_econ.online.policies.policy import Policy, refit_due

_CURVE_POINTS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Summarised):
    """How one policy fared in one market.

    Attributes
    ----------
    rounds
        The rounds at which the curves are kept: 200 evenly spaced, and 200 spaced by ratio.
    regret_curve
        Expected revenue lost so far, against the best fee and a truthful buyer. It is exact, and
        allows for rounds with no sale.
    quadratic_curve
        The same by the paper's formula, which lets quantity go negative.
    best_revenue
        The expected revenue of the best fees.
    no_sale_share, perturbed_share
        The shares of rounds with no sale, and with a random part in the fee.
    slope
        The last estimate of the demand slope, if the policy made one.
    refits, failed_refits
        Refits that succeeded, and those that did not.
    """

    rounds: Ints
    regret_curve: Floats
    quadratic_curve: Floats
    best_revenue: float
    no_sale_share: float
    perturbed_share: float
    slope: float | None
    refits: int
    failed_refits: int

    @property
    def regret(self) -> float:
        """Expected revenue lost over the whole run."""
        return float(self.regret_curve[-1])

    def summary(self) -> Summary:
        """The regret and what lies behind it."""
        best = self.best_revenue
        share = f" ({self.regret / best:.2%} of the best revenue was lost)" if best else ""
        rows = [
            ("Rounds", f"{self.rounds[-1]:,}"),
            ("Regret", number(self.regret) + share),
            ("Demand slope", "not estimated" if self.slope is None else number(self.slope)),
            ("Rounds with no sale", f"{self.no_sale_share:.1%}"),
            ("Rounds perturbed", f"{self.perturbed_share:.1%}"),
            ("Refits", str(self.refits)),
        ]
        failed = [f"{self.failed_refits} refits failed. The policy's audit log says why."]
        return Summary("Simulation", rows, failed * bool(self.failed_refits) + [SIMULATED_NOTE])


class _Game:
    """One policy in one market, played an episode at a time."""

    def __init__(self, policy: Policy, market: Market, seed: int, batch: int | None) -> None:
        if not isinstance(policy, Policy) or not isinstance(market, Market):
            raise SettingError(
                "A simulation needs a policy and a Market, in that order; got "
                f"{type(policy).__name__} and {type(market).__name__}."
            )
        if policy.rounds:
            raise SettingError(
                f"The policy has already seen {policy.rounds:,} rounds. Pass policy.fresh()."
            )
        self.policy, self.market, self.batch = policy, market, batch
        self.rounds = market.draw(policy.horizon, seed)
        self.misreport = np.zeros(policy.horizon)
        policy._simulated = True

    def play_episode(self) -> None:
        policy, start = self.policy, self.policy.rounds
        left, wait = policy.horizon - start, policy.rounds_until_refit
        span = slice(start, start + (self.batch or wait or left))
        rounds = self.rounds[span]
        if wait is not None:
            # The buyer knows when the refit will really come. One after the end is not worth a lie.
            wait = -(-wait // self.batch) * self.batch if self.batch else wait
            self.misreport[span] = self.market.misreport(rounds, wait if wait < left else None)
        fees = policy.propose(rounds.features, rounds.supply_intercept, self.market.supply_slope)
        policy._record(*self.market.clear(rounds, fees, self.misreport[span]))

    def result(self) -> Simulation:
        market, rounds, rows = self.market, self.rounds, self.policy._rows
        best = market.expected_revenue(rounds, market.best_fee(rounds))
        lost = best - market.expected_revenue(rounds, rows.fee, self.misreport)
        quadratic = (rounds.margin / 2 - rows.fee) ** 2 - self.misreport * rows.fee
        n = len(rounds)
        spaced = np.linspace(0, n, _CURVE_POINTS + 1)[1:], np.geomspace(1, n, _CURVE_POINTS)
        kept = np.unique(np.maximum(np.rint(np.concatenate(spaced)), 1)).astype(int)
        return Simulation(
            frozen(kept),
            frozen(np.cumsum(lost)[kept - 1]),
            frozen(np.cumsum(quadratic)[kept - 1] / market.steepness),
            float(best.sum()),
            float(np.mean(rows.quantity == 0)),
            float(np.mean(rows.drawn_perturbation != 0)),
            self.policy.slope,
            self.policy.model_version,
            sum(refit.status == "failed" for refit in self.policy._refits),
        )


def simulate_together(
    games: Sequence[tuple[Policy, Market, int]], batch: int | None = None
) -> list[Simulation]:
    """`simulate` for several policies in step, so that their networks train as one batch."""
    started = [_Game(*game, batch) for game in games]
    while playing := [game for game in started if game.policy.rounds < game.policy.horizon]:
        for game in playing:
            game.play_episode()
        refit_due(game.policy for game in playing)
    return [game.result() for game in started]


def simulate(
    policy: Policy, market: Market, seed: int = 0, *, batch: int | None = None
) -> Simulation:
    """Play a new policy in a market for the policy's horizon.

    The policy is left as the run left it, with its model and its audit log.

    Parameters
    ----------
    policy, market
        Who plays, and where.
    seed
        Fixes the features and shocks. Policies given one seed face the same rounds.
    batch
        Rounds between reports of outcomes. By default they come in time for every refit.

    Examples
    --------
    >>> from fee_econ.online import Market, PooledPolicy
    >>> result = simulate(PooledPolicy(horizon=2_000), Market.random(seed=1))
    >>> result.regret < 0.05 * result.best_revenue
    True
    """
    if batch is not None:
        require_count("batch", batch)
    return simulate_together([(policy, market, seed)], batch)[0]
