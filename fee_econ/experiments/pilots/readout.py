"""`read_pilot`: what a pilot shows, judged by its own randomisation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from fee_econ.arrays import Floats, Ints
from fee_econ.display import SIMULATED_NOTE, Summarised, Summary, number
from fee_econ.errors import require_count, require_fraction
from fee_econ.estimators.controls import require_panel
from fee_econ.estimators.fixed_effects import Effects
from fee_econ.experiments.pilots.record import Compliance, PilotRecord
from fee_econ.inference.sequential import level_of_look
from fee_econ.panel import MarketPanel
from fee_econ.pricing.objective import Objective
from fee_econ.time_axis import DAY, WEEK, TimeAxis

_FEWEST_SPARE_BLOCKS = 10
_ROWS_FOR_AN_EFFECT = 4


@dataclass(frozen=True, repr=False, eq=False)
class PilotReadout(Summarised):
    """What a pilot has shown so far.

    Attributes
    ----------
    effects
        One row each for ``orders``, ``revenue`` and ``basket``, as shares of their means, for one
        unit more of the posted fee. ``effect``, from ``low`` to ``high``, is in the period of the
        fee. ``lasting``, from ``lasting_low`` to ``lasting_high``, adds what the fee does to the
        next period, and is the one to act on. ``p_value`` is of the randomisation test of no effect
        at all, and is valid for one look only. An outcome that did not vary has no row, and there
        are none while it is too early to say.
    compliance
        Whether the fees charged were those assigned.
    progress
        The share of the schedule that has run.
    repeated_looks
        Whether the intervals stay valid however often the pilot is read.
    """

    effects: pd.DataFrame
    compliance: Compliance
    progress: float
    level: float
    repeated_looks: bool
    notes: tuple[str, ...]

    @property
    def moves_orders(self) -> bool:
        """Whether the interval for the effect on orders leaves out zero."""
        orders = self.effects[self.effects.index == "orders"]
        return bool(((orders["low"] > 0) | (orders["high"] < 0)).any())

    def summary(self) -> Summary:
        """The read-out in words and figures."""

        def shown(*shares: float) -> str:
            estimate, low, high = (f"{number(100 * share, 3)}%" for share in shares)
            return f"{estimate} [{low}, {high}]"

        rows = [
            ("schedule run", f"{self.progress:.0%}"),
            ("fees charged as assigned", "yes" if self.compliance.ok else "no"),
        ]
        for name, row in self.effects.iterrows():
            p_value = f"randomisation p = {row['p_value']:.2g}"
            rows.append(
                (f"{name}, same period", f"{shown(*row[['effect', 'low', 'high']])}, {p_value}")
            )
            rows.append(
                (f"{name}, lasting", shown(*row[["lasting", "lasting_low", "lasting_high"]]))
            )
        looks = "however often you look" if self.repeated_looks else "for one look only"
        validity = f"The {100 * self.level:g}% intervals hold {looks}. P-values are for one look."
        title = "Pilot read-out: the effect of one unit more of fee"
        return Summary(title, rows, (*self.notes, validity))


class _Contrast:
    """One outcome against this period's perturbation and the last's, net of the calendar.

    Outcomes are relative to their mean, so a slope is a share.
    """

    def __init__(
        self, record: PilotRecord, effects: list[Ints], outcome: Floats, weights: Floats
    ) -> None:
        previous, blocks = record.previous, record.blocks
        earlier = np.where(previous < 0, 0.0, record.change[previous])
        kept = record.counted & (weights > 0)
        # After a washout, the period before is in the same block and has the same fee.
        changes = [record.change] if not record.counted.all() else [record.change, earlier]
        self._draws = [blocks[kept], np.where(previous < 0, blocks, blocks[previous])[kept]]
        self._weights, self._n_blocks = weights[kept], record.n_blocks
        fixed, matrix = (
            Effects([codes[kept] for codes in effects]),
            np.column_stack([outcome, *changes])[kept],
        )
        fixed.remove(matrix.T, self._weights, 1e-12, rounding=1e-13)
        self._outcome, self._changes = matrix[:, 0], matrix[:, 1:]
        self._spare = len(matrix) - fixed.rank - len(changes)
        self._gram = self._changes.T * self._weights @ self._changes
        n_blocks = len(np.unique(self._draws[0]))
        self.is_ready = (
            min(self._spare, n_blocks) >= _FEWEST_SPARE_BLOCKS
            and np.linalg.eigvalsh(self._gram)[0] > 1e-9 * self._weights @ record.change[kept] ** 2
        )
        self.varies = bool(np.abs(self._outcome).max() > 1e-9)

    def _by_block(self, values: Floats, lag: int = 0) -> Floats:
        return np.bincount(self._draws[lag], values, self._n_blocks).astype(float)

    @property
    def block_totals(self) -> Floats:
        """What the randomisation test multiplies each block's perturbation by."""
        return self._by_block(self._weights * self._outcome)

    def estimates(self, level: float) -> list[float]:
        """The same-period effect and the lasting one, each with the ends of its interval.

        Errors are summed over all the periods that one draw touches, since draws are independent.
        """
        bread, weighted = np.linalg.inv(self._gram), self._changes * self._weights[:, None]
        slopes = bread @ (self._outcome @ weighted)
        errors = self._outcome - self._changes @ slopes
        scores = [self._by_block(column * errors, lag) for lag, column in enumerate(weighted.T)]
        covariance = bread @ np.inner(scores, scores) @ bread * len(errors) / self._spare
        leverage = self._by_block(weighted[:, 0] * self._changes[:, 0])
        df = min(leverage.sum() ** 2 / (leverage @ leverage), self._spare)
        critical = stats.t.isf((1 - level) / 2, df)
        pairs = (slopes[0], covariance[0, 0]), (slopes.sum(), covariance.sum())
        return [
            float(slope + side * critical * np.sqrt(variance))
            for slope, variance in pairs
            for side in (0, -1, 1)
        ]


