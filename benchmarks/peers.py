"""2SLS against pyfixest, and cross-fitting against DoubleML: 500,000 rows and 58 controls."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from importlib.metadata import version

import doubleml
import numpy as np
import pandas as pd
import pyfixest
from sklearn.linear_model import LinearRegression

import fee_econ as fe
from benchmarks.recording import record

ROWS, CONTROLS, ROUNDS = 500_000, [f"x{i}" for i in range(58)], 3


def simulated_frame() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, len(CONTROLS)))
    level, (shock, noise, own) = x @ rng.normal(size=len(CONTROLS)), rng.normal(size=(3, ROWS))
    fee = 0.1 * level + own
    quantity = (level + shock - noise - fee) / 2
    return pd.DataFrame(x, columns=CONTROLS).assign(p=level + shock - quantity, q=quantity, a=fee)


def race(*runners: Callable[[], float]) -> list[dict[str, float]]:
    """Run each in turn, several times over, and keep each one's best time and its slope."""
    results = [{"seconds": np.inf, "slope": np.nan} for _ in runners]
    for _ in range(ROUNDS):
        for run, result in zip(runners, results, strict=True):
            start = time.perf_counter()
            result["slope"] = run()
            result["seconds"] = min(result["seconds"], time.perf_counter() - start)
    return results


def main() -> None:
    frame = simulated_frame()
    folds = np.arange(ROWS) % 5

    def panel() -> fe.MarketPanel:
        return fe.MarketPanel(frame, "p", "q", "a", CONTROLS, simulated=True)

    def our_2sls() -> float:
        return fe.TwoSLS().fit(panel()).slope

    def their_2sls() -> float:
        formula = f"p ~ {' + '.join(CONTROLS)} | q ~ a"
        return pyfixest.feols(formula, frame, vcov="HC1").coef()["q"]

    def our_cross_fit() -> float:
        return fe.DoublyRobustIV(LinearRegression(), folds).fit(panel()).slope

    def their_cross_fit() -> float:
        data = doubleml.DoubleMLData(frame, "p", "q", CONTROLS, "a")
        learners = [LinearRegression()] * 3
        model = doubleml.DoubleMLPLIV(data, *learners, draw_sample_splitting=False)
        model.set_sample_splitting(
            [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]
        )
        return model.fit().coef[0]

    rows = []
    for task, peer, runners in (
        ("2SLS with its first stage", "pyfixest", (our_2sls, their_2sls)),
        ("cross-fitting, linear learner", "DoubleML", (our_cross_fit, their_cross_fit)),
    ):
        ours, theirs = race(*runners)
        rows.append(
            {
                "task": task,
                "peer": f"{peer} {version(peer)}",
                "seconds": ours["seconds"],
                "peer_seconds": theirs["seconds"],
                "speed_up": theirs["seconds"] / ours["seconds"],
                "slope_difference": abs(ours["slope"] - theirs["slope"]),
            }
        )
    tracemalloc.start()
    our_2sls()
    # The caller's own frame counts toward the peak.
    peak = 1 + tracemalloc.get_traced_memory()[1] / frame.memory_usage().sum()
    record(
        "peers", {"rows": ROWS, "controls": len(CONTROLS), "races": rows, "peak_over_data": peak}
    )


if __name__ == "__main__":
    main()
