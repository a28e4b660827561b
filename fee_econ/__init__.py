"""What service fee should a platform charge?

Names load on first use, so importing the package costs nothing and loads neither torch nor
matplotlib.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "panel": ["MarketPanel"],
    "ledger": ["Ledger"],
    "data.reading": ["read_table", "read_panel", "ReadOptions"],
    "data.aggregation": ["aggregate"],
    "data.talabat": ["load_talabat"],
    "data.lyft": ["load_lyft"],
    "estimators.ols": ["OLS"],
    "estimators.kclass": ["TwoSLS", "LIML", "Fuller"],
    "estimators.doubly_robust": ["DoublyRobustIV"],
    "estimators.mlp": ["TorchMLP"],
    "estimators.validity": ["placebo_leads", "specification_curve"],
    "simulation": ["simulate_market"],
    "estimators.deep_iv": ["DeepIV", "load_fit"],
    "pricing.optimize": ["optimize_fees", "gain_by_band"],
    "pricing.supply": ["SupplyCurve"],
    "pricing.pilot": ["design_pilot"],
    "formula": ["panel_from_formula", "iv"],
    "analysis.run": ["analyze"],
    "report.tables": ["compare"],
    "report.export": ["write_table"],
    "report.html": ["write_report"],
    "report.fit_plots": [
        "plot_demand",
        "plot_first_stage",
        "plot_anderson_rubin",
        "plot_confidence_sets",
        "plot_sensitivity",
        "plot_placebos",
        "plot_specification_curve",
    ],
    "report.plan_plots": ["plot_plan", "plot_gain_by_band", "plot_pilot"],
    "online": ["AaI", "AAaI", "PooledPolicy", "load_policy"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fee_econ' has no attribute {name!r}")
    return getattr(import_module(f"fee_econ.{_MODULE_OF[name]}"), name)
