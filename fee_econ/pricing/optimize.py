"""`optimize_fees`: from a fit and a panel to a plan."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats, frozen
from fee_econ.display import SIMULATED_NOTE, number
from fee_econ.errors import (
    FeeEconWarning,
    SettingError,
    require_choice,
    require_fraction,
    worded,
)
from fee_econ.estimators.controls import require_panel
from fee_econ.panel import MarketPanel
from fee_econ.pricing import caveats
from fee_econ.pricing.cautious import cautious_over_draws, cautious_over_interval
from fee_econ.pricing.constraints import Constraints, Problem
from fee_econ.pricing.evidence import DrawnEvidence, Evidence, ParameterEvidence
from fee_econ.pricing.objective import Objective
from fee_econ.pricing.paper_rule import PAPER_RULES, StraightLine, paper_fees
from fee_econ.pricing.plan import FeePlan
from fee_econ.pricing.row_settings import RowSetting, row_numbers
from fee_econ.pricing.scoring import Scorer
from fee_econ.pricing.solver import FeeSolution, solve
from fee_econ.pricing.supply import SupplyCurve, clearing
from fee_econ.protocols import Demand, Fit, OrderResponse, Response, require_members

_LARGE_GAP = 0.01


class _Default(float):
    """A number that can be told from the same one given by the caller."""


_ZERO_UNLESS_TESTED = _Default(0.0)


def optimize_fees(
    fit: Fit,
    panel: MarketPanel,
    min_fee: RowSetting | None = _ZERO_UNLESS_TESTED,
    max_fee: RowSetting | None = None,
    *,
    mean_fee: RowSetting | None = None,
    mean_over: str = "periods",
    within: RowSetting | None = None,
    fixed: RowSetting | None = None,
    max_change: RowSetting | None = None,
    allowed_fees: ArrayLike | None = None,
    schedule_by: RowSetting | None = None,
    supply: SupplyCurve | None = None,
    cautious: bool = False,
    level: float = 0.95,
    rule: str = "optimal",
    margin: RowSetting = 0.0,
    commission: RowSetting = 0.0,
    free_mean: bool = False,
    max_order_loss: float | None = None,
    extrapolate: float = 0.0,
    round_to: float | None = None,
) -> FeePlan:
    """Choose a fee for each of a panel's rows to maximise expected revenue.

    An order earns ``fee paid + margin + commission * basket``, and the mean fee stays as it is
    unless it is freed. Fees depend on the fit and on each row's features and current fee, never on
    its outcome. A setting that may vary by row is a number, an array, a Series or a column's name.

    Parameters
    ----------
    fit
        Any `Fit`, from earlier periods than `panel`.
    panel
        The rows to plan for. For periods still to come, see `plan_ahead`.
    min_fee, max_fee
        Bounds on the posted fee, which may vary by row. None is no bound. A response model also
        stays within the fees that were tested; if those were negative, so may its plan's be, unless
        `min_fee` is given. A linear plan stops where expected quantity reaches zero.
    mean_fee
        The mean to keep; by default the observed one.
    mean_over
        ``"periods"`` keeps the plain mean over rows. ``"orders"`` keeps the fee on the average
        expected order, so that revenue can grow only with quantity.
    within
        Columns or labels of groups that each keep their own mean. With a time column, ``"hour"``,
        ``"weekday"``, ``"day"``, ``"week"`` and ``"month"`` need no column of their own.
    fixed
        True for the rows that keep their current fee.
    max_change
        The largest change from the current fee, which may vary by row.
    allowed_fees
        The only fees that may be charged. The mean may then fall a little short of its target.
    schedule_by
        Columns or labels, as in `within`, whose rows share one fee. With `within`, each group gets
        its own schedule.
    supply
        The supply curve, if known. Otherwise the response to the fee is the one estimated.
    cautious
        Maximise the worst expected gain over the response's confidence set. If a linear or Deep IV
        fit cannot sign the response, change nothing.
    level
        The confidence level of that set, and of the plan's decision.
    rule
        ``"paper"`` is the rule of Ai, Simchi-Levi and Zhu: the mean fee plus half of each row's
        deviation in fitted demand, with no bounds, scored by a regression on `panel` itself. It
        ignores `min_fee`. ``"paper-bounded"`` is the nearest plan within `min_fee` and `max_fee`.
    margin, commission
        What else an order earns: an amount, and a share of its basket. Both may vary by row.
    free_mean
        Let the mean fee rise or fall too.
    max_order_loss
        The largest share of expected orders to give up, over all rows: 0.02 is 2%.
    extrapolate
        How far a response model's plan may go beyond the fees that were tested, in units of fee.
    round_to
        Round each fee to a multiple of this, such as 0.05. The mean may move by up to half of it.

    Raises
    ------
    InfeasibleError
        If the constraints cannot all hold. The message names them.

    Examples
    --------
    >>> import fee_econ as fe
    >>> train, test = fe.simulate_market().split(0.8)
    >>> plan = fe.optimize_fees(fe.TwoSLS().fit(train), test, max_change=3)
    >>> plan.revenue_interval().low > 0
    True
    """
    require_panel(panel)
    require_choice("rule", rule, ("optimal", *PAPER_RULES))
    require_fraction("level", level)
    rules = Constraints(
        min_fee, max_fee, mean_fee, mean_over, within, fixed, max_change, allowed_fees,
        schedule_by, free_mean, max_order_loss, round_to,
    )  # fmt: skip
    objective = Objective(
        row_numbers(panel, "margin", margin), row_numbers(panel, "commission", commission)
    )
    if rule in PAPER_RULES:
        if supply is not None or cautious or extrapolate or not isinstance(fit, StraightLine):
            raise SettingError(
                f"rule={rule!r} needs a linear fit, and takes no supply, cautious or extrapolate. "
                "Use rule='optimal'."
            )
        fees, on_panel, note = paper_fees(fit, panel, rules, rule)
        scorer = Scorer(ParameterEvidence(panel, on_panel, _demand(fit), floored=False), objective)
        return _plan(fit, scorer, FeeSolution(fees, None), rule, level, [note])

    evidence = weigh_evidence(fit, panel, supply)
    scorer, unchanged = Scorer(evidence, objective), FeeSolution(panel.fees, None)
    rule, support = "cautious" if cautious else "optimal", _widened(evidence, extrapolate)
    if isinstance(evidence, DrawnEvidence) and min_fee is _ZERO_UNLESS_TESTED:
        rules = replace(rules, min_fee=np.minimum(evidence.support[0], 0.0))
    if cautious and (caveats.fee_follows_price(fit) or not evidence.allows_caution(level)):
        return _plan(fit, scorer, unchanged, rule, level, worst=0.0)
    if isinstance(evidence, ParameterEvidence) and evidence.response.estimate <= 0:
        warnings.warn(
            "The estimated response of quantity to the fee is not negative, so there is no best "
            + worded("fee and the plan changes nothing. Plan {an experiment}."),
            FeeEconWarning,
            stacklevel=2,
        )
        return _plan(fit, scorer, unchanged, rule, level)

    problem = Problem(evidence, objective, rules, support)
    solution, worst = _search(problem, level if cautious else None)
    notes, gap = list(caveats.on_problem(problem, solution.fees)), solution.gap or 0.0
    size = np.abs(objective.earnings(evidence.curves, solution.fees)).mean()
    if gap > _LARGE_GAP * size and problem.grid is None:
        notes.append(f"The optimum is not certain: another plan may earn up to {number(gap)} more.")
        warnings.warn(notes[-1], FeeEconWarning, stacklevel=2)
    return _plan(fit, scorer, solution, rule, level, notes, worst, problem)


def _demand(fit: object) -> Demand | None:
    return fit if isinstance(fit, Demand) and getattr(fit, "identifies_demand", True) else None


def weigh_evidence(fit: Fit, panel: MarketPanel, supply: SupplyCurve | None) -> Evidence:
    """What `fit` knows of the rows of `panel`."""
    require_members(fit, "fit must be the result of an estimator's fit(panel), and this", Fit)
    response = fit.fee_response(panel) if supply is None else clearing(_demand(fit), panel, supply)
    require_members(
        response, f"The result of {type(fit).__name__}.fee_response", OrderResponse, Response
    )
    if isinstance(response, OrderResponse):
        return DrawnEvidence(panel, response, getattr(fit, "panel", None))
    return ParameterEvidence(panel, response, _demand(fit))


def _widened(evidence: Evidence, extrapolate: float) -> tuple[Floats | float, Floats | float]:
    if not (isinstance(extrapolate, Real) and 0 <= float(extrapolate) < np.inf):
        raise SettingError(f"extrapolate must be one number, zero or more; got {extrapolate!r}.")
    low, high = evidence.support
    if extrapolate and isinstance(evidence, ParameterEvidence) and np.isfinite([low, high]).any():
        raise SettingError(
            f"This fit says nothing of fees outside {number(float(low))} to {number(float(high))}, "
            + worded("so it cannot extrapolate. Use {FeeResponse}, or test more fees in a pilot.")
        )
    return low - extrapolate, high + extrapolate


def _search(problem: Problem, cautious_level: float | None) -> tuple[FeeSolution, float | None]:
    """The best fees and, if they are to be cautious, their worst expected gain."""
    evidence = problem.evidence
    if cautious_level is None:
        return solve(problem, problem.curves), None
    if isinstance(evidence, ParameterEvidence):
        return cautious_over_interval(problem, evidence, cautious_level)
    assert isinstance(evidence, DrawnEvidence)
    return cautious_over_draws(problem, evidence, cautious_level)


def _plan(
    fit: Fit,
    scorer: Scorer,
    solution: FeeSolution,
    rule: str,
    level: float,
    notes: Iterable[str] = (),
    worst: float | None = None,
    problem: Problem | None = None,
) -> FeePlan:
    panel, (fees, gap) = scorer.evidence.panel, solution
    changed = not np.array_equal(fees, panel.fees)
    notes = [*caveats.on_response(scorer.evidence, level, changed=changed), *notes]
    notes += caveats.on_fit(fit, panel, fees)
    notes += [SIMULATED_NOTE] * (fit.simulated or panel.simulated)
    return FeePlan(
        panel=panel,
        fees=frozen(fees),
        rule=rule,
        level=level,
        optimality_gap=gap,
        worst_case_gain=worst,
        schedule=problem.schedule(fees) if problem else None,
        notes=tuple(notes),
        _scorer=scorer,
        _problem=problem,
        _demand=_demand(fit),
        _confounded=caveats.fee_follows_price(fit),
    )


def gain_by_band(
    fit: Fit, panel: MarketPanel, bands: Iterable[float], **settings: Any
) -> pd.DataFrame:
    """The gain of the best plan when no fee may change by more than each of `bands`.

    `settings` go to `optimize_fees`. Unless they hold `min_fee`, a fee that is negative today may
    stay so, and no other may become negative.

    Returns
    -------
    pandas.DataFrame
        One row a limit, with ``band``, ``gain``, and the interval ``gain_low`` to ``gain_high``.
    """
    settings = {"min_fee": np.minimum(panel.fees, 0.0)} | settings
    plans = {band: optimize_fees(fit, panel, max_change=band, **settings) for band in bands}
    table = pd.DataFrame(
        [(band, plan.gain, *plan.revenue_interval(plan.level)) for band, plan in plans.items()],
        columns=["band", "gain", "gain_low", "gain_high"],
    )
    table.attrs["simulated"] = panel.simulated
    return table
