"""A fitted response on the rows of one panel: the `OrderResponse` that plans and policies use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fee_econ.arrays import Floats, Ints, per_row
from fee_econ.estimators.response.curves import RowCurves
from fee_econ.estimators.response.effects import REGION, FoundEffects, pool_of, shifted
from fee_econ.estimators.response.fees import tested
from fee_econ.estimators.response.links import NEIGHBOURS, OTHERS, Links, RowPool
from fee_econ.estimators.response.model import CHANGE, ResponseModel
from fee_econ.estimators.response.moves import Moves, kept_curves
from fee_econ.estimators.response.per_order import Amounts, Curve, RowAmount
from fee_econ.estimators.response.terms import Coefficients
from fee_econ.panel import MarketPanel
from fee_econ.protocols import Spillover

Sharing = tuple[RowCurves, Links, RowPool]
_STEEPEST, _MANY_DRAWS = 1.0, 20


def exposure_of(panel: MarketPanel) -> Floats:
    """Each row's exposure; one if the panel declares none."""
    return np.ones(len(panel)) if panel.exposure is None else panel.values(panel.exposure)


def even_normals(n: int, rng: np.random.Generator) -> Floats:
    """Standard normal draws, scaled so that one large source of error is not misjudged by luck."""
    values = rng.standard_normal(n)
    return values / np.sqrt(np.mean(values**2)) if n >= _MANY_DRAWS else values


def _along(
    exposure: Floats, rates: RowCurves, fees: Floats, previous_fees: Floats | None
) -> Floats:
    return exposure * np.maximum(rates(fees, previous_fees), 0)


class Curves:
    """`OrderCurves` for one set of coefficients. The amounts' curves are made on first use."""

    def __init__(
        self,
        panel: MarketPanel,
        rates: RowCurves,
        links: Links,
        sharing: Sharing | None,
        fee: Callable[[], Curve],
        basket: Callable[[], Curve],
    ) -> None:
        self._panel, self._rates, self._exposure = panel, rates, exposure_of(panel)
        self._fee, self._basket = cache(fee), cache(basket)
        self._links, self.linked = links, bool(links.parts or sharing)
        self._own, self._moves = partial(_along, self._exposure, rates), None
        if sharing is not None:
            self._moves = Moves(
                self._own, partial(_along, self._exposure, sharing[0]), *sharing[1:]
            )

    def _checked(self, fees: Floats) -> Floats:
        # Several sets of fees, one a row of a matrix, are evaluated at once.
        if np.ndim(fees) > 1 and np.shape(fees)[-1] == len(self._exposure):
            return np.asarray(fees, dtype=float)
        return per_row("fees", fees, len(self._exposure))

    def orders(self, fees: Floats, previous_fees: Floats | None = None) -> Floats:
        """Expected orders at these fees."""
        earlier = None if previous_fees is None else self._checked(previous_fees)
        fees = self._checked(fees)
        return (self._moves or self._own)(fees, earlier) * self._links.factor(fees)

    def spillover(self, fees: Floats | None) -> Spillover:
        """What each row's fee does to itself and to other rows, near these fees."""
        inner = Spillover(self._own if self._moves is None else self._moves.kept)
        if self._moves is not None and fees is not None:
            inner = self._moves.spillover(fees, self._rates.axis.earlier(fees))
        return self._links.spillover(inner, fees)

    @cached_property
    def _luck(self) -> Floats:
        return self._panel.quantities / np.maximum(self.orders(self._panel.fees), 1e-9)

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        fees = self._panel.fees
        return self._panel.quantities / self._links.factor(fees), self._rates.predictor(fees)

    def counterfactual_orders(self, fees: Floats) -> Floats:
        """The orders observed, moved along the curve to these fees."""
        if self._moves is not None:
            return self._luck * self.orders(fees)
        (orders, before), link = self._observed, self._rates.link
        fees = self._checked(fees)
        change, factor = self._rates.predictor(fees) - before, self._links.factor(fees)
        if link.additive:
            return factor * np.maximum(orders + self._exposure * link.rate(change), 0)
        return factor * orders * link.rate(change) / link.unit

    def fee_per_order(self, fees: Floats) -> Floats:
        """The fee that the mean order pays when these are posted."""
        return self._fee()(self._checked(fees))

    def basket(self, fees: Floats) -> Floats:
        """The price of the mean order, less its fee."""
        return self._basket()(self._checked(fees))


class LazyDraws(Sequence[Any]):
    """Draws that are worked out one at a time, since together they may not fit in memory."""

    def __init__(self, n: int, make: Callable[[int], Any]) -> None:
        self._numbers, self._make = range(n), make

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._make(number) for number in self._numbers[index]]
        return self._make(self._numbers[index])


