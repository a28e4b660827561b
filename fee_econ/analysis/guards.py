"""Checks on whether past fees can show what a fee does. Each failure is a doubt, in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fee_econ.analysis.econometrics import Econometrics
from fee_econ.arrays import Floats, Ints
from fee_econ.display import number
from fee_econ.estimators.controls import Design
from fee_econ.estimators.linear.results import IVFit
from fee_econ.estimators.response.baseline import Baseline, group_means
from fee_econ.estimators.response.segments import Labels
from fee_econ.inference.covariance import Covariance, regress
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderCurves
from fee_econ.time_axis import DAY

FOLLOWING_SIZE = 0.008
"""How often the test of later fees may stop a clean experiment."""
_FEWEST_STRETCHES, _FEWEST_CLUSTERS = 6, 4
_RISING_LEVEL, _PLACEBO_SIZE = 0.995, 0.01
# A fee of under 100% of the base price gives more than this; a fee passed on to buyers, at most 1.
_MOST_PASS_THROUGH = 2.0
_FEWEST_SPARE_ROWS = 10
_SWEEPS, _LAGS_PER_MEMORY = 4, 3

FOLLOWS_DEMAND = (
    "Later fees predict today's orders, which a fee not yet set cannot cause. So fees seem to "
    "follow demand, as surge pricing does, or a control is missing from --features."
)
WRONG_WAY = (
    "Orders or the demand curve go the wrong way, rising with the fee, which suggests that fees "
    "were set in response to demand."
)
PERCENTAGE_FEE = (
    "The price moves more than twice as much as the fee. Unless they are in different units, the "
    "fee follows the price, as a percentage fee does, and says nothing of demand. If the rate has "
    "varied, name its column with --posted."
)


def _effective_count(variation: Floats, groups: Ints) -> float:
    """How many groups of equal size would be as well spread as `variation` is over these."""
    held = np.bincount(groups, variation)
    return float(held.sum() ** 2 / (held @ held)) if held.any() else 0.0


def _fixed_effects(panel: MarketPanel) -> dict[str, Ints]:
    """The codes of the response's fixed effects, but for days: a day's demand is what is sought."""
    labels, fees = Labels(panel), panel.fees
    baseline = Baseline.choose(labels, fees / fees.std(), detailed=False)
    declared = (*panel.categorical, *panel.absorb)
    return {
        f"({factor.name})": factor.codes(labels)
        for factor in (*baseline.fixed, *baseline.shrunk)
        if factor.name != "day" or factor.name in declared
    }


class PastFees:
    """A panel's fees in time order within each market, and what its controls leave of them."""

    def __init__(self, panel: MarketPanel, covariance: Covariance) -> None:
        self.panel, self._effects = panel, _fixed_effects(panel)
        controls = panel.replace(
            panel.frame.assign(**self._effects),
            features=[name for name in panel.features if name not in panel.categorical],
            absorb=self._effects,
            instruments=[],
            weights=None,
        )
        self._design = Design(controls)
        self._covariance = self._design.charge(covariance)
        self._order = np.lexsort((panel.periods, panel.markets))
        self._markets, fees = panel.markets[self._order], panel.fees[self._order]
        self._centred = fees - group_means(fees, self._markets)[self._markets]
        starts = np.append(True, (np.diff(fees) != 0) | (np.diff(self._markets) != 0))
        self._stretches = self._in_panel_order(np.cumsum(starts) - 1)
        self._net_fees = self._net(panel.fees)[:, 0]

    def _in_panel_order(self, values: Any) -> Any:
        placed = np.empty_like(values)
        placed[self._order] = values
        return placed

    def _net(self, *columns: Floats) -> Floats:
        matrix = np.array(columns, dtype=float).T
        self._design.partial_out(matrix)
        return matrix

    def _later(self, first: int, last: int) -> Floats:
        """The sum of each market's centred fees from `first` to `last` rows later."""
        rows, totals = np.arange(len(self._order)), np.append(0.0, np.cumsum(self._centred))
        counts = np.bincount(self._markets)
        end = np.cumsum(counts)[self._markets]
        start = end - counts[self._markets]
        since, until = (np.clip(rows + ahead, start, end) for ahead in (first, last + 1))
        return self._in_panel_order(totals[until] - totals[since])

    def _slope(
        self, outcome: Floats, regressor: Floats, memory: int | None = None
    ) -> tuple[float, float, Covariance]:
        """A coefficient and its error. `memory` is how many periods the regressor stays alike."""
        covariance = self._covariance
        if memory is not None and covariance.kind != "cluster":
            lags = min(_LAGS_PER_MEMORY * memory, int(self.panel.periods.max()))
            covariance = self._design.charge(Covariance.for_panel(self.panel, "hac", lags))
        covariance = covariance.adjust_df(1).for_regressors(regressor)
        estimate, variance = regress(outcome, regressor, covariance)
        return estimate.item(), covariance.std_error(variance.item()), covariance

    @property
    def _testable(self) -> bool:
        return len(self.panel) - self._design.n_params >= _FEWEST_SPARE_ROWS

    def _surprises(self, curves: OrderCurves) -> Floats:
        """Each row's orders at its market's mean fee, less the usual, in units of their noise.

        The response's own residuals would not do: it has soaked up each day's ups and downs.
        """
        panel = self.panel
        orders = curves.counterfactual_orders(panel.fees - self._in_panel_order(self._centred))
        usual = panel.values(panel.exposure) if panel.exposure else np.ones(len(panel))
        for codes in _SWEEPS * (list(self._effects.values()) or [0 * panel.periods]):
            usual *= (np.bincount(codes, orders) / np.bincount(codes, usual).clip(1e-100))[codes]
        return (orders - usual) / np.sqrt(np.maximum(usual, 0.01 * usual.mean()))

    def following_p_value(self, curves: OrderCurves) -> float:
        """Tests that later fees do not predict the demand that `curves` leave unexplained.

        That is also the test that past orders do not predict the fee. The later fees are the next
        three to be set and, where fees change within the day, the next day's.
        """
        panel, fees = self.panel, self.panel.fees
        if panel.time is None or not self._testable:
            return 1.0
        hold = int(np.median(np.bincount(self._stretches)))
        windows = [(hold, 3 * hold)]
        if (day := panel.time_axis.periods_in(DAY)) > 4 * hold:
            windows.append((day // 2, day + day // 2))
        raw = np.array([self._surprises(curves), *(self._later(*window) for window in windows)])
        # This fee and the last are held fixed: they do act, and later fees may resemble them.
        known = self._net(fees, (fees - fees.mean()) ** 2, self._later(-1, -1))
        net = self._net(*raw)
        net -= known @ np.linalg.lstsq(known, net)[0]
        left = np.linalg.norm(net, axis=0) > 1e-6 * np.linalg.norm(raw, axis=1)
        p_value = 1.0
        for at, (first, last) in enumerate(windows, 1):
            if left[0] and left[at]:
                *slope, covariance = self._slope(net[:, 0], net[:, at], last - first + hold)
                p_value = min(p_value, len(windows) * covariance.p_value_of(*slope))
        return p_value

    def follows_price(self) -> bool:
        """Whether the price clearly moves more than twice as much as the fee."""
        if not self._testable or not self._net_fees.any():
            return False
        estimate, error, covariance = self._slope(self._net(self.panel.prices), self._net_fees)
        return covariance.interval(estimate, error, 0.99).low > _MOST_PASS_THROUGH

    def too_few_changes(self) -> Iterator[str]:
        """The doubt, if a few stretches of time or a few clusters hold the fee's variation."""
        tests = [(self._stretches, _FEWEST_STRETCHES, "stretches of time")]
        if self._covariance.kind == "cluster":
            tests += [
                (groups, _FEWEST_CLUSTERS, "clusters") for groups in self._covariance.groupings
            ]
        for groups, fewest, name in tests:
            if (count := _effective_count(self._net_fees**2, groups)) < fewest:
                yield (
                    f"The fee's variation lies in too few {name} (in effect {count:.1f}, where "
                    f"{fewest} are needed) to tell its effect from whatever else happened in them."
                )
                return


def response_doubts(fit: Any, history: PastFees, *, posted: bool) -> Iterator[str]:
    """Why a fit of orders on the fee may not be causal. A `posted` fee cannot follow the price."""
    panel = history.panel
    fee_is_instrument = panel.fee in panel.instruments
    if fee_is_instrument and not posted and history.follows_price():
        yield PERCENTAGE_FEE
    yield from history.too_few_changes()
    if fit.conf_int(_RISING_LEVEL)[0] > 0:
        yield WRONG_WAY
    if fee_is_instrument and history.following_p_value(fit.fee_response(panel)) < FOLLOWING_SIZE:
        yield FOLLOWS_DEMAND


def change_doubts(fit: Any) -> Iterator[str]:
    """Why an estimate from lasting changes may not be causal."""
    if not fit.is_credible:
        yield fit.notes[0]
    elif fit.conf_int(_RISING_LEVEL)[0] > 0:
        yield WRONG_WAY


def linear_doubts(fit: IVFit, econometrics: Econometrics) -> Iterator[str]:
    """Why the straight-line demand curve, and so its plan, may not be trusted."""
    level, placebos = econometrics.level, econometrics.placebos
    stage, robust_set, effect = fit.first_stage, fit.anderson_rubin(level), fit.fee_effect
    if effect and effect.follows_price:
        yield PERCENTAGE_FEE
    if stage.is_weak:
        yield (
            "The instrument is weak: the fee has varied too little, or moved quantity too "
            f"little, to trace out demand (effective F {number(stage.effective_f, 3)}, where "
            f"{stage.critical_value:.1f} is needed)."
        )
    if robust_set.is_empty:
        yield "The instruments contradict each other, so at least one is invalid."
    elif robust_set.sign > 0 or (effect and effect.confidence_set(level).sign < 0):
        yield WRONG_WAY
    elif robust_set.sign == 0:
        yield "The data cannot tell whether demand slopes down."
    if placebos is not None and placebos["adjusted_p"].min() < _PLACEBO_SIZE:
        yield FOLLOWS_DEMAND
