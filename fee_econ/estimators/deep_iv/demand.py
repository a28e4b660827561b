"""Joins the two stages into demand curves, by the plain route or the cross-fitted one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fee_econ.arrays import Floats, Ints
from fee_econ.errors import require_fraction
from fee_econ.estimators.deep_iv.embedding import Embedded, PrincipalTraits
from fee_econ.estimators.deep_iv.first_stage import QuantityDensity
from fee_econ.estimators.deep_iv.last_layer import LastLayer
from fee_econ.estimators.deep_iv.second_stage import PriceCurves
from fee_econ.estimators.deep_iv.splits import Split
from fee_econ.estimators.deep_iv.surface import RowSplines
from fee_econ.estimators.deep_iv.training import Trainer
from fee_econ.panel import MarketPanel

NETWORK_SMOOTHING = 300.0
"""The networks' own penalty, where the last layer's is chosen from the data."""

# Networks share much of their error. In markets with many features, all of it was one and a half to
# two times their disagreement.
_ERROR_FOR_DISAGREEMENT = 1.75


class FoldPlan(NamedTuple):
    """Each row's fold (-1 if held out), and the split on which the first stage was trained."""

    folds: Ints
    split: Split


def pool(by_member: Floats, cross_fit: FoldPlan | None) -> Floats:
    """The mean over members; when cross-fitting, over those that never saw the row."""
    pooled = by_member.mean(axis=0)
    if cross_fit is not None:
        rows = np.flatnonzero(cross_fit.folds >= 0)
        pooled[rows] = by_member[cross_fit.folds[rows], rows]
    return pooled


def train_demand(
    trainer: Trainer,
    split: Split,
    panel: MarketPanel,
    instruments: Floats,
    first: QuantityDensity,
    cross_fit: FoldPlan | None,
    *,
    correct: bool,
) -> PriceCurves:
    """The second stage. With `cross_fit` it uses the loss of DML-IV (Shao et al., 2024).

    That loss matches the curve's expectation to a fitted E[price | features, fee] in place of
    the price itself, and takes both from networks that never saw the row.
    """
    outputs, prices = first.networks(trainer.features), panel.prices
    centres = first.expected_basis(outputs, None)
    regressors = pool(first.expected_basis(outputs, instruments) - centres, cross_fit)
    targets = None
    if cross_fit is not None:
        surprise = first.basis(instruments) - first.curves(outputs).usual
        reduced = PriceCurves.train(trainer, cross_fit.split, surprise, prices, label="Price stage")
        targets = pool(reduced.prices(trainer.features, surprise), cross_fit)
    curves = PriceCurves.train(
        trainer, split, regressors, prices, label="Second stage", targets=targets
    )
    if not correct:
        return curves
    realised = first.quantity_basis(panel.quantities) - centres.mean(axis=0)
    return curves.corrected(trainer.features, realised, regressors[:, 0], prices)


@dataclass(frozen=True, eq=False)
class DemandCurves:
    """The second-stage networks, and the last layer that was refitted on their `embedding`.

    The curve is the last layer's, unless there is none or the user gave the `smoothing`.
    """

    stage: PriceCurves
    embedding: PrincipalTraits | None
    last_layer: LastLayer | None
    smoothing: float | None

    @property
    def refitted(self) -> LastLayer | None:
        """The last layer, if the curve is its own."""
        return self.last_layer if self.smoothing is None else None

    def embed(self, features: Floats, first: QuantityDensity) -> Embedded:
        """The rows with these scaled features, as the last layers take them."""
        assert self.embedding is not None, "A fit with a last layer has an embedding."
        return self.embedding(features, first, self.stage)

    def curves(self, features: Floats, first: QuantityDensity) -> RowSplines:
        """Each row's demand curve."""
        if self.refitted:
            return self.refitted.surface.curves(self.embed(features, first))
        intercepts, coefficients, basis = self.member_curves(features, first)
        return RowSplines(intercepts.mean(axis=0), coefficients.mean(axis=0), basis)

    def member_curves(self, features: Floats, first: QuantityDensity) -> RowSplines:
        """Each network's curve for each row."""
        centre = first.expected_basis(first.networks(features), None).mean(axis=0)
        levels, coefficients = self.stage(features)
        intercepts = levels - (coefficients * centre).sum(axis=-1)
        return RowSplines(intercepts, coefficients, first.quantity_basis)

    def members(
        self, features: Floats, first: QuantityDensity, quantities: Floats
    ) -> tuple[Floats, Floats]:
        """Prices and slopes by member and row, shifted so that their means are the curve's."""
        members = self.member_curves(features, first)
        prices, slopes = members(quantities), members(quantities, 1)
        if self.refitted:
            curves = self.curves(features, first)
            prices += curves(quantities) - prices.mean(axis=0)
            slopes += curves(quantities, 1) - slopes.mean(axis=0)
        return prices, slopes

    def bands(
        self,
        features: Floats,
        first: QuantityDensity,
        curve: Mapping[str, Floats],
        level: float,
        *,
        averaged: bool,
    ) -> dict[str, Floats]:
        """The ends of intervals around `curve`'s prices and slopes; infinite with no last layer.

        `curve` has a quantity for each row of `features`, or is `averaged` over those rows.
        """
        require_fraction("level", level)
        ends: dict[str, Floats] = {}
        rows = self.last_layer and self.embed(features, first)
        for derivative, name in enumerate(("price", "slope")):
            margins: Floats | float = math.inf
            if self.last_layer and rows:
                surface = self.last_layer.surface
                build = surface.layout.mean_matrix if averaged else surface.layout.matrix
                basis = surface.basis(curve["quantity"], derivative)
                matrix = build(rows, basis, derivative=bool(derivative))
                missed = 0.0 if derivative else self._height_error(features, first, rows, averaged)
                margins = surface.margins(matrix, curve[name], level, missed)
            ends |= {f"{name}_low": curve[name] - margins, f"{name}_high": curve[name] + margins}
        return ends

    def _height_error(
        self, features: Floats, first: QuantityDensity, rows: Embedded, averaged: bool
    ) -> Floats | float:
        """What the networks may have missed of each curve's height, or of their mean's.

        A curve is anchored at its row's usual price and quantity. The last layer takes what the
        networks say of those as given, so its covariance leaves their error out.
        """
        if self.last_layer is None or not rows.components.size:
            return 0.0
        slopes = self.last_layer.surface.curves(rows)(rows.quantity, 1)
        stages = self.stage(features)[0], slopes * first.curves(first.networks(features)).level
        heights = [members.mean(axis=1) if averaged else members for members in stages]
        variance = sum(members.var(axis=0, ddof=1) for members in heights if len(members) > 1)
        return _ERROR_FOR_DISAGREEMENT * np.sqrt(variance)
