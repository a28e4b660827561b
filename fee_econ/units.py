"""Whether a panel's price, quantity and fee are plain amounts, as elasticities and plans need."""

from __future__ import annotations

import ast
import math
import re

import numpy as np

from fee_econ import limits
from fee_econ.errors import EstimationError, Message
from fee_econ.panel import MarketPanel
from fee_econ.terms import Term, making

_LOG_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_KEEP_UNITS = {"I", "Q", "astype", "clip", "fillna", "maximum", "minimum", "round"}
_PRICE_WORDS = {"p", "price", "prices", "fare", "cost", "gmv"}
_QUANTITY_WORDS = {
    "q", "qty", "quantity", "orders", "units", "packs", "trips", "rides", "count", "demand",
    "bought",
}  # fmt: skip
_MONEY_WORDS = {"amount", "basket", "revenue", "spend", "total", "value"}
_LOG_PREFIX = re.compile(rf"\bd?(?:log|ln)(?=(?:{'|'.join(_PRICE_WORDS | _QUANTITY_WORDS)})\b)")


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case: ``lnPrice_usd`` has ln, price and usd."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_\d]+", " ", str(name)).lower()
    return _LOG_PREFIX.sub("log ", spaced).split()


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", "")


def _changes_units(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        left, right = (isinstance(side, ast.Constant) for side in (node.left, node.right))
        if isinstance(node.op, ast.Add | ast.Sub):
            return left or right
        return not (isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and not left))
    return isinstance(node, ast.Compare) or _called(node) not in (None, *_KEEP_UNITS)


def _expression(text: str) -> ast.expr:
    """A term as Python, with an interaction as a product and no ``I()`` around it."""
    plain = re.sub(r"`[^`]*`|'[^']*'", "column", text).replace(":", "*")
    try:
        node = ast.parse(plain, mode="eval").body
    except SyntaxError:
        return ast.parse("unknown()", mode="eval").body
    return node.args[0] if isinstance(node, ast.Call) and _called(node) == "I" else node


def _keeps_units(node: ast.AST) -> bool:
    return not any(map(_changes_units, ast.walk(node)))


def is_amount(term: Term) -> bool:
    """Whether a formula's term makes one column, by adding, multiplying or dividing others."""
    return len(term.columns) == 1 and _keeps_units(_expression(term.text))


def _named_as_log(name: str) -> bool:
    parts = words(name)
    return len(parts) > 1 and bool({"log", "ln", "dlog", "dln"} & {*parts})


def log_base(panel: MarketPanel, name: str) -> float | None:
    """The base, if the panel's formula made the column as the logarithm of an amount."""
    for term in making(panel.terms, [name]):
        node = _expression(term.text)
        if isinstance(node, ast.Call) and node.args and _keeps_units(node.args[0]):
            return _LOG_BASES.get(_called(node) or "")
    return None


def why_no_amount(panel: MarketPanel, name: str, *, signed: bool = False) -> str | None:
    """A clause that says why a column is no plain amount, or None. A fee may be `signed`."""
    terms = making(panel.terms, [name])
    if terms and not is_amount(terms[0]):
        return f"{name!r} is {'a logarithm' if log_base(panel, name) else 'transformed'}"
    if any(map(_named_as_log, terms[0].sources if terms else [name])):
        return f"{name!r} is a logarithm, to judge by its name (if it is not, rename it)"
    if not signed and (share := np.mean(panel.values(name) < 0)) > limits.MOST_NEGATIVE:
        return f"{name!r} is negative in {share:.0%} of rows, as a change or a deviation would be"
    return None


def orientation(panel: MarketPanel) -> int:
    """1 if the columns' names bear out their roles, -1 if they seem swapped, and else 0."""

    def priciness(name: str) -> int:
        parts = words(name)
        # A lone letter counts only at the end: p_buy is a probability.
        own = {word for word in parts if len(word) > 1} | {*parts[-1:]}
        return 1 if own & _PRICE_WORDS else -bool(own & _QUANTITY_WORDS and not own & _MONEY_WORDS)

    return int(np.sign(priciness(panel.price) - priciness(panel.quantity)))


def require_amounts(panel: MarketPanel) -> None:
    """Raise an `EstimationError` unless revenue, fee times quantity, would be in money."""
    problem = (
        why_no_amount(panel, panel.price, signed=panel.price == panel.fee)
        or why_no_amount(panel, panel.quantity)
        or why_no_amount(panel, panel.fee, signed=True)
    )
    if not problem and orientation(panel) < 0:
        problem = f"{panel.price!r} stands as the price and {panel.quantity!r} as the quantity"
    if problem:
        raise EstimationError(
            f"Plans and forecasts need price, quantity and fee in their own units, but {problem}. "
            + Message(
                "Declare the plain columns, with the price on the left of a formula. "
                "ConstantElasticity takes logs itself, and absorb= can stand in for differencing.",
                "Name the plain columns.",
            )
        )
