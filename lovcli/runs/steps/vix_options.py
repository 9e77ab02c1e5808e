"""Read the day's options on VIX."""

from typing import Any

from lovcli.calibration.inputs import ingest_vix_options
from lovcli.runs.steps.context import Context


def run(context: Context) -> dict[str, Any]:
    path, reading = context.input_path, context.settings.input
    assert path is not None
    return context.keep(ingest_vix_options(path, context.facts, reading, context.log))
