import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from fee_econ import load_fit
from fee_econ.errors import DataError, StorageError
from fee_econ.estimators.deep_iv import DeepIVFit
from fee_econ.protocols import OrderResponse
from fee_econ.report.deep_plots import plot_demand_curve, plot_gains_beside_placebo, plot_grid
from fee_econ.storage import save_archive

VERSION_1, VERSION_2 = (Path(__file__).parent / f"deep_iv_v{v}.safetensors" for v in (1, 2))


def test_local_slopes_are_the_derivatives_of_the_predictions(fit, market):
    panel = market(50, seed=3).take(np.arange(10, 50))
    local, quantities = fit.local_effects(panel), panel.quantities
    rise = fit.predict(panel, quantities + 1e-4) - fit.predict(panel, quantities - 1e-4)
    np.testing.assert_allclose(local["slope"], rise / 2e-4, rtol=1e-5)
    np.testing.assert_allclose(local["elasticity"], local.eval("price / quantity / slope"))
    assert local.index.equals(panel.frame.index)
    assert (local.filter(like="_spread") > 0).all(axis=None)


def test_the_headline_figures_average_the_local_ones(fit, market):
    local = fit.local_effects(market())
    harmonic = 1 / np.average(1 / local["elasticity"], weights=local["price"])
    assert (fit.slope, fit.elasticity) == pytest.approx((local["slope"].mean(), harmonic))
    assert fit.tidy()["estimate"].tolist()[:2] == [fit.slope, fit.elasticity]


def test_the_demand_curve_averages_the_rows_curves(fit, market):
    panel = market(40)
    point = fit.demand_curve(panel).iloc[7]
    assert point["price"] == pytest.approx(fit.predict(panel, point["quantity"]).mean())


def test_a_fit_offers_only_what_it_can_compute(fit, market, quick):
    panel = market(100)
    single = quick.set_params(ensemble=1).fit(panel)
    assert "price_spread" not in {*single.local_effects(panel), *single.demand_curve(panel)}
    assert not hasattr(fit, "std_error") and "simulated" in fit._repr_html_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.slope = 0


def test_predict_arrays(fit, market):
    frame = (panel := market(20)).frame
    assert fit.feature_names == ["x", "city[b]", "city[c]"]
    matrix = np.column_stack([frame["x"], frame["city"] == "b", frame["city"] == "c"])
    np.testing.assert_allclose(fit.predict_arrays(matrix, 9), fit.predict(panel, 9), rtol=1e-5)
    for features, quantity, message in [
        (matrix[:, :2], 9, "3 columns"),
        (matrix * np.nan, 9, "row 0"),
        (matrix, [1, 2], "each of 20 rows"),
        (matrix, np.inf, "not finite"),
    ]:
        with pytest.raises(DataError, match=message):
            fit.predict_arrays(features, quantity)


@pytest.mark.parametrize("settings", [{}, {"backbone": "transformer", "orthogonal": True}])
def test_a_saved_fit_is_the_same_fit(market, quick, tmp_path, settings):
    panel = market(400).replace(cluster="day")
    fit = quick.set_params(**settings, heads=np.int64(2)).fit(panel)
    fit.save(tmp_path / "fit.safetensors")
    state, arrays = fit.to_state()
    copies = DeepIVFit.from_state(json.loads(json.dumps(state)), arrays)
    for copy in (load_fit(tmp_path / "fit.safetensors"), copies):
        assert copy.local_effects(panel).equals(fit.local_effects(panel))
        assert copy.fee_response(panel).interval(0.9) == fit.fee_response(panel).interval(0.9)
        assert str(copy) == str(fit)


def test_version_1_still_opens_and_predicts_as_it_did():
    fit = load_fit(VERSION_1)
    prices = fit.predict_arrays([[0.5, 1, 0], [-1, 0, 1]], [10, 14])
    np.testing.assert_allclose(prices, [24.2323, 15.839], rtol=1e-4)
    assert fit.simulated and fit.n == 600


def test_version_1_has_no_bands_says_so_and_can_be_saved_again(market, tmp_path):
    fit, panel = load_fit(VERSION_1), market(30)
    assert np.isinf(fit.demand_curve(panel)["price_high"]).all() and fit.smoothing is None
    assert "format 1" in str(fit) and not isinstance(fit.fee_response(panel), OrderResponse)
    fit.save(tmp_path / "again")
    assert load_fit(tmp_path / "again").local_effects(panel).equals(fit.local_effects(panel))


def test_version_2_opens_with_its_bands_and_its_response(market):
    fit, panel = load_fit(VERSION_2), market(3, seed=5)
    curve = fit.demand_curve(panel, [10])
    found = [
        *curve.loc[0, ["price", "price_low", "slope_high"]],
        *fit.fee_response(panel).orders(2),
    ]
    np.testing.assert_allclose(
        found, [19.5068, 19.066, -0.1508, 13.1158, 10.9655, 15.7169], rtol=1e-3
    )


def test_damaged_foreign_and_newer_files_are_refused(fit, tmp_path):
    path, (state, arrays) = tmp_path / "fit", fit.to_state()
    path.write_bytes(VERSION_1.read_bytes()[:-3] + b"bad")
    with pytest.raises(StorageError, match="damaged"):
        load_fit(path)
    for kind, version, held, message in [
        ("policy", 1, arrays, "holds a policy"),
        ("Deep IV fit", 3, arrays, "Upgrade"),
        ("Deep IV fit", 1, {}, "incomplete"),
    ]:
        save_archive(path, kind, version, state, held)
        with pytest.raises(StorageError, match=message):
            load_fit(path)
    with pytest.raises(StorageError, match="Upgrade"):
        DeepIVFit.from_state(state | {"version": 3}, arrays)


def test_plots_show_the_figures_given(fit, market):
    panel = market(30)
    ax = plot_demand_curve(fit, panel)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.demand_curve(panel)["price"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(fit.demand_curve(panel)["price_high"].max())
    assert "unbounded" in plot_demand_curve(load_fit(VERSION_1), panel).lines[0].get_label()
    ax = plot_grid([[1.5, -2.0]], heads=[2], blocks=[2, 4])
    assert [text.get_text() for text in ax.texts] == ["+1.5", "-2.0"]
    ax = plot_gains_beside_placebo({"real": [1, 2, 6]}, {"placebo": [0, 1]})
    assert ax.collections[0].get_offsets()[:, 0].tolist() == [1, 2, 6]
