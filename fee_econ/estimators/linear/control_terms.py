"""The controls' own coefficients and errors, worked out only when a table asks for them."""

from __future__ import annotations

import math

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.estimators.controls import PRICE, QUANTITY, Design, LinearMeans, weigh
from fee_econ.inference.covariance import Covariance
from fee_econ.panel import MarketPanel


def control_terms(
    panel: MarketPanel,
    means: LinearMeans,
    slope: float,
    influence: Floats,
    errors: Floats,
    covariance: Covariance,
) -> list[tuple[str, float, float, Covariance]]:
    """Name, estimate, standard error and covariance of the intercept and each control kept.

    `influence` gives the slope's estimation error as ``influence @ errors``, once the errors are
    weighed.
    """
    design = Design(panel)
    kept = np.flatnonzero(design.solver.kept)
    names = [design.encoder.names[index] for index in kept]
    weights = design.matrix @ design.solver.solve(np.eye(len(design.means))[:, kept])
    on_controls = means.coefficients[kept]
    if design.fixed is None:
        names.insert(0, "intercept")
        ones = weigh(np.ones(len(panel)), design.weights)
        weights = np.column_stack([ones / len(panel) - weights @ design.means[kept], weights])
        on_controls = np.vstack([means.intercepts, on_controls])
    if not names:
        return []
    weights -= np.outer(influence, on_controls[:, QUANTITY])
    estimates = on_controls[:, PRICE] - slope * on_controls[:, QUANTITY]
    errors, terms = weigh(errors.copy(), design.weights), []
    for name, estimate, column in zip(names, estimates.tolist(), weights.T, strict=True):
        own = covariance.for_regressors(column)
        terms.append((name, estimate, math.sqrt(max(own.of_sums(column, errors).item(), 0)), own))
    return terms
