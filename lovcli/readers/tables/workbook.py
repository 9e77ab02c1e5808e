"""The sheets of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import Any

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.dates import Number1904
from lovcli.market.settings import InputSettings
from lovcli.readers.tables import source
from lovcli.readers.tables.cells import Cell, Percent, Row, distinct, text_of
from lovcli.readers.tables.headers import HEADER_WITHIN, Vocabulary, best_count, listed

# openpyxl has no error of its own: it passes on whatever zipfile or the XML parser raises.
_DAMAGE = (KeyError, SyntaxError, TypeError, ValueError, *source.BAD_ARCHIVE)
_UNSAVED = "formula with no saved value in "
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format
_UNSEEN = re.compile(rf"({_LITERAL.pattern})|[_*].|\[[^]]*\]")  # padding, colours and locales
_SECTION = re.compile(rf"(?:{_LITERAL.pattern}|[^;])+")  # for positive numbers, then negative ones
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_TO_CALCULATE = re.compile(rb"""<(\w+:)?calcPr [^>]*fullCalcOnLoad=["'][1t]""")
_STALE = re.compile(rb"""<(\w+:)?calcPr [^>]*(calcOnSave|calcCompleted)=["'][0f]""")


class Workbook:
    """A workbook as its user sees it: the visible sheets, and each cell as it is shown."""

    def __init__(self, content: bytes, name: str, input: InputSettings) -> None:
        import openpyxl  # slow to import, and most files are text

        self._name, self._input = name, input
        self._unsound = f"{name} is not a sound .xlsx workbook"
        self._merged: dict[str, list[bytes]] = {}
        self._is_uncalculated = self._is_stale = False
        # The warnings are about styles that openpyxl does not support.
        with (
            source.damage_explained(self._unsound, *_DAMAGE),
            warnings.catch_warnings(action="ignore"),
        ):
            self._survey(zipfile.ZipFile(io.BytesIO(content)))
            self._values, self._formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=as_values)
                for as_values in (True, False)
            )

    def tables(self, vocabulary: Vocabulary) -> dict[str, int]:
        """Count the known headers of the sheet named, or else of each visible one, best first."""
        states = {sheet.title: sheet.sheet_state for sheet in self._values.worksheets}
        choose = "Choose one with --set input.sheet=NAME"
        if (named := self._input.sheet) is not None and named not in states:
            raise InputError(f"{self._name} has no sheet {named}, only {listed(states)}. {choose}.")
        titles = [title for title in states if states[title] == "visible"]
        hidden = listed(title for title in states if title not in titles)
        tops = {
            title: [row.cells for row in islice(self.rows(title), HEADER_WITHIN)]
            for title in (titles if named is None else [named])
        }
        if not tops or (hidden and all(len(rows) < 2 for rows in tops.values())):
            raise InputError(
                f"{self._name} has no table on a visible sheet. Unhide the one to read: {hidden}."
            )
        known = {title: best_count(rows, vocabulary) for title, rows in tops.items()}
        return dict(sorted(known.items(), key=lambda item: -item[1]))

    def rows(self, title: str) -> Iterator[Row]:
        """Yield the rows that are not blank. A cell merged down shows its value in each of them."""
        from openpyxl.utils import range_boundaries

        sheets, count = (self._values[title], self._formulas[title]), 0
        spans, merged = dict[int, list[tuple[int, int]]](), dict[int, tuple[int, Cell]]()
        for sheet in sheets:
            sheet.reset_dimensions()  # many programs record a sheet's size wrongly
        with source.damage_explained(self._unsound, *_DAMAGE):
            # A sheet that is read row by row does not know its merged cells.
            for cell_range in self._merged.get(sheets[0]._worksheet_path, []):
                left, top, _, bottom = range_boundaries(cell_range.decode())
                spans.setdefault(top, []).append((left - 1, bottom))
            for line, (saved, written) in enumerate(zip(*sheets, strict=True), start=1):
                count += len(saved)
                source.check_rows(self._name, line - 1, self._input.max_rows)
                source.check_cells(self._name, count, self._input.max_cells, source.IN_WORKBOOK)
                cells = source.narrowed(list(map(self._as_shown, saved, written)), self._name)
                if any(map(text_of, cells)):
                    merged = {at: span for at, span in merged.items() if span[0] >= line}
                    for at, (_, cell) in merged.items():
                        cells += [None] * (at + 1 - len(cells))
                        cells[at] = cell
                    for at, bottom in spans.get(line, ()):
                        merged[at] = bottom, cells[at] if at < len(cells) else None
                    yield Row(line, cells)

    def _survey(self, archive: zipfile.ZipFile) -> None:
        """Note what openpyxl does not tell, and count the XML before the far slower parsing."""
        elements = 0
        for part in (name for name in archive.namelist() if name.endswith(".xml")):
            with archive.open(part) as stream:
                xml = stream.read(archive.getinfo(part).file_size)
            elements += xml.count(b"</") + xml.count(b"/>")  # a cell and its value are two
            source.check_cells(self._name, elements // 2, self._input.max_cells, source.IN_WORKBOOK)
            self._merged[part] = _MERGED.findall(xml)
            if part.endswith("workbook.xml"):
                self._is_uncalculated = bool(_TO_CALCULATE.search(xml))
                self._is_stale = bool(_STALE.search(xml))

    def _as_shown(self, cell: Any, written: Any) -> Cell:
        """Return a cell with the unit that it shows: 100% holds 1, and 25 bp holds 25.

        A program that cannot calculate saves 0 or nothing for a formula, and asks Excel to do it.
        """
        if written.data_type == "f" and (
            self._is_stale
            or (self._is_uncalculated and cell.value in (None, 0, "", "0"))
            or (cell.value, cell.data_type) == (None, "n")
        ):
            return _UNSAVED + written.coordinate
        if type(cell.value) not in (int, float):
            return cell.value
        scale, unit = _unit_of(cell.number_format or "", cell.value < 0)
        if unit:
            text = f"{cell.value * scale:.15g}{unit}"
            return Percent(text) if unit == "%" else text
        is_from_1904 = self._values.epoch.year == 1904 and 0 < cell.value < 80_000
        return Number1904(cell.value) if is_from_1904 else cell.value


def is_unsaved(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.startswith(_UNSAVED)


def refuse_unsaved_formulas(cells: pd.DataFrame, name: str) -> None:
    """Refuse a formula with no saved result, which would pass for an empty cell or for zero."""
    if cell := next(filter(is_unsaved, distinct(*(column for _, column in cells.items()))), None):
        raise InputError(
            f"{name} has a {cell}. Open it in a spreadsheet, recalculate it and save it again."
        )


@cache
def _unit_of(number_format: str, is_negative: bool) -> tuple[int, str]:
    """Return what a format multiplies a number by, and the unit that it writes after it."""
    sections = _SECTION.findall(_UNSEEN.sub(r"\1", number_format)) or [""]
    section = sections[min(is_negative, len(sections) - 1)]
    if "%" in section:
        return 100 if "%" in _LITERAL.sub("", section) else 1, "%"
    return 1, "bp" if re.search(r"(?i)\bbps?\b", re.sub(r"[\\\d]", "", section)) else ""
