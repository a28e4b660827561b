"""From plans to the decision. `analyze` and a pilot's rehearsals both judge by this."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fee_econ import limits
from fee_econ.estimators.response.baseline import group_means
from fee_econ.pricing.decision import signal_to_noise
from fee_econ.pricing.plan import FeePlan


def _likely_gains(plan: FeePlan) -> bool:
    level = max(1 - limits.POSTED_ERROR * (1 - plan.level), plan.level / 2)
    return plan.revenue_interval(level).low > 0


@dataclass(frozen=True, eq=False)
class Judgement:
    """The decision on a `plan` for held-out periods.

    If those are too noisy to decide, the plan `ahead`, from all the data, may still rule out a gain
    that is `worthwhile`. And a gain in them is not enough: the plan ahead, which is what would be
    posted, must be likely to gain too. Evidence that is `known_strong` never calls for a pilot.
    """

    plan: FeePlan
    ahead: Callable[[], FeePlan | None]
    worthwhile: float
    known_strong: bool = False

    @cached_property
    def _held_out(self) -> str:
        plan = self.plan
        if not self.known_strong:
            return plan.decision(self.worthwhile)
        sure = plan.response_is_signed and plan.revenue_interval(plan.level).low > 0
        return "reallocate" if sure else "keep"

    @cached_property
    def ceiling(self) -> FeePlan | None:
        """The plan ahead, if it rules out a gain that the held-out periods could not."""
        if self._held_out != "pilot" or not self.plan.response_is_signed:
            return None
        if (ahead := self.ahead()) is None or ahead.decision(self.worthwhile) == "pilot":
            return None
        most = ahead.revenue_interval(ahead.level).high
        return ahead if most < self.worthwhile * abs(ahead.observed_revenue) else None

    @cached_property
    def unsure_schedule(self) -> FeePlan | None:
        """The plan ahead, if it may gain nothing although the held-out periods show a gain."""
        if self._held_out != "reallocate" or self.known_strong or (ahead := self.ahead()) is None:
            return None
        something = ahead.gain > limits.NEGLIGIBLE_COST * ahead._scorer.turnover
        return None if something and _likely_gains(ahead) else ahead

    @cached_property
    def steadied(self) -> FeePlan | None:
        """The held-out plan that holds each market's fee at its mean, if that is all to advise.

        After an experiment, the usual fees may gain on the varied ones when no others gain on them.
        """
        ahead, plan = self.unsure_schedule, self.plan
        if (
            ahead is None
            or ahead._problem is None
            or not ahead._problem.allows(ahead.observed_fees)
        ):
            return None
        markets = plan.panel.markets
        steady = plan._charging(group_means(plan.observed_fees, markets)[markets])
        usual = ahead.observed_fees
        flat = np.allclose(usual, group_means(usual, ahead.panel.markets)[ahead.panel.markets])
        return steady if flat and _likely_gains(steady) else None

    @cached_property
    def posted(self) -> FeePlan | None:
        """The plan whose fees are the ones to post."""
        if (ahead := self.ahead()) is None or self.steadied is None:
            return ahead
        return replace(ahead._charging(ahead.observed_fees), rule="cautious")

    @property
    def weakest(self) -> FeePlan:
        """The plan whose interval the decision turns on."""
        return self.plan if self.steadied else self.unsure_schedule or self.plan

    @property
    def decision(self) -> str:
        """``"reallocate"``, ``"keep"`` or ``"pilot"``."""
        if self.unsure_schedule is not None and self.steadied is None:
            return self.unsure_schedule.decision(self.worthwhile)
        return "keep" if self.ceiling else self._held_out

    @property
    def signal_to_noise(self) -> float:
        """How many times wider the intervals could be before the decision became a pilot."""
        if (ahead := self.ceiling) is None:
            ratio = float(signal_to_noise(*self.weakest._weighed, self.worthwhile))
            return min(ratio, 1.0) if self.decision == "pilot" else ratio
        room = self.worthwhile * abs(ahead.observed_revenue) - ahead.gain
        margin = ahead.revenue_interval(ahead.level).high - ahead.gain
        ratio = float(signal_to_noise(*ahead._weighed, self.worthwhile))
        return min(ratio, room / margin) if margin else ratio
