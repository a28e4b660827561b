"""Each threshold that can change a verdict, tried on either side of where it stands."""

from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import norm

import fee_econ as fe
from fee_econ import limits
from fee_econ.analysis import guards, pilots
from fee_econ.analysis.econometrics import Econometrics
from fee_econ.analysis.standing import standing
from fee_econ.data.orders.holes import HoleSearch
from fee_econ.data.simulated.fee_changes import simulate_fee_changes
from fee_econ.errors import DataError
from fee_econ.estimators.response import constant_response, returns
from fee_econ.experiments.customers import checks as arm_checks
from fee_econ.experiments.customers.choice import critical_values
from fee_econ.experiments.customers.contrasts import Contrast
from fee_econ.experiments.customers.outcomes import damping_of
from fee_econ.experiments.customers.settling import settle
from fee_econ.experiments.pilots.record import PilotRecord
from fee_econ.inference.covariance import Covariance
from fee_econ.pricing.decision import decide
from fee_econ.pricing.judgement import _likely_gains
from fee_econ.pricing.simple import simplify
from fee_econ.units import why_no_amount

CASES = {}


def limit(name, inside, outside):
    """Register a function that is true of the figure `inside` the limit, and false `outside`."""

    def register(case):
        CASES[name] = case, inside, outside
        return case

    return register


def shop(fees, slope=-0.1, noise=True, **roles):
    fees, rng = np.asarray(fees, float), np.random.default_rng(0)
    expected = 200 * np.exp(slope * (fees - 3))
    frame = pd.DataFrame({"t": np.arange(len(fees)), "a": fees, "p": 20 + fees})
    frame["q"] = rng.poisson(expected) if noise else expected
    return fe.MarketPanel(frame, "p", "q", "a", time="t", **roles)


RANDOM_FEES = np.random.default_rng(1).choice([2.0, 3, 4], 60)


@dataclass(frozen=True)
class Stated:
    """An estimator that finds what it is told to, and is its own fit."""

    semi_elasticity: float = -0.1
    std_error: float = 0.01
    earlier_ratio: float = 1.0
    panel: fe.MarketPanel | None = None
    simulated = True

    def fit(self, panel):
        ratio = self.earlier_ratio if len(panel) < len(RANDOM_FEES) else 1
        return replace(self, panel=panel, std_error=self.std_error * ratio)

    def fee_response(self, rows):
        return constant_response(self.panel, rows, self.semi_elasticity, self.std_error)

    def conf_int(self, level):
        return norm.interval(level, self.semi_elasticity, self.std_error)


def checks_of_fees(panel, cov="robust", posted=True):
    curves = Stated().fit(panel).fee_response(panel)
    past = guards.PastFees(panel, Covariance.for_panel(panel, cov))
    return {check.name: check for check in past.checks(curves, posted=posted)}


@limit("WORTHWHILE", 0.048, 0.052)
def gain_is_ruled_out(highest, patch):
    return decide(-0.01, highest, 0.01) == "keep"


@limit("TRIAL_CHANGE", 0.48, 0.52)
def elasticity_is_known(margin, patch):
    return decide(-0.001, 0.001, margin) == "keep"


@limit("MOST_ERROR_RATIO", 1.9, 2.1)
def earlier_periods_train(ratio, patch):
    analysis = fe.analyze(shop(RANDOM_FEES), response=Stated(earlier_ratio=ratio))
    return not any("also trained it" in note for note in analysis.caveats)


