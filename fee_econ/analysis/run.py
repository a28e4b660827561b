"""`analyze`: from a file to a decision."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fee_econ.analysis import people
from fee_econ.analysis.econometrics import Econometrics, NoEconometrics
from fee_econ.analysis.loading import load, with_covariance
from fee_econ.analysis.models.base import Question
from fee_econ.analysis.models.choice import choose_model
from fee_econ.analysis.notes import noting_warnings
from fee_econ.analysis.pilots import level_to_judge_at, read_out, without_washout
from fee_econ.analysis.plan_advice import PlanAdvice
from fee_econ.analysis.result import Analysis
from fee_econ.analysis.settings import TABLES, complete
from fee_econ.analysis.verdict import Verdict
from fee_econ.analysis.visitors import without_row_order
from fee_econ.arrays import return_free_memory
from fee_econ.data.reading.queries import with_queries
from fee_econ.progress import step


def analyze(source: Any, **settings: Any) -> Analysis:
    """Say what the fee does and what to change, from an order log or a panel.

    The response of orders to the posted fee is fitted to all rows, and checked for signs that fees
    followed demand. A plan is then trained on the earlier periods and scored on the later ones, and
    the interval of its gain decides.

    Parameters
    ----------
    source
        Anything that `read_table` reads, or a `MarketPanel`.
    **settings
        The flags of ``fee-econ analyze``, with underscores, such as ``max_change=2``, except
        ``--config`` and those for output. Tables such as ``calendar`` may be frames or queries,
        and ``response`` may be an estimator: one of the package's, or any `Estimator` of your own.

    Examples
    --------
    >>> import fee_econ as fe
    >>> log = fe.data.simulate_world("switchback").orders()
    >>> analysis = fe.analyze(log, time="ordered_at", price="total", fee="fee", every="1h")
    >>> analysis.decision, len(analysis.schedule)
    ('reallocate', 168)
    """
    source, settings = with_queries(source, complete(settings), TABLES)
    notes: list[str] = []
    with noting_warnings(notes), step("preparing the data"):
        inputs = without_row_order(load(source, settings, notes), settings, notes)
        return_free_memory(len(inputs.panel))
        inputs, readout = read_out(inputs, settings)
        settings["level"] = level_to_judge_at(readout, settings["level"])
        paid, cov = with_covariance(inputs.paid, settings)
        reference = NoEconometrics if inputs.trial else Econometrics
        econometrics = reference(paid, settings | {"cov": cov})
        counted = replace(inputs, panel=without_washout(inputs.panel)) if readout else inputs
        randomised = readout is not None and readout.compliance.ok
        model = choose_model(Question(counted, inputs.panel, econometrics, settings, randomised))
        with step("fitting and checking the response"):
            model.run()
        return_free_memory(len(inputs.panel))
        notes += people.unused(model, settings)
        advice = model.advice or PlanAdvice(model)
        # Constraints that cannot hold are an error now, and not when the plan is first read.
        _ = advice.plan
        return_free_memory(len(inputs.panel))
    return Analysis(Verdict(model, advice, readout), notes)
