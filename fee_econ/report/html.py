"""An analysis as one self-contained HTML page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from fee_econ import __version__
from fee_econ.analysis.result import Analysis
from fee_econ.display import html_table, number
from fee_econ.report import fit_plots, plan_plots
from fee_econ.report.style import STYLE
from fee_econ.report.tables import compare
from fee_econ.storage import PathLike, write_text

_SCHEDULE_ROWS = 200


def _picture(draw: Callable[..., object], *arguments: Any) -> str:
    """A plot as a data address. Its text stays text, so the browser's fonts show any script."""
    buffer = io.BytesIO()
    with (
        mpl.rc_context(STYLE | {"svg.fonttype": "none", "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure()
        draw(*arguments, ax=figure.subplots())
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _table(frame: pd.DataFrame) -> Markup:
    return Markup(html_table(frame.head(_SCHEDULE_ROWS), index=False))


def write_report(analysis: Analysis, path: PathLike) -> None:
    """Write the result of `analyze` as one HTML page that needs no other file and no network."""
    fit, plan, level = analysis.fit, analysis.plan, analysis.level
    fits = {"OLS": analysis.ols, fit.method: fit}
    sensitivity = fit.sensitivity(level) if len(fit.panel.instruments) == 1 else None
    plots: dict[str, tuple[Any, ...]] = {
        "demand": (fit_plots.plot_demand, fits),
        "robust_set": (fit_plots.plot_anderson_rubin, fit, level),
        "first_stage": (fit_plots.plot_first_stage, fit if fit.fee_effect else None),
        "sensitivity": (fit_plots.plot_sensitivity, sensitivity),
        "placebos": (fit_plots.plot_placebos, analysis.placebos),
        "plan": (plan_plots.plot_plan, plan if plan and plan.changes_fees else None),
        "gains": (plan_plots.plot_gain_by_band, analysis.gains),
        "pilot": (plan_plots.plot_pilot, analysis.pilot),
    }
    environment = Environment(
        loader=PackageLoader("fee_econ.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"number": number, "table": _table}
    page = environment.get_template("report.html").render(
        analysis=analysis,
        sensitivity=sensitivity,
        comparison=Markup(compare(fits).to_html()),
        pictures={name: _picture(*call) for name, call in plots.items() if call[1] is not None},
        schedule_rows=_SCHEDULE_ROWS,
        version=__version__,
    )
    write_text(path, page)
