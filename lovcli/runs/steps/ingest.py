"""Read a chain, and keep its sound quotes."""

from typing import Any

from lovcli.calibration.inputs import ingest_chain
from lovcli.errors import InputError
from lovcli.runs.steps.context import Context


def run(context: Context) -> dict[str, Any]:
    if not context.chains:
        raise InputError("ingest needs a chain file. Give its path.")
    return context.keep(ingest_chain(context.chains, context.settings, context.log))
