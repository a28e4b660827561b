import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings, strategies as st
from pandas.testing import assert_frame_equal

from fee_econ.data import ReadOptions, aggregate, read_panel, simulate_orders
from fee_econ.data.orders import totals
from fee_econ.errors import DataError, SettingError

ROLES = {"time": "ordered_at", "price": "total", "fee": "service_fee"}


def panel_of(orders, **arguments):
    return aggregate(orders, **(ROLES | arguments))


def steady(times):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"ordered_at": times, "total": 9.0, "service_fee": rng.random(len(times))})


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["15min", "1h", "6h", "1D"]))
def test_it_matches_get_dummies_and_groupby(seed, every):
    log = simulate_orders(seed, days=3).sample(frac=1, random_state=seed)
    panel = panel_of(log, every=every, by="rain", features=["basket", "city"])
    dummies = pd.get_dummies(log.drop(columns=["ordered_at", "rain"]), prefix_sep="=")
    groups = dummies.groupby([log["ordered_at"].dt.floor(every), log["rain"]])
    expected = groups.mean().assign(quantity=groups.size()).reset_index()
    assert_frame_equal(panel.frame[expected.columns], expected, check_dtype=False)


def test_roles(log):
    panel = panel_of(log, features=["hour", "rain", "city"], cluster="day", keep="basket")
    assert (panel.time, panel.price, panel.fee) == tuple(ROLES.values())
    assert panel.features == ("hour", "rain", "city=Hull", "city=York")
    assert (panel.categorical, panel.cluster) == (("hour",), "day")
    assert panel.feature_groups == {"city": ("city=Hull", "city=York")}
    assert np.allclose(panel.frame.filter(like="city=").sum(axis=1), 1)
    assert np.allclose(panel.values("basket"), panel.prices - panel.fees)
    assert panel_of(log, categorical="rain").features == ("rain=1",)


def test_bins_from_pandas_are_levels(log):
    panel = panel_of(log.assign(size=pd.cut(log["basket"], [0, 15, 99])), features="size")
    assert panel.features == ("size=(0, 15]",)


def test_markets(log):
    one = panel_of(log, by="city", features="city")
    assert (one.market, one.categorical) == ("city", ("city",))
    two = panel_of(log, by=["city", "rain"], absorb=["market", "hour"], cluster="market")
    assert (two.market, two.absorb) == ("market", ("market", "hour"))
    assert "Leeds / 0" in set(two.column("market"))
    assert panel_of(log, by="city", features="market").features == ("city",)
    with pytest.raises(SettingError, match="Add it to --by"):
        panel_of(log, absorb="city")


def test_every_engine_and_format_gives_the_same_panel(log, tmp_path, small_batches, monkeypatch):
    monkeypatch.setattr(totals, "_MERGE_AT_ROWS", 50)
    log.loc[::50, "total"] = np.nan
    log.loc[400:, "city"] = log.loc[400:, "city"].replace({"York": "YORK ", "Hull": "Ely"})
    log.to_parquet(tmp_path / "log.parquet")
    log[:90].to_csv(tmp_path / "part-1.csv", index=False)
    log[90:].to_csv(tmp_path / "part-2.csv.gz", index=False, sep=";")
    sources = [
        tmp_path / "log.parquet",
        tmp_path / "part-*",
        pl.from_pandas(log),
        pl.scan_parquet(tmp_path / "log.parquet"),
        dd.from_pandas(log, npartitions=3),
        dd.from_pandas(log.set_index("ordered_at"), npartitions=2),
    ]
    expected = panel_of(log, by="rain", features="city")
    assert expected.quantities.sum() == len(log)
    assert f"{log['total'].isna().sum()} orders have no 'total'" in " ".join(expected.ledger.notes)
    for source in sources:
        panel = panel_of(source, by="rain", features="city")
        assert_frame_equal(panel.frame, expected.frame, rtol=1e-12)
        assert panel.ledger.steps == expected.ledger.steps


