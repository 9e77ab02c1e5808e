"""Explain the run on one page."""

from dataclasses import replace
from typing import Any

import pandas as pd

from lovcli.report.contents import PricedBook, ReportedRun
from lovcli.report.findings import find
from lovcli.report.pages import render_page
from lovcli.runs.fit import reported_run
from lovcli.runs.steps.context import Context
from lovcli.runs.store.reader import read_fit, read_table, table_names
from lovcli.runs.store.spreadsheet import from_csv

PAGE = "report.html"
_QUOTED = "quote_prices.csv"


def run(context: Context) -> dict[str, Any]:
    """Write report.html, and return its conclusions."""
    reported = read_for_report(context)
    findings = find(reported)
    context.written[PAGE] = render_page(reported, findings).encode()
    return findings | {"page": PAGE}


def read_for_report(context: Context) -> ReportedRun:
    """Every table that the finished steps have to show."""
    tables = {name: read_table(context, name) for name in table_names(context.records.values())}
    return replace(
        reported_run(read_fit(context), context.settings, tables),
        book=_read_book(context, "book.csv", "european_price") if "book" in tables else None,
        quoted=_read_book(context, _QUOTED, "lv_price") if "quote_prices" in tables else None,
    )


def _read_book(context: Context, file: str, first_price: str) -> PricedBook:
    table = read_table(context, file.removesuffix(".csv"))
    n_terms = list(table.columns).index(first_price)
    terms = table.iloc[:, :n_terms].copy()
    # A column that looks like numbers is read again as written, so that trade 007 is not 7.0.
    written = from_csv(context.read_bytes(file), as_text=True)
    for position, name in enumerate(terms):
        if pd.api.types.infer_dtype(terms[name]) != "string":
            terms[name] = written.iloc[:, position]
    return PricedBook(terms.fillna(""), table.iloc[:, n_terms:])
