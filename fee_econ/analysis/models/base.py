"""The one interface for what a decision rests on: fit it, check it, describe it, plot it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from fee_econ import limits
from fee_econ.analysis import guards, wording
from fee_econ.analysis.advice import Advice
from fee_econ.analysis.econometrics import Econometrics
from fee_econ.analysis.loading import Inputs, with_covariance
from fee_econ.checks import Check
from fee_econ.display import Summary, number
from fee_econ.errors import DataError, EstimationError
from fee_econ.estimators.response.lasting import LastingLoss
from fee_econ.inference.covariance import Covariance, Interval
from fee_econ.panel import MarketPanel
from fee_econ.pricing.evidence import DrawnEvidence, Evidence
from fee_econ.pricing.optimize import weigh_evidence
from fee_econ.pricing.plan import FeePlan
from fee_econ.protocols import Fit, require_members
from fee_econ.time_axis import WEEK
from fee_econ.units import require_amounts


@dataclass(frozen=True, eq=False)
class Question:
    """What a model is given. `history` is ``inputs.panel`` with any rows that are left out of it.

    A fee that is known to be `randomised` needs no check on whether it followed demand.
    """

    inputs: Inputs
    history: MarketPanel
    econometrics: Econometrics
    settings: Mapping[str, Any]
    randomised: bool


class Plot(NamedTuple):
    """A picture for the report: ``draw(*arguments, **keywords)``, given ``ax`` if it takes one.

    `draw` may be the name of a public plot, so that describing a model loads no plotting library.
    """

    caption: str
    draw: str | Callable[..., object]
    arguments: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = {}
    heading: str = ""


class DecisionModel:
    """An estimator, through the documented protocols alone. Subclasses add what they know.

    Attributes
    ----------
    kind
        The model's name in results. No step of the analysis branches on it.
    advice
        The advice of a model that does not lead to a plan of fees; otherwise None.
    needs_posted_fee, stays_within_tested
        Whether the mean fee paid would mislead it, and whether its plans keep to the fees tried.
    checks_strength
        Whether its own checks stop weak evidence, so that any plan short of a sure gain is "keep".
    """

    kind: str
    advice: Advice | None = None
    needs_posted_fee = stays_within_tested = True
    checks_strength = False

    def __init__(self, question: Question, estimator: Any) -> None:
        self.question, self.estimator, self.settings = question, estimator, question.settings
        self.level: float = self.settings["level"]
        self.fit: Any = None
        self.checks: list[Check] = []
        # No pilot would mend columns that are not what the model needs.
        self.unusable = False

    @cached_property
    def panel(self) -> MarketPanel:
        """The rows to fit."""
        return with_covariance(self.question.inputs.panel, self.settings)[0]

    @property
    def history(self) -> MarketPanel:
        """`panel` with any rows that are left out of the fit, such as a pilot's washout."""
        whole = self.question.history
        return whole if len(whole) > len(self.question.inputs.panel) else self.panel

    @property
    def size(self) -> str:
        """The data's rows, periods and markets in words."""
        panel = self.panel
        parts = [wording.counted(len(panel), "row")]
        if panel.time is not None:
            parts.append(wording.counted(int(panel.periods.max()) + 1, "period"))
        if panel.market is not None:
            parts.append(wording.counted(int(panel.markets.max()) + 1, "market"))
        return f"{', '.join(parts)} ({wording.counted(panel.ledger.removed, 'input row')} removed)"

    def run(self) -> None:
        """Set `fit`, on all of `panel`, and `checks`. Without a fit, the last check says why."""
        varied = bool(self.question.inputs.panel.instruments)
        self.checks.append(guards.fee_varied(varied))
        if not varied:
            return
        try:
            self.fit = self._fit_all()
        except (DataError, EstimationError) as error:
            self.checks.append(Check("fit", False, str(error)))
        if self.fit is not None:
            self.checks += self._check()

    def _fit_all(self) -> Any:
        orders, self.unusable = self.panel.quantities, True
        require_amounts(self.panel)
        self.unusable = bool((orders < 0).any() or not orders.any())
        fit, self.unusable = self.estimator.fit(self.panel), False
        require_members(fit, f"The result of {type(self.estimator).__name__}.fit", Fit)
        return fit

    def fit_earlier(self, rows: MarketPanel) -> Any:
        """A fit to the earlier `rows`, or None if they say too little to plan by."""
        try:
            fit = self._refit(rows)
            ratio = self._imprecision(fit) / self._imprecision(self.fit)
        except (DataError, EstimationError):
            return None
        return None if ratio > limits.MOST_ERROR_RATIO else fit

    def _refit(self, rows: MarketPanel) -> Any:
        return self.estimator.fit(rows)

    def _imprecision(self, fit: Any) -> float:
        if hasattr(fit, "semi_elasticity") and hasattr(fit, "std_error"):
            return float(fit.std_error) or 1e-100
        low, high = weigh_evidence(fit, self.panel, None).semi_elasticity_interval(self.level)
        return high - low or 1e-100

    @cached_property
    def evidence(self) -> Evidence:
        """The fit's curves for `panel`, with their error."""
        return weigh_evidence(self.fit, self.panel, None)

    def semi_elasticity(self, level: float) -> tuple[float, Interval]:
        """The change in log orders for a unit of fee: the fit's own, or else that of its curves."""
        if hasattr(self.fit, "semi_elasticity") and hasattr(self.fit, "conf_int"):
            return self.fit.semi_elasticity, Interval(*self.fit.conf_int(level))
        return self.evidence.semi_elasticity, self.evidence.semi_elasticity_interval(level)

    def _check(self) -> Iterator[Check]:
        if not self.question.randomised:
            panel, cov = with_covariance(self.panel, self.settings)
            past = guards.PastFees(panel, Covariance.for_panel(panel, cov, self.settings["lags"]))
            # Not `evidence`, which would hold curves for every row to the end.
            curves = weigh_evidence(self.fit, self.panel, None).curves
            yield from past.checks(curves, posted=self.question.inputs.fee_is_posted)
            yield self._direction()
        yield from self.fit.checks() if hasattr(self.fit, "checks") else ()

    def _direction(self) -> Check:
        least = self.semi_elasticity(limits.RISING_LEVEL)[1].low
        return guards.direction(not least > 0, least)

    @property
    def belief(self) -> Any:
        """The fit, if a pilot can be rehearsed in its curves."""
        return self.fit if isinstance(self.evidence, DrawnEvidence) else None

    def method(self) -> Iterator[str]:
        """How the estimate was made, where a reader would not expect it."""
        yield from ()

    def findings(self, plan: FeePlan | None) -> Iterator[str]:
        """How orders answer the fee."""
        yield wording.on_response(*self.semi_elasticity(self.level), self.panel, self.level)

    @property
    def lasting_loss(self) -> LastingLoss | None:
        """What the fit counts for customers who come back less, if anything."""
        return getattr(self.fit, "lasting_loss", None)

    @property
    def sees_first_weeks(self) -> bool:
        """Whether it compares fees that stood too briefly for customers to come back less."""
        length = self.panel.time_axis.period_length
        return self.panel.time is None or (length is not None and length < 4 * WEEK)

    def on_advised(self, plan: FeePlan) -> Iterator[str]:
        """What else to know of a plan that is recommended."""
        yield from ()

    @property
    def assumption(self) -> str:
        """What must hold for the answer to be right."""
        if self.question.randomised:
            return (
                "The fees were random, so they did not follow demand. What remains to assume is "
                "that buyers will go on as they did in the pilot."
            )
        return "All of this assumes that fees did not follow demand that the controls miss."

    def figures(self) -> list[tuple[str, str]]:
        """Labelled figures for the verdict, in place of the IV estimate that follows it."""
        return []

    @property
    def caveats(self) -> tuple[str, ...]:
        """What to know whatever the decision."""
        return ()

    def summary(self) -> Summary | None:
        """The fit in words and figures, for its section of the report."""
        if hasattr(self.fit, "summary"):
            own = self.fit.summary()
            return own if isinstance(own, Summary) else Summary("", (), [str(own)])
        estimate, ends = self.semi_elasticity(self.level)
        interval = f"{100 * self.level:g}% interval", f"[{', '.join(map(number, ends))}]"
        return Summary("", [("semi-elasticity", number(estimate)), interval], self.evidence.notes)

    def record(self) -> dict[str, Any]:
        """The fit's part of the JSON."""
        estimate, interval = self.semi_elasticity(self.level)
        error = getattr(self.fit, "std_error", None)
        return {"semi_elasticity": estimate, "std_error": error, "conf_int": interval}

    def plots(self) -> Iterator[Plot]:
        """The pictures in that section."""
        caption, level = "Orders against the posted fee", {"level": self.level}
        yield Plot(caption, "plot_order_curve", (self.fit, self.panel), level)
        own = self.fit.plots() if hasattr(self.fit, "plots") else {}
        yield from (Plot(title, draw, heading=title) for title, draw in own.items())
