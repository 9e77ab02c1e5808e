"""Carry out a batch in view of the user."""

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from lovcli.cli.brief import Lines, files, paragraphs, prose, table
from lovcli.cli.exits import Exit, worst_status
from lovcli.cli.options import Common
from lovcli.cli.terminal import Terminal
from lovcli.report.formats import counted, number, share
from lovcli.runs.batch.execution import INDEX, TABLE, BatchRequest, execute_batch


def show_batch(request: BatchRequest, common: Common) -> Exit:
    """Run a batch and show its table. The exit status is that of its worst chain."""
    with closing(Terminal(common)) as terminal:
        summary = execute_batch(request, terminal)
    terminal.conclude(summary, partial(_brief, request.run_dir, summary))
    return worst_status(summary["counts"])


def _brief(folder: Path, summary: Mapping[str, Any], rows: int) -> Lines:
    """A table that is cut short keeps the chains that failed, and then the worst fits."""
    chains, rest = summary["chains"], len(summary["chains"]) - rows
    if rest > 0:
        chains = sorted(chains, key=lambda x: (not x["message"], x["inside"] or 0.0))[:rows]
    columns = {
        "chain": [x["name"] for x in chains],
        "status": [x["status"] for x in chains],
        "quotes": [number(x["quotes"], ",") for x in chains],
        "local vol inside": [share(x["lv_inside"]) for x in chains],
        "inside": [share(x["inside"]) for x in chains],
        "max std error": [number(x["max_std_error"], ",.4f") for x in chains],
    }
    more = (
        prose(f"... and {rest:,} more, none worse; the table has all.", "dim") if rest > 0 else []
    )
    counts = ", ".join(f"{count:,} {status}" for status, count in summary["counts"].items())
    return paragraphs(
        table(columns, left=2) + more,
        prose(f"{counted(len(summary['chains']), 'chain')}: {counts}.", "bold"),
        files({"Table": folder / TABLE, "Index": folder / INDEX}),
    )
