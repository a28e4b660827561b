"""Stacked replications of AaI against a loop with one torch network each, on one thread.

Both play the same rounds with the same starting weights, minibatches and Adam settings.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.recording import record
from fee_econ.online import AaI, Market, MLPDemand, run_experiment, simulate
from fee_econ.online.models.adam import minibatches
from fee_econ.online.models.demand import DemandModel, NetworkModel, RefitSample

HORIZON, RUNS = 10_000, 20


@dataclass(frozen=True)
class TorchDemand(MLPDemand):
    """The same demand class, with each network an ordinary torch module."""

    def fit_together(self, samples: Sequence[RefitSample]) -> list[DemandModel]:
        return [self.fit(sample) for sample in samples]

    def fit(self, sample: RefitSample) -> DemandModel:
        start = self._start(sample)
        x = torch.tensor((sample.rows.features - start.centre) / start.spread, dtype=torch.float32)
        y = torch.tensor((sample.target - start.linear[-1]) / start.scale, dtype=torch.float32)
        linears = [torch.nn.Linear(len(layer) - 1, layer.shape[1]) for layer in start.layers]
        for linear, layer in zip(linears, start.layers, strict=True):
            linear.load_state_dict(
                {"weight": torch.tensor(layer[:-1].T), "bias": torch.tensor(layer[-1])}
            )
        network = torch.nn.Sequential(
            *[m for each in linears for m in (each, torch.nn.ReLU())][:-1]
        )
        adam = torch.optim.Adam(network.parameters(), lr=self.learning_rate)
        for batch in minibatches(len(y), self.batch_size, self.epochs):
            rows = torch.from_numpy(batch)
            adam.zero_grad()
            torch.nn.functional.mse_loss(network(x[rows])[:, 0], y[rows]).backward()
            adam.step()
        layers = [torch.vstack([each.weight.T, each.bias]).detach().double() for each in linears]
        return NetworkModel(sample.slope, replace(start, layers=tuple(w.numpy() for w in layers)))


def stacked(horizon: int) -> list[float]:
    policies = {"": AaI(horizon, explore=False)}
    found = run_experiment(policies, Market.random(42), RUNS, progress=False)
    return found.to_frame()["regret"].tolist()


def looped(horizon: int) -> list[float]:
    policy, market = AaI(horizon, explore=False, demand=TorchDemand()), Market.random(42)
    return [simulate(policy.fresh(seed=seed), market, seed).regret for seed in range(RUNS)]


def timed(play: Callable[[int], list[float]]) -> dict[str, float]:
    play(20)  # Imports and first calls are not part of the comparison.
    wall, cpu = time.perf_counter(), time.process_time()
    regret = play(HORIZON)
    return {
        "wall_seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "mean_regret": float(np.mean(regret)),
    }


def main() -> None:
    torch.set_num_threads(1)
    with threadpool_limits(1):
        ours, loop = timed(stacked), timed(looped)
    results = {
        "horizon": HORIZON,
        "replications": RUNS,
        "stacked": ours,
        "torch_loop": loop,
        "cpu_ratio": loop["cpu_seconds"] / ours["cpu_seconds"],
        "wall_ratio": loop["wall_seconds"] / ours["wall_seconds"],
        "target_ratio": 10,
    }
    record("online_speed", results)


if __name__ == "__main__":
    main()
