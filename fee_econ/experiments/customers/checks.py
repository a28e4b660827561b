"""Whether a test by customer ran as a test should."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from fee_econ import limits
from fee_econ.arrays import Floats
from fee_econ.checks import Check
from fee_econ.errors import worded
from fee_econ.experiments.customers.contrasts import Comparer
from fee_econ.experiments.customers.trial import Trial

_SAMPLE = 500_000


def split_p_value(counts: Floats, intended: Floats) -> float:
    """Of arms this far from their `intended` shares: the test for a sample-ratio mismatch."""
    expected = counts.sum() * intended / intended.sum()
    if len(counts) > 2:
        return float(stats.chisquare(counts, expected).pvalue)
    if counts.sum() < 1000:
        chance = intended[0] / intended.sum()
        return float(stats.binomtest(round(counts[0]), round(counts.sum()), chance).pvalue)
    distance = max(abs(counts[0] - expected[0]) - 0.5, 0)
    return float(2 * stats.norm.sf(distance / np.sqrt(expected.prod() / counts.sum())))


def _likely_split(counts: Floats, step: int) -> Floats | None:
    """The simplest split that fits: equal, equal beside one other arm, or in round shares."""
    shares, arms = counts / counts.sum(), len(counts)
    splits = [np.ones(arms), np.round(step * shares), np.round(counts / counts.min())]
    for odd in range(arms) if arms > 2 else ():
        own = np.round(20 * shares[odd]) / 20
        splits.append(np.where(np.arange(arms) == odd, own, (1 - own) / (arms - 1)))
    fitting = (s for s in splits if s.all() and split_p_value(counts, s) >= limits.SPLIT_SIZE)
    return next(fitting, None)


def split(trial: Trial) -> Check:
    """Arms of the wrong sizes have lost customers, and seldom at random."""
    counts, intended = trial.customers(), trial.split
    present = counts > 0
    counts, intended = counts[present], None if intended is None else intended[present]
    shown = " : ".join(f"{count:,.0f}" for count in counts)
    remedy = worded("If they were meant to be unequal, give {split}. If not, find who was lost.")
    if intended is None and len(counts) > 1 and not {"market", "day of entry"} & {*trial.strata[2]}:
        intended = _likely_split(counts, 10 if len(counts) == 2 else 20)
        if intended is None and counts.max() < limits.NEARLY_EQUAL * counts.min():
            intended = np.ones(len(counts))
    if intended is None or len(counts) < 2:
        said = f"The arms have {shown} customers. " + worded("To check that, give {split}.")
        return Check("split", True, said)
    p_value = split_p_value(counts, intended)
    meant = " : ".join(f"{100 * share:.3g}" for share in intended / intended.sum())
    return Check.of(
        "split",
        p_value >= limits.SPLIT_SIZE,
        p_value,
        limits.SPLIT_SIZE,
        fine=f"The arms have {shown} customers, which fits a split of {meant}.",
        fault=f"The arms have {shown} customers, which chance cannot make of a split of {meant}: "
        "a sample-ratio mismatch.",
        remedy=remedy,
    )


def _paid_as_another_arm(trial: Trial) -> Floats:
    """Where each arm is one flat fee: the share of its orders that paid another arm's."""
    some = np.flatnonzero(trial.sales["spell"] % (1 + len(trial.rows) // _SAMPLE) == 0)
    sales = pd.DataFrame({name: values[some] for name, values in trial.sales.items()})
    sales["fee"], sales["basket"] = (sales[n] / sales["orders"] for n in ("fees", "goods"))
    sales = sales.assign(fee=sales["fee"].round(6)).query("fee != 0")
    usual = sales.groupby("arm")["fee"].agg(lambda fees: fees.value_counts().index[0])
    shares, known = np.zeros(len(trial.names)), sales["fee"].isin(usual)
    if not known.mean() > 0.98:
        return shares
    for arm, own in sales.assign(off=known & (sales["fee"] != sales["arm"].map(usual))).groupby(
        "arm"
    ):
        off, on = own[own["off"]], own[~own["off"]]
        # A rule that goes by the basket or the hour is no fault. Crossing goes by the customer.
        low, high = np.array([part["basket"].quantile([0.05, 0.95]) for part in (off, on)]).T
        each = own.groupby("spell")["off"].agg(["sum", "size"])
        again = (each["sum"] * (each["sum"] - 1)).sum() / max(each["sum"] @ (each["size"] - 1), 1)
        if len(off) and low.max() <= high.min() and again > own["off"].mean() + 0.25:
            shares[arm] = own["off"].mean()
    return shares


def crossed_shares(trial: Trial) -> Floats:
    """The share of each arm's orders that were placed under another arm."""
    sales, arms = trial.sales, len(trial.names)
    if not trial.followed:
        return np.zeros(arms)
    if "served" in sales:
        elsewhere = (sales["served"] >= 0) & (sales["served"] != sales["arm"])
    else:
        strayed = np.tile(trial.timeline.strayed, len(trial.timeline.arms))
        elsewhere = strayed[sales["spell"]] if strayed.any() else np.zeros(len(trial.rows), bool)
    crossed = np.bincount(sales["arm"][elsewhere], sales["orders"][elsewhere], arms)
    shares = crossed / np.maximum(trial.by_arm(trial.totals["orders"]), 1e-100)
    return np.maximum(shares, _paid_as_another_arm(trial))


def crossing(trial: Trial, shares: Floats) -> Check:
    """Customers who left their arm."""
    worst = int(shares.argmax())
    listed = trial.read.assignments is not None
    return Check.of(
        "crossing",
        shares[worst] <= limits.MOST_CROSSED,
        shares[worst],
        limits.MOST_CROSSED,
        fine="Customers stayed in their arms.",
        fault=f"Customers crossed arms: {shares[worst]:.1%} of the orders of those assigned to "
        f"{trial.label(worst)} were placed under another arm, or at its fee.",
        remedy=worded(
            "Find the cause. To decide by the arm assigned all the same, add {as_is:True}."
            if listed
            else "If that was a ramp, give the table of {assignments}. If not, find the cause."
        ),
    )


def balance(trial: Trial, comparer: Comparer, earlier: Floats) -> Check:
    """Before the test, the arms' customers should have ordered alike."""
    others = {a: c for a, c in comparer.compare(earlier).items() if a != trial.control}
    scores = {arm: abs(c.difference) / (c.std_error or np.inf) for arm, c in others.items()}
    worst = max(scores, key=scores.__getitem__)
    p_value = min(2 * len(scores) * stats.norm.sf(scores[worst]), 1)
    return Check.of(
        "balance",
        p_value >= limits.BALANCE_SIZE,
        p_value,
        limits.BALANCE_SIZE,
        fine="The arms' customers ordered alike before the test.",
        fault=f"Before the test, the customers of {trial.label(worst)} already placed "
        f"{others[worst].own:.3g} orders each, against the control's {others[worst].base:.3g}. So "
        "the arms were not drawn at random, or the test began earlier than its assignments say.",
        remedy="Find the cause, and start again with a new salt.",
    )


def coverage(trial: Trial) -> Check:
    """Days on which one arm's orders did not reach the log."""
    some = slice(None, None, 1 + len(trial.rows) // _SAMPLE)
    day, arm, spell = (trial.sales[name][some] for name in ("day", "arm", "spell"))
    silent: list[tuple[float, int]] = []
    for _, stage in (
        pd.Series(arm).groupby([spell // trial.size, np.floor(day), arm]).size().groupby(level=0)
    ):
        table = stage.droplevel(0).unstack(fill_value=0)
        expected = np.outer(table.sum(axis=1), table.sum()) / table.sum().sum()
        days, arms = np.nonzero(
            (expected >= limits.SILENT_ORDERS) & (table < limits.SILENT_SHARE * expected)
        )
        silent += zip(table.index[days], table.columns[arms], strict=True)
    first, whose = silent[0] if silent else (0, 0)
    return Check.of(
        "arm_coverage",
        not silent,
        len(silent),
        0,
        fine="Every arm has its share of orders on every day.",
        fault=f"The log has next to no orders of {trial.label(whose)} on "
        f"{np.datetime64(int(first), 'D')}, though it has the other arms'.",
        remedy=worded("Export those days again, or leave them out with {where}."),
    )


def everyone_counts(trial: Trial) -> Iterator[Check]:
    """Customers who ordered nothing are where a fee does its harm."""
    simple = trial.followed and not len(trial.timeline.steps)
    yield Check.of(
        "all_customers",
        trial.complete or (trial.split is not None and simple),
        fine="Customers who ordered nothing are counted.",
        fault="Only customers who ordered are listed, so those whom a fee drove away cannot be "
        "counted.",
        remedy=worded(
            "Give {customer} with a table of {assignments} that lists everyone in the test, or "
            "with the arms' sizes as {split}. In a table of arms, name the visitors with "
            "{exposure}."
        ),
    )
    if trial.read.assignments is not None and trial.unlisted:
        share = trial.unlisted / (trial.unlisted + len(trial.rows))
        yield Check.of(
            "all_assigned",
            share < limits.SERIOUS_SHARE,
            share,
            limits.SERIOUS_SHARE,
            fine="Nearly all who ordered under an arm are among the assignments.",
            fault=f"{share:.0%} of the rows that name an arm are of customers who have no "
            "assignment.",
            remedy=worded(
                "Complete the assignments, or add {as_is:True} to judge by those listed."
            ),
        )


def side_by_side(reach: float) -> Check:
    """Arms that ran on other days, or in other markets, were not drawn by customer."""
    return Check.of(
        "side_by_side",
        reach >= limits.LEAST_SIDE_BY_SIDE,
        reach,
        limits.LEAST_SIDE_BY_SIDE,
        fine="The arms ran side by side with the control.",
        fault="The arms hardly ever ran beside the control on one day and in one market, so this "
        "is no test by customer.",
        remedy=worded("If the fee was set by period or by market, leave out {arm}."),
    )
