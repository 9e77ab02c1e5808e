"""The examples in the README and the docs run as written, and their links lead somewhere."""

import re

import pandas as pd
import pytest

from tests import tutorial
from tests.acceptance.commands import invoke
from tests.support import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text()) and page != tutorial.PAGE]
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")


def test_there_are_examples():
    assert WITH_EXAMPLES


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_a_pages_examples_run_in_order_on_the_starter_files(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert invoke("init", ".").exit_code == 0
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # The blank lines make a traceback point at the page's own line.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, page, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, tutorial.follow(folder)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows_and_no_warning(followed):
    def wording(text):
        """Figures and bars differ with a machine's rounding."""
        return [re.findall("[A-Za-z&]+", line) for line in text.splitlines() if line]

    folder, blocks = followed
    for language, text, result in blocks:
        assert "warning" not in result.stderr.lower()
        if language == "text":
            assert [line for line in wording(text) if line not in wording(result.stdout)] == []
        if language == "csv":
            assert text == (folder / "index_note.csv").read_text()


@pytest.mark.slow
def test_the_tutorials_figures_hold_and_its_hedge_works(followed):
    def figures(text, start):
        line = next(line for line in text.splitlines() if line.startswith(start))
        return [float(x.replace(",", "")) for x in NUMBER.findall(line)]

    folder, blocks = followed
    mark, note, hedge = (pd.read_csv(folder / f"{x}.csv") for x in ("marks", "pnl", "hedge_pnl"))
    page, noise = tutorial.PAGE.read_text(), 4 * 2**0.5 * note["std_error"][0]
    value, error = figures(page, "value  ")
    assert mark["value"][0] == pytest.approx(value, abs=4 * 2**0.5 * error)
    assert note["pnl"][0] == pytest.approx(figures(page, "P&L  ")[0], abs=noise)
    assert abs(note["pnl"][0] + hedge["pnl"].sum()) < 4 * note["std_error"][0] < note["pnl"][0] / 5
    in_python, hedged = figures(blocks[-1][2].stdout, "Note:")
    assert (in_python, hedged) == pytest.approx((note["pnl"][0], 0), abs=noise)
