"""What the response model learns of a panel before fitting, and the terms that it makes of rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats, Ints
from fee_econ.columns import CALENDAR
from fee_econ.encoding import FeatureEncoder
from fee_econ.errors import EstimationError, SettingError, keyword, suggest
from fee_econ.estimators.response.baseline import Baseline, calendar_labels
from fee_econ.estimators.response.curves import SensitivityChange
from fee_econ.estimators.response.fees import FeeRange, Kinks
from fee_econ.estimators.response.segments import (
    WEEKEND,
    Factor,
    Labels,
)
from fee_econ.estimators.response.terms import MAIN_SLOPE, ModelTerm, Prior
from fee_econ.estimators.shares import revealing_features

# First guesses, which the data revises. All but the first are multiples of the main slope.
_SHOCKS = Prior(0.03, learned=True)
SEGMENTS = Prior(0.06, learned=True, relative=True)
_INTERACTIONS = Prior(0.03, learned=True, relative=True)
_BEND = Prior(0.05, learned=True, relative=True)
_KINKS = 0.015
_HOURS_ALIKE, _DRIFT = 3.0, 0.92
_MOST_FEATURE_LEVELS = 100


@dataclass(frozen=True)
class Choices:
    """The settings of `FeeResponse`. A model that is not `detailed` is a quick one-pass fit."""

    vary_by: tuple[str, ...] | None = None
    shape: str = "auto"
    carry_over: bool = True
    prior: tuple[float, float] | None = None
    detailed: bool = True
    time_effects: bool = True
    least_spreads: Mapping[str, float] = field(default_factory=dict)
    change: SensitivityChange | None = None

    @property
    def curved(self) -> bool:
        """Whether the curve may bend."""
        return self.shape in ("auto", "curved")


def _segment_prior(factor: Factor) -> Prior:
    """Neighbouring hours are alike; other levels have no order."""
    if len(factor.levels) > 1:
        return _INTERACTIONS
    if factor.name != "hour":
        return SEGMENTS
    hours = pd.to_numeric(factor.levels["hour"], errors="coerce").to_numpy(float) % 24
    if np.isnan(hours).any() or len(set(hours)) < len(hours):
        return SEGMENTS
    apart = np.abs(hours[:, None] - hours)
    correlation = np.exp(-np.minimum(apart, 24 - apart) / _HOURS_ALIKE)
    return Prior(SEGMENTS.spread, True, True, precision=np.linalg.inv(correlation))


@lru_cache(maxsize=2)
def _drift_prior(periods: int) -> Prior:
    """An autoregression, whose precision joins each period to its neighbours alone."""
    precision = np.diag(np.full(periods, 1 + _DRIFT**2))
    precision[0, 0] = precision[-1, -1] = 1
    precision -= _DRIFT * (np.eye(periods, k=1) + np.eye(periods, k=-1))
    return replace(_SHOCKS, precision=precision / (1 - _DRIFT**2))


def _varying(labels: Labels, cycles: list[str], asked: tuple[str, ...] | None) -> list[str]:
    """The labels and features by which sensitivity may vary."""
    panel = labels.panel
    if asked is None:
        # Shares of the orders placed are not known when the fee is set, nor are next week's dates.
        unknown = {*revealing_features(panel), *CALENDAR, panel.time}
        return cycles + [
            name
            for name in panel.features
            if name not in (*unknown, *cycles)
            and (name not in panel.categorical or labels.count(name) <= _MOST_FEATURE_LEVELS)
        ]
    allowed = list(dict.fromkeys([*cycles, *panel.features, *panel.absorb]))
    for name in asked:
        if name not in (*allowed, panel.market, "hour", "weekday"):
            raise SettingError(
                keyword("vary_by") + f" names {name!r}, which is not a feature of the panel. "
                f"{suggest(name, allowed) if allowed else 'Declare it as one.'}"
            )
    return [name for name in asked if name in allowed]


@dataclass(frozen=True, eq=False)
class ResponseDesign:
    """The coding of a training panel.

    The fee enters as its distance from its market's mean, in units of `scale`.
    """

    choices: Choices
    step: float | None
    markets: FeeRange
    scale: float
    baseline: Baseline
    segments: tuple[Factor, ...]
    numeric: tuple[str, ...]
    moments: Floats
    varying: tuple[str, ...]
    kinks: Kinks | None
    ranges: tuple[FeeRange, ...]

    @classmethod
    def learn(cls, labels: Labels, choices: Choices) -> ResponseDesign:
        """The design for the panel of `labels`."""
        panel = labels.panel
        markets = FeeRange.learn(labels, Factor.learn(labels, *filter(None, [panel.market])))
        centred = panel.fees - markets.of_rows(labels)[1]
        scale = float(centred.std())
        if scale <= 1e-9 * np.abs(panel.fees).mean():
            centred, scale = 0 * centred, 0.2 / math.hypot(*choices.prior or (1.0,))
        baseline = Baseline.choose(labels, centred / scale, choices.detailed, choices.time_effects)
        if baseline.left < 1e-6 and choices.prior is None:
            causes = " or ".join(repr(factor.name) for factor in baseline.followed)
            how = f"only with {causes}" if causes else "only between markets, or not at all"
            raise EstimationError(
                f"The fee {panel.fee!r} varies {how}, so its effect cannot be told from demand. "
                "Vary it at random in a pilot."
            )
        cycles = calendar_labels(labels)
        coded = {*cycles, *panel.categorical, *panel.absorb}
        numeric = [n for n in panel.features if n not in coded and np.ptp(panel.values(n))]
        values = FeatureEncoder(tuple(numeric), {}).transform(panel)
        varying = _varying(labels, cycles, choices.vary_by)
        known = [*coded, *panel.features, "hour", "weekday", *filter(None, [panel.market])]
        if unknown := sorted(choices.least_spreads.keys() - known):
            raise SettingError(
                f"least_spreads names {unknown[0]!r}, which is not a feature of the panel. "
                f"{suggest(unknown[0], known)}"
            )
        groups = [(name,) for name in varying if name in coded and labels.count(name) > 1]
        if choices.detailed and ("hour",) in groups:
            if (panel.market,) in groups and panel.market != "hour":
                groups += [(panel.market, "hour")]  # type: ignore[list-item]
            if ("weekday",) in groups and panel.time_axis.dated:
                groups += [(WEEKEND, "hour")]  # type: ignore[list-item]
        return cls(
            choices,
            panel.time_axis.step,
            markets,
            scale,
            baseline,
            tuple(Factor.learn(labels, *names) for names in groups),
            tuple(numeric),
            np.array([values.mean(axis=0), values.std(axis=0)]),
            tuple(name for name in varying if name in numeric),
            Kinks.learn(panel.fees) if choices.curved else None,
            (markets, *(FeeRange.learn(labels, factor) for factor in baseline.followed)),
        )

    def terms(self, labels: Labels) -> list[ModelTerm]:
        """The terms for any rows, apart from those that rest on a first fit."""
        panel, prior = labels.panel, self.choices.prior
        ones = np.ones(len(panel))
        numbers = (
            FeatureEncoder(self.numeric, {}).transform(panel) - self.moments[0]
        ) / self.moments[1]
        main = Prior(prior[1] * self.scale, mean=prior[0] * self.scale) if prior else Prior()
        terms = [
            ModelTerm.of_columns("controls", "level", np.column_stack([ones, numbers]), Prior()),
            ModelTerm.of_columns(MAIN_SLOPE, "slope", ones, main),
        ]
        for factors, shocks in ((self.baseline.fixed, Prior()), (self.baseline.shrunk, _SHOCKS)):
            terms += [
                ModelTerm(f"level by {f.name}", "level", f.size, shocks, f.codes(labels))
                for f in factors
            ]
        if (days := self.baseline.drift) is not None:
            terms += [
                ModelTerm("drift", "level", days.size, _drift_prior(days.size), days.codes(labels))
            ]
        for f in self.segments:
            spread = replace(_segment_prior(f), least=self.choices.least_spreads.get(f.name, 0.0))
            terms += [ModelTerm(f"slope by {f.name}", "slope", f.size, spread, f.codes(labels))]
        if self.varying:
            # An extreme value of a feature must not give a row an extreme sensitivity.
            chosen = np.clip(numbers[:, [self.numeric.index(n) for n in self.varying]], -3, 3)
            chosen /= math.sqrt(len(self.varying))
            terms += [ModelTerm.of_columns("slope by features", "slope", chosen, _INTERACTIONS)]
        if self.choices.curved:
            terms += [ModelTerm.of_columns("bend", "bend", ones, _BEND)]
        return terms

    def kink_terms(self, fees: Floats) -> list[ModelTerm]:
        """The term for `kinks` at these fees, if there is one."""
        if self.kinks is None:
            return []
        prior = Prior(_KINKS, True, True, precision=self.kinks.precision)
        return [ModelTerm.of_columns("kinks", "kink", self.kinks.basis(fees), prior)]

    def blocks(self, labels: Labels) -> list[Ints]:
        """The groupings of rows that might best split the normal equations."""
        widest = sorted(self.baseline.fixed, key=lambda factor: factor.size)[-1:]
        return [factor.codes(labels) for factor in (self.markets.factor, *widest)]
