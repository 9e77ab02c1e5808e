"""Carry out a batch in view of the user."""

import sys
from contextlib import closing

from lovcli.cli.exits import Exit, say, worst_status
from lovcli.cli.render import render_rows
from lovcli.cli.terminal import Terminal, console_for
from lovcli.runs.batch.execution import INDEX, BatchRequest, execute_batch
from lovcli.runs.store.manifest import json_bytes

_BATCH_COLUMNS = ("name", "status", "quotes", "lv_inside", "inside", "max_std_error")


def show_batch(request: BatchRequest, as_json: bool) -> Exit:
    """Run a batch and show its table. The exit status is that of its worst chain."""
    with closing(Terminal(show_summaries=False)) as terminal:
        summary = execute_batch(request, terminal)
    if as_json:
        sys.stdout.write(json_bytes(summary).decode())
    else:
        rows = [{key: row[key] for key in _BATCH_COLUMNS} for row in summary["chains"]]
        console_for(sys.stdout).print(render_rows(rows))
        say(f"The index is {request.run_dir / INDEX}")
    return worst_status(summary["counts"])