class TwoMarkets:
    """A plan whose best flat fee gives up a chosen amount, and whose gain is another."""

    @staticmethod
    @cache
    def plan():
        panel = fe.data.simulate_world("switchback", cities=2, days=7).panel()
        margins = np.where(panel.markets == 0, 0.0, 6.0)
        fit = Stated(-0.15).fit(panel)
        return fe.optimize_fees(fit, panel, free_mean=True, margin=margins, round_to=0.01)

    @classmethod
    def is_flat(cls, patch, *, of_gain=None, of_revenue=None, sure=True):
        plan = cls.plan()
        cost = plan.over_flat_fee.gain
        patch.setattr(fe.FeePlan, "gain", cost / (of_gain or 1))
        patch.setattr(type(plan._scorer), "turnover", cost / (of_revenue or 1))
        patch.setattr(fe.FeePlan, "gain_over", lambda *_: SimpleNamespace(low=1 if sure else -1))
        return np.ptp(simplify(plan).plan.fees) == 0


@limit("SIMPLE_COST", 0.067, 0.073)
def cost_is_small(share, patch):
    return TwoMarkets.is_flat(patch, of_gain=share)


@limit("UNSURE_SIMPLE_COST", 0.095, 0.105)
def unsure_cost_is_small(share, patch):
    return TwoMarkets.is_flat(patch, of_gain=share, sure=False)


@limit("NEGLIGIBLE_COST", 0.0019, 0.0021)
def cost_is_negligible(share, patch):
    return TwoMarkets.is_flat(patch, of_revenue=share)


@limit("UNSURE_NEGLIGIBLE_COST", 0.0048, 0.0052)
def unsure_cost_is_negligible(share, patch):
    return TwoMarkets.is_flat(patch, of_revenue=share, sure=False)


@limit("SERIOUS_SHARE", 19, 21)
def cancellations_in_a_thousand_pass(count, patch):
    times = pd.date_range("2030-01-01", periods=1000, freq="6min")
    log = pd.DataFrame({"at": times, "fee": 2.0 + times.hour % 2, "total": 20.0})
    log["status"] = np.where(np.arange(1000) % 47 == 0, "cancelled", "delivered")
    log.loc[log.index[log["status"] == "cancelled"][count:], "status"] = "delivered"
    data = fe.read_market(log, time="at", price="total", fee="fee", every="1h")
    return not any(notice.serious for notice in data.notices)


@limit("MOST_NEGATIVE", 9, 11)
def negative_prices_in_two_hundred_pass(count, patch):
    panel = shop(np.resize([2.0, 3], 200))
    panel = panel.replace(panel.frame.assign(p=np.where(np.arange(200) < count, -1.0, 20)))
    return why_no_amount(panel, "p") is None


def lengths(count):
    """Six or four stretches, with the last so much shorter that they count as about `count`."""
    whole = int(count)
    shares = np.linspace(0, 1, 101)
    effective = (whole + shares) ** 2 / (whole + shares**2)
    return [100] * whole + [round(100 * shares[np.abs(effective - count).argmin()])]


@limit("FEWEST_STRETCHES", 6.4, 5.6)
def stretches_suffice(count, patch):
    sizes = lengths(count)
    check = checks_of_fees(shop(np.resize([2.0, 4], len(sizes)).repeat(sizes)))["stretches"]
    assert check.figure == pytest.approx(count, abs=0.3)
    return check.passed


@limit("FEWEST_CLUSTERS", 4.3, 3.7)
def clusters_suffice(count, patch):
    sizes = lengths(count)
    panel = shop(np.resize([2.0, 4], sum(sizes)))
    shops = np.arange(len(sizes)).repeat(sizes)
    panel = panel.replace(panel.frame.assign(shop=shops), cluster="shop")
    return checks_of_fees(panel, "cluster")["clusters"].passed


@limit("LATER_FEES_SIZE", 0.0043, 0.0037)
def later_fees_pass(p_value, patch):
    patch.setattr(guards.PastFees, "following_p_value", lambda *_: p_value)
    return checks_of_fees(shop(RANDOM_FEES))["later_fees"].passed


@limit("PLACEBO_SIZE", 0.011, 0.009)
def placebos_pass(p_value, patch):
    patch.setattr(Econometrics, "placebos", pd.DataFrame({"adjusted_p": [p_value]}))
    checks = fe.analyze(fe.simulate_market(300), response="linear").checks
    return checks.loc["later_fees", "passed"]


