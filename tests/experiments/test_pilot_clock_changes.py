import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.experiments.pilots.record import PilotRecord


@pytest.mark.slow
@pytest.mark.parametrize(("start", "hours"), [("2025-03-03", 23), ("2025-10-27", 25)])
def test_daily_blocks_start_at_midnight_when_the_clocks_change(start, hours):
    past = fe.simulate_market(336)
    times = pd.date_range("2025-01-06", periods=336, freq="h", tz="America/New_York")
    cities = pd.concat([past.frame.assign(time=times, city=city) for city in "ab"])
    past = past.replace(cities, market="city")
    schedule = fe.design_pilot(past, 1.0, periods=336, hold=24, washout=2).schedule(start)
    blocks = schedule.groupby("block")
    assert (blocks["time"].min().dt.hour == 0).all() and hours in blocks.size().to_numpy()
    assert (blocks["perturbation"].nunique() == 1).all()
    assert set(schedule["time"][schedule["washout"]].dt.hour) == {0, 1}

    run = past.replace(cities.sort_values("time").assign(time=schedule["time"].array))
    record = PilotRecord(run, schedule)
    assert record.hold == 24
    np.testing.assert_array_equal(
        pd.factorize(record.blocks)[0], pd.factorize(schedule["block"])[0]
    )
