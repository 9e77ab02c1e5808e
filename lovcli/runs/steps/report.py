"""Explain the run on one page."""

import io
from typing import Any

import pandas as pd

from lovcli.report.contents import PricedBook, ReportedRun, Simulation
from lovcli.report.findings import find
from lovcli.report.page import render_page
from lovcli.runs.steps.context import Context
from lovcli.runs.store.fitted import read_contradictory, read_market_data

PAGE = "report.html"
_BOOK, _LADDER, _QUOTED = "book.csv", "ladder.csv", "quote_prices.csv"
_HISTORY, _VIX = "history.csv", "vix_prices.csv"
_SENSITIVITY = "sensitivity.parquet"


def run(context: Context) -> dict[str, Any]:
    """Write report.html, and return its conclusions."""
    reported = read_for_report(context)
    findings = find(reported)
    context.written[PAGE] = render_page(reported, findings).encode()
    return findings | {"page": PAGE}


def read_for_report(context: Context) -> ReportedRun:
    """Every table that the finished steps have to show."""
    held = {name for record in context.records.values() for name in record.artifacts}
    return ReportedRun(
        summary={step: context.summary(step) for step in context.records},
        prices=_read_prices(context),
        rejected=context.read_csv("rejected.csv"),
        surface=context.read_parquet("localvol.parquet"),
        smiles=context.read_parquet("implied_vol.parquet"),
        curve=context.read_parquet("curve.parquet"),
        boundary=context.read_parquet("boundary.parquet"),
        spot_was_given=context.facts.spot_source != "parity",
        puts_shape_surface=context.settings.localvol.fit_to == "all",
        additive=context.settings.model.is_additive,
        training=context.read_csv("training.csv") if context.has("calibrate") else None,
        simulation=_read_simulation(context) if context.has("simulate") else None,
        book=_read_book(context, _BOOK, "european_price") if context.has("book") else None,
        ladder=context.read_csv(_LADDER) if _LADDER in held else None,
        history=context.read_csv(_HISTORY) if _HISTORY in held else None,
        vix=context.read_csv(_VIX) if _VIX in held else None,
        quoted=_read_book(context, _QUOTED, "lv_price") if _QUOTED in held else None,
    )


def _read_prices(context: Context) -> pd.DataFrame:
    """prices.csv, with local vol judged by the same rules as the model was."""
    prices = context.read_csv("prices.csv")
    quotes, local = read_market_data(context).listed, prices["lv_price"].to_numpy()
    return prices.assign(
        lv_inside=quotes.inside(local),
        lv_error_half_spreads=(local - quotes.mid) / quotes.half_spread,
        contradictory=read_contradictory(context),
    )


def _read_simulation(context: Context) -> Simulation:
    has_sensitivity = _SENSITIVITY in context.records["simulate"].artifacts
    return Simulation(
        paths=context.read_parquet("paths.parquet"),
        occupation=context.read_parquet("occupation.parquet"),
        forward_smile=context.read_csv("forward_smile.csv"),
        sensitivity=context.read_parquet(_SENSITIVITY) if has_sensitivity else None,
    )


def _read_book(context: Context, file: str, first_price: str) -> PricedBook:
    table = context.read_csv(file)
    n_terms = list(table.columns).index(first_price)
    terms = table.iloc[:, :n_terms].copy()
    # A column that looks like numbers is read again as written, so that trade 007 is not 7.0.
    written = pd.read_csv(io.BytesIO(context.read_bytes(file)), dtype=str, keep_default_na=False)
    for position, name in enumerate(terms):
        if pd.api.types.infer_dtype(terms[name]) != "string":
            terms[name] = written.iloc[:, position]
    return PricedBook(terms.fillna(""), table.iloc[:, n_terms:])
