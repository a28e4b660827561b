"""From plans to the decision. `analyze` and a pilot's rehearsals both judge by this."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from fee_econ.pricing.decision import signal_to_noise
from fee_econ.pricing.plan import FeePlan


@dataclass(frozen=True, eq=False)
class Judgement:
    """The decision on a `plan` for held-out periods.

    If those are too noisy to decide, the plan `ahead`, from all the data, may still rule out a gain
    that is `worthwhile`. Evidence that is `known_strong` never calls for a pilot.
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

    @property
    def decision(self) -> str:
        """``"reallocate"``, ``"keep"`` or ``"pilot"``."""
        return "keep" if self.ceiling else self._held_out

    @property
    def signal_to_noise(self) -> float:
        """How many times wider the intervals could be before the decision became a pilot."""
        if (ahead := self.ceiling) is None:
            ratio = float(signal_to_noise(*self.plan._weighed, self.worthwhile))
            return min(ratio, 1.0) if self.decision == "pilot" else ratio
        room = self.worthwhile * abs(ahead.observed_revenue) - ahead.gain
        margin = ahead.revenue_interval(ahead.level).high - ahead.gain
        ratio = float(signal_to_noise(*ahead._weighed, self.worthwhile))
        return min(ratio, room / margin) if margin else ratio
