"""Amounts that are written as sums of columns, such as ``shipping+service-coupon``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from fee_econ.data.reading.layout import fold
from fee_econ.errors import SettingError


class Summand(NamedTuple):
    """One column of a sum."""

    column: str
    sign: int = 1


def terms_of(name: str, header: Sequence[str]) -> tuple[Summand, ...]:
    """The columns of an amount, each with its sign.

    A column that is spelled just so comes first, such as ``service-fee``. Next a minus subtracts,
    and only where that names no columns is it a loose spelling, of ``service_fee``.
    """
    exact, loose = {held.strip().casefold() for held in header} - {""}, {*map(fold, header)} - {""}

    @cache
    def split(text: str) -> tuple[Summand, ...] | None:
        signs = re.split(r"[^-+\s]", text, maxsplit=1)[0]
        for start in dict.fromkeys((0, min(1, len(signs)), len(signs))):
            ends = [m.start() for m in re.finditer(r"[-+]|$", text) if m.start() > start]
            parts = {end: text[start:end].strip() for end in ends}
            spelled = [end for end in ends[::-1] if parts[end].casefold() in exact]
            alike = [e for e in ends if fold(parts[e]) in loose and parts[e] == parts[e].strip("-")]
            for end in (*spelled, *alike) if start or text == name.strip() else ():
                if (rest := split(text[end:]) if text[end:] else ()) is not None:
                    return (Summand(parts[end], (-1) ** text[:start].count("-")), *rest)
        return None

    if terms := split(name.strip()):
        return (Summand(name),) if terms == (Summand(name.strip()),) else terms
    if name.strip().endswith(("-", "+")):
        raise SettingError(f"The amount {name!r} ends in a sign. Add a column, or take it off.")
    # Some column is absent, and the reader will name it.
    parts = [part.strip() for part in re.split("[-+]", name) if part.strip()]
    if not any(fold(part) in loose for part in parts):
        parts = [part.strip(" -") or name for part in name.split("+")]
    return tuple(map(Summand, parts or [name]))
