"""Makes pages of the executed notebooks, with notices and links, and compiles the book."""

from __future__ import annotations

import json
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from fee_econ.errors import BuildError
from fee_econ.report.book.chapters import OPTIONAL_PACKAGES, Chapter

Notebook: TypeAlias = dict[str, Any]

_DOWNLOADS = "_notebooks"
_EARLIER = "This page is from an earlier build, with other code, data or parameters."
_PARAMETERS_MARK = "<!-- notebook parameters -->"
_JUPYTER_BOOK = "from jupyter_book.cli.main import main; main()"


def _markdown(source: str) -> dict[str, Any]:
    return {"cell_type": "markdown", "id": "fee-econ-heading", "metadata": {}, "source": source}


def _title_and_rest(cells: list[Any]) -> tuple[str, list[Any]]:
    first = "".join(cells[0]["source"]) if cells and cells[0]["cell_type"] == "markdown" else ""
    if not first.startswith("# "):
        return "", cells
    title, _, introduction = first.partition("\n")
    return title, [cells[0] | {"source": introduction}, *cells[1:]]


def _with_labelled_toggles(cells: list[Any]) -> list[Any]:
    """Say on each folded cell what it holds."""
    labelled, folded = [], "set-up"
    for cell in cells:
        tags = cell["metadata"].get("tags", ())
        if cell["cell_type"] == "markdown" and "# Exercises" in "".join(cell["source"]):
            folded = "solution"
        label = "parameters" if "parameters" in tags else folded if "hide-cell" in tags else "code"
        prompts = {"code_prompt_show": f"Show the {label}", "code_prompt_hide": f"Hide the {label}"}
        labelled.append(cell | {"metadata": {"mystnb": prompts} | cell["metadata"]})
    return labelled


def _page(chapter: Chapter, output: Notebook | None, notices: Sequence[str]) -> Notebook:
    """The chapter with its `output`, or without any its title alone."""
    notebook = output or json.loads(chapter.path.read_text(encoding="utf-8"))
    title, cells = _title_and_rest(notebook["cells"])
    link = f"{{download}}`Download this chapter's notebook <{_DOWNLOADS}/{chapter.name}.ipynb>`"
    top = "\n\n".join([title, link, *(f"> {notice}" for notice in notices)])
    body = _with_labelled_toggles(cells) if output else []
    # Without a title of ours to stand under, the additions go last, and leave the author's first.
    cells = [_markdown(top), *body] if title else [*(body or cells[:1]), _markdown(top)]
    return notebook | {"cells": cells}


def pages_of(
    chapters: Mapping[str, Chapter],
    outputs: Mapping[str, Notebook | None],
    current: set[str],
    left_out: Mapping[str, Sequence[str]],
) -> dict[str, Notebook]:
    """Each chapter's page. It says so if its output is not `current`, or it lacks a package."""
    notices: dict[str, list[str]] = defaultdict(list)
    for name in chapters.keys() - current:
        state = _EARLIER if outputs[name] else "This chapter was not run."
        notices[name].append(f"**{state}** Build the book without `--only` to bring it up to date.")
    for package, names in left_out.items():
        for name in names:
            remedy = f"{OPTIONAL_PACKAGES[package]} and build the book again."
            notices[name].append(f"**This chapter was left out.** {remedy}")
        links = "; ".join(f"{{doc}}`{name}`" for name in names)
        notices["index"].append(
            f"**This build leaves out the chapters that need {package}:** {links}."
        )
    return {name: _page(chapters[name], outputs[name], notices[name]) for name in chapters}


def _parameter_tables(chapters: Mapping[str, Chapter]) -> str:
    lines = []
    for name, chapter in chapters.items():
        lines += [f"### `{name}`", "", "| parameter | default | meaning |", "|---|---|---|"]
        for parameter, (default, meaning) in chapter.parameters.items():
            cells = (f"`{parameter}`", f"`{default}`", meaning)
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
        lines.append("")
    return "\n".join(lines)


def _list_new_chapters(toc: Path, names: list[str]) -> None:
    text = toc.read_text(encoding="utf-8")
    listed = re.findall(r"(?:file|root): *(\S+)", text)
    if new := [{"file": name} for name in names if name not in listed]:
        contents = yaml.safe_load(text)
        contents.setdefault("parts", []).append({"caption": "More chapters", "chapters": new})
        toc.write_text(yaml.safe_dump(contents), encoding="utf-8")


def _configure(config: Path) -> None:
    settings = yaml.safe_load(config.read_text(encoding="utf-8"))
    settings["exclude_patterns"] = [*settings.get("exclude_patterns", ()), f"{_DOWNLOADS}/*"]
    if find_spec("torch") is None:
        # The API reference needs only the networks' docstrings.
        sphinx = settings.setdefault("sphinx", {}).setdefault("config", {})
        sphinx["autodoc_mock_imports"] = ["torch"]
    config.write_text(yaml.safe_dump(settings), encoding="utf-8")


def compile_site(
    book: Path, chapters: Mapping[str, Chapter], pages: Mapping[str, Notebook], stage: Path
) -> Path:
    """Build in the new folder `stage` and return the folder of HTML. Any warning is an error."""
    (stage / _DOWNLOADS).mkdir(parents=True)
    for source in book.rglob("*"):
        # File by file, so that the copy is writable even where the installed sources are not.
        if source.is_file() and "_build" not in source.relative_to(book).parts:
            target = stage / source.relative_to(book)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
    for name, notebook in pages.items():
        (stage / f"{name}.ipynb").write_text(json.dumps(notebook), encoding="utf-8")
        shutil.copyfile(chapters[name].path, stage / _DOWNLOADS / f"{name}.ipynb")
    for page in stage.rglob("*.md"):
        if _PARAMETERS_MARK in (text := page.read_text(encoding="utf-8")):
            text = text.replace(_PARAMETERS_MARK, _parameter_tables(chapters))
            page.write_text(text, encoding="utf-8")
    _list_new_chapters(stage / "_toc.yml", list(pages))
    _configure(stage / "_config.yml")
    command = [sys.executable, "-c", _JUPYTER_BOOK, "build", str(stage), "-W", "--keep-going", "-q"]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    site = stage / "_build" / "html"
    if result.returncode or not (site / "index.html").exists():
        lines = re.sub(r"\x1b\[[0-9;]*m", "", result.stderr or result.stdout).splitlines()
        complaints = [line for line in lines if re.search("WARNING|ERROR|CRITICAL", line)]
        report = "\n".join(complaints or lines[-25:]).replace(f"{stage}/", "")
        raise BuildError(f"Jupyter Book could not compile the book cleanly:\n{report}")
    return site
