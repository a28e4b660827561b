"""The formula shortcut: ``"price ~ x + C(city) | market | quantity ~ fee"``."""

from __future__ import annotations

import hashlib
import inspect
import json
import re
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, model_matrix
from formulaic.errors import FormulaicError
from formulaic.transforms import basis_spline, stateful_transform

from fee_econ.columns import level_label
from fee_econ.errors import DataError, FeeEconWarning, SettingError, suggest
from fee_econ.estimators.linear.kclass import TwoSLS
from fee_econ.estimators.linear.results import IVFit
from fee_econ.panel import MarketPanel
from fee_econ.terms import Term, making
from fee_econ.units import is_amount

_SHAPE = (
    "'price ~ controls | quantity ~ fee', with '| fixed effects' before the last part if wanted"
)
_ROLES = inspect.signature(MarketPanel).parameters.keys() - {"frame", "terms"}
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_CATEGORY = re.compile(r"C\((`[^`]+`|[\w.]+)\)")


@stateful_transform
def _bs(x: Any, *args: Any, extrapolation: str = "extend", _state: Any = None, **more: Any) -> Any:
    """formulaic's ``bs``, except that new rows beyond the knots get a warning and not an error."""
    if _state and extrapolation == "extend":
        low, high = _state["lower_bound"], _state["upper_bound"]
        if beyond := int(np.sum((x < low) | (x > high))):
            warnings.warn(
                f"{beyond:,} rows lie outside the range that bs() was fitted to ({low:g} to "
                f"{high:g}), so the spline is extrapolated. cr() extrapolates more safely.",
                FeeEconWarning,
                stacklevel=2,
            )
    return basis_spline(x, *args, extrapolation=extrapolation, _state=_state, **more)


_CONTEXT = {"np": np, "bs": _bs}
_ROWS_CHECKED = 1_000


