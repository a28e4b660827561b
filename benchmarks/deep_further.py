"""Deep IV's errors and bands in designs that played no part in choosing its defaults.

All but one are other curves in the design of ``deep_curves``. The last has twelve features, half of
them idle, a skewed shock whose size varies, and a fee that follows one feature. The even staircase
is an exception: it showed that bands must allow for steps too fine for the instrument to see.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.deep_curves import FRESH, SEEDS, spline_prices
from benchmarks.deep_support import band_scores, checkpoint_folder, run_all
from benchmarks.recording import record
from fee_econ import DeepIV, MarketPanel
from fee_econ.arrays import Floats
from fee_econ.estimators.deep_iv import simulate_curve

CURVES: dict[str, Callable[[Floats], Floats]] = {
    "cubic": lambda q: 0.5 * q - 0.05 * q**3,
    "ceiling and floor": lambda q: -np.clip(q, -1.5, 1.0),
    "damped wave": lambda q: 2 * np.sin(1.2 * q) / (1 + 0.15 * q**2),
    "cliff on a slope": lambda q: -0.5 * q - 1.5 * (q > 1),
    "even staircase": lambda q: -np.floor(q / 2 + 0.25),
    "uneven staircase": lambda q: -0.6 * (q > -2.2) - 1.1 * (q > -0.3) - 0.8 * (q > 1.1),
    "ripple on a slope": lambda q: -0.6 * q + 0.25 * np.sin(3 * q),
}
FEATURES, _STEP = "twelve features", 1e-7


def _with_truth(
    frame: pd.DataFrame, demand: Callable[[Floats], Floats], shock: Floats
) -> pd.DataFrame:
    quantity = frame["quantity"].to_numpy()
    truth = demand(quantity)
    slope = (demand(quantity + _STEP) - truth) / _STEP
    return frame.assign(price=truth + shock, true_price=truth, true_slope=slope)


def other_curve(design: str, seed: int) -> MarketPanel:
    line = simulate_curve("linear", seed=seed)
    return line.replace(_with_truth(line.frame, CURVES[design], line.prices - line.quantities))


def with_features(seed: int, n: int = 4_000) -> MarketPanel:
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (12, n))
    shock = (rng.gamma(4, 0.5, n) - 2) * (1 + 0.4 * x[0])
    fee = 2 + 0.5 * x[1] + rng.uniform(-1.5, 1.5, n)
    log_quantity = 3.5 + 0.5 * x[1] - 0.6 * x[2] ** 2 - 0.25 * fee + 0.15 * shock
    quantity = np.exp(log_quantity + rng.normal(0, 0.1, n))
    height = 30 + 3 * np.cos(3 * x[3]) + 2 * (x[4] > 0) * x[1]
    names = [f"x{number}" for number in range(len(x))]
    frame = pd.DataFrame(x.T, columns=names).assign(fee=fee, quantity=quantity)
    frame = _with_truth(frame, lambda q: height - (4 + x[5]) * np.log(q), shock)
    return MarketPanel(frame, "price", "quantity", "fee", names, simulated=True)


def further(design: str, seed: int) -> dict[str, Any]:
    train, fresh = (
        with_features(draw) if design == FEATURES else other_curve(design, draw)
        for draw in (seed, FRESH + seed)
    )
    fit, truth = DeepIV(seed=seed, progress=False).fit(train), fresh.values("true_price")
    predictions = {"error": fit.predict(fresh)}
    if design != FEATURES:
        predictions["spline_error"] = spline_prices(train, fresh.quantities)
    row = {name: np.mean((p - truth) ** 2) / train.prices.var() for name, p in predictions.items()}
    return row | band_scores(fit.local_effects(fresh), truth, fresh.values("true_slope"))


def main() -> None:
    cases = [{"design": design, "seed": seed} for seed in SEEDS for design in (*CURVES, FEATURES)]
    runs = run_all(further, cases, checkpoint_folder(__doc__))
    measures = list(runs.filter(regex="error$|^(price|slope)_"))
    table = runs.groupby("design", sort=False, as_index=False)[measures].mean()
    record("deep_further", {"seeds": len(SEEDS), "designs": table})


if __name__ == "__main__":
    main()
