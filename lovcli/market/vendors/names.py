"""Contract names, which give root, expiry, type and strike in a form that no locale changes."""

import datetime as dt
import re
from typing import NamedTuple

import pandas as pd

from lovcli.market.tables.cells import Cell, Column, map_cells, text_of
from lovcli.market.vendors.header import NAMING_FIELDS

DAYS_FROM_NAME = 2
"""How far a written expiry may be from the name's: a Saturday after a holiday, or a time zone."""

_ROOT = r"(?P<root>[A-Z][A-Z0-9./]*?)"
_STRIKE = r"(?P<strike>\d+(\.\d+)?)"
_TYPE = r"(?P<type>[CP])"
_YEAR, _MONTH, _DAY = r"(?P<year>\d\d)", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
_US_DATE = rf"(?P<month>\d\d?)/(?P<day>\d\d?)/(20)?{_YEAR}"
_FORMS = [
    re.compile(pattern)
    for pattern in (
        # OCC, as AMD230825C00025000, and the short form of brokers, as .AMD230825C25
        rf"(O:|[.+-])?{_ROOT} *{_YEAR}{_MONTH}{_DAY}{_TYPE}{_STRIKE}",
        # Bloomberg, as TSLA US 03/21/25 C235 Equity
        rf"{_ROOT}( [A-Z]{{2}})? {_US_DATE} {_TYPE} ?{_STRIKE}( \w+)?",
        # Cboe's old downloads, as 11 Jan 1075.00 (SPXW1128A1075-E)
        rf".*\({_ROOT}{_YEAR}{_DAY}(?P<letter>[A-X]){_STRIKE}(-\w+)?\)",
    )
]


class ContractName(NamedTuple):
    root: str
    expiry: dt.date
    type: str
    strike: float


def parse_name(cell: Cell) -> ContractName | None:
    text = text_of(cell).upper()
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    if "letter" in match.groupdict():  # A to L are the calls' months and M to X the puts'
        is_put, month = divmod(ord(match["letter"]) - ord("A"), 12)
    else:
        is_put, month = match["type"] == "P", int(match["month"]) - 1
    try:
        expiry = dt.date(2000 + int(match["year"]), month + 1, int(match["day"]))
    except ValueError:
        return None
    in_thousandths = re.fullmatch(r"\d{8}", match["strike"])
    strike = float(match["strike"]) / (1000 if in_thousandths else 1)
    return ContractName(match["root"], expiry, "put" if is_put else "call", strike)


def named_contracts(cells: pd.DataFrame) -> pd.DataFrame:
    """The root, expiry, type and strike in each row's contract name; null where it has none."""
    names: Column = pd.Series(None, index=cells.index, dtype=object)
    for field in NAMING_FIELDS:
        names = names.where(names.notna(), map_cells(cells[field], parse_name))
    parts = [name if isinstance(name, tuple) else (None,) * 4 for name in names]
    contracts = pd.DataFrame(parts, cells.index, list(ContractName._fields), dtype=object)
    return contracts.astype({"strike": float})
