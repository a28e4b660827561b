import numpy as np
import pytest

from fee_econ.online import (
    AAaI,
    AaI,
    ExploreThenCommit,
    FixedFee,
    Market,
    MLPDemand,
    NaiveRegression,
    PooledPolicy,
)

QUICK_MLP = MLPDemand(epochs=5)
POLICIES = {
    "pooled": PooledPolicy(600),
    "aai-mlp": AaI(600, demand=QUICK_MLP),
    "aai-linear": AaI(600, demand="linear"),
    "aaai": AAaI(600, demand=QUICK_MLP),
    "naive": NaiveRegression(600, demand="linear"),
    "commit": ExploreThenCommit(600, demand="linear"),
    "fixed": FixedFee(600, fee=3.0),
}


@pytest.fixture(params=POLICIES)
def policy(request):
    """Each kind of policy, new."""
    return POLICIES[request.param].fresh()


@pytest.fixture(scope="session")
def market():
    return Market.random(3, demand="linear", n_features=2)


@pytest.fixture(scope="session")
def play():
    """Drive a policy through its public methods up to round `stop`, and return the new fees."""

    def drive(policy, market, stop, batch=10**9, *, overrun=False):
        rounds, fees = market.draw(stop, seed=5), []
        while policy.rounds < stop:
            size = batch if overrun else min(batch, policy.rounds_until_refit or batch)
            now = rounds[policy.rounds : policy.rounds + size]
            fees.append(policy.propose(now.features, now.supply_intercept, market.supply_slope))
            policy.observe(*market.clear(now, fees[-1]))
        return np.concatenate(fees)

    return drive
