"""What the trained networks have learned of each row's features, as a few dozen numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fee_econ.arrays import Floats, frozen
from fee_econ.estimators.deep_iv.first_stage import QuantityDensity
from fee_econ.estimators.deep_iv.second_stage import PriceCurves

_MOST_COMPONENTS, _ROWS_A_COMPONENT = 48, 25
_LEAST_VARIANCE = 1e-5
_SAMPLE, _ROWS_AT_ONCE = 10_000, 8_192


class Embedded(NamedTuple):
    """Rows as the networks see them.

    `quantity` and `price` are what the features predict, the price standardised. `expected` holds
    what they predict of the instruments, and bends in `quantity`.
    """

    quantity: Floats
    price: Floats
    components: Floats
    expected: Floats

    @property
    def controls(self) -> Floats:
        """Regressors for the mean of a spline basis given the features."""
        ones = np.ones(len(self.price))
        return np.column_stack([ones, self.price, self.expected, self.components])


def _sources(features: Floats, first: QuantityDensity, second: PriceCurves) -> list[Floats]:
    return [features, first.networks.hidden(features), second.networks.hidden(features)]


@dataclass(frozen=True, eq=False)
class PrincipalTraits:
    """Principal components of the features and of every member's last hidden layer."""

    centre: Floats
    rotation: Floats

    @classmethod
    def learn(
        cls, features: Floats, first: QuantityDensity, second: PriceCurves
    ) -> PrincipalTraits:
        """The components of these scaled features. The first has unit variance."""
        sources = _sources(features[:: 1 + len(features) // _SAMPLE], first, second)
        units = np.column_stack(sources)
        if not np.ptp(features, axis=0).any():
            return cls(frozen(units[0]), frozen(np.zeros((units.shape[1], 0))))
        # The features and each stage count alike, whatever their number of units.
        spreads = np.concatenate(
            [np.full(part.shape[1], np.sqrt(part.var(axis=0).sum()) or 1.0) for part in sources]
        )
        variances, directions = np.linalg.eigh(np.cov(units / spreads, rowvar=False))
        count = min(
            _MOST_COMPONENTS,
            len(features) // _ROWS_A_COMPONENT,
            int((variances > _LEAST_VARIANCE * variances[-1]).sum()),
        )
        rotation = directions[:, ::-1][:, :count] / spreads[:, None]
        return cls(frozen(units.mean(axis=0)), frozen(rotation / np.sqrt(variances[-1] or 1.0)))

    def __call__(self, features: Floats, first: QuantityDensity, second: PriceCurves) -> Embedded:
        """The rows with these scaled features."""
        pieces = np.array_split(features, 1 + len(features) // _ROWS_AT_ONCE)
        components = [
            (np.column_stack(_sources(piece, first, second)) - self.centre) @ self.rotation
            for piece in pieces
        ]
        curves = first.curves(first.networks(features))
        quantity = curves.level.mean(axis=0)
        expected = [first.quantity_basis(quantity), curves.usual.mean(axis=0)]
        price = second.networks(features)[..., 0].mean(axis=0)
        return Embedded(quantity, price, np.concatenate(components), np.column_stack(expected))
