"""Where the notebooks and the book's sources are: inside the wheel, or beside the package."""

from __future__ import annotations

from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent
_ROOT = PACKAGE / "_sources" if (PACKAGE / "_sources").is_dir() else PACKAGE.parent

NOTEBOOKS = _ROOT / "notebooks"
BOOK = _ROOT / "book"
RECORDED = BOOK / "recorded"
PROFILES = ("quick", "paper")
