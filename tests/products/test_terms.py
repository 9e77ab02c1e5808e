"""No term is ever ignored, and no row is ever lost."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.calendar import Exchange
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.products.book import read_book
from lovcli.readers.books.schedule import monitored_dates
from lovcli.readers.dividends import read_dividends
from tests.products.books import CALL, history, price, read
from tests.support import QUOTE_DATE, facts

SEASONED = {"start_date": "2025-09-08"}
WEEK = pd.bdate_range("2025-09-08", "2025-09-12").date
KNOCK_OUT = CALL | {"product": "up_and_out", "barrier": 120}


@pytest.fixture
def read_file(save):
    def read_file(content, **input):
        return read_book(save(content, "book.csv"), InputSettings(**input), Market(facts(), 100.0))

    return read_file


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (CALL | {"rebate": 5}, "rebate is '5'. A vanilla has none"),
        (CALL | {"lower_barrier": 80, "upper_barrier": 130}, "lower is '80'. A vanilla has none"),
        (CALL | {"monitoring": "daily"}, "monitoring is 'daily'"),
        (
            CALL | {"product": "asian", "running_average": 130},
            "running_average .* check start_date",
        ),
        (CALL | {"product": "lookback", "running_min": 80}, "running_min .* no use"),
        (CALL | {"product": "range_accrual", "lower": 90}, "strike is '100'"),
        (CALL | {"start_date": "2026-01-15"}, "strike .* as 100%"),
        (CALL | {"start_date": "2027-01-15"}, "before the expiry"),
        (CALL | {"payment_date": "2026-01-15"}, "on or after the expiry"),
        (CALL | {"payment_date": "2027-01-15", "exercise": "american"}, "pays at once"),
        (CALL | {"expiry": "2025-09-12", "payment_date": "2025-09-17"}, "expired but not paid"),
        (CALL | {"side": "sell", "quantity": -3}, "must be positive"),
        (CALL | {"side": "both"}, "Give buy or sell"),
        (CALL | {"underlying": "AMZN"}, "This run is of SYNTHETIC"),
        (CALL | {"contract": "AMZN260915C00100000"}, "This run is of SYNTHETIC"),
        (CALL | {"contract": "SYNTHETIC260915C00105000"}, "strike .* says otherwise"),
        (KNOCK_OUT | SEASONED, "has a past. Give barrier_hit, or --history"),
        (
            KNOCK_OUT | {"product": "UI", "rebate": 1, "rebate_at": "hit"},
            "knock-in pays its rebate at expiry",
        ),
        (CALL | SEASONED | {"strike": "105%"}, "Give start_spot, or --history"),
        ({"product": "variance_swap", "strike": 30}, "Give a fraction, 0.3, or write 30%"),
        ({"product": "cliquet", "local_cap": 0.02}, "monitoring is missing"),
    ],
)
def test_a_term_that_cannot_be_honoured_is_refused(row, message):
    with pytest.raises(InputError, match=message):
        read(row)


@pytest.mark.parametrize(
    ("header", "term"),
    [
        ("barier", "barrier"),
        ("excercise", "exercise"),
        ("structure", "product"),
        ("Barrier Type", "product"),
    ],
)
def test_a_column_that_is_surely_a_term_is_refused_and_both_remedies_work(header, term):
    value = {"barrier": 120, "exercise": "american", "product": "UO"}[term]
    others = CALL if term == "exercise" else {k: v for k, v in KNOCK_OUT.items() if k != term}
    with pytest.raises(InputError, match=f"'{header}' looks like the term {term},"):
        read(others | {header: value})
    mapped = read(others | {header: value}, input={"contract_columns": {term: header}})
    assert mapped.contracts == read(others | {term: value}).contracts
    ignored = read(CALL | {header: value, "trader": "x"}, input={"ignored_columns": header})
    assert (ignored.unused_columns, ignored.warnings) == ((header, "trader"), ())


def test_sizes_are_signed_and_scaled():
    rows = [
        {"side": "sell", "quantity": 2, "multiplier": 100},
        {"side": "Long"},
        {"quantity": "(10)"},
        {"quantity": "10-"},
    ]
    assert read(*(CALL | row for row in rows)).quantities == (-200, 1, -10, -10)


def test_a_name_alone_or_a_side_that_is_a_type_gives_the_option(read_file):
    for content in (
        "contract\nSYNTHETIC260116P00097500\n",
        "expiry,side,strike\n2026-01-16,put,97.5\n",
    ):
        [option] = read_file(content).contracts
        assert (option.expiry, option.sign, option.strike) == (dt.date(2026, 1, 16), -1, 97.5)


def test_a_level_that_looks_like_a_multiple_draws_a_warning():
    assert "write 110%" in read(CALL | {"strike": 1.1}).warnings[0]


def test_periods_count_back_from_the_expiry_and_move_on_to_a_trading_day():
    dates = monitored_dates("monthly", QUOTE_DATE, dt.date(2026, 3, 25), Exchange())
    assert [f"{day:%m-%d}" for day in dates] == [
        "09-25",
        "10-27",
        "11-25",
        "12-26",
        "01-26",
        "02-25",
        "03-25",
    ]


def test_the_past_comes_from_the_history_or_from_a_column():
    closes, daily = (
        history(WEEK, [100, 110, 125, 104, 101]),
        KNOCK_OUT | SEASONED | {"monitoring": "daily"},
    )
    rows = [
        daily,
        daily | {"barrier": 126},
        daily | {"product": "UI"},
    ]
    [stated] = read(daily | {"barrier_hit": "no", "start_spot": 100}).contracts
    statuses = [contract.status for contract in read(*rows, closes=closes).contracts]
    assert [stated.status, *statuses] == ["live", "knocked_out", "live", "knocked_in"]
    with pytest.raises(InputError, match="no close for 2025-09-10"):
        read(daily, closes=closes.drop(2))
    with pytest.raises(InputError, match="far from the spot"):
        read(daily, closes=history(WEEK, [50, 51, 50, 51, 50]))


def test_contracts_that_have_ended_have_a_status_and_what_is_left_to_pay():
    today, out = {"expiry": QUOTE_DATE}, KNOCK_OUT | {"barrier": 95, "rebate": 2}
    book = read(
        CALL | {"expiry": "2025-09-12"},
        CALL | today | {"strike": 90},
        CALL | today | SEASONED | {"product": "asian", "running_average": 104},
        out,
        out | {"barrier_hit": "yes"},
        out | {"barrier_hit": "yes", "rebate_at": "expiry"},
    )
    assert [c.status for c in book.contracts] == [
        "expired",
        *["expires_today"] * 2,
        *["knocked_out"] * 3,
    ]
    assert list(price(book, paths=64)["lov_price"]) == pytest.approx(
        [0, 10, 4, 2, 0, 1.90246], abs=1e-4
    )


def test_no_row_vanishes(read_file):
    rows = [
        "id,expiry,type,strike,note,note",
        "#101,2026-01-16,put,95,a,b",
        "#N/A,2026-01-16,put,96",
        "Total,,,191",
        "End of report",
    ]
    book = read_file("\n".join(rows))
    assert [contract.strike for contract in book.contracts] == [95, 96]
    assert list(book.cells.iloc[0][["note", "note_2"]]) == ["a", "b"]
    assert "line 5, 4: It is a total or a remark" in book.warnings[0]


@pytest.mark.parametrize("row", ["2026-02-09,", ",0.26", "Feb 9 2026,", ",$0.26"])
def test_half_a_dividend_is_an_error(save, row):
    with pytest.raises(InputError, match="Line 3"):
        read_dividends(save(f"ex_date,amount\n2025-11-10,0.26\n{row}\n"), InputSettings())


def test_a_formula_with_no_saved_value_is_named(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["expiry", "type", "strike", "quantity"], ["2026-01-16", "put", 95, "=2*5"]):
        workbook.active.append(row)
    workbook.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="no saved value in D2"):
        read_book(tmp_path / "book.xlsx", InputSettings(), Market(facts(), 100.0))


def test_each_file_has_its_own_format(read_file):
    [option] = read_file(
        "expiry,type,strike\n01/16/2026,put,232.500\n", decimal="comma", date_order="day_first"
    ).contracts
    assert (option.strike, option.expiry) == (232.5, dt.date(2026, 1, 16))


def test_a_huge_book_is_refused_before_it_is_all_read(read_file):
    unreadable_end = '"2026-01-16,put\n1,2\n3,4\n'
    with pytest.raises(InputError, match="over 100,000 contracts"):
        read_file("expiry,type,strike\n" + "2026-01-16,put,95\n" * 101_000 + unreadable_end)
