import numpy as np

from fee_econ.online.models.change_points import Change, find_changes
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.order_model import discounted

DAY, MARKET, HOUR = np.indices((20, 12, 24)).reshape(3, -1)


def history(loss=1 / 3, volume=1.0, seed=0):
    """Rounds whose forecast took a unit of fee to lose a third of 60 orders."""
    rng, made = np.random.default_rng(seed), OrderHistory()
    step = rng.choice([-0.4, 0.4], len(DAY))
    shocks = rng.lognormal(0, 0.1, len(DAY)) * rng.lognormal(0, 0.1, 20)[DAY]
    columns = {"day": DAY, "market": MARKET, "fee": 3 + step, "perturbation": step}
    columns |= {"expected": 60 * np.exp(-step / 3), "scale": 3.0, "doubt": 0.01}
    made.append(
        columns | {"quantity": rng.poisson(60 * volume * shocks * np.exp(-loss * step))}, {}
    )
    return made


def test_a_change_in_one_market_leaves_the_others_history():
    changed = history(np.where((MARKET == 4) & (DAY >= 10), 2 / 3, 1 / 3))
    (change,) = find_changes(changed, []).changes
    assert change.market == 4 and abs(change.day - 10) <= 2
    weights = discounted(changed, len(DAY), 1e9, [change])[1]
    np.testing.assert_array_equal(weights < 0.5, (MARKET == 4) & (change.day > DAY))
    assert not find_changes(changed, [(change, len(DAY))]).changes


def test_a_new_daily_profile_is_a_change_once_it_has_outlasted_a_weekend():
    def since(day):
        return find_changes(history(volume=1 + ((day <= DAY) & (HOUR < 8))), [])

    assert since(15).changes == [Change(15, None)]
    assert since(17).surprising and since(17).unsettled and not since(17).changes


def test_one_day_that_looks_usual_does_not_hide_a_new_profile():
    volume = 1 + ((DAY >= 14) & (DAY != 18) & (HOUR < 8))
    assert find_changes(history(volume=volume), []).changes == [Change(14, None)]


def test_noise_and_a_jump_in_volume_are_not_changes():
    signs = [find_changes(history(volume=1 + (DAY >= 12), seed=seed), []) for seed in range(40)]
    assert sum(bool(each.changes) for each in signs) <= 1
