"""Trains all members of an ensemble at once, each stopped early on its own validation rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from fee_econ.arrays import Bools, Floats, Ints, frozen
from fee_econ.errors import EstimationError
from fee_econ.estimators.deep_iv.networks import Architecture, Dropout, Ensemble
from fee_econ.estimators.deep_iv.splits import Split

_DIVERGED = 100.0
_LEAST_GAIN = 1e-4
_LEAST_VARIANCE = 1e-4
_STEPS_PER_EPOCH = 24
_WARM_UP_STEPS = 20
_VALIDATION_ROWS_AT_ONCE = 1024


class Loss(NamedTuple):
    """A batch's loss for each member.

    The mean squared `errors`, (members, terms), count as Gaussian log likelihoods, so that a noisy
    term does not drown a precise one. `surprise` is a further negative log likelihood. `penalty`
    counts in training and not in validation.
    """

    errors: Tensor
    surprise: Tensor | float = 0.0
    penalty: Tensor | float = 0.0


Objective = Callable[[Tensor, Tensor], Loss]


@dataclass(frozen=True)
class Trainer:
    """Everything that the networks of one fit share: features, settings and random numbers."""

    features: Floats
    shape: Callable[[int], Architecture]
    dropout: float
    learning_rate: float
    weight_decay: float
    batch_size: int | None
    max_epochs: int
    patience: int
    smoothing: float
    device: torch.device
    progress: bool | None
    rng: np.random.Generator

    def tensor(self, values: Floats) -> Tensor:
        """`values` in single precision on the training device."""
        return torch.tensor(values, dtype=torch.float32, device=self.device)

    @torch.enable_grad()
    def train(
        self,
        label: str,
        outputs: int,
        split: Split,
        objective: Objective,
        validation_objective: Objective | None = None,
    ) -> Ensemble:
        """Minimise `objective(network outputs, row numbers)` by AdamW.

        A running average of the weights is what is validated and kept. It removes the jitter of
        the last steps, so the learning rate needs no schedule.
        """
        network, features = self.shape(outputs), self.tensor(self.features)
        members, rows = len(split.training), int(split.training.sum(axis=1).max())
        batch = self.batch_size or int(np.clip(rows // _STEPS_PER_EPOCH, 32, 1024))
        steps = math.ceil(rows / batch)
        weights = self.tensor(network.initial_weights(members, self.rng)).requires_grad_()
        average, best = weights.detach().clone(), weights.detach().clone()
        optimiser = torch.optim.AdamW(
            [weights], betas=(0.9, 0.99), weight_decay=self.weight_decay, fused=True
        )
        drop, checked_rows = self._dropout(), self._shuffled(split.validation)

        @torch.no_grad()
        def validate() -> tuple[Tensor, Tensor]:
            pieces = checked_rows.split(_VALIDATION_ROWS_AT_ONCE, dim=1)
            found = torch.cat([network(average, features[piece]) for piece in pieces], dim=1)
            loss = (validation_objective or objective)(found, checked_rows)
            variances = loss.errors + _LEAST_VARIANCE
            return variances, 0.5 * variances.log().sum(dim=1) + loss.surprise

        variances, best_scores = validate()
        ceiling = _DIVERGED * variances.clamp(min=1.0)
        best_epochs, last_gain, step = np.zeros(members, dtype=int), np.zeros(members), 0
        hidden = None if self.progress is None else not self.progress
        with tqdm(total=self.max_epochs, desc=label, unit="epoch", disable=hidden) as bar:
            for epoch in range(1, self.max_epochs + 1):
                for chosen in self._shuffled(split.training).tensor_split(steps, dim=1):
                    step += 1
                    rate = self.learning_rate * min(1.0, step / _WARM_UP_STEPS)
                    optimiser.param_groups[0]["lr"] = rate
                    loss = objective(network(weights, features[chosen], drop), chosen)
                    total = 0.5 * (loss.errors / variances).sum(dim=1) + loss.surprise
                    (gradient,) = torch.autograd.grad((total + loss.penalty).sum(), weights)
                    weights.grad = gradient.div_(gradient.norm(dim=1, keepdim=True).clamp(min=5.0))
                    optimiser.step()
                    average.lerp_(weights.detach(), max(4 / (step + 3), 0.25 / steps))
                variances, scores = validate()
                if not (scores.isfinite().all() and (variances < ceiling).all()):
                    raise EstimationError(self._divergence(label, epoch))
                last_gain[(scores < best_scores - _LEAST_GAIN).cpu().numpy()] = epoch
                better = scores < best_scores
                best[better], best_scores[better] = average[better], scores[better]
                best_epochs[better.cpu().numpy()] = epoch
                bar.set_postfix(validation_loss=f"{best_scores.mean():.4f}", refresh=False)
                bar.update()
                if converged := bool(epoch - np.median(last_gain) >= self.patience):
                    bar.total = epoch
                    break
        return Ensemble(network, frozen(best.cpu().numpy()), tuple(best_epochs.tolist()), converged)

    def _shuffled(self, masks: Bools) -> Tensor:
        """Each member's rows in random order, shorter lists repeating up to the longest."""
        length = masks.sum(axis=1).max()
        rows: list[Ints] = [self.rng.permutation(np.flatnonzero(mask)) for mask in masks]
        return torch.tensor(np.stack([np.resize(own, length) for own in rows]), device=self.device)

    def _dropout(self) -> Dropout:
        # torch's own dropout draws from the global generator, and on a CPU takes longer than
        # the layers around it.
        threshold = round(self.dropout * 2**16)

        def drop(values: Tensor) -> Tensor:
            if not threshold:
                return values
            bits = self.rng.bit_generator.random_raw(values.numel() // 4 + 1).view(np.uint16)
            kept = (bits[: values.numel()] >= threshold).astype(np.float32)
            kept /= np.float32(1 - self.dropout)
            return values * torch.from_numpy(kept).to(self.device).view(values.shape)

        return drop

    def _divergence(self, label: str, epoch: int) -> str:
        return (
            f"The loss diverged in epoch {epoch} of the {label.lower()}. Try a learning_rate below "
            f"{self.learning_rate:g} (a tenth of it, say), a larger batch_size or fewer blocks, "
            "and look for extreme outliers in the price, quantity and fee."
        )
