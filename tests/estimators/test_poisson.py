import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.errors import DataError, EstimationError, SettingError
from fee_econ.estimators.poisson import Poisson

TRUTH = -0.2


def shop(seed=0, n=1_500, level=0.5):
    """Unbalanced, overdispersed, simulated counts. Small shops are alone or never sell."""
    rng = np.random.default_rng(seed)
    store, day = (rng.random(n) ** 3 * 120).astype(int), rng.integers(0, 40, n)
    size, season = rng.normal(0, 1.2, 120)[store], rng.normal(0, 0.4, 40)[day]
    x, visits = rng.normal(size=n), rng.uniform(0.5, 2, n)
    fee = 3 + 0.3 * size + season + 0.3 * x + rng.normal(size=n)
    mean = visits * np.exp(level + size + season + TRUTH * fee + 0.3 * x) * rng.gamma(5, 0.2, n)
    return pd.DataFrame(
        {"q": rng.poisson(mean), "p": 20 + fee, "a": fee, "x": x, "store": store, "day": day}
        | {"kind": rng.choice(list("uvw"), n), "visits": visits, "w": rng.uniform(0.2, 3, n)}
    )


def panel_of(frame, features=("x",), absorb=("store", "day"), **roles):
    return fe.MarketPanel(frame, "p", "q", "a", features, absorb=absorb, simulated=True, **roles)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("cov", "theirs", "absorb", "roles"),
    [
        ("classical", "iid", ["store", "day"], {}),
        ("robust", "HC1", [], {}),
        ("robust", "HC1", ["store", "day", "kind"], {"exposure": "visits"}),
        ("cluster", {"CRV1": "store"}, ["store", "day"], {"cluster": "store"}),
        ("cluster", {"CRV1": "day"}, ["store"], {"cluster": "day", "weights": "w"}),
        ("cluster", {"CRV1": "store+day"}, ["store", "day"], {"cluster": ["store", "day"]}),
        ("classical", "iid", ["store"], {"weights": "w"}),
    ],
)
def test_matches_pyfixest(cov, theirs, absorb, roles):
    pyfixest = pytest.importorskip("pyfixest")
    frame = shop().assign(log_visits=lambda rows: np.log(rows["visits"]))
    peer = pyfixest.fepois(
        "q ~ a + x" + " | " * bool(absorb) + " + ".join(absorb),
        frame,
        vcov=theirs,
        weights=roles.get("weights"),
        offset="log_visits" if "exposure" in roles else None,
        iwls_tol=1e-13,
    )
    fit = Poisson(cov).fit(panel_of(frame, absorb=absorb, **roles))
    table = fit.tidy().set_index("term")
    assert fit.n == len(peer.resid())
    np.testing.assert_allclose(table["estimate"], peer.coef()[["a", "x"]], rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], peer.se()[["a", "x"]], rtol=1e-6)


def test_hac_matches_statsmodels():
    import statsmodels.api as sm

    frame = shop(n=400)
    glm = sm.GLM(frame["q"], sm.add_constant(frame[["a", "x"]]), sm.families.Poisson())
    peer = glm.fit(cov_type="HAC", cov_kwds={"maxlags": 5, "use_correction": True}, tol=1e-12)
    fit = Poisson("hac", lags=5).fit(panel_of(frame, absorb=()))
    assert fit.std_error == pytest.approx(peer.bse["a"], rel=1e-6)


@settings(max_examples=12)
@given(st.integers(0, 999), st.floats(-6, 6), st.floats(-6, 6))
def test_units_and_row_order_change_nothing(seed, fee_power, order_power):
    frame = shop(seed, n=300)
    scaled = frame.assign(a=frame["a"] * 10**fee_power, q=frame["q"] * 10**order_power)
    fit = Poisson().fit(panel_of(frame))
    other = Poisson().fit(panel_of(scaled.sample(frac=1, random_state=seed)))
    assert other.semi_elasticity * 10**fee_power == pytest.approx(fit.semi_elasticity, rel=1e-6)
    assert other.std_error * 10**fee_power == pytest.approx(fit.std_error, rel=1e-5)


def test_rows_left_out_are_counted_and_said():
    frame = shop(n=600, level=-1)
    frame.loc[frame.index[frame["q"] == 0][:3], "visits"] = 0
    fit = Poisson().fit(panel_of(frame, exposure="visits"))
    removed = [step.removed for step in fit.ledger.steps[1:]]
    assert removed[0] == 3 and len(removed) >= 3 and fit.n == 600 - sum(removed)
    assert "has no orders" in fit.summary() and "alone in a group" in fit.summary()


@pytest.mark.parametrize("hidden", [False, True])
def test_separated_rows_are_found_and_dropped(hidden):
    frame = shop(level=2).query("store < 30").reset_index(drop=True)
    closed = frame.index % 50 == 0
    frame.loc[closed, "q"] = 0
    # When hidden, no single column predicts the empty rows, but a difference of two does.
    frame["closed"] = closed * np.linspace(1, 2, len(frame)) + hidden * frame["x"]
    fit = Poisson().fit(panel_of(frame, ["x", "closed"]))
    clean = Poisson().fit(panel_of(frame[~closed]))
    assert fit.n == clean.n and fit.dropped_controls == ("closed",)
    assert fit.semi_elasticity == pytest.approx(clean.semi_elasticity, rel=1e-7)
    assert "separated" in fit.summary()


