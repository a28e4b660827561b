"""`ResponsePolicy`."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fee_econ.arrays import Bools, Floats, Ints, frozen
from fee_econ.columns import CALENDAR
from fee_econ.display import Summarised, Summary, number
from fee_econ.errors import DataError, SettingError, suggest
from fee_econ.estimators.controls import require_panel
from fee_econ.online.checks import as_floats, per_round, require_not_negative
from fee_econ.online.models.features import Coded, Coding
from fee_econ.online.models.history import OrderHistory, Receipt
from fee_econ.online.models.reports import GROUPS, Reports
from fee_econ.online.policies.response import audit, state
from fee_econ.online.policies.response.customers import customer_sums
from fee_econ.online.policies.response.learner import Learner
from fee_econ.online.policies.response.outcomes import (
    customer_groups,
    customer_keys,
    fees_shown,
    id_keys,
    totals_of,
)
from fee_econ.online.policies.response.pricer import Pricer
from fee_econ.online.policies.response.rounds import new_rounds, past_rounds
from fee_econ.online.policies.response.settings import ResponseSettings
from fee_econ.online.policies.saving import class_name, describe_settings
from fee_econ.panel import MarketPanel
from fee_econ.storage import Archive, PathLike, save_archive


@dataclass(eq=False, repr=False)
class ResponsePolicy(ResponseSettings, Summarised):
    r"""Learns the fee of each market and hour from counts of orders, while it trades.

    It fits `FeeResponse` to its own history and posts the plan that `optimize_fees` would make,
    moved up or down at random. If doubt about a round's response is expected to lose the share
    :math:`L` of its earnings, the steps are sized to cost about :math:`L\,N / 4t`, after :math:`t`
    days and with :math:`N` days in which the lesson can pay. A little is always spent, to notice
    change. Old days fade, and those before a clear change in sensitivity are all but dropped.

    Parameters
    ----------
    horizon
        The rounds that it expects to price: markets times periods. It keeps working beyond them.
    seed
        Fixes every random draw.
    min_fee, max_fee
        The fee range. No fee leaves it.
    initial_fee
        Today's fee. By default, the middle of that range.
    allowed_fees, round_to
        The only fees that may be posted: those listed, or the multiples of an amount.
    max_move
        The most by which the fee of a market and hour may differ from that of the day before.
        Held-out rounds are exempt.
    margin, commission
        An order earns ``fee + margin + commission * basket``.
    basket
        The mean price of an order less its fee, for a commission when no prices are reported.
    mean_fee
        Holds each day's mean fee, before exploration. By default it is free to move.
    max_order_loss
        The largest share of each day's orders at `initial_fee` that the plan may expect to lose.
    budget
        The most that exploration may be expected to cost over the policy's life, in money.
    holdout, holdout_by
        The share that keep `initial_fee`, which `earnings` needs: of each ``"round"`` drawn at
        random, or of each ``"customer"``. Only the second shows customers who come back less.
    half_life
        The days after which an outcome counts half. By default 30, or as long as a market takes
        to have 120 rounds.
    market
        The feature that names the market. By default, one called market, city, zone, region, store
        or shop, or else, if hours repeat in a day, the column of text with the most values.
    vary_by
        The features by which sensitivity may vary. By default, all.
    keep
        The most rounds that it stores. Older ones leave the audit log, but not `earnings`.

    Attributes
    ----------
    last_rounds
        The numbers of the rounds of the last proposal, for outcomes that will come late.
    exploration_cost
        What exploring has been expected to cost so far, from the first forecast on.
    metadata
        A dictionary of your own, saved with the policy as JSON.

    Examples
    --------
    >>> policy = ResponsePolicy(90 * 24, min_fee=1.0, max_fee=8.0, initial_fee=3.0)
    >>> fees = policy.propose(pd.DataFrame({"hour": [11, 12, 13], "city": "Leeds"}))
    >>> policy.observe(quantity=[41, 63, 50])
    Receipt(counted=3, repeated=0, too_late=0)
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.last_rounds: Ints = np.empty(0, np.int64)
        self.exploration_cost = 0.0
        self.metadata: dict[str, Any] = {}
        self._history, self._coding, self._learner = OrderHistory(), Coding(), Learner()
        self._earlier_sums = np.zeros(6)

    def fresh(self, **changes: Any) -> Self:
        """A policy with these settings, or changed ones, that has seen nothing."""
        return replace(self, **changes)

    @property
    def _hour(self) -> str | None:
        return self._coding.roles.get("hour")

    def _coded(self, features: pd.DataFrame) -> Coded:
        coded = self._coding.extended(features, self.market)
        names = coded.coding.levels
        if taken := {*names, coded.coding.roles["time"]} & set(audit.RESERVED_NAMES):
            raise DataError(f"The audit log uses the name {taken.pop()!r}. Rename that feature.")
        for name in self.vary_by or ():
            if name not in names:
                raise SettingError(f"vary_by names {name!r}, not a feature. {suggest(name, names)}")
        return coded

    def learn_from(self, panel: MarketPanel) -> None:
        """Start from a past log or a pilot, before the first proposal.

        The panel needs the posted fee, its empty periods, and the features of later proposals.
        Its fees must not have followed demand: `analyze` checks that.
        """
        require_panel(panel)
        if len(self._history):
            raise DataError("The policy has a history already. Give the past to policy.fresh().")
        panel = panel.take(np.argsort(panel.periods, kind="stable"))
        require_not_negative(panel.quantity, panel.quantities, "Give counts of orders.")
        names = [*panel.features, *filter(None, [panel.market])]
        if panel.time is not None and panel.column(panel.time).dtype.kind == "M":
            names = [*(name for name in names if name not in CALENDAR), panel.time]
        coded, orders = self._coded(panel.frame[list(dict.fromkeys(names))]), panel.quantities
        columns = past_rounds(self._history, coded) | {
            "fee": panel.fees,
            "greedy": panel.fees,
            "quantity": orders,
            "paid": orders * panel.paid_fees,
            "basket": orders * (panel.prices - panel.paid_fees),
        }
        self._history.append(columns, coded.columns)
        self._coding = coded.coding

    def propose(self, features: pd.DataFrame) -> Floats:
        """The fees of some rounds. Earlier proposals need not have their outcomes yet.

        Parameters
        ----------
        features
            One row a round, with what is known beforehand. Text columns are categories, and may
            take new values at any time. A column of timestamps gives the day, hour and weekday,
            and a round that is proposed again then gets the same fee. Without one, each call is a
            day, unless it adds new hours to the last.
        """
        coded, history = self._coded(features), self._history
        rounds, at = new_rounds(history, coded), np.empty(len(features), np.int64)
        self._learner.update(history, self._hour)
        for day in np.unique(rounds["day"]).tolist():
            rows = np.flatnonzero(rounds["day"] == day)
            at[rows] = history.latest(rounds["slot"][rows], day, day)
            if not len(new := rows[at[rows] < 0]):
                continue
            model = self._learner.model(history, coded.coding, self)
            if model is not None and self._by_customer:
                self._learner.follow_customers(history, self, model)
            known = {name: values[new] for name, values in coded.columns.items()}
            pricer = Pricer(
                self, history, coded.coding, self._learner, model, self.exploration_cost
            )
            columns, cost = pricer.price(day, {k: v[new] for k, v in rounds.items()}, known)
            at[new], self._coding = history.append(columns, known), coded.coding
            self.exploration_cost += cost
        fees, self.last_rounds = history["fee"][at], frozen(history.first + at)
        if (excess := min(len(history) - self.keep, int(at.min()))) > 0:
            self._earlier_sums += audit.holdout_sums(history, self, excess, self._hour)
            history.drop_oldest(excess)
            self._learner.stale = True
        return fees

    def observe(
        self,
        quantity: ArrayLike,
        *,
        rounds: ArrayLike | None = None,
        ids: ArrayLike | str | None = None,
        price: ArrayLike | None = None,
        paid: ArrayLike | None = None,
        customers: ArrayLike | None = None,
    ) -> Receipt:
        """Take in outcomes. Bad input raises a `DataError` and leaves the policy as it was.

        Parameters
        ----------
        quantity
            Orders, zero included: by default, one count for each round of the last proposal.
        rounds
            The round of each count, from `last_rounds` or `pending`, in any order. A count
            replaces what was known of its round.
        ids
            Makes the counts parts that add up. Each is named, as by a channel or an order's id,
            and a name counts once in a round, as it was last reported. One name may serve all.
        price, paid
            The mean order's price, fee included, and the fee that it paid, if not the one posted.
        customers
            For a hold-out by customer, whose orders each count is; None for guests. Without
            `ids`, give all of a customer's counts for a round in one call.
        """
        history = self._history
        numbers = self.last_rounds if rounds is None else np.ravel(as_floats("rounds", rounds))
        if not len(history) or (rounds is None and not len(numbers)):
            raise DataError("There is no proposal awaiting outcomes. Call propose before observe.")
        rows, orders = history.positions(numbers), per_round("quantity", quantity, len(numbers))
        require_not_negative("quantity", orders, "Report a round with no orders as zero.")
        groups = customer_groups(self, customers, orders)
        shown = fees_shown(self, history["fee"][np.maximum(rows, 0)], groups)
        outcomes = totals_of(self, shown, orders, price, paid)
        if ids is not None or self._by_customer:
            keys = customer_keys(customers, rows) if ids is None else id_keys(ids, len(rows))
            receipt, changed = history.add(Reports(keys, rows + history.first, outcomes, groups))
        elif rounds is None and (np.abs(history["quantity"][rows] - orders) > 0).any():
            raise DataError(
                "The last proposal has other outcomes already. Pass rounds= to say which rounds "
                "these belong to, or to correct them."
            )
        else:
            receipt, changed = history.restate(rows, outcomes)
        self._learner.notice(history.first + changed)
        return receipt

    @property
    def rounds(self) -> int:
        """The policy's own rounds that have an outcome, among those that it keeps."""
        return int((self._history.observed & ~self._history["past"]).sum())

    @property
    def orders(self) -> float:
        """The orders in those rounds."""
        held = self._history.by_day_and_group()[1][0, :, GROUPS:].sum()
        return float(np.nansum(self._history["quantity"][~self._history["past"]]) + held)

    @property
    def pending(self) -> pd.DataFrame:
        """The rounds that await an outcome, with their numbers, features and fees."""
        rows = np.flatnonzero(~self._history.observed)
        return audit.rounds_frame(self._history, self._coding, rows)

    @property
    def audit_log(self) -> audit.ShopLog:
        """The record of every round that has an outcome."""
        return audit.ShopLog.of(self._history, self._coding, self.basket)

    @property
    def changes(self) -> pd.DataFrame:
        """The ``policy_day`` of each change found in sensitivity, and its ``market`` if one."""
        names = self._coding.levels.get(self._coding.roles.get("market") or "")
        rows = [
            (day, None if market is None or not names else names[market])
            for day, market, _ in self._learner.changes
        ]
        return pd.DataFrame(rows, columns=["policy_day", "market"])

    def earnings(self, level: float = 0.95) -> audit.Earnings:
        """What the policy has earned beyond `initial_fee`. It may be looked at every day."""
        if not self.holdout:
            raise SettingError("Earnings need a hold-out. Start a policy with holdout=0.1, say.")
        history = self._history
        if self._by_customer:
            found = audit.earnings(customer_sums(history, self), self.horizon, level)
            return replace(found, lasting=True)
        sums = self._earlier_sums + audit.holdout_sums(history, self, len(history), self._hour)
        return audit.allowing(audit.earnings(sums, self.horizon, level), history, self)

    def held_out(self, customers: ArrayLike) -> Bools:
        """Which of these customers must always be charged `initial_fee`, by their ids."""
        return customer_groups(self, customers, np.zeros(np.size(customers))) >= GROUPS

    def summary(self, level: float = 0.95) -> Summary:
        """The state of the policy, and any `earnings` at this level."""
        history, spent = self._history, number(self.exploration_cost)
        rows = [
            (
                "Rounds observed",
                f"{self.rounds:,} of {self.horizon:,}, with {self.orders:,.0f} orders",
            ),
            ("Awaiting outcomes", f"{(~history.observed).sum():,}"),
            ("Fee range", f"{number(self.min_fee)} to {number(self.max_fee)}"),
            ("Cost of exploring", spent + (f" of {number(self.budget)}" if self.budget else "")),
            ("Changes noticed", str(len(self._learner.changes))),
        ]
        if len(self.last_rounds):
            best = history["greedy"][self.last_rounds - history.first]
            spread = f"{number(best.min(), 3)} to {number(best.max(), 3)}"
            rows.insert(3, ("Latest best fees", f"{spread}, mean {number(best.mean(), 3)}"))
        if self._by_customer:
            later = self._learner.lasting_loss
            share = f"{100 * later:.2g}%" if later else "not measured yet"
            rows += [("Orders lost later to a unit of fee", share)]
        notes = [f"The last fit failed: {self._learner.failure}"] * bool(self._learner.failure)
        if self.holdout:
            earned = self.earnings(level).summary()
            rows, notes = [*rows, *earned.rows], [*earned.notes, *notes]
        return Summary("ResponsePolicy", rows, notes)

    def save(self, path: PathLike) -> None:
        """Write the policy atomically, with its log and its open rounds. See `load_policy`."""
        history = self._history
        described = {
            "policy": class_name(self),
            "settings": describe_settings(self),
            "coding": asdict(self._coding),
            "learner": asdict(self._learner),
            "first": history.first,
            "exploration_cost": self.exploration_cost,
            "metadata": self.metadata,
        }
        arrays = state.history_arrays(history, self._coding.levels)
        arrays |= {"last_rounds": self.last_rounds, "earlier_sums": self._earlier_sums}
        save_archive(path, state.KIND, state.FORMAT_VERSION, described, arrays)

    @classmethod
    def _restore(cls, archive: Archive) -> Self:
        _, saved, arrays = archive
        policy = cls(**saved["settings"])
        policy._coding, policy._learner = Coding(**saved["coding"]), Learner(**saved["learner"])
        policy.exploration_cost, policy.metadata = saved["exploration_cost"], saved["metadata"]
        policy.last_rounds, sums = arrays["last_rounds"], arrays["earlier_sums"]
        # In format 1, each held-out round was a draw of its own.
        policy._earlier_sums = np.append(sums, sums[4])[:6]
        policy._history = state.restored_history(archive, policy._coding.levels)
        return policy
