"""Price the user's contracts in view of the user."""

import sys
from contextlib import closing

from lovcli.cli.exits import Exit
from lovcli.cli.terminal import Terminal
from lovcli.runs.book import BookRequest, execute_book
from lovcli.runs.store.manifest import json_bytes


def show_book(request: BookRequest, as_json: bool) -> Exit:
    with closing(Terminal(show_summaries=not as_json)) as terminal:
        summary = execute_book(request, terminal)
    if as_json:
        sys.stdout.write(json_bytes(summary).decode())
    return Exit.DONE
