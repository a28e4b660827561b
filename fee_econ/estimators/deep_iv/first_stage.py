"""The first stage: a mixture density for quantity given the features and the instruments.

With u the instruments' spline basis less its expectation given the features, the mean is
``level(x) + effects(x) · u``. Centring them keeps errors in the level out of their effects,
as in Robinson's partialling out. Around that mean lies a mixture of normals whose weights,
offsets and scales depend on the features and the first instrument. The mean is fitted by least
squares and the mixture by likelihood, so a wrong shape cannot bend the mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fee_econ.arrays import Floats
from fee_econ.estimators.deep_iv.networks import Ensemble
from fee_econ.estimators.deep_iv.scaling import InstrumentBasis, Spline
from fee_econ.estimators.deep_iv.splits import Split
from fee_econ.estimators.deep_iv.training import Loss, Trainer

QUADRATURE_NODES = 12
_LEAST_SCALE = 0.02
_MIXTURE_WEIGHT = 0.2
_ROWS_AT_ONCE = 512
# Outputs are damped so that a curve's bends are learned more slowly than its level and slope.
BEND_DAMPING = 0.3


class Mixture(NamedTuple):
    """Normal components along the last axis, for the standardised quantity."""

    log_weights: Tensor
    means: Tensor
    scales: Tensor


def damping(size: int, lines: int = 1) -> Floats:
    """The factor on the network's output for `size` basis functions, `lines` of them straight."""
    return np.array([1.0] * lines + [BEND_DAMPING] * (size - lines))


def roughness(coefficients: Tensor, lines: int = 1) -> Tensor:
    """For each member, the mean square of the bends and of the slope's variation across rows."""
    slopes, bends = coefficients[..., :lines], coefficients[..., lines:]
    spread = (slopes - slopes.mean(dim=1, keepdim=True)).square().sum(dim=2).mean(dim=1)
    return spread + bends.square().sum(dim=2).mean(dim=1)


def _parts(outputs: Any, size: int) -> tuple[Any, Any, Any, Any]:
    """The level, the instruments' expected basis, their effects, and the mixture's parameters."""
    return (
        outputs[..., 0],
        outputs[..., 1 : 1 + size],
        outputs[..., 1 + size : 1 + 2 * size],
        outputs[..., 1 + 2 * size :],
    )


def _mixture(shape: Tensor, mean: Tensor, surprise: Tensor, least_scale: float) -> Mixture:
    fixed, moving = shape.chunk(2, dim=-1)
    logits, offsets, scales = (fixed + 0.1 * moving * surprise[..., :1]).chunk(3, dim=-1)
    # Components that began alike would stay alike.
    ladder = torch.linspace(-0.5, 0.5, logits.shape[-1], dtype=torch.float32, device=shape.device)
    log_weights, offsets = logits.mT.log_softmax(dim=-2).mT, offsets + ladder
    offsets = offsets - (log_weights.exp() * offsets).sum(dim=-1, keepdim=True)
    scales = torch.nn.functional.softplus(scales) + least_scale
    return Mixture(log_weights, mean.unsqueeze(-1) + offsets, scales)


class FeeCurves(NamedTuple):
    """Each member's expected quantity by row: ``level + effects · (basis(fee) - usual)``."""

    level: Floats
    usual: Floats
    effects: Floats


