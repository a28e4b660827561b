"""The two backbones, as functions of a matrix of weights with one row for each ensemble member.

Holding the members in one matrix trains them all in one batched pass, and makes averaging,
restoring and saving weights single operations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fee_econ.arrays import Floats

FEED_FORWARD_FACTOR = 4
_ROWS_AT_ONCE = 1024

Dropout = Callable[[Tensor], Tensor]


def _unchanged(values: Tensor) -> Tensor:
    return values


class _Layer(NamedTuple):
    shape: tuple[int, ...]
    spread: float | Floats = 0.0
    centre: float = 0.0


def _he(*shape: int, fan_in: int | None = None) -> _Layer:
    return _Layer(shape, math.sqrt(2 / (fan_in or shape[-2])))


@dataclass(frozen=True)
class Architecture:
    """The shape of a network from features to `outputs` numbers.

    `tokens` gives, for each feature column, the transformer token that it feeds.
    """

    backbone: str
    tokens: tuple[int, ...]
    outputs: int
    width: int
    blocks: int
    heads: int

    @cached_property
    def layers(self) -> dict[str, _Layer]:
        """Every weight's shape and starting distribution, in the order in which they are stored."""
        body = self._transformer_layers() if self.backbone == "transformer" else self._mlp_layers()
        # A last layer of zeros starts every curve flat.
        last = {"out": _Layer((self.width, self.outputs)), "out.bias": _Layer((1, self.outputs))}
        return body | last

    def _mlp_layers(self) -> dict[str, _Layer]:
        layers = {}
        for block in range(self.blocks):
            fan_in = self.width if block else len(self.tokens)
            layers[f"block{block}.dense"] = _he(fan_in, self.width)
            layers[f"block{block}.bias"] = _Layer((1, self.width), math.sqrt(1 / fan_in))
        return layers

    def _transformer_layers(self) -> dict[str, _Layer]:
        width, hidden = self.width, FEED_FORWARD_FACTOR * self.width
        sizes = np.bincount(self.tokens)
        layers = {
            "embed": _Layer((len(self.tokens), width), np.sqrt(2 / sizes[list(self.tokens), None])),
            "embed.bias": _Layer((1, (len(sizes) + 1) * width), 1.0),
        }
        for block in range(self.blocks):
            parts = {
                "query": _he(self.heads, width, width),
                "key": _he(self.heads, width, width),
                "value": _he(self.heads, width, width),
                "merge": _he(self.heads, width, width, fan_in=self.heads * width),
                "gate": _he(width, hidden),
                "up": _he(width, hidden),
                "down": _he(hidden, width),
            }
            for norm in ("norm1", "norm2"):
                parts[norm] = _Layer((1, width), centre=1.0)
                parts[f"{norm}.bias"] = _Layer((1, width))
            layers |= {f"block{block}.{name}": layer for name, layer in parts.items()}
        return layers

    def count(self, prefix: str = "") -> int:
        """The number of weights of one member in layers whose name starts with `prefix`."""
        return sum(math.prod(v.shape) for k, v in self.layers.items() if k.startswith(prefix))

    def initial_weights(self, members: int, rng: np.random.Generator) -> Floats:
        """He-initialised weights, one row a member."""
        draws = [
            rng.normal(layer.centre, layer.spread, (members, *layer.shape)).reshape(members, -1)
            for layer in self.layers.values()
        ]
        return np.concatenate(draws, axis=1, dtype=np.float32)

    def unpack(self, weights: Tensor) -> dict[str, Tensor]:
        """Views of `weights` by layer, each with the members along its first axis."""
        pieces = weights.split([math.prod(layer.shape) for layer in self.layers.values()], dim=1)
        return {
            name: piece.unflatten(1, layer.shape)
            for (name, layer), piece in zip(self.layers.items(), pieces, strict=True)
        }

    def __call__(self, weights: Tensor, features: Tensor, drop: Dropout = _unchanged) -> Tensor:
        """Map features (members, rows, columns) to outputs (members, rows, outputs)."""
        layers = self.unpack(weights)
        return torch.baddbmm(
            layers["out.bias"], self._encode(layers, features, drop), layers["out"]
        )

    def hidden(self, weights: Tensor, features: Tensor) -> Tensor:
        """The last hidden layer, as (members, rows, width)."""
        return self._encode(self.unpack(weights), features, _unchanged)

    @property
    def _encode(self) -> Callable[[Mapping[str, Tensor], Tensor, Dropout], Tensor]:
        return self._transformer if self.backbone == "transformer" else self._mlp

    def _mlp(self, layers: Mapping[str, Tensor], state: Tensor, drop: Dropout) -> Tensor:
        for block in range(self.blocks):
            dense, bias = layers[f"block{block}.dense"], layers[f"block{block}.bias"]
            state = drop(functional.silu(torch.baddbmm(bias, state, dense)))
        return state

    def _transformer(self, layers: Mapping[str, Tensor], features: Tensor, drop: Dropout) -> Tensor:
        # Token 0 holds no feature and is the only one read out, so a feature can reach the
        # output through attention alone.
        feeds = functional.one_hot(torch.tensor(self.tokens, device=features.device) + 1)
        embed = (layers["embed"].unsqueeze(2) * feeds.unsqueeze(-1)).flatten(2)
        state = torch.baddbmm(layers["embed.bias"], features, embed).unflatten(2, (-1, self.width))
        # Damping the branches keeps a deep stack as easy to train as a shallow one.
        damping = 1 / (2 * self.blocks)
        for block in range(self.blocks):
            prefix = f"block{block}."
            part = {k.removeprefix(prefix): v for k, v in layers.items() if k.startswith(prefix)}
            seen = asking = _normalise(state, part["norm1"], part["norm1.bias"])
            if block == self.blocks - 1:
                state, asking = state[:, :, :1], seen[:, :, :1]
            state = state.add(drop(attend(part, asking, seen, drop)), alpha=damping)
            inner = _normalise(state, part["norm2"], part["norm2.bias"]).flatten(1, 2)
            hidden = drop(functional.gelu(inner @ part["gate"]) * (inner @ part["up"]))
            state = state.add(drop(hidden @ part["down"]).view_as(state), alpha=damping)
        return state[:, :, 0]


