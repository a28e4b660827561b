"""The result of `FeeChange`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.checks import Check
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import EstimationError
from fee_econ.estimators.controls import require_panel
from fee_econ.estimators.fee_change.designs import DESIGNS
from fee_econ.estimators.fee_change.history import FeeHistory
from fee_econ.estimators.fee_change.measures import DRIFT, EFFECT, Measures
from fee_econ.estimators.fee_change.uncertainty import ChangeEstimate, Uncertainty
from fee_econ.estimators.response.constant import planning_response
from fee_econ.inference.covariance import HypothesisTest, Interval
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderResponse

_METHODS = {
    "jackknife": "jackknife over markets",
    "permutation": "placebo changes in unchanged markets",
    "time": "variation over time",
}
_TEST_SIZE, _MOSTLY = 0.05, 0.75
_MOST_POINTS = 8
_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


@dataclass(frozen=True, repr=False, eq=False)
class FeeChangeFit(Summarised):
    """The measured effect of some lasting changes of the fee.

    Attributes
    ----------
    history
        The changes that were found.
    design
        ``"staggered"``, ``"synthetic"``, ``"repeated"``, ``"exposure"`` or ``"before_after"``.
    trend
        Whether the drift before the changes has been carried on and taken out.
    synthetic_weights
        For the synthetic design, the share of each unchanged market (a row) in the comparison of
        each changed one (a column). Otherwise None.
    """

    history: FeeHistory
    design: str
    trend: bool
    synthetic_weights: pd.DataFrame | None
    _measures: Measures
    _errors: Uncertainty

    def _sum(self, mix: dict[int, float]) -> ChangeEstimate:
        return self._errors.of(self._measures.values, mix)

    def _points(self, weights: pd.Series) -> ChangeEstimate:
        """A weighted sum of the event study's points, less the drift if that is taken out."""
        lag = weights @ self._measures.spans.loc[weights.index, "lag"]
        return self._sum({**weights.to_dict(), DRIFT: -lag * self.trend})

    def _with_trend(self, multiple: float) -> ChangeEstimate:
        return self._sum({EFFECT: 1, DRIFT: -multiple * self._measures.reach})

    @property
    def _headline(self) -> ChangeEstimate:
        return self._with_trend(float(self.trend))

    @property
    def panel(self) -> MarketPanel:
        """The rows given."""
        return self.history.grid.panel

    @property
    def simulated(self) -> bool:
        """Whether the data was made up."""
        return self.panel.simulated

    @property
    def unit(self) -> str:
        """What a period is, which is ``"day"``, ``"week"`` or ``"period"``."""
        return self.history.grid.unit

    @property
    def n_changed(self) -> int:
        """The markets whose changes were measured."""
        return self._measures.n_changed

    @property
    def follow_up(self) -> float:
        """The mean time since a change, in periods, of the orders that the estimate rests on."""
        return self._measures.follow_up

    @property
    def semi_elasticity(self) -> float:
        """The mean change in log orders for one more unit of fee, in the markets that changed."""
        return self._headline.value

    @property
    def std_error(self) -> float:
        """The standard error. With few markets, `conf_int` is wider than two of them each way."""
        return self._headline.std_error

    @property
    def p_value(self) -> float:
        """The p-value for changes that had no effect."""
        return self._headline.p_value

    @property
    def permutation_p_value(self) -> float | None:
        """The rank of the effect among its placebos, as a share. None unless it is synthetic."""
        return self._headline.permutation_p_value

    def conf_int(self, level: float = 0.95) -> Interval:
        """The confidence interval of `semi_elasticity`."""
        return self._headline.interval(level)

    @property
    def has_comparison(self) -> bool:
        """Whether other markets took the common shocks out."""
        return self.design != "before_after"

    @property
    def assumption(self) -> str:
        """What must hold for the estimate to be the fee's effect."""
        drift = " The drift before the changes is taken to have gone on, and is taken out."
        return DESIGNS[self.design].assumption + drift * self.trend

    @property
    def drift(self) -> float | None:
        """How fast the changed markets gained on their comparison before the changes.

        It is in log orders a period, for each unit of the change to come. None if it is unknown.
        """
        drift = float(self._measures.values[DRIFT])
        return None if math.isnan(drift) else drift

    @property
    def pre_trend_test(self) -> HypothesisTest | None:
        """The test that changed and compared markets moved together before the changes.

        Half of its size goes to a steady drift, and half is shared among the earlier points of the
        event study (Bonferroni). If the drift is taken out, it tests only whether those points
        depart from it. None if there are too few earlier periods.
        """
        if self.drift is None or math.isinf((drift := self._sum({DRIFT: 1})).std_error):
            return None
        earlier = self._measures.spans.query("start < 0").index
        # Over a long baseline one odd week hardly moves the estimate, so points are pooled.
        pools = np.array_split(earlier, min(len(earlier), _MOST_POINTS)) if len(earlier) else []
        tests = [(len(pools), self._points(pd.Series(1 / len(pool), pool))) for pool in pools]
        if not self.trend:
            tests = [(2, drift), *((2 * factor, point) for factor, point in tests)]
        factor, worst = min(tests, key=lambda test: test[0] * test[1].t_p_value)
        return HypothesisTest(
            name="earlier periods",
            null="the markets moved together before the changes",
            statistic=worst.t,
            distribution=f"t({worst.df:.0f})",
            p_value=min(factor * worst.t_p_value, 1.0),
        )

    @property
    def is_credible(self) -> bool:
        """Whether there is a comparison and an interval, and earlier periods pass their test."""
        return all(check.passed for check in self.checks())

    def event_study(self, level: float = 0.95) -> pd.DataFrame:
        """The gap in log orders for a unit of fee, by time since the change.

        A row covers the periods from ``start``, where 0 is the first with the new fee, and rests
        on ``markets`` changed markets. Gaps are measured from the baseline, with no drift taken
        out; ``drift`` is the gap that the earlier drift alone would give.
        """
        spans = self._measures.spans.reset_index()
        table = pd.DataFrame(
            [_row(self._sum({i: 1}), level) for i in spans["index"]], None, _COLUMNS
        )
        table.insert(0, "start", spans["start"])
        return table.assign(markets=spans["markets"], drift=(self.drift or 0.0) * spans["lag"])

    def sensitivity(
        self, multiples: Iterable[float] = (0, 0.5, 1, 2), level: float = 0.95
    ) -> pd.DataFrame:
        """The semi-elasticity if the earlier drift went on at each of these multiples of its pace.

        The intervals allow for the error in the drift.
        """
        if self.drift is None:
            raise EstimationError(
                "There are too few periods before the changes to measure a drift. "
                "`breakdown_drift` gives the drift that would explain the result."
            )
        rows = [(multiple, *_row(self._with_trend(multiple), level)) for multiple in multiples]
        return pd.DataFrame(rows, columns=["multiple", *_COLUMNS])

    def breakdown_drift(self, level: float = 0.95) -> float:
        """The least unseen drift, in the units of `drift`, that brings zero into the interval."""
        low, high = self.conf_int(level)
        return float(np.clip(0, low, high)) / self._measures.reach

    def fee_response(self, panel: MarketPanel) -> OrderResponse:
        """The orders of `panel`'s rows at any fee, for `optimize_fees`.

        Any market may make the largest change that was tried, within the fees seen anywhere.
        """
        require_panel(panel)
        largest, seen = np.nanmax(np.abs(np.diff(self.history.level))), self.panel.fees
        low = np.maximum(panel.fees - largest, seen.min())
        high = np.minimum(panel.fees + largest, seen.max())
        estimate, interval = self.semi_elasticity, self.conf_int()
        return planning_response(self.panel, panel, estimate, interval, self._caveats, (low, high))

    @property
    def _earlier_gaps_are_slight(self) -> bool:
        """Whether the earlier drift, or any earlier point, is too small to explain the effect."""
        earlier = self._measures.values[self._measures.spans.query("start < 0").index]
        largest = np.abs([*earlier, (self.drift or 0.0) * self._measures.reach]).max()
        return bool(largest < limits.SLIGHT_EARLIER_GAP * abs(self.semi_elasticity))

    def checks(self) -> Iterator[Check]:
        """The conditions of `is_credible`, one by one."""
        yield Check.of(
            "comparison",
            self.has_comparison,
            fine="Other markets kept their fee while these changed.",
            fault="No market kept its fee while another changed, so the fee's effect cannot be "
            "told from anything else that happened then. The interval does not allow for that.",
        )
        if self.has_comparison:
            test, size = self.pre_trend_test, limits.EARLIER_PERIODS_SIZE
            yield Check.of(
                "earlier_periods",
                test and (test.p_value >= size or self._earlier_gaps_are_slight),
                test.p_value if test else None,
                size,
                fine="The markets moved together before the changes, or so nearly that it does not "
                "matter (the figure is a p-value).",
                fault=f"The markets were moving apart before the changes ({test}), so the "
                "comparison fails its check and the estimate may not be the fee's effect."
                if test
                else "There are too few earlier periods to check the comparison.",
            )
        yield Check.of(
            "interval",
            not math.isinf(self.std_error),
            fine="There are enough markets and periods for an interval.",
            fault="There are too few markets and periods for a valid interval.",
        )

    @property
    def _duration_notes(self) -> list[str]:
        spans, mean_time = self._measures.spans, self.history.grid.count(self.follow_up)
        shares = spans.loc[(spans["share"] > 0) & self._errors.is_valid[spans.index], "share"]
        early = shares[shares.cumsum() <= shares.sum() / 2]
        late = shares.drop(early.index)
        early, late = early / early.sum(), late / late.sum()
        if len(early) and self._points(pd.concat([-early, late])).p_value < _TEST_SIZE:
            first, second = (number(self._points(half).value, 3) for half in (early, late))
            return [
                f"The effect changes with time, from {first} in the earlier half of the periods "
                f"followed to {second} in the later. The estimate is their mean, at {mean_time}, "
                "and may not be the lasting effect."
            ]
        if self._measures.followed < _MOSTLY:
            return [
                f"The estimate is the effect after {mean_time} on average: "
                f"{self._measures.followed:.0%} of the periods after a change are followed. An "
                "effect that builds slowly would be larger in the end."
            ]
        return []

    @property
    def _caveats(self) -> list[str]:
        objections = [check.sentence for check in self.checks() if not check.passed]
        return [*objections, f"This assumes: {self.assumption}", *self._duration_notes]

    @property
    def notes(self) -> tuple[str, ...]:
        """Objections first, then what is assumed, then what was left out."""
        grid, method, notes = self.history.grid, self._errors.method, self._caveats
        if method == "time" and self.has_comparison:
            notes.append(
                "With so few markets, the interval rests on how the gap between them varied over "
                "time. It does not allow for a market that takes a new course of its own."
            )
        if method == "permutation":
            notes.append("The interval is for the changed markets; others may respond differently.")
            if not self._headline.resolves(_TEST_SIZE):
                notes.append(
                    "With under 19 placebos no permutation test can reject at 5%, so the 95% "
                    "interval assumes that the placebo effects are normal."
                )
        if left_out := self._measures.n_left_out:
            notes.append(f"Changes left out for want of a comparison or a baseline: {left_out:,}.")
        if brief := int(((grid.total() > 0) & ~self.history.steady).sum()):
            notes.append(
                f"Market-{grid.unit}s left out as incomplete, or because their fee did not last: "
                f"{brief:,}."
            )
        if set(self.panel.instruments) - {self.panel.fee}:
            notes.append("The panel's instruments are not used: the changes are taken as they are.")
        return (*notes, *[SIMULATED_NOTE] * self.simulated)

    def summary(self) -> Summary:
        """The fit in words and figures."""
        low, high = self.conf_int()
        rows = [
            (
                "markets",
                f"{self.n_changed:,} changed, {self._measures.n_compared:,} in comparisons",
            ),
            ("semi-elasticity", f"{number(self.semi_elasticity)} log orders for a unit of fee"),
            ("standard error", f"{number(self.std_error)} ({_METHODS[self._errors.method]})"),
            ("95% interval", f"[{number(low)}, {number(high)}]"),
            ("mean time since a change", self.history.grid.count(self.follow_up)),
        ]
        if (p_value := self.permutation_p_value) is not None:
            rows.append(("permutation p-value", number(p_value, 2)))
        if test := self.pre_trend_test:
            other = self._with_trend(float(not self.trend))
            ends = ", ".join(map(number, other.interval(0.95)))
            label = "with no drift" if self.trend else "if their drift went on"
            rows.append(("earlier periods", f"{test} (for the worst of several comparisons)"))
            rows.append((label, f"{number(other.value)} [{ends}]"))
        title = f"Fee change: {self.panel.quantity} on {self.panel.fee}"
        return Summary(f"{title}, {DESIGNS[self.design].title}", rows, self.notes)


def _row(estimate: ChangeEstimate, level: float) -> tuple[float, ...]:
    return estimate.value, estimate.std_error, *estimate.interval(level)
