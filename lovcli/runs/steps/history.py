"""Read the underlying's daily closes."""

from typing import Any

from lovcli.calibration.inputs import ingest_history
from lovcli.runs.steps.context import Context


def run(context: Context) -> dict[str, Any]:
    path = context.input_path
    assert path is not None
    return context.keep(ingest_history(path, context.facts, context.settings, context.log))
