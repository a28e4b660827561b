"""The report in Chromium, from file://, with no network."""

import shutil

import pytest

import fee_econ as fe
from fee_econ.data import simulate_world

pytestmark = pytest.mark.slow

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
HOSTILE = "</script><script>document.title='run'</script>"


@pytest.fixture(scope="module")
def analysis():
    panel = simulate_world("switchback", cities=2, spread=3, days=14).panel()
    return fe.analyze(panel.replace(panel.frame.replace({"city": {"c01": HOSTILE}})))


@pytest.fixture(scope="module")
def report(analysis, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    fe.write_report(analysis, path)
    return path


def test_it_opens_with_the_decision_and_the_schedule(analysis, report):
    page = report.read_text(encoding="utf-8")
    parts = [analysis.conclusion[0], "<dt>Orders", 'id="schedule"', "By city", "The econometrics"]
    places = [page.index(part) for part in parts]
    assert places == sorted(places) and HOSTILE not in page


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")
def test_flags_in_the_verdict_are_shown_as_code(report):
    page = report.read_text(encoding="utf-8")
    assert '<code class="flag">--commission</code>' in page and "&lt;code" not in page


def test_the_slider_moves_along_the_frontier(analysis, report):
    playwright = pytest.importorskip("playwright.sync_api")

    def fees_of(plan, city):
        rows = plan.calendar().query("city == @city")
        return rows.sort_values("ordered_at", key=lambda t: t.dt.hour, kind="stable")[
            "posted"
        ].tolist()

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-background-networking"]
        )
        tab, trouble = browser.new_context(offline=True).new_page(), []
        tab.on("pageerror", lambda error: trouble.append(str(error)))
        tab.on("request", lambda r: r.url.startswith(("file:", "data:")) or trouble.append(r.url))
        tab.goto(report.as_uri())

        def shown():
            return [float(text) for text in tab.locator("#schedule td").all_text_contents()]

        tab.select_option("#market", label="c00")
        assert shown() == pytest.approx(fees_of(analysis.plan_ahead, "c00"))
        assert tab.inner_text("#plan-name") == "The recommended plan"
        assert tab.inner_text("#plan-orders").startswith("-")
        tab.focus("#frontier")
        tab.keyboard.press("End")
        most_orders = analysis.frontier.plans[-1]
        assert shown() == pytest.approx(fees_of(most_orders, "c00"))
        assert tab.inner_text("#plan-orders").startswith("+")
        assert tab.inner_text("#plan-revenue").startswith("-")
        tab.select_option("#market", label=HOSTILE)
        assert shown() == pytest.approx(fees_of(most_orders, HOSTILE))
        assert trouble == [] and tab.title() != "run"
        browser.close()


def test_the_simple_schedule_and_the_checks_are_tables(analysis, report):
    page = report.read_text(encoding="utf-8")
    assert page.index('id="simple"') < page.index('id="schedule"') < page.index('id="checks"')
    shown = page[page.index('id="simple"') : page.index('id="schedule"')]
    assert all(f"<td>{fee:.2f}</td>" in shown for fee in analysis.simple_schedule["posted"])
    assert page.count("<td>passed</td>") == len(analysis.checks)
