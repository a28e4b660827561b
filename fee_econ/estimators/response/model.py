"""One outcome's response to the fee, fitted in two passes.

The first pass gives each row a rough level and slope. The second adds what can only be said in
their terms: sensitivity that varies with volume, curvature in step with the slope, and orders that
the previous period's fee put off.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError
from fee_econ.estimators.response.baseline import net_of
from fee_econ.estimators.response.curves import FeeAxis, RowCurves
from fee_econ.estimators.response.design import SEGMENTS, Choices, ResponseDesign
from fee_econ.estimators.response.likelihood import Link, Outcome
from fee_econ.estimators.response.links import instants
from fee_econ.estimators.response.posterior import CoefficientLayout
from fee_econ.estimators.response.segments import Labels
from fee_econ.estimators.response.shrinkage import LARGE, Hyperparameters, ShrunkEstimate, estimate
from fee_econ.estimators.response.terms import (
    MAIN_SLOPE,
    Coefficients,
    ModelTerm,
    Multipliers,
    Prior,
    total,
)
from fee_econ.panel import MarketPanel

CARRY, CONTROL, CHANGE = "carry-over", "first-stage residual", "change in sensitivity"
# On the log link, a straight line has a bend of -1/2 the squared slope, and a logit less.
_BEND_WITH_SLOPE = Prior(0.4)
_CARRY = Prior(0.25, may_be_zero=True)
_VOLUME = replace(SEGMENTS, spread=0.04)
_MOST_ARRIVING = 4.0
_RECENT_SHARE, _ROWS_A_SHARED_LEVEL = 0.1, 500
# An additive slope leans on the quietest rows, and is overconfident if it is the wrong link. So it
# is tried only where there is a clear effect to explain, and must be clearly better.
_MOST_EMPTY_COUNTS, _MOST_EMPTY_AMOUNTS = 0.05, 0.25
_CLEAR_SLOPE, _ADDITIVE_HANDICAP = 3.0, 6.0


@dataclass(frozen=True, eq=False)
class FittedPass:
    """One pass's estimate, and each level effect's recent mean by market, for new levels."""

    estimate: ShrunkEstimate
    recent: Mapping[str, Floats]

    @classmethod
    def of(cls, fitted: ShrunkEstimate, rows: CodedRows) -> FittedPass:
        """The stage for an estimate on these training rows."""
        periods, markets = rows.labels.panel.periods, rows.markets
        late = (periods >= (1 - _RECENT_SHARE) * periods.max()) | (rows.labels.panel.time is None)
        # A market with no recent row falls back on all of its rows.
        weights = late + 1e-9
        recent = {}
        for term in rows.terms:
            if term.role == "level" and term.codes is not None:
                sums = np.bincount(markets, weights * term.apply(fitted.coefficients[term.name]))
                by_market = sums / np.bincount(markets, weights)
                recent[term.name] = np.append(by_market, sums.sum() / weights.sum())
        return cls(fitted, recent)

    def level(self, rows: CodedRows) -> Floats:
        """Each row's predictor at its usual fee."""
        level = total(rows.terms, self.estimate.coefficients, "level", len(rows.markets))
        for term in rows.terms:
            if term.name in self.recent and term.codes is not None:
                new = term.codes < 0
                level[new] += self.recent[term.name][rows.markets[new]]
        return level


