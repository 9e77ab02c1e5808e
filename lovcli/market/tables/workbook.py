"""The sheet of an .xlsx workbook that holds the table."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import Row, text_of
from lovcli.market.tables.headers import HEADER_WITHIN, Vocabulary, best_count, listed
from lovcli.market.tables.limits import check_rows

# openpyxl has no error of its own: it passes on whatever zipfile or the XML parser raises.
_BAD_XML = (KeyError, SyntaxError, TypeError, ValueError)
_DAMAGE = (*_BAD_XML, zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError)
_CHOOSE = "Choose one with --set input.sheet=NAME."


def read_sheet(
    content: bytes, name: str, input: InputSettings, vocabulary: Vocabulary
) -> tuple[str, Iterator[Row]]:
    """The title and rows of the sheet that the user names, or whose header is best known."""
    sheets = _open_sheets(content, name)
    if input.sheet is not None and input.sheet not in sheets:
        raise InputError(f"{name} has no sheet {input.sheet}, only {listed(sheets)}. {_CHOOSE}")

    def rows(title: str) -> Iterator[Row]:
        return _rows(sheets[title], name, input.max_rows)

    scores = {
        title: best_count((row.cells for row in islice(rows(title), HEADER_WITHIN)), vocabulary)
        for title in (sheets if input.sheet is None else [input.sheet])
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if not best:
        raise _damaged(name, "it has no sheet")
    if len(best) > 1 and scores[best[0]]:
        raise InputError(f"{name} has tables on the sheets {listed(best)}. {_CHOOSE}")
    return best[0], rows(best[0])


def _open_sheets(content: bytes, name: str) -> dict[str, Any]:
    import openpyxl  # slow to import, and most files are text

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not support
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except _DAMAGE as error:
        raise _damaged(name, error) from None
    return {sheet.title: sheet for sheet in workbook.worksheets}


def _rows(sheet: Any, name: str, max_rows: int) -> Iterator[Row]:
    sheet.reset_dimensions()  # many programs record a sheet's size wrongly
    try:
        for line, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
            check_rows(name, line - 1, max_rows)
            if any(map(text_of, cells)):
                yield Row(line, list(cells))
    except _DAMAGE as error:
        raise _damaged(name, error) from None


def _damaged(name: str, cause: object) -> InputError:
    return InputError(f"{name} is not a sound .xlsx workbook ({cause}). Save or copy it again.")
