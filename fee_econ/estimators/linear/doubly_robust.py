"""Doubly robust IV for price = slope * quantity + f(features), with any learner for f."""

from __future__ import annotations

import math
import warnings
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from fee_econ.arrays import Floats, Ints, frozen
from fee_econ.encoding import FeatureEncoder
from fee_econ.errors import FeeEconWarning, SettingError, require_choice, require_count
from fee_econ.estimators.controls import (
    PRICE,
    QUANTITY,
    Partialled,
    instrument_columns,
    partial_out,
    require_panel,
    variable_matrix,
    weigh,
)
from fee_econ.estimators.linear.alternating import Convergence, alternate
from fee_econ.estimators.linear.cross_fitting import (
    LearnedMeans,
    LinearStart,
    assign_folds,
    cross_fit,
    cross_fit_linear,
    fit_learner,
    is_linear,
    predict_finite,
    require_regressor,
)
from fee_econ.estimators.linear.fields import iv_fields
from fee_econ.estimators.linear.results import IVFit
from fee_econ.estimators.linear.score import combined, solve_score, warn_of_underfitting
from fee_econ.estimators.shares import describe, revealing_features
from fee_econ.inference.covariance import Covariance
from fee_econ.panel import MarketPanel

METHODS = ("cross-fit", "alternating", "plain")


@dataclass(frozen=True, repr=False, eq=False)
class _LearnedFit(IVFit):
    _learner_notes: tuple[str, ...]

    def _notes(self) -> list[str]:
        return [*self._learner_notes, *super()._notes()]


@dataclass(frozen=True, repr=False, eq=False)
class CrossFit(_LearnedFit):
    """An `IVFit` by cross-fitting.

    Attributes
    ----------
    folds
        The fold of each row, in each repeat.
    slopes
        The slope in each repeat; `slope` is their median.
    """

    folds: Ints
    slopes: Floats

    def _rows(self) -> list[tuple[str, str]]:
        design = f"{self.folds.max() + 1} folds, {len(self.folds)} split(s)"
        return [*super()._rows(), ("cross-fitting", design)]


@dataclass(frozen=True, repr=False, eq=False)
class AlternatingFit(_LearnedFit):
    """An `IVFit` by the paper's iteration, with the report `convergence`."""

    convergence: Convergence
    _intercept: LearnedMeans | None

    def demand_intercept(self, panel: MarketPanel) -> Floats:
        """f(features): the price at which each row's expected demand is zero."""
        if self._intercept is None:
            return super().demand_intercept(panel)
        require_panel(panel)
        return self._intercept.predict(panel)[:, 0]

    def _rows(self) -> list[tuple[str, str]]:
        return [*super()._rows(), ("iteration", repr(self.convergence))]

    def _notes(self) -> list[str]:
        stopped = ["The iteration did not converge; the slope is its last value."]
        return stopped * (not self.convergence.converged) + super()._notes()


def _pooled(splits: list[Partialled]) -> Partialled:
    """Residuals averaged over the repeats, each row's still predicted without that row."""
    return replace(splits[0], residuals=np.mean([net.residuals for net in splits], axis=0))


