"""The decision, and the words that go with it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

from fee_econ.analysis import pilots, wording
from fee_econ.analysis.notes import in_flags
from fee_econ.analysis.planning import Planner
from fee_econ.data.orders.notices import Notice
from fee_econ.experiments.pilots.design import Pilot
from fee_econ.experiments.pilots.readout import PilotReadout
from fee_econ.pricing.plan import FeePlan


class Verdict:
    """Weighs the notices on the file, the doubts about the model, and the plan's gain, in turn."""

    def __init__(
        self, planner: Planner, notices: Sequence[Notice], readout: PilotReadout | None
    ) -> None:
        self.planner, self.model, self.readout = planner, planner.model, readout
        self.level: float = planner.settings["level"]
        self._stopping = [notice for notice in notices if self._stops(notice)]
        self._remarks = [notice.message for notice in notices if not self._stops(notice)]
        self._miscounted = any(notice.kind != "posted_unknown" for notice in self._stopping)

    def _stops(self, notice: Notice) -> bool:
        settings, panel = self.planner.settings, self.model.panel
        if settings["as_is"]:
            return False
        if notice.kind == "posted_unknown":
            # Another instrument, or the released straight line, can do without the posted fee.
            return panel.fee in panel.instruments and self.model.kind != "linear"
        return notice.serious

    def _judge(self, plan: FeePlan) -> str:
        if self.model.kind == "linear":
            sure = plan.response_is_signed and plan.revenue_interval(self.level).low > 0
            return "reallocate" if sure else "keep"
        return plan.decision(self.planner.worthwhile)

    @cached_property
    def _ruled_out(self) -> FeePlan | None:
        """The plan ahead, if it rules out a gain that a few noisy held-out periods could not."""
        plan, worthwhile = self.planner.plan, self.planner.worthwhile
        if plan is None or self._judge(plan) != "pilot" or not plan.response_is_signed:
            return None
        if (ahead := self.planner.ahead) is None or ahead.decision(worthwhile) == "pilot":
            return None
        most = ahead.revenue_interval(self.level).high
        return ahead if most < worthwhile * abs(ahead.observed_revenue) else None

    @cached_property
    def _invalid(self) -> tuple[str, ...]:
        """Why the model may be wrong, as against imprecise."""
        # Whatever a model finds in miscounted orders is no finding.
        found = () if self._stopping and self.model.fit is not None else self.model.doubts
        return (
            *(notice.message for notice in self._stopping),
            *pilots.doubts(self.readout),
            *found,
        )

    @cached_property
    def decision(self) -> str:
        """``"reallocate"``, ``"keep"`` or ``"pilot"``."""
        if self._invalid:
            return "pilot"
        plan = self.planner.plan
        return "keep" if plan is None or self._ruled_out else self._judge(plan)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """The reasons, if any, why the data cannot answer."""
        if self._invalid or self.decision != "pilot" or (plan := self.planner.plan) is None:
            return self._invalid
        return (wording.on_imprecision(plan, self.planner.worthwhile),)

    @property
    def _waiting(self) -> bool:
        """Whether a pilot is running as it should, and has not settled the question yet."""
        sound = not self._stopping and not any(pilots.doubts(self.readout))
        return self.decision == "pilot" and sound and pilots.is_running(self.readout)

    @cached_property
    def pilot(self) -> Pilot | None:
        """The experiment to run, unless the file must be put right first or one is running."""
        if self.decision != "pilot" or self._miscounted or self.model.unusable or self._waiting:
            return None
        plan = self.planner.plan
        return self.planner.pilot(
            trust_fit=not self._invalid and bool(plan and plan.response_is_signed)
        )

    @cached_property
    def better_level(self) -> FeePlan | None:
        """The plan with a free mean, if it is a clear gain that holding the mean forgoes."""
        if self._invalid or (free := self.planner.with_free_mean) is None:
            return None
        assert self.planner.plan is not None
        held = self.planner.plan.fees if self.decision == "reallocate" else free.observed_fees
        clear = free.gain_over(held[-len(free.fees) :], self.level).low > 0
        return free if clear and wording.changes_level(free) else None

    def _headline(self) -> str:
        if self._waiting:
            return wording.STILL_RUNNING
        if self._invalid:
            return wording.CHECK_THE_FILE if self._miscounted else wording.CANNOT_SAY
        if (plan := self.planner.plan) is None:
            return wording.NO_PLAN
        if self.decision == "pilot":
            return wording.undecided_headline(plan, self.better_level)
        if self.decision == "keep" and self.model.kind == "linear":
            return wording.KEEP
        if self.decision == "keep":
            return wording.keep_headline(self.better_level)
        return wording.gain_headline(plan, self.better_level)

    def _evidence(self) -> Iterator[str]:
        """What a model that passed its checks found."""
        if (plan := self.planner.plan) is None:
            yield self.planner.obstacle
        yield from wording.on_response(self.model, self.level)
        if plan is not None and self.model.kind == "deep":
            yield wording.on_elasticity(plan)
        if plan is not None:
            yield from wording.on_plan(plan)
            yield from wording.on_gain(plan) if self.decision == "reallocate" else ()
        if self._ruled_out is not None:
            yield wording.on_ceiling(self._ruled_out)
        if self.better_level is not None:
            yield wording.on_level(self.better_level)
        elif plan is not None and self.decision == "keep" and self.planner.is_unconstrained:
            yield from wording.on_untried_fees(plan)

    def _reasons(self) -> Iterator[str]:
        if self._miscounted:
            yield from (*self.doubts, wording.AS_IS)
            return
        yield from pilots.findings(self.readout, self.model.panel)
        if self._waiting:
            return
        yield from wording.on_history(self.model)
        yield from self.doubts
        if self.model.unusable:
            return
        yield from () if self._invalid else self._evidence()
        if self.decision == "pilot":
            yield wording.on_pilot(self.pilot)
        else:
            # A pilot that did not run as designed is a doubt, and never gets this far.
            yield wording.assumption(self.model, randomised=self.readout is not None)

    @cached_property
    def conclusion(self) -> tuple[str, ...]:
        """A headline, then the sentences that back it."""
        return (self._headline(), *map(in_flags, self._reasons()), *self._remarks)
