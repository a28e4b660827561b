"""The Lyft workflow of Ai, Simchi-Levi and Zhu: fees from a second network, scored by a third."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from fee_econ.arrays import Floats, frozen
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import DataError, InfeasibleError, SettingError
from fee_econ.panel import MarketPanel

if TYPE_CHECKING:
    from fee_econ.estimators.deep_iv import DeepIVFit, QuantityModel


@dataclass(frozen=True, repr=False, eq=False)
class ThreeNetworkPlan(Summarised):
    """Fees from a linearised demand network, and their revenue by a network's account.

    Amounts are means a row. There is no interval: judge a gain against other seeds and against
    `shuffle_fees`, and use `optimize_fees` to decide anything.

    Attributes
    ----------
    fees, quantities
        Each row's new fee, and the third network's quantity at that fee.
    observed_revenue
        Revenue as it was.
    fitted_revenue
        Revenue at the observed fees by the third network's account. Its distance from
        `observed_revenue` is error of that network, and is part of `gain`.
    notes
        What to know before believing the gain.
    """

    fees: Floats
    quantities: Floats
    observed_revenue: float
    fitted_revenue: float
    notes: tuple[str, ...]

    @property
    def revenue(self) -> float:
        """Revenue at the new fees."""
        return float(np.mean(self.fees * self.quantities))

    @property
    def gain(self) -> float:
        """`revenue` less `observed_revenue`, which is the paper's comparison."""
        return self.revenue - self.observed_revenue

    def summary(self) -> Summary:
        """The plan in words and figures."""
        rows = [
            ("observed revenue", number(self.observed_revenue)),
            ("third network, observed fees", number(self.fitted_revenue)),
            ("third network, new fees", number(self.revenue)),
            ("gain over observed", number(self.gain)),
            ("new fees", f"{number(self.fees.min())} to {number(self.fees.max())}"),
        ]
        return Summary(f"Three-network plan for {len(self.fees):,} rows", rows, self.notes)


def three_network_plan(
    fit: DeepIVFit, panel: MarketPanel, scorer: QuantityModel, *, min_fee: float | None = 0.0
) -> ThreeNetworkPlan:
    """Set fees by the tangent to each row's demand curve, and score them with a third network.

    The tangent is taken at the quantity expected from the row's features, and meets the price axis
    at ``f``. As for linear demand, the fee is ``f / 2`` plus the constant that keeps the mean fee.
    That rule is optimal only if all rows share one slope and one supply curve.

    Parameters
    ----------
    fit
        The first two networks, from earlier periods than `panel`.
    panel
        The rows to plan for.
    scorer
        The third network. The paper trains it on `panel` itself: ``DeepIV().fit_quantity(panel)``.
    min_fee
        The lowest fee allowed. None leaves the rule unbounded, as in the paper's Talabat study.

    Examples
    --------
    >>> from fee_econ import DeepIV
    >>> from fee_econ.data import lyft_panel, simulate_rides
    >>> train, test = lyft_panel(simulate_rides(hours=96).rides, simulated=True).split(0.75)
    >>> networks = DeepIV(ensemble=1)
    >>> plan = three_network_plan(networks.fit(train), test, networks.fit_quantity(test))
    >>> bool(np.isclose(plan.fees.mean(), test.fees.mean()))
    True
    """
    if not hasattr(fit, "quantity_model") or not hasattr(scorer, "usual_quantity"):
        raise SettingError(
            "fit must come from DeepIV.fit and scorer from DeepIV.fit_quantity; got "
            f"{type(fit).__name__} and {type(scorer).__name__}."
        )
    tangent = fit.local_effects(panel, fit.quantity_model.usual_quantity(panel))
    intercepts = (tangent["price"] - tangent["slope"] * tangent["quantity"]).to_numpy()
    fees = _with_mean(intercepts / 2, float(panel.fees.mean()), min_fee)
    notes = list(fit.first_stage.notes)
    low, high = fit.fee_support
    if beyond := np.mean((fees < low) | (fees > high)):
        notes.append(
            f"{beyond:.1%} of the new fees lie outside the range that the data supports "
            f"({number(low)} to {number(high)}), where the third network is guessing."
        )
    return ThreeNetworkPlan(
        frozen(fees),
        frozen(scorer.predict(panel, fees)),
        float(np.mean(panel.fees * panel.quantities)),
        float(np.mean(panel.fees * scorer.predict(panel))),
        (*notes, *[SIMULATED_NOTE] * (fit.simulated or panel.simulated)),
    )


def _with_mean(values: Floats, mean: float, floor: float | None) -> Floats:
    """`values` shifted, and held at or above `floor`, so that they average `mean`."""
    centred = values - values.mean() + mean
    if floor is not None and not math.isfinite(floor):
        raise SettingError(f"min_fee must be a finite number or None; got {floor!r}.")
    if floor is None or centred.min() >= floor:
        return centred
    if floor > mean:
        raise InfeasibleError(
            f"min_fee={floor:g} is above the mean fee to be kept, {mean:g}. Lower it, or pass None."
        )
    # Working above the floor makes both ends of the bracket exact.
    above, room = centred - floor, mean - floor
    cut = brentq(lambda cut: np.maximum(above - cut, 0).mean() - room, -1.0, above.max())
    return floor + np.maximum(above - cut, 0)


def shuffle_fees(panel: MarketPanel, seed: int = 0) -> MarketPanel:
    """A placebo: the panel with its fees dealt to rows at random, so that they predict nothing.

    Prices and quantities stay as they were. Shuffle the training and test panels separately, so
    that each keeps its mean fee.
    """
    if panel.instruments != (panel.fee,):
        raise DataError(
            "The placebo shuffles the fee, so the fee must be the only instrument. "
            "Use panel.replace(instruments=None)."
        )
    frame = panel.frame
    frame[panel.fee] = np.random.default_rng(seed).permutation(panel.fees)
    return panel.replace(frame)
