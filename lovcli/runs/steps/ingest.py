"""Read a chain, and keep its sound quotes."""

from typing import Any

from lovcli.errors import InputError
from lovcli.market.load import load_chain
from lovcli.market.tables.headers import listed
from lovcli.runs.printable import printable
from lovcli.runs.steps.context import Context


def run(context: Context) -> dict[str, Any]:
    """Write quotes.parquet, rejected.csv and chain.json."""
    paths, settings = context.chains, context.settings
    if not paths:
        raise InputError("ingest needs a chain file. Give its path.")
    chain = load_chain(paths, settings.input, settings.market, settings.filters)
    for warning in chain.warnings:
        context.warn(warning)
    context.write_parquet("quotes.parquet", chain.quotes)
    context.write_csv("rejected.csv", chain.rejected)
    context.write_json("chain.json", chain.facts)
    return {
        "file": printable(
            listed((path.name for path in paths), most=3) if paths[1:] else paths[0].name
        ),
        "symbol": chain.facts.symbol,
        "quote_date": chain.facts.quote_date,
        "spot": chain.facts.spot,
        "exercise": chain.facts.exercise,
        "expiries": chain.quotes["expiry"].nunique(),
        "read": chain.rows_read,
        "kept": len(chain.quotes),
        "rejected": len(chain.rejected),
        "rejected_by_reason": chain.rejected["reason"].value_counts().to_dict(),
        "understood": chain.understood,
    }
