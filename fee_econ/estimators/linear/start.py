"""A linear fit first, and a flexible learner on what it leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from fee_econ.arrays import Floats


@dataclass(eq=False, repr=False)
class LinearStart(RegressorMixin, BaseEstimator):
    """Ridge on every column, plus `learner` on the columns `flexible` and ridge's residuals."""

    learner: Any
    flexible: Sequence[int]

    def fit(self, X: Floats, y: Floats) -> Self:
        """Train both parts."""
        # Clipped, or a share that is rare in training is extrapolated far beyond what was seen.
        scaler = MinMaxScaler(clip=True)
        self.line_ = make_pipeline(scaler, RidgeCV(np.logspace(-4, 4, 17))).fit(X, y)
        self.rest_ = clone(self.learner)
        if self.flexible:
            self.rest_.fit(X[:, self.flexible], y - self.line_.predict(X))
        return self

    def predict(self, X: Floats) -> Floats:
        """The sum of both parts."""
        rest = np.ravel(self.rest_.predict(X[:, self.flexible])) if self.flexible else 0.0
        return self.line_.predict(X) + rest
