"""Numbers with a decimal point or comma, digit groups and a currency sign."""

import math
import re
from collections.abc import Iterable
from typing import Literal

import numpy as np

from lovcli.errors import InputError
from lovcli.market.settings import DecimalMark
from lovcli.readers.tables.cells import Cell, Column, map_cells, text_of

Mark = Literal["point", "comma"]

_CURRENCY = re.compile(r"(US|R|HK)?[$€£¥₹]|INR|USD|EUR|GBP|CHF|JPY|CAD")
_SPACED_GROUPS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[0-9]{1,15}(\.[0-9]*)?")
_GROUPED = r"[1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3}"  # in thousands, or as in India
_WITH_POINT = re.compile(rf"[+-]?((\d+|{_GROUPED})(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_SWAP_MARKS = str.maketrans(".,", ",.")


def parse_number(cell: Cell, mark: Mark) -> float:
    """A finite number, or NaN if the cell holds none that is written with this decimal mark."""
    if mark == "point" and isinstance(cell, str) and _PLAIN.fullmatch(cell):  # most cells
        return float(cell)
    text = text_of(cell)
    if not text.replace(".", "").isdigit():
        text = _SPACED_GROUPS.sub("", _CURRENCY.sub("", text)).strip()
    if mark == "comma" and isinstance(cell, str):
        text = text.translate(_SWAP_MARKS)
    number = float(text.replace(",", "")) if _WITH_POINT.fullmatch(text) else math.nan
    return number if math.isfinite(number) else math.nan


def parse_numbers(column: Column, mark: Mark) -> Column:
    if column.dtype == np.float32:
        column = column.astype(str).astype(float)  # 9.9 and not 9.899999618
    return map_cells(column, lambda cell: parse_number(cell, mark)).astype(float)


def choose_decimal_mark(cells: Iterable[Cell], setting: DecimalMark, separator: str | None) -> Mark:
    """The mark that a file's numbers show. 1,250 alone shows none; 1,25 and 1,250.5 do."""
    if setting != "auto":
        return setting
    only_point, only_comma, either = [], [], []
    for cell in cells:
        if not isinstance(cell, str) or ("." not in cell and "," not in cell):
            continue
        point, comma = (not math.isnan(parse_number(cell, mark)) for mark in ("point", "comma"))
        if point and comma:
            either.append(cell)
        elif point:
            only_point.append(cell)
        elif comma:
            only_comma.append(cell)
    if only_point and only_comma:
        raise _unclear(f"The file mixes decimal marks, as in {only_point[0]} and {only_comma[0]}")
    if only_comma:
        return "comma"
    # Those who write decimal commas would have had to quote them in a comma-separated file.
    doubtful = [cell for cell in either if "," in cell or separator != ","]
    if doubtful and not only_point:
        raise _unclear(f"The mark in {doubtful[0]} may be a decimal mark or may group thousands")
    return "point"


def _unclear(cause: str) -> InputError:
    return InputError(f"{cause}. Say which with --set input.decimal=point or input.decimal=comma.")
