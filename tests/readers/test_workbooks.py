"""Every kind of file, saved as a workbook, is read as its user sees it."""

import datetime as dt
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.books.table import read_table
from lovcli.readers.closes.history import read_history
from lovcli.readers.correlations import read_pairs
from lovcli.readers.dividends import read_dividends
from lovcli.readers.rates import read_rates
from tests.market.synthetic import TODAY, contracts, load, make_chain
from tests.support import facts

INPUT, LATER = InputSettings(), dt.date(2027, 3, 2)
CHAIN = make_chain()
DAYS = list(pd.bdate_range(end=TODAY, periods=30).date)
CLOSES = [100 + 0.25 * (n % 3) for n in range(30)]


def closes_of(path):
    closes = read_history(path, INPUT, facts(symbol="AAA", quote_date=TODAY)).closes
    return list(zip(closes["date"], closes["traded"], strict=True))


def book_of(path):
    cells = read_table(path, INPUT, False, {}).columns.cells
    return [(pd.Timestamp(expiry).date(), size) for expiry, size in cells.iloc[:, 2:].to_numpy()]


HISTORY = list(zip(DAYS, CLOSES, strict=True))
# For each kind: its rows, which end with a number that matters; its reader; and the right reading.
KINDS = {
    "chain": (
        [list(CHAIN), *CHAIN.to_numpy().tolist()],
        lambda path: (contracts(load(path).quotes), load(path).facts.quote_date),
        (contracts(CHAIN), TODAY),
    ),
    "book": (
        [["type", "strike", "expiry", "quantity"], ["call", 100, LATER, 45_000]],
        book_of,
        [(LATER, 45_000)],
    ),
    "history": ([["date", "close"], *HISTORY], closes_of, HISTORY),
    "foreign history": ([["Fecha", "Cierre"], *HISTORY], closes_of, HISTORY),
    "wide history": ([["date", "AAA"], *HISTORY], closes_of, HISTORY),
    "dividends": (
        [["ex_date", "amount"], [LATER, 0.5]],
        lambda path: [(cash.ex_date, cash.amount) for cash in read_dividends(path, INPUT)],
        [(LATER, 0.5)],
    ),
    "zero rates": (
        [["maturity", "rate"], [LATER, 0.04]],
        lambda path: [(point.years, point.rate) for point in read_rates(path, INPUT, TODAY)],
        [(1, 0.04)],
    ),
    "par yields": (
        [["Date", "1 Mo", "3 Mo"], [TODAY, 4, 4]],
        lambda path: [(point.as_of, point.years) for point in read_rates(path, INPUT, TODAY)][1:],
        [(TODAY, 0.25)],
    ),
    "correlations": (
        [["x", "y", "rho"], ["A", "B", 0.6]],
        lambda path: read_pairs(path, INPUT),
        {frozenset("AB"): 0.6},
    ),
}
each_kind = pytest.mark.parametrize(("rows", "read", "right"), KINDS.values(), ids=list(KINDS))


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    return book


def saved(book, **edits):
    """The workbook's bytes, with patterns in its XML replaced as another program would write it."""
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for part in old.namelist():
            xml = old.read(part).decode()
            for pattern, replacement in edits.values():
                xml = re.sub(pattern, replacement, xml)
            new.writestr(part, xml)
    return edited.getvalue()


def with_formula(rows, value, calculation):
    """The last cell is a formula, and `value` is saved as its result."""
    book = workbook([*rows[:-1], [*rows[-1][:-1], f"=1*{rows[-1][-1]}"]])
    result = r"</f><v ?/>|</f><v></v>", f"</f><v>{value}</v>"
    return saved(book, result=result, settings=('fullCalcOnLoad="1"', calculation))


@each_kind
def test_a_formula_counts_only_if_it_was_calculated(save, rows, read, right):
    value = rows[-1][-1]
    for calculation in "", 'fullCalcOnLoad="1"':
        assert read(save(with_formula(rows, value, calculation))) == right
    for placeholder in (0, 'fullCalcOnLoad="1"'), ("", ""), (value, 'calcOnSave="0"'):
        with pytest.raises(InputError, match=rf"no saved value in [A-H]{len(rows)}\. Open it"):
            read(save(with_formula(rows, *placeholder)))


def test_a_calculated_zero_is_a_zero(save):
    assert book_of(save(with_formula(KINDS["book"][0], 0, ""))) == [(LATER, 0)]


def test_an_uncalculated_column_of_a_chain_is_not_passed_over(save):
    table = CHAIN.assign(exercise='=LOWER("EUROPEAN")')
    with pytest.raises(InputError, match="no saved value in I2"):
        load(save(saved(workbook([list(table), *table.to_numpy().tolist()]))))


@each_kind
@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_not_read(save, rows, read, right, state):
    book = workbook(rows)
    old = book.create_sheet("Old", 0)
    for row in [*rows[0], "symbol"], [*rows[-1][:-1], 0.01, "AAA"]:
        old.append(row)
    old.sheet_state, book.active = state, 1
    assert read(save(saved(book))) == right


def test_a_table_on_a_hidden_sheet_alone_is_read_only_by_name(save):
    book = workbook(KINDS["chain"][0])
    book.create_sheet("Cover").append(["Read me"])
    book.active.sheet_state, book.active = "hidden", 1
    with pytest.raises(InputError, match="Unhide the one to read: Sheet"):
        load(path := save(saved(book)))
    assert contracts(load(path, input={"sheet": "Sheet"}).quotes) == contracts(CHAIN)


@each_kind
@pytest.mark.parametrize("as_serials", [True, False])
def test_days_are_counted_from_the_workbooks_own_origin(save, rows, read, right, as_serials):
    def written(cell):
        is_serial = as_serials and isinstance(cell, dt.date)
        return (cell - dt.date(1904, 1, 1)).days if is_serial else cell

    book = workbook([map(written, row) for row in rows])
    book.epoch = CALENDAR_MAC_1904
    assert read(save(saved(book))) == right