def test_dask_workers_settle_dates_from_other_partitions():
    times = pd.date_range("2024-02-01", "2024-02-14", freq="5h")
    frame = dd.from_pandas(
        steady(times.strftime("%d/%m/%Y %H:%M")).assign(city="Ely"), npartitions=3
    )
    # Workers in other processes share nothing with the caller, as on a cluster.
    with dask.config.set(scheduler="processes", num_workers=1):
        panel = panel_of(frame, features="city")
    assert list(panel.column("ordered_at")) == list(times)


def test_dask_partitions_that_disagree_are_an_error():
    frame = steady(["13/02/2024 10:00"] * 3 + ["02/13/2024 10:00"] * 3)
    with dask.config.set(scheduler="sync"), pytest.raises(DataError, match="two date orders"):
        panel_of(dd.from_pandas(frame, npartitions=2))


def test_gaps_are_counted_and_a_missing_feature_loses_no_order(log):
    log.loc[:2, "ordered_at"] = pd.NaT
    log.loc[2:3, "service_fee"] = np.nan
    log.loc[10:11, ["basket", "city"]] = np.nan
    panel = panel_of(log, features=["basket", "city"])
    assert [step.removed for step in panel.ledger.steps] == [0, 3, 0]
    assert panel.quantities.sum() == len(log) - 3
    assert panel.values("city=(missing)") @ panel.quantities == pytest.approx(2)
    assert "2 orders have no 'basket'" in " ".join(panel.ledger.notes)


def test_a_base_amount_gives_the_fee(log):
    panel = aggregate(log, "ordered_at", "total", base="basket", instruments=["fee", "rain"])
    assert panel.instruments == ("fee", "rain")
    assert np.allclose(panel.fees, panel_of(log).fees)
    with pytest.raises(SettingError, match="got both"):
        panel_of(log, base="basket")


def test_a_flat_fee_does_not_vary_by_rounding(log):
    log = log.assign(service_fee=2.99, total=log["basket"] + 2.99)
    for fee in ({}, {"fee": None, "base": "basket"}):
        with pytest.raises(DataError, match=r"constant \(always 2.99"):
            panel_of(log, **fee)
    single = log.astype({"total": "float32", "basket": "float32"})
    with pytest.raises(DataError, match=r"constant \(always 2.99"):
        panel_of(single, fee=None, base="basket")
    assert panel_of(log, instruments=[]).instruments == ()


def test_names_that_clash_or_look_like_code(log):
    odd = 'x"; DROP TABLE t; --'
    log = log.rename(columns={"basket": "quantity", "rain": "fee", "city": odd})
    panel = panel_of(log, fee=None, base="quantity", features=["fee", odd])
    assert (panel.fee, panel.features[0]) == ("fee_", "fee")
    assert panel.quantities.sum() == len(log)
    assert np.allclose(panel.values("mean_quantity"), panel.prices - panel.fees)
    assert f"{odd}=York" in panel.features


def test_empty_periods_are_really_kept(log):
    hour = log["ordered_at"].dt.hour
    log = log[(hour != 5) & ~((hour == 0) & (log["city"] == "York"))]
    dropped, kept = (panel_of(log, by="city", keep_empty=keep) for keep in (False, True))
    assert f"{144 - len(dropped)} of 144 periods" in " ".join(dropped.ledger.notes)
    frame = kept.frame
    assert len(frame) == 144
    assert list(frame["filled"]) == list(frame["quantity"] == 0)
    assert_frame_equal(
        frame[~frame["filled"]].drop(columns="filled").reset_index(drop=True), dropped.frame
    )
    york = frame[frame["city"] == "York"].reset_index()
    assert york["total"][5] == york["total"][4]
    assert york["total"][0] == york["total"][york["quantity"] > 0].iloc[0]
    assert "are not observations" in kept.ledger.notes[-1]