def _normalise(state: Tensor, gain: Tensor, bias: Tensor) -> Tensor:
    standard = functional.layer_norm(state, state.shape[-1:])
    return torch.addcmul(bias.unsqueeze(1), standard, gain.unsqueeze(1))


def attend(
    part: Mapping[str, Tensor], asking: Tensor, seen: Tensor, drop: Dropout = _unchanged
) -> Tensor:
    """Multi-head attention of the tokens `asking` to the tokens `seen`.

    Each head is as wide as the embedding, so the query and key matrices can be multiplied
    together first, and likewise value and merge. The result is the same for half the work.
    """
    members, rows, _, width = seen.shape
    match = (part["query"] @ part["key"].mT).transpose(1, 2).flatten(2) / math.sqrt(width)
    carry = (part["value"] @ part["merge"]).flatten(1, 2)
    queries = (asking.flatten(1, 2) @ match).view(members, rows, -1, width)
    attention = drop(torch.softmax(seen @ queries.mT, dim=2))
    gathered = (attention.mT @ seen).view(members, -1, carry.shape[1])
    return (gathered @ carry).view(members, rows, -1, width)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Trained networks of one architecture, and the epoch at which each was best."""

    architecture: Architecture
    weights: Floats
    best_epochs: tuple[int, ...]
    converged: bool

    def __call__(self, features: Floats) -> Floats:
        """Every member's outputs for scaled features, as (members, rows, outputs)."""
        return self._run(self.architecture, features)

    def hidden(self, features: Floats) -> Floats:
        """The members' last hidden layers side by side, with a row for each of `features`."""
        return np.concatenate(self._run(self.architecture.hidden, features), axis=1)

    def _run(self, network: Callable[[Tensor, Tensor], Tensor], features: Floats) -> Floats:
        # Naming the device and type keeps out any default that the user has given torch.
        weights, inputs = (
            torch.tensor(values, dtype=torch.float32, device="cpu")
            for values in (self.weights, features)
        )
        with torch.inference_mode():
            outputs = [
                network(weights, rows.expand(len(weights), -1, -1))
                for rows in inputs.split(_ROWS_AT_ONCE)
            ]
        return torch.cat(outputs, dim=1).double().numpy()
