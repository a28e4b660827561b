"""Results of real-data and full-size studies, kept so that an offline quick build can show them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from fee_econ.errors import DataNotFoundError, suggest
from fee_econ.report.sources import RECORDED


@dataclass(frozen=True)
class Recorded:
    """One study's estimates and summary curves, and how they were made."""

    command: str
    profile: str
    data: str
    data_sha256: str | None
    hardware: str
    results: dict[str, Any]

    @property
    def label(self) -> str:
        """The sentence, in Markdown, that must stand beside these results."""
        digest = f" (SHA-256 `{self.data_sha256[:12]}…`)" if self.data_sha256 else ""
        return (
            f"**Recorded, not computed in this build.** Data: {self.data}{digest}. "
            f"Profile: {self.profile}. Command: `{self.command}`. Hardware: {self.hardware}."
        )


def load_recorded(study: str) -> Recorded:
    """The recorded results of ``benchmarks/<study>.py``."""
    path = RECORDED / f"{study}.json"
    if not path.is_file():
        studies = sorted(found.stem for found in RECORDED.glob("*.json"))
        raise DataNotFoundError(f"No study {study!r} is recorded. {suggest(study, studies)}")
    return Recorded(**json.loads(path.read_text(encoding="utf-8")))