@pytest.mark.parametrize(("start", "hours"), [("2024-03-30", 23), ("2024-10-26", 25)])
def test_daylight_saving_days(start, hours):
    times = pd.date_range(start, periods=(48 + hours) * 4, freq="15min", tz="Europe/Paris")
    paris = ReadOptions(timezone="Europe/Paris")
    for written in (times, times.astype(str), times.tz_localize(None).astype(str)):
        hourly = panel_of(steady(written), options=paris, keep_empty=True)
        assert list(hourly.quantities) == [4] * (48 + hours)
        daily = panel_of(steady(written), every="1d", options=paris, keep_empty=True)
        assert list(daily.quantities) == [96, 4 * hours, 96]


def test_periods_follow_the_local_calendar():
    log = steady(pd.date_range("2024-01-03", "2024-04-02", freq="7h", tz="Asia/Kolkata"))
    starts = {
        every: panel_of(log, every=every).column("ordered_at") for every in ("1h", "1w", "1mo")
    }
    assert set(starts["1h"].dt.minute) == {0}
    assert set(starts["1w"].dt.day_of_week) == {0}
    assert list(starts["1mo"].dt.strftime("%m-%d %H")) == [f"0{m}-01 00" for m in (1, 2, 3, 4)]
    for every in ("5h", "1m", "0h", "often"):
        with pytest.raises(SettingError, match="--every"):
            panel_of(log, every=every)


def test_refusals(log):
    ids = log.assign(id=[f"order-{n}" for n in range(len(log))])
    with pytest.raises(DataError, match=r"'id' has .* an id"):
        panel_of(ids, features="id")
    with pytest.raises(DataError, match=r"'id' has at least .* limit is 2,000"):
        panel_of(pd.concat([ids.assign(id=ids["id"] + c) for c in "abcde"]), features="id")
    with pytest.raises(DataError, match="no time of day"):
        panel_of(log.assign(ordered_at=log["ordered_at"].dt.date))
    with pytest.raises(DataError, match=r"No rows are left \(missing total"):
        panel_of(log.assign(total=np.nan))
    with pytest.raises(DataError, match="stray date"):
        stray = log["ordered_at"].mask(log.index == 0, pd.Timestamp("1900-01-01"))
        panel_of(log.assign(ordered_at=stray), every="1min", keep_empty=True, keep_outliers=True)
    with pytest.raises(DataError, match="cannot be a control"):
        panel_of(log, features="total")


PANEL = """Week;Store;Price;Base;Units;Promo;Zone;Cap
1;007;10,5;9;1.200;yes;1;3
1;012;11;9,5;950;no;2;3
2;007;;9;1.100;no;1;4
2;012;12;9;900;TRUE;2;
3;007;10;9,25;1.300;0;1;4
"""


def test_a_ready_panel(write):
    panel = read_panel(
        write(PANEL),
        price="price",
        quantity="units",
        base="base",
        time="week",
        market="store",
        features="promo",
        categorical="zone",
        keep="cap",
    )
    assert list(panel.fees) == [1.5, 1.5, 3, 0.75]
    assert list(panel.quantities) == [1200, 950, 900, 1300]
    assert list(panel.column("week")) == [1, 1, 2, 3]
    assert list(panel.values("promo")) == [1, 0, 1, 0]
    assert set(panel.column("store")) == {"007", "012"}
    assert (panel.categorical, panel.column("cap").isna().sum()) == (("zone",), 1)
    assert panel.ledger.steps == (("rows read", 0, 5), ("missing price", 1, 4))


def test_a_saved_panel_reads_back_and_gets_its_calendar(log, tmp_path):
    panel = panel_of(log, features="hour", cluster="day")
    panel.frame.drop(columns=["hour", "day"]).to_csv(tmp_path / "panel.csv", index=False)
    again = read_panel(
        tmp_path / "panel.csv", **ROLES, quantity="quantity", features="hour", cluster="day"
    )
    assert again.categorical == ("hour",)
    assert_frame_equal(again.frame, panel.frame[again.frame.columns])
