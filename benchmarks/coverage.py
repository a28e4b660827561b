"""Coverage of 95% Anderson–Rubin sets and Wald intervals, from no instrument to a strong one."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import fee_econ as fe
from benchmarks.recording import record
from fee_econ.arrays import Floats

ERRORS = {"heteroskedastic": "robust", "clustered": "cluster", "autocorrelated": "hac"}
CONCENTRATIONS = (0, 1, 10, 100)
ROWS, CLUSTER_SIZE, PERSISTENCE, ENDOGENEITY, SLOPE = 1_000, 10, 0.5, 0.9, -1.0
REPLICATIONS = 2_000


def _draw(errors: str, rng: np.random.Generator, series: int) -> Floats:
    """Standard normal series with the design's dependence."""
    draws = rng.standard_normal((series, ROWS))
    if errors == "clustered":
        shared = rng.standard_normal((series, ROWS // CLUSTER_SIZE)).repeat(CLUSTER_SIZE, axis=1)
        return (draws + shared) / np.sqrt(2)
    if errors == "autocorrelated":
        draws[:, 1:] *= np.sqrt(1 - PERSISTENCE**2)
        return signal.lfilter([1], [1, -PERSISTENCE], draws)
    return draws


def weak_iv_panel(
    errors: str, concentration: float, n_instruments: int, seed: Any
) -> fe.MarketPanel:
    """A simulated IV model whose concentration parameter, n π'π / var(v), is as given."""
    x, v, e, *z = _draw(errors, np.random.default_rng(seed), 3 + n_instruments)
    scale = np.sqrt((1 + 3 * z[0] ** 2) / 4) if errors == "heteroskedastic" else 1.0
    shock = scale * (ENDOGENEITY * v + np.sqrt(1 - ENDOGENEITY**2) * e)
    q = x - np.sqrt(concentration / ROWS / n_instruments) * np.sum(z, axis=0) + scale * v
    instruments = {f"z{i}": values + x for i, values in enumerate(z)}
    columns = {"p": SLOPE * q + x + shock, "q": q, "x": x, "g": np.arange(ROWS) // CLUSTER_SIZE}
    roles = {"cluster": "g", "instruments": list(instruments), "simulated": True}
    return fe.MarketPanel(pd.DataFrame(columns | instruments), "p", "q", "z0", ["x"], **roles)


def coverage(
    errors: str, concentration: int, n_instruments: int, replications: int, cross_fit: bool = False
) -> dict[str, float]:
    """The shares of replications whose set and interval hold the true slope."""
    estimator = (fe.DoublyRobustIV if cross_fit else fe.TwoSLS)(cov=ERRORS[errors])
    design = [list(ERRORS).index(errors), concentration, n_instruments]
    hits = []
    for seed in range(replications):
        fit = estimator.fit(weak_iv_panel(errors, concentration, n_instruments, [*design, seed]))
        robust_set, (low, high) = fit.anderson_rubin(), fit.conf_int()
        hits.append((SLOPE in robust_set, low <= SLOPE <= high, robust_set.is_bounded))
    return dict(zip(("anderson_rubin", "wald", "bounded"), np.mean(hits, axis=0), strict=True))


def main() -> None:
    rows = [
        {"estimator": name, "instruments": m, "errors": errors, "concentration": concentration}
        | coverage(errors, concentration, m, REPLICATIONS, cross_fit=name == "cross-fitted")
        for (name, m), errors, concentration in product(
            [("2SLS", 1), ("2SLS", 3), ("cross-fitted", 1)], ERRORS, CONCENTRATIONS
        )
    ]
    record("coverage", {"replications": REPLICATIONS, "rows": ROWS, "designs": rows})


if __name__ == "__main__":
    main()
