"""A fee plan, scored on the panel's outcomes, with the uncertainty of its gain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, frozen
from fee_econ.display import Summarised, Summary, number
from fee_econ.errors import InfeasibleError, require_fraction
from fee_econ.inference.covariance import Interval
from fee_econ.limits import WORTHWHILE
from fee_econ.panel import MarketPanel
from fee_econ.pricing.caveats import on_problem
from fee_econ.pricing.constraints import Problem
from fee_econ.pricing.decision import decide
from fee_econ.pricing.objective import Objective
from fee_econ.pricing.retest import Retest
from fee_econ.pricing.row_settings import RowSetting, row_numbers
from fee_econ.pricing.scoring import ORDERS, REVENUE, Comparison, Gain, Scorer
from fee_econ.pricing.solver import best_flat_fees
from fee_econ.protocols import Demand

_ROUNDING, _NUDGE = 1e-9, 0.01


class FlatFee(NamedTuple):
    """The best flat fee, and a plan's gain over it with the ends of that gain's interval."""

    fee: float
    gain: float
    low: float
    high: float


@dataclass(frozen=True, repr=False, eq=False)
class FeePlan(Summarised):
    """New fees for a panel's rows, and what they would have earned. Amounts are means a row.

    The fees are chosen without the rows' outcomes. They are then scored on those outcomes: each
    observed quantity is moved along the fitted response, so errors of prediction count against the
    plan and not for it. If those outcomes reject the response, it is first stretched to fit
    them: see `retest`. *Revenue* is what the `objective` counts: the fees paid, and any margin and
    commission.

    Attributes
    ----------
    fees
        The planned fee of each row, in the panel's order.
    rule
        ``"optimal"``, ``"cautious"``, ``"paper"`` or ``"paper-bounded"``.
    level
        The confidence level of `decision`, `response_is_signed` and a cautious plan.
    optimality_gap
        The most by which any plan that meets the constraints could do better on the objective.
        Zero for an exact solution, and None where nothing was optimised or where carry-over makes
        the optimum a local one.
    worst_case_gain
        For a cautious plan, its least expected gain over the confidence interval; otherwise None.
    schedule
        With ``schedule_by``, the fee for each label; otherwise None.
    notes
        What to know before acting on the plan.
    """

    panel: MarketPanel
    fees: Floats
    rule: str
    level: float
    optimality_gap: float | None
    worst_case_gain: float | None
    schedule: pd.DataFrame | None
    notes: tuple[str, ...]
    _scorer: Scorer
    _problem: Problem | None
    _demand: Demand | None
    _confounded: bool

    @property
    def objective(self) -> Objective:
        """What an order earns."""
        return self._scorer.objective

    @property
    def observed_fees(self) -> Floats:
        """The fee that each row had."""
        return self.panel.fees

    @property
    def changes_fees(self) -> bool:
        """Whether any fee differs from the observed one."""
        return not np.array_equal(self.fees, self.observed_fees)

    @cached_property
    def _outcomes(self) -> tuple[Floats, Floats]:
        return self._scorer.outcomes(self._scorer.evidence.curves, self.fees)

    @cached_property
    def _over_observed(self) -> Comparison:
        return Comparison(self._scorer, self.fees, self.observed_fees)

    @cached_property
    def quantities(self) -> Floats:
        """The quantity that each row would have had."""
        return frozen(self._outcomes[ORDERS])

    @property
    def revenue(self) -> float:
        """Mean revenue under the plan."""
        return float(self._outcomes[REVENUE].mean())

    @property
    def observed_revenue(self) -> float:
        """Mean revenue as observed."""
        return float(self._scorer.revenue.mean())

    @property
    def gain(self) -> float:
        """`revenue` less `observed_revenue`."""
        return self.revenue - self.observed_revenue

    @property
    def first_week_gain(self) -> float:
        """The gain before customers have had time to come back less. `gain` is the lasting one."""
        curves = getattr(self._scorer.evidence.curves, "first_week", None)
        return self.gain if curves is None else float(self._over_observed.measure(curves)[REVENUE])

    @property
    def retest(self) -> Retest | None:
        """How strongly these rows' orders answered the fee, against the fit; None if unknown."""
        return self._scorer.retest

    @property
    def response_is_signed(self) -> bool:
        """Whether the data shows, at `level`, that a higher fee lowers quantity."""
        return self._scorer.evidence.direction(self.level) < 0

    @cached_property
    def consumer_surplus_change(self) -> float | None:
        """The mean change in the area between the demand curve and the price.

        None where the fit gives no downward-sloping demand curve.
        """
        if not self.changes_fees:
            return 0.0
        if self._demand is None:
            return None
        before, after = self.panel.quantities, np.maximum(self.quantities, 0)
        rise = self._demand.predict(self.panel, after) - self._demand.predict(self.panel, before)
        if rise @ (after - before) > 0:
            return None
        return float(np.mean(-rise * (before + after) / 2))

    def revenue_interval(self, level: float = 0.95) -> Interval:
        """A confidence interval for the **gain** in mean revenue.

        The gain is the one to expect in periods with these features and current fees. The interval
        adds, in quadrature, the gain's error from the response and that from these periods'
        shocks. It takes the model as given, and that the fee did not follow demand.
        """
        return self._over_observed.interval(REVENUE, level)

    @property
    def _usual_orders(self) -> float:
        return float(self.panel.quantities.mean()) or 1.0

    @property
    def order_change(self) -> float:
        """The change in orders as a share of those observed, so -0.03 is a loss of 3%."""
        return float(self._over_observed.changes[ORDERS]) / self._usual_orders

    def order_interval(self, level: float = 0.95) -> Interval:
        """A confidence interval for `order_change`."""
        low, high = self._over_observed.interval(ORDERS, level)
        return Interval(low / self._usual_orders, high / self._usual_orders)

    @property
    def break_even_order_value(self) -> float | None:
        """The future profit that each lost order must take with it to cancel the gain.

        Compare this with what you know of customers who drift away, beyond any lasting loss that
        the fit counts. None unless the plan gains revenue and loses orders.
        """
        if self.gain <= 0 or self.order_change > -_ROUNDING:
            return None
        return -self.gain / (self.order_change * self._usual_orders)

    def gain_over(self, fees: RowSetting, level: float = 0.95) -> Gain:
        """The gain in mean revenue over other `fees` for the same rows, with its interval."""
        comparison = Comparison(self._scorer, self.fees, row_numbers(self.panel, "fees", fees))
        return Gain(float(comparison.changes[REVENUE]), *comparison.interval(REVENUE, level))

    @cached_property
    def over_flat_fee(self) -> FlatFee | None:
        """The gain over the best single fee for all rows, which is what varying the fee is worth.

        That fee keeps the plan's mean, in each group of ``within``, or with ``free_mean`` is the
        best one in the plan's range. Rows that are ``fixed`` keep their fee. None if there is no
        such fee, or if nothing was optimised.
        """
        if self._problem is None:
            return None
        try:
            fees = best_flat_fees(self._problem)
        except InfeasibleError:
            return None
        free = fees[~self._problem.held]
        return FlatFee(float(free.mean()), *self.gain_over(fees, self.level)) if free.size else None

    def fee_elasticity_interval(self, level: float = 0.95) -> Interval:
        """An interval for the % change in orders when higher fees make each order earn 1% more.

        Above -1 a rise in every fee gains revenue, and below -1 a cut does.
        """
        require_fraction("level", level)
        return self._scorer.fee_elasticity_interval(level)

    def decision(self, worthwhile: float = WORTHWHILE) -> str:
        """``"reallocate"``, ``"keep"`` or ``"pilot"``, by the rule of `decide`.

        `worthwhile` is the smallest gain that matters, as a share of observed revenue. If the fee
        seems to follow demand, the answer is a pilot.
        """
        require_fraction("worthwhile", worthwhile)
        if self._confounded or self._scorer.evidence.direction(self.level) > 0:
            return "pilot"
        return str(decide(*self._weighed, worthwhile))

    @property
    def _weighed(self) -> tuple[float, float, float]:
        """What `decide` weighs: the gain's interval as shares, and the elasticity's margin."""
        low, high = np.divide(self.revenue_interval(self.level), self._scorer.turnover)
        steepest, flattest = self.fee_elasticity_interval(self.level)
        return low, high, (flattest - steepest) / 2

    @property
    def _gap_notes(self) -> list[str]:
        gaps = self._scorer.evidence.gaps
        return [gaps.note(self.fees)] if gaps else []

    def _rising_edge(self) -> int:
        """1 or -1 if most fees are the highest or lowest allowed, and going on would surely pay."""
        if (problem := self._problem) is None or self.observed_revenue <= 0:
            return 0
        size = np.abs(self.fees) + _ROUNDING
        for side, edge in ((1, problem.upper), (-1, problem.lower)):
            at_edge = np.abs(self.fees - edge[problem.units]) <= _NUDGE * size
            beyond = self.fees + side * _NUDGE * size * at_edge
            if at_edge.mean() > 0.5 and self.gain_over(beyond, self.level).high < 0:
                return side
        return 0

    def _charging(self, fees: Floats) -> FeePlan:
        """Other fees for the same rows, under the same constraints."""
        problem = self._problem
        assert problem is not None
        own = set(on_problem(problem, self.fees))
        return replace(
            self,
            fees=frozen(fees),
            rule="optimal",
            optimality_gap=None,
            worst_case_gain=None,
            schedule=problem.schedule(fees),
            notes=(*on_problem(problem, fees), *(note for note in self.notes if note not in own)),
        )

    def tidy(self) -> pd.DataFrame:
        """Revenue, quantity and the fees' mean and range, ``observed`` beside ``planned``."""

        def measures(fees: Floats, revenue: Floats, quantities: Floats) -> dict[str, float]:
            orders = quantities.sum()
            return {
                "mean revenue": revenue.mean(),
                "mean quantity": quantities.mean(),
                "mean fee": fees.mean(),
                "fee on the average order": fees @ quantities / orders if orders else 0.0,
                "lowest fee": fees.min(),
                "highest fee": fees.max(),
                "share of fees below zero": np.mean(fees < 0),
            }

        observed = measures(self.observed_fees, self._scorer.revenue, self.panel.quantities)
        return pd.DataFrame({"observed": observed, "planned": measures(self.fees, *self._outcomes)})

    def _keyed(self, columns: dict[str, Floats]) -> pd.DataFrame:
        keys = [name for name in (self.panel.time, self.panel.market) if name is not None]
        frame = self.panel.frame[list(dict.fromkeys(keys))]
        for name, values in columns.items():
            frame = frame.assign(**{name: values})
        return frame.assign(data="simulated") if self.panel.simulated else frame

    def calendar(self) -> pd.DataFrame:
        """The fees to post: each row's time, market and planned fee, under the panel's names."""
        return self._keyed({self.panel.fee: self.fees}).reset_index(drop=True)

    def to_frame(self) -> pd.DataFrame:
        """Each row's time and market, and the plan beside what happened."""
        return self._keyed(
            {
                "observed_fee": self.observed_fees,
                "planned_fee": self.fees,
                "observed_quantity": self.panel.quantities,
                "planned_quantity": self.quantities,
                "observed_revenue": self._scorer.revenue,
                "planned_revenue": self._outcomes[REVENUE],
            }
        )

    def summary(self) -> Summary:
        """The plan in words and figures."""

        def within(low: str, high: str) -> str:
            return f"{100 * self.level:g}% interval [{low}, {high}]"

        rows = [
            (str(label), f"{number(before)} → {number(after)}")
            for label, before, after in self.tidy().itertuples()
        ]
        gains = map(number, self.revenue_interval(self.level))
        rows.append(("gain in mean revenue", f"{number(self.gain)}, {within(*gains)}"))
        if flat := self.over_flat_fee:
            text = f"{number(flat.gain)}, {within(number(flat.low), number(flat.high))}"
            rows.append((f"gain over a flat fee of {number(flat.fee, 3)}", text))
        shares = (self.order_change, *self.order_interval(self.level))
        change, *ends = (f"{number(round(100 * share, 2), 3)}%" for share in shares)
        rows.append(("change in orders", f"{change}, {within(*ends)}"))
        if (value := self.break_even_order_value) is not None:
            rows.append(("break-even value of a lost order", number(value, 3)))
        surplus = self.consumer_surplus_change
        rows.append(
            ("change in consumer surplus", "unknown" if surplus is None else number(surplus))
        )
        if self.worst_case_gain is not None:
            rows.append(("worst expected gain", number(self.worst_case_gain)))
        if (self.optimality_gap or 0) > 1e-7 * abs(self.revenue):
            rows.append(("short of the optimum by at most", number(self.optimality_gap or 0, 2)))
        title = f"Fee plan ({self.rule}) for {len(self.fees):,} rows: observed → planned"
        return Summary(title, rows, self.notes)
