"""Reads out a pilot whose schedule was given as the calendar."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from fee_econ import limits
from fee_econ.analysis import wording
from fee_econ.analysis.loading import Inputs, read_options
from fee_econ.checks import Check
from fee_econ.data.orders.notices import Notice
from fee_econ.data.reading.frames import read_table
from fee_econ.data.reading.options import for_another_table
from fee_econ.display import number
from fee_econ.errors import DataError, EstimationError, in_flags
from fee_econ.experiments.pilots.readout import PilotReadout, read_pilot
from fee_econ.inference.sequential import level_of_look
from fee_econ.panel import MarketPanel

_OUTCOMES = {"orders": "orders", "revenue": "revenue", "basket": "the mean basket"}


def is_running(readout: PilotReadout | None) -> bool:
    """Whether there is a pilot with part of its schedule still to run."""
    return readout is not None and readout.progress < limits.PILOT_FINISHED


def read_out(inputs: Inputs, settings: Mapping[str, Any]) -> tuple[Inputs, PilotReadout | None]:
    """The read-out, if the calendar is a pilot's schedule; or a notice of why there is none."""
    panel = inputs.panel
    if settings["calendar"] is None or not {"block", "perturbation"} <= set(panel.frame):
        return inputs, None
    earnings = {
        n: settings[n] for n in ("margin", "commission") if isinstance(settings[n], int | float)
    }
    try:
        schedule = read_table(
            settings["calendar"],
            times=[str(panel.time)] * panel.time_axis.dated,
            categorical=list(filter(None, [panel.market])),
            options=for_another_table(read_options(settings), stored_timezone=None),
        )
        shared = {name: settings[name] for name in ("level", "seed")}
        return inputs, read_pilot(panel, schedule, **earnings, **shared)
    except (DataError, EstimationError) as error:
        message = (
            "The calendar is a pilot's schedule but cannot be read out, so nothing checks that it "
            f"ran as designed or allows for daily looks. {in_flags(str(error))}"
        )
        notice = Notice("pilot_readout", message, serious=True)
        return replace(inputs, notices=(*inputs.notices, notice)), None


def without_washout(panel: MarketPanel) -> MarketPanel:
    """A pilot's rows but those in which orders put off under the last fee may still arrive."""
    if "washout" not in panel.frame:
        return panel
    counted = ~panel.column("washout").astype(str).str.lower().isin(["true", "1", "1.0"])
    removed, remaining = int((~counted).sum()), int(counted.sum())
    ledger = panel.ledger.record("washout periods", removed=removed, remaining=remaining)
    return panel.replace(panel.frame[counted], ledger=ledger)


def level_to_judge_at(readout: PilotReadout | None, level: float) -> float:
    """A level that allows for daily looks while a pilot runs; otherwise `level` itself."""
    if readout is None or not is_running(readout):
        return level
    # Rounded, since it is shown with every interval.
    return min(round(level_of_look(readout.progress, level), 4), 0.9999)


def checks(readout: PilotReadout | None) -> Iterator[Check]:
    """Whether the pilot ran as designed."""
    if readout is not None:
        yield Check.of(
            "compliance",
            readout.compliance.ok,
            readout.compliance.delivered,
            fine="The fees charged were those assigned (the figure is the share of each change "
            "that reached buyers).",
            fault=readout.compliance.on_unseen
            or "The fees charged were not those of the pilot's schedule: "
            f"{readout.compliance.delivered:.0%} of each assigned change reached buyers.",
            remedy="Find the cause before acting.",
        )


def findings(readout: PilotReadout | None, panel: MarketPanel) -> Iterator[str]:
    """What the random draw alone shows, with no model of demand."""
    if readout is None:
        return
    checked = ", and the fees charged were those assigned" * readout.compliance.ok
    state = f"{readout.progress:.0%} of it has run" if is_running(readout) else "it has run in full"
    yield f"The calendar is a pilot's schedule: {state}{checked}."
    step, changes = wording.trial_step(panel), []
    for outcome, row in readout.effects.iterrows():
        ends = step * row[["lasting", "lasting_low", "lasting_high"]]
        change, low, high = (wording.percent(share, "+") for share in ends)
        changes.append(f"{_OUTCOMES[str(outcome)]} by {change} ({low} to {high})")
    if changes:
        yield (
            f"By its random draw alone, a fee higher by {number(step)} changes "
            f"{', '.join(changes)}. Those intervals hold however often you look."
        )
    if is_running(readout):
        yield "Until it ends, the plan's intervals are widened too, so that you may look every day."
