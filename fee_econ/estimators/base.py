"""What several estimators, and their fits, have in common."""

from sklearn.base import BaseEstimator

from fee_econ.display import Summarised
from fee_econ.panel import MarketPanel


class Regression(BaseEstimator):
    """An estimator whose settings are the kind of covariance and its lags."""

    def __init__(self, cov: str = "robust", *, lags: int | None = None) -> None:
        self.cov = cov
        self.lags = lags


class PanelFit(Summarised):
    """A fit that keeps its training `panel`."""

    panel: MarketPanel

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.panel)

    @property
    def simulated(self) -> bool:
        """Whether the training data was made up."""
        return self.panel.simulated
