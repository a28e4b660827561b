"""Many simulations at once: common random numbers, fan-out, progress and resuming."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy.special import stdtrit
from tqdm import tqdm

from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import (
    EstimationError,
    FeeEconWarning,
    SettingError,
    require_count,
    require_fraction,
    suggest,
)
from fee_econ.online.markets.checkpoints import checkpoint_path, read_checkpoint, write_checkpoint
from fee_econ.online.markets.market import Market
from fee_econ.online.markets.simulation import Simulation, simulate_together
from fee_econ.online.models.demand import MLPDemand
from fee_econ.online.policies.policy import Policy
from fee_econ.storage import PathLike

# A stack of 40 networks shares the overhead of a step and still fits in a core's cache.
_MOST_RUNS_A_TASK, _MOST_ROUNDS_A_TASK = 40, 4_000_000
_COLUMNS = (
    "regret", "best_revenue", "slope", "no_sale_share", "perturbed_share", "refits", "failed_refits"
)  # fmt: skip
_Finished = Generator[dict[int, Simulation], None, None]


class PowerLaw(NamedTuple):
    """``regret ≈ coefficient * rounds ** exponent``."""

    coefficient: float
    exponent: float


@dataclass(frozen=True, eq=False, repr=False)
class Experiment(Summarised):
    """The runs of `run_experiment`.

    Attributes
    ----------
    simulations
        For each policy's name, one `Simulation` a run.
    """

    simulations: Mapping[str, tuple[Simulation, ...]]

    def to_frame(self) -> pd.DataFrame:
        """One row a policy and run, with the figures of its `Simulation`."""
        return pd.DataFrame(
            {"policy": name, "run": index} | {column: getattr(run, column) for column in _COLUMNS}
            for name, runs in self.simulations.items()
            for index, run in enumerate(runs)
        ).astype({"slope": float})

    def curve(self, policy: str, level: float = 0.95, *, quadratic: bool = False) -> pd.DataFrame:
        """Regret by round: its ``mean``, a t interval (``low``, ``high``) and its ``median``.

        One run has no interval. `quadratic` gives the paper's formula in place of exact regret.
        """
        require_fraction("level", level)
        if policy not in self.simulations:
            raise SettingError(
                f"No policy is named {policy!r}. {suggest(policy, self.simulations)}"
            )
        runs = self.simulations[policy]
        curves = np.array([run.quadratic_curve if quadratic else run.regret_curve for run in runs])
        mean, n = curves.mean(axis=0), len(runs)
        frame = pd.DataFrame({"rounds": runs[0].rounds, "mean": mean})
        if n > 1:
            half = stdtrit(n - 1, (1 + level) / 2) * curves.std(axis=0, ddof=1) / math.sqrt(n)
            frame["low"], frame["high"] = mean - half, mean + half
        return frame.assign(median=np.median(curves, axis=0))

    def power_law(self, policy: str, *, start: int = 1, quadratic: bool = False) -> PowerLaw:
        """Least squares of log mean regret on log rounds, over every round from `start`."""
        curve = self.curve(policy, quadratic=quadratic)
        curve = curve[(curve["rounds"] >= start) & (curve["mean"] > 0)]
        if len(curve) < 3:
            raise EstimationError(
                f"{policy!r} has positive regret at fewer than 3 points from round {start:,} on, "
                "so no power law can be fitted. Lower start or run for longer."
            )
        rounds = curve["rounds"].to_numpy(float)
        weight = np.sqrt(np.gradient(rounds))
        exponent, log_coefficient = np.polyfit(np.log(rounds), np.log(curve["mean"]), 1, w=weight)
        return PowerLaw(math.exp(log_coefficient), float(exponent))

    def summary(self) -> Summary:
        """Each policy's median regret and its range over the runs."""
        rows, notes = [], []
        for name, runs in self.simulations.items():
            least, median, most = np.quantile([run.regret for run in runs], [0, 0.5, 1])
            rows.append((name, f"{number(median)} ({number(least)} to {number(most)})"))
            if failed := sum(run.failed_refits for run in runs):
                notes.append(f"{name}: {failed:,} refits failed and kept the last good model.")
        return Summary(f"Median regret over {len(runs):,} runs", rows, [*notes, SIMULATED_NOTE])


class _Run(NamedTuple):
    policy: Policy
    market: Market
    seed: int


def _play(task: dict[int, _Run]) -> dict[int, Simulation]:
    # Fresh copies keep the logs of finished runs from piling up in the caller's memory.
    games = [(run.policy.fresh(), run.market, run.seed) for run in task.values()]
    return dict(zip(task, simulate_together(games), strict=True))


