"""Files and logs become panels here. Names load on first use, so importing this costs nothing."""

from __future__ import annotations

from importlib import import_module
from typing import Any

_EXPORTS = {
    "reading": ["read_table", "read_panel", "ReadOptions"],
    "aggregation": ["aggregate"],
    "sources": ["locate", "status", "DatasetStatus"],
    "download": ["fetch"],
    "talabat": ["load_talabat", "talabat_panel", "talabat_or_simulated"],
    "lyft": ["load_lyft", "lyft_panel", "lyft_or_simulated"],
    "text": ["embed_texts", "Embedding"],
    "simulated_orders": ["simulate_orders", "ORDERS_TRUTH", "LinearTruth"],
    "simulated_talabat": ["simulate_talabat", "TALABAT_TRUTH"],
    "simulated_rides": ["simulate_rides", "RideTruth"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fee_econ.data' has no attribute {name!r}")
    return getattr(import_module(f"fee_econ.data.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
