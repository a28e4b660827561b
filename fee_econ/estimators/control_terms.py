"""The controls' own coefficients and errors, worked out only when a table asks for them."""

from __future__ import annotations

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.estimators.controls import PRICE, QUANTITY, Design, LinearMeans
from fee_econ.inference.covariance import Covariance
from fee_econ.panel import MarketPanel


def control_terms(
    panel: MarketPanel,
    means: LinearMeans,
    slope: float,
    influence: Floats,
    errors: Floats,
    covariance: Covariance,
) -> list[tuple[str, float, float]]:
    """Name, estimate and standard error of the intercept and of each control that was kept.

    `influence` gives the slope's estimation error as ``influence @ errors``.
    """
    design = Design(panel)
    kept = np.flatnonzero(design.solver.kept)
    names = [design.encoder.names[index] for index in kept]
    weights = design.matrix @ design.solver.solve(np.eye(len(design.means))[:, kept])
    on_controls = means.coefficients[kept]
    if design.fixed is None:
        names.insert(0, "intercept")
        weights = np.column_stack([1 / len(panel) - weights @ design.means[kept], weights])
        on_controls = np.vstack([means.intercepts, on_controls])
    if not names:
        return []
    weights -= np.outer(influence, on_controls[:, QUANTITY])
    estimates = on_controls[:, PRICE] - slope * on_controls[:, QUANTITY]
    std_errors = np.sqrt(np.diag(covariance.of_sums(weights, errors)))
    return list(zip(names, estimates.tolist(), std_errors.tolist(), strict=True))
