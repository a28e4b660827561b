"""The orthogonal score: its solution, and a check that the learner left nothing in it."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.display import number
from fee_econ.errors import FeeEconWarning, worded
from fee_econ.estimators.controls import Design, Partialled, weigh
from fee_econ.estimators.linear.cross_fitting import LinearStart


def combined(instruments: Floats, quantity: Floats, weights: Floats | None) -> Floats:
    """One instrument as it is; several as their best linear prediction of quantity.

    Both come weighed.
    """
    if instruments.shape[1] == 1:
        return instruments[:, 0]
    regressors = np.column_stack([weigh(np.ones(len(quantity)), weights), instruments])
    return regressors @ np.linalg.lstsq(regressors, quantity)[0]


def solve_score(net: Partialled) -> tuple[float, float]:
    """The slope that zeroes the orthogonal score, and its variance."""
    instrument = combined(net.instruments, net.quantity, net.panel.row_weights)
    influence = instrument / (instrument @ net.quantity)
    slope = float(influence @ net.price)
    return slope, net.adjust_df(1).of_sums(influence, net.price - slope * net.quantity).item()


def warn_of_underfitting(net: Partialled, learner: Any) -> list[str]:
    """Warn if the score moves once linear controls take out what the learner left behind."""
    design, rows = Design(net.panel), len(net.panel)
    if rows < 2 * design.n_params:
        return []
    slope, cleaned = solve_score(net)[0], replace(net, residuals=net.residuals.copy())
    unweighing = None if design.weights is None else 1 / design.weights
    design.partial_out(weigh(cleaned.residuals, unweighing))
    instrument = combined(cleaned.instruments, cleaned.quantity, design.weights)
    errors = cleaned.price - slope * cleaned.quantity
    variance = cleaned.adjust_df(1).of_sums(instrument, errors).item()
    # Fitting the controls to pure noise moves the score by about this many standard errors.
    noise = math.sqrt(design.n_params / (rows - design.n_params))
    rounding = 1e-12 * float(np.abs(instrument) @ np.abs(net.price))
    if abs(instrument @ errors) <= max(1.0, 4 * noise) * math.sqrt(variance) + rounding:
        return []
    remedy = "Use {TwoSLS}" if isinstance(learner, LinearStart) else "Pass linear_start=True"
    message = (
        "The learner misses what a straight line in the features can find: taking that out moves "
        f"the slope from {number(slope, 3)} to {number(solve_score(cleaned)[0], 3)}. "
        + worded(remedy + ", or try a learner that fits better.")
    )
    warnings.warn(message, FeeEconWarning, stacklevel=3)
    return [message]
