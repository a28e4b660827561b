"""The build, on a book of two tiny notebooks."""

import json
import re
import sys

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from fee_econ.errors import BuildError, DataNotFoundError, SettingError, StorageError
from fee_econ.report.book.build import build_book, copy_notebooks
from fee_econ.report.book.chapters import Chapter, Fingerprints, read_chapters
from fee_econ.report.book.output import OutputFolder
from fee_econ.report.sources import NOTEBOOKS


def write_notebook(path, code, parameters="size = 1  # how many"):
    cells = [
        new_markdown_cell(f"# {path.stem}"),
        new_code_cell(parameters, metadata={"tags": ["parameters"]}),
        new_code_cell(code),
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)


@pytest.fixture
def sources(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book, notebooks = tmp_path / "book", tmp_path / "notebooks"
    book.mkdir(), notebooks.mkdir()
    (book / "_config.yml").write_text("execute: {execute_notebooks: 'off'}")
    (book / "_toc.yml").write_text("format: jb-book\nroot: index")
    (book / "index.md").write_text("# Tiny")
    write_notebook(notebooks / "first.ipynb", "import sys; print(sys.prefix, 'size is', size * 2)")
    write_notebook(notebooks / "second.ipynb", "print('two')", "other = 0")
    return {"book": book, "notebooks": [notebooks]}


@pytest.mark.slow
def test_the_life_of_a_site(sources, tmp_path, monkeypatch):
    out, notebooks = tmp_path / "site", sources["notebooks"][0]
    # Another environment's "python3" kernel must not be used.
    (tmp_path / "kernels" / "python3").mkdir(parents=True)
    other = {"argv": ["false"], "display_name": "other", "language": "python"}
    (tmp_path / "kernels" / "python3" / "kernel.json").write_text(json.dumps(other))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setattr("fee_econ.report.book.chapters.PACKAGE", sources["book"] / "none")

    def build(**settings):
        messages = []
        build_book(out, **sources, parameters={"size": 21}, progress=messages.append, **settings)
        return " ".join(messages)

    assert "to run: 1" in build(only=["first"])
    page = (out / "first.html").read_text()
    assert f"{sys.prefix} size is 42" in page and "was not run" in (out / "second.html").read_text()
    assert "Compiling" not in build(only=["first"])

    write_notebook(notebooks / "second.ipynb", "1 / 0")
    with pytest.raises(
        BuildError, match="second.ipynb failed in cell 3:\n    1 / 0\nZeroDivisionError"
    ):
        build()
    (notebooks / "second.ipynb").unlink()
    (sources["book"] / "index.md").write_text("# Tiny\n\n[gone](gone.md)")
    with pytest.raises(BuildError, match="index.md:3: WARNING"):
        build()
    assert (out / "first.html").read_text() == page and (out / "second.html").exists()


@pytest.mark.slow
def test_a_chapter_that_needs_an_absent_torch_is_left_out_and_named(sources, tmp_path):
    notebooks, messages = sources["notebooks"][0], []
    (sources["book"] / "index.md").unlink()
    (notebooks / "first.ipynb").rename(notebooks / "index.ipynb")
    write_notebook(
        notebooks / "second.ipynb", "raise ModuleNotFoundError(\"No module named 'torch'\")"
    )
    index = build_book(tmp_path / "site", **sources, progress=messages.append)
    assert "Left out, because torch is not installed: second." in messages
    assert re.search('leaves out.*href="second.html"', index.read_text(), re.DOTALL)
    page = (index.parent / "second.html").read_text()
    assert "This chapter was left out" in page
    download = index.parent / re.search(r'href="(_downloads/[^"]*)"', page)[1]
    assert download.read_bytes() == (notebooks / "second.ipynb").read_bytes()


def test_a_cell_that_exits_fails_the_build(sources, tmp_path):
    write_notebook(sources["notebooks"][0] / "first.ipynb", "print(2)", "import sys; sys.exit()")
    with pytest.raises(BuildError, match="failed in cell 2:(?s:.*)never ran"):
        build_book(tmp_path / "site", **sources, only=["first"])
    assert not (tmp_path / "site" / "first.html").exists()


@pytest.mark.parametrize(
    "parameters",
    [
        "file = 'logs/v.csv'",
        "files: list = ['none.csv', 'logs/*.csv']",
        "file = Path('logs') / 'v.csv'",
        "file = Path.home() / 'logs' / 'v.csv'",
        "file = '~/logs/v.csv'",
        "folder = 'logs'\nfile = f'{folder}/v.csv'\nseparator = '/'",
    ],
)
def test_a_file_named_in_the_parameters_cell_is_watched(tmp_path, monkeypatch, parameters):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("fee_econ.report.book.chapters.PACKAGE", tmp_path / "none")
    (tmp_path / "logs").mkdir()
    write_notebook(tmp_path / "one.ipynb", "pass", parameters)
    chapter, inputs = Chapter.read(tmp_path / "one.ipynb"), Fingerprints(None)
    overridden = dict.fromkeys(chapter.parameters)
    own, given = set(), set()
    for text in ("old", "newer"):
        (tmp_path / "logs" / "v.csv").write_text(text)
        own |= {inputs.of(chapter, {}), inputs.of(chapter, {})}
        given.add(inputs.of(chapter, overridden))
    assert (len(own), len(given)) == (2, 1)


def test_publishing_removes_only_what_it_made(tmp_path):
    folder = OutputFolder(tmp_path / "site")
    for page in ("old.html", "new.html"):
        (tmp_path / "stage").mkdir(exist_ok=True)
        (tmp_path / "stage" / page).touch()
        (folder.path / "CNAME").touch()
        folder.publish(tmp_path / "stage", page)
    assert sorted(path.name for path in folder.path.iterdir()) == [".fee-econ", "CNAME", "new.html"]
    assert folder.holds("new.html") and not folder.holds("old.html")
    with folder.locked(), pytest.raises(BuildError, match="Another build"), folder.locked():
        pass


def test_what_makes_a_notebook_run_again(tmp_path, monkeypatch):
    package, orders, own = (
        tmp_path / "package",
        tmp_path / "talabat" / "orders.csv",
        tmp_path / "own.csv",
    )
    package.mkdir(), orders.parent.mkdir(), orders.write_text("1"), own.write_text("1")
    monkeypatch.setattr("fee_econ.report.book.chapters.PACKAGE", package)
    path = tmp_path / "one.ipynb"
    write_notebook(path, "load_talabat(data_dir)", "data_dir = None\nfile = None")
    values = {"file": str(own)}

    def fingerprint():
        return Fingerprints(tmp_path).of(Chapter.read(path), values)

    changes = [
        lambda: orders.write_text("2"),
        lambda: own.write_text("22"),
        lambda: (package / "new.py").write_text(""),
        lambda: values.update(file=None),
        lambda: write_notebook(path, "pass"),
    ]
    for change in changes:
        before = fingerprint()
        values["undeclared"] = before
        assert fingerprint() == before
        change()
        assert fingerprint() != before


def test_mistakes_stop_the_build_before_it_starts(sources, tmp_path):
    with pytest.raises(SettingError, match="parameter 'sise'. Did you mean 'size'"):
        build_book(tmp_path / "site", **sources, parameters={"sise": 2})
    with pytest.raises(SettingError, match="Did you mean 'first'"):
        build_book(tmp_path / "site", **sources, only=["frist"])
    with pytest.raises(DataNotFoundError, match="nowhere"):
        build_book(tmp_path / "site", **sources, data_dir=tmp_path / "nowhere")
    with pytest.raises(BuildError, match="left alone"):
        build_book(sources["book"], **sources)
    assert len(list(sources["book"].iterdir())) == 3 and not (tmp_path / "site").exists()


def test_copies_never_replace_an_edit(tmp_path):
    first = copy_notebooks(tmp_path)[0]
    first.write_text("edited")
    with pytest.raises(StorageError, match="exists and differs"):
        copy_notebooks(tmp_path)
    assert first.read_text() == "edited"


@pytest.mark.parametrize("chapter", read_chapters(NOTEBOOKS).values(), ids=lambda c: c.name)
def test_notebooks_are_clean_and_parameterised(chapter):
    assert not any(cell.get("outputs") for cell in chapter.cells)
    assert "profile" in chapter.parameters
    assert all(parameter.meaning for parameter in chapter.parameters.values())
