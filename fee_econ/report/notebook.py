"""What every chapter uses to speak: set-up, computed prose, tables and data labels."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython.display import HTML, Markdown, display

from fee_econ.display import html_table
from fee_econ.errors import require_choice
from fee_econ.report.recorded import load_recorded
from fee_econ.report.sources import PROFILES
from fee_econ.report.style import STYLE


def setup(profile: str = "quick") -> None:
    """Check the profile and apply the book's plot style."""
    require_choice("profile", profile, PROFILES)
    plt.rcParams.update(STYLE)


def say(markdown: str) -> None:
    """Show prose that holds computed numbers."""
    display(Markdown(markdown))


def table(frame: pd.DataFrame, *, index: bool = True, digits: int = 4) -> None:
    """Show a whole table, with its text escaped and its numbers rounded."""
    html = html_table(frame, index=index, digits=digits)
    display(HTML(f'<div class="fee-table">{html}</div>'))


def data_banner(dataset: str | None = None, *, simulated: bool = True) -> None:
    """Say at the top of a page what its data is. `dataset` names the real data, if any exists."""
    if dataset is None:
        say("> **Simulated data.** The markets on this page are made up, so the truth is known.")
    elif simulated:
        say(
            f"> **Simulated data.** This page ran on a made-up stand-in for the {dataset.title()} "
            "data, so its computed figures say nothing about that platform. For the real data, "
            f"run this and build again:\n> ```text\n> fee-econ data fetch {dataset}\n> ```"
        )
    else:
        say(f"> **Real data.** This page ran on the {dataset.title()} file in the data folder.")


def recorded(study: str) -> dict[str, Any]:
    """Show the label of a recorded study and return its results."""
    record = load_recorded(study)
    say(f"> {record.label}")
    return record.results
