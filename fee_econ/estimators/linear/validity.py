"""Checks on whether the fee is a valid instrument: placebos and a specification curve."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fee_econ.arrays import Ints
from fee_econ.columns import as_names
from fee_econ.errors import DataError, EstimationError, SettingError, require_count, suggest, worded
from fee_econ.estimators.base import headline
from fee_econ.estimators.controls import partial_out, require_panel
from fee_econ.estimators.linear.kclass import TwoSLS
from fee_econ.inference.covariance import regress, wald_f
from fee_econ.panel import MarketPanel

MAX_GROUPS = 12
_LEAD = "fee_econ lead"


def _rows_ahead(panel: MarketPanel, lead: int) -> Ints:
    """The position of the same market's row `lead` periods later, or -1."""
    markets, periods = panel.markets, panel.periods
    if panel.time is None:
        periods = pd.Series(markets).groupby(markets).cumcount().to_numpy()
    keys = pd.MultiIndex.from_arrays([markets, periods])
    if not keys.is_unique:
        raise DataError(
            "Several rows share a period and a market, so the fee has no single next value. "
            + worded("Name the column that tells them apart with {market=}.")
        )
    return keys.get_indexer(pd.MultiIndex.from_arrays([markets, periods + lead]))


def placebo_leads(
    panel: MarketPanel,
    leads: int | Iterable[int] = (1, 2, 3),
    *,
    cov: str = "robust",
    lags: int | None = None,
) -> pd.DataFrame:
    """Test whether future fees predict today's quantity or price, given today's fee and controls.

    A fee not yet set cannot move today's market. If it seems to, fees follow demand shocks, which
    makes the instrument invalid if those shocks persist.

    Parameters
    ----------
    panel
        The data. A lead is the same market's fee that many of the panel's periods later.
    leads
        How many periods ahead to look.
    cov, lags
        As in `TwoSLS`.

    Returns
    -------
    pandas.DataFrame
        One row a lead and outcome, with ``n``, ``estimate``, ``std_error``, ``conf_low``,
        ``conf_high``, ``p_value``, and ``adjusted_p``, Bonferroni's correction for all the rows.
    """
    require_panel(panel)
    rows = []
    for lead in leads if isinstance(leads, Iterable) else [leads]:
        require_count("A lead", lead)
        ahead = _rows_ahead(panel, lead)
        frame = panel.frame.assign(**{_LEAD: panel.fees[ahead]})[ahead >= 0]
        controls = as_names([*panel.features, panel.fee])
        net = partial_out(panel.replace(frame, features=controls, instruments=[_LEAD]), cov, lags)
        if net.redundant([_LEAD]):
            raise EstimationError(
                f"The fee at lead {lead} follows from today's fee and the controls, so it can "
                "test nothing. Try other leads."
            )
        covariance = net.adjust_df(1)
        for outcome, values in (("quantity", net.quantity), ("price", net.price)):
            estimate, variance = regress(values, net.instruments, covariance)
            error = covariance.std_error(variance.item())
            p_value = covariance.p_value(wald_f(estimate, variance))
            interval = covariance.interval(estimate.item(), error)
            rows.append((lead, outcome, len(frame), estimate.item(), error, *interval, p_value))
    columns = ["lead", "outcome", "n", "estimate", "std_error", "conf_low", "conf_high", "p_value"]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs["simulated"] = panel.simulated
    return table.assign(adjusted_p=np.minimum(table["p_value"] * len(table), 1.0))


def specification_curve(
    panel: MarketPanel,
    groups: Mapping[str, Sequence[str]] | None = None,
    *,
    always: str | Iterable[str] = (),
    estimator: Any = None,
) -> pd.DataFrame:
    """Refit with every combination of groups of controls, on the same rows.

    Parameters
    ----------
    panel
        The data.
    groups
        Named lists of the panel's features; by default its `control_groups`. Features in no group
        are always included.
    always
        Names of groups to keep in every specification.
    estimator
        An IV estimator; by default ``TwoSLS()``. For `ConstantElasticity`, the slope is the
        elasticity.

    Returns
    -------
    pandas.DataFrame
        One row a specification, by increasing slope: a column ``with <group>`` for each group that
        varies, then the slope, its Wald interval, the instrument's strength and the Anderson–Rubin
        set. A specification that cannot be fitted comes last, with the reason in ``problem``.
    """
    require_panel(panel)
    members = {name: as_names(own) for name, own in (groups or panel.control_groups).items()}
    for feature in (name for own in members.values() for name in own):
        if feature not in panel.features:
            raise SettingError(f"{feature!r} is not a feature. {suggest(feature, panel.features)}")
    for name in as_names(always):
        if members.pop(name, None) is None:
            raise SettingError(f"There is no group {name!r}. {suggest(name, members)}")
    if len(members) > MAX_GROUPS:
        raise SettingError(
            f"{len(members)} groups make too many specifications; at most {MAX_GROUPS} may vary. "
            "Merge some with groups=, or fix some with always=."
        )
    rows = []
    for included in product((False, True), repeat=len(members)):
        choice = dict(zip(members, included, strict=True))
        omitted = {name for group, own in members.items() if not choice[group] for name in own}
        chosen = panel.replace(features=[name for name in panel.features if name not in omitted])
        flags = {f"with {group}": flag for group, flag in choice.items()}
        rows.append(flags | _specification(TwoSLS() if estimator is None else estimator, chosen))
    table = pd.DataFrame(rows)
    if "slope" not in table:
        raise EstimationError(f"No specification could be fitted. {table['problem'].iloc[0]}")
    table.attrs["simulated"] = panel.simulated
    return table.sort_values("slope", ignore_index=True)


def _specification(estimator: Any, panel: MarketPanel) -> dict[str, Any]:
    try:
        fit = estimator.fit(panel)
    except (EstimationError, DataError) as error:
        return {"problem": str(error)}
    if not hasattr(fit, "anderson_rubin"):
        raise SettingError(f"estimator must be a linear IV estimator; got {estimator!r}.")
    robust_set = fit.anderson_rubin()
    return {
        "slope": headline(fit).estimate,
        "std_error": fit.std_error,
        "conf_low": fit.conf_int().low,
        "conf_high": fit.conf_int().high,
        "partial_f": fit.first_stage.partial_f,
        "effective_f": fit.first_stage.effective_f,
        "critical_value": fit.first_stage.critical_value,
        "is_weak": fit.first_stage.is_weak,
        "anderson_rubin": str(robust_set),
        "is_bounded": robust_set.is_bounded,
        "problem": "",
    }
