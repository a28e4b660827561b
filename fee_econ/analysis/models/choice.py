"""Picks the model that the decision rests on."""

from __future__ import annotations

from fee_econ.analysis.models.arms import ArmModel
from fee_econ.analysis.models.base import DecisionModel, Question
from fee_econ.analysis.models.built_in import (
    ChangeModel,
    CurveModel,
    CustomModel,
    DeepIVModel,
    LinearModel,
)
from fee_econ.estimators.fee_change import find_fee_changes

_BY_NAME = {model.kind: model for model in (CurveModel, ChangeModel, LinearModel, DeepIVModel)}
# By name, since importing the networks' class would load torch.
_BY_CLASS = {"FeeResponse": CurveModel, "FeeChange": ChangeModel, "DeepIV": DeepIVModel}
_BY_CLASS |= dict.fromkeys(("TwoSLS", "LIML", "Fuller", "DoublyRobustIV"), LinearModel)


def choose_model(question: Question) -> DecisionModel:
    """The model that ``response`` names or is or, by default, the one that the past fees suit."""
    response, panel = question.settings["response"], question.inputs.panel
    if question.inputs.trial is not None:
        return ArmModel(question)
    if not isinstance(response, str):
        built_in = type(response).__module__.startswith("fee_econ.")
        model = _BY_CLASS.get(type(response).__name__) if built_in else None
        return (model or CustomModel)(question, response)
    if response != "auto":
        return _BY_NAME[response](question)
    may_be_changes = panel.fee in panel.instruments and question.settings["vary_by"] is None
    if may_be_changes and not question.randomised and find_fee_changes(panel) is not None:
        return ChangeModel(question)
    return CurveModel(question)
