"""A command's events and results on the screen: a bar on a terminal, and else plain lines."""

import sys
from collections.abc import Mapping
from typing import Any, TextIO

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from lovcli.cli.brief import Brief, within
from lovcli.cli.options import Common
from lovcli.cli.render import render_step
from lovcli.errors import printable
from lovcli.progress import Observer
from lovcli.runs.store.manifest import json_bytes

_WIDTH_OF_A_LOG = 120
# Of the 40 lines of a clean command, a run's nine steps take one each, and its training three.
_LINES_OF_RESULTS = 28
_PARTS = 4  # without a bar, progress is a line as each of the first three quarters ends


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
