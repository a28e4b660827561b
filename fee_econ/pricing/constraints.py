"""Turns a platform's rules into one problem: units that share a fee, their bounds, their means."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Bools, Floats, Ints, per_row
from fee_econ.display import number
from fee_econ.errors import InfeasibleError, SettingError, keyword, require_choice, worded
from fee_econ.pricing.evidence import Evidence, line_of
from fee_econ.pricing.future import postable_step
from fee_econ.pricing.objective import Objective
from fee_econ.pricing.row_settings import (
    RowSetting,
    budget_labels,
    label_codes,
    row_flags,
    row_labels,
    row_numbers,
)

_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Constraints:
    """The rules as the user gave them; `optimize_fees` describes each."""

    min_fee: RowSetting | None = 0.0
    max_fee: RowSetting | None = None
    mean_fee: RowSetting | None = None
    mean_over: str = "periods"
    within: RowSetting | None = None
    fixed: RowSetting | None = None
    max_change: RowSetting | None = None
    allowed_fees: ArrayLike | None = None
    schedule_by: RowSetting | None = None
    free_mean: bool = False
    max_order_loss: float | None = None
    round_to: float | None = None

    def __post_init__(self) -> None:
        require_choice("mean_over", self.mean_over, ("periods", "orders"))
        if self.free_mean and self.mean_fee is not None:
            raise SettingError("mean_fee sets the mean and free_mean frees it. Give one of them.")
        loss, step = self.max_order_loss, self.round_to
        if loss is not None and not (isinstance(loss, Real) and 0 <= float(loss) < 1):
            raise SettingError(
                f"max_order_loss must be a share from 0 to under 1, such as 0.02; got {loss!r}."
            )
        if step is not None and not (isinstance(step, Real) and 0 < float(step) < math.inf):
            raise SettingError(f"round_to must be one positive number; got {step!r}.")


class _Ceiling:
    """The least of several limits on each unit, and which sets it. Names are for `worded`."""

    def __init__(self, n_units: int) -> None:
        self.values = np.full(n_units, math.inf)
        self._names = ["no limit"]
        self._source = np.zeros(n_units, dtype=np.int8)

    def lower_to(self, name: str, limits: Floats) -> None:
        self._source[limits < self.values] = len(self._names)
        self._names.append(name)
        self.values = np.minimum(self.values, limits)

    def names(self, units: Bools | list[int]) -> str:
        return " and ".join(self._names[index] for index in np.unique(self._source[units]))


class Problem:
    """Choose one fee for each unit, within bounds, so that each group keeps any mean fee.

    A unit is a row or, with a schedule, all the free rows of one group that share its labels.
    """

    def __init__(
        self,
        evidence: Evidence,
        objective: Objective,
        rules: Constraints,
        support: tuple[Floats | float, Floats | float],
    ) -> None:
        self.panel = panel = evidence.panel
        self.curves, self.previous, self.current = evidence.curves, evidence.previous, panel.fees
        self.evidence, self.objective, self.rules = evidence, objective, rules
        self.support = support
        self.current_orders = self.curves.orders(self.current)
        self.over_orders = rules.mean_over == "orders" and not rules.free_mean
        self.group_labels = budget_labels(panel, rules.within)
        self.held = row_flags(panel, "fixed", False if rules.fixed is None else rules.fixed)
        self.row_groups = label_codes(self.group_labels)
        self.schedule_labels: pd.DataFrame | None = None
        self.units: Ints = np.arange(len(panel))
        if rules.schedule_by is not None:
            own = row_labels(panel, "schedule_by", rules.schedule_by)
            self.schedule_labels = self.group_labels.drop(columns=list(own), errors="ignore").join(
                own
            )
            shared = np.where(self.held, -1 - self.units, label_codes(self.schedule_labels))
            self.units = pd.factorize(shared)[0]
        self.sizes = np.bincount(self.units)
        self.groups = np.zeros(len(self.sizes), dtype=int)
        self.groups[self.units] = self.row_groups
        self.grid = self._grid()
        self.targets = self._targets()
        self._bound(support)

    def totals(self, row_values: Floats) -> Floats:
        """The sum over each unit's rows."""
        if self.schedule_labels is None:
            return row_values
        return np.bincount(self.units, weights=row_values).astype(float)

    def mean_weights(self, fees: Floats) -> Floats:
        """What each unit counts for in the mean fee."""
        if not self.over_orders:
            return self.sizes * 1.0
        return self.totals(self.curves.orders(fees[self.units]))

    @cached_property
    def typical_earnings(self) -> float:
        """The size of what an order earns today, or of the fees if that is nothing."""
        earned = np.abs(self.objective.per_order(self.curves, self.current)).mean()
        return float(earned or np.abs(self.targets).mean() or 1.0)

    def rounded(self, fees: Floats) -> Floats:
        """Each unit's fee at the nearest multiple of `round_to` in its bounds, if there is one."""
        if (step := self.rules.round_to) is None or self.grid is not None:
            return fees
        least, most = np.ceil(self.lower / step - _SLACK), np.floor(self.upper / step + _SLACK)
        multiples = (step * np.clip(np.round(fees / step), least, most)).round(12)
        return np.where(least <= most, multiples, fees)

    def _grid(self) -> Floats | None:
        if self.rules.allowed_fees is None:
            return None
        given = self.rules.allowed_fees
        grid = np.unique(per_row("allowed_fees", given, np.size(given)))
        if not grid.size or not np.isfinite(grid).all():
            raise SettingError(
                keyword("allowed_fees") + f" must hold finite fees; got {grid.tolist()}."
            )
        return grid

    def _targets(self) -> Floats:
        asked = self.rules.mean_fee
        fees = self.current if asked is None else row_numbers(self.panel, "mean_fee", asked)
        if not np.isfinite(fees).all():
            raise SettingError(worded("{mean_fee} must be finite."))
        weights = np.ones(len(fees))
        if self.over_orders:
            # The tiny floor gives a group with no expected orders its plain mean.
            weights = np.maximum(self.current_orders, 1e-100)
        targets = np.bincount(self.row_groups, weights * fees) / np.bincount(
            self.row_groups, weights
        )
        if self.over_orders and (targets <= 0).any():
            raise InfeasibleError(
                worded("{mean_over:orders} needs a positive fee on the average order, and it is ")
                + f"{number(targets.min())}{self._where(int(targets.argmin()))}: revenue would be "
                + worded("highest with no orders. Give {mean_fee}, or use {mean_over:periods}.")
            )
        return targets

    def _least(self, row_values: Floats) -> Floats:
        if self.schedule_labels is None:
            return row_values
        least = np.full(len(self.sizes), math.inf)
        np.minimum.at(least, self.units, row_values)
        return least

    def _bound(self, support: tuple[Floats | float, Floats | float]) -> None:
        # A floor is a ceiling on minus the fee, so one piece of code serves both sides.
        self._floor, self._ceiling = _Ceiling(len(self.sizes)), _Ceiling(len(self.sizes))
        rules, panel = self.rules, self.panel
        change = row_numbers(
            panel, "max_change", math.inf if rules.max_change is None else rules.max_change
        )
        if (change < 0).any():
            raise SettingError(
                keyword("max_change") + f" must be zero or more; got {change.min():g}."
            )
        sides = (
            (self._floor, -1, "min_fee", rules.min_fee, support[0]),
            (self._ceiling, 1, "max_fee", rules.max_fee, support[1]),
        )
        for side, sign, name, limit, supported in sides:
            if limit is not None:
                side.lower_to(f"{{{name}}}", self._least(sign * row_numbers(panel, name, limit)))
            side.lower_to("{max_change}", self._least(sign * self.current + change))
            side.lower_to(
                "{fixed}", self._least(np.where(self.held, sign * self.current, math.inf))
            )
            side.lower_to(
                "the range of fees that the data supports",
                self._least(np.where(self.held, math.inf, sign * supported)),
            )
        self._require_room(self.lower, self.upper)
        self.on_grid = np.bincount(self.units, weights=self.held) == 0
        if (gaps := self.evidence.gaps) is not None:
            step = rules.round_to or postable_step(gaps.tested)
            asked, self.grid = (
                self.grid,
                gaps.avoided(self.grid, self.lower.min(), self.upper.max(), step),
            )
            # A fee that its bounds keep inside a gap stays free there.
            self.on_grid &= (asked is not None) | (self._snap_up(self.lower) <= self.upper + _SLACK)
        if self.grid is not None:
            lower, upper = self._snap_up(self.lower), self._snap_down(self.upper)
            self._require_room(lower, upper)
            self._floor.lower_to("{allowed_fees}", -lower)
            self._ceiling.lower_to("{allowed_fees}", upper)
            # A bound a rounding error inside a grid point must not push the fee off the grid.
            self._floor.values, self._ceiling.values = -lower, upper
        self._own_upper = self.upper
        if line := line_of(self.curves):
            choke = self.totals(line.intercept) / self.totals(line.drop)
            self._ceiling.lower_to(
                "non-negative quantity", np.maximum(self._snap_down(choke), self.lower)
            )

    @property
    def lower(self) -> Floats:
        """Each unit's lowest fee."""
        return 0.0 - self._floor.values

    @property
    def upper(self) -> Floats:
        """Each unit's highest fee."""
        return self._ceiling.values

    def _snap_down(self, fees: Floats) -> Floats:
        if self.grid is None:
            return fees
        below = np.r_[-math.inf, self.grid][np.searchsorted(self.grid, fees + _SLACK, "right")]
        return np.where(self.on_grid, below, fees)

    def _snap_up(self, fees: Floats) -> Floats:
        assert self.grid is not None
        above = np.r_[self.grid, math.inf][np.searchsorted(self.grid, fees - _SLACK)]
        return np.where(self.on_grid, above, fees)

    def _require_room(self, lower: Floats, upper: Floats) -> None:
        """Raise an error if these bounds, the present ones or those on the grid, leave no fee."""
        stuck = np.flatnonzero(lower > upper + _SLACK)
        if not stuck.size:
            return
        unit = int(stuck[0])
        reason = (
            f"{self._floor.names([unit])} needs at least {number(self.lower[unit])}, and "
            f"{self._ceiling.names([unit])} allows at most {number(self.upper[unit])}"
        )
        if self.lower[unit] <= self.upper[unit] + _SLACK:
            reason += ", and none of {allowed_fees} lies between"
        row = self.panel.frame.index[np.argmax(self.units == unit)]
        shared = " and the rows that {schedule_by} ties to it" * bool(self.sizes[unit] > 1)
        more = f" {len(stuck) - 1:,} more are in the same position." * (len(stuck) > 1)
        raise InfeasibleError(
            f"No fee is possible in row {row}"
            + worded(f"{shared}: {reason}.{more} ")
            + "Loosen one of these constraints; bounds may differ by row."
        )

    def _where(self, group: int) -> str:
        labels = self.group_labels.iloc[int(np.argmax(self.row_groups == group))]
        return "".join(f" within {name}={value}" for name, value in labels.items())

    def unreachable(self, group: int, too_high: bool, nearest: Floats) -> InfeasibleError:
        """The error for a group whose mean fee cannot be met; `nearest` comes closest."""
        members, weights = self.groups == group, self.mean_weights(nearest)
        weights = np.maximum(weights[members], 1e-100)
        reach = number(float(np.average(nearest[members], weights=weights)))
        side, limit = (self._ceiling, "at most") if too_high else (self._floor, "at least")
        return InfeasibleError(
            worded(f"{{mean_fee:{number(self.targets[group])}}} over {self.rules.mean_over}")
            + self._where(group)
            + worded(f" cannot hold together with {side.names(members)}: the mean would be ")
            + worded(f"{limit} {reach}. Loosen the constraints, or change {{mean_fee}}.")
        )

    @property
    def admits_current(self) -> bool:
        """Whether today's fees meet every rule."""
        if self.schedule_labels is not None or self.rules.mean_fee is not None:
            return False
        inside = (self.lower - _SLACK <= self.current) & (self.current <= self._own_upper + _SLACK)
        return bool(inside.all() and np.allclose(self._snap_down(self.current), self.current))

    def allows(self, row_fees: Floats) -> bool:
        """Whether these fees lie in their bounds and on any grid, and keep to any schedule."""
        fees = self._least(row_fees)
        inside = (self.lower - _SLACK <= fees) & (fees <= self.upper + _SLACK)
        same = np.allclose(self._snap_down(fees)[self.units], row_fees)
        return bool(inside.all() and same and self.rules.mean_fee is None)

    def schedule(self, row_fees: Floats) -> pd.DataFrame | None:
        """The fee for each label of the schedule, if there is one."""
        if self.schedule_labels is None:
            return None
        labels = self.schedule_labels[~self.held]
        fees = pd.Series(row_fees[~self.held], index=labels.index, name="planned_fee")
        return fees.groupby([labels[name] for name in labels], observed=True).first().reset_index()