def test_sorting_a_large_panel_changes_nothing(monkeypatch):
    frame = shop(level=2)
    frame = frame.assign(
        closed=1.0 * (frame.index % 50 == 0), q=frame["q"] * (frame.index % 50 > 0)
    )
    panel = panel_of(frame, ["x", "closed"], cluster="day")
    plain = Poisson("cluster").fit(panel)
    monkeypatch.setattr("fee_econ.estimators.poisson.likelihood._WORTH_SORTING", 0)
    in_order = Poisson("cluster").fit(panel)
    assert in_order.n == plain.n < len(panel)
    assert in_order.conf_int() == pytest.approx(plain.conf_int(), rel=1e-6)


def test_a_fee_that_empties_every_period_has_no_finite_estimate():
    frame = shop().assign(a=lambda rows: 1.0 * (rows.index % 2))
    frame.loc[frame["a"] == 1, "q"] = 0
    with pytest.raises(EstimationError, match="rows that are empty"):
        Poisson().fit(panel_of(frame))


def surged(seed, strength=0.5, n=600):
    rng = np.random.default_rng(seed)
    z, shock, own = rng.normal(size=(3, n))
    store = rng.integers(0, 10, n)
    fee = 3 + strength * z + shock + 0.3 * own
    orders = rng.poisson(np.exp(3 + 0.1 * store + TRUTH * fee + 0.4 * shock))
    frame = pd.DataFrame({"q": orders, "p": 20 + fee, "a": fee, "z": z, "store": store})
    return panel_of(frame, (), "store", instruments="z")


def test_instruments_undo_a_fee_that_follows_demand():
    assert Poisson().fit(surged(0).replace(instruments=None)).conf_int().low > 0
    fits = [Poisson().fit(surged(seed)) for seed in range(120)]
    estimates = np.array([fit.semi_elasticity for fit in fits])
    assert estimates.mean() == pytest.approx(TRUTH, abs=0.012)
    assert np.mean([fit.std_error for fit in fits]) == pytest.approx(estimates.std(), rel=0.15)
    assert not fits[0].first_stage.is_weak and fits[0].test("residual of a").p_value < 0.001


def test_weak_instruments_are_named():
    assert "instruments are weak" in Poisson().fit(surged(0, strength=0.02)).summary()


def test_an_instrument_that_sets_the_fee_changes_nothing():
    frame = shop().assign(z=lambda rows: 2 * rows["a"] + 1)
    fit, plain = (Poisson().fit(panel_of(frame, instruments=z)) for z in ("z", None))
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy(), rtol=1e-6)


def test_controls_can_be_tested_together():
    fit = Poisson().fit(panel_of(shop(), ["x", "kind"]))
    assert fit.terms == ("a", "x", "kind[v]", "kind[w]")
    assert fit.test(["kind[v]", "kind[w]"]).p_value > 0.05 > 1e-6 > fit.test("x").p_value
    with pytest.raises(SettingError, match="no term 'y'"):
        fit.test("y")


def test_classical_errors_warn_of_overdispersion():
    assert "too narrow" in Poisson("classical").fit(panel_of(shop(level=3))).notes[0]


def test_a_fee_that_varies_in_one_cluster_has_no_interval_and_no_plan():
    frame = shop().assign(a=lambda rows: rows["a"].where(rows["store"] == 0, 3.0))
    panel = panel_of(frame, (), "store", cluster="store")
    fit = Poisson("cluster").fit(panel)
    assert fit.conf_int() == (-np.inf, np.inf) and fit.p_value == 1
    with pytest.raises(EstimationError, match="no valid interval"):
        fit.fee_response(panel)


def test_response_moves_orders_by_the_semi_elasticity():
    panel = fe.data.simulate_world("switchback", days=14).panel()
    fit = Poisson().fit(panel)
    response = fit.fee_response(panel)
    ratios = response.orders(panel.fees + 0.5) / response.orders(panel.fees)
    np.testing.assert_allclose(np.log(ratios), 0.5 * fit.semi_elasticity)


def test_bad_input_is_named():
    frame = shop()
    with pytest.raises(DataError, match="'q' is -1 in row 7"):
        Poisson().fit(panel_of(frame.assign(q=frame["q"].mask(frame.index == 7, -1))))
    with pytest.raises(DataError, match="'log_q' is a logarithm"):
        Poisson().fit(panel_of(frame.assign(log_q=np.log1p(frame["q"]))).replace(quantity="log_q"))
    with pytest.raises(DataError, match="zero in every row"):
        Poisson().fit(panel_of(frame.assign(q=0)))
    with pytest.raises(EstimationError, match="does not vary beyond"):
        Poisson().fit(panel_of(frame.assign(a=0.1 * frame["day"] + frame["store"])))
    with pytest.raises(EstimationError, match="does not vary beyond"):
        Poisson().fit(panel_of(frame.assign(a=frame["day"]), features=()))
    with pytest.raises(EstimationError, match="No rows are left"):
        Poisson().fit(panel_of(frame.assign(store=frame.index)))
    with pytest.raises(EstimationError, match="instrument 'z' has no variation"):
        Poisson().fit(panel_of(frame.assign(z=frame["day"]), instruments="z"))
