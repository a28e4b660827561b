"""A program or notebook written against any release keeps working."""

import functools
import inspect
import json
import re
from pathlib import Path

import pytest
from myst_parser.mdit_to_docutils.base import default_slugify

import fee_econ as fe

from . import breaks, surface

ROOT = Path(__file__).resolve().parents[2]
RELEASES = {file.stem: file for file in sorted(surface.SNAPSHOTS.glob("*.json"))}
json_output = functools.cache(surface.json_output)


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads(RELEASES[request.param].read_text(encoding="utf-8"))


def broken_names(released, paths=None):
    found = []
    for path in paths or released["names"]:
        value = surface.find(path)
        today = None if value is None else surface.describe_object(value)
        found += breaks.in_object(path.replace(":", "."), released["names"][path], today)
    return found


def assert_none(found):
    found = list(found)
    assert not found, "The release is broken:\n" + "\n".join(found)


def test_every_release_has_its_snapshot():
    assert {"3ba7d9c", "2c9adca"} <= RELEASES.keys()


def test_names_members_and_arguments(released):
    pytest.importorskip("torch")
    assert_none(broken_names(released))


def test_settings_of_analyze(released):
    assert_none(breaks.in_arguments("analyze", released["settings"]["analyze"], surface.settings()))


def test_flags(released):
    assert_none(breaks.in_flags(released["flags"], surface.flags()))


def test_notebook_parameters(released):
    today = surface.notebook_parameters(ROOT)
    assert_none(
        f"{notebook}.ipynb lost the parameter {name}"
        for notebook, parameters in released["notebook parameters"].items()
        for name in parameters
        if name not in today.get(notebook, ())
    )


def test_what_the_notebooks_link_to_and_cite(released):
    """A copied notebook whose link is broken would fail the book's build."""
    targets = set()
    for page in (ROOT / "book").glob("manual/**/*.md"):
        name = page.relative_to(ROOT / "book").as_posix()
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        targets |= {name, *(f"{name}#{default_slugify(heading)}" for heading in headings)}
    targets |= set(re.findall(r"@\w+\{(\w+),", (ROOT / "book/references.bib").read_text("utf-8")))
    wanted = released["references"]["links"] + released["references"]["citations"]
    assert_none(f"{target} is gone" for target in wanted if target not in targets)


def test_recorded_results(released):
    assert_none(breaks.in_shape("recorded", released["recorded"], surface.recorded(ROOT)))


def test_json_keys(released):
    assert_none(breaks.in_shape("analyze --json", released["json"], json_output()))


def test_removing_a_public_argument_fails_the_check(released, monkeypatch):
    signature = inspect.signature(fe.optimize_fees)
    kept = [parameter for name, parameter in signature.parameters.items() if name != "max_fee"]
    without = functools.wraps(fe.optimize_fees)(lambda: None)
    without.__signature__ = signature.replace(parameters=kept)
    monkeypatch.setattr(fe, "optimize_fees", without)
    with pytest.raises(AssertionError, match="optimize_fees lost the argument max_fee"):
        assert_none(broken_names(released, ["fee_econ:optimize_fees"]))


def test_removing_a_name_or_a_member_fails_the_check(released, monkeypatch):
    monkeypatch.delattr("fee_econ.report.notebook.say")
    monkeypatch.delattr(fe.MarketPanel, "split")
    assert broken_names(released, ["fee_econ.report.notebook:say", "fee_econ:MarketPanel"]) == [
        "fee_econ.report.notebook.say cannot be imported",
        "fee_econ.MarketPanel.split is gone",
    ]


@pytest.mark.parametrize(
    ("today", "message"),
    [
        (lambda a, b=1, new=0, *, c=2, other=0, **rest: 0, None),
        (lambda a=0, b=1, c=2, **rest: 0, None),
        (lambda a, new=0, b=1, *, c=2, **rest: 0, "no longer takes (a, b) by position"),
        (lambda a, *, b=1, c=2, **rest: 0, "no longer takes (a, b) by position"),
        (lambda a, b=3, *, c=2, **rest: 0, "had the default 1, and has 3"),
        (lambda a, b=1, *, c, **rest: 0, "had the default 2, and has none"),
        (lambda a, b=1, *, c=2, new, **rest: 0, "requires the new argument new"),
        (lambda a, b=1, *, c=2: 0, "any number of arguments"),
    ],
)
def test_which_changes_of_arguments_break(today, message):
    released = surface.describe_object(lambda a, b=1, *, c=2, **rest: 0)
    found = list(breaks.in_object("f", released, surface.describe_object(today)))
    assert [message in line for line in found] == [True] * bool(message)


def test_a_changed_flag_fails_the_check(released):
    today = json.loads(json.dumps(released["flags"]))
    flags = today["fee-econ analyze"]
    del flags["--segments"]
    flags["--cov"]["choices"].remove("hac")
    flags["--fee"]["values"] = "+"
    flags["--time"]["required"] = True
    found = {line.split()[2] for line in breaks.in_flags(released["flags"], today)}
    assert found == {"--segments", "--cov", "--fee", "--time"}


def test_a_lost_or_retyped_key_fails_the_check():
    released = surface.shape({"n": 1, "plan": {"gain": 0.5}, "rows": [{"a": 1}], "note": "x"})
    today = surface.shape({"n": "1", "plan": None, "rows": [{"b": 1}], "note": None, "new": 1})
    assert list(breaks.in_shape("", released, today)) == [
        "/n is no longer a number",
        "/plan is no longer an object",
        "/rows/[]/a is gone",
    ]
