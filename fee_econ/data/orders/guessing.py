"""The settings that a sample of a table's rows suggests."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import pandas as pd

from fee_econ.data.orders.column_names import (
    PLACES,
    customer_column,
    failures,
    id_column,
    names_arms,
    status_columns,
)
from fee_econ.data.orders.conditions import quoted_column

SAMPLE_ROWS = 5_000
_WORDS = {
    "fee": "fees?|surcharge|shipping|freight|delivery charge|service charge",
    "tax": "tax(es|s)?",
    "total": "total|gmv|paid|gross",
    "price": "price|amount|value|revenue",
    "base": "basket|sub ?total|goods|fare|base",
    "quantity": "quantity|qty|orders|trips|rides|sales|units|bought|converted|packs|count",
    "period": "year|period|week|day|time|t",
    "order time": "order(ed)?|created|purchased?|placed|pickup|(date)?time(stamp)?",
    "place": PLACES,
    "no amount": "is|has|id|rate|percent|pct|method|refunded|flag|free|waived|code|type|tier",
}
_MAX_TERMS, _MAX_MARKETS = 8, 500
# A usual value beyond this is an id or a timestamp, in any currency.
_NO_AMOUNT = 1e9


def _named(role: str, names: Iterable[str]) -> list[str]:
    def words(name: str) -> str:
        return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()

    found = [name for name in names if re.search(rf"\b({_WORDS[role]})\b", words(name))]
    # The word alone is a better sign than the word in a longer name.
    return sorted(found, key=lambda name: not re.fullmatch(_WORDS[role], words(name)))


def _varies(column: pd.Series) -> bool:
    """Whether a column may vary. The first rows of a longer table cannot show that it does not."""
    return column.nunique() > (len(column) < SAMPLE_ROWS)


def _is_filled(column: pd.Series) -> bool:
    return bool(column.notna().mean() > 0.5)


def _plausible(numbers: pd.DataFrame) -> list[str]:
    """The columns that could be money or counts. Blank or zero throughout is neither."""
    sizes = numbers.astype(float).abs()
    return [name for name in numbers if sizes[name].max() > 0 and sizes[name].median() < _NO_AMOUNT]


def _likeliest_first(names: Iterable[str], sample: pd.DataFrame) -> list[str]:
    return sorted(names, key=lambda n: (sample[n].nunique() == 1, not _is_filled(sample[n])))


def _sound(names: Iterable[str], sample: pd.DataFrame) -> list[str]:
    """Those of `names` that are filled in, vary and are not mostly negative."""
    filled = [name for name in names if _is_filled(sample[name]) and _varies(sample[name])]
    return _likeliest_first([name for name in filled if sample[name].median() >= 0], sample)


def _has_clock(times: pd.Series) -> bool:
    return times.dropna().dt.time.nunique() > 1


def _time(sample: pd.DataFrame) -> str | None:
    times = [name for name in sample if sample[name].dtype.kind == "M"]
    if usable := [name for name in times if _is_filled(sample[name]) and _varies(sample[name])]:
        best = max(
            usable,
            key=lambda n: (
                sample[n].nunique() > 1,
                _has_clock(sample[n]),
                bool(_named("order time", [n])),
                round(sample[n].notna().mean(), 1),
            ),
        )
        for name in sample.columns.drop(times) if not _has_clock(sample[best]) else ():
            clock = sample[name].dropna().astype(str).str.match(r"\d\d?:\d\d")
            if name.casefold() == "hour" or (len(clock) and clock.all()):
                return f"{best}+{name}"
        return best
    by_name = {name.casefold(): name for name in sample if _is_filled(sample[name])}
    for parts in ("year month day", "year month", "year quarter", "year week"):
        if set(parts.split()) <= by_name.keys():
            return "+".join(by_name[part] for part in parts.split())
    return next(iter(_sound(_named("period", sample.select_dtypes("number")), sample)), None)


def _amounts(sample: pd.DataFrame) -> dict[str, str]:
    """Two of the price, the fee and the base. Columns that add up are better proof than names."""
    numbers = sample.select_dtypes("number")
    names = [name for name in _plausible(numbers) if name not in _named("no amount", numbers)]
    fees = (_named("fee", names) or _named("tax", names))[:_MAX_TERMS]
    others = [name for name in names if name not in fees]
    bases, prices = _named("base", others), _named("price", others)
    totals = [name for name in _named("total", others) + prices if name not in bases]
    for total in totals[:_MAX_TERMS]:
        for base in [name for name in bases + prices if name != total][:_MAX_TERMS]:
            gap = (numbers[total] - numbers[base]).dropna()
            for parts in (parts for size in (1, 2, 3) for parts in combinations(fees, size)):
                charged = numbers.loc[gap.index, list(parts)].sum(axis=1)
                if ((gap - charged).abs() < 0.015).mean() > 0.9:
                    return {"price": total, "fee": "+".join(parts)}
    # A fee may be flat, or blank where none was charged, and one product has one base price.
    fees, bases = _likeliest_first(fees, numbers), _likeliest_first(bases, numbers)
    totals, bases = _sound(totals, numbers), [name for name in bases if _is_filled(numbers[name])]
    if wholes := [*totals, *bases]:
        # A fee above every total is in other units, such as cents, or is a code.
        most = numbers[wholes].max(axis=1)
        fees = [name for name in fees if numbers[name].abs().median() <= most.median()]
    if fees:
        # A column such as "paid" may be the fee that was paid, and not the order's total.
        totals.sort(key=lambda name: numbers[name].mean() <= numbers[fees[0]].mean() * 1.05)
    found = {"price": totals, "fee": fees, "base": bases}
    return dict([(role, names[0]) for role, names in found.items() if names][:2])


def _filter(sample: pd.DataFrame) -> str:
    tests = []
    for name, kind in status_columns(list(sample)).items():
        counts = sample[name].dropna().astype(str).value_counts().to_dict()
        count, test = failures(name, counts)
        if kind == "key":
            count, test = sum(counts.values()), f"{quoted_column(name)} is blank"
        tests += [test] if 0 < count < len(sample) else []
    return " and ".join(tests)


def _of_a_log(sample: pd.DataFrame, time: str) -> dict[str, Any]:
    first = sample[time if time in sample else time.split("+")[0]].dropna()
    dated = first.dtype.kind == "M"
    hourly = dated and (time not in sample or _has_clock(first))
    # Hours need some orders in each. Only a log that was seen whole shows that it has too few.
    if hourly and len(sample) < SAMPLE_ROWS:
        hourly = len(first) / first.dt.normalize().nunique() >= 48
    settings: dict[str, Any] = {"every": "1h" if hourly else "1d"}
    ids = id_column(list(sample))
    if ids and sample[ids].nunique() > 1 and sample[ids].dropna().duplicated().any():
        settings["order_id"] = ids
    if where := _filter(sample):
        settings["where"] = where
    return settings | ({"features": ["hour"]} if hourly else {})


def _of_a_test(sample: pd.DataFrame, settings: dict[str, Any]) -> dict[str, str]:
    """The customer, and an arm if customers of one place and hour are in different ones."""
    found = {"customer": name} if (name := customer_column(list(sample))) else {}
    places = [sample[name] for name in _named("place", sample)[:1]]
    if (time := settings.get("time")) in sample:
        places.append(
            sample[time].dt.floor("h") if sample[time].dtype.kind == "M" else sample[time]
        )
    for name, column in sample.items():
        if 1 < column.nunique() <= 12 and names_arms(str(name), column.dropna().unique()):
            mixed = not places or (column.groupby(places).nunique() > 1).mean() > 0.2
            return found | {"arm": str(name)} if mixed else found
    return found if "every" in settings else {}


def guess_settings(sample: pd.DataFrame) -> dict[str, Any]:
    """Keywords of `analyze`. Roles that no column seems to have are left out."""
    time, amounts = _time(sample), _amounts(sample)
    settings: dict[str, Any] = ({"time": time} if time else {}) | amounts
    used = {part for name in settings.values() for part in (name, *name.split("+"))}
    counts = _named("quantity", _plausible(sample.select_dtypes("number")))
    counts = [name for name in _sound(counts, sample) if name not in used]
    dates = [sample[name] for name in used if name in sample and sample[name].dtype.kind == "M"]
    stamped = any(times.dt.minute.nunique() > 4 for times in dates)
    if time and dates and (stamped or id_column(list(sample)) or not counts):
        settings |= _of_a_log(sample, time)
    elif counts:
        settings["quantity"] = counts[0]
        if amounts.keys() == {"price"} and sample[counts[0]].isin([0, 1]).all():
            settings["fee"] = amounts["price"]
    settings |= _of_a_test(sample, settings)
    statuses = settings.get("where", "") + settings.get("arm", "")
    for name in sorted(_named("place", sample), key=lambda name: len(name.split())):
        levels = sample[name].dropna()
        coded = levels.dtype.kind == "O" or (levels.dtype.kind in "if" and not (levels % 1).any())
        few = 1 < levels.nunique() <= min(_MAX_MARKETS, len(sample) / 2)
        if coded and few and _is_filled(sample[name]) and name not in used and name not in statuses:
            return settings | {"by": [name]}
    return settings
