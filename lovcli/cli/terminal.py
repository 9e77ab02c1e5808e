"""A run's events on the screen: a bar on a terminal, and plain lines anywhere else."""

import sys
from typing import Any, TextIO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from lovcli.cli.render import render_step
from lovcli.core.observer import Observer
from lovcli.printable import printable

_WIDTH_OF_A_LOG = 120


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
    """Summaries go to standard output if they are wanted, and all else to standard error."""

    def __init__(self, show_summaries: bool) -> None:
        self._show_summaries = show_summaries
        self._errors = console_for(sys.stderr)
        self._bar: Progress | None = None

    def noted(self, text: str) -> None:
        self._errors.print(Text(printable(text), style="dim"), soft_wrap=True)

    def warned(self, text: str) -> None:
        self._errors.print(Text(f"warning: {printable(text)}", style="yellow"), soft_wrap=True)

    def progressed(self, step: str, done: int, total: int, note: str) -> None:
        if self._errors.is_terminal:
            self._bar = self._bar or self._start_bar(step)
            task = self._bar.task_ids[0]
            self._bar.update(task, completed=done, total=total, note=printable(note), refresh=True)

    def finished(self, step: str, summary: dict[str, Any]) -> None:
        self.close()
        if self._show_summaries:
            console_for(sys.stdout).print(render_step(step, summary), "")

    def close(self) -> None:
        """Take down the bar, and give the cursor back."""
        if self._bar:
            self._bar.stop()
            self._bar = None

    def _start_bar(self, step: str) -> Progress:
        bar = Progress(
            TextColumn(step),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[note]}", markup=False),
            console=self._errors,
            transient=True,
            auto_refresh=False,  # its thread would keep the work on one core
            redirect_stdout=False,
        )
        bar.add_task(step, note="")
        bar.start()
        return bar
