"""Allows for fees that stay put for days or weeks, whose periods are far from independent."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from fee_econ.arrays import Floats
from fee_econ.inference.covariance import Covariance
from fee_econ.panel import MarketPanel

_FORGOTTEN = 0.05
# Bartlett weights discount a lag by its length, so the window must reach well past it.
_WINDOW_PER_MEMORY = 3
_LEAST_PERIODS, _FIRST_LAGS = 100, 12


def memory(panel: MarketPanel, series: Floats) -> int:
    """The periods until the autocorrelation of `series`, within markets, first dies out."""
    ordered = series[np.lexsort((panel.periods, panel.markets))]
    floor = max(_FORGOTTEN, 2 / math.sqrt(len(ordered)))
    # Most fees are forgotten within a few rows, which is far quicker to see lag by lag.
    products = np.array([ordered[lag:] @ ordered[: -lag or None] for lag in range(_FIRST_LAGS)])
    if products.min() > floor * products[0]:
        spectrum = np.abs(fft.rfft(ordered, size := fft.next_fast_len(2 * len(ordered), True)))
        products = fft.irfft(spectrum**2, size)[: len(ordered)]
    rows = int(np.argmax(np.append(products, -1.0) <= floor * products[0]))
    rows_a_period = 1 if panel.market else len(panel) / (panel.periods.max() + 1)
    return math.ceil(rows / rows_a_period)


def covering(covariance: Covariance, panel: MarketPanel, instruments: Floats) -> Covariance:
    """A HAC covariance with enough lags for the most persistent column; any other as it is."""
    if covariance.kind != "hac":
        return covariance
    wanted = _WINDOW_PER_MEMORY * max(memory(panel, column) for column in instruments.T)
    return replace(covariance, lags=max(covariance.lags, min(wanted, covariance.n_groups - 1)))


def understatement(
    covariance: Covariance, panel: MarketPanel, instrument: Floats, errors: Floats
) -> float:
    """A HAC standard error over one that takes rows as independent. 1 where that is not in use."""
    independent = covariance.kind in ("classical", "robust")
    if not independent or panel.time is None or panel.periods.max() < _LEAST_PERIODS:
        return 1.0
    own = Covariance("robust", len(panel)).of_sums(instrument, errors).item()
    serial = Covariance.for_panel(panel, "hac").of_sums(instrument, errors).item()
    return math.sqrt(max(serial, 0.0) / own) if own else 1.0
