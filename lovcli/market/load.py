"""From a file to a cleaned chain."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import pandas as pd

from lovcli.market import cleaning, notices, valuation
from lovcli.market.chain import Chain, ChainFacts
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.market.tables.cells import Column, distinct, map_cells
from lovcli.market.tables.workbook import refuse_unsaved_formulas
from lovcli.market.vendors import symbols
from lovcli.market.vendors.contracts import parse_contracts
from lovcli.market.vendors.records import Records, read_records
from lovcli.market.vendors.timing import Timing, date_rows, read_timing
from lovcli.market.vendors.titles import title_symbol

QUOTE_COLUMNS = ["expiry", "type", "strike", "bid", "ask", "t", "root", "line", "exercise"]
REJECTED_COLUMNS = ["line", "reason", "root", "expiry", "type", "strike", "bid", "ask"]


def load_chain(
    path: Path, input: InputSettings, market: MarketSettings, filters: FilterSettings
) -> Chain:
    """Read the quotes of one symbol on one date. Each is kept, or rejected with a reason."""
    records, timing = _read_chosen(Path(path), input, market)
    row_symbols = symbols.row_symbols(records.cells)
    symbol = market.symbol or symbols.chain_symbol(row_symbols) or title_symbol(records.notes)
    contracts = parse_contracts(records, input, timing.order)
    moment = valuation.quote_moment(timing, market.date, records.file_name)

    rows = valuation.with_terms(contracts.rows, records.cells, row_symbols, symbol, moment)
    rows = cleaning.reject_foreign(rows, records.cells, symbol, timing.stamps)
    rows = cleaning.reject_dead(rows, moment.date)
    notices.require_quotes(rows, records.file_name, moment.date)
    facts = valuation.chain_facts(
        rows, contracts.spots, records.cells.exercise, symbol, moment, market
    )
    rows = cleaning.reject_filtered(cleaning.reject_stale(rows, facts), facts, filters)
    notices.require_quotes(rows, records.file_name, moment.date)

    order = {"date order": timing.order.replace("_", " ")} if timing.order_matters else {}
    return Chain(
        facts=facts,
        quotes=_quotes(rows.assign(exercise=facts.exercise)),
        rejected=rows.loc[rows.reason != cleaning.KEPT, REJECTED_COLUMNS].reset_index(drop=True),
        rows_read=len(records.cells),
        understood=records.understood | order | contracts.understood | _describe(facts, moment),
        warnings=(*moment.warnings, *notices.warnings(rows, facts)),
    )


def list_chains(path: Path, input: InputSettings) -> list[tuple[str | None, dt.date | None]]:
    """The symbols and dates that a file holds, sorted; None where the file does not say."""
    records = read_records(Path(path), input)
    row_symbols = symbols.row_symbols(records.cells)
    days = read_timing(records, input.date_order, wanted=None).days
    rows = pd.DataFrame({"symbol": row_symbols, "day": days}).drop_duplicates()
    if row_symbols.isna().all():
        return [(title_symbol(records.notes), day) for day in _sorted_or_none(days)]
    return [
        (symbols.chain_symbol(chain.symbol), day)
        for _, chain in rows.groupby(symbols.underlying_of(rows.symbol))
        for day in _sorted_or_none(chain.day)
    ]


def valuation_date(path: Path, input: InputSettings, market: MarketSettings) -> dt.date:
    """The day on which `load_chain` will value the file."""
    records, timing = _read_chosen(Path(path), input, market)
    return valuation.quote_moment(timing, market.date, records.file_name).date


def _read_chosen(
    path: Path, input: InputSettings, market: MarketSettings
) -> tuple[Records, Timing]:
    """The records of the symbol and date that the user means."""

    def is_wanted(symbol_cells: Column) -> "pd.Series[bool]":
        names = map_cells(symbol_cells, symbols.symbol_in)
        return symbols.symbol_rows(names, market.symbol, path.name)

    records = read_records(path, input, is_wanted)
    of_symbol = symbols.symbol_rows(symbols.row_symbols(records.cells), market.symbol, path.name)
    records = replace(records, cells=records.cells[of_symbol])
    refuse_unsaved_formulas(records.cells, path.name)
    timing = read_timing(records, input.date_order, market.date)
    of_date = date_rows(timing, market.date, path.name)
    return (
        replace(records, cells=records.cells[of_date]),
        replace(timing, stamps=timing.stamps[of_date]),
    )


def _quotes(rows: pd.DataFrame) -> pd.DataFrame:
    quotes = cleaning.kept(rows)[QUOTE_COLUMNS].astype({"type": str, "root": str})
    return quotes.sort_values(["t", "type", "strike"], ignore_index=True)


def _describe(facts: ChainFacts, moment: valuation.QuoteMoment) -> dict[str, str]:
    time = f"{facts.quote_time:%H:%M} New York time" if facts.quote_time else "the close"
    spot_source = {"flag": "as given", "file": "from the file", "parity": "from put-call parity"}
    return {
        "symbol": facts.symbol,
        "date": f"{facts.quote_date} at {time}, {moment.source}",
        "spot": f"{facts.spot:g}, {spot_source[facts.spot_source]}",
        "exercise": facts.exercise,
    }


def _sorted_or_none(days: Column) -> list[dt.date | None]:
    return sorted(distinct(days)) or [None]
