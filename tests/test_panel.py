import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import fee_econ as fe
from fee_econ.columns import calendar, dated_months
from fee_econ.encoding import FeatureEncoder
from fee_econ.errors import DataError, FeeEconWarning, SettingError


@pytest.fixture
def frame():
    numbers = np.random.default_rng(0).normal(size=(12, 4))
    return pd.DataFrame(numbers, columns=["p", "q", "a", "x"]).assign(city=list("abc") * 4)


def panel_of(frame, **roles):
    return fe.MarketPanel(frame, **{"price": "p", "quantity": "q", "fee": "a"} | roles)


def test_panel_and_caller_cannot_change_each_other(frame):
    frame.loc[3, "x"] = np.nan
    frame["t"] = "2024-01-01"
    before = frame.copy()
    panel = panel_of(frame, features=["x", "city"], time="t")
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[0, "p"] = 99
    handed = panel.frame
    handed.loc[0, "p"] = 98
    panel.prices[0] = 97
    assert panel.prices[0] == before.loc[0, "p"]


def test_each_dropped_row_is_counted_once(frame):
    frame.loc[[1, 2], "p"] = np.nan
    frame.loc[[2, 5], "city"] = None
    panel = panel_of(frame.assign(unused=np.nan), features="city")
    assert (len(panel), panel.n_dropped) == (9, 3)
    assert panel.ledger.steps[1:] == (("missing p", 2, 10), ("missing city", 1, 9))


@pytest.mark.parametrize(
    ("columns", "roles", "words"),
    [
        ({}, {"features": ["City"]}, "'City' is not in the data. Did you mean 'city'"),
        ({"x": [0] * 7 + [np.inf] * 5}, {"features": ["x"]}, "'x' holds inf in row 7"),
        ({"x": ["1.5"] * 11 + ["oops"]}, {"features": ["x"]}, "'x' holds 'oops' in row 11"),
        ({"a": 2.0}, {}, "instrument 'a' is constant"),
        ({}, {"features": ["a"]}, "instrument 'a' is also a control"),
        ({}, {"features": ["q"]}, "'q' is an outcome"),
        ({}, {"fee": "q"}, "three different columns"),
        ({}, {"cluster": ["city", "x", "a"]}, "one cluster column or two"),
        ({"w": [1] * 4 + [0] * 8}, {"weights": "w"}, "'w' holds 0 in row 4.*must be positive"),
        ({}, {"weights": np.ones(12)}, "Name the weights column; got ndarray"),
        ({"v": -1}, {"exposure": "v"}, "'v' holds -1 in row 0.*cannot be negative"),
        ({"v": [5] * 11 + [0]}, {"exposure": "v"}, "'v' holds 0 in row 11. Yet 'q' is not zero"),
        ({"q": [1, 2] + [np.nan] * 10}, {}, "Too few rows.*missing q: 10"),
        ({"t": "01/02/2024"}, {"time": "t"}, "not an ISO 8601 time"),
        ({"t": pd.Timestamp("2024")}, {"features": ["t"]}, "real numbers are needed"),
    ],
)
def test_bad_input_is_named(frame, columns, roles, words):
    with pytest.raises(DataError, match=words):
        panel_of(frame.assign(**columns), **roles)


def test_roles_survive_take_and_replace(frame):
    panel = panel_of(frame, cluster=["city", "x"], truncated=True).take(range(6)).replace()
    assert (panel.cluster, panel.clusters, panel.truncated) == ("city", ("city", "x"), True)


def test_in_a_price_experiment_the_price_is_the_fee():
    rng = np.random.default_rng(0)
    price = rng.choice([4.0, 6.0, 8.0], 20_000)
    visitors = pd.DataFrame({"p": price, "q": rng.random(len(price)) < 0.9 - 0.1 * price})
    fit = fe.TwoSLS().fit(panel_of(visitors, fee="p"))
    assert -10 in fit.anderson_rubin() and fit.slope == pytest.approx(-10, rel=0.05)
    assert fit.fee_effect.drop == pytest.approx(-1 / fit.slope) and fit.endogeneity is None


def test_months_come_round_as_controls_and_not_as_spans():
    times = pd.Series(pd.to_datetime(["2023-01-05 10:00", "2023-01-31 23:00", "2024-01-05 10:00"]))
    months = calendar(times, "month")
    assert months.tolist() == [1, 1, 1]
    assert dated_months(months.astype("category"), times).factorize()[0].tolist() == [0, 0, 1]
    assert dated_months(pd.Series(list("aab")), times).tolist() == list("aab")


def test_nullable_and_boolean_columns_are_numbers(frame):
    frame = frame.assign(flag=[True, False, None] * 4).convert_dtypes()
    panel = panel_of(frame, features=["x", "flag", "city"])
    assert panel.categorical == ("city",) and panel.values("flag").tolist() == [1, 0] * 4


@given(st.lists(st.integers(0, 30), min_size=3, max_size=60), st.floats(0.05, 0.95))
def test_a_split_is_in_time_order_and_never_cuts_a_period(times, fraction):
    panel = panel_of(pd.DataFrame({"t": times, "p": 1, "q": 2, "a": range(len(times))}), time="t")
    n_train = int(fraction * len(set(times)) + 1e-9)
    if n_train == 0:
        with pytest.raises(DataError, match="Too few periods"):
            panel.split(fraction)
        return
    train, test = panel.split(fraction)
    assert train.column("t").max() < test.column("t").min()
    assert train.column("t").nunique() == n_train and len(train) + len(test) == len(panel)


def test_split_fraction_is_checked(frame):
    with pytest.raises(SettingError, match="between 0 and 1"):
        panel_of(frame).split(80)


def test_new_rows_get_the_training_coding(frame):
    encoder = FeatureEncoder.learn(panel_of(frame, features=["city"]))
    encoder = FeatureEncoder.from_state(encoder.to_state())
    new = panel_of(frame.head(3).assign(city=["c", "z", "c"]), features=["city"])
    with pytest.warns(FeeEconWarning, match="1 rows of 'city'.*'z'"):
        matrix = encoder.transform(new)
    assert encoder.names == ["city[b]", "city[c]"]
    np.testing.assert_allclose(matrix, [[0, 1], [1 / 3, 1 / 3], [0, 1]])


def test_an_id_as_a_feature_is_refused():
    frame = pd.DataFrame({"p": 1, "q": 2, "a": range(3_000), "id": [f"o{i}" for i in range(3_000)]})
    with pytest.raises(DataError, match="'id' has 3,000 values"):
        fe.TwoSLS().fit(panel_of(frame, features="id"))
