"""Deep IV: a nonlinear demand curve, with the fee or other columns as instruments."""

from fee_econ.estimators.deep_iv.designs import hartford_grid, simulate_curve, simulate_hartford
from fee_econ.estimators.deep_iv.estimator import DeepIV
from fee_econ.estimators.deep_iv.quantity import QuantityModel
from fee_econ.estimators.deep_iv.relevance import HeldOutTest
from fee_econ.estimators.deep_iv.result import DeepIVFit, load_fit

__all__ = [
    "DeepIV",
    "DeepIVFit",
    "HeldOutTest",
    "QuantityModel",
    "hartford_grid",
    "load_fit",
    "simulate_curve",
    "simulate_hartford",
]
