"""A command's events and results on the screen: a bar on a terminal, and else plain lines."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import wrap
from typing import Any, TextIO

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.live import Live
from rich.padding import Padding
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from lovcli.cli.options import Common
from lovcli.errors import printable
from lovcli.progress import Observer
from lovcli.report.formats import counted, number, share
from lovcli.report.pages import BY_UNDERLYING
from lovcli.runs.store.manifest import json_bytes

WIDTH = 80
BLANK = Text()
Lines = list[Text]
Brief = Callable[[int], Lines]
"""A summary whose tables have at most so many rows."""

_FEWEST_ROWS = 3
_GAP = "  "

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

_WIDTH_OF_A_LOG = 120
# Of the 40 lines of a clean command, a run's nine steps take one each, and its training three.
_LINES_OF_RESULTS = 28
_PARTS = 4  # without a bar, progress is a line as each of the first three quarters ends


def prose(text: str, style: str = "", lead: Text = BLANK) -> Lines:
    """Wrapped at spaces only, so that a date or a flag stays whole. `lead` comes first."""
    whole = lead.plain + printable(text)
    lines = wrap(whole, WIDTH, break_long_words=False, break_on_hyphens=False)
    texts = [Text(line, style) for line in lines]
    if lead:
        texts[0].stylize(lead.style, 0, len(lead))
    return texts


def table(columns: Mapping[str, Sequence[str]], left: int = 1, spare: Sequence[str] = ()) -> Lines:
    """The first `left` columns are text, and the others figures. No cell is ever cut.

    The `spare` columns are dropped in turn while it is too wide.
    """
    cells = {name: [printable(cell) for cell in (name, *each)] for name, each in columns.items()}
    widths = {name: max(map(cell_len, each)) for name, each in cells.items()}
    for name in spare:
        if sum(widths.values()) + len(_GAP) * (len(widths) - 1) > WIDTH:
            widths.pop(name, None)

    def padded(name: str, cell: str) -> str:
        spaces = " " * (widths[name] - cell_len(cell))
        return cell + spaces if name in [*columns][:left] else spaces + cell

    rows = zip(*([padded(name, cell) for cell in cells[name]] for name in widths), strict=True)
    return [Text(_GAP.join(row).rstrip(), "" if n else "cyan") for n, row in enumerate(rows)]


def files(paths: Mapping[str, Path | None]) -> Lines:
    """By what each holds. A path is not wrapped, so that it can be copied."""
    given = {f"{name}:": printable(str(path)) for name, path in paths.items() if path}
    width = max(map(len, given), default=0)
    return [Text.assemble((name.ljust(width), "cyan"), " ", path) for name, path in given.items()]


def paragraphs(*parts: Lines) -> Lines:
    """With a blank line between those that are not empty."""
    return [line for part in parts if part for line in (BLANK, *part)][1:]


def within(height: int, brief: Brief) -> Lines:
    """With as many rows as let it fill no more than `height` lines of a screen."""
    for rows in range(height, _FEWEST_ROWS, -1):
        lines = brief(rows)
        if sum(max(1, -(-line.cell_len // WIDTH)) for line in lines) <= height:
            return lines
    return brief(_FEWEST_ROWS)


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


def console_for(stream: TextIO) -> Console:
    """A console that reads no markup, and writes escape codes only to a real terminal."""
    is_terminal = stream.isatty()
    return Console(
        file=stream,
        force_terminal=is_terminal,
        width=None if is_terminal else _WIDTH_OF_A_LOG,
        markup=False,
        emoji=False,
        highlight=False,
    )


class Terminal(Observer):
    """Results go to standard output, and all else to standard error."""

    def __init__(self, common: Common) -> None:
        self._common, self._errors = common, console_for(sys.stderr)
        # Beside --json, standard error is a script's log.
        self._is_brief = not (common.verbose or common.as_json)
        # Where a table has taken standard output, it would be written over the bar.
        self._can_draw = self._errors.is_interactive and sys.stdout is not sys.stderr
        self._live: Live | None = None
        self._bar: Progress | None = None
        self._parts_told: dict[str, int] = {}

    def noted(self, text: str) -> None:
        self._errors.print(Text(printable(text), style="dim"), soft_wrap=True)

    def detailed(self, text: str) -> None:
        if not self._is_brief:
            self.noted(text)
        elif self._can_draw and not self._bar:
            self._draw(Text(printable(text), style="dim"))

    def warned(self, text: str) -> None:
        self._errors.print(Text(f"warning: {printable(text)}", style="yellow"), soft_wrap=True)

    def progressed(self, step: str, done: int, total: int, note: str) -> None:
        if self._can_draw:
            self._bar = self._bar or _new_bar()
            [task], note = self._bar.task_ids, printable(note)
            self._bar.update(task, description=step, completed=done, total=total, note=note)
            self._draw(self._bar)
        elif self._is_brief:
            part = _PARTS * done // max(total, done, 1)
            if self._parts_told.get(step, 0) < part < _PARTS:
                self._parts_told[step] = part
                self.noted(f"{step}: {done}/{total} {note}".rstrip())

    def finished(self, step: str, summary: dict[str, Any]) -> None:
        self.close()
        if self._common.verbose and not self._common.as_json:
            console_for(sys.stdout).print(render_step(step, summary), "")

    def close(self) -> None:
        """Take down the bar, and give the cursor back."""
        if self._live:
            self._live.stop()
        self._live = self._bar = None

    def conclude(self, summary: Mapping[str, Any], brief: Brief) -> None:
        """Print the results: as JSON, or else in short, and with --verbose with every row."""
        if self._common.as_json:
            sys.stdout.write(json_bytes(summary).decode())
            return
        lines = brief(sys.maxsize) if self._common.verbose else within(_LINES_OF_RESULTS, brief)
        console_for(sys.stdout).print(Text("\n").join(lines), soft_wrap=True)

    def _draw(self, content: RenderableType) -> None:
        if not self._live:
            self._live = Live(
                console=self._errors,
                transient=True,
                auto_refresh=False,  # its thread would keep the work on one core
                redirect_stdout=False,
            )
            self._live.start()
        self._live.update(content, refresh=True)


def _new_bar() -> Progress:
    bar = Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    bar.add_task("", note="")
    return bar
