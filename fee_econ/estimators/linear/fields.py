"""The parts of a linear fit that do not depend on how its slope was found."""

from __future__ import annotations

from typing import Any

import numpy as np

from fee_econ.estimators.controls import Partialled
from fee_econ.estimators.linear.fee_effect import FeeEffect
from fee_econ.inference.anderson_rubin import ReducedForm
from fee_econ.inference.covariance import Covariance
from fee_econ.inference.persistence import understatement
from fee_econ.inference.specification_tests import endogeneity_test, overidentification_test
from fee_econ.inference.strength import FirstStage


def linear_fields(net: Partialled, covariance: Covariance) -> dict[str, Any]:
    """The fields of a `LinearFit`, but for its method, slope, error and influence."""
    return {
        "panel": net.panel,
        "dropped_controls": net.dropped,
        "fee_effect": FeeEffect.estimate(net),
        "covariance": covariance,
        "means": net.means,
    }


def iv_fields(net: Partialled) -> dict[str, Any]:
    """The same for an `IVFit`."""
    price, quantity, instruments = net.price, net.quantity, net.instruments
    moments = ReducedForm.estimate(
        price, quantity, instruments, net.adjust_df(instruments.shape[1])
    )
    total = float(np.cov(net.panel.quantities, aweights=net.panel.row_weights, ddof=0)) * len(price)
    whole = None if net.n_controls is None else (total, net.n_controls)
    fitted = instruments @ moments.on_treatment
    errors = price - quantity * (fitted @ price) / ((fitted @ quantity) or 1.0)
    # The textbook test counts no parameters, but fixed effects can take half of a short panel.
    asymptotic = net.adjust_df(0 if net.panel.absorb else -net.covariance.n_params)
    return linear_fields(net, net.adjust_df(1)) | {
        "_understatement": understatement(net.covariance, net.panel, fitted, errors),
        "first_stage": FirstStage.measure(moments, net.panel.instruments, quantity, fitted, whole),
        "endogeneity": endogeneity_test(price, quantity, fitted, net.adjust_df(2)),
        "overidentification": overidentification_test(price, quantity, instruments, asymptotic),
    }
