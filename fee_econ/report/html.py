"""An analysis as one self-contained HTML page."""

from __future__ import annotations

import base64
import inspect
import io
import re
import warnings
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.figure import Figure

import fee_econ
from fee_econ.analysis.models.base import Plot
from fee_econ.analysis.result import Analysis
from fee_econ.arrays import return_free_memory
from fee_econ.display import SIMULATED_NOTE, html_table, number
from fee_econ.progress import step
from fee_econ.report import fit_plots, plan_plots
from fee_econ.report.coverage_plot import plot_coverage
from fee_econ.report.explorer import explorer
from fee_econ.report.style import STYLE
from fee_econ.report.tables import compare
from fee_econ.storage import PathLike, write_text

_TABLE_ROWS = 200


def _figure(plot: Plot) -> Figure:
    draw: Any = getattr(fee_econ, plot.draw) if isinstance(plot.draw, str) else plot.draw
    if "ax" not in inspect.signature(draw).parameters and isinstance(plot.draw, str):
        return draw(*plot.arguments, **plot.keywords)
    figure = Figure()
    draw(*plot.arguments, ax=figure.subplots(), **plot.keywords)
    return figure


def _picture(plot: Plot) -> str:
    """A plot as a data address. Its text stays text, so the browser's fonts show any script."""
    buffer = io.BytesIO()
    with (
        mpl.rc_context(STYLE | {"svg.fonttype": "none", "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = _figure(plot)
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
        plt.close(figure)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _table(frame: pd.DataFrame, rows: int | None = _TABLE_ROWS) -> Markup:
    return Markup(html_table(frame.iloc[:rows], index=False))


def _with_flags(text: str) -> Markup:
    """Escaped text in which each flag stays on one line."""
    # As Markup, the text would escape the tags that are put into it.
    escaped = str(escape(text))
    return Markup(re.sub(r"(?<!\S)--[a-z][a-z-]*", r'<code class="flag">\g<0></code>', escaped))


def _plots(analysis: Analysis, fits: dict[str, Any], sensitivity: object) -> dict[str, Plot]:
    fit, plan = analysis.fit, analysis.plan
    calls: dict[str, tuple[Any, ...]] = {
        "plan": (plan_plots.plot_plan, plan if plan and plan.changes_fees else None),
        "coverage": (plot_coverage, analysis.coverage, analysis.panel.simulated),
        "pilot": (plan_plots.plot_pilot, analysis.pilot),
        "demand": (fit_plots.plot_demand, fits if fit else None),
        "robust_set": (fit_plots.plot_anderson_rubin, fit, analysis.level),
        "first_stage": (fit_plots.plot_first_stage, fit if fit and fit.fee_effect else None),
        "sensitivity": (fit_plots.plot_sensitivity, sensitivity),
        "placebos": (fit_plots.plot_placebos, analysis.placebos),
    }
    drawn = {name: call for name, call in calls.items() if call[1] is not None}
    return {name: Plot("", draw, tuple(given)) for name, (draw, *given) in drawn.items()}


@step("writing the report")
def write_report(analysis: Analysis, path: PathLike) -> None:
    """Write the result of `analyze` as one HTML page that needs no other file and no network.

    It opens with the decision and the simple schedule. The full one, with a slider that trades
    revenue for orders, the checks, the response, the data's ledger and the econometrics follow.
    """
    fit, model = analysis.fit, analysis._model
    fits = {each.method: each for each in (analysis.ols, fit) if each is not None}
    sensitivity = (
        fit.sensitivity(analysis.level) if fit and len(fit.panel.instruments) == 1 else None
    )
    return_free_memory(len(analysis.panel))
    response = None if model.fit is None else model.summary()
    plots = _plots(analysis, fits, sensitivity)
    environment = Environment(
        loader=PackageLoader("fee_econ.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"number": number, "table": _table, "with_flags": _with_flags}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("report.html").render(
        analysis=analysis,
        advice=analysis._advice,
        response=response,
        response_plots=[(plot, _picture(plot)) for plot in model.plots()]
        if response is not None
        else [],
        rests_on_iv=model.fit is not None and model.fit is fit,
        explorer=explorer(analysis),
        caveats=[note for note in analysis.caveats if note != SIMULATED_NOTE],
        said={*analysis.conclusion, *analysis.caveats},
        sensitivity=sensitivity,
        comparison=Markup(compare(fits).to_html()) if fit else None,
        pictures={name: _picture(plot) for name, plot in plots.items()},
        table_rows=_TABLE_ROWS,
        version=fee_econ.__version__,
    )
    write_text(path, page)