@dataclass(frozen=True, eq=False)
class QuantityDensity:
    """Trained mixture-density networks, with the bases of the instruments and the quantity."""

    networks: Ensemble
    basis: InstrumentBasis
    quantity_basis: Spline
    least_scale: float

    @classmethod
    def train(
        cls,
        trainer: Trainer,
        split: Split,
        instruments: Floats,
        quantities: Floats,
        *,
        components: int,
        knots: int,
        label: str,
    ) -> QuantityDensity:
        """Fit the networks. Rows outside `split` affect nothing, not even the scaling."""
        seen = split.seen
        splines = InstrumentBasis.learn(instruments[seen], knots)
        quantity_basis = Spline.learn(quantities[seen], knots)
        # On counts, a component narrower than the gap between values would collapse onto one.
        gap = np.diff(np.unique(quantities[seen])).min()
        least_scale = float(np.clip(0.5 * gap / quantity_basis.unit, _LEAST_SCALE, 0.5))
        basis = trainer.tensor(splines(instruments))
        targets = trainer.tensor(quantity_basis(quantities)[:, 0])
        factors = trainer.tensor(damping(splines.size, splines.lines))
        ridge = trainer.smoothing / seen.sum()

        def objective(outputs: Tensor, rows: Tensor) -> Loss:
            level, usual, effects, shape = _parts(outputs, splines.size)
            surprise, effects = basis[rows] - usual, effects * factors
            known = surprise.detach()
            mean, target = level + (effects * known).sum(dim=-1), targets[rows]
            mixture = _mixture(shape, mean.detach(), known, least_scale)
            distance = (target.unsqueeze(-1) - mixture.means) / mixture.scales
            densities = mixture.log_weights - mixture.scales.log() - 0.5 * distance.square()
            errors = [(target - mean).square(), surprise.square().mean(dim=-1)]
            return Loss(
                torch.stack(errors, dim=1).mean(dim=2),
                -_MIXTURE_WEIGHT * densities.logsumexp(dim=-1).mean(dim=1),
                ridge * roughness(effects, splines.lines),
            )

        networks = trainer.train(label, 1 + 2 * splines.size + 6 * components, split, objective)
        return cls(networks, splines, quantity_basis, least_scale)

    @property
    def _damping(self) -> Floats:
        return damping(self.basis.size, self.basis.lines)

    def curves(self, outputs: Floats) -> FeeCurves:
        """The expected-quantity curves in the networks' `outputs`, in the quantity's units."""
        level, usual, effects, _ = _parts(outputs, self.basis.size)
        scale = self.quantity_basis.unit * self._damping
        return FeeCurves(self.quantity_basis.value_at(level), usual, effects * scale)

    def mixture(self, outputs: Floats, instruments: Floats | None) -> Mixture:
        """Each member's density at `instruments`, or at those that are usual for the features."""
        level, usual, effects, shape = _parts(outputs, self.basis.size)
        surprise = np.zeros_like(usual) if instruments is None else self.basis(instruments) - usual
        mean = level + (effects * self._damping * surprise).sum(axis=-1)
        shapes, means, surprises = (torch.tensor(v, device="cpu") for v in (shape, mean, surprise))
        return _mixture(shapes, means, surprises, self.least_scale)

    def spreads(self, outputs: Floats, instruments: Floats | None) -> Floats:
        """The standard deviation of each row's standardised quantity under `mixture`."""
        log_weights, means, scales = (part.numpy() for part in self.mixture(outputs, instruments))
        weights = np.exp(log_weights)
        offsets = means - (weights * means).sum(axis=-1, keepdims=True)
        return np.sqrt((weights * (scales**2 + offsets**2)).sum(axis=-1).mean(axis=0))

    def expected_basis(
        self, outputs: Floats, instruments: Floats | None, basis: Spline | None = None
    ) -> Floats:
        """The expectation under `mixture` of `basis`, or the quantity's own, by quadrature."""
        basis = basis or self.quantity_basis
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(QUADRATURE_NODES)
        node_weights /= node_weights.sum()
        pieces = []
        for start in range(0, outputs.shape[1], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            given = None if instruments is None else instruments[rows]
            mixture = self.mixture(outputs[:, rows], given)
            log_weights, means, scales = (part.numpy()[..., None] for part in mixture)
            values = basis(self.quantity_basis.value_at(means + scales * nodes))
            pieces.append(np.einsum("mrcn,mrcnk->mrk", np.exp(log_weights) * node_weights, values))
        return np.concatenate(pieces, axis=1)
