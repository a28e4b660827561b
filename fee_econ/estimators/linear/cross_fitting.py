"""Residuals from models that never saw the row, by folds that keep dependent rows together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.validation import has_fit_parameter

from fee_econ.arrays import Floats, Ints
from fee_econ.encoding import FeatureEncoder
from fee_econ.errors import DataError, EstimationError, SettingError, require_count
from fee_econ.estimators.controls import FEE, Design, Partialled, variable_matrix, weigh
from fee_econ.estimators.gram import GramSolver
from fee_econ.inference.covariance import Covariance
from fee_econ.panel import MarketPanel


def _blocks(panel: MarketPanel) -> Ints:
    """Each row's indivisible block: its cluster, else its period. Blocks are in time order."""
    if panel.cluster is None:
        return panel.periods
    clusters = panel.codes(panel.cluster)
    first_period = np.full(clusters.max() + 1, len(panel))
    np.minimum.at(first_period, clusters, panel.periods)
    return np.argsort(np.argsort(first_period, kind="stable"))[clusters]


def _given(panel: MarketPanel, folds: ArrayLike, repeats: int) -> Ints:
    labels = np.atleast_2d(folds)
    if labels.ndim != 2 or labels.shape[1] != len(panel) or repeats not in (1, len(labels)):
        raise SettingError(
            f"folds must be a count, or one label for each of the {len(panel):,} rows in each "
            f"repeat; got shape {np.shape(folds)} with repeats={repeats}."
        )
    codes = np.array([pd.factorize(row, sort=True)[0] for row in labels])
    if (codes < 0).any() or (codes.max(axis=1) < 1).any():
        raise SettingError("folds needs a label for every row, and at least two different ones.")
    return codes