@dataclass(eq=False, repr=False)
class DoublyRobustIV(BaseEstimator):
    r"""IV on the score (price - slope * quantity - f(x)) * (fee - E[fee | x]).

    With each variable net of its out-of-fold prediction from the features x, the slope is

    .. math:: \hat\beta = \sum_i \tilde a_i \tilde P_i \Big/ \sum_i \tilde a_i \tilde Q_i.

    An error in f or in E[fee | x] alone does not bias the slope, so both may be learned.

    Parameters
    ----------
    learner
        Any scikit-learn regressor, or `fee_econ.TorchMLP`. By default, least squares.
    folds
        The number of folds, or a fold label for each row (one array of them for each repeat).
        Folds keep clusters and periods whole, and are runs in time if the panel has a time.
    seed
        Sets the folds, and any ``random_state`` that the learner leaves open.
    cov, lags
        As in `TwoSLS`, applied to the orthogonal score.
    repeats
        Splits to draw. The slope is their median, and its variance includes their spread.
    method
        ``"cross-fit"`` solves the score on out-of-fold residuals (Chernozhukov et al. 2018).
        ``"alternating"`` is the paper's iteration between the slope and f, on all rows.
        ``"plain"`` is that iteration with the raw fee as the instrument, which is not doubly
        robust. With a flexible learner, both take their errors and sets from cross-fitting.
    linear_start
        Fit a ridge regression first, and `learner` to what it leaves. This helps trees with many
        dummies. It is also done, with a note, if some features are shares of the orders counted:
        those could give quantity away, so they enter the linear part alone.
    max_iter, tol
        An iteration stops within `tol` standard errors of its fixed point, or after `max_iter`
        updates with a warning. By default `tol` is 1e-8 for least squares and otherwise 0.05.

    References
    ----------
    Ai, Simchi-Levi and Zhu, "From Confounding to Learning: Dynamic Service Fee Pricing on
    Third-Party Platforms".

    Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018), "Double/debiased
    machine learning for treatment and structural parameters", *The Econometrics Journal* 21(1).
    """

    learner: Any = None
    folds: int | ArrayLike = 5
    seed: int = 0
    _: KW_ONLY
    cov: str = "robust"
    lags: int | None = None
    repeats: int = 1
    method: str = "cross-fit"
    linear_start: bool = False
    max_iter: int = 200
    tol: float | None = None

    def fit(self, panel: MarketPanel) -> CrossFit | AlternatingFit:
        """Fit the panel and return the result."""
        require_panel(panel)
        require_choice("method", self.method, METHODS)
        require_count("seed", self.seed, least=0)
        learner, notes = self._learner_for(panel)
        if self.method != "cross-fit" and learner is None:
            net = partial_out(panel, self.cov, self.lags)
            net.require_identified()
            return self._iterate(net, learner, notes)
        folds, splits = self._cross_fit(panel, learner)
        net = _pooled(splits)
        if learner is not None:
            notes += warn_of_underfitting(net, learner)
        if self.method != "cross-fit":
            return self._iterate(net, learner, notes)
        slopes, variances = np.array([solve_score(net) for net in splits]).T
        slope = float(np.median(slopes))
        return CrossFit(
            method="Doubly robust IV",
            slope=slope,
            std_error=net.adjust_df(1).std_error(np.median(variances + (slopes - slope) ** 2)),
            folds=frozen(folds),
            slopes=frozen(slopes),
            _influence=None,
            _learner_notes=tuple(notes),
            **iv_fields(net),
        )

    def _learner_for(self, panel: MarketPanel) -> tuple[Any, list[str]]:
        """The learner to use, or None for least squares, and notes on how it was adapted."""
        if is_linear(self.learner) or not (names := FeatureEncoder.learn(panel).names):
            return None, []
        require_regressor(self.learner)
        shares = revealing_features(panel)
        if not (shares or self.linear_start):
            return self.learner, []
        flexible = [column for column, name in enumerate(names) if name not in shares]
        notes = [f"{describe(shares)}, so they enter linearly."] if shares else []
        return LinearStart(self.learner, flexible), notes

    def _cross_fit(self, panel: MarketPanel, learner: Any) -> tuple[Ints, list[Partialled]]:
        covariance = Covariance.for_panel(panel, self.cov, self.lags)
        covariance.require_groups(len(panel.instruments))
        folds = assign_folds(panel, self.folds, self.repeats, self.seed, serial=self.cov == "hac")
        if learner is None:
            splits = cross_fit_linear(panel, folds, covariance)
        else:
            # A learner's errors would pass for variation in an instrument that has none.
            if len(panel) > 2 * len(FeatureEncoder.learn(panel).names):
                partial_out(panel, self.cov, self.lags).require_identified()
            splits = cross_fit(panel, learner, folds, covariance, self.seed)
        splits[0].require_identified()
        return folds, [net.with_default_lags() if self.lags is None else net for net in splits]

    def _iterate(self, net: Partialled, learner: Any, notes: list[str]) -> AlternatingFit:
        panel, linear = net.panel, learner is None
        require_count("max_iter", self.max_iter, least=2)
        tol = (1e-8 if linear else 0.05) if self.tol is None else self.tol
        if not tol > 0:
            raise SettingError(f"tol must be positive; got {tol!r}.")
        std_error = math.sqrt(solve_score(net)[1])
        weights = panel.row_weights
        raw = weigh(variable_matrix(panel), weights)
        price, quantity = raw[:, PRICE], raw[:, QUANTITY]
        encoder = FeatureEncoder.learn(panel)
        features = np.zeros(0) if linear else encoder.transform(panel)
        latest: list[Any] = []

        def refit(slope: float) -> Floats:
            if linear:
                return price - net.price - slope * (quantity - net.quantity)
            target = panel.prices - slope * panel.quantities
            latest[:] = [fit_learner(learner, features, target, self.seed, weights)]
            return weigh(predict_finite(latest[0], features), weights)

        if self.method == "alternating":
            instrument = combined(net.instruments, net.quantity, weights)
        else:
            instrument = combined(raw[:, instrument_columns(panel)], quantity, weights)
        tolerance = max(tol * std_error, 1e-12 * float(price.std() / quantity.std()))
        report = alternate(price, quantity, instrument, refit, self.max_iter, tolerance)
        refit(report.path[-1])
        if not report.converged:
            warnings.warn(
                f"The {self.method} update {report!r}. Raise max_iter, or use method='cross-fit'.",
                FeeEconWarning,
                stacklevel=3,
            )
        return AlternatingFit(
            method="Alternating doubly robust IV" if self.method == "alternating" else "Plain IV",
            slope=report.path[-1],
            std_error=net.adjust_df(1).std_error(std_error**2),
            convergence=report,
            _influence=None,
            _learner_notes=tuple(notes),
            _intercept=None if linear else LearnedMeans(encoder, [latest]),
            **iv_fields(net),
        )
