"""From notebooks to a site: execute what changed, compile, and only then replace the last site."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from fee_econ.data.datasets.sources import DATASETS
from fee_econ.errors import SettingError, StorageError, require_choice, require_count, suggest
from fee_econ.report.book.chapters import (
    Fingerprints,
    digest,
    folder_digest,
    read_chapters,
    require_declared,
)
from fee_econ.report.book.compilation import compile_site, pages_of
from fee_econ.report.book.execution import execute
from fee_econ.report.book.output import OutputFolder
from fee_econ.report.sources import BOOK, NOTEBOOKS, PROFILES
from fee_econ.storage import write_text


def build_book(
    out: Path,
    *,
    data_dir: Path | None = None,
    profile: str = "quick",
    only: Iterable[str] = (),
    parameters: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    notebooks: Iterable[Path] = (NOTEBOOKS,),
    book: Path = BOOK,
    progress: Callable[[str], object] = lambda message: None,
) -> Path:
    """Build the book in `out` and return its ``index.html``. ``fee-econ book`` has the details."""
    require_choice("profile", profile, PROFILES)
    jobs = min(os.cpu_count() or 1, 8) if jobs is None else jobs
    require_count("jobs", jobs)
    chapters = read_chapters(*notebooks)
    chosen = [Path(name).stem for name in only] or list(chapters)
    for name in chosen:
        if name not in chapters:
            raise SettingError(f"There is no notebook {name!r}. {suggest(name, chapters)}")
    parameters = dict(parameters or {})
    require_declared(parameters, [chapters[name] for name in chosen])
    if "data_dir" in parameters:
        data_dir = Path(str(parameters.pop("data_dir")))
    values = {"profile": profile, "data_dir": data_dir and str(data_dir.resolve())} | parameters
    inputs = Fingerprints(data_dir)
    absent = [name for name in DATASETS if name not in inputs.real]
    progress(
        f"Real data: {', '.join(inputs.real) or 'none'}. Stand-ins: {', '.join(absent) or 'none'}."
    )
    wanted = {name: inputs.of(chapter, values) for name, chapter in chapters.items()}

    folder = OutputFolder(out)
    with folder.locked():
        last = {name: folder.cached(name) for name in chapters}
        stale = [n for n in dict.fromkeys(chosen) if last[n].get("fingerprint") != wanted[n]]
        # The slowest go first, so that none is left running alone at the end.
        stale.sort(key=lambda name: -last[name].get("seconds", 0))
        progress(f"Notebooks to run: {len(stale)}. Unchanged: {len(set(chosen)) - len(stale)}.")
        with closing(execute([chapters[name] for name in stale], values, jobs)) as runs:
            for count, (chapter, run) in enumerate(runs, 1):
                folder.keep(chapter.name, wanted[chapter.name], run)
                last[chapter.name] = folder.cached(chapter.name)
                progress(f"[{count}/{len(stale)}] {chapter.name} ({run.seconds:.0f} s)")
        current = {name for name in last if last[name].get("fingerprint") == wanted[name]}
        left_out: dict[str, list[str]] = {}
        for name in sorted(current):
            if package := last[name]["lacks"]:
                left_out.setdefault(package, []).append(name)
        for package, names in left_out.items():
            progress(f"Left out, because {package} is not installed: {', '.join(names)}.")
        outputs = {name: entry.get("notebook") for name, entry in last.items()}
        pages = pages_of(chapters, outputs, current, left_out)
        fingerprint = digest(folder_digest(book), wanted, pages)
        if not folder.holds(fingerprint):
            progress("Compiling the pages.")
            with tempfile.TemporaryDirectory(dir=folder.work) as scratch:
                stage = Path(scratch).resolve() / "book"
                folder.publish(compile_site(book, chapters, pages, stage), fingerprint)
    return out / "index.html"


def copy_notebooks(folder: Path) -> list[Path]:
    """Copy the notebooks into `folder` for editing. Nothing is written if any would be replaced."""
    copies = {source: folder / source.name for source in sorted(NOTEBOOKS.glob("*.ipynb"))}
    for source, target in copies.items():
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise StorageError(f"{target} exists and differs. Choose another folder, or move it.")
    for source, target in copies.items():
        write_text(target, source.read_text(encoding="utf-8"))
    return list(copies.values())
