"""The posted panel: orders against the fee that was on offer, empty periods included."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.data.orders.calendars import Calendar, CalendarFees
from fee_econ.data.orders.charges import Charges
from fee_econ.data.orders.draft import Draft, market_labels
from fee_econ.data.orders.filling import filled_fees, like_rows
from fee_econ.data.orders.grid import PeriodGrid, omits_zeros, silent
from fee_econ.data.reading.derived import unused_name
from fee_econ.panel import MarketPanel

# The share of periods with orders that may hide their fee. Leaving them out selects on who bought.
MAX_HIDDEN = 0.05
_SOURCES = {
    "calendar": "come from the calendar",
    "column": "come from a column of the data",
    "recovered": "were recovered from the orders",
}


@dataclass(frozen=True)
class PostedFees:
    """What was found out about the posted fee: the one on offer, whoever then bought.

    Attributes
    ----------
    source
        ``"calendar"``, ``"column"``, ``"recovered"`` from what orders paid, or ``"unknown"``.
    kind
        What a period's orders paid: one ``"flat"`` amount, one ``"rate"`` on their baskets, or
        ``"varied"`` amounts.
    waived_share
        The share of orders that paid nothing while a fee was posted, such as those of members.
    varies
        Whether the posted fee ever changed.
    empty_periods
        Rows of the posted panel that have no orders.
    unknown_periods
        Periods that were left out because their fee is unknown.
    outside_orders, outside_markets
        Orders that were left out because the calendar does not cover them, and the markets that it
        never covers.
    mismatched_periods, checked_periods
        Periods in which orders were charged another fee than the calendar's, and all those in
        which the two could be compared.
    reason
        Why the fee is unknown, if it is, and the remedy.
    """

    source: str
    kind: str = "flat"
    waived_share: float = 0.0
    varies: bool = False
    empty_periods: int = 0
    unknown_periods: int = 0
    outside_orders: int = 0
    outside_markets: tuple[str, ...] = ()
    mismatched_periods: int = 0
    checked_periods: int = 0
    reason: str = ""

    def __str__(self) -> str:
        if self.source == "unknown":
            return self.reason
        kind = {"flat": "flat amounts", "rate": "rates on the basket"}.get(self.kind)
        waived = f", waived on {self.waived_share:.0%} of orders" * (self.waived_share >= 0.005)
        return f"The posted fees {_SOURCES[self.source]}." + (
            f" They are {kind}{waived}." if kind else ""
        )


class Posted(NamedTuple):
    """A draft whose column `fee` holds the posted fee, or no draft if that is unknown."""

    fees: PostedFees
    draft: Draft | None = None
    fee: str = ""
    truncated: bool = False

    def panel(self) -> MarketPanel | None:
        """The posted panel."""
        if self.draft is None:
            return None
        same = np.allclose(
            self.draft.frame[self.fee], self.draft.frame[self.draft.fee], 0, 1e-6, True
        )
        paid = None if same else self.draft.fee
        return self.draft.panel(fee=self.fee, paid=paid, truncated=self.truncated)


def unknown(charges: Charges, why: str) -> Posted:
    """The result for a fee that cannot safely be told."""
    shorter = " or, if it changes within a period, use a shorter --every"
    reason = (
        f"The posted fee cannot be told from the data: {why}. Give the fee on offer in each "
        f"period with --calendar{shorter * (charges.kind == 'varied')}."
    )
    return Posted(PostedFees("unknown", charges.kind, charges.waived_share, reason=reason))


def _omits_empty_periods(grid: PeriodGrid) -> bool:
    if grid.draft.request.period:
        return True
    return grid.regular and omits_zeros(grid.draft.frame[grid.draft.quantity].dropna())


def offered_columns(
    offer: CalendarFees, draft: Draft, names: Sequence[str], cells: tuple[Ints, Ints]
) -> Draft:
    """`draft`, whose rows lie in `cells`, with the calendar's columns of these `names`."""
    request = draft.request
    averaged = {*request.features, *request.other_instruments} - set(request.categorical)
    ways = dict.fromkeys(averaged, offer.mean) | {request.exposure: offer.total}
    return draft.with_columns(pd.DataFrame({n: ways.get(n, offer.first)(n, cells) for n in names}))


