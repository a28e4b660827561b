"""All that one pass over a file gives: both panels, the posted fee's story, and the notices."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.data.orders import clues, notices
from fee_econ.data.orders.arm_clues import arms_or_customers
from fee_econ.data.orders.calendars import Calendar, CalendarFees
from fee_econ.data.orders.charges import Charges, recover
from fee_econ.data.orders.coverage import Coverage, can_search
from fee_econ.data.orders.draft import Draft
from fee_econ.data.orders.drafting import DraftedLog, read_log, read_periods
from fee_econ.data.orders.grid import PeriodGrid, TooManyPeriods, with_empty_periods
from fee_econ.data.orders.notices import Notice
from fee_econ.data.orders.posted import (
    Posted,
    PostedFees,
    from_calendar,
    from_data,
    offered_columns,
    unknown,
)
from fee_econ.data.orders.request import Request
from fee_econ.data.orders.summary import nothing_left
from fee_econ.data.reading.queries import with_queries
from fee_econ.errors import DataError
from fee_econ.panel import MarketPanel
from fee_econ.progress import step


class MarketData:
    """The result of `read_market`. A panel whose fee never varied has no instruments.

    Attributes
    ----------
    fees
        A `PostedFees`: where the posted fees came from and what kind they are, or why they are
        unknown.
    notices
        Each `Notice` of something that may change the answer.
    coverage
        One row a ``day`` and ``market``, with its ``orders`` and the share of its periods that were
        left out as ``missing``. None if no holes were looked for.
    """

    def __init__(
        self,
        draft: Draft,
        posted: Posted,
        found: tuple[Notice, ...],
        coverage: Coverage | None = None,
        with_holes: PeriodGrid | None = None,
    ) -> None:
        self._draft, self._posted, self._with_holes = draft, posted, with_holes
        self.fees, self.notices, self.by = posted.fees, found, tuple(draft.by)
        self.coverage = coverage.by_day() if coverage else None

    def _with_notices(self, draft: Draft) -> Draft:
        return replace(draft, ledger=draft.ledger.note(*(n.message for n in self.notices)))

    @cached_property
    def paid(self) -> MarketPanel:
        """The panel whose fee is the mean that orders paid."""
        draft = self._with_notices(self._draft)
        return (
            with_empty_periods(draft, self._with_holes) if draft.request.period else draft
        ).panel()

    @cached_property
    def posted(self) -> MarketPanel | None:
        """The panel whose fee is the one on offer, or `None` if that is unknown."""
        draft = self._posted.draft
        return self._posted._replace(draft=draft and self._with_notices(draft)).panel()

    def __repr__(self) -> str:
        return "\n".join(dict.fromkeys([str(self.fees), *(n.message for n in self.notices)]))


def read_market(source: Any, **settings: Any) -> MarketData:
    """Read a log or a table of periods once, for both its paid and its posted fees.

    Parameters
    ----------
    source
        Anything that `read_table` reads.
    **settings
        Those of `aggregate`. For a table with one row a period, give `quantity` in place of
        `every`. With no `calendar` and no `posted`, the posted fee is recovered if that is safe.

    Examples
    --------
    >>> from fee_econ.data import simulate_world
    >>> log = simulate_world("members", days=7).orders()
    >>> data = read_market(log, time="ordered_at", price="total", fee="fee", every="1h")
    >>> data.fees.source, data.fees.kind, data.posted.fee, data.posted.paid
    ('recovered', 'flat', 'posted_fee', 'fee')
    """
    source, settings = with_queries(source, settings)
    return _read(source, Request(**settings), find_posted=True)


def read_one_panel(source: Any, request: Request) -> MarketPanel:
    """The posted panel if the request asks for it, or else the paid one. Its fee must vary."""
    data = _read(source, request, request.wants_posted)
    panel = data.posted if request.wants_posted else data.paid
    if panel is None:
        hints = [
            notice.message
            for notice in data.notices
            if notice.kind in ("markets", "arms", "blank_fee")
        ]
        raise DataError(" ".join([data.fees.reason, *hints]))
    if request.instruments is None and not panel.instruments:
        return panel.replace(instruments=None)  # Raises the error that says what to do.
    return panel


@step("reading the data")
def _read(source: Any, request: Request, find_posted: bool) -> MarketData:
    calendar = None if request.calendar is None else Calendar(request)
    supplied = calendar.supplied if calendar else ()
    if request.period:
        reading = read_log(source, request, supplied, charges=find_posted)
    else:
        reading = read_periods(source, request, supplied)
    draft, rows = reading.draft, reading.rows
    found = list(notices.of_rows(rows, reading.tally))
    if not find_posted:
        found += clues.price_without_fee(reading, None)
        return MarketData(draft, Posted(PostedFees("unknown")), tuple(found))

    draft = _placed(draft)
    shown, charges = _charges(reading._replace(draft=draft))
    found += clues.price_without_fee(reading, charges if request.period else None)
    grid = PeriodGrid(draft, whole_days=True) if calendar else _grid(draft)
    offer = calendar.on(grid) if calendar and grid else None
    found += notices.of_calendar(calendar) if calendar else ()
    coverage = with_holes = None
    if grid and not request.keep_outliers and can_search(grid):
        coverage = _coverage(grid, shown, calendar, offer, reading.charges)
        found += coverage.notices
        if coverage.missing.any():
            grid, kept = grid.without(coverage.missing)
            shown, charges = (
                c._replace(fees=c.fees[kept], blank=c.blank[kept]) for c in (shown, charges)
            )
            draft, with_holes = grid.draft, grid
    if calendar and grid and offer:
        posted = from_calendar(grid, calendar, offer, charges)
        lacking = [name for name in supplied if name not in rows.kinds or name in request.units]
        draft = offered_columns(offer, draft, lacking, grid.cells)
    elif shown.kind == "varied":
        posted = unknown(charges, shown.doubt)
    else:
        posted = from_data(draft, grid, shown, charges)
    found += notices.of_posted_fees(posted, int(draft.frame[draft.quantity].sum()))
    varied = bool(request.period) and charges.kind == "varied"
    markets = list(clues.markets_with_own_fees(rows)) if varied else []
    market = markets[0].column if markets else None
    tested = list(arms_or_customers(rows, varied=varied, market=market))
    if any(notice.kind == "arms" and notice.serious for notice in tested):
        found, markets = [notice for notice in found if notice.kind != "posted_unknown"], []
    found += [*markets, *tested]
    return MarketData(draft, posted, tuple(found), coverage, with_holes)


def _coverage(
    grid: PeriodGrid,
    shown: Charges,
    calendar: Calendar | None,
    offer: CalendarFees | None,
    totals: pd.DataFrame | None,
) -> Coverage:
    """Given the best that is known of each cell's fee and visits."""
    draft, name = grid.draft, grid.draft.request.exposure
    visits = grid.spread(draft.frame[draft.names[name]]) if name in draft.names else None
    parts = (
        [] if totals is None else [grid.spread(totals[n], 0.0) for n in totals.filter(like="_part")]
    )
    if calendar and offer:
        periods, markets = np.indices(grid.shape).reshape(2, -1)
        if name and name in calendar.supplied:
            visits = offer.total(name, (periods, markets)).reshape(grid.shape)
        fees = offer.mean(calendar.fee, (periods, markets)).reshape(grid.shape)
        return Coverage(grid, fees.astype(float), offer.covers, visits, parts)
    fees = draft.frame[draft.fee] if shown.kind == "varied" else shown.fees
    # An export may write 0 for the mean price and the mean fee of a period with no orders.
    unpriced = (draft.frame[[draft.quantity, draft.price]] == 0).all(axis=1)
    return Coverage(grid, grid.spread(np.where(unpriced, np.nan, fees)), True, visits, parts)


