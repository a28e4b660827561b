"""How orders answer the posted fee: the one model under plans, pilots and policies."""

from fee_econ.estimators.response.constant import constant_response
from fee_econ.estimators.response.estimator import FeeResponse
from fee_econ.estimators.response.result import FeeResponseFit

__all__ = ["FeeResponse", "FeeResponseFit", "constant_response"]
