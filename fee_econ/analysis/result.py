"""`Analysis`: the decision, the plans and fits behind it, and their summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from fee_econ.analysis.records import as_record
from fee_econ.analysis.verdict import Verdict
from fee_econ.checks import as_table
from fee_econ.data.orders.notices import Notice
from fee_econ.data.orders.posted import PostedFees
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary
from fee_econ.errors import EstimationError, in_flags
from fee_econ.estimators.linear.results import IVFit, LinearFit
from fee_econ.experiments.customers.design import CustomerDesign
from fee_econ.experiments.pilots.design import Pilot
from fee_econ.experiments.pilots.readout import PilotReadout
from fee_econ.panel import MarketPanel
from fee_econ.pricing.frontier import Frontier
from fee_econ.pricing.plan import FeePlan

_SOURCES = {
    "calendar": "from the calendar",
    "column": "as the file gives it",
    "recovered": "recovered from the orders",
    "unknown": "unknown",
}


class Analysis(Summarised):
    """What `analyze` found. A part that the data cannot support is None, and `notes` says why.

    Parts that the decision does not need are computed when they are first read.
    """

    def __init__(self, verdict: Verdict, notes: Sequence[str]) -> None:
        self._verdict, self._model, self._advice = verdict, verdict.model, verdict.advice
        self._inputs, self._notes = self._model.question.inputs, tuple(notes)
        self._econometrics = self._model.question.econometrics

    @property
    def decision(self) -> str:
        """``"reallocate"`` for a sure gain, ``"pilot"`` if there are `doubts`, else ``"keep"``."""
        return self._verdict.decision

    @property
    def conclusion(self) -> tuple[str, ...]:
        """The decision in plain language, as a headline and then the sentences that back it."""
        return self._verdict.conclusion

    @property
    def doubts(self) -> tuple[str, ...]:
        """The reasons, if any, why the data cannot answer."""
        return self._verdict.doubts

    @property
    def checks(self) -> pd.DataFrame:
        """One row for each check that was made, by name.

        The columns are ``passed``, the ``figure`` and its ``limit`` where the check has them, a
        ``sentence``, and the ``remedy`` for a failure. Any failure makes the `decision` a pilot.
        """
        return as_table(self._verdict.checks)

    @property
    def level(self) -> float:
        """The confidence level of every interval."""
        return self._model.level

    @property
    def panel(self) -> MarketPanel:
        """The rows that `response` was fitted to, with their ledger."""
        return self._model.panel

    @property
    def posted_fees(self) -> PostedFees | None:
        """Where the posted fees came from. None if the data was a `MarketPanel`."""
        return self._inputs.fees

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What the file seems to hold that the settings did not deal with."""
        return self._inputs.notices

    @property
    def coverage(self) -> pd.DataFrame | None:
        """The ``orders`` of each ``day`` and ``market``, and the share that is ``missing``."""
        return self._inputs.coverage

    @property
    def response(self) -> Any:
        """The fit, on all rows, that the decision rests on."""
        return self._model.fit

    @property
    def response_kind(self) -> str:
        """``"curve"``, ``"change"``, ``"linear"``, ``"deep"``, ``"arms"`` or else ``"custom"``."""
        return self._model.kind

    @property
    def plan(self) -> FeePlan | None:
        """The plan for the held-out periods, from a fit on the earlier ones."""
        return self._advice.plan

    @property
    def plan_ahead(self) -> FeePlan | None:
        """The plan for next week, or the next longer period, from `response`."""
        return self._advice.ahead

    @property
    def schedule(self) -> pd.DataFrame | None:
        """The fees to post in the periods of `plan_ahead`, or the usual ones if those are kept.

        None if the `decision` is a pilot, which has a schedule of its own. After a test by
        customer it lists the arm to ship: one, or one a market if that pays.
        """
        if self.decision == "pilot":
            return None
        own = self._advice.schedule
        return self._to_post(self.plan_ahead) if own is None else own

    @property
    def simple_schedule(self) -> pd.DataFrame | None:
        """`schedule` with the fewest round fees that earn nearly as much, as the headline gives.

        That is one fee, one for each market, or a few bands of hours, as far as those will do.
        """
        simple = self._advice.simple if self.decision == "reallocate" and self.plan_ahead else None
        return self._to_post(simple.plan) if simple else self.schedule

    def _to_post(self, plan: FeePlan | None) -> pd.DataFrame | None:
        if plan is None:
            return None
        fees = plan.fees if self.decision == "reallocate" else plan.observed_fees
        return plan.calendar().assign(**{plan.panel.fee: fees})

    @property
    def arms(self) -> pd.DataFrame | None:
        """The table of a test by customer, indexed by arm.

        For each of its ``customers`` an arm has a ``conversion``, ``orders``, ``fees``, and
        ``revenue``, which counts any margin and commission. For each order it has a ``basket``, a
        ``fee`` and any guardrails. ``gain`` is the settled revenue over the control's, from ``low``
        to ``high``, and ``share`` is the same as a share. ``expected`` is the gain without the luck
        that helps an arm to win. `response` has an interval for every measure, in ``effects``.
        """
        return None if self._inputs.trial is None else self.response.arms

    @property
    def recommended_arm(self) -> Any:
        """The arm to ship, or the control if the `decision` is to keep it. Otherwise None."""
        return None if self.decision == "pilot" else self._advice.arm

    @property
    def customer_design(self) -> CustomerDesign | None:
        """The test by customer that could replace the `pilot`, if a ``customer`` was named."""
        return self._verdict.customer_design

    @property
    def frontier(self) -> Frontier | None:
        """The trade-off between revenue and orders around `plan_ahead`, or else around `plan`."""
        return self._advice.frontier

    @property
    def gains(self) -> pd.DataFrame | None:
        """The result of `gain_by_band` for the held-out periods."""
        return self._advice.gains

    @property
    def pilot(self) -> Pilot | None:
        """The experiment to run, if the `decision` is to run one."""
        return self._verdict.pilot

    @property
    def readout(self) -> PilotReadout | None:
        """What a pilot has shown, if the calendar was its schedule."""
        return self._verdict.readout

    @property
    def fit(self) -> IVFit | None:
        """The paper's IV estimate of the demand curve, from the prices and fees that were paid."""
        return self._econometrics.fit

    @property
    def ols(self) -> LinearFit | None:
        """The naive estimate beside `fit`."""
        return self._econometrics.ols

    @property
    def segments(self) -> pd.DataFrame | None:
        """The IV slope within each market."""
        return self._econometrics.segments

    @property
    def placebos(self) -> pd.DataFrame | None:
        """The result of `placebo_leads` for `fit`."""
        return self._econometrics.placebos

    @property
    def _own_notes(self) -> tuple[str, ...]:
        # Making a plan or a pilot may add a note.
        _ = self.plan, self.pilot, self.customer_design
        of_response = getattr(self.response, "notes", ()) if self.decision != "pilot" else ()
        return (*self._notes, *self._advice.notes, *of_response)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know about every part, the IV estimate included."""
        return tuple(dict.fromkeys((*map(in_flags, self._own_notes), *self.iv_notes)))

    @property
    def iv_notes(self) -> tuple[str, ...]:
        """Those of `notes` that concern the IV estimate alone."""
        return tuple(map(in_flags, self._econometrics.notes))

    @property
    def caveats(self) -> tuple[str, ...]:
        """The notes that bear on the decision and are not in the `conclusion` already."""
        notes = [*self._own_notes, *self._model.caveats]
        notes += self._advice.caveats() if self.decision == "reallocate" else ()
        notes += self.pilot.notes if self.pilot and self.pilot.practical else ()
        new = [
            note
            for note in dict.fromkeys(map(in_flags, notes))
            if not any(note.endswith(said) for said in (*self.conclusion, SIMULATED_NOTE))
        ]
        return (*new, *[SIMULATED_NOTE] * self.panel.simulated)

    @property
    def size(self) -> str:
        """The data's rows, periods and markets in words."""
        return self._model.size

    def summary(self) -> Summary:
        """The conclusion and the main figures."""
        headline, *reasons = self.conclusion
        rows = [("data", self.size)]
        if self.posted_fees is not None:
            rows.append(("posted fee", _SOURCES[self.posted_fees.source]))
        rows += self._advice.figures() if self.decision == "reallocate" else ()
        rows += self._model.figures()
        return Summary(headline, rows, [*reasons, *self.caveats])

    def _summaries(self) -> Iterator[Summary]:
        yield self.summary()
        if not self._model.figures() and (rows := list(self._econometrics.figures())):
            yield Summary(
                "For reference, the paper's IV estimate, which did not decide this:", rows
            )

    def __repr__(self) -> str:
        return "\n\n".join(self._summaries())

    def _repr_html_(self) -> str:
        return "".join(summary._repr_html_() for summary in self._summaries())

    def plan_tables(self) -> dict[str, pd.DataFrame]:
        """The plan as sheets for `write_table`. ``recommended_fee`` follows the `decision`."""
        if (plan := self.plan) is None:
            raise EstimationError(f"There is nothing to export. No plan: {self._advice.obstacle}")
        advised = plan.fees if self.decision == "reallocate" else plan.observed_fees
        sheets = {
            "plan": plan.to_frame().assign(recommended_fee=advised),
            "schedule": plan.schedule,
            "next week": self.schedule,
            "simple schedule": self.simple_schedule,
        }
        words = dict.fromkeys((*self.conclusion, *plan.notes, *self.notes))
        sheets["conclusion"] = pd.DataFrame({"conclusion": list(words)})
        return {name: sheet for name, sheet in sheets.items() if sheet is not None}

    def to_dict(self) -> dict[str, Any]:
        """The results as JSON-ready values. An infinite end of an interval is None."""
        return as_record(self, self._model)
