"""A test by customer as a model: its arms are compared as they were assigned."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fee_econ.analysis.arm_advice import ArmAdvice
from fee_econ.analysis.models.base import DecisionModel, Plot, Question
from fee_econ.analysis.wording import counted, percent
from fee_econ.display import Summary
from fee_econ.experiments.customers.readout import ArmReadout
from fee_econ.panel import MarketPanel

# Faults that a user who knows their cause may decide in spite of.
_WAIVED = ("crossing", "all_assigned", "balance", "arm_coverage")


class ArmModel(DecisionModel):
    """Needs no curve of demand. Its `panel` has one row an arm."""

    kind = "arms"
    advice: ArmAdvice
    fit: ArmReadout

    def __init__(self, question: Question) -> None:
        super().__init__(question, None)
        assert question.inputs.trial is not None
        self.trial = question.inputs.trial

    @cached_property
    def panel(self) -> MarketPanel:
        return self.question.inputs.panel

    def run(self) -> None:
        self.fit = ArmReadout(self.trial, self.level, self.settings["guardrails"])
        waived = _WAIVED if self.settings["as_is"] else ()
        self.checks = [c._replace(passed=c.passed or c.name in waived) for c in self.fit.checks()]
        self.advice = ArmAdvice(self.fit, self.settings, self.checks)

    @property
    def size(self) -> str:
        trial = self.trial
        noun = "buyer" if not trial.sized else "customer" if trial.followed else "visitor"
        parts = [counted(int(self.fit.customers.sum()), noun), counted(len(trial.names), "arm")]
        parts += [counted(trial.days, "day" if trial.dated else "period")] * trial.timed
        return f"{', '.join(parts)} ({counted(trial.ledger.removed, 'input row')} removed)"

    def method(self) -> Iterator[str]:
        trial, outcomes = self.trial, self.fit.outcomes
        if kinds := trial.strata[2]:
            yield f"Since their shares differ, arms are compared by {' and '.join(kinds)}."
        if trial.before:
            yield "Each customer's orders before the test are used to cut noise (CUPED)."
        if outcomes.huge and self.fit.compared:
            arm, plain = self.advice.leader, outcomes.whole("revenue", damped=False)
            yield (
                "Scaled down to the 99th percentile of buyers: "
                f"{counted(outcomes.huge, 'customer')} of over five times that size. Counted in "
                f"full, {trial.label(arm)} changes revenue by {percent(plain[arm].share, '+')} "
                "over the whole test."
            )

    @property
    def assumption(self) -> str:
        return (
            "This assumes that one arm does not affect another. Where they share couriers or "
            "stock, orders that one gives up ease the other's, and the gain is biased. A "
            "switchback, in which a whole market's fee changes at once, is the remedy."
        )

    def figures(self) -> list[tuple[str, str]]:
        return list(self.fit.summary().rows)

    @property
    def caveats(self) -> tuple[str, ...]:
        return (*self.trial.notes, *self.fit.summary().notes)

    def summary(self) -> Summary:
        return Summary("", [])

    def record(self) -> dict[str, Any]:
        fit = self.fit
        slope = {"semi_elasticity": fit.semi_elasticity, "std_error": fit.std_error}
        return slope | {
            "conf_int": fit.conf_int(self.level),
            "control": fit.control,
            "repeated_looks": fit.repeated_looks,
            "effects": fit.effects.reset_index(),
            "weekly": fit.weekly,
        }

    def plots(self) -> Iterator[Plot]:
        fit, simulated = self.fit, {"simulated": self.panel.simulated}
        if fit.compared:
            yield Plot("What each arm earns, with its interval", "plot_arms", (fit,), simulated)
        if np.unique(fit.weekly["first_day"]).size > 1:
            caption = "Each arm's gain, week by week"
            yield Plot(caption, "plot_weekly_gain", (fit,), simulated, "Week by week")
