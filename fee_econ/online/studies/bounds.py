"""Experiments on the theory itself: the lower bound, the dimension, and rounds with no sale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fee_econ.online.markets.experiment import run_experiment
from fee_econ.online.markets.market import Market
from fee_econ.online.markets.theory import HardInstances
from fee_econ.online.policies.aai import AaI
from fee_econ.online.policies.baselines import FixedFee
from fee_econ.online.policies.policy import Policy
from fee_econ.online.policies.pooled import PooledPolicy
from fee_econ.online.studies.shared import figures


def hard_instance_study(
    horizons: Sequence[int] = (1_000, 10_000, 100_000),
    runs: int = 20,
    seed: int = 0,
    **options: Any,
) -> list[dict[str, Any]]:
    """Mean regret in the worse of the two `HardInstances`, divided by ``√T``: one row a horizon.

    The informed fee is told both markets, and charges the midpoint of their best fees. A few bad
    runs rule `AaI`'s mean, so its median is given too.
    """
    rows = []
    for horizon in horizons:
        pair = HardInstances(horizon)
        policies: dict[str, Policy] = {
            "AaI": AaI(horizon, demand="linear", perturbation_scale=3),
            "PooledPolicy": PooledPolicy(horizon),
            "Informed fixed fee": FixedFee(horizon, fee=10 + 1.25 * pair.tilt),
        }
        found = run_experiment(policies, pair.markets, runs, seed, **options)
        worse = {name: figures(found, name).reshape(2, runs).mean(1).max() for name in policies}
        worse["AaI, median"] = np.median(figures(found, "AaI").reshape(2, runs), axis=1).max()
        worse["Lower bound"] = pair.regret_floor
        rows.append({"horizon": horizon} | {k: v / horizon**0.5 for k, v in worse.items()})
    return rows


def dimension_study(
    dimensions: Sequence[int] = (5, 20, 40, 80, 120),
    horizon: int = 100_000,
    runs: int = 10,
    seed: int = 0,
    **options: Any,
) -> list[dict[str, Any]]:
    """`AaI` with linear demand in linear markets of growing dimension: one row a dimension.

    Every fit has at least 1,000 rounds, so that none has about as many parameters as rounds.
    ``late_regret`` is the mean regret after the warm-up of that length.
    """
    rows = []
    for dimension in dimensions:
        markets = [Market.random(seed + i, "linear", dimension) for i in range(runs)]
        policy = AaI(horizon, demand="linear", explore=False, warmup=1_000, min_rounds=1_000)
        played = run_experiment({"": policy}, markets, 1, seed, **options).simulations[""]
        late = [r.regret - np.interp(policy.warmup, r.rounds, r.regret_curve) for r in played]
        rows.append(
            {
                "dimension": dimension,
                "late_regret": np.mean(late),
                "std_error": np.std(late, ddof=1) / runs**0.5,
            }
        )
    return rows


def truncation_study(
    levels: Sequence[float] = (8.0, 4.0, 3.0, 2.0, 1.0),
    horizon: int = 100_000,
    runs: int = 10,
    seed: int = 0,
    **options: Any,
) -> list[dict[str, Any]]:
    """Slopes and regret as demand thins and rounds with no sale grow common: a row an intercept.

    Demand is ``P = level + (x − 0.5) − Q + shock``, the supply variance is 1, and both policies
    fit a linear intercept.
    """
    rows = []
    for level in levels:
        market = Market(lambda x, level=level: level + x[:, 0] - 0.5, 1)  # type: ignore[misc]
        policies: dict[str, Policy] = {
            "aai": AaI(horizon, demand="linear", explore=False),
            "pooled": PooledPolicy(horizon, hidden=0),
        }
        found = run_experiment(policies, market, runs, seed, **options)
        row = {"level": level, "no_sale_share": figures(found, "aai", "no_sale_share").mean()}
        for name in policies:
            row[f"{name}_slope"] = figures(found, name, "slope").mean()
            row[f"{name}_regret"] = figures(found, name).mean()
            row[f"{name}_late_exponent"] = found.power_law(name, start=horizon // 10).exponent
        rows.append(row)
    return rows
