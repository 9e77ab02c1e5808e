"""Read the chain, the closes, the VIX options and the quoted contracts, from files or frames."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.calibration.results import MarketData, Result
from lovcli.errors import printable
from lovcli.market.chain import Chain, ChainFacts
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.products.book import Book, read_book
from lovcli.progress import StepLog
from lovcli.readers.books.vocabulary import SIZES
from lovcli.readers.chain.load import load_chain
from lovcli.readers.chain.vix import read_vix_chain
from lovcli.readers.closes.history import read_history
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import (
    FileContent,
    Frame,
    Source,
    read_file,
    with_index_as_columns,
)
from lovcli.readers.vendors.parts import Part
from lovcli.settings import Settings


def ingest_chain(parts: Sequence[Part], settings: Settings, log: StepLog) -> Result[MarketData]:
    """Keep the sound quotes of a chain, which may come in several parts."""
    chain = load_chain(parts, settings.input, settings.market, settings.filters)
    log.warn(*chain.warnings)
    names = listed((part.name for part in parts), most=3) if parts[1:] else parts[0].name
    summary = {
        "file": printable(names),
        "symbol": chain.facts.symbol,
        "quote_date": chain.facts.quote_date,
        "spot": chain.facts.spot,
        "exercise": chain.facts.exercise,
        **_counts(chain),
        "understood": chain.understood,
    }
    tables = {"quotes": chain.quotes, "rejected": chain.rejected}
    return Result(MarketData(chain.facts, chain.quotes), summary, tables)


def ingest_history(
    source: Source, facts: ChainFacts, settings: Settings, log: StepLog
) -> Result[pd.DataFrame]:
    """The underlying's daily closes."""
    history = read_history(source, settings.input, facts, settings.history.splits)
    log.warn(*history.warnings)
    dates = history.closes["date"]
    summary = {
        "file": printable(source.name),
        "closes": len(dates),
        "first": dates.iloc[0],
        "last": dates.iloc[-1],
        "understood": history.understood,
    }
    return Result(history.closes, summary, {"closes": history.closes})


def ingest_vix_options(
    source: Source, facts: ChainFacts, reading: InputSettings, log: StepLog
) -> Result[pd.DataFrame]:
    """The same day's options on VIX."""
    chain, name = read_vix_chain(source, reading, facts), printable(source.name)
    log.warn(*(f"{name}: {warning}" for warning in chain.warnings))
    tables = {"vix_quotes": chain.quotes, "vix_rejected": chain.rejected}
    return Result(chain.quotes, {"file": name, **_counts(chain)}, tables)


def ingest_quotes(
    source: Source, market: Market, reading: InputSettings, log: StepLog
) -> Result[FileContent | pd.DataFrame]:
    """Check bids and asks on the user's own kinds of contract, and keep them as given."""
    if isinstance(source, Path):
        source = FileContent(source.name, read_file(source, reading.max_megabytes))
    given = with_index_as_columns(source.table).copy() if isinstance(source, Frame) else source
    book = read_quoted(given, reading, market)
    log.warn(*book.warnings)
    unused = [printable(name) for name in book.unused_columns]
    unused += [name for name in SIZES if name in book.cells]
    name, count = printable(source.name), len(book.contracts)
    return Result(given, {"file": name, "quotes": count, "columns_not_used": unused})


def read_quoted(given: FileContent | pd.DataFrame, reading: InputSettings, market: Market) -> Book:
    return read_book(given, reading, market, quoted=True)


def _counts(chain: Chain) -> dict[str, Any]:
    return {
        "expiries": chain.quotes["expiry"].nunique(),
        "read": chain.rows_read,
        "kept": len(chain.quotes),
        "rejected": len(chain.rejected),
        "rejected_by_reason": chain.rejected["reason"].value_counts().to_dict(),
    }
