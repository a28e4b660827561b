"""The settings of `ResponsePolicy`, and the fees that they allow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.columns import as_names
from fee_econ.errors import SettingError, require_choice, require_count, require_fraction
from fee_econ.online.checks import require_number
from fee_econ.pricing.constraints import Constraints
from fee_econ.pricing.objective import Objective

_SLACK = 1e-9
_MOST_ROUNDED_FEES = 1_000_000
_LIMITS: dict[str, dict[str, float]] = {
    "initial_fee": {},
    "mean_fee": {},
    "max_move": {"above": 0},
    "basket": {"least": 0},
    "budget": {"least": 0},
    "half_life": {"above": 0},
}


@dataclass(eq=False, repr=False)
class ResponseSettings:
    """`ResponsePolicy` describes each setting. None can change once the policy is made."""

    horizon: int = 100_000
    seed: int = 0
    _: KW_ONLY
    min_fee: float = 0.0
    max_fee: float
    initial_fee: float | None = None
    allowed_fees: Sequence[float] | None = None
    round_to: float | None = None
    max_move: float | None = None
    margin: float = 0.0
    commission: float = 0.0
    basket: float | None = None
    mean_fee: float | None = None
    max_order_loss: float | None = None
    budget: float | None = None
    holdout: float = 0.0
    half_life: float | None = None
    market: str | None = None
    vary_by: Sequence[str] | None = None
    keep: int = 2_000_000
    holdout_by: str = "round"

    def __post_init__(self) -> None:
        for name, least in (("horizon", 1), ("seed", 0), ("keep", 1)):
            require_count(name, getattr(self, name), least)
        for name in ("min_fee", "max_fee", "margin", "commission", "holdout"):
            require_number(name, getattr(self, name))
        for name, limit in _LIMITS.items():
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), **limit)
        if self.holdout:
            require_fraction("holdout", self.holdout)
        require_choice("holdout_by", self.holdout_by, ("round", "customer"))
        if self._by_customer and not self.holdout:
            raise SettingError("A hold-out by customer needs its share. Give holdout, such as 0.2.")
        if self.min_fee >= self.max_fee:
            raise SettingError(f"min_fee ({self.min_fee}) must be below max_fee ({self.max_fee}).")
        for name in ("initial_fee", "mean_fee"):
            if (fee := getattr(self, name)) is not None and not self.min_fee <= fee <= self.max_fee:
                raise SettingError(
                    f"{name} ({fee}) lies outside the range {self.min_fee} to {self.max_fee}."
                )
        if self.initial_fee is None and (self.holdout or self.max_order_loss is not None):
            raise SettingError("holdout and max_order_loss compare with initial_fee, so give it.")
        if self.vary_by is not None:
            self.vary_by = as_names(self.vary_by)
        if self.allowed_fees is not None:
            for fee in (fees := np.ravel(self.allowed_fees).tolist()):
                require_number("Each of allowed_fees", fee)
            self.allowed_fees = tuple(sorted({float(fee) for fee in fees}))
        self.objective = Objective(self.margin, self.commission)
        self.rules = Constraints(
            allowed_fees=self.allowed_fees,
            round_to=self.round_to,
            free_mean=self.mean_fee is None,
            max_order_loss=self.max_order_loss,
        )
        self._check_grid()
        self._made = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dataclass_fields__ and "_made" in self.__dict__:
            raise SettingError(
                f"{name} cannot change once the policy is made. Use policy.fresh({name}=...)."
            )
        super().__setattr__(name, value)

    def _check_grid(self) -> None:
        if self.round_to is not None and self.allowed_fees is not None:
            raise SettingError("allowed_fees and round_to both set the grid. Give one of them.")
        if self.round_to and self.max_fee - self.min_fee > _MOST_ROUNDED_FEES * self.round_to:
            raise SettingError(f"round_to ({self.round_to}) is too fine to matter. Leave it out.")
        if (grid := self._grid) is None:
            return
        if len(grid) < 2:
            raise SettingError(
                f"The range {self.min_fee} to {self.max_fee} holds {len(grid)} of the allowed "
                "fees. Allow at least two."
            )
        if self.max_move is not None and (gap := np.diff(grid).max()) > self.max_move + _SLACK:
            raise SettingError(
                f"max_move ({self.max_move}) cannot cross the gap of {gap:g} between allowed fees. "
                "Raise it, or allow more fees."
            )
        if self.holdout and abs(self._usual_fee - self._nearest(self._usual_fee)) > _SLACK:
            raise SettingError(
                f"The hold-out posts initial_fee ({self.initial_fee}), so it must be allowed."
            )

    @cached_property
    def _grid(self) -> Floats | None:
        if step := self.round_to:
            grid = (step * np.arange(self.min_fee // step, self.max_fee // step + 2)).round(12)
        elif self.allowed_fees is not None:
            grid = np.array(self.allowed_fees)
        else:
            return None
        return grid[(self.min_fee <= grid) & (grid <= self.max_fee)]

    @property
    def _by_customer(self) -> bool:
        return self.holdout_by == "customer"

    @property
    def _usual_fee(self) -> float:
        middle = (self.min_fee + self.max_fee) / 2
        return float(middle if self.initial_fee is None else self.initial_fee)

    def _nearest(self, fees: Any) -> Floats:
        """The nearest fees that the band and the grid allow."""
        if (grid := self._grid) is None:
            return np.clip(fees, self.min_fee, self.max_fee)
        return grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, fees)]

    def _next_allowed(self, fees: Floats, side: int) -> Floats:
        """The nearest allowed fees that are at least (`side` 1) or at most (-1) these."""
        if (grid := self._grid) is None:
            return self._nearest(fees)
        at = np.searchsorted(grid, fees - side * _SLACK) - (side < 0)
        return grid[np.clip(at, 0, len(grid) - 1)]

    def _reach(self, previous: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest allowed fee that may follow each of these."""
        move = np.inf if self.max_move is None else self.max_move
        return self._next_allowed(previous - move, 1), self._next_allowed(previous + move, -1)

    def _scale(self, earned: Any) -> Floats:
        """The change of fee that would lose orders by a factor of e, were this the best fee.

        At the best fee, that is what an order has `earned`. It may earn nothing today.
        """
        usual = self.objective.of(np.array(self._usual_fee), self.basket or 0.0)
        return np.maximum(earned, usual / 4 if usual > 0 else (self.max_fee - self.min_fee) / 4)