def from_calendar(
    grid: PeriodGrid, calendar: Calendar, offer: CalendarFees, charges: Charges
) -> Posted:
    """The periods that a calendar covers, as far as the data reaches."""
    draft, kept = grid.draft, offer.covers[grid.cells]
    usual = grid.usual_orders(offer.covers)
    quiet = silent(grid.present, usual) & offer.covers
    # Beyond the first and the last order, a calendar tells nothing of what the log would hold.
    beyond = ~grid.trading.any(axis=1) & silent(grid.present.any(axis=1), usual.sum(axis=1))
    added = offer.covers & ~grid.present & ~beyond[:, None] & (grid.trading | ~quiet)
    added &= _omits_empty_periods(grid) & ~grid.missing
    ledger = draft.ledger.note(*calendar.notes)
    visits = draft.request.exposure
    truncated = bool(visits and visits not in calendar.supplied and added.any())
    step = "periods outside the calendar"
    full, _, cells = _assemble(
        replace(draft, ledger=ledger), grid, kept, added & (not truncated), step, calendar.supplied
    )
    carried = [name for name in calendar.carried if name not in full.frame]
    full = offered_columns(offer, full, [*calendar.supplied, *carried], cells)
    assigned = offer.mean(calendar.fee, grid.cells)
    steady = assigned == offer.first(calendar.fee, grid.cells)
    mismatched, checked = _mismatches(np.where(steady, assigned, np.nan), charges)
    absent = grid.markets[~offer.covers.any(axis=0)]
    fees = PostedFees(
        "calendar",
        unknown_periods=int(added.sum()) * truncated,
        outside_orders=int(draft.frame[draft.quantity][~kept].sum()),
        outside_markets=tuple(market_labels(absent, draft.by)) if len(absent) else (),
        mismatched_periods=mismatched,
        checked_periods=checked,
    )
    return _finish(full, calendar.fee, offer.mean(calendar.fee, cells), fees, charges, truncated)


def _mismatches(posted: Floats, charges: Charges) -> tuple[int, int]:
    known = ~np.isnan(posted) & ~np.isnan(charges.fees)
    posted, charged = posted[known], charges.fees[known]
    if charges.kind == "rate" and (both := (posted != 0) & (charged != 0)).any():
        # A rate may be posted as 0.12, as 12, or as its amount on a standard basket.
        posted = posted * np.median(charged[both] / posted[both])
    slack = 0.001 if charges.kind == "rate" else 0.0051
    return int((np.abs(posted - charged) > slack + 0.01 * np.abs(posted)).sum()), len(posted)


def from_data(draft: Draft, grid: PeriodGrid | None, shown: Charges, charges: Charges) -> Posted:
    """The periods whose fee the data has `shown`, or that their neighbours settle."""
    request, values = draft.request, shown.fees
    source = "recovered" if request.period and not request.posted else "column"
    name = "posted_rate" if shown.kind == "rate" else "posted_fee"
    if source == "column":
        column = draft.names[request.posted] if request.posted else draft.fee
        # In a log's draft, the fee's own column holds the mean that was paid.
        name = unused_name(name, draft.frame) if request.period and column == draft.fee else column
    listed = (draft.frame[draft.quantity] == 0).to_numpy()
    # An export may write 0 for the mean price and the mean fee of a period with no orders.
    unpriced = listed & (draft.frame[draft.price] == 0).to_numpy()
    # But zero is a fee if some bought at it, and rows without orders do keep other fees.
    unpriced &= not ((values[~listed] == 0).any() and np.nan_to_num(values[listed]).any())
    values = np.where(unpriced & (name == draft.fee), np.nan, values)
    added, missed, unfilled = None, 0, 0
    if grid is not None and (_omits_empty_periods(grid) or np.isnan(values[listed]).any()):
        fees = filled_fees(grid.spread(values), grid)
        values = np.where(np.isnan(values) & (listed | ~shown.blank), fees[grid.cells], values)
        usual = grid.usual_orders(grid.trading) * _omits_empty_periods(grid)
        empty = ~grid.present & (usual > 0) & ~silent(grid.present, usual)
        added = empty & ~np.isnan(fees) & (request.exposure is None)
        missed, unfilled = int(empty.sum()), int((empty & ~added).sum())
    empties, unknown_empties = missed + listed.sum(), unfilled + np.isnan(values[listed]).sum()
    # Some empty periods without the others would bias a fit in a way that it cannot mend.
    few = max(0.05 * empties, 0.01 * (len(values) + missed)) * (unknown_empties < empties)
    if truncated := bool(unknown_empties > few or (grid is None and request.period)):
        added, unfilled, values = None, missed, np.where(listed, np.nan, values)
    kept = ~np.isnan(values)
    if not kept.any() or (request.period and (~kept).mean() > MAX_HIDDEN):
        cause = "blank" if shown.blank[~kept].mean() > 0.5 else "waived or in doubt"
        why = f"in {(~kept).sum():,} of {len(kept):,} periods with orders, every fee is {cause}"
        return unknown(charges, why)
    full, rows, cells = _assemble(draft, grid, kept, added, "periods whose fee is unknown")
    values = values[rows] if added is None else np.where(added[cells], fees[cells], values[rows])
    found = PostedFees(source, unknown_periods=unfilled + int((~kept).sum()))
    return _finish(full, name, values, found, charges, truncated)


