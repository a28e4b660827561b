import numpy as np
import pytest

from fee_econ.data import simulate_talabat
from fee_econ.data.datasets.talabat_change import free_delivery_panel, load_talabat_orders
from fee_econ.data.simulated.free_delivery import FREE_DELIVERY_TRUTH, simulate_free_delivery
from fee_econ.errors import DataError
from fee_econ.estimators.poisson import Poisson
from fee_econ.report.free_delivery import fee_rise, week_by_week
from fee_econ.report.recorded import load_recorded

pytestmark = pytest.mark.slow


def test_orders_load_in_the_columns_of_the_stand_in(tmp_path):
    raw = simulate_talabat(days=3)
    raw.to_csv(tmp_path / "fct_order.csv", index=False)
    orders, sold = load_talabat_orders(tmp_path / "fct_order.csv"), raw[raw["is_successful"]]
    assert list(orders) == list(simulate_free_delivery())
    assert orders["free_delivery"].tolist() == sold["is_affordable_freedelivery"].tolist()
    assert orders["own_delivery"].sum() == (sold["delivery_arrangement"] == "TGO").sum()
    assert orders.attrs["ledger"].removed == len(raw) - len(sold)
    with pytest.raises(DataError, match="through week 16"):
        free_delivery_panel(orders)


@pytest.mark.parametrize("by", ["vendor", "city"])
def test_the_design_recovers_the_stand_ins_truth(by):
    panel = free_delivery_panel(simulate_free_delivery(), by, simulated=True)
    assert sorted(set(panel.column("week"))) == [4, 5, 6, 7, *range(9, 17)]
    assert len(panel) == 12 * panel.column(by).nunique()
    low, high = np.divide(Poisson("cluster").fit(panel).conf_int(), fee_rise(panel)["estimate"])
    assert low < FREE_DELIVERY_TRUTH < high < 0


def test_the_real_orders_give_the_reference_values(real_data):
    orders = load_talabat_orders(real_data)
    vendors = free_delivery_panel(orders)
    fit, rise, weeks = Poisson("cluster").fit(vendors), fee_rise(vendors), week_by_week(vendors)[0]
    assert vendors.column("vendor").nunique() == 2_138
    assert (fit.semi_elasticity, fit.std_error) == pytest.approx((-0.277, 0.100), abs=6e-4)
    assert (rise["estimate"], rise["std_error"]) == pytest.approx((4.45, 0.68), abs=5e-3)
    assert weeks.loc[4:6, "estimate"].tolist() == pytest.approx([0.08, 0.12, 0.05], abs=5e-3)
    by_customer, earlier = week_by_week(free_delivery_panel(orders, "customer"))
    assert by_customer.loc[4].iloc[:2].tolist() == pytest.approx([0.40, 0.14], abs=6e-3)
    assert earlier.p_value < 0.05
    recorded = load_recorded("talabat_fee_change").results["vendor"]["orders"]
    assert recorded["estimate"] == pytest.approx(fit.semi_elasticity, rel=1e-5)