def _placed(draft: Draft) -> Draft:
    """Without the rows of a table that have no time or no market."""
    frame, ledger = draft.frame, draft.ledger
    for name in filter(None, [draft.time, *draft.by]):
        if removed := int((blank := frame[name].isna()).sum()):
            frame = frame[~blank]
            ledger = ledger.record(f"missing {name}", removed=removed, remaining=len(frame))
    if frame.empty:
        raise nothing_left(ledger)
    return replace(draft, frame=frame, ledger=ledger)


def _grid(draft: Draft) -> PeriodGrid | None:
    """A grid, unless there are no times or far too many periods to fill."""
    try:
        return PeriodGrid(draft) if draft.time else None
    except TooManyPeriods:
        return None


def _charges(reading: DraftedLog) -> tuple[Charges, Charges]:
    """The posted fee as far as the data shows it, and what the orders were charged."""
    draft, request = reading.draft, reading.draft.request
    column = request.posted if request.calendar is None else None
    if reading.charges is not None:
        # A difference of two amounts has their rounding, perhaps in single precision.
        noise = 0.0 if request.fee else 1e-5 * float(draft.frame[draft.price].abs().median())
        charges = recover(reading.charges, noise=noise)
        return (recover(reading.charges, "posted") if column else charges), charges
    paid = draft.frame[draft.fee].to_numpy(float)
    posted = draft.frame[column].to_numpy(float) if column else paid
    basket = draft.frame[draft.price].to_numpy(float) - paid
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = pd.DataFrame({"flat": paid / posted, "rate": paid / posted / basket})
    ratios = ratios[np.isfinite(ratios).all(axis=1)]
    unsteady = ratios.std() / ratios.mean().abs()
    kind = "rate" if unsteady["rate"] < unsteady["flat"] / 2 else "flat"
    # A table's mean fee cannot be checked against a calendar, since waivers lower it.
    charges = Charges(kind, np.full(len(paid), np.nan), np.isnan(paid))
    return Charges(kind, posted, np.isnan(posted)), charges
