"""`FeeResponseFit`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Floats, Ints
from fee_econ.display import SIMULATED_NOTE, Summary, number
from fee_econ.estimators.base import PanelFit
from fee_econ.estimators.controls import require_panel
from fee_econ.estimators.response.destinations import destinations
from fee_econ.estimators.response.effects import FoundEffects, Share
from fee_econ.estimators.response.lasting import LastingLoss, LastingResponse
from fee_econ.estimators.response.links import NEIGHBOURS, OTHERS, instants
from fee_econ.estimators.response.model import CARRY, CONTROL, ResponseModel
from fee_econ.estimators.response.per_order import Amounts
from fee_econ.estimators.response.returns import measure_lasting_loss
from fee_econ.estimators.response.rows import RowResponse, exposure_of
from fee_econ.estimators.response.tables import MOST_ROWS, SegmentTables, sample_rows
from fee_econ.inference.covariance import Interval
from fee_econ.inference.reference import normal_quantile
from fee_econ.panel import MarketPanel
from fee_econ.protocols import OrderResponse

_CLEAR = 2.6
_SHAPE_DRAWS = 100
_LEAST_ELASTICITY = 0.5


def _normal_interval(estimate: float, std_error: float, level: float) -> Interval:
    margin = normal_quantile(level) * std_error
    return Interval(estimate - margin, estimate + margin)


@dataclass(frozen=True, repr=False, eq=False)
class FeeResponseFit(PanelFit):
    """How orders answer the posted fee, in each segment of a panel.

    Attributes
    ----------
    semi_elasticity, std_error
        The change in log orders if every fee rose by one unit for good, and its standard error.
        At -0.15, a unit of fee loses about 15% of orders. It is the latest sensitivity, and counts
        orders that move or wait as kept, and any `lasting_loss` as lost.
    notes
        What to know before relying on the fit.
    lasting_loss
        What customers who come back less add to the loss; None if that is not known.
    """

    panel: MarketPanel
    semi_elasticity: float
    std_error: float
    notes: tuple[str, ...]
    _model: ResponseModel
    _amounts: Amounts
    _widen: float
    _effects: FoundEffects = field(default_factory=FoundEffects)
    lasting_loss: LastingLoss | None = None

    method = "FeeResponse"

    def conf_int(self, level: float = 0.95) -> Interval:
        """A confidence interval for `semi_elasticity`."""
        return _normal_interval(self.semi_elasticity, self.std_error, level)

    @property
    def varies_by(self) -> tuple[str, ...]:
        """The labels and features by which sensitivity was allowed to vary."""
        design = self._model.design
        return (*(f.name for f in design.segments if len(f.levels) == 1), *design.varying)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The link, shrinkage and noise that were learned, ready for JSON and for ``start=``."""
        return self._model.hyperparameters._asdict()

    @property
    def carry_over(self) -> float | None:
        """The share of the orders lost to a fee that are placed in the next period instead.

        None if the panel has no consecutive periods, or carry-over was turned off.
        """
        coefficients = self._model.last.estimate.coefficients
        return coefficients[CARRY].item() if CARRY in coefficients else None

    def carry_over_interval(self, level: float = 0.95) -> Interval | None:
        """A confidence interval for `carry_over`, if there is one."""
        if self.carry_over is None:
            return None
        variance = self._model.last.estimate.posterior.covariance(CARRY).item()
        return _normal_interval(self.carry_over, self._widen * math.sqrt(variance), level)

    @property
    def sensitivity_change(self) -> dict[str, Any] | None:
        """None unless sensitivity changed. Otherwise the ``ratio`` of the latest to the earliest,
        whether the change was ``gradual``, and the first period ``since`` it began.
        """
        if (change := self._model.design.choices.change) is None:
            return None
        (before, after), times = change.strengths, self.panel.column(str(self.panel.time))
        since = times[np.asarray(instants(self.panel)) >= change.start].min()
        return {"ratio": after / before, "gradual": bool(change.end > change.start), "since": since}

    @property
    def moved_share(self) -> float:
        """The share of the orders lost to one market's fee that other markets gain."""
        return self._effects.total(NEIGHBOURS, OTHERS).estimate

    @property
    def moves_between(self) -> pd.DataFrame | bool:
        """Pairs of neighbours, as given or as found; else whether orders move between markets."""
        pairs = self._effects.neighbours
        return (
            pairs
            if pairs is not None and not self._effects.total(OTHERS).estimate
            else (bool(self.moved_share))
        )

    def lost_orders(self) -> pd.DataFrame:
        """Where orders go when a fee rises by one unit, as shares of those that it applies to.

        The rows are ``lost at once``, ``moved`` to other markets, ``put off`` to later periods and
        ``lost later``, each with a ``share`` and a 95% interval from ``low`` to ``high``. What the
        data could not show is missing.
        """
        carry, rows = self.carry_over_interval(), sample_rows(self.panel, None)
        at_once = self.with_lasting_loss(None)
        response = RowResponse(
            self._model, self._amounts, rows, 1, (), None, self._effects, now=True
        )
        slope = Share.around(-at_once.semi_elasticity, at_once.std_error**2)
        carried = None if carry is None else Share(sum(carry) / 2, *carry)
        return destinations(response, rows.fees, slope, carried, self.lasting_loss)

    def with_lasting_loss(self, loss: LastingLoss | float | None) -> FeeResponseFit:
        """This fit with another `lasting_loss`, such as one from a test by customer."""
        new = loss if loss is None or isinstance(loss, LastingLoss) else LastingLoss(loss)
        added, removed = (each or LastingLoss(0.0) for each in (new, self.lasting_loss))
        return replace(
            self,
            semi_elasticity=self.semi_elasticity + removed.loss - added.loss,
            std_error=math.sqrt(self.std_error**2 - removed.std_error**2 + added.std_error**2),
            lasting_loss=new,
        )

    def following(
        self, orders: tuple[np.ndarray, Ints], visits: tuple[np.ndarray, Ints] | None = None
    ) -> FeeResponseFit:
        """This fit with the `lasting_loss` that its customers show.

        `orders` and `visits` each hold two arrays, with an entry an event: the customer, and the
        position of the period and market in `panel`. `analyze` makes them from the logs.
        """
        panel, rows = self.panel, self._model.on(self.panel).rows
        # A fee that loses few orders at once may still be remembered, as a part of the price.
        price = np.average(np.abs(panel.prices), weights=panel.quantities)
        paid, posted = (panel.quantities @ np.abs(fees) for fees in (panel.paid_fees, panel.fees))
        least = _LEAST_ELASTICITY * (paid / posted if paid and posted else 1.0) / price
        scale = max(-self.with_lasting_loss(None).semi_elasticity, least)
        shocks = rows.net_distances * rows.axis.scale
        return self.with_lasting_loss(measure_lasting_loss(panel, shocks, scale, orders, visits))

    @cached_property
    def shape(self) -> str:
        """The plainest word for the fitted curves. Plans use the curves, not the word.

        ``"proportional"``: each unit of fee loses the same share of orders. ``"additive"``: it
        loses the same number. ``"curved"``: the data clearly rejects the nearer of those two.
        """
        if (asked := self._model.design.choices.shape) != "auto":
            return asked
        rows = self.with_lasting_loss(None)._on(sample_rows(self.panel, None), now=True)
        low, high = rows.support
        fees = [low, (low + high) / 2, high]
        orders = [rows.orders(fee, fee) for fee in fees]
        lost = orders[0] - orders[2]
        # Which is the more alike in busy and quiet rows: the number lost, or the share?
        misfit = [
            np.std(lost - like * lost.sum() / like.sum()) for like in (orders[1], 1 + 0 * lost)
        ]
        additive = misfit[1] < misfit[0] or (self._model.link.additive and misfit[1] == misfit[0])
        totals = np.array(
            [[each.orders(f, f).sum() for f in fees] for each in (rows, *rows.draws(_SHAPE_DRAWS))]
        )
        bends = (totals if additive else np.log(totals)) @ [1, -2, 1]
        if abs(bends[0]) > _CLEAR * bends[1:].std():
            return "curved"
        return "additive" if additive else "proportional"

    def _on(self, panel: MarketPanel, *, now: bool = False) -> OrderResponse:
        parts = self._model, self._amounts, panel, self._widen, self.notes
        response = RowResponse(*parts, effects=self._effects, now=now)
        loss = self.lasting_loss
        return response if loss is None else LastingResponse(response, panel, loss)

    def fee_response(self, panel: MarketPanel) -> OrderResponse:
        """The curves of the rows of `panel`, which needs the same features as the one fitted."""
        require_panel(panel)
        return self._on(panel.with_terms(self.panel.terms))

    def expected_orders(self, panel: MarketPanel, fees: ArrayLike | None = None) -> Floats:
        """Each row's expected orders, at its own fee or at `fees`."""
        response = self.fee_response(panel)
        return response.orders(panel.fees if fees is None else np.asarray(fees))

    @cached_property
    def _fitted_orders(self) -> Floats:
        fitted = self._model.last.estimate
        if self._effects.shift or CONTROL in fitted.coefficients:
            return self.expected_orders(self.panel)
        return exposure_of(self.panel) * self._model.link.rate(fitted.predictor).clip(0)

    def _tables(self, by: str | None, *, sampled: bool) -> SegmentTables:
        panel = sample_rows(self.panel, by) if sampled else sample_rows(self.panel, by, MOST_ROWS)
        return SegmentTables(self._model, panel, self._on(panel, now=True), by)

    def segments(self, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each segment's ``semi_elasticity``, its interval ``low`` to ``high``, and its data.

        `by` is a column, or a part of the time such as ``"hour"``.
        """
        spread = self._tables(by, sampled=True)
        return self._tables(by, sampled=False).slopes(level, spread, self.panel)

    def curves(self, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each segment's ``orders`` at a lasting ``fee``, with an interval, ``low`` to ``high``.

        Orders are relative to the segment's orders at the fees that it had.
        """
        return self._tables(by, sampled=True).curves(level)

    def evidence(self, by: str | None = None) -> pd.DataFrame:
        """The data behind `curves`: the ``orders`` seen at each ``fee``, on the same scale.

        They are net of the controls and of carry-over.
        """
        return self._tables(by, sampled=False).evidence(self.panel, self._fitted_orders)

    def summary(self) -> Summary:
        """The fit in words and figures."""
        (low, high), fees = self.conf_int(), self.panel.fees
        rows = [
            ("semi-elasticity", f"{number(self.semi_elasticity)} (s.e. {number(self.std_error)})"),
            ("95% interval", f"[{number(low)}, {number(high)}]"),
            ("shape", self.shape),
            ("fees tested", f"{number(fees.min())} to {number(fees.max())}"),
            ("sensitivity may vary by", ", ".join(map(str, self.varies_by)) or "nothing"),
        ]
        if (share := self.carry_over_interval()) is not None:
            text = f"{self.carry_over:.0%} (95% interval {share.low:.0%} to {share.high:.0%})"
            rows.append(("lost orders placed next period", text))
        if moved := self.moved_share:
            rows.append(("lost orders placed in other markets", f"{moved:.0%}"))
        if change := self.sensitivity_change:
            text = f"{change['ratio']:.2f} times the earlier, since {change['since']}"
            rows.append(("latest sensitivity", text))
        if (later := self.lasting_loss) is not None:
            text = f"{number(later.loss)} [{', '.join(map(number, later.interval()))}]"
            rows.append((f"share lost later ({later.source})", text))
        title = f"Response of {self.panel.quantity} to {self.panel.fee}, {self.n:,} rows"
        return Summary(title, rows, [*self.notes, *[SIMULATED_NOTE] * self.simulated])