@limit("RISING_LEVEL", 2.7, 2.9)
def rise_in_standard_errors_passes(z, patch):
    return fe.analyze(shop(RANDOM_FEES), response=Stated(z / 100)).checks.loc["direction", "passed"]


@limit("MOST_PASS_THROUGH", 1.9, 2.1)
def pass_through_passes(slope, patch):
    panel = shop(RANDOM_FEES)
    panel = panel.replace(panel.frame.assign(p=20 + slope * panel.fees))
    return checks_of_fees(panel, posted=False)["pass_through"].passed


@limit("FEWEST_SPARE_ROWS", 11, 10)
def rows_with_one_control_are_tested(count, patch):
    return "later_fees" in checks_of_fees(shop(RANDOM_FEES[:count]))


@cache
def change_fit():
    return fe.FeeChange().fit(simulate_fee_changes(8, 4, 0).panel)


@limit("EARLIER_PERIODS_SIZE", 0.055, 0.045)
def earlier_periods_pass(p_value, patch):
    patch.setattr(fe.FeeChangeFit, "pre_trend_test", SimpleNamespace(p_value=p_value))
    return change_fit().is_credible


@limit("SLIGHT_EARLIER_GAP", 0.095, 0.105)
def significant_earlier_gap_passes(share, patch):
    fit = change_fit()
    earlier = fit.event_study().query("start < 0")["estimate"]
    largest = max(earlier.abs().max(), abs(fit.drift * fit._measures.reach))
    patch.setattr(fe.FeeChangeFit, "pre_trend_test", SimpleNamespace(p_value=0.0))
    patch.setattr(fe.FeeChangeFit, "semi_elasticity", -largest / share)
    return fit.is_credible


@limit("SLIGHT_LATER_EFFECT", 0.026, 0.034)
def sure_link_with_later_fees_passes(share, patch):
    fees = np.random.default_rng(0).choice([2.0, 3, 4], 3_000)
    later = (np.roll(fees, -1) + np.roll(fees, -2) + np.roll(fees, -3) - 9) / np.sqrt(3)
    panel = shop(fees, noise=False)
    panel = panel.replace(panel.frame.assign(q=panel.quantities * np.exp(0.1 * share * later)))
    return checks_of_fees(panel)["later_fees"].passed


@limit("MOST_FALL_IN_A_GAP", 0.29, 0.31)
def plan_goes_between_two_fees(fall, patch):
    panel, slope = shop(np.resize([2.0, 4], 40)), np.log(1 - fall) / 2
    plan = fe.optimize_fees(Stated(slope).fit(panel), panel, free_mean=True, margin=-1 / slope - 3)
    return 2 < plan.fees.mean() < 4 and np.ptp(plan.fees) < 0.1


def may_be_kept(spike, hours):
    """Whether a fee may be advised for good, after one spike among fees of 2.5 and 3.5."""
    fees = np.resize([2.5, 3.5], 4_000)
    fees[:hours] = spike
    history = shop(fees)
    hourly = pd.date_range("2030-01-01", periods=len(fees), freq="h")
    history = history.replace(history.frame.assign(t=hourly))
    plan = SimpleNamespace(panel=history, fees=np.full(len(fees), spike))
    return all(check.passed for check in standing(history, plan))


@limit("SPIKE_SIZE", 3.9, 4.2)
def fee_is_no_spike(ranges_above_the_median, patch):
    return may_be_kept(3.5 + ranges_above_the_median, hours=4)


@limit("LEAST_HOURS_STOOD", 24, 23)
def spike_stood_long_enough(hours, patch):
    return may_be_kept(10.0, hours)


@limit("PILOT_FINISHED", 0.985, 0.975)
def pilot_is_over(progress, patch):
    return not pilots.is_running(SimpleNamespace(progress=progress))


