"""`fee-econ policy` on flawed logs, and on the days when clocks change."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fee_econ as fe
from fee_econ.cli import main
from fee_econ.online.models.reports import hashed, second_column

ZONE = "America/New_York"
AMOUNTS = "--price total --fee fee"


class Shop:
    """A policy run from the command line, in a shop whose best fee is 5."""

    def __init__(self, capsys):
        self._capsys, self.rng = capsys, np.random.default_rng(0)

    def run(self, line, code=0):
        assert main(["policy", *line.split()]) == code
        return "".join(self._capsys.readouterr())

    def start(self, flags=f"--order-id id {AMOUNTS}", markets="North South"):
        return self.run(
            "start s.policy --min-fee 1 --max-fee 9 --initial-fee 3 --time at --by city "
            f"--markets {markets} {flags}"
        )

    def fees(self, day, flags=""):
        self.said = self.run(f"fees s.policy --date {day} --out fees.csv {flags}")
        return pd.read_csv("fees.csv", parse_dates=["at"], dtype={"city": str})

    def orders(self, fees, rate=30):
        counts = self.rng.poisson(rate * np.exp(-0.2 * (fees["posted_fee"] - 3)))
        log = fees.loc[fees.index.repeat(counts)].rename(columns={"posted_fee": "fee"})
        log["at"] += pd.to_timedelta(self.rng.integers(3600, size=len(log)), unit="s").to_numpy()
        log["total"] = (log["fee"] + self.rng.gamma(9, 3, len(log))).round(2)
        log["id"] = [f"A{number}" for number in self.rng.integers(10**14, size=len(log))]
        return log.sort_values("at", ignore_index=True)

    def observe(self, log, flags="", code=0):
        log.to_csv("log.csv", index=False)
        return self.run(f"observe s.policy log.csv {flags}", code)

    @property
    def policy(self):
        return fe.load_policy("s.policy")

    def holds(self, log):
        """Whether the policy's outcomes are those of this log."""
        rounds = self.policy.audit_log.to_frame().query("quantity > 0").set_index(["at", "city"])
        hours = log.groupby([log["at"].dt.floor("h"), "city"])
        expected = hours.agg(
            quantity=("fee", "size"), paid=("fee", "mean"), price=("total", "mean")
        )
        found = rounds.sort_index()[list(expected)]
        return found.shape == expected.shape and np.allclose(found, expected)


