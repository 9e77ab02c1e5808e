"""The index page of a batch: a row a chain, with a link to its report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from lovcli.report.templating import render


def render_index(rows: Sequence[Mapping[str, Any]]) -> str:
    """One self-contained page from the rows of the summary table, those in trouble first."""
    return render(
        "batch_index.html",
        rows=sorted(rows, key=lambda row: row["message"] is None),
        counts=Counter(row["status"] for row in rows),
    )
