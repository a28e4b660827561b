"""An order log, or a table of periods, to a panel."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from typing import Any

from fee_econ.data.orders.market_data import read_one_panel
from fee_econ.data.orders.request import Names, Request
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.queries import with_queries
from fee_econ.panel import MarketPanel


def aggregate(
    orders: Any,
    time: str,
    price: str | None = None,
    fee: str | None = None,
    every: str | dt.timedelta = "1h",
    by: Names = (),
    features: Names = (),
    *,
    base: str | None = None,
    categorical: Names = (),
    instruments: Names | None = None,
    cluster: Names | None = None,
    absorb: Names = (),
    keep: Names = (),
    keep_empty: bool = False,
    options: ReadOptions | None = None,
    simulated: bool = False,
    calendar: Any = None,
    posted: str | bool | None = None,
    exposure: str | None = None,
    where: str | None = None,
    order_id: str | None = None,
    lines: str | Mapping[str, str] | None = None,
    blank_fee: str | None = None,
    keep_refunds: bool = False,
    join: Any = None,
    on: str | None = None,
    query: str | None = None,
    keep_outliers: bool = False,
) -> MarketPanel:
    """Turn a log with one row an order into a panel with one row a period and market.

    The panel counts orders in ``quantity`` and holds the mean of each numeric column under its own
    name. The log is read in batches, so it may be larger than memory. The panel's ``ledger`` counts
    the rows that each step removed, and notes anything that may change the answer.

    Parameters
    ----------
    orders
        Anything that `read_table` reads. A Dask frame is aggregated by its own scheduler.
    time
        The column of order times, or its parts, as in ``"date+clock"`` or ``"year+month"``.
    price, fee, base
        Give two: what the buyer paid, the fee, and the amount before the fee. Each is a column or
        a sum such as ``"shipping+service"``. A column ``price`` or ``fee`` is made for the third.
    every
        The period, such as ``"15min"``, ``"1h"``, ``"1d"``, ``"1w"`` or ``"1mo"``.
    by
        Columns that tell markets apart. One is the panel's market; several are joined in a column
        ``market``. They are controls only if also in `features` or `absorb`.
    features
        Controls. A categorical one becomes a share column ``"<name>=<value>"`` for each value, and
        all but its commonest value form a feature group. If the log has no such column, ``hour``,
        ``weekday``, ``day``, ``week`` and ``month`` are categories derived from the period.
    categorical
        Features to treat as categories although they hold numbers.
    instruments
        Numeric columns; by default the fee.
    cluster, absorb
        As in `MarketPanel`: `time`, columns of `by`, ``"market"``, the calendar names, or
        columns of `calendar`.
    keep
        More columns to carry with no role, such as those of a plan's constraints.
    keep_empty
        Give every market a row for every period of the log. Those with no orders get quantity 0
        and are marked in a column ``filled``. They have no price, fee or features of their own, so
        these are copied from the market's last period with orders, or else its first.
    options
        Settles a file that could be read in more than one way, and names the time zone.
    simulated
        Marks made-up data, so that results say so.
    calendar
        A table or file of the fee on offer from each time on, in each market. The panel's fee is
        then that posted fee, and every period on offer is a row. Its other columns are carried
        along, and supply any features that it has.
    posted
        The column of posted fees, in `calendar` or else in the log. `True` recovers them from what
        orders paid, or raises a `DataError` that says why that is not safe.
    exposure
        The column of each period's visits, in `calendar` or else in the log.
    where
        Keep the rows that pass a condition, such as ``"status != 'Voided' and total > 0"``.
    order_id
        The column, or columns joined by ``+``, that the lines of one order share. Each order then
        counts once. The columns that are read are held in memory.
    lines
        Whether an order's amounts are ``"repeated"`` on its lines, on the ``"first"`` only, or
        ``"split"`` over them; or a mapping from columns to those. By default the file settles it.
    blank_fee
        ``"zero"`` reads a blank fee as none charged. Otherwise the order counts, and the mean fee
        is that of the others.
    keep_refunds
        Count rows with a negative total, which are otherwise left out.
    join, on
        A second table that has some of the columns, with one row a key, and the key's column. Write
        ``"left=right"`` if the tables name it differently.
    query
        The ``select`` statement that gives the log, if `orders` is a database. `calendar` and
        `join` may then be such statements too.
    keep_outliers
        Take the log at its word. Otherwise rows with an absurd time or amount are set aside, and a
        panel of posted fees leaves out the log's holes. The ledger names both.

    Examples
    --------
    >>> from fee_econ.data import simulate_orders
    >>> log = simulate_orders(days=2)
    >>> panel = aggregate(log, "ordered_at", "total", "service_fee", features=["hour", "city"])
    >>> len(panel), panel.feature_groups
    (48, {'city': ('city=Hull', 'city=York')})
    """
    settings = dict(locals())
    orders, settings = with_queries(settings.pop("orders"), settings)
    return read_one_panel(orders, Request(**settings))


def read_panel(
    source: Any,
    *,
    price: str | None = None,
    quantity: str,
    fee: str | None = None,
    base: str | None = None,
    time: str | None = None,
    features: Names = (),
    market: Names | None = None,
    cluster: Names | None = None,
    instruments: Names | None = None,
    categorical: Names = (),
    absorb: Names = (),
    keep: Names = (),
    options: ReadOptions | None = None,
    simulated: bool = False,
    calendar: Any = None,
    posted: str | bool | None = None,
    exposure: str | None = None,
    where: str | None = None,
    blank_fee: str | None = None,
    join: Any = None,
    on: str | None = None,
    query: str | None = None,
    keep_outliers: bool = False,
) -> MarketPanel:
    """Read a table that already has one row a market and period, or one row a visitor.

    Parameters
    ----------
    source, options
        As in `read_table`.
    quantity, time, features, market, cluster, instruments, categorical, absorb, simulated
        As in `MarketPanel`. `time` holds times, or numbers that count periods. If the table has no
        such column, ``hour``, ``weekday``, ``day``, ``week`` and ``month`` come from `time`.
    price, fee, base
        Give two, as in `aggregate`. In a price experiment, name one column as price and as fee.
    keep
        More columns to carry, such as those of a plan's constraints.
    calendar, posted, exposure, where, blank_fee, join, on, query, keep_outliers
        As in `aggregate`.
    """
    settings = dict(locals())
    source, settings = with_queries(settings.pop("source"), settings)
    return read_one_panel(source, Request(by=settings.pop("market"), **settings))
