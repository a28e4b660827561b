"""Whatever timetable a shop keeps, its schedules and pilots go on with it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.time_axis import DAY, WEEK, TimeAxis, localised

SLOTS = (8, 12, 13, 14, 18, 22)


def timetable(hours, weekdays=range(7), first="2026-01-05", days=63, zone=None):
    dates = pd.date_range(first, periods=days)
    dates = dates[dates.day_of_week.isin(weekdays)]
    local = dates.repeat(len(hours)) + np.tile(pd.to_timedelta(hours, "h"), len(dates))
    return localised(local, zone).unique()


def shop(times, **roles):
    rng = np.random.default_rng(0)
    fee = rng.choice([1.0, 2, 3, 4, 5], len(times))
    orders = rng.poisson(np.where(times.hour == 13, 400, 120) * np.exp(-0.2 * fee))
    frame = pd.DataFrame({"at": times, "total": 25 + fee, "orders": orders, "fee": fee})
    return fe.MarketPanel(frame, "total", "orders", "fee", time="at", **roles)


def last_week_apart(times):
    local = times.tz_localize(None)
    coming = local > local[-1] - WEEK
    return times[~coming], times[coming].tolist()


def test_uneven_slots_are_all_scheduled_and_none_is_invented():
    past, coming = last_week_apart(timetable(SLOTS))
    roles = {"price": "total", "fee": "fee", "quantity": "orders", "time": "at"}
    analysis = fe.analyze(shop(past).frame, **roles, free_mean=True)
    assert analysis.schedule["at"].tolist() == coming


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    quarters=st.sets(st.integers(16, 95), min_size=1, max_size=7),
    weekdays=st.sets(st.integers(0, 6), min_size=1),
    # The ninth week may hold either change of the clocks.
    first=st.sampled_from(["2026-01-05", "2026-01-26", "2026-01-29", "2026-08-27", "2026-09-20"]),
    zone=st.sampled_from([None, "Europe/Paris", "America/New_York", "Asia/Kolkata"]),
    truncated=st.booleans(),
)
def test_any_weekly_timetable_goes_on(quarters, weekdays, first, zone, truncated):
    hours = [quarter / 4 for quarter in sorted(quarters)]
    past, coming = last_week_apart(timetable(hours, weekdays, first, zone=zone))
    assert fe.future_rows(shop(past, truncated=truncated)).column("at").tolist() == coming


@pytest.mark.parametrize("first", ["2026-01-26", "2026-08-24"])
@pytest.mark.parametrize("every", [1, 2, 6])
def test_a_week_in_which_the_clocks_change_is_whole(first, every):
    times = timetable(range(0, 24, every), first=first, zone="Europe/Paris")
    if every == 1:
        times = pd.date_range(times[0], times[-1], freq="h")
    past, coming = last_week_apart(times)
    assert fe.future_rows(shop(past)).column("at").tolist() == coming


@pytest.mark.parametrize(("weekdays", "saturday"), [(SLOTS, (9.5, 11)), ((18,), (12,))])
def test_saturday_may_have_its_own_hours(weekdays, saturday):
    past, coming = last_week_apart(timetable(weekdays, range(5)).union(timetable(saturday, [5])))
    assert fe.future_rows(shop(past)).column("at").tolist() == coming


@pytest.mark.parametrize(
    "times",
    [
        *(
            pd.date_range("2020-01-01", periods=40, freq=rule, tz="Europe/Paris")
            for rule in (
                "MS",
                "ME",
                "QE",
                "BME",
                "SMS",
                "SME",
                "WOM-1MON",
                "14D",
                "2D",
                "5h",
                "36h",
            )
        ),
        pd.date_range("2020-01-30", periods=40, freq=pd.DateOffset(months=1, day=30)),
    ],
)
def test_long_and_odd_periods_go_on(times):
    assert TimeAxis(pd.Series(times[:-5])).following(5).tolist() == times[-5:].tolist()


def test_a_holiday_and_a_stray_row_change_nothing():
    past, coming = last_week_apart(timetable(SLOTS))
    past = past[past.normalize() != "2026-02-17"].union([pd.Timestamp("2026-02-20 15:37")])
    assert fe.future_rows(shop(past)).column("at").tolist() == coming


def test_rows_stamped_a_little_late_still_fill_every_hour():
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 60, 800), "s")
    rows = fe.future_rows(shop(pd.date_range("2026-01-05", periods=800, freq="h") + late))
    assert rows.column("at").dt.hour.value_counts().tolist() == [7] * 24


def test_a_start_keeps_to_the_timetable():
    axis = shop(timetable(SLOTS, zone="Europe/Paris")).time_axis
    assert axis.following(7, "2026-07-01").hour.tolist() == [*SLOTS, 8]
    assert axis.following(2, "2026-07-01 10:30Z").hour.tolist() == [13, 14]
    month_ends = shop(pd.date_range("2025-01-31", periods=9, freq="ME")).time_axis
    assert month_ends.following(3, "2028-01-01").day.tolist() == [31, 29, 31]
    with pytest.raises(fe.errors.SettingError, match="Give a date"):
        axis.following(2, "")


@pytest.mark.parametrize("goal", [{"rehearsals": 4}, {"goal": "strength"}])
@pytest.mark.parametrize(("hours", "a_day"), [(SLOTS, 6), (range(8, 20), 24)])
def test_a_pilot_runs_and_costs_only_when_the_shop_is_open(hours, a_day, goal):
    times = timetable(hours, range(5), days=70, zone="Europe/Paris")
    pilot = fe.design_pilot(shop(times[: -10 * len(hours)]), 1.0, periods=14 * a_day, **goal)
    schedule = pilot.schedule()
    assert schedule["at"].tolist() == times[-10 * len(hours) :].tolist()
    assert pilot.duration == 14 * DAY
    assert pilot.cost == pytest.approx(pilot.cost_per_row * len(schedule))


def test_a_schedule_used_as_a_calendar_opens_no_other_hours():
    past, coming = last_week_apart(timetable(SLOTS, range(5), days=35))
    table = shop(past).frame
    log = table.loc[table.index.repeat(table["orders"] // 5)].drop(columns="orders")
    roles = {"price": "total", "fee": "fee", "time": "at", "every": "1h"}
    analysis = fe.analyze(log, **roles, calendar=table[["at", "fee"]], free_mean=True)
    assert analysis.schedule["at"].tolist() == coming


@pytest.mark.parametrize(
    ("name", "times", "words"),
    [
        ("t", range(1970, 2020), "10 years"),
        ("fiscal_week", range(1, 50), "70 days"),
        ("at", pd.period_range("2020Q1", periods=9, freq="Q"), "2.5 years"),
        ("at", pd.date_range("2020", periods=50, freq="h"), "10 hours"),
        ("t", range(50), "10 periods"),
    ],
)
def test_ten_periods_in_words(name, times, words):
    assert TimeAxis(pd.Series(times, name=name)).in_words(10) == words
