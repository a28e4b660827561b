"""What several estimators, and their fits, have in common."""

from __future__ import annotations

from typing import NamedTuple

from sklearn.base import BaseEstimator

from fee_econ.display import Summarised
from fee_econ.errors import SettingError
from fee_econ.panel import MarketPanel

_HEADLINES = ("slope", "semi_elasticity", "elasticity")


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


class Headline(NamedTuple):
    """A fit's main estimate, with its name in words."""

    name: str
    estimate: float


def headline(fit: object) -> Headline:
    """The first of ``slope``, ``semi_elasticity`` and ``elasticity`` that `fit` has."""
    for member in _HEADLINES:
        if hasattr(fit, member):
            return Headline(member.replace("_", "-"), getattr(fit, member))
    raise SettingError(
        "Expected the result of an estimator's fit(panel), with a slope, semi_elasticity or "
        f"elasticity; got {type(fit).__name__}."
    )
