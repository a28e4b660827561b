"""The language of ``--where``. Its text is parsed into tests on columns, and is never run."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

from fee_econ.arrays import Bools
from fee_econ.data.orders.column_tests import (
    COMPARISONS,
    DATE,
    ColumnTest,
    OtherColumn,
    exact_number,
)
from fee_econ.data.reading.batches import Batch
from fee_econ.errors import SettingError, both_ways

MAX_NESTING = 50
# A longer list is counted in notes and ledgers, and not shown.
LISTED = 10

_SPELLINGS = {
    "=": "==", "<>": "!=", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not",
    "[": "(", "]": ")", "null": "blank", "empty": "blank", "missing": "blank",
    "none": "blank",
}  # fmt: skip
_KEYWORDS = {"and", "or", "not", "in", "is", "contains"}
_TOKEN = re.compile(
    rf"""\s*(?:(?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*"|[‘“][^’”]*[’”])|`(?P<name>[^`]+)`
    |(?P<date>{DATE})|(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
    |(?P<word>\w[\w.]*)|(?P<sign>[=!<>]=|<>|&&|\|\||[=<>()\[\],&|!~]))""",
    re.VERBOSE,
)


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


class _Combination(NamedTuple):
    word: str
    parts: tuple[Any, ...]

    def holds(self, batch: Batch, keep_case: bool) -> Bools:
        passed = (part.holds(batch, keep_case) for part in self.parts)
        if self.word == "not":
            return ~next(passed)
        return reduce(operator.and_ if self.word == "and" else operator.or_, passed)


_Node: TypeAlias = ColumnTest | _Combination


class Condition:
    """A parsed filter, such as ``status != 'Voided' and total > 0``."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise SettingError(both_ways("where") + f" must be text; got {type(text).__name__}.")
        parser = _Parser(text.strip())
        self.text, self._root, self.comparisons = text.strip(), parser.whole(), parser.comparisons
        self._long_lists = [found for found in parser.lists if found[2] > LISTED]

    @property
    def kinds(self) -> dict[str, str]:
        """Each column that is named, and how to read it if it has no other role."""
        asked = [(test.column, test.kind) for test in self.comparisons]
        asked += [(name, "auto") for name in self.other_columns]
        rank = ["key", "auto", "category", "time"]
        return dict(sorted(asked, key=lambda pair: rank.index(pair[1])))

    @property
    def brief(self) -> str:
        """The text for a ledger, in which a long list, often of ids, is only counted."""
        shown = self.text
        for start, end, count in reversed(self._long_lists):
            shown = f"{shown[:start]}{count:,} values{shown[end:]}"
        return shown

    @property
    def other_columns(self) -> list[str]:
        """The columns on the right of a comparison."""
        return [t.value.name for t in self.comparisons if isinstance(t.value, OtherColumn)]

    def holds(self, batch: Batch, keep_case: bool = False) -> Bools:
        """The rows that pass."""
        return self._root.holds(batch, keep_case)


def quoted_column(name: str) -> str:
    """A column's name as a condition must spell it."""
    plain = re.fullmatch(r"[^\W\d]\w*", name) and name.casefold() not in _KEYWORDS
    return name if plain else f"`{name}`"


def quoted_text(value: object) -> str:
    """A value as a condition must spell it."""
    return "'{}'".format(str(value).replace("'", "''"))


class _Parser:
    """Recursive descent. From the loosest binding to the tightest: or, and, not, a comparison."""

    def __init__(self, text: str) -> None:
        self._text, self._depth = text, 0
        self._tokens = list(self._split())[::-1]
        self.comparisons: list[ColumnTest] = []
        # Where each list starts and ends, and its length.
        self.lists: list[tuple[int, int, int]] = []

    def _split(self) -> Iterator[_Token]:
        at, end = 0, len(self._text.rstrip())
        while at < end:
            found = _TOKEN.match(self._text, at)
            if found is None:
                raise self._error("a column, a value or a closed pair of quotes", at)
            kind = str(found.lastgroup)
            text = found[kind]
            if kind == "text":
                text = text[1:-1].replace(text[0] * 2, text[0])
            elif kind == "sign" or (kind == "word" and text.casefold() in _KEYWORDS):
                kind, text = "sign", _SPELLINGS.get(text, text.casefold())
            yield _Token("text" if kind == "date" else kind, text, at)
            at = found.end()
        yield _Token("end", "", end)

    def _error(self, expected: str, at: int | None = None) -> SettingError:
        rest = self._text[self._tokens[-1].at if at is None else at :].strip()
        place = f"at {rest[:40]!r}" if rest else "at its end"
        return SettingError(
            both_ways("where") + f" needs {expected} {place}. Write conditions such as "
            "\"status != 'Voided' and total > 0\", with text in quotes and an unusual column "
            "name in `backticks`."
        )

    def _accept(self, *signs: str) -> str:
        token = self._tokens[-1]
        return self._tokens.pop().text if token.kind == "sign" and token.text in signs else ""

    def _require(self, sign: str) -> None:
        if not self._accept(sign):
            raise self._error(repr(sign))

    def whole(self) -> _Node:
        node = self._either()
        if self._tokens[-1].kind != "end":
            raise self._error("a comparison, 'and' or 'or'")
        return node

    def _series(self, word: str, part: Callable[[], _Node]) -> _Node:
        parts = [part()]
        while self._accept(word):
            parts.append(part())
        return _Combination(word, tuple(parts))

    def _either(self) -> _Node:
        return self._series("or", lambda: self._series("and", self._single))

    def _single(self) -> _Node:
        opening = self._accept("not", "(")
        if not opening:
            return self._test(self._column())
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._error("fewer brackets")
        node = _Combination("not", (self._single(),)) if opening == "not" else self._either()
        if opening == "(":
            self._require(")")
        self._depth -= 1
        return node

    def _column(self) -> str:
        if self._tokens[-1].kind in ("name", "text"):
            return self._tokens.pop().text
        words = []
        while self._tokens[-1].kind == "word":
            words.append(self._tokens.pop().text)
        if not words:
            raise self._error("a column")
        return " ".join(words)

    def _value(self) -> float | str | OtherColumn:
        kind, text, _ = self._tokens[-1]
        if kind == "word" and text.casefold() in ("true", "false"):
            return float(self._tokens.pop().text.casefold() == "true")
        if kind in ("word", "name"):
            return OtherColumn(self._column())
        if kind not in ("text", "number"):
            raise self._error("a value")
        self._tokens.pop()
        return text if kind == "text" else exact_number(text)

    def _compare(self, column: str, sign: str, value: Any = None) -> ColumnTest:
        test = ColumnTest(column, *(("blank",) if (sign, value) == ("==", "") else (sign, value)))
        if sign[0] in "<>" and isinstance(value, str) and test.kind == "category":
            if math.isnan(number := exact_number(value)):
                raise self._error(f"a number or a date such as '2024-03-01', and not {value!r},")
            test = ColumnTest(column, sign, number)
        self.comparisons.append(test)
        return test

    def _test(self, column: str) -> _Node:
        node: _Node
        if sign := self._accept("!=", *COMPARISONS):
            negated = sign == "!="
            node = self._compare(column, "==" if negated else sign, self._value())
        elif self._accept("is"):
            negated, word = bool(self._accept("not")), self._tokens[-1].text.casefold()
            if _SPELLINGS.get(word, word) != "blank":
                raise self._error("'blank'")
            self._tokens.pop()
            node = self._compare(column, "blank")
        else:
            negated = bool(self._accept("not"))
            if self._accept("contains"):
                node = self._compare(column, "contains", self._value())
            elif negated or self._tokens[-1][:2] == ("sign", "in"):
                node = self._one_of(column)
            else:
                node = self._compare(column, "==", 1.0)
        return _Combination("not", (node,)) if negated else node

    def _one_of(self, column: str) -> _Node:
        self._require("in")
        self._require("(")
        start, tests = self._tokens[-1].at, [self._compare(column, "==", self._value())]
        while self._accept(","):
            tests.append(self._compare(column, "==", self._value()))
        self.lists.append((start, self._tokens[-1].at, len(tests)))
        self._require(")")
        # Values of one kind are looked up together, so a list may be of any length.
        alike: dict[Any, list[ColumnTest]] = {}
        for test in tests:
            alone = test.kind in ("time", "key") or isinstance(test.value, OtherColumn)
            alike.setdefault(test if alone else type(test.value), []).append(test)
        return _Combination(
            "or",
            tuple(replace(a, others=tuple(b.value for b in rest)) for a, *rest in alike.values()),
        )
