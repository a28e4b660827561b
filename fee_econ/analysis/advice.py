"""What a model's evidence says to do, if it passes its checks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from fee_econ.checks import Check


class Advice:
    """The part of a verdict that depends on what is being chosen. What it lacks is None.

    Attributes
    ----------
    plan, ahead, simple, frontier, gains
        As `Analysis` describes its ``plan``, ``plan_ahead``, ``simple_schedule`` and so on.
    if_invalid
        The headline for when the model fails a check, in place of the usual one.
    notes, obstacle
        What to know of the parts that have been made, and why there is no `plan`.
    """

    plan: Any = None
    ahead: Any = None
    simple: Any = None
    frontier: Any = None
    gains: Any = None
    if_invalid = ""

    @property
    def arm(self) -> Any:
        """The arm to ship, if the choice is among the arms of a test."""
        return None

    @property
    def schedule(self) -> Any:
        """What to post, if that is not a plan's calendar."""
        return None

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.obstacle = ""

    @property
    def decision(self) -> str:
        """``"reallocate"``, ``"keep"`` or, if the evidence is too rough, ``"pilot"``."""
        raise NotImplementedError

    def checks(self) -> Iterator[Check]:
        """Checks on the evidence, of which one fails if the `decision` is a pilot."""
        raise NotImplementedError

    def headline(self) -> str:
        """What to do, in a sentence or two."""
        raise NotImplementedError

    def reasons(self) -> Iterator[str]:
        """The sentences that back the headline."""
        raise NotImplementedError

    def figures(self) -> list[tuple[str, str]]:
        """What a recommended change would do, as labelled figures."""
        return []

    def caveats(self) -> list[str]:
        """What to know before making a recommended change."""
        return []

    def experiment(self, *, trust_fit: bool) -> Any:
        """The design of the experiment that would settle the question, or None."""
        return None

    def on_experiment(self, design: Any) -> str:
        """That design, or the want of one, in words."""
        raise NotImplementedError
