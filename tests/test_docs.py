"""The README and the manual: samples run, links hold, and the public surface is covered."""

import argparse
import importlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from myst_parser.mdit_to_docutils.base import default_slugify

from fee_econ.cli import build_parser

ROOT = Path(__file__).resolve().parent.parent
MANUAL = ROOT / "book" / "manual"
SAMPLE = re.compile(r"^```(python|bash)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(MANUAL.rglob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if SAMPLE.search(page.read_text())],
    ids=lambda page: page.relative_to(ROOT).with_suffix("").as_posix(),
)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace = {"__name__": "sample"}
    for language, code in SAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        else:
            result = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert result.returncode == 0, result.stderr
    plt.close("all")


@pytest.mark.parametrize(("folder", "limit"), [(MANUAL / "guide", 8_000), (MANUAL, 30_000)])
def test_the_manual_stays_short(folder, limit):
    assert 0 < sum(len(page.read_text().split()) for page in folder.rglob("*.md")) <= limit


def test_links_lead_somewhere():
    """The book's build finds broken links too, but it is slow and does not see the README."""
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = (page.parent / path).resolve() if path else page
            if target.suffix == ".ipynb" and target.parent == MANUAL.parent:
                target = ROOT / "notebooks" / target.name
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def anchors(page):
    return {default_slugify(title) for title in re.findall(r"(?m)^#+ (.*)", page.read_text())}


def flags(parser):
    for action in parser._actions:
        yield from action.option_strings
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)


def test_every_flag_is_in_the_manual():
    text = (MANUAL / "commands.md").read_text()
    assert set(flags(build_parser())) - set(re.findall(r"-[\w-]+", text)) == {"-h"}


@pytest.mark.parametrize("package", ["fee_econ", "fee_econ.data", "fee_econ.online"])
def test_every_public_name_is_in_the_reference(package):
    module = importlib.import_module(package)
    reference = "".join(page.read_text() for page in (MANUAL / "api").glob("*.md"))
    listed = set(re.findall(r":: +fee_econ\.(?:\w+\.)*(\w+)", reference))
    names = {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    assert names - listed == set()
    assert all(getattr(module, name).__doc__ for name in names)
