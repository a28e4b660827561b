"""Fits side by side, as a frame, Markdown, HTML or LaTeX."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fee_econ.display import html_table, number
from fee_econ.errors import SettingError
from fee_econ.estimators.base import headline
from fee_econ.inference.sets import ConfidenceSet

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


def _with_error(estimate: float, std_error: float | None, digits: int) -> str:
    return number(estimate, digits) + (
        "" if std_error is None else f" ({number(std_error, digits)})"
    )


def _estimates(fit: Any, digits: int) -> dict[str, str]:
    name, estimate = headline(fit)
    return {name: _with_error(estimate, getattr(fit, "std_error", None), digits)}


def _controls(fit: Any, digits: int) -> dict[str, str]:
    terms = fit.tidy() if hasattr(fit, "tidy") and hasattr(fit, "dropped_controls") else None
    return {
        f"control: {term.term}": _with_error(term.estimate, term.std_error, digits)
        for term in ([] if terms is None else terms.iloc[1:].itertuples())
    }


def _implied(fit: Any, digits: int) -> dict[str, str]:
    if getattr(fit, "elasticity_problem", None):
        return {"elasticity": "none"}
    members = {"elasticity": "elasticity", "pass_through": "pass-through"}
    values = {label: getattr(fit, member, None) for member, label in members.items()}
    return {label: number(value, digits) for label, value in values.items() if value is not None}


def _statistics(fit: Any, digits: int) -> dict[str, str]:
    cells = {"rows": f"{fit.n:,}"} if hasattr(fit, "n") else {}
    if label := getattr(getattr(fit, "covariance", None), "label", None):
        cells["errors (in brackets)"] = label
    if hasattr(stage := getattr(fit, "first_stage", None), "effective_f") and stage:
        cells["effective F"] = number(stage.effective_f, digits)
        cells["instrument"] = "weak" if stage.is_weak else "strong"
    if hasattr(fit, "anderson_rubin"):
        cells["95% Anderson–Rubin set"] = str(fit.anderson_rubin())
    elif hasattr(fit, "semi_elasticity") and hasattr(fit, "conf_int"):
        cells["95% interval"] = str(ConfidenceSet.of([fit.conf_int()], 0.95))
    return cells | ({"data": "simulated"} if getattr(fit, "simulated", False) else {})


def compare(
    fits: Mapping[str, Any] | Sequence[Any], *, controls: bool = False, digits: int = 4
) -> RegressionTable:
    """Put fits side by side.

    A fit of any class will do if it has a ``slope``, a ``semi_elasticity`` or an ``elasticity``.
    The first of those is shown with its ``std_error``. Other rows appear for the fits that have
    ``n``, ``pass_through``, ``covariance``, ``first_stage``, ``anderson_rubin`` or ``simulated``.

    Parameters
    ----------
    fits
        The fits by their column titles, or a list of them.
    controls
        Show the controls' coefficients too, for fits that have ``dropped_controls`` and ``tidy``.
    digits
        Significant figures.
    """
    if not isinstance(fits, Mapping):
        fits = fits if isinstance(fits, Iterable) else [fits]
        fits = {f"({i}) {getattr(fit, 'method', '')}".strip(): fit for i, fit in enumerate(fits, 1)}
    if not fits:
        raise SettingError("fits must hold one or more results of an estimator's fit(panel).")
    rows: dict[str, dict[int, str]] = {}
    for describe in (_estimates, *([_controls] if controls else []), _implied, _statistics):
        for column, fit in enumerate(fits.values()):
            for label, text in describe(fit, digits).items():
                rows.setdefault(label, {}).setdefault(column, text)
    cells = pd.DataFrame(rows, index=range(len(fits))).fillna("").T
    cells = cells.set_axis(list(map(str, fits)), axis=1)
    return RegressionTable(cells.sort_index(key=lambda rows: rows == "data", kind="stable"))
