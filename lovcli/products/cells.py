"""The cells of one row of a book, and which of them have been read."""

import datetime as dt
import math
import re
from dataclasses import dataclass, field

from lovcli.errors import InputError
from lovcli.market.tables.cells import Cell, is_missing, parse_flag, text_of, word_of
from lovcli.market.tables.dates import Order, parse_date
from lovcli.market.tables.numbers import Mark, parse_number

_ACCOUNTANTS_MINUS = re.compile(r"\((.+)\)|(.+)-")


def bare_number(cell: Cell) -> Cell:
    """The cell without a percent sign, and with (10) and 10- as -10."""
    if not isinstance(cell, str):
        return cell
    text = text_of(cell).removesuffix("%").strip()
    minus = _ACCOUNTANTS_MINUS.fullmatch(text)
    return f"-{minus[1] or minus[2]}" if minus else text


@dataclass(frozen=True)
class RowCells:
    """A row's cells by field, with the date order and the decimal mark of their file."""

    cells: dict[str, Cell]
    order: Order
    mark: Mark
    read: set[str] = field(default_factory=set)
    """The fields that were asked for. Any other term that the row gives would be ignored."""
    warnings: list[str] = field(default_factory=list)

    def has(self, field: str) -> bool:
        self.read.add(field)
        return not is_missing(self.cells.get(field))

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
        if date is None:
            raise self.refuse(field, "Give a date, as 2026-01-16")
        return date

    def choice(self, field: str, names: tuple[str, ...], default: str) -> str:
        """One of the names, in any spelling, or its first letter if no other has that."""
        if not self.has(field):
            return default
        word = word_of(self.cells[field])
        matches = [name for name in names if word in (word_of(name), name[0])]
        if len(matches) != 1:
            raise self.refuse(field, f"Give one of {', '.join(names)}")
        return matches[0]