def _assemble(
    draft: Draft,
    grid: PeriodGrid | None,
    kept: Bools,
    added: Bools | None,
    step: str,
    supplied: Sequence[str] = (),
) -> tuple[Draft, Ints, tuple[Ints, Ints]]:
    """The `kept` rows and the `added` cells. Also the draft's row behind each, and its cell."""
    rows: Ints
    cells: tuple[Ints, Ints]
    ledger, request = draft.ledger, draft.request
    if removed := int((~kept).sum()):
        ledger = ledger.record(step, removed=removed, remaining=len(kept) - removed)
    if grid is None or added is None or not added.any():
        rows = np.flatnonzero(kept)
        cells = (grid.cells[0][rows], grid.cells[1][rows]) if grid else (rows, rows)
        return replace(draft, frame=draft.frame.iloc[rows], ledger=ledger), rows, cells
    frame, rows, cells = grid.with_rows(kept, added)
    empty = added[cells]
    ledger = ledger.record("empty periods added", remaining=len(frame))
    own = (*supplied, *request.amounts.values())
    copied = [n for n in request.named if n not in own and (n in draft.names or n in draft.groups)]
    for name in copied:
        for column in draft.groups[name] if name in draft.groups else [draft.names[name]]:
            like, source = like_rows(draft.frame[column], grid, cells[0][empty]), rows.copy()
            source[empty] = np.where(like < 0, rows[empty], like)
            frame[column] = draft.frame[column].array[source]
    if copied:
        ledger = ledger.note(
            f"Empty periods have no {' or '.join(map(repr, copied))} of their own, so they take "
            "that of a period like them. To give the true values, put the columns in a calendar."
        )
    frame.loc[empty, [draft.price, draft.fee]] = np.nan
    return replace(draft, frame=frame, ledger=ledger), rows, cells


def _finish(
    draft: Draft, name: str, posted: Floats, fees: PostedFees, charges: Charges, truncated: bool
) -> Posted:
    """Add the posted fee as `name`, and give a usual fee and basket to rows that show none."""
    frame, posted = draft.frame.copy(deep=False), np.asarray(posted, dtype=float)
    orders, price, paid = (
        frame[n].to_numpy(float) for n in (draft.quantity, draft.price, draft.fee)
    )
    ledger, unpriced = draft.ledger, (orders == 0) & (price == 0) & (name != draft.price)
    price, paid = (np.where(unpriced, np.nan, amounts) for amounts in (price, paid))
    if blank := int(((orders > 0) & np.isnan(price - paid)).sum()):
        ledger = ledger.note(
            f"{blank:,} periods have orders but no price or no fee. Their market's usual basket, "
            "and its usual share of the posted fee, stand in."
        )
    market = frame.groupby(draft.by, dropna=False).ngroup().to_numpy() if draft.by else 0 * orders
    weights = np.where(orders > 0, orders, 0)

    def ratio(top: Floats, bottom: Floats | float, otherwise: float) -> Floats:
        """Of two sums over each row's market, weighted by orders."""
        known, codes = ~np.isnan(top * bottom), np.nan_to_num(market).astype(np.intp)
        above, below = (np.bincount(codes, np.where(known, weights * a, 0)) for a in (top, bottom))
        overall = above.sum() / below.sum() if below.sum() else otherwise
        return np.divide(above, below, out=np.full(len(above), overall), where=below != 0)[codes]

    basket = np.where(np.isnan(price - paid), ratio(price - paid, 1.0, np.nan), price - paid)
    usual_fee = posted * ratio(paid * np.sign(posted), np.abs(posted), 1.0)
    frame[draft.fee] = paid = np.where(np.isnan(paid), usual_fee, paid)
    frame[draft.price] = np.where(np.isnan(price), basket + paid, price)
    if fees.source != "column" and name in frame:
        name = unused_name(f"posted_{name.removeprefix('posted_')}", frame.columns)
    frame[name] = posted
    fees = replace(
        fees,
        kind=charges.kind,
        waived_share=charges.waived_share,
        varies=bool(len(posted) and np.ptp(posted) > 0),
        empty_periods=int((orders == 0).sum()),
    )
    draft = replace(draft, frame=frame, ledger=ledger.note(str(fees)))
    return Posted(fees, draft, name, truncated)
