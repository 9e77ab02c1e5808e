"""Carry out a run in view of the user."""

import sys
from contextlib import closing

from lovcli.cli.exits import Exit, say
from lovcli.cli.terminal import Terminal
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request
from lovcli.runs.store.manifest import json_bytes


def show_run(request: Request, as_json: bool) -> Exit:
    """Bring a run up to date, showing each step as it ends."""
    with closing(Terminal(show_summaries=not as_json)) as terminal:
        outcome = execute(request, terminal)
    if as_json:
        sys.stdout.write(json_bytes(outcome.summary).decode())
    if outcome.shortfall:
        say(outcome.shortfall)
        return Exit.MISSED_FIT
    return Exit.DONE
