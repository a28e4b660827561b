from functools import cache

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe

COLUMNS = {"time": "time", "base": "basket", "fee": "fee", "customer": "customer_id"}


@cache
def _tables(**changes):
    spec = {"design": "ab", "before": 14, "customers": 6000} | changes
    market = fe.data.simulate_customers(**spec)
    return market.orders().drop(columns="order_id"), market.assignments()


@pytest.fixture
def tables():
    """The orders and the assignments of a simulated test."""
    return lambda **changes: tuple(table.copy() for table in _tables(**changes))


@pytest.fixture
def read():
    def analyse(log, assignments=None, **settings):
        return fe.analyze(log, **COLUMNS | settings, assignments=assignments)

    return analyse


@pytest.fixture
def visitors():
    def draw(chances, each=2000, seed=0):
        rng, price = np.random.default_rng(seed), np.repeat(list(chances), each)
        bought = rng.random(len(price)) < np.repeat(list(chances.values()), each)
        return pd.DataFrame({"price": price, "bought": bought.astype(int)})

    return draw


@pytest.fixture
def priced():
    def analyse(rows, quantity="bought", **settings):
        roles = dict.fromkeys(("price", "fee", "arm"), "price")
        return fe.analyze(rows, **roles | settings, quantity=quantity)

    return analyse
