"""The errors and warnings of the package. Each message names the cause and a remedy."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from string import Formatter


class FeeEconError(Exception):
    """Base of every error that a user can put right."""


class DataError(FeeEconError, ValueError):
    """A file, column or row cannot be used as it is."""


class DataNotFoundError(FeeEconError, FileNotFoundError):
    """A file or folder is absent or unreadable."""


class SettingError(FeeEconError, ValueError):
    """An argument has a value that is not allowed."""


class EstimationError(FeeEconError, ValueError):
    """The data cannot identify the model, or its fit diverged."""


class InfeasibleError(FeeEconError, ValueError):
    """The constraints on a plan or a pilot cannot all hold."""


class StorageError(FeeEconError, ValueError):
    """A file cannot be written, or a saved one is damaged, foreign or too new."""


class BuildError(FeeEconError, RuntimeError):
    """A notebook or the book's compilation failed."""


class FeeEconWarning(UserWarning):
    """A result was returned, with a caveat that should be read."""


class Message(str):
    """Text for a Python user, with the same advice for the command line in `flags`.

    ``+``, `joined`, and ``str`` of an error or warning keep both. An f-string keeps only the first.
    """

    flags: str

    def __new__(cls, text: str, flags: str = "") -> Message:
        message = super().__new__(cls, text)
        message.flags = flags
        return message

    def __add__(self, other: str) -> Message:
        return joined((self, other), "")

    def __radd__(self, other: str) -> Message:
        return joined((other, self), "")

    def __str__(self) -> Message:
        return self


def in_flags(message: str) -> str:
    """A message with its advice put as flags of ``fee-econ analyze``."""
    return message.flags if isinstance(message, Message) else message


def joined(parts: Iterable[str], separator: str = " ") -> Message:
    """``separator.join(parts)``, in both wordings."""
    parts = list(parts)
    return Message(separator.join(parts), separator.join(map(in_flags, parts)))


def flag_name(name: str) -> str:
    """A setting as it is typed on the command line."""
    return f"--{name.replace('_', '-')}"


def keyword(name: str, value: object = None) -> Message:
    """A setting of `analyze`: ``max_fee`` or ``--max-fee``, ``cov='hac'`` or ``--cov hac``."""
    shown = repr(value) if str(value).isidentifier() else value
    typed = flag_name(name) + ("" if value is None or value is True else f" {value}")
    return Message(name if value is None else f"{name}={shown}", typed)


def both_ways(name: str) -> Message:
    """A setting of the reader: ``--by (by=)`` in Python, where `analyze` speaks in flags too."""
    return Message(f"{flag_name(name)} ({name}=)", flag_name(name))


_REMEDIES = {
    "FeeChange": Message("FeeChange", "--response change"),
    "FeeResponse": Message("FeeResponse", "--response curve"),
    "TwoSLS": Message("TwoSLS", "--response linear --estimator 2sls"),
    "an experiment": Message("an experiment with fee_econ.design_pilot", "an experiment"),
    "market=": Message("MarketPanel(market=...)", "--by"),
    "time=": Message("MarketPanel(time=...)", "--time"),
}


def worded(template: str) -> Message:
    """A message from text with fields: ``{max_fee}``, ``{cov:hac}`` or a key of `_REMEDIES`.

    Keep a user's own text out of the template, since it may hold braces. Add it with ``+``.
    """
    parts = []
    for text, name, value, _ in Formatter().parse(template):
        given = value == "True" or value or None
        parts += [text, _REMEDIES.get(name) or keyword(name, given)] if name else [text]
    return joined(parts, "")


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of `choices` to a mistyped name, or lists them."""
    by_folded = {str(choice).strip().casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    names = list(by_folded.values())
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"Choose from: {', '.join(map(repr, names[:20]))}{more}."


def require_choice(setting: str, value: object, choices: Iterable[str]) -> None:
    """Raise a `SettingError` unless `value` is one of `choices`."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise SettingError(
            f"{setting} must be one of {', '.join(map(repr, allowed))}; got {value!r}."
        )


def require_fraction(setting: str, value: float) -> None:
    """Raise a `SettingError` unless `value` lies strictly between 0 and 1."""
    if not 0 < value < 1:
        raise SettingError(f"{setting} must lie strictly between 0 and 1; got {value!r}.")


def require_count(setting: str, value: object, least: int = 1) -> None:
    """Raise a `SettingError` unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise SettingError(f"{setting} must be a whole number of at least {least}; got {value!r}.")
