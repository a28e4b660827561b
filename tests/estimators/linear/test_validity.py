import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.errors import DataError, SettingError


def test_placebos_catch_a_fee_that_follows_persistent_demand():
    panel = fe.simulate_market(persistence=0.7)
    reaction = 0.4 * panel.column("demand_shock").shift(fill_value=0)
    changes = {"fee": reaction, "quantity": -reaction / 2, "price": reaction / 2}
    leaky = panel.replace(
        panel.frame.assign(**{k: panel.values(k) + v for k, v in changes.items()})
    )
    assert fe.placebo_leads(leaky, cov="hac")["adjusted_p"].min() < 1e-3


def test_placebos_keep_their_size():
    panels = (fe.simulate_market(240, seed=seed).replace(features="weather") for seed in range(100))
    p_values = np.concatenate([fe.placebo_leads(panel, [1])["p_value"] for panel in panels])
    assert 0.03 < np.mean(p_values < 0.1) < 0.18


def test_leads_stay_within_a_market_whatever_the_row_order():
    one = fe.simulate_market(300)
    frame = pd.concat([one.frame.assign(city=city) for city in "ab"]).sample(frac=1, random_state=0)
    both = fe.placebo_leads(one.replace(frame, market="city"))
    np.testing.assert_allclose(both["estimate"], fe.placebo_leads(one)["estimate"])
    with pytest.raises(DataError, match="market="):
        fe.placebo_leads(one.replace(frame))


def test_specification_curve_has_every_combination():
    panel = fe.simulate_market()
    curve = fe.specification_curve(panel)
    assert len(curve) == 4 and curve["slope"].is_monotonic_increasing
    without = curve[curve["with hour"] & ~curve["with weather"]].iloc[0]
    assert without["slope"] == fe.TwoSLS().fit(panel.replace(features="hour")).slope
    assert len(fe.specification_curve(panel, always="hour")) == 2
    with pytest.raises(SettingError, match="Did you mean 'weather'"):
        fe.specification_curve(panel, {"sky": ["wether"]})


def test_a_specification_that_fails_says_why():
    panel = fe.simulate_market()
    panel = panel.replace(panel.frame.assign(copy=panel.fees), features=["weather", "copy"])
    curve = fe.specification_curve(panel)
    assert curve["problem"].str.contains("no variation").tolist() == [False, False, True, True]
