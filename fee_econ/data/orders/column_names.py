"""What exports call their columns. A name only prompts a look at the values, or a proposal."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from fee_econ.data.orders.conditions import quoted_column, quoted_text
from fee_econ.data.reading.layout import fold
from fee_econ.data.reading.numerals import read_number

_ORDER = "order|invoice|transaction|receipt|trip|ride|booking|check|ticket|sale"
_UNDONE = "cancell?ed|void(ed)?|refunded|failed|returned|rejected|deleted"
_NUMBER = r"id|uuid|number|no\.?|nr|num|ref(erence)?|#"

_STATUS = re.compile(rf".*status|({_ORDER}|payment|delivery)?state")
_SUCCESS_FLAG = re.compile(rf"({_ORDER})?(is|was)?(success(ful)?|completed?|delivered)(flag)?")
_FAILURE_FLAG = re.compile(rf"({_ORDER})?(is|was)?({_UNDONE}|refund|test|fraud)(order|flag)?")
_FAILURE_TIME = re.compile(rf"({_UNDONE}|cancel(lation)?)(at|on|date|time)")
# Values of a status under which nothing was sold. A partial refund leaves a sale.
_FAILURE = re.compile(
    r"(?!partial).*(cancel|void|fail|refund|reject|declin|return|expire|abandon|unavailable|fraud"
    r"|unpaid|chargeback|error|denied|unsuccess|storn|annul|anulad).*|test"
)
_CUSTOMER = re.compile(
    rf"(customer|cust|user|client|buyer|member|visitor|rider)({_NUMBER}|key)|customer|user|uid"
)
_ARM = re.compile(
    r"(ab|test|exp(eriment)?|fee|price)?(arm|variant|variation|treatment|treated|bucket)(id|name)?"
    r"|(ab|test|exp(eriment)?|treatment)(group|cell)|ab(test)?|experiment"
)
_CONTROL = re.compile(r"^(control|ctrl|holdout|treatment)(group|arm|.)?$")
MONEY = re.compile("total|amount|gross|paid|price|basket|net|value|fare|gmv|charge|goods|revenue")
PLACES = "market|city|zone|region|store|shop|branch|location|area|borough|country|state|site|outlet"
PLACE = re.compile(PLACES)


def status_columns(header: Sequence[str]) -> dict[str, str]:
    """The columns that may tell whether an order went through, and the kind to read each as."""
    flags = (_STATUS, _SUCCESS_FLAG, _FAILURE_FLAG)
    kinds = {name: "key" for name in header if _FAILURE_TIME.fullmatch(fold(name))}
    return {n: "category" for n in header if any(f.fullmatch(fold(n)) for f in flags)} | kinds


def id_column(header: Sequence[str]) -> str | None:
    """The column most likely to hold each order's id."""
    patterns = [rf"order({_NUMBER})", rf"({_ORDER})({_NUMBER})", "order|invoice|receipt"]
    if any(fold(name).startswith("lineitem") for name in header):
        patterns.append("name")  # As Shopify exports it.
    for pattern in (*patterns, "id"):
        for name in header:
            if re.fullmatch(pattern, fold(name)):
                return name
    return None


def customer_column(header: Sequence[str]) -> str | None:
    """The column most likely to hold each customer's id."""
    return next((name for name in header if _CUSTOMER.fullmatch(fold(name))), None)


def names_arms(name: str, values: Iterable[object]) -> bool:
    """Whether a column's name or `values` are those of a test's arms."""
    held = {fold(str(value)) for value in values if value is not None}
    return bool(_ARM.fullmatch(fold(name))) or held == {"a", "b"} or any(map(_CONTROL.search, held))


def failures(column: str, counts: dict[str, int]) -> tuple[int, str]:
    """How many of a status column's values mark no sale, and a condition that leaves them out."""
    name = quoted_column(column)
    flags = {value: read_number(value, frozenset()).point for value in counts}
    for pattern, failed in ((_SUCCESS_FLAG, 0), (_FAILURE_FLAG, 1)):
        if pattern.fullmatch(fold(column)):
            count = sum(counts[value] for value, flag in flags.items() if flag == failed)
            return count, f"{name} != {str(bool(failed)).lower()}"
    bad = sorted(value for value in counts if _FAILURE.fullmatch(value.casefold()))
    listed = ", ".join(map(quoted_text, bad))
    test = f"not in ({listed})" if len(bad) > 1 else f"!= {listed}"
    return sum(map(counts.__getitem__, bad)), f"{name} {test}"