def _calendar(record: PilotRecord, axis: TimeAxis) -> tuple[list[Ints], Floats]:
    """The effects to take out, and each row's usual orders. Neither rests on the assignment."""
    short = record.hold < axis.periods_in(DAY)
    span = axis.periods_in(DAY if short else WEEK)
    cycle, time = np.divmod(record.period, span)
    effects = [record.market, time]

    def mean_by(codes: Ints) -> Floats:
        return (np.bincount(codes, record.orders) / np.bincount(codes).clip(1))[codes]

    if cycle.max() - cycle.min() + 1 >= _ROWS_FOR_AN_EFFECT:
        effects = [record.market * span + time]
    if span * (record.market.max() + 1) >= _ROWS_FOR_AN_EFFECT * record.hold:
        effects.append(cycle)
    return effects, mean_by(record.market) * mean_by(time) / record.orders.mean()


def _p_values(record: PilotRecord, contrasts: list[_Contrast], n_redraws: int, seed: int) -> Floats:
    """How often another draw of the design goes with each outcome as closely as the real one."""
    actual = np.zeros(record.n_blocks)
    actual[record.blocks] = record.change
    totals = np.array([contrast.block_totals for contrast in contrasts])
    others = np.abs(np.vstack([batch @ totals.T for batch in record.redraws(n_redraws, seed)]))
    return (1 + (others >= (1 - 1e-9) * np.abs(totals @ actual)).sum(axis=0)) / (1 + n_redraws)


def _notes(record: PilotRecord, compliance: Compliance) -> list[str]:
    notes = []
    if compliance.mismatches is None:
        notes.append(
            "The mean order does not pay the posted fee itself, as with waivers or a rate, so the "
            "fees charged were checked on average and not period by period."
        )
    elif len(compliance.mismatches):
        notes.append(
            f"In {len(compliance.mismatches):,} of the {np.count_nonzero(record.orders):,} periods "
            "with orders, the fee charged was not the one assigned: see compliance.mismatches."
        )
    if compliance.unseen:
        notes.append(compliance.on_unseen)
    elif not compliance.ok:
        notes.append(
            f"{compliance.delivered:.0%} of each assigned change reached buyers. The effects are "
            "those of the assignment, not of the fee charged. Find the cause before acting."
        )
    if record.n_absent:
        notes.append(
            f"{record.n_absent:,} scheduled periods are not in the panel, and count as having no "
            "orders."
        )
    if record.n_missing:
        notes.append(
            f"{record.n_missing:,} scheduled periods lie in a hole of the log. Their orders are "
            "missing, so they were left out."
        )
    return notes


def read_pilot(
    panel: MarketPanel,
    schedule: pd.DataFrame,
    *,
    repeated_looks: bool = True,
    margin: float = 0.0,
    commission: float = 0.0,
    level: float = 0.95,
    redraws: int = 999,
    seed: int = 0,
) -> PilotReadout:
    """Check that a pilot ran as designed, and find its effect on orders, revenue and baskets.

    Outcomes are compared by the fee that was *assigned*, so the result rests on the random draw and
    on no model of demand. For the plan that follows, fit `FeeResponse` to the same panel.

    Parameters
    ----------
    panel
        The orders so far, by period and market. Periods outside the schedule are not used.
    schedule
        The whole of `Pilot.schedule`, including the periods that are still to come.
    repeated_looks
        Keep the intervals valid however often you look, and whenever you stop. At the planned end
        they are about half as wide again. Pass False only if this is the one look.
    margin, commission
        What else an order earns, as in `optimize_fees`.
    level
        The confidence level.
    redraws, seed
        How many other schedules the randomisation test draws, and their seed.

    References
    ----------
    Bojinov, Simchi-Levi and Zhao (2023), "Design and Analysis of Switchback Experiments",
    *Management Science* 69.
    """
    require_panel(panel)
    require_fraction("level", level)
    require_count("redraws", redraws)
    record, objective = PilotRecord(panel, schedule), Objective(margin, commission)
    effects, usual = _calendar(record, panel.time_axis)
    orders, scale = record.orders, np.where(usual > 0, usual, 1.0)
    revenue = orders * objective.of(record.paid, record.basket)
    outcomes = {
        "orders": (orders / scale, usual),
        "revenue": (revenue / scale * orders.sum() / (np.abs(revenue).sum() or 1.0), usual),
        "basket": (record.basket * orders.sum() / (orders @ record.basket or 1.0), orders),
    }
    contrasts = {}
    if (record.counted & (orders > 0)).any():
        contrasts = {name: _Contrast(record, effects, *pair) for name, pair in outcomes.items()}
    contrasts = {name: each for name, each in contrasts.items() if each.is_ready and each.varies}
    look = level_of_look(record.progress, level) if repeated_looks and contrasts else level
    table = pd.DataFrame(
        [contrast.estimates(look) for contrast in contrasts.values()],
        index=pd.Index(list(contrasts), name="outcome"),
        columns=["effect", "low", "high", "lasting", "lasting_low", "lasting_high"],
    )
    p_values = _p_values(record, [*contrasts.values()], redraws, seed) if contrasts else ()
    table.insert(3, "p_value", p_values)
    compliance = record.compliance()
    notes = _notes(record, compliance)
    notes += ["Too few periods have run to estimate any effect."] * (not contrasts)
    notes += [SIMULATED_NOTE] * panel.simulated
    return PilotReadout(table, compliance, float(record.progress), level, repeated_looks, (*notes,))