class CodedRows:
    """Any panel's rows as a design sees them.

    `strength` is each row's sensitivity as a multiple of the fit's mean one: at the row's own time,
    or at the fit's last if they are taken to be `now`.
    """

    def __init__(self, design: ResponseDesign, labels: Labels, *, now: bool = False) -> None:
        self.design, self.labels, self.terms = design, labels, design.terms(labels)
        self.markets = design.markets.factor.codes(labels)
        previous = labels.panel.previous_rows(design.step) if design.choices.carry_over else None
        if previous is not None and (previous < 0).all():
            previous = None
        lowest, usual, highest = design.markets.of_rows(labels)
        self.axis = FeeAxis(lowest, usual, highest, design.scale, previous)
        self.change = design.choices.change
        self.path: Floats = np.zeros(1)
        self.strength: Floats = np.ones(1)
        if self.change is not None:
            times = None if now else instants(labels.panel)
            self.path = self.change.path(np.full(1, np.inf) if times is None else times)
            self.strength = 1 + self.change.size * self.path
        # Whether moving and waiting grow with sensitivity can hardly be told, so they go halfway.
        self.link_strength = (1 + self.strength) / 2
        self.before: RowCurves | None = None

    @cached_property
    def net_distances(self) -> Floats:
        """The training rows' fees on the model's scale, less what the fixed effects explain."""
        codes = [factor.codes(self.labels) for factor in self.design.baseline.fixed]
        return net_of(self.axis.distance(self.labels.panel.fees), codes)

    def curves(
        self, terms: Sequence[ModelTerm], coefficients: Coefficients, link: Link, level: Floats
    ) -> RowCurves:
        """The curves of these terms and coefficients."""
        kinks, roles = self.design.kinks, {term.role for term in terms} - {"level"}
        parts = {role: total(terms, coefficients, role, len(level)) for role in roles}
        strength = self.strength + self.path * coefficients.get(CHANGE, 0.0)
        return RowCurves(
            self.axis,
            link,
            level,
            parts["slope"] * strength,
            parts["bend"] * self.strength**2 if "bend" in parts else None,
            parts["carry"] * self.strength if "carry" in parts else None,
            None if kinks is None else (kinks, coefficients["kinks"]),
            self.before,
        )

    def follow_curve(self, first: FittedPass, link: Link) -> None:
        """Let the orders that are put off be those lost along the first pass's curves."""
        if (previous := self.axis.previous) is not None:
            curves = self.curves(self.terms, first.estimate.coefficients, link, first.level(self))
            self.before = curves.take(np.where(previous < 0, np.arange(len(previous)), previous))

    def multipliers(self, fees: Floats) -> Multipliers:
        """What each role is multiplied by at these fees."""
        axis, ones, strength = self.axis, np.broadcast_to(1.0, len(fees)), self.strength
        put_off = self.before.along if self.before else axis.distance
        return {
            "level": ones,
            "slope": strength * axis.distance(fees),
            "bend": strength**2 * axis.square(fees),
            "kink": ones,
            "carry": strength * put_off(axis.earlier(fees)),
        }

    def second_terms(self, first: FittedPass, link: Link, typical: float) -> list[ModelTerm]:
        """The terms that rest on the first pass. `typical` is the volume of the usual row."""
        choices, previous, terms = self.design.choices, self.axis.previous, []
        volume = np.maximum(link.rate(first.level(self)), 1e-3 * typical)
        slope = total(self.terms, first.estimate.coefficients, "slope", len(volume))
        # The orders lost to a unit of fee, and the predictor's change for one more order.
        per_order = np.full(len(volume), 1 / link.unit) if link.additive else 1 / volume
        lost = -slope / per_order
        if choices.shape == "auto" and choices.vary_by != ():
            ratio = np.clip(volume / typical, 0.1, 10)
            other_link = ratio - 1 if link.additive else np.minimum(1 / ratio, 5) - 1
            columns = np.column_stack([np.log(ratio), other_link])
            terms += [ModelTerm.of_columns("slope by volume", "slope", columns, _VOLUME)]
        if choices.curved:
            steepness = -slope * np.clip(lost / volume, -1, 1)
            terms += [ModelTerm.of_columns("bend with slope", "bend", steepness, _BEND_WITH_SLOPE)]
        if previous is not None:
            capped = np.minimum(1, _MOST_ARRIVING * volume / volume[previous])
            arriving = np.where(previous < 0, 0.0, lost[previous] * capped * per_order)
            terms += [ModelTerm.of_columns(CARRY, "carry", arriving, _CARRY)]
        return terms


