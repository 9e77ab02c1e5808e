"""Whether the rates of a file are percent, basis points or fractions."""

import re

import numpy as np

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import Cell, distinct, text_of, without_percent
from lovcli.market.tables.columns import Columns
from lovcli.market.tables.numbers import Mark, parse_number

_PERCENT = re.compile(r"%|pct|per ?cent|prozent")
_BASIS_POINTS = re.compile(r"(?<![a-z])(bps?|basis ?points?)(?![a-z])", re.IGNORECASE)
_SETTINGS = {"percent": 100.0, "fraction": 1.0}
# No currency has paid under −2% or, in a market with listed options, over 60%. Few pay over 15%.
_LOWEST_FRACTION, _USUAL_FRACTION, _HIGHEST_FRACTION = -0.02, 0.15, 0.6


class RateCells:
    """Reads the cells of some columns. A unit in the cell, % or bp, overrides its header's."""

    def __init__(
        self, columns: Columns, names: list[str], input: InputSettings, file_name: str
    ) -> None:
        self._file_name = file_name
        self._by_header = {name: _stated_divisor(columns.headers[name]) for name in names}
        cells = [(name, cell) for name in names for cell in distinct(columns.cells[name])]
        self.mark = _decimal_mark(columns, [_without_sign(cell) for _, cell in cells], input)
        numbers = np.array([parse_number(_without_sign(cell), self.mark) for _, cell in cells])
        divisors = np.array([self._divisor(name, cell) or np.nan for name, cell in cells])
        bare, stated = numbers[np.isnan(divisors)], numbers / divisors
        self._usual = _SETTINGS.get(input.rate_unit) or self._bare_divisor(
            bare[np.isfinite(bare)], stated[np.isfinite(stated)], is_table=len(names) > 1
        )

    def rate(self, name: str, cell: Cell, line: int) -> float:
        """As a fraction."""
        number = parse_number(_without_sign(cell), self.mark)
        rate = number / (self._divisor(name, cell) or self._usual)
        if not -0.1 <= rate <= _HIGHEST_FRACTION:
            raise InputError(
                f"Line {line} of {self._file_name} has the rate '{text_of(cell)[:40]}'. Write one "
                "between -10% and 60% a year, as 0.037 or 3.7%."
            )
        return rate

    def _divisor(self, name: str, cell: Cell) -> float | None:
        return _stated_divisor(text_of(cell)) or self._by_header[name]

    def _bare_divisor(self, bare: Floats, stated: Floats, is_table: bool) -> float:
        """That of the numbers which state no unit."""
        if not bare.any():
            return 1.0
        if bare.min() < _LOWEST_FRACTION or bare.max() >= _HIGHEST_FRACTION:
            return 100.0
        if len(stated):
            return min(1.0, 100.0, key=lambda by: abs(np.median(bare) / by - np.median(stated)))
        # Tables by tenor are published in percent, to two or three decimals. So 0.05 in one may be
        # either, and only more decimals show a fraction.
        may_be_published = is_table and np.allclose(bare, bare.round(3), rtol=0, atol=1e-8)
        if bare.max() > _USUAL_FRACTION or may_be_published:
            raise InputError(
                f"The rates in {self._file_name}, up to {bare.max():g}, could be percent or "
                "fractions. Write them with a sign, as 3.7%, or say which with "
                "--set input.rate_unit=percent or input.rate_unit=fraction."
            )
        return 1.0


def _decimal_mark(columns: Columns, cells: list[Cell], input: InputSettings) -> Mark:
    """No rate is in the thousands, so the mark in 4.312 groups nothing."""
    marks = {mark for cell in cells if isinstance(cell, str) for mark in ".," if mark in cell}
    if len(marks) == 1:
        return "comma" if "," in marks else "point"
    return columns.decimal_mark(cells, input)


def _stated_divisor(text: str) -> float | None:
    text = text.lower()
    return 100.0 if _PERCENT.search(text) else 1e4 if _BASIS_POINTS.search(text) else None


def _without_sign(cell: Cell) -> Cell:
    cell = without_percent(cell)
    return _BASIS_POINTS.sub("", cell).strip() if isinstance(cell, str) else cell
