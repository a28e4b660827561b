import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from fee_econ.data import ReadOptions, aggregate, read_panel, simulate_world
from fee_econ.data.orders.calendars import MarketsNeeded
from fee_econ.data.orders.market_data import read_market
from fee_econ.errors import DataError

ROLES = {"time": "ordered_at", "price": "total", "fee": "fee", "every": "1h", "by": "city"}
WORLD = simulate_world("sparse", cities=3, days=14, size=2)
LOG, CELLS = WORLD.orders(), WORLD.cells


def read(calendar, log=LOG, **arguments):
    return read_market(log, **(ROLES | arguments), calendar=calendar)


def fees_by_day(panel):
    return panel.frame.groupby(panel.column("ordered_at").dt.day)[panel.fee].mean().to_dict()


def test_every_period_on_offer_is_a_row(tmp_path):
    cells = CELLS.assign(visits=np.arange(len(CELLS)) + 50, block=CELLS.index // 12, arm="a")
    written = cells.assign(city=cells["city"].str.upper()).sample(frac=1, random_state=0)
    written.to_csv(tmp_path / "fees.csv", index=False, sep=";", decimal=",")
    asked = {"features": "rain", "exposure": "visits", "cluster": "block"}
    for calendar in (cells, tmp_path / "fees.csv"):
        data = read(calendar, LOG.drop(columns="rain"), **asked)
        panel = data.posted
        assert_frame_equal(panel.frame[cells.columns], cells, check_dtype=False)
        assert (panel.fee, panel.exposure, panel.features) == ("posted", "visits", ("rain",))
        assert (panel.truncated, panel.quantities.sum(), data.notices) == (False, len(LOG), ())
        assert data.fees.empty_periods == len(cells) - len(data.paid) > 0
        assert data.paid.features == ("rain",)


@pytest.mark.parametrize("name", ["members", "percent", "free_over"])
def test_what_was_paid_stays_beside_the_posted_fee(name):
    world = simulate_world(name, days=4, size=10)
    data = read(world.cells.rename(columns={"posted": "fee"}), log := world.orders(), by=None)
    panel = data.posted
    assert (panel.fee, panel.paid) == ("posted_fee", "fee")
    assert list(panel.fees) == list(world.cells["posted"])
    baskets = panel.prices - panel.paid_fees
    assert baskets @ panel.quantities == pytest.approx(log["basket"].sum())
    assert (data.fees.mismatched_periods, data.fees.kind) == (
        0,
        "rate" if name == "percent" else "flat",
    )


def test_a_list_of_changes_is_the_same_calendar():
    changes = CELLS[CELLS["posted"] != CELLS.groupby("city")["posted"].shift()]
    assert list(read(changes).posted.fees) == list(CELLS["posted"])


def test_changes_with_no_market_hold_everywhere_and_to_the_end():
    changes = pd.DataFrame(
        {"From": ["2024-06-01", "2025-01-10 12:00", "2025-01-15"], "Fee": [2, 4, 3]}
    )
    panel = read(changes, every="1d").posted
    assert len(panel) == 14 * 3
    assert [fees_by_day(panel)[day] for day in (6, 10, 11, 19)] == [2, 3, 4, 3]


def test_a_daily_calendar_with_a_gap_and_an_end():
    days = pd.DataFrame({"date": pd.date_range("2025-01-06", periods=10), "visits": 240})
    days = days.assign(fee=[2, 2, 3, 3, None, 2, 3, 3, 2, 4]).drop(index=2)
    data = read(days, exposure="visits")
    assert list(fees_by_day(data.posted)) == [6, 7, 9, 11, 12, 13, 14, 15]
    assert set(data.posted.values("visits")) == {10}
    outside = (~LOG["ordered_at"].dt.day.isin(fees_by_day(data.posted))).sum()
    assert data.fees.outside_orders == outside == len(LOG) - data.posted.quantities.sum()
    assert [n.count for n in data.notices if n.kind == "outside_calendar"] == [outside]


def test_a_finer_calendar_is_averaged_and_its_visits_are_added():
    panel = read(CELLS.assign(visits=5), every="1d", exposure="visits").posted
    daily = CELLS.groupby([CELLS["ordered_at"].dt.day, "city"])["posted"].mean()
    assert np.allclose(panel.fees, daily)
    assert set(panel.values("visits")) == {120}


@pytest.mark.parametrize("ends", [["2025-01-07", "2025-01-09"], ["2025-01-08", "2025-01-10"]])
def test_ends_may_take_in_their_day_or_not(ends):
    spells = pd.DataFrame({"start": ["2025-01-06", "2025-01-08"], "end": ends, "rate": [0.1, 0.2]})
    assert fees_by_day(read(spells).posted) == pytest.approx({6: 0.1, 7: 0.1, 8: 0.2, 9: 0.2})


def test_a_calendar_adds_no_zeros_where_the_log_does_not_reach():
    world = simulate_world("cities", cities=2, spread=1, days=6)
    log, cells = world.orders(), world.cells
    launch, export = pd.Timestamp("2025-01-08 12:00"), pd.Timestamp("2025-01-10 14:00")
    log = log[
        (log["ordered_at"] < export) & ((log["city"] == "c00") | (log["ordered_at"] > launch))
    ]
    spans = read(cells, log).posted.frame.groupby("city")["ordered_at"]
    assert spans.min()["c01"] == launch
    assert set(spans.max()) == {export - pd.Timedelta(hours=1)}


def test_a_hole_in_the_log_is_left_out():
    panel = read(CELLS, LOG[LOG["ordered_at"].dt.day != 10]).posted
    assert set(panel.column("ordered_at").dt.day) == set(range(6, 20)) - {10}
    assert "has a hole" in " ".join(panel.ledger.notes)


def test_a_calendar_on_another_clock_is_noticed():
    data = read(CELLS.assign(ordered_at=CELLS["ordered_at"] + pd.Timedelta(hours=1)))
    (notice,) = (notice for notice in data.notices if notice.kind == "calendar_mismatch")
    assert notice.serious
    assert notice.share == pytest.approx(0.8, abs=0.06)


def test_plain_times_are_on_the_market_s_clock():
    stored = LOG.assign(ordered_at=LOG["ordered_at"] + pd.Timedelta(hours=5))
    options = ReadOptions(stored_timezone="UTC", timezone="America/New_York")
    assert list(read(CELLS, stored, options=options).posted.fees) == list(CELLS["posted"])
    with pytest.raises(DataError, match="have a zone.*--timezone"):
        read(CELLS.assign(ordered_at=CELLS["ordered_at"].dt.tz_localize("UTC")))


def test_the_day_on_which_clocks_go_back_has_25_hours():
    times = pd.date_range("2024-10-25", "2024-10-29 23:59", freq="20min", tz="Europe/Paris")
    log = pd.DataFrame({"ordered_at": times, "total": 9 + times.day // 2, "fee": times.day // 2})
    days = pd.DataFrame(
        {"day": pd.date_range("2024-10-25", periods=5), "fee": [12, 13, 13, 14, 14]}
    )
    data = read(days, log, by=None)
    assert (len(data.posted), data.notices) == (121, ())


def test_several_columns_may_be_one_market():
    calendar = CELLS.assign(market=CELLS["city"] + " / UK").drop(columns="city")
    panel = read(calendar, LOG.assign(country="UK"), by=["city", "country"]).posted
    assert list(panel.fees) == list(CELLS["posted"])


def test_markets_that_the_caller_did_not_name():
    with pytest.raises(MarketsNeeded, match="If 'city' names the markets, add it to --by") as error:
        read(CELLS, "absent.csv", by=None)
    assert error.value.column == "city"
    with pytest.raises(DataError, match="Give its column 'town' the name"):
        read(CELLS.rename(columns={"city": "town"}))


@pytest.mark.parametrize(
    ("calendar", "message"),
    [
        (pd.concat([CELLS, CELLS[:1].assign(posted=9)]), "two fees, .* and 9, for c00, 2025-01-06"),
        (CELLS.rename(columns={"posted": "charge"}), "--posted"),
        (CELLS.assign(city="x" + CELLS["city"]), "covers no period.*'xc00'.*'c00'"),
        (CELLS.assign(ordered_at=CELLS["ordered_at"] - pd.Timedelta(days=365)), "runs from 2024"),
        (CELLS.assign(ordered_at=CELLS.index), "must both hold dates"),
        (CELLS.assign(city=CELLS["city"].mask(CELLS.index == 4)), "row 5 has no 'city'"),
        (CELLS.assign(end=pd.Timestamp("2025-02-01 12:00")), "before the next row"),
        (CELLS.assign(posted=np.nan), "covers no period"),
        (CELLS[:0], "no rows"),
    ],
)
def test_refusals(calendar, message):
    with pytest.raises(DataError, match=message):
        read(calendar)


def test_a_table_of_periods_gets_its_empty_rows_back():
    table = aggregate(LOG, **ROLES).frame
    roles = {"time": "ordered_at", "price": "total", "fee": "fee", "quantity": "quantity"}
    panel = read_panel(table, **roles, market="city", calendar=CELLS)
    whole = read(CELLS).posted.frame.set_index(["ordered_at", "city"])
    same = panel.frame.set_index(["ordered_at", "city"])[["quantity", "posted", "total"]]
    assert len(same) >= len(whole) - 12
    assert_frame_equal(same, whole.loc[same.index, same.columns])


def test_a_missing_row_of_a_busy_market_is_not_a_zero():
    table = pd.DataFrame({"year": [2010, 2011, 2013, 2014], "packs": 90, "price": 9, "tax": 1})
    taxes = pd.DataFrame({"year": [2000, 2013], "posted": [1, 2]})
    panel = read_panel(
        table, time="year", price="price", fee="tax", quantity="packs", calendar=taxes
    )
    assert list(panel.fees) == [1, 1, 2, 2]


def test_a_date_and_an_hour_in_two_columns():
    times = CELLS["ordered_at"].dt
    calendar = CELLS[["city", "posted"]].assign(date=times.date, hour=times.hour)
    panel = read(calendar, features="hour").posted
    assert (list(panel.fees), panel.categorical) == (list(CELLS["posted"]), ("hour",))


def test_a_market_that_the_calendar_lacks_is_named():
    data = read(CELLS[CELLS["city"] != "c01"])
    assert data.fees.outside_orders == (LOG["city"] == "c01").sum()
    assert "It lacks 'c01'" in data.notices[0].message


def test_categories_of_the_calendar_and_of_the_log():
    calendar = CELLS.assign(sky=np.where(CELLS["rain"], "wet", "dry"))
    log = LOG.assign(size=np.where(LOG["basket"] > 25, "large", "small"), sky="unknown")
    panel = read(calendar, log, features=["sky", "size"]).posted
    assert (panel.features, panel.categorical) == (("sky", "size=large"), ("sky",))
    assert list(panel.column("sky")) == list(calendar["sky"])
