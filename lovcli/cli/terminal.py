"""A command's events and results on the screen: a bar on a terminal, and else plain lines."""

import sys
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from textwrap import wrap
from typing import Any, TextIO

from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from lovcli.cli.options import Common
from lovcli.errors import printable
from lovcli.progress import INPUT_WARNINGS, Observer
from lovcli.report.formats import MISSING, number, share
from lovcli.runs.store.manifest import json_bytes
from lovcli.runs.store.outputs import STANDARD_OUTPUT
from lovcli.settings import flatten

WIDTH = 80
BLANK = Text()
Lines = list[Text]
Figures = Mapping[str, Any]
Brief = Callable[[int], Lines]
"""Gives a summary whose tables have at most so many rows."""

_FEWEST_ROWS = 3
_GAP = 2  # the spaces that rich leaves between two columns
# The short summary and the warnings tell these, in words or in a table of their own.
_TOLD_ELSEWHERE = (
    *("warnings", INPUT_WARNINGS, "verdict", "verdicts", "contradictions", "model_effect"),
    *("by_underlying", "underlyings"),
)
_PERCENTAGES = ("rate", "given_rate", "rate_spread", "yield", "forward_vol", "implied_move")
# Of the 40 lines of a clean command, a run's nine steps take one each, and its training three.
_LINES_OF_RESULTS = 28
_PARTS = 4  # without a bar, progress is a line as each of the first three quarters ends


def prose(text: str, style: str = "", lead: Text = BLANK) -> Lines:
    """Wrap `lead` and then `text`, at spaces only, so that a date or a flag stays whole."""
    whole = lead.plain + printable(text)
    lines = wrap(whole, WIDTH, break_long_words=False, break_on_hyphens=False)
    texts = [Text(line, style) for line in lines]
    if lead:
        texts[0].stylize(lead.style, 0, len(lead))
    return texts


def table(columns: Mapping[str, Sequence[str]], left: int = 1, spare: Sequence[str] = ()) -> Lines:
    """Lay out columns, of which the first `left` are text and the others figures.

    The `spare` columns are dropped in turn while the table is too wide. No cell is ever cut.
    """
    cells = {name: [*map(printable, (name, *column))] for name, column in columns.items()}
    for name in spare:
        if sum(max(map(cell_len, column)) + _GAP for column in cells.values()) - _GAP > WIDTH:
            cells.pop(name, None)
    grid = Table.grid(padding=(0, _GAP))
    for place in range(len(cells)):
        grid.add_column(justify="left" if place < left else "right")
    for place, row in enumerate(zip(*cells.values(), strict=True)):
        grid.add_row(*map(Text, row), style=None if place else "cyan")
    rendered = Console(width=sys.maxsize).render_lines(grid, pad=False)
    lines = [Text.assemble(*((part.text, part.style or "") for part in line)) for line in rendered]
    for line in lines:
        line.rstrip()  # rich pads the last cell, which would clutter a log
    return lines


def labelled(name: str, text: str) -> Lines:
    return prose(text, lead=Text(f"{printable(name)}: ", "cyan"))


def files(paths: Mapping[str, Path | None]) -> Lines:
    """List the paths by what each holds. None is wrapped, so that it can be copied."""
    given = {f"{name}:": _name_of(path) for name, path in paths.items() if path}
    width = max(map(len, given), default=0)
    return [Text.assemble((name.ljust(width), "cyan"), " ", path) for name, path in given.items()]


def _name_of(path: Path) -> str:
    return "standard output" if path == STANDARD_OUTPUT else printable(str(path))


def paragraphs(*parts: Lines) -> Lines:
    """Join the parts that are not empty, with a blank line between them."""
    return [line for part in parts if part for line in (BLANK, *part)][1:]


def within(height: int, brief: Brief) -> Lines:
    """Return the summary with as many rows as let it fill no more than `height` screen lines."""

    def lines_filled(rows: int) -> int:
        return sum(max(1, -(-line.cell_len // WIDTH)) for line in brief(rows))

    more_rows = bisect_right(range(_FEWEST_ROWS + 1, height + 1), height, key=lines_filled)
    return brief(_FEWEST_ROWS + more_rows)


def every_figure(step: str, summary: Figures) -> Lines:
    """Return a step's summary for --verbose: a line a figure, and then its tables."""
    figures = flatten({key: x for key, x in summary.items() if key not in _TOLD_ELSEWHERE})
    lines, tables = prose(step, "bold"), list[Lines]()
    for key, value in figures.items():
        name = key.replace("_", " ").replace(".", ", ")
        if value and isinstance(value, list) and isinstance(value[0], Mapping):
            columns = {
                heading.replace("_", " "): [_written(heading, row.get(heading)) for row in value]
                for heading in value[0]
            }
            tables.append(prose(name, "bold") + table(columns))
        elif value not in (None, "", []):
            lines += labelled(name, _written(key, value))
    return paragraphs(lines, *tables)


def _written(key: str, value: Any) -> str:
    match value:
        case None:
            return MISSING
        case bool():
            return "yes" if value else "no"
        case list():
            return ", ".join(_written(key, item) for item in value)
        case float() if "inside" in key:
            return share(value)
        case float() if key in _PERCENTAGES:
            return number(value, ".2%")
        case float():
            return number(value, ".4g" if abs(value) < 10 else ",.2f")
        case _:
            return f"{value:,}" if isinstance(value, int) else str(value)


def _console_for(stream: TextIO) -> Console:
    """Return a console that writes escape codes only to a real terminal."""
    return Console(file=stream, force_terminal=stream.isatty())


class Terminal(Observer):
    """Results go to standard output, and all else to standard error."""

    def __init__(self, common: Common) -> None:
        self._common, self._errors = common, _console_for(sys.stderr)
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
            _print([*every_figure(step, summary[step]), BLANK])

    def close(self) -> None:
        """Take down the bar, and give the cursor back."""
        if self._live:
            self._live.stop()
        self._live = self._bar = None

    def conclude(self, summary: Figures, brief: Brief) -> None:
        """Print the results: as JSON, or else in short, and with --verbose with every row."""
        self.close()
        if self._common.as_json:
            sys.stdout.write(json_bytes(summary).decode())
        else:
            _print(brief(sys.maxsize) if self._common.verbose else within(_LINES_OF_RESULTS, brief))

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


def _print(lines: Lines) -> None:
    _console_for(sys.stdout).print(Text("\n").join(lines), soft_wrap=True)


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