def _evaluate(spec: ModelSpec, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows that the term cannot be computed for come back missing, for the panel to count."""
    try:
        usable = rows.dropna() if any(spec.transform_state.values()) else rows
        made = spec.get_model_matrix(usable, context=_CONTEXT)
    except (FormulaicError, ValueError) as error:
        raise DataError(f"Cannot compute {spec.formula} for these rows: {error}") from error
    return pd.DataFrame(made).reindex(rows.index)


def _digest(state: Any) -> str:
    text = json.dumps(state, default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _learn_term(term: Any, frame: pd.DataFrame) -> tuple[Term, pd.DataFrame]:
    """A term of formulaic's, with whatever it learns from `frame`, and its values there."""
    # A name may be a column only if it is written in the term.
    named = [name for name in frame.columns if str(name) in str(term)]
    rows = frame[named].reset_index(drop=True)
    learn = partial(model_matrix, Formula([term]), context=_CONTEXT)
    spec = learn(rows).model_spec
    sources = [name for name in named if name in spec.required_variables]
    rows = rows[sources]
    if rows.isna().any(axis=None):
        spec = learn(rows.dropna()).model_spec
    levels = [list(map(str, own.get("categories", ()))) for _, own in spec.encoder_state.values()]
    state = [own for own in (*spec.transform_state.values(), *levels) if own]
    described = (str(term), tuple(spec.column_names), tuple(sources))
    # A term such as x - x.mean() gives other values on part of the rows, and a lag gives fewer.
    values, last = _evaluate(spec, rows), rows.tail(min(len(rows) // 2, _ROWS_CHECKED))
    whole = values.loc[last.index]
    try:
        part = _evaluate(spec, last)
    except DataError:
        # It needs all the rows, as a trend written with np.arange(n) does.
        part = whole + np.inf
    if not (np.isclose(whole, part, rtol=1e-9, atol=0) | np.isnan((whole + part).to_numpy())).all():
        return Term(*described, learned=_digest(values.sum().to_numpy())), values
    learned, lagged = _digest(state) if state else "", not whole.isna().equals(part.isna())
    return Term(*described, learned, partial(_evaluate, spec), lagged), values


def _combinations(name: str, parts: Sequence[str | Term], rows: pd.DataFrame) -> pd.DataFrame:
    for part in parts:
        rows = part.added_to(rows) if isinstance(part, Term) else rows
    keys = [column for part in parts for column in getattr(part, "columns", [part])]
    known = rows[list(dict.fromkeys(keys))].dropna()
    codes = known.groupby(list(known), sort=False, observed=True).ngroup()
    levels = known[~codes.duplicated()].itertuples(index=False)
    labels = np.array([repr(tuple(map(level_label, level))) for level in levels], dtype=object)
    return pd.DataFrame({name: labels[codes]}, index=known.index).reindex(rows.index)


def _combined_term(name: str, parts: Sequence[str | Term]) -> Term:
    """A label for each combination of the values of `parts`, which are columns or terms."""
    sources = dict.fromkeys(s for part in parts for s in getattr(part, "sources", [part]))
    learned = "".join(getattr(part, "learned", "") for part in parts)
    return Term(name, (name,), tuple(sources), learned, partial(_combinations, name, parts))


def _split(text: str, separator: str) -> list[str]:
    """Split at each separator that is outside backticks."""
    return re.split(rf"{re.escape(separator)}(?=(?:[^`]*`[^`]*`)*[^`]*$)", text)


def _terms(side: str) -> list[Any]:
    terms: Any = Formula(f"1 + {side}" if side.strip() else "1", _ordering="none")
    if "1" not in map(str, terms):
        raise SettingError("The model always has an intercept. Remove the 0 or -1.")
    return [term for term in terms if str(term) != "1"]


def _column(factor: Any) -> str | None:
    """The name of a plain column, or of one inside ``C()``."""
    if factor.eval_method.value == "lookup":
        return factor.expr
    category = _CATEGORY.fullmatch(factor.expr)
    return category[1].strip("`") if category else None


class _Columns:
    """Turns the sides of a formula into names of columns, and keeps the terms to be computed."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.categorical: list[str] = []
        self.terms: list[Term] = []

    def names(self, side: str) -> list[str]:
        return [name for term in _terms(side) for name in self._of(term)]

    def one(self, side: str, role: str) -> str:
        names = self.names(side)
        if len(names) != 1:
            raise SettingError(f"The formula needs exactly one {role}; got {side.strip()!r}.")
        return names[0]

    def effects(self, side: str) -> list[str]:
        """As `names`, but an interaction is one effect for each combination of values."""
        if len(_split(side, "[")) > 1:
            raise SettingError(
                f"Slopes cannot be absorbed; got {side.strip()!r}. Write a slope for each value "
                "among the controls, as C(city):x."
            )
        names = []
        for term in _terms(":".join(_split(side, "^"))):
            if len(term.factors) == 1:
                names += self._of(term)
                continue
            parts = [
                _column(factor) or _learn_term(type(term)([factor]), self.frame)[0]
                for factor in term.factors
            ]
            self.terms.append(_combined_term(str(term), parts))
            names.append(str(term))
        return names

    def fee_behind(self, instrument: str) -> str:
        """The instrument, or the one column of numbers that it transforms, as a log does."""
        for term in making(self.terms, [instrument]):
            numbers = [name for name in term.sources if self.frame[name].dtype.kind in "iuf"]
            if len(numbers) == 1 and not is_amount(term):
                return numbers[0]
        return instrument

    def _of(self, term: Any) -> list[str]:
        first, *others = term.factors
        if others or (name := _column(first)) is None:
            learned, values = _learn_term(term, self.frame)
            self.terms.append(learned)
            self.frame = self.frame.assign(**{name: values[name].to_numpy() for name in values})
            return list(learned.columns)
        if name != first.expr:
            self.categorical.append(name)
        return [name]


def panel_from_formula(formula: str, frame: pd.DataFrame, **roles: Any) -> MarketPanel:
    """Declare a panel's roles by a formula, in the order that fixest and pyfixest use.

    Parameters
    ----------
    formula
        ``"price ~ controls | quantity ~ instruments"``, or with absorbed fixed effects between the
        two parts. There, ``a:b`` and ``a^b`` give one effect for each pair of values. The first
        instrument is the fee, or a function of it. Terms may be columns (in backticks, if the name
        has spaces), ``C(column)``, interactions, or expressions such as ``np.log(x)`` and
        ``I(x**2)``. A fit remembers what ``scale``, ``center``, ``poly``, ``bs`` and ``cr`` learned
        from its rows. Expressions run as Python, so use only formulas that you trust.
    frame
        The data.
    **roles
        More arguments of `MarketPanel`, such as ``time``, ``weights``, ``cluster`` (one name, or
        two as a list or as ``"a + b"``) or another ``fee``.
    """
    for name in roles.keys() - _ROLES:
        raise SettingError(f"There is no setting {name!r}. {suggest(name, sorted(_ROLES))}")
    if isinstance(cluster := roles.get("cluster"), str) and cluster not in frame:
        roles["cluster"] = [name.strip() for name in cluster.split("+")]
    parts = [_split(part, "~") for part in _split(formula, "|")]
    if [len(part) for part in parts] not in ([2, 2], [2, 1, 2]):
        raise SettingError(f"Cannot read the formula {formula!r}. Write it as {_SHAPE}.")
    columns = _Columns(frame)
    try:
        absorb = columns.effects(parts[1][0]) if len(parts) == 3 else []
        declared: dict[str, Any] = {
            "price": columns.one(parts[0][0], "price"),
            "quantity": columns.one(parts[-1][0], "quantity"),
            "features": columns.names(parts[0][1]),
            "categorical": list(columns.categorical),
            "instruments": (instruments := columns.names(parts[-1][1])),
            "absorb": absorb,
        }
    except (FormulaicError, SyntaxError) as error:
        reason = _COLOURS.sub("", str(error))
        raise DataError(f"Cannot evaluate the formula {formula!r}: {reason}") from error
    if not instruments:
        raise SettingError(f"The formula names no instrument. Write it as {_SHAPE}.")
    declared["fee"] = columns.fee_behind(instruments[0])
    return MarketPanel(columns.frame, **(declared | roles), terms=columns.terms)


def iv(
    formula: str, frame: pd.DataFrame, cov: str = "robust", *, lags: int | None = None, **roles: Any
) -> IVFit:
    """2SLS in one call: `TwoSLS` with `cov` and `lags`, fitted to `panel_from_formula`.

    Examples
    --------
    >>> import fee_econ as fe
    >>> frame = fe.simulate_market().frame
    >>> round(fe.iv("price ~ weather + C(hour) | quantity ~ fee", frame).slope, 1)
    -1.0
    """
    return TwoSLS(cov, lags=lags).fit(panel_from_formula(formula, frame, **roles))
