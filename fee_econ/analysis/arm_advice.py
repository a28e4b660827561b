"""Advice from a test by customer: ship one arm to everyone, keep, or go on testing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fee_econ import limits
from fee_econ.analysis.advice import Advice
from fee_econ.analysis.wording import counted, percent
from fee_econ.arrays import Bools
from fee_econ.checks import Check
from fee_econ.display import number
from fee_econ.experiments.customers.assignment import HOLDOUT
from fee_econ.experiments.customers.readout import ArmReadout
from fee_econ.experiments.customers.segments import MarketArms, arms_by_market
from fee_econ.pricing.decision import decide, signal_to_noise

_GO_ON = "Go on testing."


class ArmAdvice(Advice):
    """Picks the arm that is expected to earn most, of those that surely beat the control."""

    def __init__(self, readout: ArmReadout, settings: Mapping[str, Any], checks: Sequence[Check]):
        super().__init__()
        self.readout, self.trial, self._settings = readout, readout.trial, settings
        self.worthwhile: float = settings["worthwhile"] or limits.WORTHWHILE
        self.obstacle = "a test by customer chooses among its arms. Export that with --schedule."
        self._failed = {check.name for check in checks if not check.passed}
        self.if_invalid = (
            "This test cannot say what to charge until those who ordered nothing are counted."
            if self._failed == {"all_customers"}
            else "This test did not run as a test should. Do not change fees on it."
        )
        self._gains = readout.gains.reset_index(drop=True)
        self._control = self.trial.label(self.trial.control)

    @cached_property
    def _allowed(self) -> Bools:
        """The arms, other than the control, that were compared and are within the user's limits."""
        trial, given = (
            self.trial,
            {n: v for n, v in self._settings.items() if isinstance(v, int | float)},
        )
        lost = np.array([-self.readout.order_change(arm) for arm in range(len(trial.names))])
        barred = (trial.fees < given.get("min_fee", -np.inf)) | (
            trial.fees > given.get("max_fee", np.inf)
        )
        barred |= (
            np.abs(trial.fees - trial.fees[trial.control]) > given.get("max_change", np.inf) + 1e-9
        )
        barred |= lost > given.get("max_order_loss", np.inf)
        if (fees := self._settings["allowed_fees"]) is not None:
            barred |= ~np.isclose(trial.fees[:, None], fees, atol=0.005).any(axis=1)
        barred[trial.control] = False
        compared = np.isin(np.arange(len(barred)), self.readout.compared)
        apart = ~compared & (trial.names != self.readout.control)
        for left_out, why in ((barred, "outside your limits"), (apart, "never beside the control")):
            if left_out.any():
                self.notes.append(f"Not considered, as {why}: {self._named(left_out)}.")
        return compared & ~barred & (trial.names != HOLDOUT)

    def _named(self, arms: Bools) -> str:
        return ", ".join(map(self.trial.label, np.flatnonzero(arms).tolist()))

    @cached_property
    def _sure(self) -> Bools:
        return self._allowed & self.readout.enough_buyers & (self._gains["low"] > 0).to_numpy()

    @cached_property
    def leader(self) -> int:
        """The arm to ship if any is sure, and otherwise the control's closest rival."""
        among = next((arms for arms in (self._sure, self._allowed) if arms.any()), None)
        rivals = self.readout.compared if among is None else np.flatnonzero(among)
        return int(self._gains["expected"][rivals].idxmax())

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The leader's least gain and any arm's greatest, as shares of what the control earns."""
        revenue = self.readout.revenue
        scale = abs(revenue[self.trial.control]) or np.nanmax(np.abs(revenue)) or 1
        low = self._gains["low"][self.leader] / scale
        return low if self._sure.any() else min(low, 0), self._gains["high"][
            self._allowed
        ].max() / scale

    @property
    def _too_early(self) -> bool:
        return self.readout.returning and self.trial.days < limits.FIRST_DECISION_DAY

    @cached_property
    def decision(self) -> str:  # type: ignore[override]
        if not self._allowed.any():
            return "keep"
        if self._too_early or not self.readout.enough_buyers[self._allowed].any():
            return "pilot"
        return str(decide(*self._ends, 0, self.worthwhile))

    @property
    def arm(self) -> Any:
        """The arm to ship, or the control."""
        return self.trial.names.tolist()[
            self.leader if self.decision == "reallocate" else self.trial.control
        ]

    def checks(self) -> Iterator[Check]:
        if not self._allowed.any():
            return
        if self.readout.returning:
            yield Check.of(
                "length",
                not self._too_early,
                self.trial.days,
                limits.FIRST_DECISION_DAY,
                fine="The test has run long enough to show whether its effect is moving.",
                fault=f"The test has run for {counted(self.trial.days, 'day')}. It takes "
                f"{limits.FIRST_DECISION_DAY} to show whether customers' first answer lasts.",
                remedy=_GO_ON,
            )
        if not self._too_early:
            few = not self.readout.enough_buyers[self._allowed].any()
            yield Check.of(
                "precision",
                self.decision != "pilot",
                None if few else float(signal_to_noise(*self._ends, 0, self.worthwhile)),
                None if few else 1.0,
                fine="The evidence is precise enough to decide.",
                fault="Too few customers have ordered to compare the arms."
                if few
                else f"No arm surely beats {self._control}, but one may gain as much as "
                f"{percent(self._ends[1])}, and {percent(self.worthwhile)} would matter.",
                remedy=_GO_ON,
            )

    def _gain(self, arm: int) -> str:
        """As a share where the control earns something, and otherwise in money."""
        row = self._gains.loc[arm]
        if self.readout.revenue[self.trial.control] > 0:
            shares = row[["share", "share_low", "share_high"]]
            return "{} ({} to {})".format(*(percent(share, "+") for share in shares))
        amounts = (number(amount, 3) for amount in row[["gain", "low", "high"]])
        return "{} for each customer ({} to {})".format(*amounts)

    def headline(self) -> str:
        if self.decision == "pilot":
            return "The test cannot say yet which arm to ship. Go on testing."
        if self.decision == "keep":
            matters = percent(self.worthwhile)
            return f"Keep {self._control}: no arm that you could ship gains as much as {matters}."
        trial, arm = self.trial, self.leader
        new, old = (number(trial.fees[each]) for each in (arm, trial.control))
        if trial.read.arms_are_fees:
            action = f"Charge everyone {new}, in place of {old}"
        else:
            paid = "a fee" if self.readout.are_fees else "a mean fee"
            action = (
                f"Ship {trial.label(arm)} to everyone"
                + f": {paid} of {new}, in place of {old}" * (new != old)
            )
        parts = [name for name in ("margin", "commission") if self._settings[name]]
        earned = f"revenue with {' and '.join(parts)}" if parts else "revenue from fees alone"
        row = self._gains.loc[arm]
        expected = min(row["expected"], row["gain"])
        gain = f"{number(expected, 3)} for each customer"
        if self.readout.revenue[trial.control] > 0:
            gain = percent(row["share"] * expected / row["gain"])
        change = self.readout.order_change(arm)
        orders = f", with {percent(abs(change))} {'fewer' if change < 0 else 'more'} orders"
        orders = orders if abs(change) >= 0.005 else ""
        return f"{action}. That would raise {earned} by about {gain}{orders}."

    @cached_property
    def by_market(self) -> MarketArms | None:
        """Each market's arm, with its worth on held-out customers, if the test has markets."""
        allowed = self._allowed | (self.trial.names == self.readout.control)
        damping, critical = self.readout.outcomes.damping, self.readout.critical[0]
        return arms_by_market(self.trial, damping, allowed, critical, self._settings["seed"])

    def _on_leader(self) -> Iterator[str]:
        readout, arm = self.readout, self.leader
        name = self.trial.label(arm)
        if arm in readout.settled:
            first, *_, last = readout.weekly.set_index("arm")["share"].loc[[self.trial.names[arm]]]
            yield (
                f"The effect of {name} on revenue is still moving, from {percent(first, '+')} at "
                f"first to {percent(last, '+')} lately. It is settling at {self._gain(arm)}."
            )
        else:
            yield f"Against {self._control}, {name} changed revenue by {self._gain(arm)}."
        if readout.along_curve:
            yield "That interval draws on the other arms too, as far as one curve fits them all."
        if readout.contenders > 1:
            yield (
                f"{readout.contenders} arms are too close to rank surely. The intervals allow for "
                "picking the best of them, and the gain to expect leaves out the winner's luck."
            )

    def reasons(self) -> Iterator[str]:
        readout, trial = self.readout, self.trial
        yield from self._on_leader()
        if np.isfinite(readout.semi_elasticity) and not trial.read.arms_are_fees:
            changes = np.expm1([readout.semi_elasticity, *readout.conf_int(readout.level)])
            change, low, high = (percent(each, "+") for each in changes)
            yield f"Each unit of fee really charged changes orders by {change} ({low} to {high})."
        for name, row in readout.guardrails(self.leader).iterrows():
            if not row["difference"]:
                yield f"Under {trial.label(self.leader)}, {name!r} did not change."
                continue
            moved = "changed" if row["low"] > 0 or row["high"] < 0 else "did not surely change"
            change, low, high = (number(row[end], 3) for end in ("difference", "low", "high"))
            yield f"Under {trial.label(self.leader)}, {name!r} {moved}: {change} ({low} to {high})."
        if self.decision != "pilot" and (markets := self.by_market) is not None:
            yield (
                f"A different arm by market earned {number(markets.gain, 3)} more for each "
                "held-out customer than the best single one. --schedule FILE lists them."
                if markets.low > 0
                else "On held-out customers, a different arm by market did not surely earn more."
            )
        if self.decision == "reallocate" and readout.are_fees:
            fee, fees = trial.fees[self.leader], trial.fees[[*readout.compared, trial.control]]
            for end, word in ((fees.max(), "higher"), (fees.min(), "lower")):
                yield from [f"No {word} fee was tested, and one might earn more."] * bool(
                    fee == end
                )

    def figures(self) -> list[tuple[str, str]]:
        return [("revenue", self._gain(self.leader))]

    @property
    def schedule(self) -> pd.DataFrame:
        """The arm for everyone, or for each market if that pays, with its mean fee."""
        if (markets := self.by_market) is not None and markets.low > 0:
            table = markets.arms.reset_index()
        else:
            table = pd.DataFrame({"arm": [self.arm]})
        return table.assign(fee=self.trial.fees[self.trial.names.get_indexer(table["arm"])])

    def on_experiment(self, design: Any) -> str:
        if "all_customers" in self._failed and self.readout.compared:
            return (
                "Until then, the table shows what each arm's orders paid and held. If the arms "
                f"were of equal size, {self.trial.label(self.leader)} changed revenue by "
                f"{self._gain(self.leader)}."
            )
        if self._failed:
            return "The table of arms is shown to help find the fault."
        row = self._gains.loc[self.leader]
        if self._too_early or not row["gain"] > 0 or row["low"] > 0:
            return "Run this again as more orders come in."
        times = max(((row["gain"] - row["low"]) / row["gain"]) ** 2, 1.1)
        return (
            f"If that estimate holds, about {number(times, 2)} times the customers would settle it."
        )
