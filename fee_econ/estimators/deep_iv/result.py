"""`DeepIVFit`, and its saved format."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fee_econ.arrays import Floats
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import DataError, EstimationError, Message, StorageError, worded
from fee_econ.estimators.deep_iv.demand import NETWORK_SMOOTHING, DemandCurves
from fee_econ.estimators.deep_iv.first_stage import FeeCurves
from fee_econ.estimators.deep_iv.orders import OrderSurfaces
from fee_econ.estimators.deep_iv.quantity import QuantityModel, one_per_row
from fee_econ.estimators.deep_iv.relevance import HeldOutTest
from fee_econ.estimators.deep_iv.response import DrawnResponse, FullResponse, NetworkResponse
from fee_econ.estimators.deep_iv.state import pack, rebuilt, upgraded
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderResponse, Response
from fee_econ.storage import PathLike, load_archive, save_archive
from fee_econ.units import require_amounts

KIND, FORMAT_VERSION = "Deep IV fit", 2
_PREDICTABLE_FEE = 0.5
_OVERSMOOTHED = 30.0
_CURVE_POINTS = 50


@dataclass(frozen=True, repr=False, eq=False)
class DeepIVFit(Summarised):
    """A fitted nonlinear demand curve.

    `demand_curve` and `local_effects` give confidence intervals, and also *spreads*, which are
    standard deviations across the ensemble's second stages. A spread shows how much the networks
    owe to the randomness of training, and is no measure of sampling error.

    Attributes
    ----------
    slope
        The mean over the training rows of the local slope of price in quantity.
    elasticity
        The price-weighted harmonic mean of the local elasticities, mean(P) / mean(Q × slope).
        For a straight line this is the elasticity at the means. It is NaN, and a note says why,
        if price or quantity is a logarithm or often negative.
    member_slopes
        `slope` for each member of the ensemble.
    n, n_dropped
        The rows used, and those that the panel dropped for missing values.
    first_stage
        The held-out test of whether the fee predicts quantity.
    quantity_model
        The first-stage networks.
    fee_support, quantity_support
        The ranges that hold the central 99% of the training fees and quantities.
    """

    slope: float
    elasticity: float
    member_slopes: tuple[float, ...]
    n: int
    n_dropped: int
    first_stage: HeldOutTest
    quantity_model: QuantityModel
    fee_support: tuple[float, float]
    quantity_support: tuple[float, float]
    _demand: DemandCurves
    _orthogonal: bool
    _fee_effect: float
    _fee_explained: float
    _orders: OrderSurfaces | None
    _units_problem: str | None

    @property
    def simulated(self) -> bool:
        """Whether the training data was made up."""
        return self.quantity_model.simulated

    @property
    def smoothing(self) -> float | None:
        """The penalty on the curve's bends, as given or as chosen. None in a format 1 file."""
        if refitted := self._demand.refitted:
            return refitted.smoothing
        if self._demand.smoothing is None and self._demand.embedding is not None:
            return NETWORK_SMOOTHING
        return self._demand.smoothing

    @property
    def feature_names(self) -> list[str]:
        """The columns that `predict_arrays` expects, with a dummy for each value but the first."""
        return self.quantity_model._encoder.names

    def predict(self, panel: MarketPanel, quantity: ArrayLike | None = None) -> Floats:
        """The demand curve's price at each row's features and `quantity` (by default its own)."""
        model = self.quantity_model
        curves = self._demand.curves(model._features(panel), model._stage)
        return curves(_quantities(panel, quantity))

    def predict_arrays(self, features: ArrayLike, quantity: ArrayLike) -> Floats:
        """`predict` for a numeric matrix whose columns are `feature_names`."""
        matrix = np.asarray(features, dtype=float)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.feature_names) or not len(matrix):
            raise DataError(
                f"features must be a matrix with at least one row and {len(self.feature_names)} "
                f"columns, as in feature_names; got the shape {matrix.shape}."
            )
        if not (finite := np.isfinite(matrix).all(axis=1)).all():
            raise DataError(f"features is not finite in row {finite.argmin()}. Fill it in.")
        model = self.quantity_model
        curves = self._demand.curves(model._scaler(matrix), model._stage)
        return curves(one_per_row("quantity", quantity, len(matrix)))

    def local_effects(
        self, panel: MarketPanel, quantity: ArrayLike | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The ``price``, ``slope`` and ``elasticity`` of each row at `quantity`.

        Price and slope have ``_low`` and ``_high`` columns, the ends of a confidence interval at
        `level`. With more than one member, all three have a ``_spread`` column. The elasticity is
        price / (quantity × slope), and is infinite where that denominator is zero.
        """
        model, quantities = self.quantity_model, _quantities(panel, quantity)
        features = model._features(panel)
        prices, slopes = self._demand.members(features, model._stage, quantities)
        price, slope = prices.mean(axis=0), slopes.mean(axis=0)
        columns = {"quantity": quantities, "price": price, "slope": slope}
        columns["elasticity"] = elasticity(price, quantities * slope)
        if len(prices) > 1:
            members = {"price": prices, "slope": slopes}
            members["elasticity"] = elasticity(prices, quantities * slopes)
            columns |= {f"{name}_spread": _spread(values) for name, values in members.items()}
        if self._units_problem:
            columns |= {name: np.nan * price for name in columns if name.startswith("elasticity")}
        columns |= self._demand.bands(features, model._stage, columns, level, averaged=False)
        return pd.DataFrame(columns, index=panel.column(panel.price).index)

    def demand_curve(
        self, panel: MarketPanel, quantities: ArrayLike | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The ``price`` and ``slope`` at each of `quantities`, averaged over `panel`'s rows.

        The default quantities span `quantity_support`. Price and slope have ``_low`` and ``_high``
        columns, the ends of a pointwise interval at `level`, and with more than one member
        a ``_spread`` column. For one market's curve, pass ``panel.take([row])``.
        """
        if quantities is None:
            quantities = np.linspace(*self.quantity_support, _CURVE_POINTS)
        grid = one_per_row("quantities", quantities, np.size(quantities))
        features, first = self.quantity_model._features(panel), self.quantity_model._stage
        curve = self._demand.curves(features, first).mean()
        columns = {"quantity": grid, "price": curve(grid), "slope": curve(grid, 1)}
        if len(self.member_slopes) > 1:
            members = self._demand.member_curves(features, first).mean()
            columns["price_spread"] = _spread(members(grid))
            columns["slope_spread"] = _spread(members(grid, 1))
        return pd.DataFrame(
            columns | self._demand.bands(features, first, columns, level, averaged=True)
        )

    def fee_response(self, panel: MarketPanel) -> Response | OrderResponse:
        """How the expected quantity of `panel`'s rows responds to the fee, for `optimize_fees`.

        If the fee is an instrument, this is a `Response`, whose parameter is the held-out
        multiplier. Where the fee seems to lower quantity in held-out rows, it is an `OrderResponse`
        too, and plans use that: its draws hold the error in each row's own curve.
        """
        require_amounts(panel)
        model, notes = self.quantity_model, self._fee_notes()
        if panel.truncated:
            notes.append(
                "The panel lacks its periods with no orders, so Deep IV understates the response. "
                + worded("Give a calendar of fees, or use {FeeResponse}, which allows for that.")
            )
        first, features = model._stage, model._features(panel)
        if not model._fee_is_instrument:
            if self._orders is None:
                raise EstimationError(
                    f"The instruments {list(model._other_instruments)} do not clearly move both "
                    "the fee and a count of orders, so they cannot show what a fee does. Add the "
                    "fee to them if it is unrelated to demand shocks, or vary it in a pilot."
                )
            notes.append("The plan assumes that the instruments move orders only through the fee.")
            rows = self._demand.embed(features, first)
            return DrawnResponse(self._orders, rows, panel, self.fee_support, tuple(notes))
        if self._fee_explained > _PREDICTABLE_FEE:
            notes.append(
                f"The features explain {self._fee_explained:.0%} of the fee's variance, so each "
                "kind of row has seen only part of the range of fees. Limit how far fees may move."
            )
        level, usual, effects = first.curves(first.networks(features))
        own = first.basis.owners == 0
        network = NetworkResponse(
            FeeCurves(level, usual[..., own], effects[..., own]),
            first.basis.splines[0],
            self.first_stage,
            -1.0 if self._fee_raises_quantity else 1.0,
            self.fee_support,
            tuple(notes),
        )
        if self._orders is None or self._fee_raises_quantity:
            return network
        return FullResponse(self._orders, self._demand.embed(features, first), panel, network)

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats that `summary` shows."""
        notes = self._fee_notes()
        if self.slope > 0 and not self.first_stage.is_weak:
            notes.append("The curve slopes upward on average, which demand should not.")
        if self._units_problem:
            notes.append(f"There is no elasticity, because {self._units_problem}.")
        given, last = self._demand.smoothing, self._demand.last_layer
        if given is not None and last and given > _OVERSMOOTHED * last.smoothing:
            notes.append(
                f"The data would choose a smoothing of {number(last.smoothing, 2)}, so the curve "
                "is probably too straight. Use smoothing='auto'."
            )
        if len(self.member_slopes) == 1 and self.feature_names and last:
            notes.append(
                "With one network, intervals for price leave out its error in what the features "
                "do, and are too narrow. Use the default ensemble."
            )
        if self._demand.embedding is None:
            notes.append("This fit was saved in format 1, which holds no intervals. Fit it again.")
        stages = {
            "first": self.quantity_model._stage.networks,
            "second": self._demand.stage.networks,
        }
        if unfinished := [name for name, networks in stages.items() if not networks.converged]:
            notes.append(
                f"Training ran out of epochs while the {' and '.join(unfinished)} stage could "
                + Message("still improve. Raise max_epochs for a closer fit.", "still improve.")
            )
        return (*notes, *[SIMULATED_NOTE] * self.simulated)

    @property
    def _fee_raises_quantity(self) -> bool:
        return self.quantity_model._fee_is_instrument and self._fee_effect > 0

    def _fee_notes(self) -> list[str]:
        notes = list(self.first_stage.notes)
        if self._fee_raises_quantity and self.first_stage.predicts_quantity:
            notes.append(
                "Quantity rises with the fee, which a wedge between demand and supply cannot "
                "cause. The fee probably follows demand shocks, and is then no valid instrument."
            )
        return notes

    def summary(self) -> Summary:
        """The fit in words and figures."""
        members = len(self.member_slopes)
        backbone = self.quantity_model._stage.networks.architecture.backbone
        slopes = (
            f" (members: {number(min(self.member_slopes))} to {number(max(self.member_slopes))})"
        )
        smoothing = "not recorded" if self.smoothing is None else number(self.smoothing, 3)
        rows = [
            ("rows", f"{self.n:,} ({self.n_dropped:,} dropped)"),
            ("networks", f"{members} × {backbone}" + ", cross-fitted" * self._orthogonal),
            ("mean slope", number(self.slope) + slopes * (members > 1)),
            ("elasticity", "not defined" if self._units_problem else number(self.elasticity)),
            ("smoothing", smoothing + " (chosen from the data)" * bool(self._demand.refitted)),
            *self.first_stage.summary().rows,
            ("fees supported", " to ".join(map(number, self.fee_support))),
        ]
        return Summary("Deep IV", rows, self.notes)

    def tidy(self) -> pd.DataFrame:
        """The mean slope, the elasticity and the fee's multiplier, in a linear fit's columns.

        Only the multiplier has a standard error, a p-value and a 95% interval.
        """
        test = self.first_stage
        multiplier = (test.multiplier, test.std_error, test.p_value, *test.conf_int())
        unknown = [math.nan] * 4
        rows = [
            ("mean slope", self.slope, *unknown),
            ("elasticity", self.elasticity, *unknown),
            ("fee multiplier", *multiplier),
        ]
        columns = ["term", "estimate", "std_error", "p_value", "conf_low", "conf_high"]
        return pd.DataFrame(rows, columns=columns)

    def to_state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """The fit as JSON-ready values and named arrays, for storing inside another object."""
        arrays: dict[str, NDArray[Any]] = {}
        return {"version": FORMAT_VERSION} | pack(self, arrays), arrays

    @classmethod
    def from_state(cls, state: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> DeepIVFit:
        """The inverse of `to_state`."""
        if state.get("version", 0) > FORMAT_VERSION:
            raise StorageError(
                f"This {KIND} has format version {state['version']}, and this fee_econ reads up "
                f"to {FORMAT_VERSION}. Upgrade fee_econ."
            )
        try:
            return rebuilt(cls, upgraded(state), arrays)
        except (KeyError, TypeError) as error:
            raise StorageError(
                f"The saved {KIND} is incomplete ({error}). Restore it from a backup."
            ) from error

    def save(self, path: PathLike) -> None:
        """Write the fit atomically as a safetensors file, which `load_fit` reads."""
        save_archive(path, KIND, FORMAT_VERSION, *self.to_state())


def load_fit(path: PathLike) -> DeepIVFit:
    """Read a fit written by `DeepIVFit.save`. Opening the file runs no code."""
    archive = load_archive(path, KIND, FORMAT_VERSION)
    return DeepIVFit.from_state(archive.state, archive.arrays)


def elasticity(prices: Floats, denominators: Floats) -> Floats:
    """Price over quantity times slope; minus infinity where that product is zero."""
    return np.divide(
        prices, denominators, out=np.full_like(prices, -math.inf), where=denominators != 0
    )


def _quantities(panel: MarketPanel, given: ArrayLike | None) -> Floats:
    return one_per_row("quantity", panel.quantities if given is None else given, len(panel))


def _spread(members: Floats) -> Floats:
    finite = np.isfinite(members).all(axis=0)
    return np.where(finite, np.where(finite, members, 0).std(axis=0, ddof=1), math.inf)
