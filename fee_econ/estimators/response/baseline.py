"""Chooses the effects that explain orders at the usual fee, and finds those that fees follow.

Declared controls, the market, the hour and the weekday are fixed effects. Their interactions, and
the ups and downs of days and weeks, are shrunk toward zero, which costs less precision. Shrinking
an effect that fees follow would leave some of it as confounding, so such an effect is fixed too.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from fee_econ.arrays import Floats, Ints
from fee_econ.estimators.response.segments import PERIOD, Factor, Labels
from fee_econ.panel import MarketPanel
from fee_econ.time_axis import DAY_SECONDS

_FOLLOWING_SIZE = 1e-3
_LEAST_VARIATION_LEFT = 0.1
_FEWEST_ROWS_A_LEVEL = 1.5
_MOST_TIME_LEVELS = 800
_FEWEST_DRIFT_LEVELS, _MOST_DRIFT = 14, 2_000
_SWEEPS, _SHARED = 30, 1.5


def group_means(values: Floats, codes: Ints) -> Floats:
    """The mean of `values` for each code."""
    return np.bincount(codes, values) / np.bincount(codes)


def net_of(values: Floats, effects: list[Ints]) -> Floats:
    """`values` less all that these fixed effects explain."""
    values = values - values.mean()
    for _ in range(_SWEEPS):
        before = values @ values
        for codes in effects:
            values = values - group_means(values, codes)[codes]
        if values @ values >= 0.999 * before:
            break
    return values


def _follows(before: Floats, after: Floats, levels: int, spell: float) -> bool:
    """Whether an effect explains more of the fee than chance would, in spells of that many rows."""
    spare, explained = len(before) - levels, before @ before - after @ after
    if spare < 1 or explained <= 1e-12 * len(before):
        return False
    critical = stats.f.isf(_FOLLOWING_SIZE, levels, spare)
    return bool(explained / levels > spell * critical * (after @ after) / spare)


def _copies(fees: Floats, periods: Ints) -> float:
    """How many markets share each change of fee, as they do in a pilot that draws them together."""
    copies = np.sum(np.bincount(periods, fees) ** 2) / (fees @ fees or 1.0)
    return float(copies) if copies > _SHARED else 1.0


def calendar_labels(labels: Labels) -> list[str]:
    """Those of the market, the hour and the weekday that vary in the panel."""
    panel, axis, names = labels.panel, labels.panel.time_axis, []
    for name, longest in (("hour", DAY_SECONDS / 2), ("weekday", DAY_SECONDS * 1.5)):
        if name in panel.features or name in panel.absorb:
            usable = labels.count(name) <= 24
        else:
            usable = axis.dated and axis.step is not None and axis.step <= longest
        names += [name] * usable
    names = [panel.market] * (panel.market is not None) + names  # type: ignore[assignment]
    return [name for name in dict.fromkeys(names) if labels.count(name) > 1]


def _has_days(panel: MarketPanel) -> bool:
    return panel.time_axis.dated and (panel.time_axis.step or 0) <= 1.5 * DAY_SECONDS


def _time_labels(panel: MarketPanel) -> list[tuple[str, ...]]:
    if not _has_days(panel):
        return [(PERIOD,)] if panel.time else []
    in_markets = [(panel.market, "week")] if panel.market and panel.markets.any() else []
    return [("week",), ("day",), *in_markets]


def _drift(labels: Labels, fixed: list[Factor]) -> Factor | None:
    if labels.panel.time is None:
        return None
    name = "day" if _has_days(labels.panel) else PERIOD
    count, taken = labels.count(name), {factor.name for factor in fixed}
    # Each level costs time for every market, and many markets show common drift well enough.
    affordable = count <= _MOST_TIME_LEVELS and count * labels.panel.markets.max() <= _MOST_DRIFT
    if not affordable or count < _FEWEST_DRIFT_LEVELS or taken & {name, labels.panel.time}:
        return None
    return Factor.learn(labels, name)


@dataclass(frozen=True, eq=False)
class Baseline:
    """The `fixed` and `shrunk` effects, and those of them that fees have `followed`.

    `drift` is the days or periods over which demand wanders. `left` is the fee's variance once the
    fixed effects are taken out.
    """

    fixed: tuple[Factor, ...]
    shrunk: tuple[Factor, ...]
    followed: tuple[Factor, ...]
    drift: Factor | None
    left: float

    @classmethod
    def choose(
        cls, labels: Labels, fees: Floats, detailed: bool, time_effects: bool = True
    ) -> Baseline:
        """The effects for a panel with these standardised `fees`.

        One that is not `detailed` has no shrunk interactions, and shrinks its calendar instead.
        One without `time_effects` has none for periods, days or weeks.
        """
        panel, cycles = labels.panel, calendar_labels(labels)
        names = dict.fromkeys([*cycles, *panel.categorical, *panel.absorb])
        fixed = [Factor.learn(labels, name) for name in names if labels.count(name) > 1]
        codes = [factor.codes(labels) for factor in fixed]
        in_time = fees[np.lexsort((panel.periods, panel.markets))]
        whole_spell = len(fees) / (1 + np.count_nonzero(np.diff(in_time)))
        spell = min(whole_spell, 24.0)
        followed = [
            factor
            for factor, own in zip(fixed, codes, strict=True)
            if _follows(fees, net_of(fees, [own]), factor.size, spell)
        ]
        net, shrunk = net_of(fees, codes), []
        pairs, copies = list(combinations(cycles, 2)), _copies(net, panel.periods)
        for parts in [*pairs, *_time_labels(panel) * time_effects]:
            if len(parts) == 1 and (
                parts[0] in names or labels.count(parts[0]) > _MOST_TIME_LEVELS
            ):
                continue
            factor = Factor.learn(labels, *parts)
            if factor.size == 1 or len(panel) < _FEWEST_ROWS_A_LEVEL * factor.size:
                continue
            own = factor.codes(labels)
            rest = net - group_means(net, own)[own]
            # Fees that change only from day to day can be judged only by comparing days.
            spared = parts not in pairs and bool(rest @ rest < _LEAST_VARIATION_LEFT * (net @ net))
            length = spell if parts in pairs or panel.markets.any() else whole_spell
            if panel.market not in parts:
                spared |= copies > 1 and len(panel) < _FEWEST_ROWS_A_LEVEL * copies * factor.size
                length *= copies
            if not spared and _follows(net, rest, factor.size, length):
                fixed, codes = [*fixed, factor], [*codes, own]
                followed += [factor] * (parts in pairs)
                net = net_of(rest, codes)
            elif detailed:
                shrunk.append(factor)
        if not detailed:
            shrunk = [f for f in fixed if f.name in cycles and f not in followed]
            fixed = [f for f in fixed if f not in shrunk]
        drift = _drift(labels, fixed) if detailed and time_effects else None
        return cls(tuple(fixed), tuple(shrunk), tuple(followed), drift, float(net.var()))