class RowResponse(Curves):
    """The `OrderResponse` of a model. Its errors are multiplied by `widen`."""

    def __init__(
        self,
        model: ResponseModel,
        amounts: Amounts,
        panel: MarketPanel,
        widen: float,
        notes: Sequence[str] = (),
        also_tested: tuple[Floats, Floats] | None = None,
        effects: FoundEffects | None = None,
        *,
        now: bool = False,
    ) -> None:
        self._also_tested, self.effects = also_tested, effects or FoundEffects()
        self._rows, self._widen, self.notes = model.on(panel, now=now), widen, tuple(notes)
        rows, pairs = self._rows.rows, self.effects.neighbours
        pairs = None if self.effects.total(OTHERS).estimate else pairs
        self._pool = cache(
            lambda name: pool_of(
                name,
                model,
                rows,
                pairs if name == REGION else self.effects.neighbours,
                by_size=True,
            )
        )
        self._fitted = shifted(model.last.estimate.coefficients, self.effects.shift)
        self._row_fee = cache(lambda: RowAmount(amounts.fee, panel))
        self._row_basket = cache(lambda: RowAmount(amounts.basket, panel))
        super().__init__(
            panel,
            *self._parts(self._fitted),
            lambda: self._row_fee().curve(),
            lambda: self._row_basket().curve(),
        )
        if (new := int((self._rows.rows.markets < 0).sum())) and panel.market is not None:
            self.notes += (
                f"{new:,} rows are in markets that the fit has not seen. They are taken to be like "
                "the average market.",
            )

    @cached_property
    def _lost(self) -> Floats:
        """The share of each row's orders that a unit of its own fee loses, as first fitted."""
        curves, rows = self._rows.estimate, self._rows.rows
        lost = -curves.slope / rows.strength * rows.link_strength
        if curves.link.additive:
            lost = lost / np.maximum(curves.level, 1e-9)
        return np.clip(lost, -_STEEPEST, _STEEPEST) / curves.axis.scale

    def _parts(self, coefficients: Coefficients) -> tuple[RowCurves, Links, Sharing | None]:
        rows, curves, shares = self._rows.rows, self._rows.curves(coefficients), self.effects.shares
        names = [name for name in shares if name in coefficients and name != CHANGE]
        moved = [name for name in (NEIGHBOURS, OTHERS) if name in names and shares[name].estimate]

        def links(chosen: list[str]) -> Links:
            rates = [(self._pool(name), coefficients[name] * self._lost) for name in chosen]
            return Links(rows.axis.usual, rates)

        rest = links([name for name in names if name not in moved])
        if not moved:
            return curves, rest, None
        share = sum(coefficients[name] for name in moved) * rows.link_strength / rows.strength
        kept = kept_curves(curves, share, self._pool(REGION))
        return curves, rest, (kept, links(moved), self._pool(REGION))

    def varied(self, shift: Coefficients, times: float = 1.0) -> Curves:
        """The curves with the estimated coefficients plus a multiple of `shift`."""
        parts = self._parts(shifted(self._fitted, shift, times))
        return Curves(self._panel, *parts, self._fee, self._basket)

    @cached_property
    def doubts(self) -> Sequence[Curves]:
        """The curves with each effect that may have been missed, at one standard deviation."""
        return [self.varied(doubt) for doubt in self.effects.doubts]

    @cached_property
    def support(self) -> tuple[Floats, Floats]:
        """The lowest and highest fee tested in periods like each row's."""
        low, high = tested(self._rows.model.design.ranges, self._rows.rows.labels)
        lowest, highest = self._also_tested or (low, high)
        return np.minimum(low, lowest), np.maximum(high, highest)

    @property
    def previous(self) -> Ints | None:
        """The row one period earlier in each row's market, or -1. None without carry-over."""
        return None if self._rates.carry is None else self._rates.axis.previous

    def draws(self, n: int, seed: int = 0) -> Sequence[Curves]:
        """`n` sets of curves from the posterior."""
        # Given the orders, what each one pays and buys is separate evidence.
        orders = self._rows.sampled(n, seed, 0, self._widen)
        rng = np.random.default_rng(seed).spawn(4)[-1]
        orders = [shifted(draw, self.effects.shift) for draw in orders]
        for error in self.effects.errors:
            sizes = zip(orders, even_normals(n, rng), strict=True)
            orders = [shifted(draw, error, size) for draw, size in sizes]
        fees = cache(lambda: self._row_fee().sampled(n, seed, 1))
        baskets = cache(lambda: self._row_basket().sampled(n, seed, 2))
        return LazyDraws(
            n,
            lambda draw: Curves(
                self._panel,
                *self._parts(orders[draw]),
                lambda: self._row_fee().curve(fees()[draw]),
                lambda: self._row_basket().curve(baskets()[draw]),
            ),
        )
