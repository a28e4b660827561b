"""2SLS, LIML and Fuller's estimator: linearmodels, given variables net of the controls."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np
from scipy import linalg

from fee_econ.errors import EstimationError, SettingError, worded
from fee_econ.estimators.base import Regression
from fee_econ.estimators.controls import PRICE, QUANTITY, Partialled, partial_out
from fee_econ.estimators.linear.fields import iv_fields
from fee_econ.estimators.linear.results import IVFit
from fee_econ.panel import MarketPanel


def _slope(net: Partialled, kappa: float) -> float:
    from linearmodels.iv import IVLIML

    # A k-class slope depends on cross-products alone, and the triangle of a QR decomposition has
    # the same ones as the data, so linearmodels need not pass over every row.
    data = np.column_stack([net.price, net.quantity, net.instruments])
    rows = np.asarray(np.linalg.qr(data, mode="r"))
    instruments = rows[:, 2:] / np.linalg.norm(rows[:, 2:], axis=0)
    return IVLIML.estimate_parameters(rows[:, 1:2], rows[:, :1], instruments, kappa).item()


def _liml_kappa(net: Partialled) -> float:
    if len(net.panel.instruments) == 1:
        return 1.0
    pair = net.residuals[:, [PRICE, QUANTITY]]
    pair = pair / np.linalg.norm(pair, axis=0).clip(1e-300)
    left = pair - net.instruments @ np.linalg.lstsq(net.instruments, pair)[0]
    return float(1 / linalg.eigvals(left.T @ left, pair.T @ pair).real.max())


class _KClass(Regression):
    _name: ClassVar[str]

    def _kappa(self, net: Partialled) -> float:
        return 1.0

    def fit(self, panel: MarketPanel) -> IVFit:
        """Fit the panel and return the result."""
        net = partial_out(panel, self.cov, self.lags)
        net.require_identified()
        fields, kappa = iv_fields(net), self._kappa(net)
        if fields["first_stage"].partial_r2 < 1e-24:
            raise EstimationError(
                f"The instruments {list(panel.instruments)} are exactly unrelated to quantity, so "
                + worded("the slope is undefined. Plan {an experiment}.")
            )
        slope = _slope(net, kappa)
        fitted = net.instruments @ fields["first_stage"].moments.on_treatment
        bread = (1 - kappa) * (net.quantity @ net.quantity) + kappa * (fitted @ fitted)
        variance = net.adjust_df(1).of_sums(fitted / bread, net.price - slope * net.quantity).item()
        if self.cov == "classical":
            # The textbook k-class variance is σ²/bread, which is the sandwich only for 2SLS.
            variance *= bread / (fitted @ fitted)
        return IVFit(
            method=self._name,
            slope=slope,
            std_error=fields["covariance"].std_error(abs(variance)),
            _influence=fitted / bread,
            **fields,
        )


class TwoSLS(_KClass):
    r"""Two-stage least squares, with one instrument or several.

    With price P, quantity Q and instruments Z all net of the controls, the slope is

    .. math:: \hat\beta = (Q' H Q)^{-1} Q' H P, \qquad H = Z (Z'Z)^{-1} Z'.

    Parameters
    ----------
    cov
        ``"classical"``, ``"robust"`` (HC1), ``"cluster"`` or ``"hac"``.
    lags
        The lags of ``"hac"``; by default about 1.3 √periods, or more if the instrument persists.

    References
    ----------
    Anderson and Rubin (1949), "Estimation of the parameters of a single equation in a complete
    system of stochastic equations", *Annals of Mathematical Statistics* 20(1).

    Montiel Olea and Pflueger (2013), "A robust test for weak instruments", *Journal of Business &
    Economic Statistics* 31(3).

    Examples
    --------
    >>> import fee_econ as fe
    >>> fit = fe.TwoSLS().fit(fe.simulate_market(5_000, slope=-1.0))
    >>> -1 in fit.anderson_rubin(), fit.first_stage.is_weak
    (True, False)
    """

    _name = "2SLS"


class LIML(_KClass):
    r"""Limited-information maximum likelihood: less biased than 2SLS with many weak instruments.

    In the notation of `TwoSLS`, whose parameters it shares, and with M = I - H and Y = [P Q],

    .. math:: \hat\beta = [Q'(I - \kappa M)Q]^{-1} Q'(I - \kappa M)P,

    where κ is the least eigenvalue of (Y'MY)⁻¹ Y'Y. With one instrument κ = 1, which is 2SLS.

    References
    ----------
    Anderson and Rubin (1949), "Estimation of the parameters of a single equation in a complete
    system of stochastic equations", *Annals of Mathematical Statistics* 20(1).
    """

    _name = "LIML"

    def _kappa(self, net: Partialled) -> float:
        return _liml_kappa(net)


class Fuller(_KClass):
    r"""Fuller's (1977) modified LIML, which has finite moments even when instruments are weak.

    It is `LIML`'s formula for n rows, k controls and m instruments, with

    .. math:: \kappa = \kappa_\text{LIML} - \alpha / (n - k - m).

    Parameters
    ----------
    cov, lags
        As in `TwoSLS`.
    alpha
        1 makes the estimator nearly unbiased; 4 nearly minimises its mean squared error.

    References
    ----------
    Fuller (1977), "Some properties of a modification of the limited information estimator",
    *Econometrica* 45(4).
    """

    _name = "Fuller"

    def __init__(self, cov: str = "robust", *, lags: int | None = None, alpha: float = 1.0) -> None:
        super().__init__(cov, lags=lags)
        self.alpha = alpha

    def _kappa(self, net: Partialled) -> float:
        if not 0 <= self.alpha < math.inf:
            raise SettingError(f"alpha must be zero or more; got {self.alpha!r}.")
        free = len(net.panel) - (net.n_controls or 0) - len(net.panel.instruments)
        return _liml_kappa(net) - self.alpha / free
