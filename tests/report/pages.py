"""Ways to change a run and to read its page."""

import html
import re
from dataclasses import dataclass, replace
from pathlib import Path

from lovcli.report.contents import ReportedRun
from lovcli.report.findings import find
from lovcli.report.pages import render_page

HOSTILE = "</SCRIPT><IMG SRC=X ONERROR=HACKED=1>[/B]"
HOSTILE_FILE = "<img src=x onerror=HACKED=1>.csv"


@dataclass(frozen=True)
class Reported:
    run: ReportedRun
    summary: dict
    page: Path


def page_of(run):
    return render_page(run, find(run))


def words(page):
    """The text of a page, on one line."""
    prose = re.sub(r"<(script|style)\b.*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)
    return " ".join(html.unescape(prose).split())


def with_summary(run, step, **figures):
    return replace(run, summary={**run.summary, step: {**run.summary[step], **figures}})


def with_bounds(run):
    """The book with a made-up range, from 0.25 under each price to 0.5 over it."""
    prices = run.book.prices
    ends = {"low": prices["lov_price"] - 0.25, "high": prices["lov_price"] + 0.5}
    prices = prices.assign(**ends, low_std_error=0.01, high_std_error=0.02)
    return replace(run, book=replace(run.book, prices=prices))