@pytest.fixture
def shop(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shop(capsys)


def altered(log, row, **values):
    log = log.copy()
    log.loc[row, list(values)] = list(values.values())
    return log


@pytest.mark.parametrize("ids", ["", "--order-id id"])
@pytest.mark.parametrize("amount", [300, 35_000, 1e9])
def test_an_absurd_fee_is_named_and_its_correction_counted(shop, ids, amount):
    shop.start(f"{ids} {AMOUNTS}")
    log = shop.orders(shop.fees("2025-05-05"))
    said = shop.observe(altered(log, 100, fee=amount, total=amount + 20))
    assert "1 left out" in said and "--keep-outliers" in said and shop.holds(log.drop(100))
    shop.observe(log)
    assert shop.holds(log)


def test_a_log_of_one_order_is_judged_by_the_posted_fee(shop):
    shop.start()
    log = shop.orders(shop.fees("2025-05-05"))
    assert "35,000" in shop.observe(altered(log[:1], 0, fee=35_000, total=35_020))
    assert shop.policy.orders == 0
    shop.observe(altered(log, 0, fee=35_000, total=35_020), "--keep-outliers")
    assert shop.policy.orders == len(log)


def test_a_corrected_order_replaces_the_one_counted(shop):
    shop.start()
    log = shop.orders(shop.fees("2025-05-05"))
    shop.observe(altered(log, 100, total=400))
    assert "0 orders counted; 1 corrected" in shop.observe(log[100:101])
    assert shop.holds(log)


def test_a_correction_reaches_the_next_fees(shop):
    shop.start()
    log = shop.orders(shop.fees("2025-05-05"))
    shutil.copy("s.policy", "start")
    best = []
    for first in (log, pd.concat([log, log.query("fee > 3").assign(id=lambda d: d["id"] + "x")])):
        shutil.copy("start", "s.policy")
        shop.observe(first)
        shop.fees("2025-05-06")
        shop.observe(log, "--complete")
        shop.fees("2025-05-07")
        best.append(shop.policy.pending["greedy"].to_numpy().reshape(2, -1).mean(axis=1))
    assert best[1][0] > best[0][0] + 0.1 and best[1][1] == pytest.approx(best[0][1], abs=0.03)


@pytest.mark.parametrize("ids", ["", "--order-id id"])
def test_a_complete_log_replaces_the_days_of_its_markets(shop, ids):
    shop.start(f"{ids} {AMOUNTS}")
    log = shop.orders(shop.fees("2025-05-05"))
    shop.observe(log)
    cancelled = log.query("city == 'North'").index[::10]
    said = shop.observe(log.drop(cancelled).query("city == 'North'"), "--complete")
    assert f"{len(cancelled)} of the earlier count withdrawn" in said
    assert shop.holds(log.drop(cancelled))


@pytest.mark.parametrize("typo", ["2052-05-05", "2015-05-05"])
def test_a_mistyped_date_costs_no_orders(shop, typo):
    shop.start()
    log = shop.orders(shop.fees("2025-05-05"))
    shop.fees(typo)
    assert "Check the date" in shop.said
    for part in (log[::2], log[1::2], log):
        shop.observe(part)
    assert shop.holds(log)


@pytest.mark.parametrize("flags", ["", "--complete"])
def test_one_order_past_midnight_is_not_a_day(shop, flags):
    shop.start()
    log, next_day = (shop.orders(shop.fees(day)) for day in ("2025-05-05", "2025-05-06"))
    stray = altered(next_day[:1], 0, fee=4.0)
    assert f"{len(log):,} orders counted; 1 kept" in shop.observe(pd.concat([log, stray]), flags)
    assert shop.holds(log) and len(shop.policy.pending) == 48
    shop.observe(next_day[1:])
    assert shop.holds(pd.concat([log, stray, next_day[1:]]))


@pytest.mark.parametrize("later", ["10min", "5h", "2D"])
def test_a_log_exported_again_with_other_times_counts_once(shop, later):
    shop.start()
    log = shop.orders(shop.fees("2025-05-05"))
    shop.fees("2025-05-06"), shop.fees("2025-05-07")
    shop.observe(log)
    said = shop.observe(log.assign(at=log["at"] + pd.Timedelta(later)))
    assert f"0 orders counted; {len(log):,} counted before" in said and shop.holds(log)


def test_the_fee_tells_which_of_two_times_was_right(shop):
    shop.start()
    fees = shop.fees("2025-05-05")
    log = shop.orders(fees)
    hours = fees.query("city == 'North'").set_index("at")["posted_fee"]
    row = log.query("city == 'North'").index[0]
    shop.observe(altered(log, row, at=hours.index[hours != log["fee"][row]][0]))
    assert "1 corrected" in shop.observe(log) and shop.holds(log)


@pytest.mark.parametrize("basket", [None, 20])
def test_receipt_numbers_may_start_again_each_day(shop, basket):
    shop.start()
    logs = [shop.orders(shop.fees(f"2025-05-0{day}")) for day in (5, 6)]
    for log in logs:
        log["id"] = log.groupby("city").cumcount()
        log["total"] = log["fee"] + basket if basket else log["total"]
        for _, market in log.groupby("city"):
            shop.observe(market)
    assert shop.holds(pd.concat(logs))


@pytest.mark.parametrize("stuck", [3.0, 3.75, 0.0])
def test_a_market_that_never_posts_its_fees_is_named_and_left_out(shop, stuck):
    shop.start(markets="North South East")
    fees = shop.fees("2025-05-05")
    log = shop.orders(
        fees.assign(posted_fee=fees["posted_fee"].mask(fees["city"] == "East", stuck))
    )
    assert "2025-05-05 in 'East'" in shop.observe(log, "--complete", code=1)
    assert shop.holds(log.query("city != 'East'")) and len(shop.policy.pending) == 24


def test_members_and_surcharges_in_small_markets_are_no_fault(shop):
    shop.start(markets=" ".join(f"m{number}" for number in range(100)))
    log = shop.orders(shop.fees("2025-05-05"), rate=0.3)
    chance = shop.rng.random(len(log))
    shop.observe(log.assign(fee=np.select([chance < 0.4, chance > 0.9], [0, 7], log["fee"])))
    assert shop.policy.orders == len(log)


def test_hours_that_a_log_lacks_are_not_zeros(shop):
    shop.start()
    shop.observe(shop.orders(shop.fees("2025-05-05")))
    log = shop.orders(shop.fees("2025-05-06"))
    said = shop.observe(log[~(log["at"].dt.hour.between(12, 14) & (log["city"] == "South"))])
    assert "2025-05-06 12:00 in 'South'" in said and len(shop.policy.pending) == 3


def test_a_market_is_the_same_in_any_letter_case(shop):
    shop.start(markets="North South NORTH")
    first = shop.orders(shop.fees("2025-05-05"))
    fees = shop.fees("2025-05-06", "--markets north South")
    assert set(fees["city"]) == {"north", "South"}
    log = pd.concat([first, shop.orders(fees.assign(city=fees["city"].str.title()))])
    shop.observe(log.assign(city=log["city"].str.upper()))
    assert shop.holds(log)


def test_the_file_of_fees_is_a_calendar_though_names_are_escaped(shop):
    shop.start(markets="@Home +44")
    fees = shop.fees("2025-05-05")
    assert set(fees["city"]) == {"'@Home", "'+44"}
    log = shop.orders(fees.assign(city=fees["city"].str[1:]))
    panel = fe.aggregate(log, "at", "total", "fee", by="city", calendar="fees.csv")
    assert panel.quantities.sum() == len(log)
    shop.observe(log)
    assert shop.holds(log)


@pytest.mark.parametrize("every", ["30min", "1h", "2h"])
@pytest.mark.parametrize("day", ["2025-03-09", "2025-11-02"])
def test_the_days_on_which_clocks_change(shop, day, every):
    shop.start(f"--timezone {ZONE} --every {every} {AMOUNTS}")
    fees = shop.fees(day)
    end = pd.Timestamp(day) + pd.Timedelta(days=1)
    times = pd.date_range(day, end, freq="5min", tz=ZONE, inclusive="left")
    log = pd.DataFrame({"zoned": times, "at": times.tz_localize(None).floor(every), "total": 30})
    log = log.merge(fees).rename(columns={"posted_fee": "fee"})
    log["at"] = log.pop("zoned")
    options = fe.ReadOptions(timezone=ZONE)
    panel = fe.aggregate(
        log, "at", "total", "fee", every=every, by="city", calendar="fees.csv", options=options
    )
    assert panel.quantities.sum() == len(log) == 2 * len(times)
    np.testing.assert_allclose(panel.fees, panel.paid_fees)

    shop.observe(log.assign(at=log["at"].dt.tz_localize(None)).sort_values("at"))
    assert shop.policy.orders == len(log)
    fees[["at", "city"]].to_csv("features.csv", index=False)
    shop.run("fees s.policy --features features.csv --out again.csv")
    assert Path("again.csv").read_text() == Path("fees.csv").read_text()


def test_features_with_offsets_give_the_repeated_hour_one_fee(shop):
    shop.start(f"--timezone {ZONE}", markets="North")
    times = pd.date_range("2025-11-02", periods=25, freq="h", tz=ZONE)
    pd.DataFrame({"at": times, "city": "North"}).to_csv("features.csv", index=False)
    assert "24 fees" in shop.run("fees s.policy --features features.csv --out fees.csv")


def test_a_hold_out_by_customer_follows_the_rule_that_start_prints(shop):
    said = shop.start(f"--order-id id {AMOUNTS} --customer who --holdout 0.25")
    assert "'policy-0:ID' are below 40000000" in said
    log = shop.orders(shop.fees("2025-05-05"))
    log["who"] = [f"{n}@example.org" if n else None for n in shop.rng.integers(500, size=len(log))]
    digests = [hashlib.sha256(f"policy-0:{who}".encode()).hexdigest() for who in log["who"]]
    held = (pd.Series(digests) < "40000000") & log["who"].notna()
    assert "Held-out customers must pay" in shop.observe(log, code=1)
    log["fee"] = log["fee"].mask(held, 3.0)
    for flags in ("", "--complete"):
        assert "withdrawn" not in shop.observe(log, flags)
    report = json.loads(shop.run("report s.policy --json"))
    assert report["orders"] == len(log) and shop.holds(log[~held])
    gain = log["fee"][~held & log["who"].notna()].sum() - 3 * log["fee"][held].sum()
    assert report["earnings"]["gain"] == pytest.approx(gain) and report["earnings"]["lasting"]
    assert b"example" not in Path("s.policy").read_bytes()


def test_a_hold_out_of_periods_says_that_its_gain_may_not_last(shop):
    shop.start("--holdout 0.25")
    earned = json.loads(shop.run("report s.policy --json"))["earnings"]
    assert earned.keys() > {"gain", "low", "high", "baseline", "rounds", "held_out", "level"}
    assert earned["lasting"] is False and "not a lasting gain" in earned["notes"][0]
    assert "not a lasting gain" in shop.run("report s.policy")


def test_no_id_can_be_read_in_the_state(shop):
    shop.start()
    log = shop.orders(shop.fees("2025-05-05"))[:20]
    ids = 987_654_321_000 + np.arange(20)
    shop.observe(log.assign(id=ids))
    state = Path("s.policy").read_bytes()
    assert json.loads(shop.run("report s.policy --json"))["orders"] == 20
    assert not any(str(n).encode() in state or n.tobytes()[:5] in state for n in ids)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**63 - 1), st.integers(0, 2**64 - 1))
def test_the_keys_of_format_1_give_back_their_ids(round_, id_):
    rounds, ids = np.array([round_]), np.array([id_], np.uint64)
    assert second_column(hashed(rounds, ids), rounds) == ids
