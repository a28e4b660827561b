"""The simulated designs on which Deep IV is benchmarked.

They are the demand design of Hartford et al. (2017), in its standardised form, and the curves of
Bennett, Kallus and Schnabel (2019), which have one treatment and no features. Their outcome takes
the role of our price, their treatment that of our quantity, and their first instrument that of our
fee.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.errors import SettingError, require_choice, require_count
from fee_econ.panel import MarketPanel

_Curve = Callable[[Floats], Floats]
_CURVES: dict[str, tuple[_Curve, _Curve]] = {
    "abs": (np.abs, np.sign),
    "linear": (np.positive, np.ones_like),
    "sin": (np.sin, np.cos),
    "step": (lambda quantity: np.where(quantity < 0, 1.0, 2.5), np.zeros_like),
}
SHAPES = tuple(_CURVES)


def _season(time: Floats) -> Floats:
    return 2 * ((time - 5) ** 4 / 600 + np.exp(-4 * (time - 5) ** 2) + time / 10 - 2)


def _panel(
    time: Floats, segment: Floats, quantity: Floats, fee: Floats, shock: Floats
) -> MarketPanel:
    slope = (segment * _season(time) - 2) / 158
    demand = (10 * segment * _season(time) + 292.1) / 158 + slope * quantity
    frame = pd.DataFrame(
        {"time": time, "segment": segment, "fee": fee, "quantity": quantity}
        | {"price": demand + shock, "true_price": demand, "true_slope": slope}
    )
    return MarketPanel(
        frame,
        price="price",
        quantity="quantity",
        fee="fee",
        features=["time", "segment"],
        instruments=None if fee.any() else [],
        simulated=True,
    )


def simulate_hartford(n: int = 10_000, *, confounding: float = 0.9, seed: int = 0) -> MarketPanel:
    """Draw a panel from Hartford's design.

    Parameters
    ----------
    n
        The number of rows.
    confounding
        The correlation between the shocks to price and to quantity.
    seed
        Fixes the draw.

    Returns
    -------
    MarketPanel
        With the features ``time`` and ``segment``. The columns ``true_price`` and ``true_slope``
        hold the demand curve and its slope at each row, and have no role.
    """
    require_count("n", n, least=3)
    if not -1 <= confounding <= 1:
        raise SettingError(f"confounding is a correlation, from -1 to 1; got {confounding!r}.")
    rng = np.random.default_rng(seed)
    time, segment = rng.uniform(0, 10, n), rng.integers(1, 8, n).astype(float)
    fee, common, own = rng.standard_normal((3, n))
    quantity = 25 + (fee + 3) * _season(time) + common
    shock = confounding * common + np.sqrt(1 - confounding**2) * own
    return _panel(time, segment, quantity, fee, shock)


def hartford_grid() -> MarketPanel:
    """That design's test points, whose price is the true demand curve without noise.

    They are 20 quantities in [10, 25] by 20 times in [0, 10] by 7 segments.
    """
    axes = np.linspace(0, 10, 20), np.arange(1.0, 8.0), np.linspace(10, 25, 20)
    time, segment, quantity = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    return _panel(time, segment, quantity, np.zeros_like(time), np.zeros_like(time))


def simulate_curve(shape: str, n: int = 2_000, *, seed: int = 0) -> MarketPanel:
    """Draw a panel whose price is a known curve of quantity, plus a shock that moves both.

    Quantity is the fee, uniform from -3 to 3, plus that standard normal shock. Price and quantity
    each have further noise with a standard deviation of 0.1.

    Parameters
    ----------
    shape
        ``"abs"``, ``"linear"``, ``"sin"``, or ``"step"``, which jumps from 1 to 2.5 at zero.
    n
        The number of rows.
    seed
        Fixes the draw.

    Returns
    -------
    MarketPanel
        With no features. The column ``idle`` is the design's second instrument, which moves
        nothing. It has no role, and nor have ``true_price`` and ``true_slope``.
    """
    require_choice("shape", shape, SHAPES)
    require_count("n", n, least=3)
    rng, (curve, slope) = np.random.default_rng(seed), _CURVES[shape]
    fee, idle = rng.uniform(-3, 3, (2, n))
    shock, in_quantity, in_price = rng.normal(0, [[1.0], [0.1], [0.1]], (3, n))
    quantity = fee + shock + in_quantity
    frame = pd.DataFrame(
        {
            "fee": fee,
            "idle": idle,
            "quantity": quantity,
            "price": curve(quantity) + shock + in_price,
        }
        | {"true_price": curve(quantity), "true_slope": slope(quantity)}
    )
    return MarketPanel(frame, price="price", quantity="quantity", fee="fee", simulated=True)
