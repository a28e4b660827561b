import numpy as np
import pytest

import fee_econ as fe
from fee_econ.errors import DataError, SettingError

PANEL = fe.simulate_market(500)
FRAME = PANEL.frame


@pytest.mark.parametrize(
    "formula",
    ["price ~ weather + C(hour) | quantity ~ fee", "price ~ weather | hour | quantity ~ fee"],
)
def test_a_formula_is_the_declared_panel(formula):
    fit, reference = fe.iv(formula, FRAME), fe.TwoSLS().fit(PANEL)
    assert (fit.slope, fit.std_error) == pytest.approx((reference.slope, reference.std_error))


def test_expressions_odd_names_and_missing_rows():
    frame = FRAME.rename(columns={"fee": "fee | net ~"}).set_axis(np.zeros(len(FRAME), dtype=int))
    frame.iloc[3, frame.columns.get_loc("weather")] = np.nan
    panel = fe.panel_from_formula(
        "np.log(price) ~ weather:hour + I(weather**2) | quantity ~ `fee | net ~`", frame
    )
    assert (panel.fee, len(panel), panel.n_dropped) == ("fee | net ~", 499, 1)
    kept = frame.dropna()
    np.testing.assert_allclose(panel.prices, np.log(kept["price"]))
    np.testing.assert_allclose(panel.values("weather:hour"), kept["weather"] * kept["hour"])
    assert "weather:hour" not in frame


@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        ("price ~ weather", SettingError, "Write it as"),
        ("price ~ 0 + weather | quantity ~ fee", SettingError, "intercept"),
        ("price ~ 1 | quantity + hour ~ fee", SettingError, "exactly one quantity"),
        ("price ~ 1 | quantity ~ 1", SettingError, "no instrument"),
        ("price ~ wether | quantity ~ fee", DataError, "Did you mean 'weather'"),
        ("price ~ np.log( | quantity ~ fee", DataError, "Cannot evaluate"),
    ],
)
def test_a_bad_formula_is_explained(formula, error, words):
    with pytest.raises(error, match=words):
        fe.iv(formula, FRAME)
