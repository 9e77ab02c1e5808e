"""The page in a real browser."""

import shutil
from dataclasses import replace

import pytest

from tests.report.pages import HOSTILE, HOSTILE_FILE, page_of, with_bounds

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKS = ".point, .js-line, .hm image"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Open a file. The test fails if the page logs anything or asks for anything else."""
    page, complaints, requests = browser.new_page(), [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))

    def visit(path):
        page.goto(path.as_uri())
        return page

    yield visit
    assert complaints == []
    assert {url for url in requests if not url.startswith(("data:", "blob:"))} == {page.url}
    page.close()


def scroll_through(view):
    for plot in view.locator(".plot").all():
        plot.evaluate("plot => plot.scrollIntoView()")
        plot.locator(MARKS).first.wait_for(state="attached")


@pytest.mark.slow
def test_every_figure_is_drawn_once_it_is_looked_at(visit, whole, tmp_path):
    (tmp_path / "page.html").write_text(page_of(with_bounds(whole.run)), encoding="utf-8")
    page = visit(tmp_path / "page.html")
    plots, drawn = page.locator(".plot"), page.locator(".js-plotly-plot")
    assert drawn.count() < 5 < plots.count()
    for chart in page.locator(".chart").all():
        for position, view in enumerate(chart.locator(".view").all()):
            if position:
                assert view.is_hidden()
                chart.locator("button").nth(position).click()
            scroll_through(view)
    assert drawn.count() == plots.count()


def test_printing_draws_what_was_never_scrolled_to(visit, bare):
    page = visit(bare.page)
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator(".js-plotly-plot").count() == page.locator(".plot").count() > 0


def test_a_phone_shows_the_values_and_scrolls_only_downward(visit, whole):
    page = visit(whole.page)
    page.set_viewport_size({"width": 390, "height": 800})
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    page.wait_for_function("() => document.documentElement.scrollWidth <= 390", timeout=10_000)
    value = page.locator(".contracts td.figure").first.bounding_box()
    assert value["x"] + value["width"] <= 390


def test_markup_from_the_user_stays_text(visit, whole, tmp_path):
    # With both settlements on one date, the root reaches the titles of the figures too.
    run = replace(whole.run, prices=whole.run.prices.assign(expiry="2025-10-17", root=HOSTILE))
    (tmp_path / "page.html").write_text(page_of(run), encoding="utf-8")
    page = visit(tmp_path / "page.html")
    scroll_through(page.locator("#prices + .chart .view").first)
    assert HOSTILE in page.title()
    assert HOSTILE_FILE in page.locator("h1 + p").text_content()
    book = ".contracts thead", ".contracts .text >> nth=1"
    for place in ("h1", "#prices + .chart figcaption", "#expiries", *book):
        assert HOSTILE in page.locator(place).first.text_content()
    assert page.locator("img").count() == 0
    assert page.evaluate("window.HACKED") is None
