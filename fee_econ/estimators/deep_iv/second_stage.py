"""The second stage: the demand curve whose expectation under the first stage matches the price.

The curve is ``level(x) + coefficients(x) · (basis(Q) - centre(x))``, where the centre is the
basis's expectation at the usual fee. It is linear in the basis, so its expectation needs one
quadrature for each row, done before training. No draws are taken, and so the loss has none of the
bias that comes from squaring a Monte Carlo mean.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fee_econ.arrays import Floats, frozen
from fee_econ.estimators.deep_iv.first_stage import damping, roughness
from fee_econ.estimators.deep_iv.networks import Ensemble
from fee_econ.estimators.deep_iv.splits import Split
from fee_econ.estimators.deep_iv.training import Loss, Objective, Trainer


@dataclass(frozen=True, eq=False)
class PriceCurves:
    """Networks for a price that is linear in some regressors, with coefficients set by features.

    `correction` is added to each member's first coefficient.
    """

    networks: Ensemble
    centre: float
    spread: float
    correction: Floats

    @classmethod
    def train(
        cls,
        trainer: Trainer,
        split: Split,
        regressors: Floats,
        prices: Floats,
        *,
        label: str,
        targets: Floats | None = None,
    ) -> PriceCurves:
        """Fit `targets` (by default the prices) by least squares, and stop on the prices.

        `regressors` is (rows, terms), or (members, rows, terms) if each member has its own.
        """
        seen = split.seen
        centre, spread = float(prices[seen].mean()), float(prices[seen].std())
        members, size = len(split.training), regressors.shape[-1]
        inputs = trainer.tensor(regressors).expand(members, -1, -1)
        member = torch.arange(members, device=trainer.device).unsqueeze(1)
        factors, ridge = trainer.tensor(damping(size)), trainer.smoothing / seen.sum()

        def squared_error(values: Floats) -> Objective:
            standard = trainer.tensor((values - centre) / spread)

            def objective(outputs: Tensor, rows: Tensor) -> Loss:
                coefficients = outputs[..., 1:] * factors
                fitted = outputs[..., 0] + (coefficients * inputs[member, rows]).sum(dim=-1)
                errors = (standard[rows] - fitted).square().mean(dim=1, keepdim=True)
                return Loss(errors, penalty=ridge * roughness(coefficients))

            return objective

        objectives = squared_error(prices if targets is None else targets), squared_error(prices)
        networks = trainer.train(label, 1 + size, split, *objectives)
        return cls(networks, centre, spread, frozen(np.zeros(members)))

    def __call__(self, features: Floats) -> tuple[Floats, Floats]:
        """Levels (members, rows) and coefficients (members, rows, terms), in the price's units."""
        outputs = self.spread * self.networks(features)
        coefficients = outputs[..., 1:] * damping(outputs.shape[-1] - 1)
        coefficients[..., 0] += self.correction[:, None]
        return self.centre + outputs[..., 0], coefficients

    def prices(self, features: Floats, regressors: Floats) -> Floats:
        """Each member's price for each row."""
        levels, coefficients = self(features)
        return levels + (coefficients * regressors).sum(axis=-1)

    def corrected(
        self, features: Floats, realised: Floats, instrument: Floats, prices: Floats
    ) -> PriceCurves:
        """Shift the slopes until the curve's residuals are uncorrelated with `instrument`.

        Early stopping shrinks both stages, and the slope is their ratio. This moment holds at the
        true curve whatever the first stage got wrong, so solving it removes that bias on average.
        """
        instrument = instrument - instrument.mean()
        residuals = prices - self.prices(features, realised)
        shift = residuals @ instrument / (realised[:, 0] @ instrument)
        return replace(self, correction=frozen(self.correction + shift))
