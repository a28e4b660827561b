"""`design_pilot`: how long a randomised fee pilot must run, what it costs, and its schedule."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fee_econ.display import SIMULATED_NOTE, number
from fee_econ.errors import SettingError, require_choice, require_count, require_fraction
from fee_econ.estimators.controls import require_panel
from fee_econ.experiments.pilots import decision
from fee_econ.experiments.pilots.power import StrengthGoal
from fee_econ.experiments.pilots.rehearsal import RehearsalMarket
from fee_econ.experiments.pilots.result import Goal, Pilot
from fee_econ.experiments.pilots.schedule import Assignment, market_groups
from fee_econ.inference.strength import weak_threshold
from fee_econ.limits import WORTHWHILE
from fee_econ.panel import MarketPanel
from fee_econ.protocols import Fit

_LEVELS = 5


def _counts_at_posted_fees(panel: MarketPanel) -> bool:
    """Posted fees repeat, where the mean fee paid is another in almost every row."""
    orders, posted = panel.quantities, len(np.unique(panel.fees)) <= len(panel) / 2
    return posted and orders.min() >= 0 and np.array_equal(orders, orders.round())


def _choose_goal(
    panel: MarketPanel, goal: str, of_goals: Mapping[str, Mapping[str, object]]
) -> str:
    """The goal asked for, or else the one that the settings given, or the panel, imply."""
    require_choice("goal", goal, ("auto", *of_goals))
    given = {
        name: [setting for setting, value in settings.items() if value is not None]
        for name, settings in of_goals.items()
    }
    if goal == "auto":
        implied = given["decision"] or (not given["strength"] and _counts_at_posted_fees(panel))
        goal = "decision" if implied else "strength"
    for other, settings in given.items():
        if other != goal and settings:
            raise SettingError(
                f"{settings[0]} belongs to goal={other!r}, and this pilot has goal={goal!r}. Give "
                "the settings of one goal only."
            )
    return goal


def _stage(
    panel: MarketPanel, fit: Fit | None, semi_elasticity: tuple[float, float] | None
) -> tuple[RehearsalMarket, str]:
    """The market to rehearse in, and a note of where its response comes from."""
    if fit is not None and (semi_elasticity is not None or not isinstance(fit, Fit)):
        raise SettingError(
            "fit must be an estimator's result, and then semi_elasticity is not used."
        )
    if semi_elasticity is not None and not (
        np.shape(semi_elasticity) == (2,)
        and math.isfinite(semi_elasticity[0])
        and 0 <= semi_elasticity[1] < math.inf
    ):
        raise SettingError(
            "semi_elasticity must be a mean and a standard deviation, such as (-0.1, 0.05); got "
            f"{semi_elasticity!r}."
        )
    stage = RehearsalMarket(panel, fit, semi_elasticity)
    if fit is not None:
        return stage, "The response is that of the fit given, with its error."
    mean, spread = (number(value, 2) for value in stage.semi_elasticity)
    return stage, (
        f"The semi-elasticity is assumed to be about {mean} (s.d. {spread}), and the chance of a "
        "decision is an average over that range."
    )


def design_pilot(
    panel: MarketPanel,
    band: float,
    *,
    precision: float | None = None,
    strength: float | None = None,
    power: float = 0.8,
    hold: int = 1,
    response: float | None = None,
    slope: float | None = None,
    cov: str = "robust",
    level: float = 0.95,
    seed: int = 0,
    goal: str = "auto",
    periods: int | None = None,
    fit: Fit | None = None,
    semi_elasticity: tuple[float, float] | None = None,
    levels: int | None = None,
    washout: int = 0,
    plan: Mapping[str, Any] | None = None,
    train: float = 0.8,
    worthwhile: float = WORTHWHILE,
    rehearsals: int | None = None,
    together: Any = None,
) -> Pilot:
    """Design a switchback experiment on the fee, and find how long it must run.

    With ``goal="decision"``, the pilot is to end in "reallocate" or "keep". Its length comes from
    rehearsals: pilots are simulated with the panel's own traffic and noise, and each is analysed
    with `FeeResponse`, `optimize_fees` and `FeePlan.decision`. That takes some seconds.

    With ``goal="strength"``, it is to give a linear fit a strong instrument or a precise slope. It
    uses only the two ends of the swing, and is analysed with ``instruments=["perturbation"]``.

    Parameters
    ----------
    panel
        Past data. Its fee need never have changed.
    band
        The swing: the largest change from the usual fee, up or down, in the units that are posted.
    power
        The chance of success wanted.
    hold
        The periods for which each draw stands.
    level
        The confidence level of the decision, or of `precision`.
    seed
        The seed of the schedule. The length does not depend on it.
    goal
        ``"auto"`` is the goal whose settings are given. With none, it is ``"decision"`` if the
        quantities are counts and the fees repeat, as posted fees do, and otherwise ``"strength"``.
    periods
        A length that is already settled. `Pilot.promised` is then its chance.
    fit, semi_elasticity
        For a decision, what is believed of the response: a fit that you trust, or a mean and a
        standard deviation. By default, a price 1% higher loses 3.5% of orders, give or take 2%.
    levels
        For a decision, the number of fees to try; by default five, which shows a curve.
    washout
        For a decision, the periods at the start of each hold that are not counted, because orders
        put off under the last fee may arrive in them.
    plan, train, worthwhile
        For a decision, how it will be made: the settings of `optimize_fees` (as numbers or column
        names), the share of periods that the fit gets, and the smallest gain that matters.
    rehearsals
        For a decision, the most pilots to simulate. With the default of 24, the chance tends to be
        understated by a few points, and a single design's may be off by several more.
    together
        For a decision, the markets that share each draw, so that orders which only move between
        them do not count as lost. True is all; a table of neighbours, as in `FeeResponse`, is those
        that it joins. By default, those between which `fit` found that orders move.
    precision, strength
        For strength, the half-width wanted for the slope's interval, and the first-stage F to
        reach; by default 23.1, above which an instrument is not weak.
    response, slope
        For strength, assumptions to use in place of the past: the fall in quantity for a unit of
        fee and, for a `precision`, the demand slope.
    cov
        For strength, the covariance with which the past response is judged, as in `TwoSLS`.

    Examples
    --------
    >>> import fee_econ as fe
    >>> pilot = fe.design_pilot(fe.simulate_market(), band=1.0)
    >>> sorted(pilot.schedule()["perturbation"].unique().tolist())
    [-1.0, 1.0]
    """
    require_panel(panel)
    require_count("hold", hold)
    require_count("periods", 1 if periods is None else periods)
    fractions = {"power": power, "level": level, "train": train, "worthwhile": worthwhile}
    for name, fraction in fractions.items():
        require_fraction(name, fraction)
    sizes = {"precision": precision, "strength": strength, "response": response}
    for name, value in (sizes | {"band": band}).items():
        if (value is not None or name == "band") and not (
            isinstance(value, int | float | np.number) and 0 < value < math.inf
        ):
            raise SettingError(f"{name} must be one positive number; got {value!r}.")
    if (slope is None) == (response is not None and precision is not None):
        raise SettingError("slope is needed with both response and precision, and only then.")
    of_decision = {"fit": fit, "semi_elasticity": semi_elasticity, "plan": plan, "levels": levels}
    of_decision["together"] = together
    of_goals: dict[str, Mapping[str, object]] = {
        "decision": of_decision | {"washout": washout or None, "rehearsals": rehearsals},
        "strength": sizes | {"cov": None if cov == "robust" else cov},
    }

    strength, band, notes = strength or weak_threshold(np.ones(1)), float(band), []
    sizer: Goal
    if _choose_goal(panel, goal, of_goals) == "strength":
        assignment = Assignment(band, levels=2, hold=hold, washout=0, cycle=None)
        sizer = StrengthGoal(panel, strength, precision, response, slope, cov, level)
    else:
        rehearsals = decision.REHEARSALS if rehearsals is None else rehearsals
        require_count("rehearsals", rehearsals, least=4)
        levels = _LEVELS if levels is None else levels
        assignment = Assignment.balanced(panel, band, levels, hold, washout)
        together = getattr(fit, "moves_between", False) if together is None else together
        if groups := market_groups(panel, together):
            assignment = replace(assignment, groups=groups)
            notes.append("Markets between which orders move get the same change at the same time.")
        stage, source = _stage(panel, fit, semi_elasticity)
        sizer = decision.DecisionGoal(stage, plan or {}, train, worthwhile, level, rehearsals)
        notes.append(source)
    forecast = sizer.size(assignment, power, periods)
    notes += forecast.notes
    if negative := np.mean(panel.fees < band):
        notes.append(f"Lowered by the swing, {negative:.0%} of past fees would be below zero.")
    return Pilot(
        panel=panel,
        band=band,
        hold=hold,
        periods=forecast.periods,
        periods_if_estimate_holds=forecast.periods_if_estimate_holds,
        power=power,
        strength=strength,
        precision=precision,
        response=forecast.response,
        cost_per_row=forecast.cost_per_row,
        seed=seed,
        notes=(*notes, *[SIMULATED_NOTE] * panel.simulated),
        _goal=sizer,
        _assignment=assignment,
        _forecast=forecast,
    )
