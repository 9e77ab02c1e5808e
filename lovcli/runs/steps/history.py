"""Read the underlying's daily closes."""

from typing import Any

from lovcli.market.history import read_history
from lovcli.runs.printable import printable
from lovcli.runs.steps.context import Context
from lovcli.runs.store.known import CLOSES


def run(context: Context) -> dict[str, Any]:
    """Write closes.parquet."""
    path = context.input_path
    assert path is not None
    history = read_history(path, context.settings.input, context.facts)
    for warning in history.warnings:
        context.warn(warning)
    context.write_parquet(CLOSES, history.closes)
    dates = history.closes["date"]
    return {
        "file": printable(path.name),
        "closes": len(dates),
        "first": dates.iloc[0],
        "last": dates.iloc[-1],
        "understood": history.understood,
    }
