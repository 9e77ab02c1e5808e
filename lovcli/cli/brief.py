"""The parts of a short summary: lines of eighty columns, in which users' text stays text."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from textwrap import wrap

from rich.cells import cell_len
from rich.text import Text

from lovcli.errors import printable

WIDTH = 80
BLANK = Text()
Lines = list[Text]
Brief = Callable[[int], Lines]
"""A summary whose tables have at most so many rows."""

_FEWEST_ROWS = 3
_GAP = "  "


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
