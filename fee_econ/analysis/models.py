"""Chooses the model that the decision rests on, fits it, and gathers the doubts about it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fee_econ.analysis import guards
from fee_econ.analysis.econometrics import Econometrics
from fee_econ.analysis.loading import Inputs, with_covariance
from fee_econ.errors import DataError, EstimationError
from fee_econ.estimators.fee_change import FeeChange, find_fee_changes
from fee_econ.estimators.response.baseline import calendar_labels
from fee_econ.estimators.response.estimator import FeeResponse
from fee_econ.estimators.response.segments import Labels, label
from fee_econ.inference.covariance import Covariance
from fee_econ.panel import MarketPanel
from fee_econ.units import require_amounts

# With this many rows the shrinkage is as good as known, so a second fit may start from the first.
_LARGE = 100_000
NEVER_CHANGED = "The fee never changed, so the past cannot show what a change would do."

NETWORK_SEES_NOTHING = (
    "The network finds no evidence in held-out rows that the fee moves orders. --response curve "
    "needs less data."
)


@dataclass(frozen=True, eq=False)
class Model:
    """A response of one `kind`: ``"curve"``, ``"change"``, ``"linear"`` or ``"deep"``.

    `fit` is on all of `panel`, or None with the reason in `doubts`. `refit` fits other rows.
    The data is `unusable` if its columns are not what the model needs, which no pilot would mend.
    """

    kind: str
    panel: MarketPanel
    refit: Callable[[MarketPanel], Any] | None = None
    fit: Any = None
    doubts: tuple[str, ...] = ()
    unusable: bool = False


def _fitted(kind: str, panel: MarketPanel, refit: Callable[[MarketPanel], Any]) -> Model:
    try:
        return Model(kind, panel, refit, refit(panel))
    except (DataError, EstimationError) as error:
        unusable = (panel.quantities < 0).any() or not panel.quantities.any()
        return Model(kind, panel, doubts=(str(error),), unusable=bool(unusable))


def _linear(econometrics: Econometrics) -> Model:
    if (fit := econometrics.fit) is None:
        return Model("linear", econometrics.panel, doubts=econometrics.notes[:1])
    doubts = tuple(guards.linear_doubts(fit, econometrics))
    return Model("linear", fit.panel, econometrics.estimator.fit, fit, doubts)


def _change(panel: MarketPanel) -> Model:
    model = _fitted("change", panel, FeeChange().fit)
    return replace(model, doubts=tuple(guards.change_doubts(model.fit))) if model.fit else model


def _curve(inputs: Inputs, settings: Mapping[str, Any], randomised: bool) -> Model:
    panel, cov = with_covariance(inputs.panel, settings)
    asked = any(settings[name] is not None for name in ("cov", "cluster", "lags"))
    estimator = FeeResponse(settings["vary_by"], cov=cov if asked else None, lags=settings["lags"])
    model = _fitted("curve", panel, estimator.fit)
    if model.fit is None:
        return model
    if len(panel) > _LARGE:
        model = replace(model, refit=partial(estimator.fit, start=model.fit))
    if randomised:
        return model
    history = guards.PastFees(panel, Covariance.for_panel(panel, cov, settings["lags"]))
    doubts = guards.response_doubts(model.fit, history, posted=inputs.fee_is_posted)
    return replace(model, doubts=tuple(doubts))


def _with_effects_as_categories(panel: MarketPanel) -> MarketPanel:
    """A network absorbs no effects, and does not add the market, hour and weekday by itself."""
    cycles = calendar_labels(Labels(panel))
    frame = panel.frame.assign(**{name: label(panel, name) for name in cycles})
    return panel.replace(frame, absorb=[], categorical=[*panel.categorical, *panel.absorb, *cycles])


def _deep(inputs: Inputs, settings: Mapping[str, Any], randomised: bool) -> Model:
    from fee_econ.estimators.deep_iv import DeepIV

    # Whether fees followed demand is a question about the data, whichever model then plans.
    checked = _curve(inputs, settings, randomised)
    panel = _with_effects_as_categories(checked.panel)
    if checked.doubts:
        return Model("deep", panel, doubts=checked.doubts)
    model = _fitted("deep", panel, DeepIV(seed=settings["seed"], progress=False).fit)
    if model.fit is not None and not model.fit.first_stage.predicts_quantity:
        return replace(model, doubts=(NETWORK_SEES_NOTHING,))
    return model


def fit_model(
    inputs: Inputs, econometrics: Econometrics, settings: Mapping[str, Any], *, randomised: bool
) -> Model:
    """The model that ``response`` names or, by default, the one that the fee's history suits.

    A fee that is known to be `randomised` needs no check on whether it followed demand.
    """
    kind, panel = settings["response"], inputs.panel
    unfitted = Model("curve" if kind == "auto" else kind, panel)
    if not panel.instruments:
        return replace(unfitted, doubts=(NEVER_CHANGED,))
    if kind == "linear":
        return _linear(econometrics)
    try:
        require_amounts(panel)
    except EstimationError as error:
        return replace(unfitted, doubts=(str(error),), unusable=True)
    if kind == "deep":
        return _deep(inputs, settings, randomised)
    lasting = kind == "auto" and panel.fee in panel.instruments and settings["vary_by"] is None
    if kind == "change" or (lasting and not randomised and find_fee_changes(panel) is not None):
        return _change(panel)
    return _curve(inputs, settings, randomised)
