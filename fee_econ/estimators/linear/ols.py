"""Ordinary least squares, the benchmark that confounding defeats."""

from __future__ import annotations

from fee_econ.estimators.base import Regression
from fee_econ.estimators.controls import partial_out
from fee_econ.estimators.linear.fields import linear_fields
from fee_econ.estimators.linear.results import LinearFit
from fee_econ.inference.covariance import regress
from fee_econ.panel import MarketPanel


class OLS(Regression):
    r"""Regress price on quantity and the controls, with no instrument.

    With price P and quantity Q net of the controls, the slope is

    .. math:: \hat\beta = (Q'Q)^{-1} Q'P.

    In a market that clears, this mixes the slopes of demand and supply.

    Parameters
    ----------
    cov
        ``"classical"``, ``"robust"`` (HC1), ``"cluster"`` or ``"hac"``.
    lags
        The lags of ``"hac"``; by default about 1.3 √periods.

    References
    ----------
    Working (1927), "What do statistical 'demand curves' show?", *Quarterly Journal of Economics*
    41(2).
    """

    def fit(self, panel: MarketPanel) -> LinearFit:
        """Fit the panel and return the result."""
        net = partial_out(panel, self.cov, self.lags)
        net.require_quantity_variation()
        covariance = net.covariance.adjust_df(1).for_regressors(net.quantity)
        slope, variance = regress(net.price, net.quantity, covariance)
        return LinearFit(
            method="OLS",
            slope=slope.item(),
            std_error=covariance.std_error(variance.item()),
            _influence=net.quantity / (net.quantity @ net.quantity),
            **linear_fields(net, covariance),
        )
