"""The shops in which online policies are compared, and one run of a policy in one of them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fee_econ.data.simulated.world_specs import WORLDS, WorldSpec, by_hour
from fee_econ.data.simulated.worlds import simulate_world
from fee_econ.online.markets.shop import ShopRun, simulate_shop
from fee_econ.storage import write_text

DAYS, JUMP_DAY = 90, 45


@dataclass(frozen=True)
class Shop:
    """A world, the band of fees, and the factor on sensitivity from each of some days."""

    spec: WorldSpec
    band: tuple[float, float] = (1.0, 8.0)
    factors: dict[int, float] = field(default_factory=dict)


NAMED = {
    name: Shop(WORLDS[name])
    for name in ("switchback", "switchback_tuned", "cities", "lunch_inelastic", "dinner_elastic")
}
DOUBLED = {
    name: replace(NAMED[name], factors={JUMP_DAY: 2.0})
    for name in ("switchback", "switchback_tuned", "dinner_elastic")
}


def straight(deterrence: np.ndarray) -> np.ndarray:
    return 0.4 * np.clip(1 - deterrence, 0, 2.5)


def exponential(deterrence: np.ndarray) -> np.ndarray:
    return 0.1 * np.exp(-deterrence)


def probit(deterrence: np.ndarray) -> np.ndarray:
    return special.ndtr(-0.25 - deterrence)


def long_tailed(deterrence: np.ndarray) -> np.ndarray:
    return 0.4 * (1 + deterrence / 3) ** -3.0


# Never used to design or tune the policy.
FURTHER = {
    "kiosk": Shop(
        WorldSpec(size=400, fee=0.5, basket=6, sensitivity=0.6, conversion=straight), (0.1, 2.0)
    ),
    "three_towns": Shop(
        WorldSpec(
            cities=3,
            size=200,
            spread=8,
            fee=40,
            basket=450,
            sensitivity=((1 / 25,), (1 / 55,), (1 / 90,)),
            conversion=exponential,
        ),
        (10.0, 120.0),
    ),
    "village": Shop(
        WorldSpec(size=4, fee=12, basket=70, sensitivity=0.15, conversion=probit), (2.0, 20.0)
    ),
    "creeping": Shop(
        WorldSpec(sensitivity=by_hour(0.2, (range(11, 15), 0.3)), conversion=long_tailed),
        factors={day: 1 + day / DAYS for day in range(5, DAYS, 5)},
    ),
}


def play(kind: Callable[..., Any], shop: Shop, seed: int, **settings: Any) -> ShopRun:
    """Run a policy of this kind for `DAYS` days, from the shop's usual fee."""
    world = simulate_world(shop.spec, seed, days=DAYS)
    changes = {
        day: simulate_world(world.spec, seed, sensitivity=np.multiply(shop.spec.sensitivity, by))
        for day, by in shop.factors.items()
    }
    low, high = shop.band
    policy = kind(
        len(world.cells),
        min_fee=low,
        max_fee=high,
        initial_fee=shop.spec.fee,
        seed=seed,
        **settings,
    )
    return simulate_shop(policy, world, changes=changes)


@dataclass(frozen=True)
class Player:
    """`play`, with finished runs kept in a folder if one is given. Empty it when code changes."""

    folder: str | None

    def __call__(self, kind: Any, shop: Shop, seed: int, **settings: Any) -> ShopRun:
        if self.folder is None:
            return play(kind, shop, seed, **settings)
        spec = vars(shop.spec) | {"conversion": shop.spec.conversion.__name__}
        name = hashlib.sha256(repr((spec, shop.band, shop.factors, seed, settings)).encode())
        path = Path(self.folder) / f"{kind.__name__}-{name.hexdigest()[:16]}.json"
        if not path.exists():
            write_text(path, json.dumps(play(kind, shop, seed, **settings).days.to_dict("list")))
        return ShopRun(pd.DataFrame(json.loads(path.read_text())))
