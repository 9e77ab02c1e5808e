"""Simulate the model, and keep what shows its behaviour."""

from typing import Any

from lovcli.runs.sample_paths import simulate_model
from lovcli.runs.steps.context import Context
from lovcli.runs.store.reader import read_fit


def run(context: Context) -> dict[str, Any]:
    fit = read_fit(context)
    return context.keep(simulate_model(fit, context.settings, context.log, context.shared))
