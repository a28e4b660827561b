"""A fee that is a share of the price looks like a strong instrument and is not a valid one."""

import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from fee_econ.errors import FeeEconWarning


def market(rates, n=2_000):
    """Demand has a slope of -1, and buyers pay the sellers' price times one plus the rate."""
    rng = np.random.default_rng(0)
    x, rate = rng.normal(size=n), rng.choice(rates, n)
    demand, supply = 40 + 3 * x + rng.normal(0, 1.5, n), 10 + rng.normal(0, 2, n)
    quantity = (demand - (1 + rate) * supply) / (1 + (1 + rate) / 2)
    base = supply + quantity / 2
    frame = pd.DataFrame({"p": base * (1 + rate), "q": quantity, "a": base * rate, "x": x})
    return fe.MarketPanel(frame.assign(rate=rate), "p", "q", "a", ["x"], simulated=True)


@pytest.mark.parametrize("rate", [0.02, 0.15, 0.6])
def test_a_constant_rate_is_refused_despite_its_strength(rate):
    panel = market([rate])
    analysis = fe.analyze(panel)
    assert not analysis.fit.first_stage.is_weak and -1 not in analysis.fit.anderson_rubin()
    assert analysis.decision == "pilot" and "percentage fee" in " ".join(analysis.conclusion)
    assert any("sized to detect" in note for note in analysis.notes)
    plan = fe.optimize_fees(analysis.fit, panel, cautious=True)
    assert not plan.changes_fees and any("percentage fee" in note for note in plan.notes)


def test_a_rate_that_varied_is_a_valid_instrument():
    fit = fe.TwoSLS().fit(market([0.1, 0.2]).replace(instruments=["rate"]))
    assert -1 in fit.anderson_rubin(0.99) and not fit.fee_effect.follows_price


@pytest.mark.parametrize("fee_sd", [0.02, 0.2, 2.0])
def test_a_valid_fee_is_not_accused(fee_sd):
    fits = [fe.TwoSLS().fit(fe.simulate_market(400, fee_sd=fee_sd, seed=s)) for s in range(40)]
    assert sum(fit.fee_effect.follows_price for fit in fits) <= 1


def test_deep_iv_warns():
    with pytest.warns(FeeEconWarning, match="percentage fee"):
        fe.DeepIV(ensemble=1, max_epochs=1, progress=False).fit_quantity(market([0.15], 300))
