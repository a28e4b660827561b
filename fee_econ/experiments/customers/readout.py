"""What a test by customer has shown, as tables and checks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import interpolate

from fee_econ.checks import Check
from fee_econ.display import Summarised, Summary, number
from fee_econ.experiments.customers import checks
from fee_econ.experiments.customers.choice import critical_values
from fee_econ.experiments.customers.estimates import ArmEstimates
from fee_econ.experiments.customers.outcomes import Contrasts
from fee_econ.experiments.customers.trial import Trial

_TOTALS = ("orders", "fees", "revenue")


class ArmReadout(ArmEstimates, Summarised):
    """The read-out of a test by customer. `analyze` makes one, as its ``response``.

    Attributes
    ----------
    control
        The arm that the others are compared with.
    semi_elasticity, std_error
        The settled change in log orders for a unit of the fee really charged, and its error. They
        are NaN if the arms paid the same. ``conf_int()`` gives the interval.
    repeated_looks
        Whether the intervals stay valid however often the test is read. That takes a time column.
    """

    def __init__(self, trial: Trial, level: float = 0.95, guardrails: Sequence[str] = ()) -> None:
        super().__init__(trial, level)
        self._guardrails = guardrails

    @cached_property
    def _measures(self) -> dict[str, Contrasts]:
        outcomes = self.outcomes
        measures = {"conversion": outcomes.conversion} if self.trial.sized else {}
        measures |= {"orders": self._orders}
        measures |= (
            {"basket": outcomes.per_order("goods")} if self.trial.totals["goods"].any() else {}
        )
        measures |= {"fee": outcomes.per_order("fees"), "fees": outcomes.whole("fees")}
        measures |= {"revenue": self._revenue}
        taken = {*measures, "customers", "gain", "low", "high", "expected", "share"}
        return measures | {n + "_" * (n in taken): outcomes.guardrail(n) for n in self._guardrails}

    @cached_property
    def customers(self) -> pd.Series:
        """In each arm now; or its buyers, if no more is known."""
        counts = self.trial.customers() if self.trial.sized else self.trial.buyers
        return pd.Series(counts.round().astype(int), self.trial.names)

    @cached_property
    def arms(self) -> pd.DataFrame:
        """One row an arm. See `Analysis.arms`."""
        trial = self.trial
        table = {"customers": self.customers.to_numpy()}
        for name, contrasts in self._measures.items():
            table[name] = self._values(contrasts) * (self._unit if name in _TOTALS else 1)
        return pd.DataFrame(table, trial.names).assign(fee=trial.fees).join(self.gains)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Each measure's ``difference`` from the control over the whole test, and its ``share``."""
        rows = {}
        for name, contrasts in self._measures.items():
            unit = self._unit if name in _TOTALS else 1
            for arm in self.compared:
                each = contrasts[arm]
                money = [each.difference, each.std_error, *each.interval(self.critical)]
                shares = [each.share, *each.share_interval(self.critical)]
                rows[name, self.trial.names[arm]] = [*unit * np.array(money), *shares]
        columns = ["difference", "std_error", "low", "high", "share", "share_low", "share_high"]
        index = pd.MultiIndex.from_tuples(list(rows), names=["measure", "arm"])
        return pd.DataFrame(list(rows.values()), index, columns)

    @cached_property
    def weekly(self) -> pd.DataFrame:
        """Each arm's gain as a share, from ``first_day`` to ``last_day``, with a plain interval."""
        weeks = zip(self.outcomes.spans, self._weekly, strict=True) if self.trial.dated else ()
        once = critical_values(self.level, None)
        rows = [
            (self.trial.names[arm], *span, each.share, *each.share_interval(once))
            for span, week in weeks
            for arm, each in week.items()
            if arm != self.trial.control and each.is_relative
        ]
        return pd.DataFrame(rows, columns=["arm", "first_day", "last_day", "share", "low", "high"])

    @cached_property
    def curve(self) -> pd.DataFrame | None:
        """Smoothed ``orders`` and ``revenue`` by ``fee``, if the arms are values of one fee."""
        if not self.are_fees:
            return None
        fees, (orders, revenue, _) = self.trial.fees[list(self._revenue)], self._smoothed
        grid, order = np.linspace(fees.min(), fees.max(), 101), fees.argsort()
        orders = np.maximum(orders, 1e-9)
        logs, each = (
            interpolate.pchip_interpolate(fees[order], v[order], grid)
            for v in (np.log(orders), revenue / orders)
        )
        along = self._unit * np.exp(logs)
        return pd.DataFrame({"fee": grid, "orders": along, "revenue": along * each})

    def checks(self) -> Iterator[Check]:
        """Whether the test ran as a test should."""
        trial, comparer = self.trial, self.outcomes.comparer
        yield from checks.everyone_counts(trial)
        yield checks.side_by_side(max(comparer.reach[self.compared], default=0))
        if trial.complete:
            yield checks.split(trial)
        if trial.followed:
            yield checks.crossing(trial, self.crossed)
        if trial.before and self.compared:
            yield checks.balance(trial, comparer, self.outcomes.before["orders"])
        if trial.followed and trial.dated and "day of entry" not in trial.strata[2]:
            yield checks.coverage(trial)

    def guardrails(self, arm: int) -> pd.DataFrame:
        """An arm's rows of `effects` for the columns that the user named."""
        own = self.effects.xs(self.trial.names[arm], level="arm")
        return own.iloc[len(own) - len(self._guardrails) :]

    def table(self) -> pd.DataFrame:
        """`arms` as text, one column an arm: each value, its change and that change's interval."""
        cells = {"customers" if self.trial.sized else "buyers": self.customers.map("{:,}".format)}
        for name in self._measures:
            cells[name] = self.arms[name].map(
                lambda value: number(value) if value == value else "–"
            )
            for arm in self.trial.names[self.compared]:
                share, low, high = self.effects.loc[(name, arm)].iloc[-3:]
                if np.isfinite([share, low, high]).all():
                    span = f": {low:+.1%} to {high:+.1%}" if high - low > 1e-6 else ""
                    cells[name].loc[arm] += f" ({share:+.1%}{span})"
        return pd.DataFrame(cells).T.rename_axis(columns=None)

    def summary(self) -> Summary:
        """Each arm's customers, fee, orders and revenue. `table` has the other measures."""
        table = self.table().iloc[:1].T.join(self.table().loc[["orders", "revenue"]].T)
        table.insert(1, "fee", self.arms["fee"].map(number))
        widths = table.map(len).max()
        rows = [
            (f"arm {arm}", "  ".join(f"{n} {cell:<{widths[n]}}" for n, cell in row.items()).strip())
            for arm, row in table.iterrows()
        ]
        looks = (
            "however often you look" if self.repeated_looks else "for one look, with no time column"
        )
        notes = [
            f"Changes are from the control. Their {100 * self.level:g}% intervals hold {looks}."
        ]
        if not self.trial.sized:
            notes.append(
                "With the arms' sizes unknown, amounts are for each of the control's buyers."
            )
        return Summary("A test by customer", rows, notes)