def _tasks(runs: Mapping[int, _Run], workers: int) -> list[dict[int, _Run]]:
    """Runs that train networks are stacked. The others gain nothing by it and go alone."""
    stackable = [i for i, r in runs.items() if type(getattr(r.policy, "demand", 0)) is MLPDemand]
    groups = [[index] for index in sorted(runs.keys() - set(stackable))]
    if stackable:
        longest = max(runs[index].policy.horizon for index in stackable)
        size = max(1, min(_MOST_RUNS_A_TASK, _MOST_ROUNDS_A_TASK // longest))
        count = min(len(stackable), workers * math.ceil(len(stackable) / (size * workers)))
        groups = [part.tolist() for part in np.array_split(stackable, count)] + groups
    return [{index: runs[index] for index in group} for group in groups]


def _on_this_machine(runs: Mapping[int, _Run], n_jobs: int) -> _Finished:
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    yield from parallel(map(joblib.delayed(_play), _tasks(runs, joblib.effective_n_jobs(n_jobs))))


def _on_dask(runs: Mapping[int, _Run], cluster: Any) -> _Finished:
    # joblib's own Dask backend would quietly run here if the cluster had a single thread.
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise SettingError("cluster needs Dask: pip install 'dask[distributed]'.") from error
    with ExitStack() as stack:
        client = cluster
        try:
            if not isinstance(cluster, Client):
                client = stack.enter_context(Client(cluster, set_as_default=False))
        except (OSError, TypeError, ValueError) as error:
            raise SettingError(
                f"Cannot use the Dask cluster {cluster!r}: {error}. Pass a Client, a cluster or "
                "a scheduler's address."
            ) from error
        tasks = _tasks(runs, max(1, sum(client.nthreads().values())))
        futures = [client.submit(partial(_play, task), pure=False) for task in tasks]
        stack.callback(client.cancel, futures)
        for future in as_completed(futures, loop=client.loop):
            yield future.result()


def _planned(policy: Any, market: Market, seed: int) -> _Run:
    template = policy(market) if callable(policy) and not isinstance(policy, type) else policy
    if not isinstance(template, Policy):
        raise SettingError(
            "Each entry of policies must be a policy, such as PooledPolicy(horizon=10_000), or a "
            f"function from a market to one; got {policy!r}."
        )
    return _Run(template.fresh(seed=template.seed + seed), market, seed)


def run_experiment(
    policies: Mapping[str, Policy | Callable[[Market], Policy]],
    markets: Market | Sequence[Market],
    runs: int = 1,
    seed: int = 0,
    *,
    n_jobs: int = 1,
    cluster: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Experiment:
    """Play every policy in every market, on common random numbers.

    The results do not depend on the number of workers, or on interruptions.

    Parameters
    ----------
    policies
        Policies by name, or functions that make one for a market. Only their settings are used.
    markets
        One market or several.
    runs
        Runs in each market. They are numbered market by market.
    seed
        Run ``i`` draws its rounds from ``seed + i``, and adds that to the policy's own seed.
    n_jobs
        Processes on this machine, as in joblib: -1 is one a core.
    cluster
        A Dask client, cluster or scheduler address to run on instead.
    checkpoint
        A folder for finished runs. The same call again takes up where the last one stopped.
    progress
        Show a progress bar once the experiment has taken a few seconds.
    """
    require_count("runs", runs)
    require_count("seed", seed, least=0)
    if n_jobs != -1:
        require_count("n_jobs, unless it is -1,", n_jobs)
    given = list(markets) if isinstance(markets, Sequence) else [markets]
    if not given or not all(isinstance(market, Market) for market in given):
        raise SettingError(f"markets must be a Market or a list of them; got {markets!r}.")
    if not isinstance(policies, Mapping) or not policies:
        raise SettingError("policies must name at least one, as in {'ours': PooledPolicy()}.")
    played = [market for market in given for _ in range(runs)]
    plan = [
        _planned(policy, market, seed + index)
        for policy in policies.values()
        for index, market in enumerate(played)
    ]
    if len({run.policy.horizon for run in plan}) > 1:
        raise SettingError("Policies with different horizons cannot be compared. Give them one.")

    paths = [] if checkpoint is None else [checkpoint_path(checkpoint, *run) for run in plan]
    done = {i: found for i, path in enumerate(paths) if (found := read_checkpoint(path))}
    waiting = {index: run for index, run in enumerate(plan) if index not in done}
    bar = tqdm(total=len(plan), initial=len(done), unit="run", delay=3, disable=not progress)
    batches = _on_this_machine(waiting, n_jobs) if cluster is None else _on_dask(waiting, cluster)
    with bar, closing(batches):
        for finished in batches:
            for index, result in finished.items():
                if paths:
                    write_checkpoint(paths[index], result)
                done[index] = result
            bar.update(len(finished))

    if never := sum(bool(run.failed_refits and not run.refits) for run in done.values()):
        warnings.warn(
            f"In {never:,} runs every refit failed, so the policy learned nothing. Play one with "
            "simulate and read the policy's audit_log for the reason.",
            FeeEconWarning,
            stacklevel=2,
        )
    n = len(played)
    return Experiment(
        {name: tuple(done[k * n + i] for i in range(n)) for k, name in enumerate(policies)}
    )
