"""`QuantityModel`: the first stage as a model of its own, from panels to expected quantities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary
from fee_econ.encoding import FeatureEncoder
from fee_econ.errors import DataError, SettingError
from fee_econ.estimators.deep_iv.first_stage import FeeCurves, QuantityDensity
from fee_econ.estimators.deep_iv.scaling import FeatureScaler
from fee_econ.panel import MarketPanel


def one_per_row(name: str, values: ArrayLike, rows: int) -> Floats:
    """`values`, a number or one for each row, as a finite vector."""
    try:
        vector = np.broadcast_to(np.asarray(values, dtype=float), (rows,))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be a number, or one number for each of {rows:,} rows."
        ) from error
    if not (finite := np.isfinite(vector)).all():
        raise DataError(f"{name} is not finite at position {finite.argmin()}. Fill it in.")
    return vector


@dataclass(frozen=True, repr=False, eq=False)
class QuantityModel(Summarised):
    """Networks for quantity given the features and the fee. See `DeepIV.fit_quantity`."""

    _encoder: FeatureEncoder
    _scaler: FeatureScaler
    _stage: QuantityDensity
    simulated: bool
    _fee_is_instrument: bool = True
    _other_instruments: tuple[str, ...] = ()

    def predict(self, panel: MarketPanel, fees: ArrayLike | None = None) -> Floats:
        """The expected quantity of each row at `fees` (by default its own), floored at zero.

        Any other instruments keep the row's own values.
        """
        if fees is not None and not self._fee_is_instrument:
            raise SettingError(
                "The fee was no instrument, so these networks never saw it. For orders at other "
                "fees, use the fit's fee_response(panel).orders(fees)."
            )
        basis = self._stage.basis(self._instruments(panel, fees))
        effects = (curves := self._curves(panel)).effects
        expected = curves.level + (effects * (basis - curves.usual)).sum(-1)
        return np.maximum(expected.mean(axis=0), 0.0)

    def usual_quantity(self, panel: MarketPanel) -> Floats:
        """The expected quantity of each row from its features alone, whatever its fee was."""
        return self._curves(panel).level.mean(axis=0)

    @property
    def block_parameters(self) -> int:
        """The weights in one network's blocks, without its tokeniser and head."""
        return self._stage.networks.architecture.count("block")

    @property
    def parameters(self) -> int:
        """All the weights of one network."""
        return self._stage.networks.architecture.count()

    def summary(self) -> Summary:
        """The networks' size and training."""
        networks = self._stage.networks
        rows = [
            ("networks", f"{len(networks.weights)} × {networks.architecture.backbone}"),
            ("weights in each", f"{self.parameters:,}"),
            ("best epochs", ", ".join(map(str, networks.best_epochs))),
        ]
        return Summary("Quantity given features and fee", rows, [SIMULATED_NOTE] * self.simulated)

    def _features(self, panel: MarketPanel) -> Floats:
        return self._scaler(self._encoder.transform(panel))

    def _instruments(self, panel: MarketPanel, fees: ArrayLike | None = None) -> Floats:
        columns = [
            one_per_row(name, panel.values(name), len(panel)) for name in self._other_instruments
        ]
        if self._fee_is_instrument:
            columns.insert(0, one_per_row("fees", panel.fees if fees is None else fees, len(panel)))
        return np.column_stack(columns)

    def _curves(self, panel: MarketPanel) -> FeeCurves:
        return self._stage.curves(self._stage.networks(self._features(panel)))
