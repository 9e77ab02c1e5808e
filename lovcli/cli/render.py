"""Summaries as tables for the terminal."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Column, Table
from rich.text import Text

from lovcli.runs.printable import printable

Summary = Mapping[str, Any]


def render_step(step: str, summary: Summary) -> RenderableType:
    """One step's part of the run's `summary`, under its name."""
    if step in _RENDERERS:
        body = _RENDERERS[step](summary)
    else:
        body = _figures({key: value for key, value in summary[step].items() if key != "warnings"})
    return Group(Text(step, style="bold"), Padding(body, (0, 0, 0, 2), expand=False))


def render_rows(rows: Sequence[Summary]) -> Table:
    """Mappings with the same keys, as a table with a heading."""
    keys = list(rows[0])
    columns = (Column(_label(key), overflow="fold") for key in keys)
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(_value(key, row.get(key)) for key in keys))
    return table


def _ingest(summary: Summary) -> RenderableType:
    ingest = summary["ingest"]
    reasons = ingest["rejected_by_reason"]
    return _figures(
        {
            "chain": f"{ingest['symbol']} on {ingest['quote_date']}, {ingest['exercise']} exercise",
            "file": ingest["file"],
            "understood": ingest["understood"],
            "read": ingest["read"],
            "kept": f"{ingest['kept']:,} in {ingest['expiries']} expiries",
            "rejected": ingest["rejected"],
        }
        | ({"because": reasons} if reasons else {})
    )


_RENDERERS: dict[str, Callable[[Summary], RenderableType]] = {"ingest": _ingest}
"""Steps with a layout of their own. Each is given the summary of the whole run."""


def _figures(figures: Summary) -> Table:
    table = Table.grid(Column(style="cyan"), Column(overflow="fold"), padding=(0, 2))
    for key, value in figures.items():
        table.add_row(_label(key), _value(key, value))
    return table


def _label(key: str) -> Text:
    return Text(printable(key.replace("_", " ")))


def _value(key: str, value: Any) -> RenderableType:
    if isinstance(value, Mapping):
        return _figures(value)
    if not isinstance(value, list):
        return Text(_format(key, value))
    if value and all(isinstance(row, Mapping) for row in value):
        return render_rows(value)
    return Text(", ".join(_format(key, item) for item in value))


def _format(key: str, value: Any) -> str:
    match value:
        case None:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float() if "inside" in key.split("_"):
            return f"{value:.1%}"
        case float():
            return f"{value:.4g}" if abs(value) < 10 else f"{value:,.2f}"
        case int():
            return f"{value:,}"
        case _:
            return printable(str(value))
