"""Which fee each market gets in each period of a pilot: a balanced switchback."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fee_econ.arrays import Bools, Floats, Ints
from fee_econ.errors import InfeasibleError, SettingError, require_count
from fee_econ.estimators.response.links import neighbour_pairs, regions
from fee_econ.panel import MarketPanel
from fee_econ.pricing.future import UsualWeek, postable_step
from fee_econ.time_axis import DAY, HOUR, WEEK

POSTED, GROUP = "posted_fee", "drawn_with"
MAX_SCHEDULE_ROWS = 10_000_000
LONGEST = 10**9
FEWEST_BLOCKS = 30


def latin_levels(
    n_markets: int, n_blocks: int, n_slots: int, n_levels: int, rng: np.random.Generator
) -> Ints:
    """A level for each market and block, where `n_slots` blocks make a cycle such as a day.

    Each cycle holds every level equally often, to within one block. In each run of `n_levels`
    cycles, each slot gets every level once. All else is random, and markets are independent.
    """
    runs = (n_markets, math.ceil(n_blocks / (n_slots * n_levels)))

    def shuffled(n: int) -> Ints:
        return rng.permuted(np.broadcast_to(np.arange(n), (*runs, n)), axis=-1)

    square = (shuffled(n_levels)[..., None] + shuffled(n_slots)[..., None, :]) % n_levels
    levels = np.take_along_axis(shuffled(n_levels), square.reshape(*runs, -1), axis=-1)
    return levels.reshape(n_markets, -1)[:, :n_blocks]


def market_groups(panel: MarketPanel, together: object) -> dict[str, int] | None:
    """A number for each market: one for all, or one for each set that a table of pairs joins."""
    if together is False or not panel.markets.any():
        return None
    names = pd.factorize(panel.column(str(panel.market)), sort=True)[1].astype(str)
    if together is True:
        return dict.fromkeys(names, 0)
    return dict(zip(names, regions(panel, neighbour_pairs(together, panel)).tolist(), strict=True))


@dataclass(frozen=True)
class Assignment:
    """The rules of a pilot's draw. A block is the `hold` periods of one market that share a fee.

    `cycle` is the number of periods over which levels are balanced. With None, there are two
    levels, and they are balanced over the whole pilot. Markets that have the same number in
    `groups` share each draw.
    """

    band: float
    levels: int
    hold: int
    washout: int
    cycle: int | None
    step: float = 0.0
    groups: Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        require_count("levels", self.levels, least=2)
        require_count("washout", self.washout, least=0)
        if self.washout >= self.hold:
            raise SettingError(
                f"washout={self.washout} leaves nothing of a block of hold={self.hold}. Hold each "
                "fee for longer than the washout."
            )

    @classmethod
    def balanced(
        cls, panel: MarketPanel, band: float, levels: int, hold: int, washout: int
    ) -> Assignment:
        """Balanced over the hours of the day or, if a block is a day or more, over weekdays."""
        axis = panel.time_axis
        cycle = axis.periods_in(DAY if hold < axis.periods_in(DAY) else WEEK)
        return cls(band, levels, hold, washout, math.lcm(cycle, hold), postable_step(panel.fees))

    @property
    def perturbations(self) -> Floats:
        """The changes from the usual fee, evenly spaced but for rounding to what can be posted."""
        changes = np.linspace(-self.band, self.band, self.levels)
        if 0 < self.step <= changes[1] - changes[0]:
            changes[1:-1] = (self.step * np.round(changes[1:-1] / self.step)).round(12)
        return changes + 0.0

    def draw(self, n_markets: int, periods: int, seed: int) -> Floats:
        """The change from the usual fee, one row a market and one column a period."""
        n_blocks, rng = math.ceil(periods / self.hold), np.random.default_rng(seed)
        if self.cycle is None:
            orders = (np.resize(rng.permutation([0, 1]), n_blocks) for _ in range(n_markets))
            levels = np.array([rng.permutation(order) for order in orders])
        else:
            levels = latin_levels(n_markets, n_blocks, self.cycle // self.hold, self.levels, rng)
        return self.perturbations[levels].repeat(self.hold, axis=1)[:, :periods]

    def units(self, panel: MarketPanel) -> Ints:
        """For each market of `panel`, the row of `draw` that it gets."""
        if self.groups is None:
            return np.arange(panel.markets.max() + 1)
        names = pd.factorize(panel.column(str(panel.market)), sort=True)[1]
        return pd.factorize(np.array([self.groups[str(name)] for name in names]))[0]

    def washes_out(self, period: Ints) -> Bools:
        """Whether each period is among the first of its block, which are not counted."""
        return period % self.hold < self.washout

    def table(
        self, panel: MarketPanel, periods: int, start: str | pd.Timestamp | None, seed: int
    ) -> pd.DataFrame:
        """The schedule of a pilot in the markets of `panel`."""
        n_markets = int(panel.markets.max()) + 1
        if periods * n_markets > MAX_SCHEDULE_ROWS:
            raise InfeasibleError(
                f"A schedule of {periods:,} periods is too long to run. Widen the swing."
            )
        week = UsualWeek(panel)
        dated = panel.time_axis.period_length is not None or start is not None
        times = panel.time_axis.following(periods, start) if dated else pd.RangeIndex(periods)
        when, rows = week.repeat(times, required=self.cycle is not None)
        usual = np.full((periods, n_markets), np.nan)
        usual[when, week.markets[rows]] = week.frame[panel.fee].to_numpy()[rows]
        if self.cycle is None:
            latest = pd.Series(panel.fees).iloc[np.argsort(panel.periods, kind="stable")]
            last = latest.groupby(panel.markets[latest.index]).last().to_numpy()
            usual = np.where(np.isnan(usual) & panel.time_axis.is_open(times)[:, None], last, usual)
        period, market = np.nonzero(~np.isnan(usual))
        table = pd.DataFrame({"period": period})
        if dated:
            table[panel.time] = times[period]
        if panel.market:
            names = pd.factorize(panel.column(panel.market), sort=True)[1]
            table[panel.market] = np.asarray(names.tolist())[market]
        place, length = period, panel.time_axis.period_length
        if self.hold > 1 and getattr(times, "tz", None) and length and not HOUR % length:
            # A block keeps to the local clock, so one that spans a change is longer or shorter.
            moved = times.tz_localize(None) - times.tz_convert(None)
            place = np.maximum(period + ((moved - moved[0]) // length).to_numpy()[period], 0)
            place = np.minimum(place, periods - 1)
        table["block"] = place // self.hold * n_markets + market
        units = self.units(panel)
        table["perturbation"] = self.draw(units.max() + 1, periods, seed)[units[market], place]
        if self.groups is not None:
            table[GROUP] = units[market]
        table[POSTED] = (usual[period, market] + table["perturbation"]).round(12)
        if self.cycle is not None:
            table["slot"] = place % self.cycle // self.hold
        if self.washout:
            table["washout"] = self.washes_out(place)
        return table
