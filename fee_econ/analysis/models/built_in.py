"""What a user's estimator and the four built-in responses add to the interface."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from sklearn.base import clone

from fee_econ import limits
from fee_econ.analysis import guards, people, wording
from fee_econ.analysis.loading import with_covariance
from fee_econ.analysis.models.base import DecisionModel, Plot, Question
from fee_econ.checks import Check
from fee_econ.display import Summary, number
from fee_econ.errors import EstimationError
from fee_econ.estimators.fee_change import FeeChange
from fee_econ.estimators.response.baseline import calendar_labels
from fee_econ.estimators.response.estimator import FeeResponse
from fee_econ.estimators.response.links import neighbour_pairs
from fee_econ.estimators.response.segments import Labels, label
from fee_econ.estimators.response.shrinkage import LARGE
from fee_econ.panel import MarketPanel
from fee_econ.pricing.plan import FeePlan

_MOST_SEGMENTATIONS = 3


class CustomModel(DecisionModel):
    """Any other `Estimator`. If its panel is dated, it has clusters: by default, days."""

    kind = "custom"

    @cached_property
    def panel(self) -> MarketPanel:
        panel = super().panel
        if panel.cluster or not panel.time_axis.dated:
            return panel
        return panel.replace(panel.frame.assign(**{"(day)": panel.time_axis.days}), cluster="(day)")


class CurveModel(DecisionModel):
    """`FeeResponse`."""

    kind = "curve"

    def __init__(self, question: Question, estimator: Any = None) -> None:
        settings = question.settings
        asked = any(settings[name] is not None for name in ("cov", "cluster", "lags"))
        cov = with_covariance(question.inputs.panel, settings)[1] if asked else None
        usual = FeeResponse(settings["vary_by"], cov=cov, lags=settings["lags"])
        super().__init__(question, estimator or usual)
        if (neighbours := people.read_neighbours(settings)) is not None:
            pairs = neighbour_pairs(neighbours, self.panel)
            self.estimator = clone(self.estimator).set_params(neighbours=pairs)

    def run(self) -> None:
        super().run()
        if self.fit is not None and all(check.passed for check in self.checks):
            self.fit = people.with_customers(self.fit, self.question.inputs, self.settings)

    def fit_earlier(self, rows: MarketPanel) -> Any:
        # After a change, the earlier periods are the wrong ones to plan from.
        return None if self.fit.sensitivity_change else super().fit_earlier(rows)

    def _refit(self, rows: MarketPanel) -> Any:
        # With many rows the shrinkage is as good as known, so the second fit starts from the first.
        start = {"start": self.fit} if len(self.panel) > LARGE else {}
        # No held-out week could test the lasting loss, so it comes from all of them.
        return self.estimator.fit(rows, **start).with_lasting_loss(self.lasting_loss)

    def findings(self, plan: FeePlan | None) -> Iterator[str]:
        yield from (*super().findings(plan), *people.findings(self.fit))

    def on_advised(self, plan: FeePlan) -> Iterator[str]:
        return people.on_waiting(self.fit, plan)

    def record(self) -> dict[str, Any]:
        own = ("shape", "carry_over", "varies_by", "moved_share", "sensitivity_change")
        record = super().record() | {name: getattr(self.fit, name) for name in own}
        return record | {
            "lost_orders": self.fit.lost_orders().reset_index(names="where"),
            "lasting_loss": self.lasting_loss and vars(self.lasting_loss),
        }

    def plots(self) -> Iterator[Plot]:
        fit, level = self.fit, {"level": self.level}
        yield Plot("Orders against the posted fee", "plot_response", (fit,), level)
        rise, caption = {"rise": wording.trial_step(self.panel)}, "Where lost orders go"
        yield Plot(caption, "plot_lost_orders", (fit,), rise, caption)
        for by, heading in (("week", "The following weeks"), ("customer", "New and regular")):
            if (table := getattr(fit.lasting_loss, f"by_{by}", None)) is not None and len(table):
                caption = f"Later orders after a higher fee, by {by}, with 95% intervals"
                yield Plot(caption, "plot_later_orders", (fit, by), rise, heading)
        numeric = set(self.panel.features) - set(self.panel.categorical) - {"hour", "weekday"}
        labels = [by for by in fit.varies_by if by not in numeric]
        for by in labels[:_MOST_SEGMENTATIONS]:
            caption = "The response in each segment, with its interval"
            yield Plot(caption, "plot_sensitivity_by", (fit, by), level, f"By {by}")
            if by == labels[0]:
                yield Plot("Orders against the fee, by segment", "plot_response", (fit, by), level)


class ChangeModel(DecisionModel):
    """`FeeChange`. Its comparison with earlier periods stands in for the checks on past fees."""

    kind = "change"
    sees_first_weeks = False

    def __init__(self, question: Question, estimator: Any = None) -> None:
        super().__init__(question, estimator or FeeChange())

    @cached_property
    def panel(self) -> MarketPanel:
        return self.question.inputs.panel

    def _check(self) -> Iterator[Check]:
        yield from self.fit.checks()
        if self.fit.is_credible:
            yield self._direction()

    def method(self) -> Iterator[str]:
        how = "against other markets" if self.fit.has_comparison else "with no comparison"
        yield (
            f"{self.fit.history.description} So the estimate is from before and after those "
            f"lasting changes, {how} (FeeChange)."
        )

    def findings(self, plan: FeePlan | None) -> Iterator[str]:
        # The estimate is of the changes that were made, and may not hold for smaller ones.
        changes = self.fit.history.changes
        step = float((changes["fee_after"] - changes["fee_before"]).abs().median())
        yield wording.on_response(*self.semi_elasticity(self.level), self.panel, self.level, step)

    @property
    def assumption(self) -> str:
        return str(self.fit.assumption)

    def record(self) -> dict[str, Any]:
        return super().record() | {"design": self.fit.design, "is_credible": self.fit.is_credible}

    def plots(self) -> Iterator[Plot]:
        yield Plot("Orders before and after the fee changed", "plot_event_study", (self.fit,))


class _DemandModel(DecisionModel):
    """A model of the demand curve, which has no one slope for orders and rehearses no pilot."""

    belief = None

    def fit_earlier(self, rows: MarketPanel) -> Any:
        return self.estimator.fit(rows)

    def record(self) -> dict[str, Any]:
        return {}


class LinearModel(_DemandModel):
    """The paper's straight line. The report's last section describes and plots it."""

    kind = "linear"
    needs_posted_fee = stays_within_tested = False
    checks_strength = True

    def __init__(self, question: Question, estimator: Any = None) -> None:
        self._iv = question.econometrics
        self._iv.estimator = estimator or self._iv.estimator
        super().__init__(question, self._iv.estimator)

    @cached_property
    def panel(self) -> MarketPanel:
        if not self.question.inputs.panel.instruments:
            return self.question.inputs.panel
        return (self._iv.fit or self._iv).panel

    @property
    def history(self) -> MarketPanel:
        return self.panel

    def _fit_all(self) -> Any:
        if self._iv.fit is None:
            raise EstimationError(self._iv.notes[0])
        return self._iv.fit

    def _check(self) -> Iterator[Check]:
        stage, effect, placebos = self.fit.first_stage, self.fit.fee_effect, self._iv.placebos
        robust_set = self.fit.anderson_rubin(self.level)
        if effect:
            yield guards.pass_through(not effect.follows_price)
        yield Check.of(
            "strength",
            not stage.is_weak,
            stage.effective_f,
            stage.critical_value,
            fine="The instrument is strong (the figure is the effective F).",
            fault="The instrument is weak: the fee has varied too little, or moved quantity too "
            f"little, to trace out demand (effective F {number(stage.effective_f, 3)}, where "
            f"{stage.critical_value:.1f} is needed).",
        )
        if robust_set.is_empty:
            yield Check.failed(
                "instruments", "The instruments contradict each other, so at least one is invalid."
            )
        elif robust_set.sign > 0 or (effect and effect.confidence_set(self.level).sign < 0):
            yield guards.direction(False)
        elif robust_set.sign == 0:
            yield Check.failed("direction", "The data cannot tell whether demand slopes down.")
        else:
            yield guards.direction(True)
        if placebos is not None:
            yield guards.later_fees(placebos["adjusted_p"].min(), limits.PLACEBO_SIZE)

    def findings(self, plan: FeePlan | None) -> Iterator[str]:
        if self.fit.elasticity_problem is None:
            yield f"A price 1% higher changes demand by about {number(self.fit.elasticity, 2)}%."
        if effect := self.fit.fee_effect:
            yield (
                f"Each extra unit of fee costs about {number(effect.drop, 2)} units of quantity "
                "a period, if that is the same in busy and quiet ones."
            )

    def figures(self) -> list[tuple[str, str]]:
        return list(self._iv.figures())

    @property
    def caveats(self) -> tuple[str, ...]:
        return self._iv.notes

    def summary(self) -> Summary | None:
        return None


class DeepIVModel(_DemandModel):
    """`DeepIV`."""

    kind = "deep"

    def __init__(self, question: Question, estimator: Any = None) -> None:
        from fee_econ.estimators.deep_iv import DeepIV

        usual = DeepIV(seed=question.settings["seed"], progress=False)
        super().__init__(question, estimator or usual)

    @cached_property
    def panel(self) -> MarketPanel:
        # A network absorbs no effects, and does not add the market, hour and weekday by itself.
        panel = super().panel
        cycles = calendar_labels(Labels(panel))
        frame = panel.frame.assign(**{name: label(panel, name) for name in cycles})
        categories = [*panel.categorical, *panel.absorb, *cycles]
        return panel.replace(frame, absorb=[], categorical=categories)

    @property
    def history(self) -> MarketPanel:
        return self.panel

    def run(self) -> None:
        # Whether fees followed demand is a question about the data, whichever model then plans.
        curve = CurveModel(self.question)
        curve.run()
        if all(check.passed for check in curve.checks):
            super().run()
        self.checks, self.unusable = curve.checks + self.checks[1:], curve.unusable

    def _check(self) -> Iterator[Check]:
        yield Check.of(
            "relevance",
            self.fit.first_stage.predicts_quantity,
            fine="The network finds that the fee moves orders in held-out rows.",
            fault="The network finds no evidence in held-out rows that the fee moves orders.",
            remedy="--response curve needs less data.",
        )

    def findings(self, plan: FeePlan | None) -> Iterator[str]:
        if plan is not None:
            yield wording.on_elasticity(plan)
