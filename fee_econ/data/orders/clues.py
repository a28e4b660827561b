"""Signs, in columns that were not asked for, that the roles were named wrongly."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Floats
from fee_econ.data.orders.charges import Charges
from fee_econ.data.orders.column_names import MONEY, PLACE, names_arms
from fee_econ.data.orders.draft import Draft
from fee_econ.data.orders.drafting import DraftedLog
from fee_econ.data.orders.notices import Notice, typed
from fee_econ.data.orders.rows import LogRows
from fee_econ.data.orders.sales import BASKET, FEE
from fee_econ.data.reading.batches import Batch, select
from fee_econ.data.reading.chunks import Chunk, distinct, is_text, label, plain
from fee_econ.data.reading.layout import fold
from fee_econ.data.reading.numerals import read_number

_MAX_COLUMNS, _SAMPLE_ROWS, _MAX_PERIODS = 40, 500, 100_000


def _unused(rows: LogRows) -> list[str]:
    used = set(map(fold, [*rows.rules.amount_columns, *rows.request.by, rows.request.time]))
    return [name for name in rows.header if name and fold(name) not in used]


def _equals(chunk: Chunk, amounts: Floats, among: np.ndarray) -> bool:
    """Whether a column holds `amounts` in nearly all the rows at `among`."""
    cells = plain(chunk.cells).take(among).to_pylist()
    readings = np.array([read_number(label(cell), frozenset())[:2] for cell in cells], dtype=float)
    return bool((np.abs(readings - amounts[among, None]) < 0.011).any(axis=1).mean() > 0.9)


def _pass_through(draft: Draft, posted: Any) -> tuple[float, float]:
    """The rise in the mean price for a unit of the fee that `posted` moves, and its error."""
    frame = draft.frame
    controls = [draft.names[n] for n in draft.request.features if n in draft.names]
    groups = [*draft.by, *(name for name in controls if name in draft.categories)]
    numbers = [draft.price, draft.fee, *(name for name in controls if name not in groups)]
    table = pd.DataFrame(np.column_stack([posted, frame[numbers].to_numpy(float)]), frame.index)
    table = table.dropna().iloc[:: 1 + len(table) // _MAX_PERIODS]
    labels = [frame[name] for name in groups]
    if draft.time and frame[draft.time].dtype.kind == "M":
        labels.append(frame[draft.time].dt.hour)
    grouped = table.groupby([each[table.index] for each in labels] or np.zeros(len(table)))
    values = (table - grouped.transform("mean")).dropna().to_numpy()
    if (spare := len(values) - grouped.ngroups - values.shape[1]) < 20:
        return np.nan, np.inf
    others = values[:, 3:]
    posted, price, fee = (values[:, :3] - others @ np.linalg.lstsq(others, values[:, :3])[0]).T
    if posted @ fee < 1e-9 * len(fee):
        return np.nan, np.inf
    slope = posted @ price / (posted @ fee)
    scores = posted * (price - slope * fee)
    return slope, np.sqrt(scores @ scores * len(values) / spare) / (posted @ fee)


def price_without_fee(reading: DraftedLog, charges: Charges | None) -> Iterator[Notice]:
    """Notice a price that does not include the fee."""
    rows, draft = reading.rows, reading.draft
    price, fee = rows.request.price, rows.request.fee
    if price is None or fee is None or price == fee:
        return
    flag = f"--base {typed(price)}"
    remedy = f"If it is the amount before the fee, name it with {flag} in place of --price."
    start = f"{price!r} seems to exclude the fee"
    if names := [name for name in _unused(rows) if MONEY.search(fold(name))][:_MAX_COLUMNS]:
        batch, raw = rows.opening(names)
        paying = np.flatnonzero((np.abs(batch[FEE]) > 0.02) & (batch[price] > 0))[:_SAMPLE_ROWS]
        if len(paying) and any(_equals(chunk, batch[BASKET], paying) for chunk in raw.values()):
            return
        for name, chunk in raw.items() if len(paying) else ():
            if _equals(chunk, batch[price] + batch[FEE], paying):
                message = f"{start}: the two add up to {name!r}. {remedy}"
                yield Notice("price_excludes_fee", message, flag, serious=True, column=price)
                return
    if charges is not None and charges.kind != "varied":
        slope, error = _pass_through(draft, charges.fees)
    elif rows.request.period and reading.tally.counts["free"]:
        return  # Where large baskets are spared the fee, its mean falls as the price rises.
    else:
        slope, error = _pass_through(draft, draft.frame[draft.fee])
    # Sellers may bear much of a fee, so only a price that all but ignores it is a sign.
    if slope < 0.25 and slope + 3 * error < 0.7:
        message = f"{start}: it moves by only {slope:.2f} when the fee rises by 1. {remedy}"
        yield Notice("price_excludes_fee", message, flag, column=price)


def _one_fee_each(batch: Batch, keys: list[np.ndarray]) -> bool:
    """Whether the orders that share `keys` pay one amount, or one rate."""
    order = np.lexsort(keys)
    pairs = np.all([key[order][1:] == key[order][:-1] for key in keys], axis=0)
    fee, basket = batch[FEE][order], batch[BASKET][order]
    flat = np.abs(np.diff(fee)) < 0.005
    rate = np.abs(fee[1:] * basket[:-1] - fee[:-1] * basket[1:]) < 0.01 * (basket[1:] + basket[:-1])
    return pairs.sum() >= 30 and max(flat[pairs].mean(), rate[pairs].mean()) > 0.97


def markets_with_own_fees(rows: LogRows) -> Iterator[Notice]:
    """Notice a column within whose values a period's orders do pay one fee."""
    request = rows.request
    assert request.period is not None
    names = sorted(_unused(rows), key=lambda name: not PLACE.search(fold(name)))[:_MAX_COLUMNS]
    batch, raw = rows.opening(names)
    paying = np.flatnonzero((np.abs(batch[FEE]) > 0) & batch[str(request.time)].notna())[:200_000]
    batch = select(batch, paying)
    cell = [request.period.starts(batch[str(request.time)]), *(batch[n].codes for n in request.by)]
    levels = {
        name: pd.factorize(distinct(plain(chunk.cells).take(paying)).codes)[0]
        for name, chunk in raw.items()
        if (PLACE.search(fold(name)) or (is_text(chunk.cells) and not _numeric(chunk)))
    }
    for name in sorted(levels, key=lambda n: (names_arms(n, ()), levels[n].max(initial=0))):
        if levels[name].any() and _one_fee_each(batch, [*cell, levels[name]]):
            flag = f"--by {' '.join(map(typed, [*request.by, name]))}"
            message = (
                f"Orders of one period pay different fees, but one fee within each {name!r}. If "
                f"those are markets, add {flag}."
            )
            yield Notice("markets", message, flag, column=name)
            return


def _numeric(chunk: Chunk) -> bool:
    cells = plain(chunk.cells[:_SAMPLE_ROWS]).to_pylist()
    return any(read_number(cell, frozenset()).form == "number" for cell in cells)
