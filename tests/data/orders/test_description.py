import shlex

import numpy as np
import pandas as pd
import pytest

from fee_econ.data import ReadOptions, simulate_orders
from fee_econ.data.orders.description import describe_columns
from fee_econ.data.orders.market_data import read_market
from fee_econ.errors import DataError


def test_the_guess_for_a_shop_s_export_reads_it_rightly(tmp_path):
    log = simulate_orders(days=8)
    export = pd.DataFrame(
        {
            "Order No": log.index,
            "Paid at": log["ordered_at"].dt.date,
            "Created at": log["ordered_at"].dt.strftime("%d/%m/%Y %H:%M"),
            "Order Status": np.where(log.index % 10, "Complete", "Cancelled"),
            "Subtotal": log["basket"],
            "Shipping": 1.5,
            "Service Fee": (log["service_fee"] - 1.5).round(2),
            "Total": log["total"],
            "Store": log["city"],
        }
    )
    export.loc[export.index.repeat(1 + log.index % 2)].to_csv(path := tmp_path / "my shop.csv")
    described = describe_columns(path)
    assert shlex.split(described.command(path))[2:] == [
        *(str(path), "--time", "Created at", "--price", "Total", "--fee", "Shipping+Service Fee"),
        *("--every", "1h", "--order-id", "Order No", "--where", "`Order Status` != 'Cancelled'"),
        *("--features", "hour", "--by", "Store"),
    ]
    data = read_market(path, **described.settings)
    assert data.paid.quantities.sum() == (log.index % 10 > 0).sum()
    columns = described.columns.set_index("column")
    assert list(columns.loc["Shipping"]) == ["numbers", 0, 1, "1.5", "fee"]
    assert "Created at" in repr(described)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (
            "year,month,fare,city_fee,trips\n2020,1,9,0.5,70\n2020,2,9,1.5,60\n",
            "--time year+month --fee city_fee --base fare --quantity trips",
        ),
        ("price,bought\n2,1\n4,0\n", "--price price --quantity bought --fee price"),
        (
            "ts,total,fee\n1710000000,9,1\n1710000500,8,1\n",
            "--time ts --price total --fee fee --every 1d",
        ),
        (
            "fee,paid,price,expected_orders,quantity\n1,1,9,4.5,4\n2,2,12,3.5,3\n",
            "--price price --fee fee --quantity quantity",
        ),
        ("a,b\n1,x\n2,y\n", "--price COLUMN --fee COLUMN --quantity COLUMN"),
    ],
)
def test_other_shapes(write, text, flags):
    assert describe_columns(write(text)).command() == f"fee-econ analyze FILE {flags}"


def test_options_are_passed_on_and_names_stay_text(write):
    described = describe_columns(write("<b>,fee\n1,2\n3,4\n"), ReadOptions(day_first=False))
    assert "--month-first" in described.command()
    assert "<b>" not in described._repr_html_()
    with pytest.raises(DataError, match="holds no rows"):
        describe_columns(write("a,b\n"))


def _shop(**columns):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2031-03-03") + pd.to_timedelta(np.sort(rng.integers(9**6, size=300)), "s")
    fees = rng.choice([1.0, 2.0, 3.0], 300)
    sound = {"when": times, "zone_surcharge": fees, "amount": fees + rng.integers(9, 50, 300)}
    return pd.DataFrame(columns | sound)


@pytest.mark.parametrize(
    "decoy",
    [
        {"fee": np.nan},
        {"fee": 0.0},
        {"fee": 2.0},
        {"fee": [1.0, 2.0, *[np.nan] * 298]},
        {"fee": [100, 200, 300] * 100},
        {"free_shipping": [0, 1] * 150},
        {"total": np.nan},
        {"total": 99.0},
        {"total": np.arange(300) + 10**12},
        {"total": -np.arange(300.0)},
        {"created_at": pd.Timestamp("2031-04-01 06:00")},
        {"created_at": [*pd.date_range("2031-03-03", periods=9, freq="77min"), *[pd.NaT] * 291]},
        {"order_id": 0},
        {"city": ["York", "Hull", *[None] * 298]},
        {"status": "cancelled"},
    ],
)
def test_a_blank_constant_or_absurd_column_changes_no_proposal(decoy):
    expected = describe_columns(_shop()).settings
    assert (expected["time"], expected["fee"]) == ("when", "zone_surcharge")
    assert describe_columns(_shop(**decoy)).settings == expected


def test_a_flat_fee_is_proposed_before_a_blank_one_and_a_blank_one_never():
    flat = _shop(app_fee=np.nan).assign(zone_surcharge=2.0)
    assert describe_columns(flat).settings["fee"] == "zone_surcharge"
    assert describe_columns(flat.drop(columns="zone_surcharge")).missing == ("fee",)
