"""An order log to a panel."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.columns import as_names
from fee_econ.data.derived import (
    CALENDAR,
    calendar,
    require_fee_or_base,
    unused_name,
    without_rounding_noise,
)
from fee_econ.data.options import ReadOptions
from fee_econ.data.periods import Period, as_times
from fee_econ.data.scan import Column, Scan
from fee_econ.data.summary import QUANTITY, check_panel_size, summarise
from fee_econ.data.totals import Recipe
from fee_econ.errors import DataError, SettingError, suggest
from fee_econ.ledger import Ledger
from fee_econ.panel import MarketPanel

MAX_FILLED_ROWS = 20_000_000

Names = str | Iterable[str]


def aggregate(
    orders: Any,
    time: str,
    price: str,
    fee: str | None = None,
    every: str | dt.timedelta = "1h",
    by: Names = (),
    features: Names = (),
    *,
    base: str | None = None,
    categorical: Names = (),
    instruments: Names | None = None,
    cluster: str | None = None,
    absorb: Names = (),
    keep: Names = (),
    keep_empty: bool = False,
    options: ReadOptions | None = None,
    simulated: bool = False,
) -> MarketPanel:
    """Turn a log with one row an order into a panel with one row a period and market.

    The panel counts orders in ``quantity`` and holds the mean of each numeric column under its own
    name. The log is read in batches, so it may be larger than memory.

    Parameters
    ----------
    orders
        Anything that `read_table` reads. A Dask frame is aggregated by its own scheduler.
    time
        The column of order times, or ``"date+clock"`` for two columns.
    price
        The column of what the buyer paid, fee included.
    fee, base
        Give one: the fee, or the price before the fee. From `base`, a column ``fee`` is made.
    every
        The period, such as ``"15min"``, ``"1h"``, ``"1d"``, ``"1w"`` or ``"1mo"``.
    by
        Columns that tell markets apart. One is the panel's market; several are joined in a column
        ``market``. They are controls only if also in `features` or `absorb`.
    features
        Controls. A categorical one becomes a share column ``"<name>=<level>"`` for each level, and
        all but its commonest level form a feature group. If the log has no such column, ``hour``,
        ``weekday``, ``day``, ``week`` and ``month`` are categories derived from the period.
    categorical
        Features to treat as categories although they hold numbers.
    instruments
        Numeric columns; by default the fee.
    cluster, absorb
        As in `MarketPanel`: `time`, columns of `by`, ``"market"``, or the five calendar names.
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

    Examples
    --------
    >>> from fee_econ.data import simulate_orders
    >>> log = simulate_orders(days=2)
    >>> panel = aggregate(log, "ordered_at", "total", "service_fee", features=["hour", "city"])
    >>> len(panel), panel.feature_groups
    (48, {'city': ('city=Hull', 'city=York')})
    """
    require_fee_or_base(fee, base)
    period = Period.parse(every)
    by, categorical, absorb, keep = map(as_names, (by, categorical, absorb, keep))
    features = tuple(
        name for name in as_names([*as_names(features), *categorical]) if name not in absorb
    )
    instruments = None if instruments is None else as_names(instruments)
    required = (price, str(fee or base))
    if len({time, *required, *by}) < 3 + len(by):
        raise SettingError(
            "time, price, the fee or base, and by must all be different columns; got "
            f"{', '.join(map(repr, (time, *required, *by)))}."
        )
    units = (*absorb, *filter(None, [cluster]))
    _check_units(units, time, by)

    # From a base amount, "fee" is a column made here and not one to look for.
    made = {"fee"} if base is not None else set()
    kinds = dict.fromkeys((n for n in (*features, *keep) if n != "market" or len(by) < 2), "auto")
    kinds |= dict.fromkeys((*(n for n in categorical if n in kinds), *by), "category")
    kinds |= dict.fromkeys((*required, *(n for n in instruments or () if n not in made)), "number")
    kinds[time] = "time"
    derivable = {n for n in CALENDAR if n not in by and kinds.get(n) in ("auto", "category")}
    scan = Scan(orders, [Column(n, k, optional=n in derivable) for n, k in kinds.items()], options)
    for name, kind in scan.kinds.items():
        if kind == "time" and name != time:
            raise DataError(
                f"{name!r} holds times, which cannot be averaged. Leave it out, or declare it with "
                "--categorical (categorical=)."
            )
    means = tuple(name for name, kind in scan.kinds.items() if kind == "number")
    shares = tuple(n for n, kind in scan.kinds.items() if kind == "category" and n not in by)
    summary = summarise(orders, scan, Recipe(time, period, by, required, means, shares))

    frame, ledger, names = summary.frame, summary.ledger, dict(summary.names)
    time, price, markets = names[time], names[price], [names[name] for name in by]
    if base is not None:
        fee = unused_name("fee", frame.columns)
        frame[fee] = without_rounding_noise(frame[price] - frame[names[base]], frame[price])
        ledger = ledger.note(f"{fee!r} is {price!r} less {base!r}.")
    fee = names.get(str(fee), str(fee))
    frame, ledger = _empty_periods(frame, ledger, time, markets, period, keep_empty)
    market = markets[0] if len(markets) == 1 else None
    if len(markets) > 1:
        market = unused_name("market", frame.columns)
        first, *others = (frame[name].astype(str) for name in markets)
        frame[market] = first.str.cat(others, sep=" / ")

    # What is constant within a row of the panel: its market and its place in the calendar.
    labels = {name: names[name] for name in (*by, *summary.names.keys() & {time})}
    labels |= {"market": market} if market and "market" not in labels else {}
    for name in CALENDAR:
        if name not in labels and (name in units or name not in scan.kinds):
            labels[name] = unused_name(name, frame.columns)
            frame[labels[name]] = calendar(frame[time], name)
    columns = {n: summary.controls.get(n, [names.get(n) or labels.get(n, n)]) for n in features}
    return MarketPanel(
        frame,
        price,
        QUANTITY,
        fee,
        [column for group in columns.values() for column in group],
        time,
        market,
        cluster and labels.get(cluster, time),
        instruments and [fee if name in made else names[name] for name in instruments],
        categorical=[columns[n][0] for n in features if n not in (*means, *shares, time)],
        absorb=[labels.get(name, time) for name in absorb],
        feature_groups={name: columns[name] for name in features if name in shares},
        ledger=ledger,
        simulated=simulated,
    )


def _check_units(units: Sequence[str], time: str, by: Sequence[str]) -> None:
    allowed = [time, *by, *(["market"] if by else []), *CALENDAR]
    for name in units:
        if name not in allowed:
            raise SettingError(
                f"{name!r} cannot be absorbed or be the cluster, because a row of the panel mixes "
                f"orders. Add it to --by (by=). {suggest(name, allowed)}"
            )


def _empty_periods(
    frame: pd.DataFrame, ledger: Ledger, time: str, by: list[str], period: Period, keep: bool
) -> tuple[pd.DataFrame, Ledger]:
    """Add the periods that have no orders, or note how many were left out."""
    first, last = frame[time].iloc[0], frame[time].iloc[-1]
    market = frame.groupby(by).ngroup().to_numpy() if by else np.zeros(len(frame), dtype=int)
    markets = int(market.max()) + 1
    rows = period.count(first, last) * markets
    if not keep:
        if rows > len(frame):
            ledger = ledger.note(
                f"{rows - len(frame):,} of {rows:,} periods{' of markets' if by else ''} have no "
                "orders and no row. Keep them with --keep-empty (keep_empty=True)."
            )
        return frame, ledger
    if rows > MAX_FILLED_ROWS:
        raise DataError(
            f"Keeping empty periods from {first} to {last} would make {rows:,} rows, over the "
            f"limit of {MAX_FILLED_ROWS:,}. Look for a stray date, or use longer periods."
        )
    check_panel_size(rows, frame.shape[1])
    observed = pd.DatetimeIndex(frame[time]).asi8
    starts = np.union1d(period.span(first, last), observed)
    source = np.full((len(starts), markets), np.nan)
    source[np.searchsorted(starts, observed), market] = np.arange(len(frame))
    filled = np.isnan(source).ravel()
    copied = pd.DataFrame(source).ffill().bfill().to_numpy(dtype=np.intp).ravel()
    full = frame.iloc[copied].reset_index(drop=True)
    full[time] = as_times(np.repeat(starts, markets), first.tz)
    full[QUANTITY] = np.where(filled, 0, full[QUANTITY])
    mark = unused_name("filled", full.columns)
    full[mark] = filled
    ledger = ledger.record("empty periods added", remaining=len(full))
    if filled.any():
        ledger = ledger.note(
            f"{filled.sum():,} periods with no orders have quantity 0 and are marked in {mark!r}. "
            "Their price, fee and features are copied from the market's last period with orders, "
            "or else its first. They are not observations: compare results with and without them."
        )
    return full, ledger
