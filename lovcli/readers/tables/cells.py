"""Read cells as text, flags and numbers. Outside a CSV file, a cell may already be typed."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import DecimalMark

Cell = Any
Column = pd.Series

LIST_SEPARATOR = ";"
"""Between the items of a list in one cell."""

_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x2060, 0x202A, 0x202C])
_DASHES = dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2014, 0x2212], "-")
_KEPT_AS_TEXT = re.compile(r"""^="(.*)"$|^'(.*?)'?$""")  # Excel's two ways of saying so
_MISSING = re.compile(r"-*|\.|#?n[./]?a\.?( .*)?|nan|nat|null|none|<empty>|<na>|\\n", re.IGNORECASE)
_ERROR = re.compile(r"\s*(#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|NV\b|#)|Err:\d)", re.I)
_OPTION_TYPES = {
    **dict.fromkeys(["c", "call", "calls", "calloption", "calloptions", "ce"], "call"),
    **dict.fromkeys(["p", "put", "puts", "putoption", "putoptions", "pe"], "put"),
}
_STYLES = ("american", "european")
_FLAGS = {
    **dict.fromkeys(["1", "true", "yes", "y"], True),
    **dict.fromkeys(["0", "false", "no", "n"], False),
}

Mark = Literal["point", "comma"]

_CURRENCY = re.compile(r"(US|R|HK)?[$€£¥₹]|INR|USD|EUR|GBP|CHF|JPY|CAD")
_SPACED_GROUPS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[0-9]{1,15}(\.[0-9]*)?")
_GROUPED = r"[1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3}"  # in thousands, or as in India
_WITH_POINT = re.compile(rf"[+-]?((\d+|{_GROUPED})(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_SWAP_MARKS = str.maketrans(".,", ",.")


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class Percent(str):
    """A workbook's number that is shown as a percentage, such as 2.5%. Its mark is a point."""

    __slots__ = ()


def without_percent(cell: Cell) -> Cell:
    if isinstance(cell, Percent):
        return float(cell[:-1])
    return text_of(cell).removesuffix("%").strip() if isinstance(cell, str) else cell


def text_of(cell: Cell) -> str:
    """Return the cell as trimmed text, with plain forms of typographic spaces and dashes."""
    if cell is None:
        return ""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE).translate(_DASHES)
        text = text.encode(errors="replace").decode()  # JSON can spell half a character
    text = text.strip()
    return _KEPT_AS_TEXT.sub(r"\1\2", text).strip() if text.startswith(("=", "'")) else text


def without_accents(text: str) -> str:
    if text.isascii():
        return text
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def word_of(cell: Cell) -> str:
    """Return a cell's letters and digits in lower case, so that spelling does not matter."""
    return "".join(filter(str.isalnum, without_accents(text_of(cell)).casefold()))


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty or says that it has no value, as N/A and -- do."""
    return _MISSING.fullmatch(text_of(cell)) is not None


def is_error(cell: Cell) -> bool:
    """Whether a cell holds what a spreadsheet shows for a failed formula, such as #N/A."""
    return isinstance(cell, str) and _ERROR.match(cell) is not None


def parse_option_type(cell: Cell) -> str | None:
    """Return 'call' or 'put', or None if the cell says neither."""
    return _OPTION_TYPES.get(word_of(cell))


def parse_flag(cell: Cell) -> bool | None:
    return _FLAGS.get(text_of(cell).lower().removesuffix(".0"))


def distinct(*columns: Column) -> list[Cell]:
    """List each column's values once, in order of appearance and without nulls."""
    return [cell for column in columns for cell in pd.factorize(column)[1]]


def map_cells(column: Column, parse: Callable[[Cell], Any], null: Any = None) -> Column:
    """Parse each distinct cell once: a chain repeats its dates, types and strikes many times."""
    codes, cells = pd.factorize(column)
    values = np.fromiter([*map(parse, cells), null], dtype=object)  # a null's code is -1
    return pd.Series(values[codes], index=column.index, dtype=object)


def are_missing(column: Column) -> "pd.Series[bool]":
    return map_cells(column, is_missing, null=True).astype(bool)


def parse_style(cell: Cell) -> str | None:
    """Read 'american' or 'european', from as little as the first letter."""
    word = word_of(cell)
    return next((style for style in _STYLES if word and style.startswith(word)), None)


def day_numbers(dates: Column) -> Column:
    """Count the days from a fixed origin to each date. A missing date gives NaN."""
    return map_cells(dates, dt.date.toordinal).astype(float)


def parse_number(cell: Cell, mark: Mark) -> float:
    """Read a finite number that is written with this decimal mark, or return NaN."""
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
    """Find the decimal mark of a file's numbers. 1,25 and 1,250.5 show it; 1,250 does not."""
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
