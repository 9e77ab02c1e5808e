"""The index page of a batch: a row a chain, with a link to its report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


def render_index(rows: Sequence[Mapping[str, Any]]) -> str:
    """One self-contained page from the rows of the summary table, those in trouble first."""
    environment = Environment(
        loader=PackageLoader("lovcli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("batch_index.html").render(
        rows=sorted(rows, key=lambda row: row["message"] is None),
        counts=Counter(row["status"] for row in rows),
    )
