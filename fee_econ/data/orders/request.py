"""What a caller asks of the reader, checked before any file is opened."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import Any

from fee_econ.columns import as_names
from fee_econ.data.orders.conditions import Condition
from fee_econ.data.orders.periods import Period
from fee_econ.data.reading.options import ReadOptions
from fee_econ.errors import SettingError, both_ways, require_choice

Names = str | Iterable[str]
LAYOUTS = ("repeated", "first", "split")
EVERY_AMOUNT = ""


class Request:
    """The arguments of `aggregate` and `read_panel`. `every` or `quantity` tells which is meant.

    Raises
    ------
    SettingError
        For arguments that are malformed or that do not go together.
    """

    fewest_amounts = 2

    def __init__(
        self,
        *,
        time: str | None = None,
        price: str | None = None,
        fee: str | None = None,
        base: str | None = None,
        every: str | dt.timedelta | None = None,
        quantity: str | None = None,
        by: Names | None = (),
        features: Names | None = (),
        categorical: Names | None = (),
        instruments: Names | None = None,
        cluster: Names | None = None,
        absorb: Names | None = (),
        keep: Names | None = (),
        keep_empty: bool | None = False,
        options: ReadOptions | None = None,
        simulated: bool | None = False,
        calendar: Any = None,
        posted: str | bool | None = None,
        exposure: str | None = None,
        where: str | None = None,
        order_id: str | None = None,
        lines: str | Mapping[str, str] | None = None,
        blank_fee: str | None = None,
        keep_refunds: bool | None = False,
        join: Any = None,
        on: str | None = None,
        keep_outliers: bool | None = False,
    ) -> None:
        self.time, self.quantity = time, quantity
        # Whoever adds --base for the column of --price says that it is not the whole price.
        self.price = None if fee is not None and price == base else price
        self.fee, self.base = fee, base
        self.period = None if every is None else Period.parse(every)
        self.by, self.categorical, self.clusters = map(as_names, (by, categorical, cluster))
        self.absorb, self.keep = as_names(absorb), as_names(keep)
        controls = as_names([*as_names(features), *self.categorical])
        self.features = tuple(name for name in controls if name not in self.absorb)
        self.instruments = None if instruments is None else as_names(instruments)
        self.keep_empty, self.simulated = bool(keep_empty), bool(simulated)
        self.options = options or ReadOptions()
        self.calendar, self.exposure = calendar, exposure
        self.posted = None if isinstance(posted, bool) else posted
        self.wants_posted = calendar is not None or bool(posted)
        self.condition = None if where is None else Condition(where)
        self.order_id, self.layouts = order_id, _layouts(lines)
        self.blank_fee, self.keep_refunds = blank_fee, bool(keep_refunds)
        self.join, self.on, self.keep_outliers = join, on, bool(keep_outliers)
        self._check_names()
        self._check_amounts()
        self._check_rows()

    @property
    def amounts(self) -> dict[str, str]:
        """The two of price, fee and base that were given, by role."""
        given = {"price": self.price, "fee": self.fee, "base": self.base}
        return {role: name for role, name in given.items() if name is not None}

    @property
    def units(self) -> tuple[str, ...]:
        """The columns that label groups of rows."""
        return as_names([*self.absorb, *self.clusters])

    @property
    def other_instruments(self) -> tuple[str, ...]:
        """Those to look for. From a price and a base, ``fee`` is a column that is made here."""
        made = (self.posted, "fee" if self.fee is None else None)
        return tuple(name for name in self.instruments or () if name not in made)

    @property
    def named(self) -> tuple[str, ...]:
        """Every column that a calendar could supply."""
        named = [*self.features, *self.keep, *self.units, *self.other_instruments, self.exposure]
        own = (self.time, self.quantity, *self.by, *self.amounts.values())
        return as_names(name for name in named if name is not None and name not in own)

    def _check_names(self) -> None:
        single = (
            "time",
            "quantity",
            "price",
            "fee",
            "base",
            "posted",
            "exposure",
            "order_id",
            "on",
        )
        for role in single:
            if not isinstance(name := getattr(self, role), str | None):
                raise SettingError(f"Column names must be strings; got {name!r} for {role}.")

    def _check_amounts(self) -> None:
        if not self.fewest_amounts <= len(self.amounts) <= 2:
            got = "both" if self.amounts.keys() >= {"fee", "base"} else "neither"
            raise SettingError(
                "With a price, give either the fee column, with "
                + both_ways("fee")
                + ", or the price before the fee, with "
                + both_ways("base")
                + f"; got {got}."
                if self.price is not None
                else "Name two of --price (what the buyer paid), --fee and --base (the amount "
                "before the fee)."
            )
        if self.base is not None and self.base in (self.price, self.fee):
            raise SettingError(
                "The base must be a different column from the price and the fee; got "
                f"{self.base!r} for both. If it excludes the fee, give --base and --fee."
            )
        if self.blank_fee is not None:
            require_choice("blank_fee", self.blank_fee, ["zero"])
            if self.fee is None:
                raise SettingError(both_ways("blank_fee") + " applies to a column named by --fee.")

    def _check_rows(self) -> None:
        if (self.period is None) == (self.quantity is None):
            raise SettingError(
                "Give either --every (such as 1h) if each row is an order, or --quantity if each "
                "row is a period."
            )
        if self.time is None and (self.period or self.calendar is not None):
            needs = "--every" if self.period else "--calendar"
            raise SettingError(f"{needs} needs --time, the column of times.")
        for_logs = {
            "--keep-empty": self.keep_empty,
            "--order-id": self.order_id,
            "--keep-refunds": self.keep_refunds,
        }
        for flag, given in for_logs.items():
            if given and self.period is None:
                raise SettingError(f"{flag} applies to an order log, with --every.")
        if self.layouts and self.order_id is None:
            raise SettingError(both_ways("lines") + " needs " + both_ways("order_id") + ".")
        if (self.join is None) != (self.on is None):
            raise SettingError(
                both_ways("join")
                + " and "
                + both_ways("on")
                + " name a table and its key. Give both."
            )
        columns = (self.time, *dict.fromkeys(self.amounts.values()), *self.by)
        if self.period and len(set(columns)) < len(columns):
            raise SettingError(
                "time, price, the fee or base, and by must all be different columns; got "
                f"{', '.join(map(repr, columns))}."
            )


def _layouts(lines: str | Mapping[str, str] | None) -> dict[str, str]:
    """The layout of each column that `lines` names, or of `EVERY_AMOUNT`."""
    if isinstance(lines, Mapping):
        layouts = dict(lines)
    else:
        entries = [entry.rpartition("=") for entry in str(lines).split(",")] if lines else []
        layouts = {name.strip(): layout.strip() for name, _, layout in entries}
    for layout in layouts.values():
        require_choice("--lines", layout, LAYOUTS)
    return layouts