def _rough_rates(outcome: Outcome, terms: Sequence[ModelTerm], fees: Floats | None) -> Floats:
    """Positive starting values, by scaling to the totals of each fixed effect.

    Given the net `fees` of a large panel, they also follow those, the controls and shared shocks.
    """
    values, unit = np.abs(outcome.values), outcome.unit
    mean, cushion = unit * outcome.exposure, 0.1 * values.mean()
    columns = [] if fees is None else [fees]
    for term in (term for term in terms if term.role == "level"):
        shared = fees is not None and term.size * _ROWS_A_SHARED_LEVEL < len(values)
        if term.codes is not None and (shared or not term.prior.learned):
            ratios = (term.accumulate(values) + cushion) / (term.accumulate(mean) + cushion)
            mean = mean * ratios[term.codes]
        elif term.values is not None and shared:
            columns += list(term.values.T)
    for column in filter(np.any, columns):
        slope = column @ (values - mean) / (column**2 @ mean)
        mean = mean * np.exp(np.clip(slope * column, -1, 1))
    return mean / outcome.exposure


def _in_errors(fitted: ShrunkEstimate, name: str) -> float:
    return fitted.coefficients[name].item() / fitted.posterior.covariance(name).item() ** 0.5


def _links(outcome: Outcome, choices: Choices, start: Hyperparameters | None) -> list[Link]:
    if choices.shape == "additive" or (outcome.values < 0).any():
        return [Link(True, outcome.unit)]
    if start is not None and choices.shape == "auto":
        return [Link(start.additive, outcome.unit)]
    counts = (outcome.values == outcome.values.round()).all()
    most_empty = _MOST_EMPTY_COUNTS if counts else _MOST_EMPTY_AMOUNTS
    sparse = outcome.truncated or np.mean(outcome.values == 0) > most_empty
    both = choices.shape == "auto" and choices.detailed and not sparse
    return [Link(additive, outcome.unit) for additive in (False, True)[: 1 + both]]


