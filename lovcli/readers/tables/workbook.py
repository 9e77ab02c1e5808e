"""The sheets of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import Any

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import Cell, Percent, Row, distinct, text_of
from lovcli.readers.tables.headers import HEADER_WITHIN, Vocabulary, best_count, listed
from lovcli.readers.tables.source import IN_WORKBOOK, check_cells, check_rows, narrowed

# openpyxl has no error of its own: it passes on whatever zipfile or the XML parser raises.
_BAD_XML = (KeyError, SyntaxError, TypeError, ValueError)
_DAMAGE = (*_BAD_XML, zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError)
_UNSAVED = "formula with no saved value in "
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format
_UNSEEN = re.compile(rf"({_LITERAL.pattern})|[_*].|\[[^]]*\]")  # padding, colours and locales
_SECTION = re.compile(rf"(?:{_LITERAL.pattern}|[^;])+")  # for positive numbers, then negative ones
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_CHOOSE = "Choose one with --set input.sheet=NAME."


def read_sheets(
    content: bytes, name: str, input: InputSettings, vocabulary: Vocabulary
) -> list[tuple[str, int, Iterator[Row]]]:
    """Each sheet's title, count of known headers and rows, best first; or only the one named."""
    merged = _survey(content, name, input)
    sheets, formulas = (_open_sheets(content, name, values) for values in (True, False))
    if input.sheet is not None and input.sheet not in sheets:
        raise InputError(f"{name} has no sheet {input.sheet}, only {listed(sheets)}. {_CHOOSE}")

    def rows(title: str) -> Iterator[Row]:
        part = sheets[title]._worksheet_path  # a sheet that is read row by row knows no merges
        return _rows(sheets[title], formulas[title], merged.get(part, []), name, input)

    scores = {
        title: best_count((row.cells for row in islice(rows(title), HEADER_WITHIN)), vocabulary)
        for title in (sheets if input.sheet is None else [input.sheet])
    }
    if not scores:
        raise _damaged(name, "it has no sheet")
    return [
        (title, scores[title], rows(title)) for title in sorted(scores, key=lambda t: -scores[t])
    ]


def _open_sheets(content: bytes, name: str, as_values: bool) -> dict[str, Any]:
    import openpyxl  # slow to import, and most files are text

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not support
            workbook = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=as_values
            )
    except _DAMAGE as error:
        raise _damaged(name, error) from None
    return {sheet.title: sheet for sheet in workbook.worksheets}


def refuse_unsaved_formulas(cells: pd.DataFrame, name: str) -> None:
    """Among the columns that are read, such a cell would pass for an empty one."""
    for cell in distinct(*(column for _, column in cells.items())):
        if isinstance(cell, str) and cell.startswith(_UNSAVED):
            raise InputError(f"{name} has a {cell}. Open it in a spreadsheet and save it again.")


def _survey(content: bytes, name: str, input: InputSettings) -> dict[str, list[str]]:
    """The merged ranges in each part. The XML is counted first, as it takes far longer to parse."""
    merged, elements = dict[str, list[str]](), 0
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        for part in archive.namelist():
            if part.endswith(".xml"):
                with archive.open(part) as stream:
                    xml = stream.read(archive.getinfo(part).file_size)
                elements += xml.count(b"</") + xml.count(b"/>")
                check_cells(name, elements // 2, input.max_cells, IN_WORKBOOK)  # with its value
                merged[part] = [each.decode() for each in _MERGED.findall(xml)]
    except _DAMAGE as error:
        raise _damaged(name, error) from None
    return merged


def _rows(
    sheet: Any, formulas: Any, merged: list[str], name: str, input: InputSettings
) -> Iterator[Row]:
    """A cell that is merged down over several rows shows its value in each of them."""
    from openpyxl.utils import range_boundaries

    for each in (sheet, formulas):
        each.reset_dimensions()  # many programs record a sheet's size wrongly
    try:
        spans, shown, count = dict[int, list[tuple[int, int]]](), dict[int, tuple[int, Cell]](), 0
        for left, top, _, bottom in map(range_boundaries, merged):
            spans.setdefault(top, []).append((left - 1, bottom))
        rows = zip(sheet.iter_rows(), formulas.iter_rows(), strict=True)
        for line, (saved, written) in enumerate(rows, start=1):
            check_rows(name, line - 1, input.max_rows)
            check_cells(name, count := count + len(saved), input.max_cells, IN_WORKBOOK)
            cells = [
                _UNSAVED + source.coordinate
                if (cell.value, cell.data_type, source.data_type) == (None, "n", "f")
                else _as_shown(cell)
                for cell, source in zip(saved, written, strict=True)
            ]
            cells = narrowed(cells, name)
            if any(map(text_of, cells)):
                shown = {at: each for at, each in shown.items() if each[0] >= line}
                for at, (_, cell) in shown.items():
                    cells += [None] * (at + 1 - len(cells))
                    cells[at] = cell
                shown |= {
                    at: (end, cells[at]) for at, end in spans.get(line, ()) if at < len(cells)
                }
                yield Row(line, cells)
    except _DAMAGE as error:
        raise _damaged(name, error) from None


def _as_shown(cell: Any) -> Any:
    """A cell that shows 100% holds 1, and one that shows 25 bp holds 25. Each keeps its unit."""
    if type(cell.value) not in (int, float):
        return cell.value
    scale, unit = _unit_of(cell.number_format or "", cell.value < 0)
    text = f"{cell.value * scale:.15g}{unit}"
    return Percent(text) if unit == "%" else text if unit else cell.value


@cache
def _unit_of(number_format: str, is_negative: bool) -> tuple[int, str]:
    """What a format multiplies a number by, and the unit that it writes after it."""
    sections = _SECTION.findall(_UNSEEN.sub(r"\1", number_format)) or [""]
    section = sections[min(is_negative, len(sections) - 1)]
    if "%" in section:
        return 100 if "%" in _LITERAL.sub("", section) else 1, "%"
    return 1, "bp" if re.search(r"(?i)\bbps?\b", re.sub(r"[\\\d]", "", section)) else ""


def _damaged(name: str, cause: object) -> InputError:
    return InputError(f"{name} is not a sound .xlsx workbook ({cause}). Save or copy it again.")
