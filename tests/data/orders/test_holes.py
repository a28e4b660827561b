"""Silences that chance cannot explain are left out and named, and no others are."""

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe

ROLES = {"time": "at", "price": "total", "fee": "fee", "quantity": "n", "by": "city"}


def cells(days=56, markets=4, freq="D", seed=0):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2025-01-06", periods=days * (24 if freq == "h" else 1), freq=freq)
    table = pd.DataFrame({"at": times}).merge(pd.DataFrame({"k": range(markets)}), how="cross")
    table = table.assign(city="c" + table["k"].astype(str), day=(table["at"] - times[0]).dt.days)
    return table.assign(fee=rng.choice([2, 2.5, 3, 3.5, 4], len(table)))


def read(table, factor=1.0, rate=80, **asked):
    means = rate * np.exp(-0.2 * (table["fee"] - 3)) * factor
    counts = np.random.default_rng(1).poisson(means)
    return fe.read_market(table.assign(n=counts, total=table["fee"] + 25), **ROLES, **asked)


def missing(data):
    found = data.coverage[data.coverage["missing"] > 0]
    return {m: days.dt.day.tolist() for m, days in found.groupby("market")["day"]}


DAILY, HOURLY = cells(), cells(days=21, freq="h")
WEEK = DAILY["day"].between(14, 20)


@pytest.mark.parametrize("kept", [0, 0.2])
@pytest.mark.parametrize(("markets", "place"), [(2, "in 'c0', 'c1'"), (4, "in all markets")])
def test_a_week_that_is_wholly_or_mostly_missing(kept, markets, place):
    data = read(DAILY, np.where(WEEK & (DAILY["k"] < markets), kept, 1))
    assert missing(data) == {f"c{k}": list(range(20, 27)) for k in range(markets)}
    assert len(data.posted) == len(data.paid) == len(DAILY) - 7 * markets
    assert f"{place} from 2025-01-20 to 2025-01-26" in data.notices[0].message
    assert not data.notices[0].serious


def test_one_flag_counts_a_hole_as_no_orders():
    data = read(DAILY, 1 - WEEK, keep_outliers=True)
    assert len(data.posted) == len(DAILY) and not data.notices


def test_a_last_day_that_was_cut_off():
    data = read(DAILY, np.where(DAILY["day"] == 55, 0.5, 1))
    assert data.posted.column("at").max() == pd.Timestamp("2025-03-01")


def test_markets_too_small_to_judge_alone_are_judged_together():
    table = cells(markets=60)
    assert set(map(tuple, missing(read(table, table["day"] != 9, rate=1.5)).values())) == {(15,)}


def test_a_fee_whose_orders_were_lost_for_a_week():
    lost = (HOURLY["fee"] == 4) & HOURLY["day"].between(7, 13)
    data = read(HOURLY, ~lost, rate=6)
    assert len(HOURLY) - len(data.posted) == pytest.approx(lost.sum(), abs=5)
    assert "in the periods with a fee of 4." in data.notices[0].message


@pytest.mark.parametrize(("fee", "kept"), [(4, 0), (3, 0), (4, 0.15)])
def test_a_fee_whose_orders_were_never_logged_is_serious(fee, kept):
    data = read(DAILY, np.where(DAILY["fee"] == fee, kept, 1))
    (notice,) = data.notices
    assert notice.serious and f"in all markets at a fee of {fee} seem to be" in notice.message
    assert set(data.posted.fees) == {2, 2.5, 3, 3.5, 4} - {fee}


def test_a_fee_so_high_that_nobody_orders_is_counted():
    table = DAILY.assign(fee=DAILY["fee"].replace(4, 15))
    data = read(table, table["fee"] < 15)
    assert len(data.posted) == len(table)
    assert [(notice.kind, notice.serious) for notice in data.notices] == [("silent_fee", False)]


def test_a_lasting_fall_that_came_with_a_change_of_fee_is_its_effect():
    changed = (DAILY["day"] >= 46) & (DAILY["k"] < 2)
    assert not read(DAILY.assign(fee=3.0 + changed), np.where(changed, 0.3, 1)).notices


NOISE = np.random.default_rng(2)


@pytest.mark.parametrize(
    ("table", "factor"),
    [
        (HOURLY, (HOURLY["at"].dt.hour + 3 * HOURLY["k"]) % 24 > 8),
        (HOURLY, (HOURLY["day"] % 7 < 6) | (HOURLY["k"] > 0) | (HOURLY["at"].dt.hour < 14)),
        (HOURLY, NOISE.gamma(0.5, 2, len(HOURLY))),
        (DAILY, (DAILY["day"] % 7 < 6) | (DAILY["k"] > 1)),
        (DAILY, DAILY["day"].map({10: 5, 30: 0.45, 31: 0.5}).fillna(1)),
        (DAILY, 1.06 ** DAILY["day"] / 5),
        (DAILY, NOISE.gamma(2, 0.5, len(DAILY))),
        (DAILY[(DAILY["k"] > 0) | (DAILY["day"] > 20)], 1),
        (cells(markets=2000), 0.05),
    ],
    ids=[
        "nights",
        "sunday_evenings",
        "bursts",
        "sundays",
        "holidays",
        "growth",
        "noise",
        "late_opening",
        "2000",
    ],
)
def test_what_is_no_hole(table, factor):
    assert not read(table, factor).notices


@pytest.mark.parametrize(("every", "lost"), [("1d", [20, 21, 22, 23, 24, 25, 26]), ("1w", [20])])
def test_hours_or_days_lost_from_longer_periods(every, lost):
    log = fe.data.simulate_world("cities", cities=3, size=4, spread=1, days=56).orders()
    at = log["ordered_at"]
    part = at.dt.hour >= 19 if every == "1d" else at.dt.day == 22
    log = log[~(part & at.between("2025-01-20", "2025-01-27") & (log["city"] == "c01"))]
    roles = {"time": "ordered_at", "price": "total", "fee": "fee", "by": "city"}
    assert missing(fe.read_market(log, **roles, every=every)) == {"c01": lost}


def test_few_orders_from_few_visits_are_no_hole():
    visits = np.where(WEEK, 40, 400)
    assert not read(DAILY.assign(visits=visits), visits / 400, exposure="visits").notices
