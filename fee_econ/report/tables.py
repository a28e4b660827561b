"""Fits side by side, as a frame, Markdown, HTML or LaTeX."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fee_econ.display import html_table, number
from fee_econ.errors import SettingError
from fee_econ.estimators.results import IVFit, LinearFit

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "∞": r"$\infty$",
    "∪": r"$\cup$",
    "–": "--",
    "\n": " ",
}


def markdown_text(text: object) -> str:
    """A user's text with Markdown's and HTML's special characters escaped, on one line."""
    return re.sub(r"([\\`*_{}\[\]<>|$&~#])", r"\\\1", " ".join(str(text).split()))


@dataclass(frozen=True, repr=False, eq=False)
class RegressionTable:
    """One column a fit. Every cell is text; for numbers, use each fit's ``tidy()``."""

    _cells: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """The table as a DataFrame."""
        return self._cells.copy()

    def _lines(self) -> list[list[str]]:
        return [["", *self._cells.columns], *map(list, self._cells.itertuples())]

    def to_markdown(self) -> str:
        """The table in GitHub's Markdown."""
        lines = [f"| {' | '.join(map(markdown_text, line))} |" for line in self._lines()]
        return "\n".join([lines[0], "|:--|" + "--:|" * self._cells.shape[1], *lines[1:]])

    def to_html(self) -> str:
        """The table as an HTML element."""
        return html_table(self._cells)

    def to_latex(self) -> str:
        """The table as a ``tabular``, for use with the booktabs package."""
        escapes = str.maketrans(_LATEX)
        head, *body = (
            " & ".join(cell.translate(escapes) for cell in line) + r" \\" for line in self._lines()
        )
        begin = rf"\begin{{tabular}}{{l{'r' * self._cells.shape[1]}}}"
        return "\n".join(
            [begin, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        )

    def __repr__(self) -> str:
        return self._cells.to_string()

    def _repr_html_(self) -> str:
        return f'<div class="fee-table">{self.to_html()}</div>'


def _terms(fit: Any, controls: bool, digits: int) -> dict[str, str]:
    if not isinstance(fit, LinearFit):
        return {"slope": number(fit.slope, digits)}
    terms = [("slope", fit.slope, fit.std_error)]
    if controls:
        others = fit.tidy().iloc[1:, :3].itertuples(index=False)
        terms += [(f"control: {name}", estimate, error) for name, estimate, error in others]
    return {name: f"{number(b, digits)} ({number(error, digits)})" for name, b, error in terms}


def _statistics(fit: Any, digits: int) -> dict[str, str]:
    cells = {"elasticity": number(fit.elasticity, digits), "rows": f"{fit.n:,}"}
    if isinstance(fit, LinearFit):
        cells["errors (in brackets)"] = fit.covariance.label
    if isinstance(fit, IVFit):
        cells["effective F"] = number(fit.first_stage.effective_f, digits)
        cells["instrument"] = "weak" if fit.first_stage.is_weak else "strong"
        cells["95% Anderson–Rubin set"] = str(fit.anderson_rubin())
    return cells | ({"data": "simulated"} if fit.simulated else {})


def compare(
    fits: Mapping[str, Any] | Sequence[Any], *, controls: bool = False, digits: int = 4
) -> RegressionTable:
    """Put fits side by side.

    Parameters
    ----------
    fits
        The fits by their column titles, or a list of them.
    controls
        Show the controls' coefficients too.
    digits
        Significant figures.
    """
    if not isinstance(fits, Mapping):
        fits = fits if isinstance(fits, Iterable) else [fits]
        fits = {f"({i}) {getattr(fit, 'method', '')}".strip(): fit for i, fit in enumerate(fits, 1)}
    if not fits or not all(hasattr(fit, "slope") for fit in fits.values()):
        raise SettingError("fits must hold one or more results of an estimator's fit(panel).")
    blocks = [
        pd.DataFrame([_terms(fit, controls, digits) for fit in fits.values()]),
        pd.DataFrame([_statistics(fit, digits) for fit in fits.values()]),
    ]
    cells = pd.concat(blocks, axis=1).fillna("").T.set_axis(list(map(str, fits)), axis=1)
    return RegressionTable(cells.sort_index(key=lambda rows: rows == "data", kind="stable"))
