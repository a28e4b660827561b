"""Opens the built book in Chromium, from file://, as a reader with no network would."""

import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from fee_econ.report.book.chapters import read_chapters
from fee_econ.report.sources import NOTEBOOKS

SITE = Path(os.environ.get("FEE_ECON_BOOK", "_build/book")).resolve()
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, BROWSERS)), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH"),
    pytest.mark.skipif(
        not (SITE / "index.html").exists(), reason="no book is built: run `make book`"
    ),
]

INSPECT = """() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const prose = document.querySelector("article")?.cloneNode(true);
  const notProse = "pre, code, .sig, mjx-container, script";
  prose?.querySelectorAll(notProse).forEach((node) => node.remove());
  return {
    links: all("a[href]").map((a) => a.href),
    ids: all("[id]").map((node) => node.id),
    brokenImages: all("img").filter((img) => !img.naturalWidth).map((img) => img.src),
    badMaths: all(".math").filter((node) => !node.querySelector("mjx-container"))
      .concat(all("mjx-merror")).map((node) => node.textContent),
    formulas: all("mjx-container").length,
    errors: all(".stderr, .traceback").map((node) => node.textContent),
    prose: prose?.textContent ?? "",
    outputs: all(".cell_output").map((node) => node.textContent).join(" "),
  };
}"""


@pytest.fixture(scope="module")
def tab():
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)
        yield browser.new_context(offline=True).new_page()
        browser.close()


@pytest.fixture(scope="module")
def pages(tab):
    found, trouble = {}, []
    tab.on("request", lambda r: r.url.startswith(("file:", "data:")) or trouble.append(r.url))
    tab.on("requestfailed", lambda request: trouble.append(request.url))
    tab.on("pageerror", lambda error: trouble.append(str(error)))
    for path in sorted(SITE.rglob("*.html")):
        if not any(part.startswith(("_", ".")) for part in path.relative_to(SITE).parts):
            tab.goto(path.as_uri())
            tab.evaluate("Promise.all([window.MathJax?.startup?.promise, document.fonts.ready])")
            found[path] = tab.evaluate(INSPECT) | {"trouble": trouble.copy()}
            trouble.clear()
    return found


@pytest.mark.parametrize("problem", ["trouble", "brokenImages", "badMaths", "errors"])
def test_no_page_has(pages, problem):
    assert {path.name: page[problem] for path, page in pages.items() if page[problem]} == {}


def test_maths_is_rendered_and_no_markup_is_left(pages):
    assert pages[SITE / "confounding.html"]["formulas"] > 10
    markup = re.compile(r"\\[a-z]{3,}|\$\$|\{cite|\*\*.+\*\*|\]\(|`")
    assert {
        path.name: found for path, page in pages.items() if (found := markup.findall(page["prose"]))
    } == {}


def test_no_link_is_broken(pages):
    broken = []
    for path, page in pages.items():
        for link in map(urlsplit, page["links"]):
            target = Path(unquote(link.path))
            if link.scheme == "file" and not (
                target.is_file()
                and (not link.fragment or unquote(link.fragment) in pages[target]["ids"])
            ):
                broken.append((path.name, link.geturl()))
    assert broken == []


def test_outputs_hold_no_local_path_progress_bar_or_nan(pages):
    leak = re.compile(r"(?<![\w.])/(?:home|tmp|root|work|Users)/|site-packages|it/s|\bnan\b|<Axes")
    assert {
        path.name: found for path, page in pages.items() if (found := leak.findall(page["outputs"]))
    } == {}


def test_each_chapter_offers_its_notebook(pages):
    for name in read_chapters(NOTEBOOKS):
        links = pages[SITE / f"{name}.html"]["links"]
        assert sum(link.endswith(f"/{name}.ipynb") for link in links) == 1, name


def test_search_works_offline(tab):
    tab.goto((SITE / "search.html").as_uri() + "?q=confounding")
    assert tab.wait_for_selector("ul.search a[href*='confounding.html']")
