import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from fee_econ.data import read_panel
from fee_econ.data.orders.conditions import Condition, quoted_column, quoted_text
from fee_econ.data.orders.market_data import read_market
from fee_econ.errors import DataError, SettingError

TABLE = """row,price,fee,State,Payment Method,ok,tip,placed,cancelled_at,zip
0,10,1,Completed,Cash,TRUE,0,2024-03-01 09:00,,02134
1,20,2,VOIDED ,Card,FALSE,2.5,2024-03-01 23:30,2024-03-02 08:00,02134
2,30,3,,Gift card,TRUE,,2024-03-02 00:00,,10001
3,40,4,Won't ship,Card,,50,2024-03-31 18:00,,10001
"""
ROLES = {"price": "price", "fee": "fee", "quantity": "row", "instruments": []}


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("State != 'Voided'", [0, 2, 3]),
        ('state = "completed"', [0]),
        ("State == “Completed”", [0]),
        ("State == 'Won''t ship'", [3]),
        ("State not in ('Voided', \"Won't ship\")", [0, 2]),
        ("State in ['Completed', '']", [0, 2]),
        ("State is blank", [2]),
        ("cancelled_at IS NULL", [0, 2, 3]),
        ("tip is not blank and tip < 3", [0, 1]),
        ("Payment Method contains 'card'", [1, 2, 3]),
        ("`Payment Method` not contains 'gift'", [0, 1, 3]),
        ("ok", [0, 2]),
        ("not ok", [1, 3]),
        ("ok == false", [1]),
        ("ok != 'FALSE'", [0, 2, 3]),
        ("tip > price", [3]),
        ("tip >= -1e1", [0, 1, 3]),
        ("price == '20'", [1]),
        ("zip == '02134'", [0, 1]),
        ("zip == 10001", [2, 3]),
        ("price < 15 or price > 25 and fee <> 3", [0, 3]),
        ("(price < 15 | price > 25) & !(fee = 4)", [0, 2]),
        ("placed == '2024-03-01'", [0, 1]),
        ("placed > 2024-03-01 and placed <= '2024-03-31'", [2, 3]),
        ("placed >= '2024-03-01 23:30'", [1, 2, 3]),
    ],
)
def test_what_passes(write, where, rows):
    panel = read_panel(write(TABLE), **ROLES, where=where)
    assert list(panel.quantities) == rows
    assert panel.ledger.steps[1] == (f"where {where}", 4 - len(rows), len(rows))


@pytest.mark.parametrize(
    "where",
    [
        "",
        "price >",
        "price > 1 fee",
        "(price > 1",
        "State == 'open",
        "price + fee > 3",
        "State in 'a'",
        "State is good",
        "placed > '01/03/2024'",
        "__import__('os').getcwd()",
        "price > 1; DROP TABLE t",
        "(" * 2000 + "ok" + ")" * 2000,
    ],
    ids=lambda where: where[:30],
)
def test_bad_syntax_is_refused_before_any_file_is_opened(where):
    with pytest.raises(SettingError, match="--where"):
        read_panel("absent.csv", **ROLES, where=where)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("State != Voided", "put it in quotes: 'Voided'"),
        ("Stat == 'x'", "Did you mean 'State'"),
        ("State > 3", "'State' holds text"),
        ("price == 'cheap'", "'price' holds numbers"),
        ("price > 99", r"No rows are left \(where price > 99: 4"),
    ],
)
def test_a_condition_that_does_not_fit_the_file(write, where, message):
    with pytest.raises(DataError, match=message):
        read_panel(write(TABLE), **ROLES, where=where)


def test_a_value_that_never_occurs_is_noticed(write):
    (notice,) = read_market(write(TABLE), **ROLES, where="State != 'Void'").notices
    assert notice.kind == "unmatched_value"
    assert "Did you mean 'VOIDED'" in notice.message


@pytest.mark.slow
@given(st.text(min_size=1).filter(lambda name: "`" not in name), st.text("ab'\" ;-()", min_size=1))
def test_any_name_and_value_can_be_quoted(name, value):
    (test,) = Condition(f"{quoted_column(name)} == {quoted_text(value)}").comparisons
    assert (test.column, test.value) == (name, value)


TESTS = st.tuples(
    st.sampled_from("ab"), st.sampled_from(["<", "<=", "==", "!=", ">"]), st.integers(0, 3)
)
CONDITIONS = st.recursive(
    TESTS.map(lambda test: "{} {} {}".format(*test)),
    lambda inner: (
        inner.map("not ({})".format)
        | st.tuples(inner, st.sampled_from([" and ", " or "]), inner).map("".join)
    ),
    max_leaves=6,
)


@given(CONDITIONS)
def test_it_agrees_with_pandas(where):
    frame = pd.DataFrame(
        np.random.default_rng(0).choice([0, 1, 2, 3, np.nan], (40, 2)), None, [*"ab"]
    )
    passed = Condition(where).holds({name: frame[name].to_numpy() for name in frame})
    assert list(passed) == list(frame.eval(where))


LONG = 1234567890123456000


def _kept(table, where):
    return read_market(table, where=where, **ROLES).paid


def _buyers(ids):
    return pd.DataFrame({"row": range(len(ids)), "price": 10.0, "fee": 1.0, "buyer": ids})


@pytest.mark.parametrize("stored", ["int64", "Int64", "uint64", "str", "csv"])
@pytest.mark.parametrize(
    ("where", "rows"),
    [
        (f"buyer == {LONG + 1}", [1]),
        (f"buyer == '{LONG + 1}'", [1]),
        (f"buyer != {LONG + 1}", [0, 2, 3]),
        (f"buyer > {LONG + 1}", [2]),
        (f"buyer in (7, {LONG}, '{LONG + 2}')", [0, 2, 3]),
    ],
)
def test_long_ids_are_compared_digit_for_digit(write, stored, where, rows):
    table = _buyers([LONG, LONG + 1, LONG + 2, 7])
    table = write(table.to_csv()) if stored == "csv" else table.astype({"buyer": stored})
    assert list(_kept(table, where).quantities) == rows


@pytest.mark.parametrize("ids", [[float(LONG), 7.0], ["1.23457E+18", "7"]])
def test_a_long_id_is_not_looked_for_among_rounded_ones(ids):
    with pytest.raises(DataError, match="rounded"):
        _kept(_buyers(ids), f"buyer != {LONG + 1}")


@pytest.mark.parametrize("spell", [str, "'C{}'".format])
def test_a_long_list_is_one_look_up_and_stays_out_of_the_ledger(spell):
    table = _buyers([spell(n).strip("'") for n in range(9000, 9020)])
    where = f"buyer not in ({', '.join(map(spell, range(9005, 14005, 2)))}) and row < 8"
    panel = _kept(table, where)
    assert list(panel.quantities) == [0, 1, 2, 3, 4, 6]
    assert "not in (2,500 values) and row < 8" in str(panel.ledger)
    assert "9005" not in str(panel.ledger) and len(panel.ledger.notes) <= 1
