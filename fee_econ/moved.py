"""Keeps the released paths of modules that have moved, without importing them beforehand."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_LINEAR = (
    "alternating", "constant_elasticity", "doubly_robust", "fee_effect", "incidence", "kclass",
    "mlp", "ols", "results", "validity",
)  # fmt: skip
MOVED = {f"fee_econ.estimators.{name}": f"fee_econ.estimators.linear.{name}" for name in _LINEAR}
MOVED |= {
    "fee_econ.pricing.pilot": "fee_econ.experiments.pilots.design",
    "fee_econ.pricing.pilot_record": "fee_econ.experiments.pilots.record",
    "fee_econ.pricing.pilot_result": "fee_econ.experiments.pilots.result",
    "fee_econ.pricing.readout": "fee_econ.experiments.pilots.readout",
}


class Forwarder(MetaPathFinder, Loader):
    """Answers the import of a key of `MOVED` with the module at its new path."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
