"""Read the day's options on VIX."""

from typing import Any

from lovcli.market.vix import read_vix_chain
from lovcli.runs.printable import printable
from lovcli.runs.steps.context import Context
from lovcli.runs.store.known import VIX_QUOTES


def run(context: Context) -> dict[str, Any]:
    """Write vix_quotes.parquet and vix_rejected.csv."""
    path = context.input_path
    assert path is not None
    chain = read_vix_chain(path, context.settings.input, context.facts)
    for warning in chain.warnings:
        context.warn(f"{printable(path.name)}: {warning}")
    context.write_parquet(VIX_QUOTES, chain.quotes)
    context.write_csv("vix_rejected.csv", chain.rejected)
    return {
        "file": printable(path.name),
        "expiries": chain.quotes["expiry"].nunique(),
        "read": chain.rows_read,
        "kept": len(chain.quotes),
        "rejected": len(chain.rejected),
        "rejected_by_reason": chain.rejected["reason"].value_counts().to_dict(),
    }
