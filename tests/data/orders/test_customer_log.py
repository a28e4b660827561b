import pandas as pd
import pytest

from fee_econ.data.orders.customer_log import CustomerLog
from fee_econ.errors import SettingError

LOG = pd.DataFrame(
    {
        "user": ["1001", "ann", None, "ann"],
        "at": pd.date_range("2025-01-06", periods=4),
        "city": ["York", "york", "Hull", "York"],
        "goods": [10.0, 20.0, 30.0, -20.0],
        "fee": [1.0, 2.0, 3.0, -2.0],
    }
)


def test_ids_match_across_tables_and_refunds_are_counted():
    log = CustomerLog(LOG, customer="user", time="at", base="goods", fee="fee", labels=["city"])
    orders = log.frame()
    others = CustomerLog(pd.DataFrame({"user": [1001]}), customer="user", orders=False).frame()
    assert orders.customer[0] == others.customer[0] and orders.customer[2] == 0
    assert orders.city.tolist() == ["York", "York", "Hull"] and orders.fee.tolist() == [1, 2, 3]
    assert "refunds" in str(log.ledger())


def test_visits_keep_every_row_and_may_keep_ids_as_text():
    log = CustomerLog(LOG, customer="user", time="at", fee="fee", orders=False, text_ids=True)
    assert log.frame().customer.dropna().tolist() == ["1001", "ann", "ann"]


def test_ids_cannot_be_a_category_which_a_report_would_list():
    with pytest.raises(SettingError, match="ids"):
        CustomerLog(LOG, customer="user", time="at", labels=["user"])
