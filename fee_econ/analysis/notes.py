"""Turns the failures and warnings of an analysis's parts into notes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fee_econ.errors import DataError, EstimationError, FeeEconWarning, InfeasibleError
from fee_econ.progress import step


@contextmanager
def noting_warnings(notes: list[str]) -> Iterator[None]:
    """Add the package's own warnings to `notes`, and pass any other on."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FeeEconWarning)
            yield
    finally:
        for warning in caught:
            if issubclass(warning.category, FeeEconWarning):
                notes.append(str(warning.message))
            else:
                warnings.warn_explicit(
                    warning.message, warning.category, warning.filename, warning.lineno
                )


@contextmanager
def optional(part: str, notes: list[str]) -> Iterator[None]:
    """Where the data cannot support one part of the analysis, say why and go on."""
    try:
        with noting_warnings(notes), step(f"working out the {part}"):
            yield
    except (DataError, EstimationError, InfeasibleError) as error:
        notes.append(f"No {part}: " + str(error))
