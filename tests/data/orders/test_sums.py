import pandas as pd
import pytest
from hypothesis import given, strategies as st

import fee_econ as fe
from fee_econ.data import read_panel
from fee_econ.data.orders.sums import terms_of
from fee_econ.errors import DataError, SettingError

TABLE = pd.DataFrame(
    {"n": [1, 2], "total": [30, 50], "discount": [3, 4], "reward": [1, 2], "service_fee": [5, 7]}
).assign(total_discount=[100, 200], **{"add-on": [10, 20]})
TABLE = pd.concat([TABLE] * 2, ignore_index=True)


@pytest.mark.parametrize(
    ("amount", "values"),
    [
        ("-reward", [-1, -2]),
        (" - Reward", [-1, -2]),
        ("+reward", [1, 2]),
        ("total-discount", [27, 46]),
        ("total - discount", [27, 46]),
        ("total_discount", [100, 200]),
        ("-discount+total", [27, 46]),
        ("total+-discount", [27, 46]),
        ("-reward-discount", [-4, -6]),
        ("service-fee", [5, 7]),
        ("total-service-fee", [25, 43]),
        ("add-on", [10, 20]),
        ("-add-on", [-10, -20]),
        ("total-add-on+reward", [21, 32]),
    ],
)
def test_a_minus_subtracts(amount, values):
    panel = read_panel(TABLE, price=amount, fee=amount, quantity="n")
    assert list(panel.fees) == list(panel.prices) == values * 2


def test_a_negated_column_in_an_order_log():
    log = fe.data.simulate_orders(days=2)
    flipped = log.assign(debit=-log["total"], reward=-log["service_fee"])
    panel = fe.aggregate(flipped, "ordered_at", "-debit", "-reward")
    usual = fe.aggregate(log, "ordered_at", "total", "service_fee")
    assert panel.fees == pytest.approx(usual.fees) and panel.prices == pytest.approx(usual.prices)


@pytest.mark.parametrize(
    ("roles", "error", "message"),
    [
        ({"fee": "total-discuont"}, DataError, "no column 'discuont'"),
        ({"fee": "-rewrd"}, DataError, "no column 'rewrd'"),
        ({"fee": "reward-"}, SettingError, "ends in a sign"),
        ({"features": "-discount"}, DataError, "no column '-discount'"),
        ({"quantity": "-n"}, DataError, "no column '-n'"),
    ],
)
def test_a_minus_that_cannot_be_used_is_refused(roles, error, message):
    with pytest.raises(error, match=message):
        read_panel(TABLE, **{"price": "total", "fee": "reward", "quantity": "n"} | roles)


@given(
    st.lists(st.tuples(st.sampled_from(["a", "b c", "d-e"]), st.sampled_from([1, -1])), min_size=1)
)
def test_any_sum_is_read_back(terms):
    written = "".join(f"{'+' if sign > 0 else '-'}{name}" for name, sign in terms)
    assert list(terms_of(written.removeprefix("+"), ["a", "b c", "d-e", "a_a"])) == terms
