"""The fewest round fees that keep nearly all of a plan's gain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.arrays import Floats, Ints
from fee_econ.display import fee_decimals
from fee_econ.errors import InfeasibleError
from fee_econ.pricing.constraints import Problem
from fee_econ.pricing.future import postable_step
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.row_settings import label_codes
from fee_econ.pricing.scoring import REVENUE, Gain
from fee_econ.pricing.solver import Solver

_MOST_BANDS = 5
# Solving is slow, so it is skipped where the plan's own fees, averaged, lose this many times more
# than is allowed.
_HOPELESS = 2.5
# Rounding may take this share off a mean fee that is to be kept.
_MOST_SHORTFALL = 0.01
_ALIKE = 0.1
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WORDS = {"market": ("market", "in"), "days": ("day", "on"), "hours": ("time of day", "from")}


def _words(label: str) -> tuple[str, str]:
    """A label's name in a sentence, and the words that go before one of its values."""
    return _WORDS.get(label, (label, f"for {label}"))


@dataclass(frozen=True, eq=False)
class SimpleSchedule:
    """A `plan` with few fees, which differ only by the `labels` of its rows, and the `full` one."""

    plan: FeePlan
    full: FeePlan
    labels: pd.DataFrame

    @property
    def is_simple(self) -> bool:
        """Whether the `labels` alone tell each row's fee."""
        return len(self.table) == label_codes(self.labels).max() + 1

    @property
    def by(self) -> list[str]:
        """What the fee differs by, in words."""
        return [_words(name)[0] for name in self.labels]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each fee to post, with any ``market``, ``days`` and ``hours`` that matter."""
        fixed = self.full._problem.held if self.full._problem else np.zeros(len(self.labels), bool)
        fees = self.labels.assign(fee=self.plan.fees)[~fixed | fixed.all()].drop_duplicates()
        return fees.sort_values(list(fees), ignore_index=True)

    @property
    def shown(self) -> pd.DataFrame:
        """`table` with its fees written as amounts of money."""
        fees = self.table["fee"].to_numpy()
        decimals = max(fee_decimals(fees), 2)
        return self.table.assign(fee=[f"{fee:,.{decimals}f}" for fee in fees])

    @property
    def when(self) -> list[str]:
        """Where and when each row of `table` holds, in words."""
        rows = self.table[list(self.labels)].to_dict("records")
        return [" ".join(f"{_words(name)[1]} {row[name]}" for name in row) for row in rows]

    @cached_property
    def cost(self) -> Gain:
        """What the full schedule would earn beyond this one."""
        return self.full.gain_over(self.plan.fees, self.full.level)


def _runs(values: Floats, weights: Floats, count: int) -> list[int]:
    """Where `count` runs must begin, around a circle, for `values` to be most alike within each."""
    n = len(values)
    mass, total = (np.append(0, np.tile(x, 2).cumsum()) for x in (weights, weights * values))
    gathered = mass - mass[:, None]
    explained = np.where(
        gathered > 0, (total - total[:, None]) ** 2 / gathered.clip(1e-100), -np.inf
    )
    best, starts = -np.inf, []
    for first in range(n):
        within = explained[first : first + n + 1, first : first + n + 1]
        scores, earlier = within[0], []
        for _ in range(count - 1):
            earlier.append((scores[:, None] + within).argmax(axis=0))
            scores = (scores[:, None] + within).max(axis=0)
        if scores[n] > best:
            best, cuts = scores[n], [n]
            for step in reversed(earlier):
                cuts.append(step[cuts[-1]])
            starts = sorted((first + cut) % n for cut in cuts)
    return starts


def _bands(problem: Problem, fees: Floats, slots: Ints, *, days: bool) -> Iterator[pd.Categorical]:
    """The rows' weekdays or minutes of the day, cut into two or more runs of like `fees`."""
    seen, codes = np.unique(slots, return_inverse=True)
    orders = problem.current_orders + 1e-6 * (problem.current_orders.mean() or 1.0)
    own = fees - pd.Series(fees).groupby(problem.panel.markets).transform("mean").to_numpy()
    weights = np.bincount(codes, orders).astype(float)
    for count in range(2, min(2 if days else _MOST_BANDS, len(seen)) + 1):
        starts = _runs(np.bincount(codes, orders * own) / weights, weights, count)
        names = []
        for start, end in zip(starts, np.roll(starts, -1), strict=True):
            if days:
                ends = [_WEEKDAYS[day] for day in (seen[start], seen[end - 1])]
            else:
                ends = [f"{minute // 60:02}:{minute % 60:02}" for minute in seen[[start, end]]]
            names.append(" to ".join(dict.fromkeys(ends)))
        yield pd.Categorical.from_codes(
            (np.searchsorted(starts, codes, "right") - 1) % count, names
        )


