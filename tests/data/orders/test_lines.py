"""Logs with one row a line of an order."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings, strategies as st
from pandas.testing import assert_frame_equal

from fee_econ.data import ReadOptions, aggregate, simulate_orders
from fee_econ.data.reading import tables
from fee_econ.data.reading.chunks import Chunk
from fee_econ.data.reading.keys import KeyParser
from fee_econ.errors import DataError, SettingError

ROLES = {"time": "ordered_at", "base": "basket", "fee": "service_fee", "features": "city"}
ORDERS = (
    simulate_orders(days=1).drop(columns="total").assign(id=lambda log: log.index, state="Paid")
)
EXPECTED = aggregate(ORDERS, **ROLES).frame


def split_into_lines(orders, rng, basket="split", service_fee="repeated", sparse=False):
    """With `sparse`, later lines hold nothing but the id and the amounts."""
    lines = orders.loc[orders.index.repeat(rng.integers(1, 4, len(orders)))]
    later = lines.index.duplicated()
    for name, layout in (("basket", basket), ("service_fee", service_fee)):
        if layout in ("split", "even"):
            parts = pd.Series(
                rng.uniform(1, 2 if layout == "split" else 1, len(lines)), lines.index
            )
            lines = lines.assign(
                **{name: lines[name] * parts / parts.groupby(level=0).transform("sum")}
            )
        elif layout != "repeated":
            lines = lines.assign(
                **{name: lines[name].mask(later, {"first": np.nan, "zeros": 0}[layout])}
            )
    if sparse:
        lines = lines.assign(**{n: lines[n].mask(later) for n in ("ordered_at", "city", "state")})
    return lines.reset_index(drop=True)


def merged(log, **arguments):
    return aggregate(log, **(ROLES | {"order_id": "id"} | arguments))


LAYOUTS = st.sampled_from(["repeated", "first", "zeros", "split", "even"])


# Shrinking would take minutes, and a case is only a few choices as it is.
@pytest.mark.slow
@settings(phases=[Phase.generate])
@given(
    seed=st.integers(0, 999),
    layouts=st.tuples(LAYOUTS, LAYOUTS),
    sparse=st.booleans(),
    shuffled=st.booleans(),
    text_ids=st.booleans(),
    refunds_share_ids=st.booleans(),
    batch_rows=st.sampled_from([150, 10_000]),
)
def test_a_log_keeps_its_panel_when_split_into_lines_and_given_voids_and_refunds(
    seed, layouts, sparse, shuffled, text_ids, refunds_share_ids, batch_rows
):
    rng = np.random.default_rng(seed)
    voids = ORDERS.sample(30, random_state=seed).assign(id=range(1000, 1030), state="Voided")
    refunds = ORDERS.sample(20, random_state=seed + 1)
    refunds = refunds.assign(
        id=refunds["id"] + (0 if refunds_share_ids else 2000),
        ordered_at=refunds["ordered_at"] + pd.Timedelta(days=3),
        basket=-refunds["basket"],
        service_fee=-refunds["service_fee"],
    )
    orders = pd.concat([ORDERS, voids], ignore_index=True)
    lines = pd.concat([split_into_lines(orders, rng, *layouts, sparse), refunds], ignore_index=True)
    lines = lines.sample(frac=1, random_state=seed) if shuffled else lines
    lines = lines.assign(id="#A-" + lines["id"].astype(str)) if text_ids else lines
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "BATCH_ROWS", batch_rows)
        panel = merged(lines, where="state != 'Voided'")
    assert_frame_equal(panel.frame, EXPECTED, check_dtype=False)
    read, voided, refunded, merging, _ = panel.ledger.steps
    assert (read.remaining, refunded.removed, merging.remaining) == (len(lines), 20, len(ORDERS))
    assert voided.removed >= 30


def test_the_ledger_says_which_layout_was_found():
    lines = split_into_lines(ORDERS, np.random.default_rng(0), "split", "first")
    notes = " ".join(merged(lines).ledger.notes)
    assert "'basket' is split over the lines" in notes
    assert "'service_fee' is given on one line" in notes


def test_even_shares_in_whole_cents_are_added_up():
    lines = ORDERS.loc[ORDERS.index.repeat(2)]
    cents = (100 * lines["basket"]).round()
    lines["basket"] = np.where(lines.index.duplicated(), cents // 2, cents - cents // 2) / 100
    assert_frame_equal(merged(lines).frame, EXPECTED)


def test_an_open_layout_is_asked_about_and_can_be_given():
    rng = np.random.default_rng(0)
    like_items = split_into_lines(ORDERS[::2], rng, "even")
    lines = pd.concat([like_items, split_into_lines(ORDERS[1::2], rng, "split")])
    with pytest.raises(DataError, match="--lines basket=repeated .* --lines basket=split"):
        merged(lines)
    for given_as in ("Basket=split", {"basket": "split"}, "basket=split, service_fee=repeated"):
        assert_frame_equal(merged(lines, lines=given_as).frame, EXPECTED)
    with pytest.raises(SettingError, match="'total', which is not an amount"):
        merged(lines, lines="total=split")


def test_an_equal_fee_inside_split_prices_is_asked_about():
    lines = ORDERS.loc[ORDERS.index.repeat(2)]
    lines = lines.assign(total=lines["basket"] * np.tile([0.3, 0.7], len(ORDERS)))
    with pytest.raises(DataError, match="'service_fee' is the same on every line"):
        merged(lines, base=None, price="total")


def test_a_filter_on_items_keeps_the_order_s_fee():
    lines = split_into_lines(ORDERS, np.random.default_rng(0), "split", "first")
    first_of_many = lines["id"].duplicated(keep=False) & ~lines["id"].duplicated()
    panel = merged(lines.assign(gift=first_of_many), where="not gift")
    assert np.allclose(panel.fees, EXPECTED["service_fee"])
    assert panel.quantities @ panel.values("basket") == pytest.approx(
        lines["basket"][~first_of_many].sum()
    )


def test_ids_that_are_used_again():
    tills = ORDERS.assign(id=ORDERS.groupby("city").cumcount())
    with pytest.raises(DataError, match=r"used again.*--order-id id\+city"):
        merged(tills, by="city")
    assert_frame_equal(merged(tills, order_id="id+city").frame, EXPECTED)
    with pytest.raises(DataError, match="over 12 hours apart"):
        merged(ORDERS.assign(id=ORDERS.index % 200))


def test_lines_with_no_id_are_orders_and_rounded_ids_are_refused():
    panel = merged(ORDERS.assign(id=ORDERS["id"].mask(ORDERS.index % 3 > 0))[::-1])
    assert_frame_equal(panel.frame, EXPECTED)
    assert "lines have no 'id'" in " ".join(panel.ledger.notes)
    for rounded in ("1.23457E+11", 1e18):
        with pytest.raises(DataError, match="has been rounded"):
            merged(ORDERS.assign(id=rounded))


def test_a_filter_that_leaves_nothing():
    with pytest.raises(DataError, match="No rows are left"):
        merged(ORDERS, where="state == 'Lost'")


def test_different_ids_get_different_keys():
    ids = [f"{a:08x}{'-' * (a % 3)}{b:08x}" for a in range(300) for b in range(300)]
    ids += ["7", "07", "7a", "é", "a", "a\0"]
    chunk = Chunk(pa.array([*ids, " a ", "7.0", "", "N/A", None]), "id", "t", None, (0, 0))
    keys = KeyParser(ReadOptions()).parse(chunk)
    assert len(set(keys[: len(ids)]) - {0}) == len(ids)
    assert list(keys[len(ids) :]) == [keys[ids.index("a")], keys[ids.index("7")], 0, 0, 0]
