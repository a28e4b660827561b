"""Advice from a plan of fees: its decision, and the words for it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from fee_econ.analysis import headlines, people, wording
from fee_econ.analysis.planning import Planner
from fee_econ.analysis.standing import standing
from fee_econ.checks import Check
from fee_econ.pricing.judgement import Judgement
from fee_econ.pricing.plan import FeePlan
from fee_econ.time_axis import DAY


class PlanAdvice(Planner):
    """Judges the plan for the held-out periods, and advises the simple schedule."""

    @cached_property
    def _judgement(self) -> Judgement | None:
        if self.plan is None:
            return None
        strong = self.model.checks_strength
        return Judgement(self.plan, lambda: self.best, self.worthwhile, known_strong=strong)

    @cached_property
    def final(self) -> FeePlan | None:
        return None if self._judgement is None else self._judgement.posted

    @property
    def _advised(self) -> FeePlan:
        """What is advised, in the held-out periods."""
        assert self._judgement is not None
        return self._judgement.steadied or self._judgement.plan

    @property
    def decision(self) -> str:
        if self._judgement is None:
            return "keep"
        passed = all(check.passed for check in (*self._standing, *self._returns))
        return self._judgement.decision if passed else "pilot"

    @property
    def _returns(self) -> list[Check]:
        loss, judgement = self.model.lasting_loss, self._judgement
        if loss is None or judgement is None or loss.source == "stated":
            return []
        return [people.return_check(loss, judgement.decision == "reallocate")]

    @property
    def _doubts_the_future(self) -> bool:
        """Whether the lasting loss is what is least well known."""
        if (loss := self.model.lasting_loss) is None or self._too_brief:
            return False
        at_once = self.model.fit.std_error**2 - loss.std_error**2
        return loss.std_error**2 + loss.doubt**2 > at_once

    @cached_property
    def _standing(self) -> list[Check]:
        if self._judgement is None or self._judgement.decision != "reallocate" or not self.simple:
            return []
        return list(standing(self._history, self.simple.plan))

    @property
    def _too_brief(self) -> bool:
        return not all(check.passed for check in self._standing)

    def _pilot_shape(self) -> dict[str, Any]:
        shape = super()._pilot_shape()
        day = self._history.time_axis.periods_in(DAY) if self._too_brief else 1
        return shape | {"hold": max(shape["hold"], day)}

    def experiment(self, *, trust_fit: bool) -> Any:
        if self._doubts_the_future:
            return None
        return super().experiment(trust_fit=trust_fit and not self._too_brief)

    @property
    def _signed(self) -> bool:
        """Whether all of the data shows that a higher fee lowers orders."""
        return self.model.semi_elasticity(self.model.level)[1].high < 0

    def checks(self) -> Iterator[Check]:
        if (judgement := self._judgement) is not None and not self.model.checks_strength:
            fault = ""
            if judgement.decision == "pilot":
                iv = self.model.question.econometrics.fit
                weak = iv is not None and bool(iv.first_stage.is_weak)
                fault = wording.on_imprecision(
                    judgement.weakest, self.worthwhile, signed=self._signed, weak=weak
                )
            yield Check.of(
                "precision",
                not fault,
                judgement.signal_to_noise,
                1.0,
                fine="The evidence is precise enough to decide (the figure is how many times wider "
                "the intervals could be).",
                fault=fault,
            )
        yield from (*self._standing, *self._returns)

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
        if self._too_brief:
            return headlines.TOO_BRIEF
        loss, quoted = self.model.lasting_loss, self._better_mean
        if self.decision == "pilot":
            text = headlines.undecided(quoted, signed=self._signed)
        elif self.decision == "keep":
            text = headlines.keep(self.plan, quoted, self.model.stays_within_tested)
        else:
            assert self.simple is not None
            text = headlines.charge(self.simple, self._advised, quoted)
            quoted = headlines.quoted_plan(self.simple, self._advised)
        if quoted is not None and (loss or self.model.sees_first_weeks):
            return f"{text} {people.how_long(loss, quoted)}"
        measured = loss is not None and loss.loss > 0 and loss.source != "stated"
        return "Customers come back less after a higher fee. " * measured + text

    def reasons(self) -> Iterator[str]:
        if self._judgement is None:
            yield from (self.obstacle, *self.model.findings(None))
            return
        plan = self._judgement.plan
        yield from self.model.findings(plan)
        if self._too_brief:
            return
        yield from wording.on_plan(plan, self._history.time_axis)
        yield from wording.on_retest(plan)
        if self._judgement.unsure_schedule is not None:
            yield wording.on_unsure_schedule(self._judgement.unsure_schedule)
        if self.decision == "reallocate" and self.simple is not None:
            yield from self.model.on_advised(plan)
            yield from wording.on_simplicity(self.simple)
            yield from wording.on_lost_orders(plan, self.model.lasting_loss is not None)
        if self._judgement.ceiling is not None:
            yield wording.on_ceiling(self._judgement.ceiling)
        if self._better_mean is not None:
            yield wording.on_free_mean(self._better_mean)
        elif self.decision == "keep" and self.is_unconstrained:
            yield from wording.on_untried_fees(self.with_free_mean or plan)

    def figures(self) -> list[tuple[str, str]]:
        assert self.simple is not None and self.plan is not None
        plan = headlines.quoted_plan(self.simple, self._advised)
        figures = [
            ("revenue", wording.revenue_change(plan)),
            ("orders", wording.order_change(plan)),
        ]
        first = "revenue in the first week", wording.of_revenue(plan, plan.first_week_gain, "+")
        return [*figures, *[first] * (plan.first_week_gain != plan.gain)]

    def on_experiment(self, design: Any) -> str:
        return people.TEST_BY_CUSTOMER if self._doubts_the_future else wording.on_pilot(design)
