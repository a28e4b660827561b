"""A named check on the data or on a model. Any layer may make one, and `analyze` weighs them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from fee_econ.errors import in_flags

RUN_A_PILOT = "Vary the fee at random in a pilot."


class Check(NamedTuple):
    """The result of one check. If it has not `passed`, `analyze` advises no change of fees.

    Attributes
    ----------
    name
        What was checked, such as ``"later_fees"``.
    sentence
        What was found, in plain words.
    figure, limit
        What was measured, and the value that it is held against. None if it is no number.
    remedy
        What to do about a failure.
    """

    name: str
    passed: bool
    sentence: str
    figure: float | None = None
    limit: float | None = None
    remedy: str = ""

    @classmethod
    def of(
        cls,
        name: str,
        passed: object,
        figure: float | None = None,
        limit: float | None = None,
        *,
        fine: str,
        fault: str,
        remedy: str = RUN_A_PILOT,
    ) -> Check:
        """A check that says `fine` if it `passed`, and otherwise `fault`, with the remedy."""
        figure = None if figure is None else float(figure)
        if passed:
            return cls(name, True, fine, figure, limit)
        return cls(name, False, fault, figure, limit, remedy)

    @classmethod
    def failed(cls, name: str, fault: str) -> Check:
        """A failure with no figure, which a pilot would mend."""
        return cls(name, False, fault, remedy=RUN_A_PILOT)

    @property
    def doubt(self) -> str:
        """A failure as the verdict tells it, which ends by describing the pilot."""
        said = self.remedy == RUN_A_PILOT or self.remedy in self.sentence
        return self.sentence if said else self.sentence + " " + self.remedy


def as_table(checks: Sequence[Check]) -> pd.DataFrame:
    """One row a check, indexed by its name."""
    table = pd.DataFrame(list(checks), columns=list(Check._fields)).set_index("name")
    for words in ("sentence", "remedy"):
        table[words] = [in_flags(getattr(check, words)) for check in checks]
    table = table.astype({"passed": bool, "figure": float, "limit": float})
    return table[["passed", "figure", "limit", "sentence", "remedy"]].rename_axis("check")
