"""Tests whether a fitted response lacks a term, at far less cost than fitting it again."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fee_econ.arrays import Floats, Ints
from fee_econ.estimators.response.likelihood import Outcome
from fee_econ.estimators.response.model import CodedRows, ResponseModel
from fee_econ.estimators.response.terms import Coefficients, ModelTerm, predictor, total
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY_SECONDS

_FEWEST_GROUPS = 10


def days_or_periods(panel: MarketPanel) -> Ints:
    """Each row's day, if periods are shorter than that, and otherwise its period."""
    axis = panel.time_axis
    return axis.days if axis.dated and (axis.step or 0) < DAY_SECONDS else panel.periods


class NetColumn(NamedTuple):
    """A new `column`, what the model's terms leave of it, and the coefficients that mimic it."""

    column: Floats
    net: Floats
    mimic: Coefficients


class ScoreTests:
    """The weighted least squares problem that a fit ended on."""

    def __init__(
        self, model: ResponseModel, rows: CodedRows, terms: Sequence[ModelTerm], outcome: Outcome
    ) -> None:
        self.model, self.rows, self.panel, self._terms = model, rows, rows.labels.panel, terms
        fitted = model.last.estimate
        mean, derivative = outcome.moments(model.link, fitted.predictor)
        variance = fitted.noise.variance(outcome, mean, derivative)
        self.weights = outcome.weights * derivative**2 / variance
        self.residuals = (outcome.values - mean) / derivative
        self.slope = total(terms, fitted.coefficients, "slope", len(mean))
        self._multipliers = rows.multipliers(self.panel.fees)

    def netted(self, column: Floats) -> NetColumn:
        """`column` against the model's terms, each shrunk as it was in the fit."""
        posterior, weighted = self.model.last.estimate.posterior, self.weights * column
        by_role = {role: weighted * by for role, by in self._multipliers.items()}
        sums = posterior.layout.pack({t.name: t.accumulate(by_role[t.role]) for t in self._terms})
        mimic = posterior.layout.unpack(posterior.times(sums))
        net = column - predictor(self._terms, mimic, self._multipliers)
        of_fee = {term.name: mimic[term.name] for term in self._terms if term.role != "level"}
        return NetColumn(column, net, of_fee)

    def inflation(self, net: Floats, residuals: Floats) -> float:
        """How far shocks that periods, days or markets share raise the variance of a score."""
        scores, panel = self.weights * net * residuals, self.panel
        assumed, found = float(self.weights @ net**2), 0.0
        groupings = [panel.periods, days_or_periods(panel)]
        groupings += [panel.markets] * bool(panel.markets.max() >= panel.periods.max())
        for groups in groupings:
            if len(sums := np.bincount(groups, scores)) >= _FEWEST_GROUPS:
                found = max(found, float(sums @ sums))
        return max(found / assumed, 1.0) if assumed > 0 else 1.0
