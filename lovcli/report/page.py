"""The report of one run, as a page that needs no other file and no network."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lovcli.report.contents import ReportedRun
from lovcli.report.figures.book import MOST_CONTRACTS
from lovcli.report.figures.catalogue import draw_charts
from lovcli.report.findings import SCALES, misses, model_improves_fit
from lovcli.report.positions import positions
from lovcli.report.templating import render_with_charts


def render_page(run: ReportedRun, findings: Mapping[str, Any]) -> str:
    """The page, given what `findings.find` made of the run."""
    return render_with_charts(
        "report.html",
        run=run,
        findings=findings,
        scales=SCALES,
        warnings=[
            (step, warning)
            for step, summary in run.summary.items()
            for warning in summary["warnings"]
        ],
        model_improves_fit=model_improves_fit(run),
        misses=misses(run.prices),
        rejected=_rarest_first(run.rejected),
        positions=_positions(run),
        most_contracts=MOST_CONTRACTS,
        charts=draw_charts(run),
    )


def _positions(run: ReportedRun) -> pd.DataFrame | None:
    if run.book is None:
        return None
    has_totals = bool({"totals", "partial_totals"} & run.summary["book"].keys())
    return positions(run.book, is_sized=has_totals and "value" in run.book.prices)


def _rarest_first(rejected: pd.DataFrame) -> pd.DataFrame:
    """So that one crossed quote is not lost under a thousand wide ones."""
    counts = rejected["reason"].map(rejected["reason"].value_counts())
    return rejected.assign(count=counts).sort_values(["count", "reason", "line"])
