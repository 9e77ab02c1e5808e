"""Contract names, which give root, expiry, type and strike in a form that no locale changes."""

import datetime as dt
import re
from typing import NamedTuple

import pandas as pd

from lovcli.readers.tables.cells import Cell, Column, map_cells, text_of

NAMING_FIELDS = ("symbol", "root", "contract")
"""Vendors put contract names such as AMD230825C00025000 under any of these. The last
may be a mere description."""

DAYS_FROM_NAME = 2
"""How far a written expiry may be from the name's: a Saturday after a holiday, or a time zone."""

_ROOT = r"(?P<root>[A-Z][A-Z0-9./]*?)"
_STRIKE = r"(?P<strike>\d+([.D]\d+)?)"
_TYPE = r"(?P<type>[CP])"
_YEAR, _MONTH, _DAY = r"(?P<year>\d\d)", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})"
_US_DATE = rf"(?P<month>\d\d?)/(?P<day>\d\d?)/(20)?{_YEAR}"
_NAMED_DATE = rf"(?P<day>\d\d?)[ -]?{_MONTH_NAME}[ -]?(20)?{_YEAR}"
_CBOE = rf"(?P<root>[A-Z]+\d?){_YEAR}{_DAY}(?P<letter>[A-X]){_STRIKE}(-\w+)?"
_DATES = (
    _US_DATE,
    _NAMED_DATE,
    rf"{_MONTH_NAME} (?P<day>\d\d?),? '?(20)?{_YEAR}",
    rf"(20)?{_YEAR}-?{_MONTH}-?{_DAY}",
)
_FORMS = [
    # OCC, as AMD230825C00025000, and the short form of brokers, as .AMD230825C25
    rf"(O:|[.+-])?{_ROOT}[ -]*{_YEAR}{_MONTH}{_DAY}{_TYPE}{_STRIKE}",
    # Bloomberg, as TSLA US 03/21/25 C235 Equity
    rf"{_ROOT}( [A-Z]{{2}})? {_US_DATE} {_TYPE} ?{_STRIKE}( \w+)?",
    # Cboe's old names, as SPY1805A265 and 11 Jan 1075.00 (SPXW1128A1075-E)
    _CBOE,
    rf".*\({_CBOE}\)",
    # TD Ameritrade, as MSFT_052121P215
    rf"{_ROOT}_{_MONTH}{_DAY}{_YEAR}{_TYPE}{_STRIKE}",
    # Delta Exchange, as C-BTC-90000-280325
    rf"{_TYPE}-(?P<root>[A-Z]+)-{_STRIKE}-{_DAY}{_MONTH}{_YEAR}",
    # India, as OPTIDXNIFTY29-06-2023CE18500.00 and NIFTY29JUN23C18500
    rf"OPT(IDX|STK)(?P<root>[A-Z0-9&-]+?){_DAY}-{_MONTH}-20{_YEAR}{_TYPE}E{_STRIKE}",
    rf"(?P<root>[A-Z&]+){_DAY}{_MONTH_NAME}{_YEAR}{_TYPE}{_STRIKE}",
    # Root, date, strike, type: ETH-26JAN24-1200-P, ACME|20260320|100.00C, ACME Mar 20 2026 95 Put
    *(
        rf"[$^]?(?P<root>[A-Z][A-Z0-9./]*([-_]USD[CT]?)?)[ |_-]+{date}[ |_-]+\$?{_STRIKE}[ |_-]*"
        rf"{_TYPE}(ALL|UT|E)?(-USD[CT]| \(\w+\))?"
        for date in _DATES
    ),
]
_PATTERNS = [re.compile(form) for form in _FORMS]
_LONGEST = 80


class ContractName(NamedTuple):
    root: str
    expiry: dt.date
    type: str
    strike: float


def parse_name(cell: Cell) -> ContractName | None:
    text = text_of(cell).upper()
    if len(text) > _LONGEST:
        return None
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None)
    if match is None:
        return None
    if "letter" in match.groupdict():  # A to L are the calls' months and M to X the puts'
        is_put, month = divmod(ord(match["letter"]) - ord("A"), 12)
    else:
        is_put, written = match["type"] == "P", match["month"]
        month = _MONTHS.index(written) if written in _MONTHS else int(written) - 1
    try:
        expiry = dt.date(2000 + int(match["year"]), month + 1, int(match["day"]))
    except ValueError:
        return None
    in_thousandths = re.fullmatch(r"\d{8}", match["strike"])
    strike = float(match["strike"].replace("D", ".")) / (1000 if in_thousandths else 1)
    return ContractName(match["root"], expiry, "put" if is_put else "call", strike)


def named_contracts(cells: pd.DataFrame) -> pd.DataFrame:
    """The root, expiry, type and strike in each row's contract name; null where it has none."""
    names: Column = pd.Series(None, index=cells.index, dtype=object)
    for field in NAMING_FIELDS:
        names = names.where(names.notna(), map_cells(cells[field], parse_name))
    parts = [name if isinstance(name, tuple) else (None,) * 4 for name in names]
    contracts = pd.DataFrame(parts, cells.index, list(ContractName._fields), dtype=object)
    return contracts.astype({"strike": float})
