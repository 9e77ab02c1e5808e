"""The cells of one row of a book, and which of them have been read."""

import datetime as dt
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from lovcli.errors import InputError
from lovcli.market.dates import Order, parse_date
from lovcli.readers.tables.cells import (
    LIST_SEPARATOR,
    Cell,
    Mark,
    is_error,
    is_missing,
    parse_flag,
    parse_number,
    text_of,
    without_percent,
    word_of,
)

_ACCOUNTANTS_MINUS = re.compile(r"\((.+)\)|(.+)-")
_BASIS_POINTS = re.compile(r"(?i)\s*bps?$")
_NUMERIC_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+|\b20\d{6}\b")
_IN_BASIS_POINTS = ("funding_spread",)
_SPELLINGS = {"semiannual": "halfyearly", "annual": "yearly"}


def bare_number(cell: Cell) -> Cell:
    """The cell without a sign for percent or basis points, and with (10) and 10- as -10."""
    if not isinstance(text := without_percent(cell), str):
        return text
    text = _BASIS_POINTS.sub("", text)
    minus = _ACCOUNTANTS_MINUS.fullmatch(text)
    return f"-{minus[1] or minus[2]}" if minus else text


def items_of(cell: Cell) -> list[Cell]:
    """Those of a list, or else the cell itself."""
    if not (isinstance(cell, str) and LIST_SEPARATOR in cell):
        return [cell]
    return [item.strip() for item in text_of(cell).rstrip(LIST_SEPARATOR).split(LIST_SEPARATOR)]


@dataclass(frozen=True)
class RowCells:
    """A row's cells by field, with the date order and the decimal mark of their file."""

    cells: dict[str, Cell]
    order: Order
    mark: Mark
    read: set[str] = field(default_factory=set)
    """The fields that were asked for. Any other term that the row gives would be ignored."""
    warnings: list[str] = field(default_factory=list)
    unclear: Mapping[str, InputError] = field(default_factory=dict)
    """Why the dates in some columns cannot be read, should a product ask for them."""

    def has(self, field: str) -> bool:
        self.read.add(field)
        if field not in self.cells:
            return False
        if is_error(self.cells[field]):
            raise InputError(
                f"{field} is '{text_of(self.cells[field])[:40]}', a spreadsheet's error. Give the "
                "value that its formula should have found."
            )
        return not is_missing(self.cells[field])

    def peek(self) -> Self:
        """The same cells, to look at without their counting as read."""
        return replace(self, read=set())

    def each(self, field: str) -> list[Self]:
        """The row once for each item of the list in this cell."""
        items = items_of(self.cells[field]) if self.has(field) else [None]
        return [replace(self, cells=self.cells | {field: item}) for item in items]

    def text(self, field: str) -> str:
        return text_of(self.cells[field]) if self.has(field) else ""

    def refuse(self, field: str, remedy: str) -> InputError:
        found = f"is '{self.text(field)[:40]}'" if self.has(field) else "is missing"
        return InputError(f"{field} {found}. {remedy}.")

    def number(self, field: str, default: float | None = None) -> float:
        """Written plainly or as a percentage. With no default it is required."""
        if default is not None and not self.has(field):
            return default
        value = parse_number(bare_number(self.cells.get(field)), self.mark)
        if math.isnan(value):
            raise self.refuse(field, "Give a number")
        if _BASIS_POINTS.search(self.text(field)):
            if field not in _IN_BASIS_POINTS:
                raise self.refuse(field, "Give a number or a percentage")
            return value / 10_000
        return value / 100 if self.text(field).endswith("%") else value

    def fraction(self, field: str, default: float | None = None, most: float = 1.0) -> float:
        """A return or a vol, which past `most` was surely meant in percent."""
        value = self.number(field, default)
        if self.has(field) and abs(value) > most and not self.text(field).endswith("%"):
            raise self.refuse(field, f"Give a fraction, {value / 100:g}, or write {value:g}%")
        return value

    def flag(self, field: str) -> bool:
        flag = parse_flag(self.cells[field]) if self.has(field) else False
        if flag is None:
            raise self.refuse(field, "Give yes or no")
        return flag

    def date(self, field: str, default: dt.date | None = None) -> dt.date:
        date = parse_date(self.cells[field], self.order) if self.has(field) else default
        if field in self.unclear and date != parse_date(self.cells[field], "day_first"):
            raise self.unclear[field]
        if len(_NUMERIC_DATE.findall(self.text(field).partition(":")[0])) > 1 and date:
            raise self.refuse(field, "Give one date, or in a list separate them by ;")
        if date is None:
            raise self.refuse(field, "Give a date, as 2026-01-16")
        return date

    def choice(self, field: str, names: tuple[str, ...], default: str) -> str:
        """One of the names, in any spelling, or its first letter if no other has that."""
        if not self.has(field):
            return default
        word = word_of(self.cells[field]).replace("annually", "annual")
        matches = [name for name in names if word in (word_of(name), name[0], _SPELLINGS.get(name))]
        if len(matches) != 1:
            raise self.refuse(field, f"Give one of {', '.join(names)}")
        return matches[0]