@dataclass(frozen=True, eq=False)
class ResponseModel:
    """A fitted response. Without a second pass, `first` and `last` are the same.

    If it `puts_off`, orders clearly carry over to the next period. Its `last_draws` are kept,
    since they serve for any rows.
    """

    design: ResponseDesign
    link: Link
    first: FittedPass
    last: FittedPass
    typical: float
    puts_off: bool = False
    last_draws: dict[tuple, list[Coefficients]] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        panel: MarketPanel,
        outcome: Outcome,
        choices: Choices,
        start: Hyperparameters | None = None,
        control: Floats | None = None,
    ) -> tuple[ResponseModel, CodedRows, list[ModelTerm]]:
        """The model, its training rows, and all its terms on them.

        `control` is a column that is a control in training alone.
        """
        labels = Labels(panel)
        design = ResponseDesign.learn(labels, choices)
        rows, blocks = CodedRows(design, labels), design.blocks(labels)
        multipliers = rows.multipliers(panel.fees)
        terms = [*rows.terms, *design.kink_terms(panel.fees)]
        if control is not None:
            terms += [ModelTerm.of_columns(CONTROL, "level", control / design.scale, Prior())]
        # Given what an earlier fit learned, one step is enough for a large panel's first pass.
        rough = start is not None and choices.detailed and len(panel) > LARGE
        rates = _rough_rates(outcome, terms, rows.net_distances if rough else None)
        layout = CoefficientLayout(terms, blocks)
        attempts: list[tuple[Link, ShrunkEstimate]] = []
        for link in _links(outcome, choices, start):
            try:
                guess = link.predictor(rates)
                fitted = estimate(
                    terms, multipliers, layout, outcome, link, guess, start, rough=rough
                )
            except EstimationError:
                if not attempts:
                    raise
            else:
                attempts.append((link, fitted))
                if abs(_in_errors(fitted, MAIN_SLOPE)) < _CLEAR_SLOPE:
                    break
        link, fitted = min(attempts, key=lambda a: a[1].loss + _ADDITIVE_HANDICAP * a[0].additive)
        first = FittedPass.of(fitted, rows)
        volume = np.maximum(link.rate(first.level(rows)), 1e-9 * link.unit)
        typical = float(np.exp(np.average(np.log(volume), weights=volume)))
        more = rows.second_terms(first, link, typical) if choices.detailed else []
        if not more and not rough:
            return cls(design, link, first, first, typical), rows, terms
        terms += more
        # Only the last posterior is used, and each may take hundreds of megabytes.
        fitted = replace(fitted, posterior=None)  # type: ignore[arg-type]
        first, attempts = replace(first, estimate=fitted), []
        spreads = {**(start.spreads if start else {}), **fitted.spreads}
        start = Hyperparameters(link.additive, spreads, fitted.noise.parts)
        layout = CoefficientLayout(terms, blocks)
        fitted = estimate(
            terms, multipliers, layout, outcome, link, fitted.predictor, start, final=True
        )
        # Following the curve doubles the cost of a plan, so it waits for a clear carry-over.
        if puts_off := CARRY in fitted.coefficients and _in_errors(fitted, CARRY) > _CLEAR_SLOPE:
            rows.follow_curve(first, link)
            start = Hyperparameters(link.additive, fitted.spreads, fitted.noise.parts)
            multipliers = rows.multipliers(panel.fees)
            fitted = estimate(
                terms, multipliers, layout, outcome, link, fitted.predictor, start, final=True
            )
        return cls(design, link, first, FittedPass.of(fitted, rows), typical, puts_off), rows, terms

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The link, the spreads and the noise that were learned."""
        fitted = self.last.estimate
        return Hyperparameters(self.link.additive, dict(fitted.spreads), list(fitted.noise.parts))

    def on(self, panel: MarketPanel, *, now: bool = False) -> RowModel:
        """The model for the rows of `panel`; with the latest sensitivity in all, if `now`."""
        rows = CodedRows(self.design, Labels(panel), now=now)
        if self.puts_off:
            rows.follow_curve(self.first, self.link)
        return RowModel(self, rows)


class RowModel:
    """A model on some rows, which gives their curves for any coefficients."""

    def __init__(self, model: ResponseModel, rows: CodedRows) -> None:
        self.model, self.rows, self._level = model, rows, model.last.level(rows)
        terms = rows.terms
        if model.last is not model.first:
            terms = [*terms, *rows.second_terms(model.first, model.link, model.typical)]
        fitted = model.last.estimate.coefficients
        self._terms = [term for term in terms if term.role != "level" and term.name in fitted]
        self.estimate = self.curves(fitted)

    def curves(self, coefficients: Coefficients) -> RowCurves:
        """The curves with these coefficients for the fee, at the estimated level."""
        return self.rows.curves(self._terms, coefficients, self.model.link, self._level)

    def sampled(self, n: int, seed: int, stream: int, widen: float = 1.0) -> list[Coefficients]:
        """`n` draws of the fee's coefficients, with their errors multiplied by `widen`."""
        fitted, kept = self.model.last.estimate, self.model.last_draws
        names = [term.name for term in self._terms] + ["kinks"] * ("kinks" in fitted.coefficients)
        if (key := (n, seed, stream, widen, *names)) not in kept:
            rng, posterior = np.random.default_rng(seed).spawn(stream + 1)[-1], fitted.posterior
            errors = posterior.deviations(n, rng)
            at = posterior.layout.positions
            draws = {k: fitted.coefficients[k][:, None] + widen * errors[at[k]] for k in names}
            for term in self._terms:
                if term.codes is not None:
                    unseen = fitted.spreads[term.name] * rng.standard_normal(n)
                    draws[term.name] = np.vstack([draws[term.name], unseen])
            kept.clear()
            kept[key] = [{name: draws[name][:, draw] for name in names} for draw in range(n)]
        return kept[key]
