"""The account of what happened to every row on its way into a panel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from html import escape
from typing import NamedTuple

import pandas as pd

from fee_econ.display import html_table


class Step(NamedTuple):
    """One step: the rows it removed and the rows left. Grouping rows removes none."""

    step: str
    removed: int
    remaining: int


@dataclass(frozen=True)
class Ledger:
    """The steps from raw rows to a panel, and notes on how the input was read."""

    steps: tuple[Step, ...] = ()
    notes: tuple[str, ...] = ()

    def record(self, step: str, *, remaining: int, removed: int = 0) -> Ledger:
        """A ledger with one more step."""
        return replace(self, steps=(*self.steps, Step(step, int(removed), int(remaining))))

    def note(self, *notes: str) -> Ledger:
        """A ledger with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    @property
    def removed(self) -> int:
        """Rows removed by all steps together."""
        return sum(step.removed for step in self.steps)

    def to_frame(self) -> pd.DataFrame:
        """One row a step, with the columns ``step``, ``removed`` and ``remaining``."""
        return pd.DataFrame(list(self.steps), columns=list(Step._fields))

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        table = html_table(self.to_frame(), index=False)
        return f'<div class="fee-table tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def __repr__(self) -> str:
        return "\n".join([self.to_frame().to_string(index=False), *self.notes])
