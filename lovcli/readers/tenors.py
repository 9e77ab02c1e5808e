"""Read a tenor such as 45d, 3M, 3 Mo or 1.5 years."""

import datetime as dt
import re
from contextlib import suppress

import pandas as pd

from lovcli.readers.tables.cells import Cell, text_of

# The Treasury's own files head a column BC_1_5MONTH.
_TENOR = re.compile(
    r"(?:bc_)?(\d{1,5}(?:[._,]\d+)?)[ -]?"
    r"(d(ays?)?|w(ks?|eeks?)?|m(os?|ths?|onths?)?|y(rs?|ears?)?)\.?"
)
YEARS_IN = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}


def _count_and_unit(cell: Cell) -> tuple[float, str] | None:
    match = _TENOR.fullmatch(text_of(cell).lower())
    return (float(re.sub("[_,]", ".", match[1])), match[2][0]) if match else None


def is_tenor(cell: Cell) -> bool:
    return _count_and_unit(cell) is not None


def tenor_in_years(cell: Cell) -> float | None:
    """Return None if the cell is no tenor. Overnight is a day."""
    is_overnight = text_of(cell).lower() in ("on", "o/n", "overnight")
    tenor = _count_and_unit("1d" if is_overnight else cell)
    return tenor[0] * YEARS_IN[tenor[1]] if tenor else None


def tenor_end(cell: Cell, start: dt.date) -> dt.date | None:
    """Return the day on which the tenor ends, by calendar months, or None if it is no tenor."""
    if not (tenor := _count_and_unit(cell)):
        return None
    count, unit = tenor
    months, part = divmod(count * {"m": 1, "y": 12}.get(unit, 0), 1)
    days = round(count * {"d": 1, "w": 7}.get(unit, 0) + part * 365 / 12)
    with suppress(ValueError, OverflowError):
        return (pd.Timestamp(start) + pd.DateOffset(months=int(months), days=days)).date()
    return None
