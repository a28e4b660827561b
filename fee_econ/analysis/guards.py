"""Checks on whether past fees can show what a fee does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fee_econ import limits
from fee_econ.arrays import Floats, Ints
from fee_econ.checks import Check
from fee_econ.estimators.controls import Design
from fee_econ.estimators.fixed_effects import fitted_means
from fee_econ.estimators.response.baseline import Baseline, group_means
from fee_econ.estimators.response.segments import Labels
from fee_econ.inference.covariance import Covariance, regress
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderCurves
from fee_econ.time_axis import DAY

_SWEEPS, _LAGS_PER_MEMORY = 4, 3


def fee_varied(varied: bool) -> Check:
    """Whether the fee took more than one value."""
    return Check.of(
        "fee_varied",
        varied,
        fine="The fee varied.",
        fault="The fee never changed, so the past cannot show what a change would do.",
    )


def later_fees(p_value: float, size: float) -> Check:
    """Whether later fees do not predict today's orders, going by this test."""
    return Check.of(
        "later_fees",
        p_value >= size,
        p_value,
        size,
        fine="Later fees do not predict today's orders, so there is no sign that fees followed "
        "demand (the figure is a p-value).",
        fault="Later fees predict today's orders, which a fee not yet set cannot cause. So fees "
        "seem to follow demand, as surge pricing does, or a control is missing from --features.",
    )


def direction(plausible: bool, least_slope: float | None = None) -> Check:
    """Whether orders do not clearly rise with the fee."""
    return Check.of(
        "direction",
        plausible,
        least_slope,
        None if least_slope is None else 0.0,
        fine="Orders do not rise with the fee.",
        fault="Orders or the demand curve go the wrong way, rising with the fee, which suggests "
        "that fees were set in response to demand.",
    )


def pass_through(plausible: bool, least: float | None = None) -> Check:
    """Whether the price does not clearly move more than twice as much as the fee."""
    return Check.of(
        "pass_through",
        plausible,
        least,
        limits.MOST_PASS_THROUGH,
        fine="The fee does not follow the price, as a percentage fee would.",
        fault="The price moves more than twice as much as the fee. Unless they are in different "
        "units, the fee follows the price, as a percentage fee does, and says nothing of demand.",
        remedy="If the rate has varied, name its column with --posted.",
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
        return len(self.panel) - self._design.n_params >= limits.FEWEST_SPARE_ROWS

    def _surprises(self, curves: OrderCurves) -> tuple[Floats, Floats, Floats]:
        """Each row's orders at its market's mean fee, less the usual, in units of their noise.

        The response's own residuals would not do: it has soaked up each day's ups and downs. Also
        gives what the row's own fee did, in those units, and the usual orders.
        """
        panel = self.panel
        orders = curves.counterfactual_orders(panel.fees - self._in_panel_order(self._centred))
        usual = panel.values(panel.exposure) if panel.exposure else np.ones(len(panel))
        usual = fitted_means(orders, usual, list(self._effects.values()), _SWEEPS)
        noise = np.sqrt(np.maximum(usual, 0.01 * usual.mean()))
        return (orders - usual) / noise, (panel.quantities - orders) / noise, usual

    def following_p_value(self, curves: OrderCurves) -> float:
        """Tests that later fees do not predict the demand that `curves` leave unexplained.

        That is also the test that past orders do not predict the fee. The later fees are the next
        three to be set and, where fees change within the day, the next day's. A link that is slight
        beside the fee's own effect does not count.
        """
        panel, fees = self.panel, self.panel.fees
        hold = int(np.median(np.bincount(self._stretches)))
        windows = [(hold, 3 * hold)]
        if (day := panel.time_axis.periods_in(DAY)) > 4 * hold:
            windows.append((day // 2, day + day // 2))
        surprises, own_effect, usual = self._surprises(curves)
        raw = np.array([surprises, *(self._later(*window) for window in windows)])
        # This fee and the last are held fixed: they do act, and later fees may resemble them.
        held = [fees, (fees - fees.mean()) ** 2, self._later(-1, -1)]
        # Where empty periods are missing, the quiet ones that remain had low fees and good luck.
        known = self._net(*held, *[np.exp(-usual), 1 / usual.clip(1)] * panel.truncated)
        net = self._net(*raw)
        net -= known @ np.linalg.lstsq(known, net)[0]
        left = np.linalg.norm(net, axis=0) > 1e-6 * np.linalg.norm(raw, axis=1)
        p_value = 1.0
        for at, (first, last) in enumerate(windows, 1):
            if left[0] and left[at]:
                *slope, covariance = self._slope(net[:, 0], net[:, at], last - first + hold)
                if abs(slope[0]) * net[:, at].std() > limits.SLIGHT_LATER_EFFECT * own_effect.std():
                    p_value = min(p_value, len(windows) * covariance.p_value_of(*slope))
        return p_value

    def checks(self, curves: OrderCurves, *, posted: bool) -> Iterator[Check]:
        """Why a fit of orders on these fees may not be causal. A `posted` fee follows no price."""
        testable = self._testable and self.panel.fee in self.panel.instruments
        if testable and not posted and self._net_fees.any():
            estimate, error, covariance = self._slope(self._net(self.panel.prices), self._net_fees)
            least = covariance.interval(estimate, error, 0.99).low
            yield pass_through(not least > limits.MOST_PASS_THROUGH, least)
        yield (check := self._spread("stretches", [self._stretches], limits.FEWEST_STRETCHES))
        if check.passed and self._covariance.kind == "cluster":
            yield self._spread("clusters", self._covariance.groupings, limits.FEWEST_CLUSTERS)
        if testable and self.panel.time is not None:
            yield later_fees(self.following_p_value(curves), limits.LATER_FEES_SIZE)

    def _spread(self, name: str, groupings: Sequence[Ints], fewest: int) -> Check:
        """Whether enough stretches of time, or clusters, share the fee's variation."""
        count = min(_effective_count(self._net_fees**2, groups) for groups in groupings)
        groups = "stretches of time" if name == "stretches" else name
        return Check.of(
            name,
            count >= fewest,
            count,
            fewest,
            fine=f"The fee's variation is spread over enough {groups}.",
            fault=f"The fee's variation lies in too few {groups} (in effect {count:.1f}, where "
            f"{fewest} are needed) to tell its effect from whatever else happened in them.",
        )
