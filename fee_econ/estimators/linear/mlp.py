"""A small torch network with scikit-learn's regressor interface."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted, validate_data

from fee_econ.arrays import Floats
from fee_econ.errors import EstimationError, require_count

_VALIDATION_SHARE = 0.15
# Named at each use, so that a user's torch.set_default_device or set_default_dtype changes nothing.
_CPU, _DTYPE = torch.device("cpu"), torch.float32


def _tensor(values: ArrayLike) -> torch.Tensor:
    return torch.tensor(values, dtype=_DTYPE, device=_CPU)


@dataclass(eq=False, repr=False)
class TorchMLP(RegressorMixin, BaseEstimator):
    """A ReLU network that scales its own inputs and stops early on held-out rows.

    Parameters
    ----------
    hidden
        The width of each hidden layer.
    learning_rate, weight_decay
        Settings of AdamW.
    batch_size, max_epochs
        The size of a step, and the most passes over the data.
    patience
        Passes without a better held-out loss before training stops.
    random_state
        The seed. Left open, it is 0, or the seed of the estimator that uses the network.
    """

    hidden: Sequence[int] = (32, 32)
    _: KW_ONLY
    learning_rate: float = 0.01
    weight_decay: float = 0.01
    batch_size: int = 256
    max_epochs: int = 300
    patience: int = 15
    random_state: int | None = None

    def _network(self, n_features: int) -> torch.nn.Sequential:
        layers: list[torch.nn.Module] = []
        # Layers draw their weights from torch's global generator, which is put back afterwards.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.random_state or 0)
            for inputs, outputs in pairwise([n_features, *self.hidden, 1]):
                layers += [
                    torch.nn.Linear(inputs, outputs, device=_CPU, dtype=_DTYPE),
                    torch.nn.ReLU(),
                ]
        return torch.nn.Sequential(*layers[:-1], torch.nn.Flatten(0))

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train on features `X` and target `y`."""
        for setting in ("batch_size", "max_epochs", "patience"):
            require_count(setting, getattr(self, setting))
        features, target = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2)
        self.scaler_ = StandardScaler().fit(features)
        self.target_mean_, self.target_scale_ = float(target.mean()), float(target.std()) or 1.0
        inputs = _tensor(self.scaler_.transform(features))
        goals = _tensor((target - self.target_mean_) / self.target_scale_)
        generator = torch.Generator().manual_seed(self.random_state or 0)
        shuffle = partial(torch.randperm, generator=generator, device=_CPU)
        order = shuffle(len(inputs))
        held, used = order.tensor_split([math.ceil(_VALIDATION_SHARE * len(order))])

        network = self._network(inputs.shape[1])
        optimiser = torch.optim.AdamW(
            network.parameters(), self.learning_rate, weight_decay=self.weight_decay, fused=True
        )
        best_loss, best_epoch = math.inf, 0
        for epoch in range(self.max_epochs):
            for rows in used[shuffle(len(used))].split(self.batch_size):
                optimiser.zero_grad()
                torch.nn.functional.mse_loss(network(inputs[rows]), goals[rows]).backward()
                optimiser.step()
            with torch.no_grad():
                loss = torch.nn.functional.mse_loss(network(inputs[held]), goals[held]).item()
            if not math.isfinite(loss):
                raise EstimationError("TorchMLP's loss diverged. Lower learning_rate.")
            if loss < best_loss:
                best_loss, best_epoch, self.network_ = loss, epoch, copy.deepcopy(network)
            elif epoch - best_epoch >= self.patience:
                break
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The prediction for each row of `X`."""
        check_is_fitted(self)
        scaled = self.scaler_.transform(validate_data(self, X, reset=False))
        with torch.no_grad():
            outputs = self.network_(_tensor(scaled)).numpy()
        return self.target_mean_ + self.target_scale_ * outputs.astype(np.float64)
