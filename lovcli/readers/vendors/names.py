"""Read tickers and contract names, and choose the rows of the underlying that the user means.

A contract name gives root, expiry, type and strike in a form that no locale changes.
"""

import datetime as dt
import re
from os.path import commonprefix
from string import digits
from typing import NamedTuple

import pandas as pd

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.readers.tables.cells import Cell, Column, distinct, is_missing, map_cells, text_of
from lovcli.readers.tables.headers import listed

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
_LONGEST_NAME = 80

_OTHER_CONTRACT_NAME = re.compile(r"([$^]?[A-Z][A-Z0-9.]*)[ |_-](?:\D*\d){5}")
"""A ticker and then the digits of a date and a strike, as in ACME 2026/03/20 C 100."""
_BRAZILIAN_CODE = re.compile(r"([A-Z][A-Z0-9]{3})[A-X]\d{1,4}(W\d|E)?")
"""Four characters of the ticker, a letter for the month and type, and a number."""
_ISIN = re.compile(r"[A-Z]{2}[A-Z0-9]{9}\d")
_LEAST_CODES = 4


class ContractName(NamedTuple):
    root: str
    expiry: dt.date
    type: str
    strike: float


def parse_name(cell: Cell) -> ContractName | None:
    text = text_of(cell).upper()
    if len(text) > _LONGEST_NAME:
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
    """Return the root, expiry, type and strike in each row's contract name, or nulls."""
    names: Column = pd.Series(None, index=cells.index, dtype=object)
    for field in NAMING_FIELDS:
        names = names.where(names.notna(), map_cells(cells[field], parse_name))
    parts = [name if isinstance(name, tuple) else (None,) * 4 for name in names]
    contracts = pd.DataFrame(parts, cells.index, list(ContractName._fields), dtype=object)
    return contracts.astype({"strike": float})


def symbol_in(cell: Cell) -> str | None:
    """Return the ticker or root that a cell holds, alone or at the head of a contract name."""
    text = text_of(cell)
    is_price = re.fullmatch(r"\d+[.,]\d+", text)  # some call the spot's column 'underlying'
    if is_price or (is_missing(cell) and text != "NA"):
        return None
    if name := parse_name(cell):
        return name.root
    other_name = _OTHER_CONTRACT_NAME.match(text)
    return roots.plain(other_name[1] if other_name else text)


def are_codes(labels: list[Cell]) -> bool:
    """Whether these could be codes of contracts, as PETRB930 is, in a form that is not known."""
    coded = [
        label for label in labels if re.search(r"\d", text_of(label)) and not parse_name(label)
    ]
    return len(coded) >= max(_LEAST_CODES, 0.9 * len(labels))


def rows_among_codes(labels: Column, wanted: str | None) -> "pd.Series[bool]":
    """Flag the rows that may be the wanted underlying's, before other columns tell codes apart.

    Tickers can be numbers too, as 7203 is, and a stock may be listed beside its contracts.
    """
    texts = {label: text_of(label).upper() for label in distinct(labels)}
    if wanted is None or wanted.upper() not in texts.values():
        return pd.Series(True, index=labels.index)
    stem = _without_share_class(wanted) or wanted
    return labels.isin([label for label, text in texts.items() if stem in text])


def _without_share_class(ticker: str) -> str:
    """Return the ticker as contract codes write it: PETR4's begin with PETR."""
    return ticker.upper().rstrip(digits)


def without_codes(cells: pd.DataFrame) -> pd.DataFrame:
    """Where each contract has its own symbol, replace that by the letters it begins with."""
    if not are_codes(distinct(cells.symbol)):
        return cells
    contracts = cells[["symbol", "expiry", "strike"]].dropna().drop_duplicates()
    if len(contracts) > 1.1 * contracts.symbol.nunique():
        return cells
    letters = map_cells(cells.symbol, _root_of_code)
    # Where the letters run on into the code, as in BHPKL8, nearly each has its own.
    shared = commonprefix(distinct(letters))  # noqa: RUF071
    runs_on = len(shared) > 1 and letters.nunique() > contracts.symbol.nunique() / 4
    return cells.assign(symbol=shared if runs_on else letters)


def _root_of_code(cell: Cell) -> str | None:
    code = text_of(cell).upper()
    match = _BRAZILIAN_CODE.fullmatch(code) or re.match(r"[$^.]?([A-Z]+)", code)
    return match[1] if match and not _ISIN.fullmatch(code) else None


def row_symbols(cells: pd.DataFrame) -> Column:
    """Return each row's symbol, else its root, else the root in its contract name."""
    symbols = map_cells(cells.symbol, symbol_in)
    if symbols.isna().all():
        symbols = map_cells(cells.root, symbol_in)
    if symbols.isna().all():
        symbols = map_cells(cells.contract, lambda cell: (name := parse_name(cell)) and name.root)
    return symbols


def underlying_of(symbols: Column) -> Column:
    return map_cells(symbols, roots.underlyings(distinct(symbols)).get)


def symbol_rows(symbols: Column, wanted: str | None, file_name: str) -> "pd.Series[bool]":
    """Flag the rows of the wanted underlying, or all of them if the file has only one."""
    underlyings = roots.underlyings(distinct(symbols))
    held = sorted(set(underlyings.values()))
    if wanted is None and len(held) > 1:
        raise InputError(
            f"{file_name} holds {len(held)} symbols: {listed(held)}. Choose one with --symbol."
        )
    if wanted is not None and held:
        names = [name for name in underlyings if roots.is_same(underlyings[name], wanted)]
        names = names or [name for name in underlyings if name == _without_share_class(wanted)]
        if not names:
            raise InputError(f"{file_name} holds {listed(held)}, not {wanted}. Correct --symbol.")
        if len(held) > 1:
            return symbols.isin(names)
    return pd.Series(True, index=symbols.index)


def chain_symbol(symbols: Column) -> str | None:
    """Name the chain: SPXW if that is all that the rows say, and SPX if they say both."""
    names = distinct(symbols)
    if len(names) > 1:
        return roots.underlyings(names)[names[0]]
    return str(names[0]) if names else None
