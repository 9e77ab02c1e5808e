"""Carry out a run in view of the user."""

from contextlib import closing
from functools import partial

from lovcli.cli.brief_run import brief_run
from lovcli.cli.exits import Exit, say
from lovcli.cli.options import Common
from lovcli.cli.terminal import Terminal
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request


def show_run(request: Request, common: Common) -> Exit:
    """Bring a run up to date, and show what its steps found."""
    with closing(Terminal(common)) as terminal:
        outcome = execute(request, terminal)
    terminal.conclude(outcome.summary, partial(brief_run, request, outcome.summary))
    if outcome.shortfall:
        say(outcome.shortfall)
        return Exit.MISSED_FIT
    return Exit.DONE
