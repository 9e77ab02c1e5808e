"""Read bids and asks on the user's own kinds of contract."""

from typing import Any

from lovcli.products.book import read_book
from lovcli.runs.printable import printable
from lovcli.runs.steps.context import Context

GIVEN_QUOTES = "quoted_contracts.input"


def run(context: Context) -> dict[str, Any]:
    """Check the file, and keep it byte for byte."""
    path = context.input_path
    assert path is not None
    book = read_book(path, context.settings.input, context.facts, quoted=True)
    context.write_bytes(GIVEN_QUOTES, path.read_bytes())
    unused = [printable(name) for name in book.unused_columns]
    return {"file": printable(path.name), "quotes": len(book.contracts), "columns_not_used": unused}
