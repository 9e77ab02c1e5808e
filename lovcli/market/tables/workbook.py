"""The sheets of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import Percent, Row, distinct, text_of
from lovcli.market.tables.headers import HEADER_WITHIN, Vocabulary, best_count, listed
from lovcli.market.tables.limits import check_rows

# openpyxl has no error of its own: it passes on whatever zipfile or the XML parser raises.
_BAD_XML = (KeyError, SyntaxError, TypeError, ValueError)
_DAMAGE = (*_BAD_XML, zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError)
_UNSAVED = "formula with no saved value in "
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format
_CHOOSE = "Choose one with --set input.sheet=NAME."


def read_sheets(
    content: bytes, name: str, input: InputSettings, vocabulary: Vocabulary
) -> list[tuple[str, int, Iterator[Row]]]:
    """Each sheet's title, count of known headers and rows, best first; or only the one named."""
    sheets, formulas = (_open_sheets(content, name, values) for values in (True, False))
    if input.sheet is not None and input.sheet not in sheets:
        raise InputError(f"{name} has no sheet {input.sheet}, only {listed(sheets)}. {_CHOOSE}")

    def rows(title: str) -> Iterator[Row]:
        return _rows(sheets[title], formulas[title], name, input.max_rows)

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


def _rows(sheet: Any, formulas: Any, name: str, max_rows: int) -> Iterator[Row]:
    for each in (sheet, formulas):
        each.reset_dimensions()  # many programs record a sheet's size wrongly
    try:
        rows = zip(sheet.iter_rows(), formulas.iter_rows(), strict=True)
        for line, (saved, written) in enumerate(rows, start=1):
            check_rows(name, line - 1, max_rows)
            cells = [
                _UNSAVED + source.coordinate
                if (cell.value, cell.data_type, source.data_type) == (None, "n", "f")
                else _as_shown(cell)
                for cell, source in zip(saved, written, strict=True)
            ]
            if any(map(text_of, cells)):
                yield Row(line, list(cells))
    except _DAMAGE as error:
        raise _damaged(name, error) from None


def _as_shown(cell: Any) -> Any:
    """A cell that shows 100% holds 1, which a reader would take for a price."""
    if type(cell.value) not in (int, float) or "%" not in (cell.number_format or ""):
        return cell.value
    scale = 100 if "%" in _LITERAL.sub("", cell.number_format) else 1
    return Percent(f"{cell.value * scale:.15g}%")


def _damaged(name: str, cause: object) -> InputError:
    return InputError(f"{name} is not a sound .xlsx workbook ({cause}). Save or copy it again.")
