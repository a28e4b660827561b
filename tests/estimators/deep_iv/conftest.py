import numpy as np
import pandas as pd
import pytest
import torch

from fee_econ import DeepIV, MarketPanel


@pytest.fixture(scope="package", autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def draw_market(n=3000, seed=0, fee_effect=0.2):
    """Demand is P = 20 + 3x + 2[city b] - 5 log(Q / 12), and the fee follows x but no shock."""
    rng = np.random.default_rng(seed)
    x, shock, own = rng.normal(size=(3, n))
    city = rng.choice(["a", "b", "c"], n)
    fee = 3 + 0.6 * x + own
    quantity = 12 * np.exp(0.3 * x - fee_effect * (fee - 3) + 0.2 * shock)
    truth = 20 + 3 * x + 2 * (city == "b") - 5 * np.log(quantity / 12)
    columns = {"p": truth + 2 * shock, "q": quantity, "a": fee, "x": x, "city": city}
    frame = pd.DataFrame(columns | {"truth": truth, "day": np.arange(n) // 10})
    return MarketPanel(frame, "p", "q", "a", ["x", "city"], simulated=True)


@pytest.fixture(scope="package")
def market():
    return draw_market


@pytest.fixture(scope="package")
def fit(one_thread):
    return DeepIV(ensemble=3).fit(draw_market())


@pytest.fixture
def quick():
    return DeepIV(ensemble=2, max_epochs=2, width=8)
