"""Price every kept quote."""

from typing import Any

from lovcli.runs.chain_prices import price_chain
from lovcli.runs.steps.context import Context
from lovcli.runs.store.reader import read_fit


def run(context: Context) -> dict[str, Any]:
    fit = read_fit(context)
    return context.keep(price_chain(fit, context.settings, context.log, context.shared))