def complies(charged, with_posted_fee=True):
    change = np.resize([-1.0, 1], 1000)
    schedule = pd.DataFrame({"period": range(1000), "block": range(1000), "perturbation": change})
    schedule = schedule.assign(posted_fee=3 + change) if with_posted_fee else schedule
    return PilotRecord(shop(charged(change), noise=False), schedule).compliance()


@limit("MOST_WRONG_PERIODS", 9, 11)
def wrong_periods_in_a_thousand_pass(count, patch):
    return complies(lambda change: 3 + change + 0.1 * (np.arange(1000) < count)).ok


@limit("MOST_SHORTFALL", 0.09, 0.11)
def shortfall_passes(share, patch):
    # So wide a tolerance finds no wrong period, and leaves the shortfall to decide.
    patch.setattr("fee_econ.experiments.pilots.record._SAME_SHARE_OF_BAND", 1)
    return complies(lambda change: 3 + (1 - share) * change).ok


@limit("MOST_SHORTFALL_WITH_WAIVERS", 0.38, 0.42)
def shortfall_passes_with_no_posted_fee(share, patch):
    return complies(lambda change: 3 + (1 - share) * change, with_posted_fee=False).ok


def is_clean(**columns):
    steady = {"t": np.arange(200), "a": 2.0, "p": 32.0, "q": 1024, "x": 1.0}
    rows = pd.DataFrame(steady | columns)
    roles = {"time": "t", "price": "p", "fee": "a", "quantity": "q", "features": "x"}
    return not fe.read_market(rows, **roles).notices


