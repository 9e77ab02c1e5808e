"""Walk down a sheet of titles, headers, group rows and quotes, and gather the contracts."""

import re
import sys
from collections import deque
from collections.abc import Iterable, Mapping
from itertools import islice, takewhile
from typing import Any

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.dates import could_be_date
from lovcli.readers.tables.cells import Cell, Row, is_missing, parse_option_type, text_of, word_of
from lovcli.readers.tables.headers import HEADER_WITHIN, Vocabulary
from lovcli.readers.tables.table import Table
from lovcli.readers.vendors.header import SAMPLE_ROWS, Header, Sample, Side, no_header, read_header
from lovcli.readers.vendors.names import NAMING_FIELDS, parse_name
from lovcli.readers.vendors.titles import dates_the_quotes

_NUMBER = re.compile(r"[\s$€£-]*[\d.,][\d.,\s$€£]*")
_TOTAL = re.compile(r"(grand |sub)?totals?\b.*", re.IGNORECASE)
_TYPE_WORD = re.compile(r"\b(call|put)s?\b", re.IGNORECASE)
_MOST_NOTES = 50_000  # each is tried as a header, which is slow; a year of daily chains has fewer


class Blocks:
    """The contracts of a file, with what the header and group rows above each say about it."""

    def __init__(
        self, table: Table, vocabulary: Vocabulary, file_name: str, own_types: Mapping[str, str]
    ) -> None:
        self.headers: list[Header] = []
        self.notes: list[Row] = []
        """Titles, group rows and footers."""
        self.is_shifted = False
        """Whether a header was moved one column to the right."""
        self._table, self._own_types = table, own_types
        self._vocabulary = vocabulary
        self._blocks: list[tuple[list[str], list[tuple[Any, ...]]]] = []
        self._group_type: str | None = None
        self._group_row: str | None = None
        self._ahead: deque[Row] = deque()
        while row := (self._ahead.popleft() if self._ahead else next(table.rows, None)):
            self._take(row)
            if not self.headers and len(self.notes) >= HEADER_WITHIN:
                break
            if len(self.notes) > _MOST_NOTES:
                raise InputError(
                    f"{file_name} has over {_MOST_NOTES:,} lines that hold no quote, such as line "
                    f"{self.notes[-1].line}. Save only the chain."
                )
        if not any(contracts for _, contracts in self._blocks):
            candidates = [header.row for header in self.headers] or self.notes
            raise no_header(candidates, vocabulary, file_name)

    def cells(self) -> pd.DataFrame:
        """Return a row for each contract: its fields, `line`, `side`, `group_row` and `ragged`."""
        frames = [
            pd.DataFrame(
                rows, columns=[*fields, "line", "side", "group_row", "ragged"], dtype=object
            )
            for fields, rows in self._blocks
            if rows
        ]
        return pd.concat(frames, ignore_index=True).astype({"line": int, "ragged": bool})

    def _take(self, row: Row) -> None:
        if self.headers and self._is_total(row):
            self.notes.append(row)
        elif self.headers and self._has_prices(row):
            self._take_contracts(row)
        elif self.headers and self._blocks[-1][1] and row.cells == self.headers[-1].row.cells:
            self._take_header(self.headers[-1])
        elif header := read_header(row, self._vocabulary, self._sample):
            self._take_header(self._aligned(header))
        elif self.headers and self._is_damaged_quote(row):
            self._take_contracts(row)
        else:
            self._take_note(row)

    def _sample(self) -> Sample:
        """Look ahead at the next rows, up to another header."""
        self._ahead.extend(islice(self._table.rows, SAMPLE_ROWS - len(self._ahead)))
        rows = (row.cells for row in self._ahead)
        return list(takewhile(lambda cells: "bid" not in map(word_of, cells), rows))

    def _aligned(self, header: Header) -> Header:
        """Move the header one column right if its rows begin with a separator that it lacks."""
        line, titles = header.row
        end = max(at for at, title in enumerate(titles) if text_of(title)) + 1
        rows = [cells for cells in self._sample() if len(cells) > len(titles)]
        overrun = sum(bool(text_of(cells[end])) for cells in rows)
        if 2 * overrun <= len(self._sample()) or any(text_of(cells[0]) for cells in rows):
            return header
        shifted = read_header(Row(line, ["", *titles]), self._vocabulary, self._sample)
        self.is_shifted |= shifted is not None
        return shifted or header

    def _take_header(self, header: Header) -> None:
        if self.headers and not self._blocks[-1][1]:  # it headed a quote of the underlying
            self.notes = sorted([*self.notes, self.headers.pop().row], key=lambda row: row.line)
        self.headers.append(header)
        self._blocks.append((list(header.sides[0].positions), []))
        self._group_type = parse_option_type(header.row.cells[0]) or self._group_type

    def _take_contracts(self, row: Row) -> None:
        is_ragged = self._table.is_ragged(row, self.headers[-1].row)
        for side in self.headers[-1].sides:
            cells = [_cell(row, at) for at in side.positions.values()]
            # A long file repeats most of its cells, so they share their memory.
            cells = [sys.intern(cell) if cell.__class__ is str else cell for cell in cells]
            type = side.type or self._group_type
            self._blocks[-1][1].append((*cells, row.line, type, self._group_row, is_ragged))

    def _take_note(self, row: Row) -> None:
        self.notes.append(row)
        text = " ".join(map(text_of, row.cells))
        types = {word.lower() for word in _TYPE_WORD.findall(text)}
        words = [word for word in text.casefold().split() if word.isalpha()]
        types |= {self._own_types[word] for word in words if word in self._own_types}
        if types:
            self._group_type = types.pop() if len(types) == 1 else None
        if could_be_date(text) and not dates_the_quotes(text):
            self._group_row = text

    def _is_total(self, row: Row) -> bool:
        """Whether it is a row of totals, which has numbers under the bid and ask but no expiry."""
        if not _TOTAL.fullmatch(text_of(row.cells[0])):
            return False
        [expiry] = _cells(row, self.headers[-1].sides[0], ["expiry"])
        return not could_be_date(expiry)

    def _has_prices(self, row: Row) -> bool:
        for side in self.headers[-1].sides:
            bid, ask = _cells(row, side, ["bid", "ask"])
            if _NUMBER.fullmatch(str(bid)) and _NUMBER.fullmatch(str(ask)):
                return self._is_under_chain_header(row, side)
        return False

    def _is_damaged_quote(self, row: Row) -> bool:
        """Whether a row without prices fills enough of a contract's columns to be meant as one."""
        for side in self.headers[-1].sides:
            filled = sum(not is_missing(_cell(row, at)) for at in side.positions.values())
            has_strike = _NUMBER.fullmatch(str(_cell(row, side.positions.get("strike"))))
            if filled >= 3 or _is_named(row, side) or (has_strike and filled > 1):
                return self._is_under_chain_header(row, side)
        return False

    def _is_under_chain_header(self, row: Row, side: Side) -> bool:
        """Whether the header is a chain's. Symbol, Bid and Ask may also head the stock's quote."""
        return "strike" in side.positions or bool(self._blocks[-1][1]) or _is_named(row, side)


def _cell(row: Row, position: int | None) -> Cell:
    return row.cells[position] if position is not None and position < len(row.cells) else None


def _cells(row: Row, side: Side, fields: Iterable[str]) -> list[Cell]:
    return [_cell(row, side.positions.get(field)) for field in fields]


def _is_named(row: Row, side: Side) -> bool:
    return any(map(parse_name, _cells(row, side, NAMING_FIELDS)))
