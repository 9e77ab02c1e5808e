"""Read a file of cash dividends. A dividend left out would bias every price, so none is."""

import re
from pathlib import Path

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.dates import parse_date
from lovcli.market.settings import Dividend, InputSettings
from lovcli.readers.tables.cells import Cell, distinct, parse_flag, parse_number, text_of, word_of
from lovcli.readers.tables.columns import read_columns
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.workbook import refuse_unsaved_formulas

_HEADERS = {
    "ex_date": ["exdate", "exdividenddate", "exdivdate", "exeffdate", "exdividend", "date"],
    "amount": ["amount", "cashamount", "dividendamount", "dividend", "dividends", "div", "cash"],
    "symbol": ["symbol", "ticker"],
}
_SPECIAL = re.compile(
    r"\b(special|extra|extraordinary|one[- ]?(time|off)|sonder\w*|exceptionnel\w*)\b|^sc$", re.I
)


def read_dividends(path: Path, input: InputSettings) -> tuple[Dividend, ...]:
    """Read a table with the columns `ex_date` and `amount`, and sort it by date."""
    path = Path(path)
    input = input.for_another_file()
    columns = read_columns(path, input, _HEADERS, required=["ex_date", "amount"], by_gist=True)
    cells = columns.cells
    refuse_unsaved_formulas(cells.filter(regex="(?i)special|type"), path.name)
    if "symbol" in cells and len(symbols := distinct(cells.symbol)) > 1:
        raise InputError(f"{path.name} holds dividends of {listed(symbols)}. Keep one symbol's.")
    order = columns.date_order(distinct(cells.ex_date), input)
    mark = columns.decimal_mark(distinct(cells.amount), input)
    dividends: set[Dividend] = set()
    for line, date_cell, amount_cell in cells[["ex_date", "amount"]].itertuples():
        ex_date, amount = parse_date(date_cell, order), parse_number(amount_cell, mark)
        where = f"Line {line} of {path.name}"
        if ex_date is None or not amount >= 0:
            raise InputError(
                f"{where} has the ex-date '{text_of(date_cell)}' and the amount "
                f"'{text_of(amount_cell)}'. Write a date and the cash per share: 2026-02-09,0.26."
            )
        if amount == 0:  # a price history lists every day, most with no dividend
            continue
        dividend = Dividend(ex_date=ex_date, amount=amount, special=_is_special(cells.loc[line]))
        if dividend in dividends:
            raise InputError(f"{where} repeats a dividend. Remove it, or add the two amounts.")
        dividends.add(dividend)
    return tuple(sorted(dividends, key=lambda dividend: (dividend.ex_date, dividend.amount)))


def _is_special(row: "pd.Series[Cell] | pd.DataFrame") -> bool:
    """Whether another cell calls the dividend special, or says yes under a header that does."""
    return any(
        _SPECIAL.search(text_of(cell)) or ("special" in word_of(header) and parse_flag(cell))
        for header, cell in row.items()
        if header not in _HEADERS and word_of(header) not in ("name", "company", "companyname")
    )


def dividends_symbol(path: Path, input: InputSettings) -> str | None:
    """Return the symbol whose dividends the file holds, if it names one."""
    cells = read_columns(path, input.for_another_file(), _HEADERS, by_gist=True).cells
    named = map(text_of, distinct(cells["symbol"]) if "symbol" in cells else ())
    return next(filter(None, named), None)
