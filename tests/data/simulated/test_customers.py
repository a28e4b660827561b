import numpy as np
import pytest

from fee_econ.data import CustomerSpec, simulate_customers
from fee_econ.errors import SettingError

SMALL = CustomerSpec(customers=3000, days=14)


def orders_lost(market, weeks=1):
    usual, dearer = (market.value(fee, weeks).orders.iloc[-1] for fee in (3.5, 4.5))
    return np.log(usual / dearer)


def test_a_unit_of_fee_loses_the_stated_share_and_habit_doubles_it():
    assert orders_lost(simulate_customers(SMALL)) == pytest.approx(0.08, abs=0.005)
    assert orders_lost(simulate_customers(SMALL, habit=1), 12) == pytest.approx(0.16, abs=0.03)


def test_the_log_has_the_orders_that_the_truth_expects():
    market = simulate_customers(SMALL, hop=0.04, wait=0.3, congestion=5, lapse=0.005, learn=0.05)
    assert len(market.orders()) == pytest.approx(market.replay(market.posted).orders.sum(), 0.04)
    assert market.orders().attrs["simulated"] and "simulated" in repr(market)


def test_a_ramp_moves_customers_once_and_lists_those_who_never_order():
    market = simulate_customers(SMALL, design="ramp", before=4)
    table = market.assignments()
    assert table.customer_id.nunique() == 3000 > market.orders().customer_id.nunique()
    assert table.customer_id.duplicated().mean() * len(table) / 3000 == pytest.approx(0.4, abs=0.03)


def test_each_arm_may_have_its_own_threshold():
    log = simulate_customers(SMALL, design="ab", band=0, free_over=(30, 45, 45)).orders()
    assert log[log.fee == 0].groupby("arm").basket.min().round().tolist() == [30, 45]


@pytest.mark.parametrize("bad", [{"habbit": 1}, {"design": "abc"}, {"arms": 4}, {"before": 99}])
def test_bad_settings_are_named(bad):
    with pytest.raises(SettingError, match=next(iter(bad))):
        simulate_customers(**bad)
