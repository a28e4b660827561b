"""Design a pilot from a simulated past, run it in the same market, and see if it keeps its word."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import fee_econ as fe
from benchmarks.recording import record

REPLICATIONS = 500
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "strength": ({"fee_sd": 0.5}, {"band": 1.0}),
    "strength, 95% chance": ({"fee_sd": 0.5}, {"band": 1.0, "power": 0.95}),
    "strength, doubtful past": ({"fee_sd": 0.3}, {"band": 1.0}),
    "strength, response known": ({"fee_sd": 0.0}, {"band": 0.5, "response": 0.5}),
    "persistent shocks, 6-hour blocks": (
        {"fee_sd": 1.0, "persistence": 0.7},
        {"band": 1.0, "hold": 6, "cov": "hac"},
    ),
    "slope to within 0.3": ({"fee_sd": 0.5}, {"band": 2.0, "precision": 0.3}),
}


def run_pilot(market: dict[str, Any], goal: dict[str, Any], seed: int) -> dict[str, float]:
    """One past, the pilot designed from it, and that pilot's outcome."""
    pilot = fe.design_pilot(fe.simulate_market(**market, seed=2 * seed), **goal, seed=seed)
    usual, schedule = (
        fe.simulate_market(pilot.periods, **market, seed=2 * seed + 1),
        pilot.schedule(),
    )
    shift = schedule["perturbation"].to_numpy()
    # At slopes of -1 and 1, buyers and sellers each bear half of a change in the fee.
    frame = usual.frame.assign(
        fee=usual.fees + shift,
        quantity=usual.quantities - shift / 2,
        price=usual.prices + shift / 2,
        perturbation=shift,
        block=schedule["block"],
    )
    panel = usual.replace(frame, instruments=["perturbation"], cluster="block")
    fit = fe.TwoSLS("cluster" if pilot.hold > 1 else "robust").fit(panel)
    precise = fit.conf_int().high - fit.slope <= (pilot.precision or np.inf)
    return {
        "success": not fit.first_stage.is_weak and precise,
        "promised": pilot.power,
        "periods": pilot.periods,
        "promised_cost": pilot.cost,
        "cost": usual.fees @ usual.quantities - panel.fees @ panel.quantities,
    }


def main() -> None:
    rows = []
    for name, design in DESIGNS.items():
        runs = pd.DataFrame([run_pilot(*design, seed) for seed in range(REPLICATIONS)])
        rows.append({"design": name} | runs.mean().to_dict())
    record("pilots", {"replications": REPLICATIONS, "designs": rows})


if __name__ == "__main__":
    main()
