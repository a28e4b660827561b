"""The decision, and the words that go with it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from fee_econ import limits
from fee_econ.analysis import customer_tests, headlines, pilots
from fee_econ.analysis.advice import Advice
from fee_econ.analysis.loading import read_options
from fee_econ.analysis.models.base import DecisionModel
from fee_econ.analysis.notes import optional
from fee_econ.checks import Check
from fee_econ.data.orders.notices import Notice
from fee_econ.errors import in_flags
from fee_econ.experiments.customers.design import CustomerDesign
from fee_econ.experiments.pilots.readout import PilotReadout
from fee_econ.progress import step

_AS_IS = "If the file is right as it is, add --as-is."
_COUNTED = "Nothing suggests that orders or amounts are counted wrongly."


class Verdict:
    """Weighs the checks on the file, then those on the model, and then the evidence for a gain."""

    def __init__(self, model: DecisionModel, advice: Advice, readout: PilotReadout | None) -> None:
        self.model, self.advice, self.readout = model, advice, readout
        self._notices = model.question.inputs.notices
        self._stopping = [notice for notice in self._notices if self._stops(notice)]
        self._miscounted = any(notice.kind != "posted_unknown" for notice in self._stopping)

    def _stops(self, notice: Notice) -> bool:
        model = self.model
        if model.settings["as_is"]:
            return False
        if notice.kind == "posted_unknown":
            # Another instrument can do without the posted fee.
            return model.panel.fee in model.panel.instruments and model.needs_posted_fee
        return notice.serious

    def _file_checks(self) -> Iterator[Check]:
        if not any(notice.serious for notice in self._notices) and not self._stopping:
            yield Check("counting", True, _COUNTED)
        for notice in self._notices:
            if notice.serious or self._stops(notice):
                share, limit = (
                    (notice.share, limits.SERIOUS_SHARE) if notice.share else (None, None)
                )
                passed = not self._stops(notice)
                yield Check(notice.kind, passed, notice.message, share, limit, notice.flag)

    @cached_property
    def _validity(self) -> list[Check]:
        """The checks on whether the model is wrong, as against imprecise."""
        # Whatever a model finds in miscounted orders is no finding.
        of_model = () if self._stopping and self.model.fit is not None else self.model.checks
        return [*self._file_checks(), *pilots.checks(self.readout), *of_model]

    @property
    def _valid(self) -> bool:
        return all(check.passed for check in self._validity)

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """Every check that was made. The `decision` is a pilot if and only if one failed."""
        return (*self._validity, *(self.advice.checks() if self._valid else ()))

    @cached_property
    def decision(self) -> str:
        """``"reallocate"``, ``"keep"`` or ``"pilot"``."""
        with step("weighing the evidence"):
            return self.advice.decision if self._valid else "pilot"

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """The reasons, if any, why the data cannot answer."""
        return tuple(in_flags(check.doubt) for check in self.checks if not check.passed)

    @property
    def _waiting(self) -> bool:
        """Whether a pilot is running as it should, and has not settled the question yet."""
        sound = not self._stopping and all(check.passed for check in pilots.checks(self.readout))
        return self.decision == "pilot" and sound and pilots.is_running(self.readout)

    @cached_property
    def pilot(self) -> Any:
        """The experiment to run, unless the file must be put right first or one is running."""
        if self.decision != "pilot" or self._miscounted or self.model.unusable or self._waiting:
            return None
        return self.advice.experiment(trust_fit=self._valid)

    @cached_property
    def customer_design(self) -> CustomerDesign | None:
        """The test by customer that could replace the `pilot`."""
        inputs, settings = self.model.question.inputs, self.model.settings
        if self.pilot is None or not (settings["customer"] and settings["every"]):
            return None
        with optional("design of a test by customer", self.advice.notes):
            rate = inputs.fees is not None and inputs.fees.kind == "rate"
            options = read_options(settings)
            return customer_tests.beside(self.pilot, inputs.source, settings, options, rate=rate)
        return None

    def _invalid_headline(self) -> str:
        if any(notice.kind == "arms" for notice in self._stopping):
            return headlines.NAME_THE_ARMS
        if self._miscounted:
            return headlines.CHECK_THE_FILE
        return self.advice.if_invalid or headlines.CANNOT_SAY

    def _headline(self) -> str:
        if self._waiting:
            return headlines.STILL_RUNNING
        if not self._valid:
            return self._invalid_headline()
        return self.advice.headline()

    def _reasons(self) -> Iterator[str]:
        if self._miscounted:
            yield from (*self.doubts, _AS_IS)
            return
        yield from pilots.findings(self.readout, self.model.panel)
        if self._waiting:
            return
        yield from self.model.method() if self.model.fit is not None else ()
        yield from self.doubts
        if self.model.unusable:
            return
        yield from self.advice.reasons() if self._valid else ()
        undecided = self.decision == "pilot"
        yield self.advice.on_experiment(self.pilot) if undecided else self.model.assumption
        if self.customer_design is not None:
            yield customer_tests.on_both(self.pilot, self.customer_design)

    @cached_property
    def conclusion(self) -> tuple[str, ...]:
        """A headline, then the sentences that back it."""
        remarks = [notice.message for notice in self._notices if not self._stops(notice)]
        with step("weighing the evidence"):
            return (self._headline(), *map(in_flags, (*self._reasons(), *remarks)))
