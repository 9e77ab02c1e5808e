"""Reading the user's own contracts."""

import datetime as dt
import math

import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.calendar import Exchange, schedule_of
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.products.book import read_book
from lovcli.products.registry import PRODUCTS
from tests.support import facts

HEADER = "expiry,type,strike,exercise,product,barrier,monitoring,lower,upper,quantity"
PLAIN = "expiry,type,strike,quantity\n2026-01-16,put,97.5,-20\n2026-02-20,call,1100,3\n"


@pytest.fixture
def read(save):
    def read(content, **chain):
        return read_book(save(content, "book.csv"), InputSettings(), Market(facts(**chain), 100.0))

    return read


def terms(book):
    return [
        (c.expiry.isoformat(), c.sign, c.strike, quantity)
        for c, quantity in zip(book.contracts, book.quantities, strict=True)
    ]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";").replace(".", ","),
        "Our book\n\n" + PLAIN.replace("-20\n", "-20\n,,,\n") + "End of report\n",
        'Expiration Date,Call/Put,STRIKE,Qty\n1/16/2026, P ,$97.50,-20\n2/20/2026,C,"1,100.00",3\n',
        "expiry;type;strike;position\n16.01.2026;Put;97,5;-20\n20.02.2026;Call;1.100,0;3\n",
    ],
)
def test_a_resaved_book_means_the_same(read, content):
    assert terms(read(content)) == [("2026-01-16", -1, 97.5, -20), ("2026-02-20", 1, 1100, 3)]


def test_a_table_is_read_like_a_file(read):
    columns = {"Expiration": pd.to_datetime(["2026-01-16", "2026-02-20"]), "Type": ["P", "C"]}
    table = pd.DataFrame(columns | {"Strike": [97.5, 1100], "qty": [-20, 3]})
    assert terms(read_book(table, InputSettings(), Market(facts(), 100.0))) == terms(read(PLAIN))


@pytest.mark.parametrize("exercise", ["american", "european"])
def test_a_vanilla_takes_the_chains_exercise_and_an_exotic_is_european(read, exercise):
    book = read(f"{HEADER}\n2026-01-16,put,100\n2026-01-16,put,100,,Asian\n", exercise=exercise)
    vanilla, asian = book.contracts
    assert (vanilla.american, type(asian)) == (exercise == "american", PRODUCTS["asian"])


def test_a_corridor_needs_no_type_or_strike_and_may_be_open_at_one_end(read):
    [contract] = read(f"{HEADER}\n2026-01-16,,,,range accrual,,,90,,\n").contracts
    assert (type(contract), contract.lower, contract.upper) == (
        PRODUCTS["range_accrual"],
        90,
        math.inf,
    )


def test_dates_past_the_known_holidays_are_warned_of_as_for_a_chain(read):
    known = schedule_of("XBOM").known_until
    within, past = (
        read(f"type,strike,expiry\nput,100,{day}\n", calendar="XBOM").warnings
        for day in (Exchange("XBOM").last_trading_day(known), known + dt.timedelta(weeks=30))
    )
    assert not within
    assert f"holidays are known until {known}" in " ".join(past)


def test_daily_monitoring_skips_weekends_and_holidays(read):
    row = "2025-12-01,call,100,,up-and-out,120,daily"
    [contract] = read(f"{HEADER}\n{row}\n", quote_date=dt.date(2025, 11, 25)).contracts
    assert [round(t * 365) for t in contract.closes] == [1, 3, 6]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2125-09-15,put,100", "expiry is '2125-09-15'"),
        ("soon,put,100", "expiry is 'soon'"),
        ("2026-01-16,,100", "type is missing"),
        ("2026-01-16,put,-5", "strike is '-5'"),
        ("2026-01-16,put,100,asian", "exercise is 'asian'"),
        ("2026-01-16,put,100,bermudan", "monitoring is missing"),
        ("2026-01-16,put,100,american,asian", "exercise .* Only vanillas"),
        ("2026-01-16,put,100,,rainbow", "product is 'rainbow'"),
        ("2026-01-16,put,100,,down_and_in", "barrier is missing"),
        ("2026-01-16,put,100,,,80", "barrier .* A vanilla has none"),
        ("2026-01-16,,,,range_accrual", "lower is missing"),
        ("2026-01-16,,,,corridor_variance,,,110,90", "upper .* above lower"),
        ("2026-01-16,put,100,,,,,,,many", "quantity is 'many'"),
    ],
)
def test_a_bad_row_is_named_by_its_line(read, row, message):
    with pytest.raises(InputError, match=f"line 4: {message}"):
        read(f"{HEADER}\n2026-01-16,put,100\n\n{row}\n")


def test_many_bad_rows_are_counted(read):
    with pytest.raises(InputError, match=r"line 11: .*\nand 15 more"):
        read(HEADER + "\n2026-01-16,put,0" * 25)


def test_a_book_with_no_rows_is_refused(read):
    with pytest.raises(InputError, match="found 0 contracts"):
        read(HEADER + "\n")
