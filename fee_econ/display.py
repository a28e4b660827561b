"""The summary that every result shows, as plain text and as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Self

import numpy as np
import pandas as pd

SIMULATED_NOTE = "The data is simulated."
# A flag or a path must stay in one piece.
_WRAPPER = textwrap.TextWrapper(
    96, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
)


def number(value: float, digits: int = 4) -> str:
    """A number to `digits` significant figures, with no exponent for large amounts."""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value + 0.0:.{digits}g}"


def fee_decimals(fees: np.ndarray) -> int:
    """The decimals that show these fees exactly, up to four. Money is never shown with one."""
    exact = (d for d in range(4) if np.allclose(fees, fees.round(d), rtol=0, atol=1e-9))
    decimals = next(exact, 4)
    return 2 if decimals == 1 else decimals


def html_table(frame: pd.DataFrame, *, index: bool = True, digits: int = 4) -> str:
    """A whole frame as HTML, with its text escaped and its numbers rounded."""
    # Smaller whole numbers may be years, which take no comma.
    counts = [name for name, c in frame.items() if c.dtype.kind == "i" and (c >= 3_000).any()]
    with pd.option_context("display.max_colwidth", None):
        return frame.to_html(
            index=index,
            border=0,
            na_rep="–",
            formatters=dict.fromkeys(counts, "{:,}".format),
            float_format=lambda value: number(value, digits),
            classes="tex2jax_ignore mathjax_ignore",
        )


class Summary(str):
    """A title, labelled values and notes. It is its own plain text, and a table in a notebook."""

    heading: str
    rows: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]

    def __new__(
        cls, title: str, rows: Sequence[tuple[str, str]], notes: Sequence[str] = ()
    ) -> Self:
        width = max((len(label) for label, _ in rows), default=0)
        lines = [title, *(f"  {label:<{width}}  {value}" for label, value in rows)]
        lines += map(_WRAPPER.fill, notes)
        summary = super().__new__(cls, "\n".join(lines))
        summary.heading, summary.rows, summary.notes = title, tuple(rows), tuple(notes)
        return summary

    def __getnewargs__(self) -> tuple:
        return self.heading, self.rows, self.notes

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{escape(label)}</th><td {cell}>{escape(value)}</td></tr>"
            for label, value in self.rows
        )
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return (
            '<div class="fee-summary tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self.heading)}</strong></p><table>{rows}</table>{notes}</div>"
        )


class Summarised:
    """Gives a result its ``repr`` and HTML ``repr``. On a dataclass, pass ``repr=False``."""

    def summary(self) -> Summary:
        """The result in words and figures."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
