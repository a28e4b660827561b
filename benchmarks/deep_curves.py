"""The default Deep IV on four curves and on Hartford's design: its error, and its bands' coverage.

The baseline for the curves is 2SLS on natural splines, with 5 knots in quantity and 8 in the fee.
The defaults were chosen on seeds below 1000: on Hartford's design, on markets with features, and on
other curves in the curves' design. Those included lines, kinks and jumps, so ``deep_further``
repeats the study in designs that played no part.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from benchmarks.deep_support import band_scores, checkpoint_folder, run_all
from benchmarks.recording import record
from fee_econ import DeepIV, MarketPanel
from fee_econ.estimators.deep_iv import hartford_grid, simulate_curve, simulate_hartford
from fee_econ.estimators.deep_iv.designs import SHAPES
from fee_econ.estimators.deep_iv.scaling import Spline

SEEDS, FRESH, HARTFORD_SIZES = range(3000, 3010), 10_000, (5_000, 10_000)
INSTRUMENTS = {"one": ["fee"], "both": ["fee", "idle"]}


def spline_prices(train: MarketPanel, quantities: np.ndarray) -> np.ndarray:
    curve, instruments = Spline.learn(train.quantities, 5), Spline.learn(train.fees, 8)

    def with_constant(basis: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(basis)), basis])

    span = np.linalg.qr(with_constant(instruments(train.fees)))[0].T
    slopes = np.linalg.lstsq(span @ with_constant(curve(train.quantities)), span @ train.prices)[0]
    return with_constant(curve(quantities)) @ slopes


def curved(shape: str, instruments: str, seed: int) -> dict[str, Any]:
    train = simulate_curve(shape, seed=seed).replace(instruments=INSTRUMENTS[instruments])
    fresh = simulate_curve(shape, seed=FRESH + seed)
    fit, truth = DeepIV(seed=seed, progress=False).fit(train), fresh.values("true_price")
    predictions = {
        "error": fit.predict(fresh),
        "spline_error": spline_prices(train, fresh.quantities),
    }
    row = {name: np.mean((p - truth) ** 2) / train.prices.var() for name, p in predictions.items()}
    bands = band_scores(fit.local_effects(fresh), truth, fresh.values("true_slope"))
    return row | bands | {"smoothing": fit.smoothing}


def hartford(n: int, seed: int) -> dict[str, Any]:
    train, grid = simulate_hartford(n, seed=seed), hartford_grid()
    start = time.process_time()
    fit = DeepIV(seed=seed, progress=False).fit(train)
    row = {"fit_seconds": time.process_time() - start, "smoothing": fit.smoothing}
    fresh = simulate_hartford(2_000, seed=FRESH + seed)
    truth = fresh.values("true_price"), fresh.values("true_slope")
    error = np.mean((fit.predict(grid) - grid.prices) ** 2)
    return row | {"error": error} | band_scores(fit.local_effects(fresh), *truth)


def main() -> None:
    folder = checkpoint_folder(__doc__)
    cases = [
        {"shape": shape, "instruments": given, "seed": seed}
        for given in INSTRUMENTS
        for seed in SEEDS
        for shape in SHAPES
    ]
    curves = run_all(curved, cases, folder)
    designs = run_all(
        hartford, [{"n": n, "seed": s} for n in HARTFORD_SIZES for s in SEEDS], folder
    )
    shared = {name: (name, "mean") for name in curves.filter(regex="^(price|slope)_")}
    shared["median_smoothing"] = ("smoothing", "median")
    results = {
        "method": (
            "Default settings. The curves have 2,000 rows, and their error is the mean square on "
            "fresh draws over the variance of the training prices. Hartford's is the mean square "
            "on its grid. Bands are at 95%, and are scored on the fresh rows in the central 90% "
            "of quantities. Times are for one thread."
        ),
        "seeds": len(SEEDS),
        "curves": curves.groupby(["instruments", "shape"], sort=False, as_index=False).agg(
            error=("error", "mean"), spline_error=("spline_error", "mean"), **shared
        ),
        "hartford": designs.groupby("n", as_index=False).agg(
            median_error=("error", "median"),
            greatest_error=("error", "max"),
            median_cpu_seconds=("fit_seconds", "median"),
            greatest_cpu_seconds=("fit_seconds", "max"),
            **shared,
        ),
    }
    record("deep_curves", results)


if __name__ == "__main__":
    main()