def assign_folds(
    panel: MarketPanel, folds: int | ArrayLike, repeats: int, seed: int, *, serial: bool
) -> Ints:
    """A fold label for each repeat and row.

    A cluster is never divided, nor, without clusters, a period. If the panel has a time column or
    errors are `serial`, folds are runs of consecutive blocks from a random start, wrapping round.
    """
    require_count("repeats", repeats)
    if np.ndim(folds):
        return _given(panel, folds, repeats)
    require_count("folds", folds, least=2)
    n_folds, blocks = np.asarray(folds).item(), _blocks(panel)
    n_blocks = int(blocks.max()) + 1
    if n_blocks < n_folds:
        unit = "clusters" if panel.cluster else "periods"
        raise DataError(f"Too few {unit}: {n_blocks} cannot fill {n_folds} folds. Use fewer folds.")
    rng = np.random.default_rng(seed)
    labels = []
    for _ in range(repeats):
        if serial or panel.time is not None:
            position = (np.arange(n_blocks) + rng.integers(n_blocks)) % n_blocks
        else:
            position = rng.permutation(n_blocks)
        labels.append((position * n_folds // n_blocks)[blocks])
    return np.array(labels)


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


def is_linear(learner: Any) -> bool:
    """Whether `learner` is plain least squares, which has a much faster route."""
    plain = type(learner) is LinearRegression and learner.fit_intercept and not learner.positive
    return learner is None or plain


def require_regressor(learner: Any) -> None:
    """Raise a `SettingError` unless `learner` is an instance of a scikit-learn regressor."""
    usable = all(hasattr(learner, method) for method in ("fit", "predict", "get_params"))
    if not usable or isinstance(learner, type) or _is_classifier(learner):
        raise SettingError(
            f"learner must be a scikit-learn regressor, such as Ridge(); got {learner!r}."
        )


def fit_learner(
    learner: Any, features: Floats, target: Floats, seed: int, weights: Floats | None = None
) -> Any:
    """A fitted copy of `learner`. Each ``random_state`` that it leaves open becomes `seed`.

    A learner that takes no weights is fitted without: it still learns the conditional mean.
    """
    model = clone(learner)
    open_seeds = [
        name
        for name, value in model.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    model.set_params(**dict.fromkeys(open_seeds, seed))
    weighted = weights is not None and has_fit_parameter(model, "sample_weight")
    model.fit(features, target, **({"sample_weight": weights} if weighted else {}))
    return model


def _is_classifier(learner: Any) -> bool:
    return hasattr(learner, "__sklearn_tags__") and is_classifier(learner)


def predict_finite(model: Any, features: Floats) -> Floats:
    """The model's predictions, which must all be finite."""
    predictions = np.asarray(model.predict(features), dtype=float).ravel()
    if not np.isfinite(predictions).all():
        raise EstimationError(
            f"{type(model).__name__} predicted values that are not finite. Scale the features, "
            "regularise the learner, or choose another."
        )
    return predictions


@dataclass(frozen=True, eq=False)
class LearnedMeans:
    """Conditional means from a learner: for each variable, the average of its fitted models."""

    encoder: FeatureEncoder
    models: list[list[Any]]

    def predict(self, panel: MarketPanel) -> Floats:
        """The fitted value of each variable for each row."""
        features = self.encoder.transform(panel)
        return np.column_stack(
            [np.mean([predict_finite(m, features) for m in own], axis=0) for own in self.models]
        )


def cross_fit_linear(panel: MarketPanel, folds: Ints, covariance: Covariance) -> list[Partialled]:
    """Least squares for every fold from one Gram matrix, less that of the fold. One a repeat."""
    design, targets = Design(panel), variable_matrix(panel)
    design.require_rows(len(panel.instruments) + 1)
    means, effects = design.sweep(targets)
    products, ones = design.matrix.T @ targets, weigh(np.ones(len(panel)), design.weights)
    residuals = [np.empty_like(targets) for _ in folds]
    for labels, left in zip(folds, residuals, strict=True):
        for fold in range(labels.max() + 1):
            rows = np.flatnonzero(labels == fold)
            x, y, one = design.matrix.T.take(rows, axis=1).T, targets[rows], ones[rows]
            n_train = len(panel) - one @ one
            # All columns sum to zero, so the training means follow from the fold's sums.
            x_mean, y_mean = -one @ x / n_train, -one @ y / n_train
            gram = design.solver.gram - x.T @ x - n_train * np.outer(x_mean, x_mean)
            solver = GramSolver.factorise(gram, design.variation)
            slopes = solver.solve_shortest(products - x.T @ y - n_train * np.outer(x_mean, y_mean))
            left[rows] = y - x @ slopes - np.outer(one, y_mean - x_mean @ slopes)
    predictor = design.linear_means(design.solver.solve(products), means, effects)
    # Fixed effects are swept from all rows at once, so they do use up degrees of freedom.
    covariance = design.charge_effects(covariance).adjust_df(-1)
    return [Partialled(panel, r, predictor, covariance, design.dropped, None) for r in residuals]


def cross_fit(
    panel: MarketPanel, learner: Any, folds: Ints, covariance: Covariance, seed: int
) -> list[Partialled]:
    """Fit `learner` to each variable outside each fold. One result a repeat."""
    if panel.absorb:
        raise SettingError(
            f"Only the linear learner can absorb {list(panel.absorb)}. Use that learner, or "
            "declare those columns as categorical features."
        )
    encoder, targets = FeatureEncoder.learn(panel), variable_matrix(panel)
    features, weights = encoder.transform(panel), panel.row_weights
    models: list[list[Any]] = [[] for _ in targets.T]
    residuals = [targets.copy() for _ in folds]
    for labels, left in zip(folds, residuals, strict=True):
        for fold in range(labels.max() + 1):
            held = labels == fold
            seen, unseen = features[~held], features[held]
            counts = None if weights is None else weights[~held]
            for column, own in enumerate(models):
                own.append(fit_learner(learner, seen, targets[~held, column], seed, counts))
                left[held, column] -= predict_finite(own[-1], unseen)
        weigh(left, weights)
    predictor = LearnedMeans(encoder, models[: FEE + 1])
    return [Partialled(panel, left, predictor, covariance, (), None) for left in residuals]
