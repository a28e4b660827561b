"""What each arm of a test gains, and what a unit of fee does to orders."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fee_econ import limits
from fee_econ.arrays import Bools, Floats
from fee_econ.experiments.customers import checks
from fee_econ.experiments.customers.choice import IF_MOVING, contenders, critical_values, shrunk
from fee_econ.experiments.customers.outcomes import Contrasts, Outcomes
from fee_econ.experiments.customers.settling import Settled, settle
from fee_econ.experiments.customers.trial import Trial
from fee_econ.inference.covariance import Interval

_RETURNING = 0.1


class ArmEstimates:
    """The figures that a decision rests on. Arms are known here by their positions."""

    def __init__(self, trial: Trial, level: float = 0.95) -> None:
        self.trial, self.level = trial, level
        self.control, self.outcomes = trial.names.tolist()[trial.control], Outcomes(trial)
        self._orders, self._revenue = map(self.outcomes.whole, ("orders", "revenue"))
        self.compared = [arm for arm in self._revenue if arm != trial.control]
        self.progress = self.outcomes.progress(self._orders)
        self.repeated_looks = self.progress is not None
        rivals = [self._revenue[arm] for arm in self.compared]
        variances = np.array([rival.covariance[0, 0] for rival in rivals])
        gains = np.array([rival.difference for rival in rivals])
        self.contenders = contenders(gains, variances) if rivals else 1
        # An effect that seems to be moving gets a second interval, and so a second chance to err.
        spare = IF_MOVING * (1 - level) * self.returning
        self.critical = critical_values(level + spare, self.progress, self.contenders)
        self._if_moving = critical_values(1 - (spare or 1 - level), self.progress, self.contenders)
        self.crossed = checks.crossed_shares(trial)
        # Where the arms' sizes are unknown, amounts are for each of the control's buyers.
        self._unit = (
            1.0 if trial.sized else (trial.customers() / np.maximum(trial.buyers, 1))[trial.control]
        )

    @cached_property
    def returning(self) -> bool:
        """Whether customers are seen to order again, so that an effect can build up or fade."""
        trial = self.trial
        again = len(trial.rows) > (1 + _RETURNING) * trial.buyers.sum()
        return bool(trial.followed and trial.dated and again)

    @cached_property
    def _weekly(self) -> list[Contrasts]:
        return self.outcomes.weekly("revenue")

    def _course(
        self, weeks: list[Contrasts], weights: dict[int, float], *, logs: bool, critical: Any
    ) -> Settled | None:
        """Where a weighted sum of the arms' changes is settling."""
        effects, spans, errors = [], [], list[Any]()
        for week, span in zip(weeks, self.outcomes.spans, strict=True):
            parts = [(weight, week.get(arm)) for arm, weight in weights.items()]
            usable = [(w, c) for w, c in parts if c and c.is_relative and (c.own > 0 or not logs)]
            if len(usable) == len(parts):
                effects.append(sum(w * (np.log1p(c.share) if logs else c.share) for w, c in usable))
                errors.append(sum(w / (1 + c.share * logs) * c.share_errors for w, c in usable))
                spans.append(span)
        return settle(np.array(effects), np.inner(errors, errors), np.array(spans), critical)

    @cached_property
    def settled(self) -> dict[int, Settled]:
        """For each arm whose gain is still moving: where it is going, as a share."""
        courses = {
            arm: self._course(self._weekly, {arm: 1.0}, logs=False, critical=self._if_moving)
            for arm in (self.compared if self.returning else ())
        }
        return {arm: course for arm, course in courses.items() if course}

    def _gain(self, arm: int) -> Floats:
        """The gain and its ends in money, and then as shares."""
        contrast = self._revenue[arm]
        if arm in self.settled:
            shares = np.array(self.settled[arm][:3])
            money = shares * abs(contrast.base)
        elif self.along_curve:
            shares = np.array([contrast.share, *self._ends_along_curve(arm)])
            money = shares * contrast.base
        else:
            money = np.array([contrast.difference, *contrast.interval(self.critical)])
            shares = np.array([contrast.share, *contrast.share_interval(self.critical)])
        # Orders under another arm hid that much of the difference.
        delivered = max(1 - self.crossed[arm] - self.crossed[self.trial.control], 0.5)
        return np.concatenate([money * self._unit, shares]) / delivered

    def _values(self, contrasts: Contrasts) -> Floats:
        """Each arm's mean, put on the control's footing where the two share only some strata."""
        values = np.full(len(self.trial.names), np.nan)
        usual = contrasts[self.trial.control].own if contrasts else np.nan
        for arm, each in contrasts.items():
            values[arm] = each.own * usual / each.base if each.base * usual > 0 else each.own
        return values

    def _variances(self, contrasts: Contrasts) -> Floats:
        return np.array([contrasts[arm].covariance[0, 0] for arm in self._revenue])

    @cached_property
    def are_fees(self) -> bool:
        """Whether each arm is one value of the same fee, so that a curve can be drawn."""
        trial, fees = self.trial, self.trial.fees[list(self._revenue)]
        some = slice(None, None, 1 + len(trial.rows) // 100_000)
        paid = pd.Series((trial.sales["fees"][some] / trial.sales["orders"][some]).round(6))
        usual = paid.where(paid != 0).groupby(trial.sales["arm"][some]).transform("median")
        flat = ((paid == usual) | (paid == 0)).mean() > 0.9
        # Arms with one fee, and different thresholds for waiving it, are not values of that fee.
        flat &= usual.nunique() == pd.Series(trial.sales["arm"][some])[usual.notna()].nunique()
        apart = len(fees) > 1 and np.diff(np.sort(fees)).min() > 0.01 * np.abs(fees).max()
        return bool(apart and (flat or trial.read.arms_are_fees))

    @cached_property
    def _smoothed(self) -> tuple[Floats, Floats, Floats | None]:
        """The compared arms' orders and revenue, with their luck taken out.

        If a curve joins them and all earn something, the last is the covariance of log revenue.
        """
        arms = list(self._revenue)
        orders, revenue = (self._values(each)[arms] for each in (self._orders, self._revenue))
        if len(arms) < 3:
            return orders, revenue, None
        variances = self._variances(self._revenue)
        if not self.are_fees:
            return orders, shrunk(revenue, variances)[0], None
        # Half a buyer gives an arm that sold nothing a place on the curve.
        fees, half = self.trial.fees[arms], 0.5 / np.maximum(self.trial.by_arm(1)[arms], 1)
        counted, sold = np.maximum(orders, half), orders > half
        of_orders = np.where(sold, self._variances(self._orders) / counted**2, 2)
        (logs, covariance), each = shrunk(np.log(counted), of_orders, fees), fees.copy()
        if sold.any():
            per_order = self.outcomes.per_order("revenue")
            measured = self._values(per_order)[arms][sold], self._variances(per_order)[sold]
            each[sold] = shrunk(*measured, fees[sold])[0]
        if not (revenue > 0).all() or not (each > 0).all() or not of_orders.all():
            return np.exp(logs), np.exp(logs) * each, None
        of_amounts = np.maximum(variances / revenue**2 - of_orders, 0)
        return np.exp(logs), np.exp(logs) * each, covariance + np.diag(of_amounts)

    @property
    def along_curve(self) -> bool:
        """Whether the intervals for gains draw on the curve through all the arms."""
        return self._smoothed[2] is not None and not self.settled and not self.trial.strata[2]

    def _ends_along_curve(self, arm: int) -> Floats:
        """The ends of an arm's gain as a share. They never leave out the gain that was measured."""
        _, revenue, covariance = self._smoothed
        arms = np.array(list(self._revenue))
        signs = (arms == arm) * 1.0 - (arms == self.trial.control)
        margins = np.multiply(self.critical, [-1, 1]) * np.sqrt(signs @ covariance @ signs)
        low, high = np.expm1(signs @ np.log(revenue) + margins)
        return np.array([min(low, self._revenue[arm].share), max(high, self._revenue[arm].share)])

    @cached_property
    def revenue(self) -> Floats:
        """For each customer of each arm."""
        return self._values(self._revenue) * self._unit

    @cached_property
    def gains(self) -> pd.DataFrame:
        """The columns of `arms` that the decision rests on."""
        trial, names = self.trial, ["gain", "low", "high", "share", "share_low", "share_high"]
        table = pd.DataFrame(np.nan, range(len(trial.names)), [*names, "expected"])
        table.loc[trial.control] = 0.0
        luck = self._values(self._revenue)
        luck[list(self._revenue)] -= self._smoothed[1]
        for arm in self.compared:
            gain = self._gain(arm)
            expected = gain[0] - (luck[arm] - luck[trial.control]) * self._unit
            table.loc[arm] = [*gain, np.clip(expected, gain[1], gain[2])]
        return table.set_axis(trial.names)

    @cached_property
    def _slope(self) -> tuple[Any, Any]:
        trial = self.trial
        arms = [a for a in self.compared if self._orders[a].is_relative and self._orders[a].own > 0]
        # Within shared strata, as the orders are.
        paid = self.outcomes.per_order("fees")
        if not any(abs(paid[a].difference) > 4 * paid[a].std_error + 1e-9 for a in arms):
            return np.nan, np.nan
        steps = np.array([*(paid[arm].difference for arm in arms), 0.0])
        buyers = trial.by_arm(trial.totals["orders"] > 0)[[*arms, trial.control]]
        pulls = buyers * (steps - np.average(steps, weights=buyers))
        weights = dict(zip(arms, pulls / (pulls @ steps), strict=False))
        weeks = self.outcomes.weekly("orders") if self.returning else None
        if weeks and (course := self._course(weeks, weights, logs=True, critical=self._if_moving)):
            return course.estimate, course.std_error
        parts = [(weight, self._orders[arm]) for arm, weight in weights.items()]
        errors = sum(weight / (1 + each.share) * each.share_errors for weight, each in parts)
        return sum(weight * np.log1p(each.share) for weight, each in parts), np.linalg.norm(errors)

    @property
    def semi_elasticity(self) -> float:
        """The settled change in log orders for a unit of the fee really charged.

        NaN if the arms paid the same.
        """
        return float(self._slope[0])

    @property
    def std_error(self) -> float:
        """Of `semi_elasticity`."""
        return float(self._slope[1])

    def conf_int(self, level: float = 0.95) -> Interval:
        """For `semi_elasticity`, at one look."""
        margin = float(special.ndtri((1 + level) / 2)) * self.std_error
        return Interval(self.semi_elasticity - margin, self.semi_elasticity + margin)

    @cached_property
    def enough_buyers(self) -> Bools:
        """The arms whose intervals rest on enough sales."""
        buyers = self.trial.by_arm(self.trial.totals["orders"] > 0)
        return buyers + buyers[self.trial.control] >= limits.FEWEST_BUYERS

    def order_change(self, arm: int) -> float:
        """An arm's orders against the control's, as a share, over the whole test."""
        return self._orders[arm].share if arm in self._orders else np.nan
