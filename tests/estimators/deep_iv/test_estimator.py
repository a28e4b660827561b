import io
import sys

import numpy as np
import pytest
import torch
from sklearn.base import clone

from fee_econ import DeepIV
from fee_econ.errors import DataError, EstimationError, FeeEconWarning, SettingError
from fee_econ.estimators.deep_iv.checks import choose_device


@pytest.mark.slow
@pytest.mark.parametrize("backbone", ["mlp", "transformer"])
def test_a_seed_fixes_the_fit_and_global_state_is_untouched(market, quick, backbone):
    panel, before = market(200), torch.get_rng_state()
    quick.set_params(backbone=backbone, dropout=0.1)
    first, again = quick.fit(panel), clone(quick).fit(panel)
    other = clone(quick).set_params(seed=1).fit(panel)
    np.testing.assert_array_equal(first.predict(panel), again.predict(panel))
    assert first.slope != other.slope
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("backbone", ["mlp", "transformer"])
def test_torchs_default_device_and_type_change_nothing(market, quick, backbone):
    panel = market(200)
    expected = quick.set_params(backbone=backbone, dropout=0.1, device="cpu").fit(panel)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = quick.fit(panel).local_effects(panel)
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.equals(expected.local_effects(panel))


def test_it_trains_inside_no_grad(market, quick):
    with torch.no_grad():
        assert quick.fit(market(200)).slope == quick.fit(market(200)).slope


@pytest.mark.filterwarnings("ignore:The price moves more than twice")
def test_units_do_not_matter(market, quick):
    panel = market(300)
    rescaled = panel.replace(panel.frame.eval("p = 1e6 * p\nq = q / 1e3\na = 100 * a\nx = x + 1e4"))
    assert quick.fit(rescaled).slope == pytest.approx(1e9 * quick.fit(panel).slope, rel=1e-2)


def test_divergence_is_an_error_with_a_remedy(market):
    with pytest.raises(EstimationError, match=r"diverged in epoch.*learning_rate below 50"):
        DeepIV(learning_rate=50).fit(market(300))


def test_training_stops_early_or_says_that_it_did_not(fit, market, quick):
    assert "max_epochs" not in str(fit)
    assert "Raise max_epochs" in " ".join(quick.fit(market(200)).notes)


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, True, True), (None, False, False), (True, False, True), (False, True, False)],
)
def test_progress(market, quick, monkeypatch, progress, terminal, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    quick.set_params(progress=progress).fit(market(100))
    assert ("Second stage" in stream.getvalue()) == shown


def test_auto_asks_for_a_gpu_when_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "empty", lambda _, device: type("T", (), {"device": device}))
    assert choose_device("auto") == "cuda"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("backbone", ["mlp", "transformer"])
def test_a_gpu_agrees_with_the_cpu(market, quick, backbone):
    quick.set_params(backbone=backbone, dropout=0.1)
    slopes = [quick.set_params(device=name).fit(market(500)).slope for name in ("cpu", "cuda")]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.05)


@pytest.mark.parametrize(
    "setting",
    [
        {"backbone": "lstm"}, {"ensemble": 0}, {"folds": 1}, {"dropout": 1.0}, {"holdout": 0},
        {"knots": 1}, {"learning_rate": 0}, {"smoothing": float("nan")}, {"batch_size": 2.5},
        {"cov": "hc3"}, {"device": "abacus"}, {"seed": -1}, {"smoothing": "cv"},
    ],
)  # fmt: skip
def test_a_bad_setting_is_named(market, setting):
    with pytest.raises(SettingError, match=next(iter(setting))):
        DeepIV(**setting).fit(market(100))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.frame, "MarketPanel"),
        (lambda p: p.replace(absorb="city"), "absorbs.*categorical="),
        (lambda p: p.replace(weights="q"), "weights them by 'q'"),
        (lambda p: p.replace(instruments=[]), "only instrument"),
        (lambda p: p.take(np.arange(49)), "at least 50"),
        (lambda p: p.replace(cluster="city"), "Too few held-out rows"),
        (lambda p: p.replace(p.frame.assign(q=3.0)), "'q' is constant"),
    ],
)
def test_an_unusable_panel_is_refused(market, quick, change, message):
    with pytest.raises(DataError, match=message):
        quick.fit(change(market(100)))


@pytest.mark.parametrize("backbone", ["mlp", "transformer"])
@pytest.mark.parametrize(
    "change",
    [
        lambda p: p.take(np.arange(50)),
        lambda p: p.replace(features=[]),
        lambda p: p.replace(p.frame.assign(x=1.0, city="a")),
        lambda p: p.replace(p.frame.assign(a=p.fees > 3, q=1.0 * (p.quantities > 12))),
    ],
    ids=["fewest rows", "no features", "constant features", "two fees and two quantities"],
)
def test_awkward_panels_give_finite_answers(market, quick, backbone, change):
    panel = change(market(200))
    fit = quick.set_params(backbone=backbone).fit(panel)
    assert np.isfinite([*fit.predict(panel), fit.slope, fit.first_stage.p_value]).all()
    assert not fit.local_effects(panel).isna().any(axis=None)


def test_dropped_rows_are_counted(market, quick):
    frame = market(100).frame
    frame.loc[:4, "x"] = np.nan
    fit = quick.fit(market(100).replace(frame))
    assert (fit.n, fit.n_dropped) == (95, 5)


def test_an_unseen_level_warns(fit, market):
    panel = market(10)
    with pytest.warns(FeeEconWarning, match="unseen"):
        assert np.isfinite(fit.predict(panel.replace(panel.frame.assign(city="z")))).all()
