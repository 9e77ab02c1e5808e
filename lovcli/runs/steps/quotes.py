"""Read bids and asks on the user's own kinds of contract."""

from typing import Any

import pandas as pd

from lovcli.products.book import read_book
from lovcli.products.terms import Market
from lovcli.runs.printable import printable
from lovcli.runs.steps.context import Context
from lovcli.runs.store.known import CLOSES
from lovcli.runs.store.reader import read_run

GIVEN_QUOTES = "quoted_contracts.input"


def run(context: Context) -> dict[str, Any]:
    """Check the file, and keep it byte for byte."""
    path = context.input_path
    assert path is not None
    market = Market(context.facts, context.facts.spot, _closes(context))
    book = read_book(path, context.settings.input, market, quoted=True)
    for warning in book.warnings:
        context.warn(warning)
    context.write_bytes(GIVEN_QUOTES, path.read_bytes())
    unused = [printable(name) for name in book.unused_columns]
    unused += [name for name in ("side", "quantity", "multiplier") if name in book.cells]
    return {"file": printable(path.name), "quotes": len(book.contracts), "columns_not_used": unused}


def _closes(context: Context) -> pd.DataFrame | None:
    """Only for the check: what this step keeps does not rest on them, and must outlive them."""
    run = read_run(context.path)
    return run.read_parquet(CLOSES) if run.has("history") else None