def with_one(usual, times, count=1):
    return np.where(np.arange(200) // count == 2, usual * times, usual)


@limit("AMOUNT_GAP", 48, 52)
def larger_price_is_kept(times, patch):
    return is_clean(p=with_one(32, times))


@limit("COUNT_GAP", 7.5, 8.5)
def larger_count_is_kept(times, patch):
    return is_clean(q=with_one(1024, times))


@limit("FEE_GAP", 3.8, 4.2)
def larger_fee_is_kept(times, patch):
    return is_clean(a=with_one(2, times), p=30 + with_one(2, times))


@limit("FEATURE_GAP", 96, 104)
def larger_control_is_kept(times, patch):
    return is_clean(x=with_one(1, times))


@limit("MOST_OUTLIERS", 11, 9)
def huge_values_in_200_are_kept(count, patch):
    return is_clean(x=with_one(1, 1e6, count))


@limit("HOLE_SIZE", 12, 15)
def one_empty_period_is_chance(usual, patch):
    return is_clean(q=with_one(usual, 0))


@limit("THIN_SHARE", 0.76, 0.74)
def thinner_days_in_one_market_are_no_hole(share, patch):
    orders = np.column_stack([with_one(1000, share, 40), np.full(200, 1000)])
    orders += np.resize([-1, 0, 1], orders.shape)
    return not HoleSearch(orders, orders > 0, np.ones(orders.shape)).holes.any()


# Tests by customer


def visitors_tested(counts, buyers, **settings):
    table = pd.DataFrame({"price": [10, 20], "n": counts, "sold": buyers})
    roles = dict.fromkeys(("price", "fee", "arm"), "price")
    return fe.analyze(table, **roles, quantity="sold", exposure="n", **settings)


def customers_tested(change=lambda log: log, days=20):
    """In each arm 200 customers order every other day, from 10 days before, and 10 never do."""
    day, who = np.nonzero((np.arange(10 + days)[:, None] + np.arange(400) // 2) % 2)
    log = pd.DataFrame({"id": who, "day": day - 10, "arm": who % 2, "fee": 4.0})
    log = change(log.assign(fee=4.0 + log.arm * (log.day >= 0)))
    log["at"] = pd.to_datetime(log.day + 20_000, unit="D")
    table = pd.DataFrame({"id": range(420), "arm": np.arange(420) % 2})
    table["assigned_at"] = pd.to_datetime(20_000, unit="D")
    return fe.analyze(log, time="at", fee="fee", customer="id", assignments=table)


@limit("FIRST_DECISION_DAY", 14, 13)
def days_are_enough_to_decide(days, patch):
    return customers_tested(days=days).checks.passed["length"]


@limit("LOWER_TAIL", 2.35, 2.31)
def a_score_ships_on_the_first_day_for_a_decision(score, patch):
    return score > critical_values(0.95, 1.0)[0]


@limit("SPLIT_SIZE", 3.25, 3.35)
def arms_this_many_errors_apart_pass(score, patch):
    counts = [20_000 + round(100 * score), 20_000 - round(100 * score)]
    return visitors_tested(counts, 100).checks.passed["split"]


@limit("NEARLY_EQUAL", 1.31, 1.29)
def arms_in_this_ratio_pass(ratio, patch):
    return visitors_tested([round(1e5 * ratio), 100_000], 100).checks.passed["split"]


@limit("BALANCE_SIZE", 3.25, 3.35)
def pasts_this_many_errors_apart_pass(score, patch):
    trial = SimpleNamespace(control=0, label=str)
    comparer = SimpleNamespace(compare=lambda _: {1: Contrast(9 + score, 9, np.diag([1.0, 0]))})
    return arm_checks.balance(trial, comparer, None).passed


@limit("MOST_CROSSED", 3, 5)
def customers_in_200_may_cross(count, patch):
    crossed = customers_tested(lambda log: log.assign(arm=log.arm * (log.id >= 2 * count)))
    return crossed.checks.passed["crossing"]


@limit("FEWEST_BUYERS", 20, 19)
def buyers_are_enough(count, patch):
    return visitors_tested(1000, [0, count]).decision == "reallocate"


def one_day_passes(others, own):
    """With only so many orders from the control and from the other arm on one day."""

    def thinned(log):
        place = log.groupby(["day", "arm"]).cumcount()
        return log[(log.day != 5) | (place < np.where(log.arm, own, others))]

    return customers_tested(thinned).checks.passed["arm_coverage"]


@limit("SILENT_ORDERS", 58, 63)
def a_day_with_only_the_controls_orders_passes(count, patch):
    return one_day_passes(count, 0)


@limit("SILENT_SHARE", 12, 10)
def a_day_with_few_of_an_arms_orders_passes(count, patch):
    return one_day_passes(100, count)


@limit("TREND_SIZE", 2.3, 2.36)
def two_weeks_this_many_errors_apart_are_steady(score, patch):
    weeks = np.array([[0, 7], [7, 14.0]])
    return settle(np.array([score, 0]), np.eye(2) / 2, weeks, (2, 2)) is None


@limit("HUGE_CUSTOMER", 4.9, 5.1)
def a_customer_this_large_counts_in_full(size, patch):
    return damping_of(np.append(np.ones(500), size), [])[-1] == 1


@limit("LEAST_SIDE_BY_SIDE", 110, 90)
def visitors_in_1000_beside_the_control_will_do(count, patch):
    days = np.repeat([0, 1, 2], [450, count, 550 - count])
    rows = pd.DataFrame({"day": days, "sold": np.arange(1000) % 3 // 2})
    rows["price"] = 10 + 10 * np.where(days == 1, rows.index % 2, days // 2)
    roles = dict.fromkeys(("price", "fee", "arm"), "price")
    return fe.analyze(rows, **roles, quantity="sold", time="day").checks.passed["side_by_side"]


def three_zones(moved=0.0, hours=0.0, later=0.0, **settings):
    """A fit to zones whose orders rise by these shares with other fees, or fall more of late."""
    rng = np.random.default_rng(0)
    change = pd.DataFrame(rng.choice([-1.0, 1], (168, 3)))
    logs = -0.1 * change * (1 + later * (np.arange(168) >= 112))[:, None] + moved * change[
        [1, 0, 2]
    ].to_numpy() * [1, 1, 0]
    logs += hours * change.shift(2).fillna(0)
    frame = pd.DataFrame({"t": pd.date_range("2025-01-06", periods=168, freq="3h").repeat(3)})
    frame = frame.assign(zone=list("abc") * 168, a=3 + change.to_numpy().ravel(), p=20.0)
    frame["q"] = 200 * np.exp(logs.to_numpy().ravel() + 0.07 * rng.normal(size=504))
    panel = fe.MarketPanel(frame, "p", "q", "a", time="t", market="zone")
    return fe.FeeResponse(shape="proportional", **settings).fit(panel)


@limit("CHANCE_OF_MOVES", 0.0203, 0.0222)
def moves_are_not_found(moved, patch):
    return not three_zones(moved).moved_share


@limit("CHANCE_WITH_A_SIGN", 0.00969, 0.0106)
def moves_to_neighbours_are_not_found(moved, patch):
    return not three_zones(moved, neighbours=[["a", "b"]]).moved_share


@limit("CHANCE_BEYOND_MAP", 0.0215, 0.0234)
def moves_beyond_neighbours_are_not_found(moved, patch):
    return not three_zones(moved, neighbours=[["a", "c"], ["b", "c"]]).moved_share


@limit("CHANCE_OF_WAITING", 0.00802, 0.0088)
def waiting_is_not_found(hours, patch):
    return not three_zones(hours=hours)._effects.total("put off for hours").estimate


@limit("CHANCE_OF_LONG_WAITS", 0.017, 0.0148)
def long_waits_add_less_doubt_than(share, patch):
    doubts = three_zones()._effects.doubts
    return max(doubt.get("put off for days", [0])[0] for doubt in doubts) < share


@limit("POSTED_ERROR", 1.33, 1.23)
def a_schedule_is_posted_with_this_score(score, patch):
    def interval(level):
        return SimpleNamespace(low=score - stats.norm.ppf((1 + level) / 2))

    return _likely_gains(SimpleNamespace(level=0.95, revenue_interval=interval))


@limit("CHANCE_OF_CHANGE", 0.02, 0.026)
def change_is_not_found(later, patch):
    return three_zones(later=later).sensitivity_change is None


def followed(patch, odds=1.0, unknown=0.0):
    """The lasting loss if the data gave these `odds` for one of 0.05, from orders alone."""
    patch.setattr(returns, "_posterior", lambda *_: np.array([[np.log(odds)], [0.05], [8.0]]))
    panel, rng = three_zones().panel, np.random.default_rng(0)
    customers, rows = np.arange(4000) // 4, rng.integers(len(panel), size=4000)
    visits = (customers + 1000 * (customers < 1000 * unknown), rows) if unknown else None
    return returns.measure_lasting_loss(panel, panel.fees, 0.1, (customers, rows), visits)


@limit("CHANCE_OF_LASTING_LOSS", 2.2, 2.5)
def loss_is_not_found(odds, patch):
    return not followed(patch, odds).loss


@limit("LEAST_CONVERSION", 3.9, 4.2)
def loss_may_be_this_many_times_its_bound(times, patch):
    return followed(patch, 1e6).interval()[1] > 0.05 * times


@limit("LEAST_MATCHED", 0.48, 0.52)
def visit_log_is_taken(unknown, patch):
    try:
        return followed(patch, unknown=unknown).source == "visits"
    except DataError:
        return False


@pytest.mark.parametrize("name", [name for name in vars(limits) if name.isupper()])
def test_the_limit_stands_where_it_does(name, monkeypatch):
    case, inside, outside = CASES[name]
    with monkeypatch.context() as patch:
        assert case(inside, patch)
    assert not case(outside, monkeypatch)