def _layouts(problem: Problem, fees: Floats) -> list[pd.DataFrame]:
    """The labels by which a schedule like `fees` might differ, from the fewest fees up."""
    panel = problem.panel
    groups = problem.group_labels.rename(columns={panel.market: "market"}).rename(columns=str)
    choices: dict[str, list] = {}
    if panel.market is not None and panel.markets.any():
        choices["market"] = [panel.column(panel.market).array]
    if panel.time is not None and (times := panel.column(panel.time)).dtype.kind == "M":
        if times.max() - times.min() < pd.Timedelta("7D"):
            choices["days"] = list(
                _bands(problem, fees, times.dt.day_of_week.to_numpy(), days=True)
            )
        minutes = (60 * times.dt.hour + times.dt.minute // 30 * 30).to_numpy()
        choices["hours"] = list(_bands(problem, fees, minutes, days=False))
    layouts = [groups]
    for name, options in choices.items():
        layouts += [labels.assign(**{name: own}) for labels in layouts for own in options]
    return sorted(layouts, key=lambda labels: (labels.nunique().prod(), labels.shape[1]))


def _rounded(problem: Problem, fees: Floats, steps: Sequence[float]) -> Iterator[Floats]:
    """`fees` rounded to each step, ever more downward, if the constraints then still hold."""
    rules, slack = problem.rules, postable_step(problem.current) / 2
    lower, upper = problem.lower[problem.units], problem.upper[problem.units]
    fewest_orders = (1 - (rules.max_order_loss or 0) - 1e-9) * problem.current_orders.sum()
    for step, shift in product(steps, (0.5, 0.25, 1e-9)):
        least, most = np.ceil(lower / step - 1e-9), np.floor(upper / step + 1e-9)
        nearest = step * np.clip(np.floor(fees / step + shift), least, most)
        fixed = problem.held | (least > most) | (rules.allowed_fees is not None)
        round_fees = np.where(fixed, fees, nearest.round(12)) + 0.0
        if gaps := problem.evidence.gaps:
            round_fees = np.where(np.equal(*gaps.ends(round_fees)), round_fees, fees)
        orders = problem.curves.orders(round_fees)
        weights = orders + 1e-100 if problem.over_orders else np.ones(len(fees))
        sums = np.bincount(problem.row_groups, weights * (round_fees - fees))
        excess = sums / np.bincount(problem.row_groups, weights)
        kept = (-_MOST_SHORTFALL * np.abs(problem.targets) - slack <= excess) & (excess <= slack)
        if (rules.free_mean or kept.all()) and (
            rules.max_order_loss is None or orders.sum() >= fewest_orders
        ):
            yield round_fees


def simplify(plan: FeePlan) -> SimpleSchedule:
    """One fee, one a market or a few bands of hours, whichever is the least that keeps the gain.

    They meet the plan's constraints. If none keeps the gain, the plan's own fees are rounded. A
    plan that was given a schedule of its own, or asked to be cautious, is left as it is.
    """
    problem, nothing = plan._problem, pd.DataFrame(index=range(len(plan.fees)))
    if problem is None or (plan.rule == "cautious" and plan.changes_fees):
        return SimpleSchedule(plan, plan, nothing)
    if problem.schedule_labels is not None and plan.changes_fees:
        return SimpleSchedule(plan, plan, problem.schedule_labels)
    allowed, if_unsure = (
        max(of_gain * plan.gain, of_revenue * plan._scorer.turnover)
        for of_gain, of_revenue in (
            (limits.SIMPLE_COST, limits.NEGLIGIBLE_COST),
            (limits.UNSURE_SIMPLE_COST, limits.UNSURE_NEGLIGIBLE_COST),
        )
    )

    finest = problem.rules.round_to or postable_step(problem.current)
    # A step that the user made coarse is round enough.
    steps = [n * finest for n in (10, 5) if n * finest <= 10 * postable_step(problem.current)]
    steps = steps or [finest]

    def cost(fees: Floats) -> float:
        return plan.revenue - plan._scorer.outcomes(problem.curves, fees)[REVENUE].mean()

    def charging(fees: Floats, labels: pd.DataFrame) -> SimpleSchedule:
        # Neighbouring bands may have come to the same fee.
        fewest = (each for each in _layouts(problem, fees) if _settle(each, fees))
        return SimpleSchedule(plan._charging(fees), plan, next(fewest, labels))

    if not plan.changes_fees and np.ptp(plan.fees) < _ALIKE * abs(plan.fees.mean()):
        # The markets' usual fees are means of random ones, and differ by chance.
        flat = np.full(len(plan.fees), plan.fees.mean())
        for one_fee in _rounded(problem, flat, [*steps, finest]):
            if cost(one_fee) <= if_unsure:
                return charging(one_fee, nothing)
    for labels in _layouts(problem, plan.fees) if plan.changes_fees else ():
        units = label_codes(labels)
        averaged = pd.Series(plan.fees).groupby(units).transform("mean").to_numpy()
        if not problem.rules.free_mean and cost(averaged) > _HOPELESS * if_unsure:
            continue
        try:
            rules = replace(problem.rules, schedule_by=units, round_to=None)
            few = Problem(problem.evidence, problem.objective, rules, problem.support)
            best = Solver(few, few.curves).solve_within_limit().fees
        except InfeasibleError:
            continue
        affordable = [f for f in _rounded(few, best, steps) if cost(f) <= if_unsure]
        fees = next(iter([f for f in affordable if cost(f) <= allowed] or affordable), None)
        if fees is not None and (
            cost(fees) <= allowed or plan.gain_over(fees, plan.level).low <= 0
        ):
            return charging(fees, labels)
    steps = [5 * steps[0]] * plan.changes_fees + steps
    affordable = [f for f in _rounded(problem, plan.fees, steps) if cost(f) <= allowed]
    return charging(affordable[0] if affordable else plan.fees, nothing)


def _settle(labels: pd.DataFrame, fees: Floats) -> bool:
    """Whether rows with the same labels have the same fee."""
    return pd.Series(fees).groupby(label_codes(labels)).nunique().max() == 1
