"""What Deep IV asks of its settings and of a panel, checked before any training."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import torch

from fee_econ.arrays import Bools, Ints
from fee_econ.errors import (
    DataError,
    FeeEconWarning,
    SettingError,
    require_choice,
    require_count,
    require_fraction,
    worded,
)
from fee_econ.estimators.controls import partial_out, require_panel
from fee_econ.estimators.linear.fee_effect import FOLLOWS_PRICE, FeeEffect
from fee_econ.estimators.shares import describe, revealing_features
from fee_econ.panel import MarketPanel

MIN_ROWS, MIN_HELD_OUT_ROWS, MIN_HELD_OUT_GROUPS = 50, 10, 3
_LEAST_COUNT = {
    "ensemble": 1, "folds": 2, "width": 2, "blocks": 1, "heads": 1, "components": 1, "knots": 2,
    "batch_size": 2, "max_epochs": 1, "patience": 1, "seed": 0,
}  # fmt: skip
_BELOW = {"dropout": 1, "learning_rate": math.inf, "weight_decay": math.inf, "smoothing": math.inf}
_OPTIONAL = ("ensemble", "blocks", "batch_size", "learning_rate", "cov")


def check_settings(settings: Mapping[str, Any]) -> None:
    """Raise a `SettingError` for the first setting that is not allowed."""
    require_choice("backbone", settings["backbone"], ("mlp", "transformer"))
    require_fraction("holdout", settings["holdout"])
    for name, value in settings.items():
        if (value is None and name in _OPTIONAL) or (name, value) == ("smoothing", "auto"):
            continue
        if name in _LEAST_COUNT:
            require_count(name, value, _LEAST_COUNT[name])
        elif name in _BELOW and not (isinstance(value, Real) and 0 <= float(value) < _BELOW[name]):
            bound = "finite" if math.isinf(_BELOW[name]) else f"below {_BELOW[name]}"
            kind = "'auto' or a number" if name == "smoothing" else "a number"
            raise SettingError(f"{name} must be {kind}, at least 0 and {bound}; got {value!r}.")
    if settings["learning_rate"] == 0:
        raise SettingError("learning_rate must be above 0, or None for the backbone's default.")


def choose_device(name: str) -> torch.device:
    """The device called `name`; for ``"auto"``, a CUDA GPU if there is one and else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise SettingError(
            f"torch cannot use the device {name!r} here. Use device='auto' or 'cpu'."
        ) from error


def check_panel(panel: MarketPanel) -> None:
    """Raise a `DataError` if Deep IV cannot use `panel`, and warn of what would mislead it."""
    require_panel(panel)
    if panel.absorb:
        raise DataError(
            "A network cannot sweep out fixed effects, and this panel absorbs "
            f"{list(panel.absorb)}. Make them features: panel.replace(absorb=[], "
            "categorical=[*panel.categorical, *panel.absorb])."
        )
    if not panel.instruments:
        raise DataError(
            "Deep IV needs an instrument, and this panel has none. To take the fee as its only "
            "instrument, use panel.replace(instruments=None)."
        )
    if panel.weights is not None:
        raise DataError(
            f"Deep IV counts every row alike, and this panel weights them by {panel.weights!r}. "
            "Use panel.replace(weights=None), or TwoSLS or FeeResponse, which take weights."
        )
    if len(panel) < MIN_ROWS:
        raise DataError(
            f"Too few rows: Deep IV needs at least {MIN_ROWS}, and is useful from a few thousand; "
            f"got {len(panel)}. Use " + worded("{TwoSLS}.")
        )
    if shares := revealing_features(panel):
        warnings.warn(
            f"{describe(shares)}, which hides the fee's effect from a network. Leave them out of "
            "the features.",
            FeeEconWarning,
            stacklevel=4,
        )
    # A network can take more features than rows, where this linear check cannot run.
    with suppress(DataError):
        effect = FeeEffect.estimate(partial_out(panel, "robust", None))
        if effect and effect.follows_price:
            warnings.warn(FOLLOWS_PRICE, FeeEconWarning, stacklevel=4)


def check_training_rows(panel: MarketPanel, groups: Ints, rows: Bools, least_groups: int) -> None:
    """Raise a `DataError` unless `rows` can be divided into folds and have something to learn."""
    if (count := len(np.unique(groups[rows]))) < least_groups:
        raise DataError(
            f"Too few clusters or periods: Deep IV needs {least_groups} to train on, and has "
            f"{count}. Use finer clusters, or none."
        )
    for name in (panel.price, panel.quantity, *panel.instruments):
        if not np.ptp(panel.values(name)[rows]):
            raise DataError(
                f"{name!r} is constant in the rows left for training, so there is nothing to "
                "learn. Supply more periods in which it varies."
            )


def check_held_out(groups: Ints, rows: Bools) -> None:
    """Raise a `DataError` if `rows` are too few to test the fee on."""
    if (
        count := len(np.unique(groups[rows]))
    ) < MIN_HELD_OUT_GROUPS or rows.sum() < MIN_HELD_OUT_ROWS:
        raise DataError(
            f"Too few held-out rows: testing the fee needs {MIN_HELD_OUT_ROWS} rows in "
            f"{MIN_HELD_OUT_GROUPS} clusters or periods, and has {rows.sum()} in {count}. Raise "
            "holdout, or use finer clusters."
        )
