import numpy as np
import pandas as pd
import pytest

import fee_econ as fe
from benchmarks.sticky_fees import SLOPE, sticky_market, verdicts
from fee_econ.inference.persistence import memory


@pytest.mark.slow
def test_the_default_verdict_allows_for_a_daily_fee():
    default = verdicts(24, None, 20)
    robust = [SLOPE in fe.TwoSLS().fit(sticky_market(24, s)).anderson_rubin() for s in range(20)]
    assert default["covers"] >= 0.8 and default["answers"] >= 0.7
    assert np.mean(robust) <= 0.65


@pytest.mark.parametrize("estimator", [fe.TwoSLS, fe.DoublyRobustIV])
def test_lags_grow_with_the_fees_persistence_unless_given(estimator):
    hourly, weekly = sticky_market(1, 0), sticky_market(168, 0)
    assert estimator(cov="hac").fit(hourly).covariance.lags == 69
    fit = estimator(cov="hac").fit(weekly)
    assert fit.covariance.lags > 2 * 168 and "seldom changed" in fit.caveats[0]
    assert estimator(cov="hac", lags=5).fit(weekly).covariance.lags == 5


def test_robust_errors_say_when_they_are_too_small():
    train, test = sticky_market(24, 0).split(0.8)
    fit = fe.TwoSLS().fit(train)
    assert "cov='hac'" in fit.caveats[0] and fit.caveats[0] in fe.optimize_fees(fit, test).notes
    assert fit.caveats[0] in fit.summary().notes
    calm = [fe.TwoSLS().fit(fe.simulate_market(300, seed=seed)).caveats for seed in range(40)]
    assert sum(map(bool, calm)) <= 1


def many_markets(markets, periods):
    rng = np.random.default_rng(0)
    market, time = np.divmod(np.arange(markets * periods), periods)
    fee = rng.uniform(1, 5, (markets, periods))[market, time // 10]
    quantity = 20 - fee + rng.normal(size=len(fee))
    price = 30 - quantity + rng.normal(size=len(fee))
    frame = pd.DataFrame({"p": price, "q": quantity, "a": fee, "m": market, "t": time})
    return fe.MarketPanel(frame.sample(frac=1, random_state=0), "p", "q", "a", time="t", market="m")


def test_memory_is_measured_within_markets():
    panel = many_markets(20, 400)
    assert 9 <= memory(panel, panel.fees - panel.fees.mean()) <= 11


@pytest.mark.parametrize(
    ("shape", "settings", "kind"),
    [
        ((3, 200), {}, "hac"),
        ((40, 20), {}, "cluster"),
        ((40, 20), {"lags": 2}, "hac"),
        ((3, 200), {"cluster": "t"}, "cluster"),
        ((3, 200), {"cov": "classical"}, "classical"),
    ],
)
def test_analyze_chooses_its_covariance(shape, settings, kind):
    assert fe.analyze(many_markets(*shape), **settings).fit.covariance.kind == kind
