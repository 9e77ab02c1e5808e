"""Read bids and asks on the user's own kinds of contract."""

from typing import Any

from lovcli.calibration.inputs import ingest_quotes
from lovcli.market.fixings import Market
from lovcli.runs.steps.context import Context
from lovcli.runs.store.reader import read_closes


def run(context: Context) -> dict[str, Any]:
    path, reading = context.input_path, context.settings.input
    assert path is not None
    # The closes serve only the check: what this step keeps must outlive them.
    market = Market(context.facts, context.facts.spot, read_closes(context.run))
    return context.keep(ingest_quotes(path, market, reading, context.log))
