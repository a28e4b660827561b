"""The record of a `ResponsePolicy`'s rounds, and what its hold-out says that it has earned."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from fee_econ.arrays import Floats, Ints
from fee_econ.display import Summarised, Summary, number
from fee_econ.errors import DataError, require_fraction
from fee_econ.inference.sequential import radius
from fee_econ.ledger import Ledger
from fee_econ.online.models.features import Coding
from fee_econ.online.models.history import OrderHistory
from fee_econ.online.models.reports import hashed
from fee_econ.online.policies.response import allowance
from fee_econ.online.policies.response.settings import ResponseSettings
from fee_econ.panel import MarketPanel

RESERVED_NAMES = (
    "round", "policy_day", "fee", "greedy", "perturbation", "holdout", "past", "expected_orders",
    "quantity", "paid", "price",
)  # fmt: skip
_FEWEST_HELD_OUT = 30
_BY_CUSTOMER = (
    "The gain counts customers who have come back less so far. It omits orders with no id."
)
_BY_ROUND = (
    "This is not a lasting gain. Held-out rounds share their customers with the rest, so they "
    "cannot show customers who come back less. A hold-out by customer can."
)
_ALLOWED = (
    "The interval's lower end gives up {}, in case the policy's fees took orders from the hold-out "
    "too: those lost since the first week, or those that moved between markets."
)


def rounds_frame(history: OrderHistory, coding: Coding, rows: Ints) -> pd.DataFrame:
    """What was known of these rounds when their fees were set."""
    columns = {"round": history.first + rows, "policy_day": history["day"][rows]}
    if time := coding.roles.get("time"):
        columns[time] = pd.to_datetime(history["seconds"][rows], unit="s")
    columns |= coding.decoded({name: values[rows] for name, values in history.features.items()})
    columns |= {n: history[n][rows] for n in ("fee", "greedy", "perturbation", "holdout", "past")}
    return pd.DataFrame(columns | {"expected_orders": history["expected"][rows]})


@dataclass(frozen=True, eq=False, repr=False)
class ShopLog(Summarised):
    """What a `ResponsePolicy` did in each round that has an outcome. See ``policy.audit_log``."""

    _frame: pd.DataFrame
    _coding: Coding
    _ledger: Ledger

    @classmethod
    def of(cls, history: OrderHistory, coding: Coding, basket: float | None) -> ShopLog:
        """The log of a history."""
        rows = np.flatnonzero(history.observed)
        paid, goods = history.per_order(rows, basket)
        frame = rounds_frame(history, coding, rows)
        frame = frame.assign(quantity=history["quantity"][rows], paid=paid, price=paid + goods)
        ledger = Ledger().record("rounds", remaining=history.first + len(history))
        for step, left in (("no longer kept", len(history)), ("awaiting outcomes", len(rows))):
            if removed := ledger.steps[-1].remaining - left:
                ledger = ledger.record(step, removed=removed, remaining=left)
        return cls(frame, coding, ledger)

    def __len__(self) -> int:
        return len(self._frame)

    def to_frame(self) -> pd.DataFrame:
        """One row a round, with its features, its fee and its outcome.

        ``greedy`` is the model's best fee, and ``perturbation`` is the fee less its expectation:
        the part that chance alone decided. ``paid`` and ``price`` are those of the mean order.
        """
        return self._frame.copy()

    def to_panel(self, instruments: str | None = None, *, simulated: bool = False) -> MarketPanel:
        """The log as a panel for `analyze` or any estimator, with every column of `to_frame`.

        Parameters
        ----------
        instruments
            By default the fee. ``"perturbation"`` leaves out the policy's own moves, which may
            have coincided with a trend in demand.
        simulated
            Marks outcomes that were made up.
        """
        if not len(self):
            raise DataError("The audit log is empty. Call propose and observe first.")
        frame, roles, levels = self._frame, self._coding.roles, self._coding.levels
        dated = roles["time"] is not None and frame[roles["time"]].notna().all()
        features = [name for name in levels if frame[name].nunique() > 1]
        return MarketPanel(
            frame,
            price="price",
            quantity="quantity",
            fee="fee",
            features=features,
            time=roles["time"] if dated else "policy_day",
            market=roles["market"],
            cluster="policy_day",
            instruments=instruments if frame["fee"].nunique() > 1 else [],
            categorical=[name for name in features if levels[name] is not None],
            absorb=[name for name in features if name == roles["market"]],
            ledger=self._ledger,
            simulated=simulated,
            paid="paid",
        )

    def summary(self) -> Summary:
        """The rounds, and the range of their fees."""
        frame, rows = self._frame, [("Rounds", f"{len(self):,}")]
        if len(self):
            stepped = (frame["fee"] != frame["greedy"]) & ~frame["holdout"]
            rows += [
                ("Fees", f"{number(frame['fee'].min())} to {number(frame['fee'].max())}"),
                ("Rounds perturbed", f"{stepped.sum():,}"),
                ("Rounds held out", f"{frame['holdout'].sum():,}"),
            ]
        notes = [f"{step.removed:,} rounds are {step.step}." for step in self._ledger.steps[1:]]
        return Summary("Audit log", rows, notes)


@dataclass(frozen=True, repr=False)
class Earnings(Summarised):
    """What a policy has earned beyond its first fee, by its hold-out. See ``policy.earnings()``.

    Attributes
    ----------
    gain, low, high
        In money, over the rounds that the policy priced while the hold-out ran. The interval is
        a confidence sequence: with the chance `level` it holds the truth at every look, however
        many there are. It is unbounded until 30 hours, or groups of customers, are held out.
    baseline
        What those rounds would have earned at the first fee.
    rounds, held_out
        The rounds compared, and those of them that kept the first fee; or the orders of the
        customers who did.
    lasting
        Whether `gain` counts what fees have done to later orders. Only a hold-out by customer can.
    allowance
        If it does not, `low` has been lowered by this much, for orders that fees may have taken
        from the hold-out too.
    """

    gain: float
    low: float
    high: float
    baseline: float
    rounds: int
    held_out: int
    level: float
    lasting: bool = False
    allowance: float = 0.0

    def summary(self) -> Summary:
        """The gain and its interval."""
        share = f" ({self.gain / self.baseline:+.1%})" if self.baseline > 0 else ""
        interval = f"{number(self.low)} to {number(self.high)}"
        name = "Gain" if self.lasting else "Immediate gain"
        rows = [
            (f"{name} over the first fee", number(self.gain) + share),
            (f"{100 * self.level:g}% interval, at any time", interval),
        ]
        if self.lasting:
            rows += [("Orders of held-out customers", f"{self.held_out:,}")]
            return Summary("Earnings", rows, [_BY_CUSTOMER])
        rows += [("Rounds compared", f"{self.rounds:,}, of which {self.held_out:,} held out")]
        notes = [_BY_ROUND, *[_ALLOWED.format(number(self.allowance))] * (self.allowance > 0)]
        return Summary("Earnings", rows, notes)


def holdout_sums(
    history: OrderHistory, settings: ResponseSettings, stop: int, hour: str | None = None
) -> Floats:
    """The gain, its variance, earnings, rounds, held-out rounds and their draws, before `stop`.

    A priced round gains its earnings less the forecast for the first fee. Held-out rounds show
    how far those forecasts err, and chance alone picked them, so the correction is unbiased.
    """
    rows = np.flatnonzero((history.observed & ~np.isnan(history["usual_earnings"]))[:stop])
    earned = history["quantity"][rows] * settings.objective.of(
        *history.per_order(rows, settings.basket)
    )
    held, surprise = history["holdout"][rows], earned - history["usual_earnings"][rows]
    odds = 1 / settings.holdout - 1 if settings.holdout else 0.0
    gain = surprise[~held].sum() - odds * surprise[held].sum()
    out = rows[held]
    hours = history.features.get(hour or "", history["day"])[out]
    draws = hashed(history["day"][out], np.where(history["together"][out], -1 - hours, out))
    by_draw = np.bincount(pd.factorize(draws)[0], surprise[held])
    variance = odds * (odds + 1) * by_draw @ by_draw
    return np.array([gain, variance, earned[~held].sum(), len(rows), held.sum(), len(by_draw)])


def earnings(sums: Floats, horizon: int, level: float) -> Earnings:
    """The result of `holdout_sums`, with an interval that is narrowest half-way to the horizon."""
    require_fraction("level", level)
    gain, variance, earned, rounds, held_out, draws = sums.tolist()
    reach = math.inf
    if draws >= _FEWEST_HELD_OUT and variance > 0:
        reach = float(radius(variance, level, variance / rounds * horizon / 2))
    return Earnings(
        gain, gain - reach, gain + reach, earned - gain, int(rounds), int(held_out), level
    )


def allowing(found: Earnings, history: OrderHistory, settings: ResponseSettings) -> Earnings:
    """What a hold-out of rounds `found`, with a lower end that allows for what it cannot see."""
    if not math.isfinite(found.low):
        return found
    fall, error = allowance.fall_since_first_week(history, settings)
    reach = math.hypot(found.gain - found.low, special.ndtri((1 + found.level) / 2) * error)
    moved = allowance.gain_if_orders_only_moved(history, settings)
    low = min(found.gain - fall - reach, moved, found.low) if error else min(moved, found.low)
    return replace(found, low=float(low), allowance=float(found.low - low))
