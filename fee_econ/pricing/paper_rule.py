"""The counterfactual of Ai, Simchi-Levi and Zhu, kept for replication."""

from __future__ import annotations

from dataclasses import fields
from typing import Protocol, runtime_checkable

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError, SettingError
from fee_econ.estimators.controls import ConditionalMeans, partial_out
from fee_econ.estimators.linear.fee_effect import FeeEffect
from fee_econ.estimators.linear.response import EstimatedResponse
from fee_econ.panel import MarketPanel
from fee_econ.pricing.constraints import Constraints, Problem
from fee_econ.pricing.evidence import ParameterEvidence
from fee_econ.pricing.objective import Objective
from fee_econ.pricing.row_settings import row_numbers
from fee_econ.pricing.solver import solve
from fee_econ.protocols import LinearCurve, Response

PAPER_RULES = {"paper": ("mean_fee",), "paper-bounded": ("mean_fee", "min_fee", "max_fee")}
"""The constraints that each rule takes."""


@runtime_checkable
class StraightLine(Protocol):
    """A fit whose demand is a straight line, as the paper's rule needs."""

    @property
    def panel(self) -> MarketPanel:
        """The training rows."""

    @property
    def means(self) -> ConditionalMeans:
        """Expected price, quantity and fee, given the features."""

    def demand_intercept(self, panel: MarketPanel) -> Floats:
        """The price at which each row's expected demand is zero."""


class _KnownLines:
    """A `Response` that is the same lines at any parameter."""

    estimate, support, notes = 1.0, (-np.inf, np.inf), ()

    def __init__(self, lines: LinearCurve) -> None:
        self._lines = lines

    def interval(self, level: float) -> tuple[float, float]:
        return self.estimate, self.estimate

    def curve(self, parameter: float) -> LinearCurve:
        return self._lines


def paper_fees(
    fit: StraightLine, panel: MarketPanel, rules: Constraints, rule: str
) -> tuple[Floats, Response, str]:
    """The rule's fees, the response that scores them, and what to know about both."""
    given = [
        field.name
        for field in fields(rules)
        if field.name not in PAPER_RULES[rule]
        and (value := getattr(rules, field.name)) is not None
        and not (np.isscalar(value) and value == field.default)
    ]
    if given:
        raise SettingError(f"rule={rule!r} takes no {' or '.join(given)}. Use rule='optimal'.")
    on_panel = partial_out(panel.replace(instruments=[panel.fee]), "robust", None)
    if (effect := FeeEffect.estimate(on_panel)) is None:
        raise EstimationError(
            f"rule={rule!r} estimates the response on the planned rows, where the controls "
            "explain the fee completely. Use rule='optimal'."
        )
    mean = row_numbers(panel, "mean_fee", panel.fee if rules.mean_fee is None else rules.mean_fee)
    intercepts = fit.demand_intercept(panel)
    fees = mean.mean() + (intercepts - intercepts.mean()) / 2
    if rule == "paper-bounded":
        # The feasible fees nearest to the rule's maximise revenue on lines that peak there. The
        # constant keeps those lines above zero, and the fixed mean cancels it.
        peaks = fees + np.abs(fees).max() + np.ptp(fees) + abs(mean.mean())
        lines = ParameterEvidence(panel, _KnownLines(LinearCurve(2 * peaks, 1 + 0 * peaks)), None)
        fees = solve(Problem(lines, Objective(), rules, lines.support), lines.curves).fees
    note = (
        f"Under the paper's rule, {np.mean(fees < 0):.0%} of the fees are negative, and quantities "
        f"may be. Its response, {effect!r}, comes from the rows that it is scored on."
    )
    return fees, EstimatedResponse(fit.panel, fit.means, panel, effect), note
