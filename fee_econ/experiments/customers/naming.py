"""The names of arms, and which of them is the control."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.data.reading.categories import category_key
from fee_econ.errors import SettingError, keyword, suggest

_USUAL = re.compile(r"base(line)?|ctrl|ctl|default|current|usual|original|old|hold.?out|a|false")


def key_of(arm: object) -> str:
    """What the spellings of one arm share: 5, 5.0 and "5.00" are one, as are "A" and "a"."""
    try:
        return repr(float(str(arm)))
    except ValueError:
        return category_key(arm, keep_case=False)


def position(names: pd.Index, arm: object, setting: str) -> int:
    """Where an arm that the user named in a `setting` stands among the `names`."""
    found = [at for at, name in enumerate(names) if name == arm]
    found += [at for at, name in enumerate(names) if key_of(name) == key_of(arm)]
    if not found:
        hint = suggest(arm, names)
        raise SettingError(keyword(setting) + f" names {arm!r}, which is not an arm. {hint}")
    return found[0]


def control_among(
    names: pd.Index, fees: Floats, usual_fee: float | None, *, are_fees: bool
) -> tuple[int, str]:
    """The control's position and, unless it is named so, the reason for taking it."""
    keys = [key_of(name) for name in names]
    for found in ([key == "control" for key in keys], ["control" in key for key in keys]):
        if sum(found) == 1:
            return found.index(True), ""
    fees = np.nan_to_num(fees, nan=np.inf)
    if usual_fee is not None:
        gaps = np.abs(fees - usual_fee)
        if gaps.min() < np.sort(gaps)[1] / 3:
            return int(gaps.argmin()), "its fee is the one from before the test"
    usual = [bool(_USUAL.fullmatch(key)) for key in keys]
    if any(usual) or (not are_fees and keys[:2] == ["0.0", "1.0"]):
        return int(np.argmax(usual)), "of its name"
    return int(fees.argmin()), "it has the lowest fee"
