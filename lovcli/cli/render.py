"""Every figure of a step's summary, as tables for --verbose."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.padding import Padding
from rich.table import Column, Table
from rich.text import Text

from lovcli.errors import printable
from lovcli.report.formats import counted, number, share
from lovcli.report.several import BY_UNDERLYING

Summary = Mapping[str, Any]

_KEYS_BY_PATTERN = {
    ".2%": ("rate", "given_rate", "yield", "floored_share", "forward_vol", "largest_basis"),
    ".3%": ("martingale_error", "martingale_std_error"),
    ".1%": ("sensitivity", "implied_move"),
    ".1f": ("extra_days",),
    ".2f": ("closed_day_weight",),
    ".0%": ("strength", "weight_of_default"),
    ",.2f": ("spot", "given_spot", "forward", "median_error_half_spreads", "spot_vol_correlation"),
    ",.3f": ("max_shift", "worst_miss", "forward_skew"),
    ",.4f": ("max_std_error", "european_leak", "european_shift", "max_duality_gap", "widest_range"),
}
_PATTERNS = {key: pattern for pattern, keys in _KEYS_BY_PATTERN.items() for key in keys}


def render_step(step: str, summary: Summary) -> RenderableType:
    """One step's summary, under its name. Warnings are left out: they were shown as they came."""
    figures = {key: value for key, value in summary[step].items() if "warnings" not in key}
    body = _RENDERERS.get(step, _figures)(figures)
    return Trimmed(Group(Text(step, style="bold"), Padding(body, (0, 0, 0, 2), expand=False)))


def _rows(rows: Sequence[Summary]) -> RenderableType:
    """Mappings with the same keys, as a table with a heading."""
    keys = [key for key in rows[0] if not all(_is_empty(row.get(key)) for row in rows)]
    table = Table(*(_column(key, rows) for key in keys), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(_value(key, row.get(key)) for key in keys))
    return Trimmed(table)


@dataclass(frozen=True)
class Trimmed:
    """Without the spaces that rich pads each line with, which clutter a log."""

    content: RenderableType

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        for segments in console.render_lines(self.content, options, pad=False):
            line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
            line.rstrip()
            yield line


def _ingest(ingest: Summary) -> RenderableType:
    return _figures(
        {
            "chain": f"{ingest['symbol']} on {ingest['quote_date']}, {ingest['exercise']} exercise",
            "file": ingest["file"],
            "understood": ingest["understood"],
            "read": ingest["read"],
            "kept": f"{ingest['kept']:,} in {counted(ingest['expiries'], 'expiry', 'expiries')}",
            "rejected": ingest["rejected"],
            "because": ingest["rejected_by_reason"],
        }
    )


def _report(report: Summary) -> RenderableType:
    """The verdict is left to the short summary, which follows."""
    if "verdict" not in report:
        return _figures(report)
    return Group(
        _rows(report["expiries"]),
        Text("\nWhere the fit came from", style="cyan"),
        _rows(report["stages"]),
    )


def _book(book: Summary) -> RenderableType:
    return _several(book) if "by_underlying" in book else _figures(book)


def _several(book: Summary) -> RenderableType:
    """Each name's vega by expiry, ladder and hedge are left to the files and to --json."""
    lines = [
        *book["by_underlying"],
        {"underlying": "the book", "contracts": book["contracts"]} | book["totals"],
    ]
    whole = [
        {"underlying": line["underlying"]}
        | {
            name: round(x) if (x := line.get(name)) is not None and math.isfinite(x) else None
            for name in BY_UNDERLYING
        }
        for line in lines
    ]
    shown = ("by_status", "extrapolated", "floored", "max_std_error", "correlations")
    return Group(_figures({key: book.get(key) for key in shown}), Text(), _rows(whole))


_RENDERERS: dict[str, Callable[[Summary], RenderableType]] = {
    "ingest": _ingest,
    "book": _book,
    "report": _report,
}
"""Steps with a layout of their own."""


def _figures(figures: Summary) -> Table:
    table = Table.grid(Column(style="cyan"), Column(overflow="fold"), padding=(0, 2))
    for key, value in figures.items():
        if not _is_empty(value):
            table.add_row(_label(key), _value(key, value))
    return table


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, str | list | Mapping) and not value)


def _column(key: str, rows: Sequence[Summary]) -> Column:
    is_figure = any(isinstance(row.get(key), int | float) for row in rows)
    if not is_figure:
        return Column(_label(key), overflow="fold")
    # Two lines of heading keep a row an expiry within eighty columns.
    heading = _label(key).plain.replace(" ", "\n", 1)
    return Column(Text(heading), justify="right", overflow="fold")


def _label(key: str) -> Text:
    return Text(printable(key.replace("_", " ")))


def _value(key: str, value: Any) -> RenderableType:
    if isinstance(value, Mapping):
        return _figures(value)
    if not isinstance(value, list):
        return Text(_format(key, value))
    if value and all(isinstance(row, Mapping) for row in value):
        return _rows(value)
    return Text(", ".join(_format(key, item) for item in value))


def _format(key: str, value: Any) -> str:
    match value:
        case None:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float() if "inside" in key.split("_"):
            return share(value)
        case float() if key in _PATTERNS:
            return number(value, _PATTERNS[key])
        case float():
            return f"{value:.4g}" if abs(value) < 10 else f"{value:,.2f}"
        case int():
            return f"{value:,}"
        case _:
            return printable(str(value))
