import zipfile

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from pandas.testing import assert_frame_equal

from fee_econ.data import (
    ORDERS_TRUTH,
    TALABAT_TRUTH,
    aggregate,
    load_talabat,
    simulate_orders,
    simulate_talabat,
    talabat_or_simulated,
    talabat_panel,
)
from fee_econ.encoding import FeatureEncoder
from fee_econ.errors import DataNotFoundError, SettingError


def fits(panel):
    """2SLS, OLS and the first stage by linearmodels, with the controls partialled out."""
    controls = np.column_stack([np.ones(len(panel)), FeatureEncoder.learn(panel).transform(panel)])
    values = np.column_stack([panel.prices, panel.quantities, panel.fees])
    price, quantity, fee = (values - controls @ np.linalg.lstsq(controls, values)[0]).T
    models = [
        (price, None, quantity, fee),
        (price, quantity, None, None),
        (quantity, fee, None, None),
    ]
    results = [IV2SLS(*model).fit() for model in models]
    return [(result.params.iloc[0], result.std_errors.iloc[0]) for result in results]


@pytest.fixture(scope="module")
def real(real_data):
    return load_talabat(real_data)


@pytest.mark.slow
def test_the_real_panel_has_the_papers_counts_and_means(real):
    train, test = real.split(0.8)
    assert [step.remaining for step in real.ledger.steps][-2:] == [77_783, 2_639]
    assert real.ledger.steps[0].remaining - real.ledger.removed == real.quantities.sum()
    assert len(FeatureEncoder.learn(real).names) == 58
    means = [
        train.quantities,
        train.prices,
        test.quantities,
        test.fees,
        test.fees * test.quantities,
    ]
    assert np.mean(means[0]) == pytest.approx(29.61, abs=0.005)
    assert [round(np.mean(values), 2) for values in means[1:]] == [113.28, 28.92, 4.90, 110.65]
    assert real.values("vertical=food").mean() == pytest.approx(0.8347, abs=5e-5)
    (iv, _), (ols, _), _ = fits(train)
    assert (iv, ols) == pytest.approx((-7.3794, -0.0198), abs=5e-5)


def test_the_real_csv_export_gives_the_same_panel(real, real_data):
    export = real_data / "other-layouts" / "fct_order.csv.gz"
    if not export.exists():
        pytest.skip("needs the CSV export in other-layouts/")
    assert_frame_equal(load_talabat(export).frame, real.frame)


def hourly_orders(seed):
    log = simulate_orders(seed)
    return aggregate(log, "ordered_at", "total", "service_fee", features=["hour", "rain"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda seed: talabat_panel(simulate_talabat(seed, days=30)), TALABAT_TRUTH),
        (hourly_orders, ORDERS_TRUTH),
    ],
)
def test_2sls_recovers_a_simulated_market_and_ols_does_not(make, truth):
    draws = np.array([fits(make(seed)) for seed in range(8)])
    iv, ols, response = draws[:, :, 0].mean(axis=0)
    iv_error, ols_error, response_error = draws[:, :, 1].mean(axis=0) / np.sqrt(len(draws))
    assert abs(iv - truth.slope) < 3 * iv_error
    assert abs(-response - truth.fee_response) < 3 * response_error
    assert ols - truth.slope > 10 * ols_error
    assert ((draws[:, 2, 0] / draws[:, 2, 1]) ** 2).min() > 50


def test_the_sample_log_is_small_and_repeatable():
    log = simulate_orders()
    assert len(log.to_csv(index=False)) < 250_000
    assert_frame_equal(log, simulate_orders())
    assert not log.equals(simulate_orders(1))


@pytest.fixture(scope="module")
def orders():
    return simulate_talabat(days=2)


def test_one_hour_by_hand(orders):
    kept = orders[orders["is_successful"] & orders["actual_delivery_time"].notna()]
    hour = kept[kept["time"].dt.floor("h") == "2021-09-02 19:00"]
    row = talabat_panel(orders).frame.set_index("time").loc["2021-09-02 19:00"]
    assert (row["quantity"], row["hour"]) == (len(hour), 19)
    assert row["fee"] == pytest.approx((hour["gmv_amount_lc"] - hour["basket_amount_lc"]).mean())
    assert row["order_delay"] == pytest.approx(hour["order_delay"].sum() / len(hour))
    assert row["city=Cairo"] == pytest.approx((hour["City"] == "Cairo").mean())
    assert row["city=Other"] == pytest.approx(hour["City"].isna().mean())


def test_both_layouts_alone_and_together_in_an_archive(orders, tmp_path):
    orders = orders[:300]
    with pd.ExcelWriter(tmp_path / "case.xlsx") as writer:
        pd.DataFrame({"vendor_id": [1], "vertical": "food"}).to_excel(writer, sheet_name="vendors")
        orders.to_excel(writer, sheet_name="anything", index=False)
    export = orders.assign(order_time=orders["time"].dt.strftime("%Y/%m/%d %H:%M"))
    export.drop(columns="time").to_csv(tmp_path / "export.csv", index=False)
    (tmp_path / "talabat").mkdir()
    with zipfile.ZipFile(tmp_path / "talabat" / "both.zip", "w") as archive:
        archive.writestr("Questions.docx", b"PK")
        for name in ("case.xlsx", "export.csv"):
            archive.write(tmp_path / name, f"Case study/{name}")
    expected = talabat_panel(orders).frame
    for name in ("case.xlsx", "export.csv", "talabat", "."):
        panel = load_talabat(tmp_path / name)
        assert_frame_equal(panel.frame, expected)
    assert ("repeated order", 300, 300) in panel.ledger.steps
    assert not talabat_or_simulated(tmp_path).simulated


def test_feature_groups_can_be_chosen(orders):
    panel = talabat_panel(orders, features=["distance", "hour"])
    assert panel.features == ("hour", "dropoff_distance_manhattan")
    assert list(panel.feature_groups) == ["hour", "distance"]
    assert talabat_panel(orders, features=[]).features == ()
    with pytest.raises(SettingError, match="Did you mean 'discounts'"):
        talabat_panel(orders, features="discount")


def test_without_the_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DataNotFoundError, match="fee-econ data fetch talabat"):
        load_talabat()
    panel = talabat_or_simulated(days=20)
    assert panel.simulated
    assert len(FeatureEncoder.learn(panel).names) == 58
    with pytest.raises(DataNotFoundError):
        talabat_or_simulated(tmp_path / "absent")
