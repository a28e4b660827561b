"""The paper's first experiment: regret with and without supply noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fee_econ.errors import require_count
from fee_econ.online.markets.buyers import NoisyBuyer
from fee_econ.online.markets.experiment import Experiment, run_experiment
from fee_econ.online.markets.market import Market
from fee_econ.online.models.demand import MLPDemand
from fee_econ.online.policies.aai import AaI
from fee_econ.online.studies.shared import PAPER_SEED, figures, thinned


def _regime(found: Experiment, policy: str) -> dict[str, Any]:
    curve = found.curve(policy)
    end = curve.iloc[-1]
    return {
        "regret": end["mean"],
        "regret_band": [end["low"], end["high"]],
        "median_regret": end["median"],
        "regret_by_run": figures(found, policy).round().tolist(),
        "quadratic_regret": found.curve(policy, quadratic=True)["mean"].iloc[-1],
        "power_law": found.power_law(policy)._asdict(),
        "quadratic_power_law": found.power_law(policy, quadratic=True)._asdict(),
        "late_exponent": found.power_law(policy, start=int(end["rounds"]) // 10).exponent,
        "no_sale_share": figures(found, policy, "no_sale_share").mean(),
        "failed_refits": int(figures(found, policy, "failed_refits").sum()),
        "curve": thinned(curve.drop(columns="median")),
    }


def regret_study(
    horizon: int = 100_000,
    runs: int = 10,
    seed: int = 0,
    *,
    gamma: float = 0.0,
    market_seeds: Sequence[int] = (PAPER_SEED,),
    demand: MLPDemand | str = "mlp",
    **options: Any,
) -> dict[str, Any]:
    """`AaI` at a supply variance of 1, and at 0 with perturbation scales of 10 and 1.

    As in the paper's ``Act``, no bound stops a perturbed fee from going negative.

    Parameters
    ----------
    horizon, runs, seed
        The length of a run, the runs in each market, and their first seed.
    gamma
        The discount factor of the paper's strategic buyer. Zero is truthful.
    market_seeds
        The random markets to average over.
    demand
        The policy's demand class.
    """
    require_count("The number of runs over all markets", runs * len(market_seeds), least=2)
    policy = AaI(horizon, demand=demand, min_fee=None)
    markets = [Market.random(each, buyer=NoisyBuyer(gamma)) for each in market_seeds]
    noisy = run_experiment({"noisy": policy.fresh(explore=False)}, markets, runs, seed, **options)
    scales = {f"quiet_scale_{scale}": policy.fresh(perturbation_scale=scale) for scale in (10, 1)}
    still = [market.replace(supply_variance=0.0) for market in markets]
    quiet = run_experiment(scales, still, runs, seed, **options)

    results: dict[str, Any] = {"horizon": horizon, "runs": runs * len(markets), "gamma": gamma}
    results["noisy"] = _regime(noisy, "noisy")
    for name in scales:
        ratio = noisy.curve("noisy").set_index("rounds") / quiet.curve(name).set_index("rounds")
        above = max(ratio.index[ratio["mean"] >= 0.05], default=0)
        results[name] = _regime(quiet, name) | {
            "noisy_to_quiet_ratio": ratio["mean"].iloc[-1],
            "ratio_under_5_percent_after_round": None if above == horizon else int(above),
        }
    return results
