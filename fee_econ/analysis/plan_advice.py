"""Advice from a plan of fees: its decision, and the words for it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from fee_econ.analysis import headlines, wording
from fee_econ.analysis.planning import Planner
from fee_econ.checks import Check
from fee_econ.pricing.judgement import Judgement
from fee_econ.pricing.plan import FeePlan


class PlanAdvice(Planner):
    """Judges the plan for the held-out periods, and advises the simple schedule."""

    @cached_property
    def _judgement(self) -> Judgement | None:
        if self.plan is None:
            return None
        strong = self.model.checks_strength
        return Judgement(self.plan, lambda: self.ahead, self.worthwhile, known_strong=strong)

    @property
    def decision(self) -> str:
        return self._judgement.decision if self._judgement else "keep"

    def checks(self) -> Iterator[Check]:
        if self._judgement is not None and not self.model.checks_strength:
            yield Check.of(
                "precision",
                self.decision != "pilot",
                self._judgement.signal_to_noise,
                1.0,
                fine="The evidence is precise enough to decide (the figure is how many times wider "
                "the intervals could be).",
                fault=wording.on_imprecision(self._judgement.plan, self.worthwhile),
            )

    @cached_property
    def _better_mean(self) -> FeePlan | None:
        """The plan with a free mean, if it is a clear gain that holding the mean forgoes."""
        if (free := self.with_free_mean) is None:
            return None
        assert self.plan is not None
        held = self.plan.fees if self.decision == "reallocate" else free.observed_fees
        clear = free.gain_over(held[-len(free.fees) :], self.model.level).low > 0
        return free if clear and headlines.changes_mean(free) else None

    def headline(self) -> str:
        if self.plan is None:
            return headlines.NO_PLAN
        if self.decision == "pilot":
            return headlines.undecided(self.plan, self._better_mean)
        if self.decision == "keep":
            return headlines.keep(self.plan, self._better_mean, self.model.stays_within_tested)
        assert self.simple is not None
        return headlines.charge(self.simple, self.plan, self._better_mean)

    def reasons(self) -> Iterator[str]:
        if self._judgement is None:
            yield from (self.obstacle, *self.model.findings(None))
            return
        plan = self._judgement.plan
        yield from self.model.findings(plan)
        yield from wording.on_plan(plan)
        if self.decision == "reallocate" and self.simple is not None:
            yield from wording.on_simplicity(self.simple)
            yield from wording.on_lost_orders(plan)
        if self._judgement.ceiling is not None:
            yield wording.on_ceiling(self._judgement.ceiling)
        if self._better_mean is not None:
            yield wording.on_free_mean(self._better_mean)
        elif self.decision == "keep" and self.is_unconstrained:
            yield from wording.on_untried_fees(plan)

    def figures(self) -> list[tuple[str, str]]:
        assert self.simple is not None and self.plan is not None
        plan = headlines.quoted_plan(self.simple, self.plan)
        return [("revenue", wording.revenue_change(plan)), ("orders", wording.order_change(plan))]

    def on_experiment(self, design: Any) -> str:
        return wording.on_pilot(design)
