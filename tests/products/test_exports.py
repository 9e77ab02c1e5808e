"""Books as desks, brokers and spreadsheets write them. All are synthetic."""

import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.products.book import read_book
from tests.products.books import CALL, YEAR, history, read
from tests.support import facts

OPTION = CALL | {"expiry": YEAR}
DESK = """\
TradeID,Underlying,Product,Buy/Sell,Quantity,Multiplier,Notional,Vega Notional,Currency,Trade Date,\
Maturity,Call/Put,Strike,Barrier,Coupon,Autocall Levels,Observation Dates,Local Cap,Ref,Trade Price
T1,ACME,Listed Option,Buy,200,100,,,USD,2025-08-04,2025-12-19,Put,95,,,,,,,4.10
T2,ACME,Stock,Buy,7500,1,,,USD,2025-08-04,,,,,,,,,,92.1
T3,SPX,Variance Swap,Sell,,,,100000,USD,2025-07-18,2025-12-19,,19.5,,,,,,,
T4,ACME,Phoenix Autocall,Sell,,,5000000,,USD,2025-08-15,2026-02-17,,100%,60%,2.5%,100%;95%,\
2025-11-17;2026-02-17,,100.5,
T5,ACME,Barrier Reverse Convertible,Sell,,,2000000,,USD,2025-08-14,2026-08-14,,100%,70%,2.25%,,\
2026-02-13;2026-08-14,,,
T6,ACME/BETA,Worst-of Autocall,Sell,,,3000000,,USD,2025-08-19,2026-08-19,,100%,60%,4%,100%,,,,
T7,SPX,Cliquet,Sell,,,10000000,,USD,2025-08-19,2026-08-19,,,,,,2026-02-19;2026-08-19,2%,,
T8,VIX,Future,Buy,50,1000,,,USD,2025-08-11,2025-10-22,,,,,,,,,19.2
T9,SPX,Listed Option,Buy,20,100,,,USD,2025-08-04,2025-12-19,Put,95,,,,,,,1.5
"""
POSITIONS = {
    "symbols and margin": "Account,Symbol,Quantity,Last Price,Type\n"
    "X0, -ACME260116C100,-2,$7.70,Margin,\nX0, -ACME251017P95,3,$2.40,Margin,\n",
    "a total": '"Positions as of 2025/09/15","",""\n"Symbol","Qty (Quantity)","Cost Basis"\n'
    '"ACME 01/16/2026 100.00 C","-2","-$1,420.00"\n"ACME 10/17/2025 95.00 P","3","$630.00"\n'
    '"Account Total","--","-$790.00"\n',
    "trade prices": "Symbol,Type,Quantity,Exp Date,Strike Price,Call/Put,Trade Price\n"
    'ACME  260116C00100000,OPTION,-2,"Jan 16, 2026",100,Call,7.10\n'
    'ACME  251017P00095000,OPTION,3,"Oct 17, 2025",95,Put,-2.10\n',
}


@pytest.fixture
def read_file(save):
    days = pd.bdate_range("2025-07-01", "2025-09-12").date
    closes = history(days, 100 + np.sin(np.arange(len(days))))

    def read_file(content, symbol="ACME", **input):
        market = Market(facts(symbol=symbol, exercise="european"), 100.0, closes)
        path = save(content, "book") if isinstance(content, str) else content
        return read_book(path, InputSettings(**input), market)

    return read_file


def test_a_desks_export_is_read_on_each_underlying_and_the_rest_is_named(read_file):
    mapping = {"contract_columns": {"start_spot": "Ref"}}
    stock, index = (read_file(DESK, symbol, **mapping) for symbol in ("ACME", "SPX"))
    assert list(stock.cells["TradeID"]) == [f"T{n}" for n in range(1, 10)]
    assert stock.quantities == (20_000, 7500, 0, -5e6, -2e6, 0, 0, 0, 0)
    assert stock.contracts[3].autocall_level == pytest.approx((100.5, 95.475))
    assert "SPX (line 4, 8, 10); ACME/BETA (line 7); VIX (line 9)" in stock.warnings[0]
    assert list(index.other_underlyings) == [0, 1, 3, 4, 5]
    sizes = (0, 0, -1e4 * 100_000 / 39, 0, 0, 0, -1e7, 50_000, 2000)
    assert index.quantities == pytest.approx(sizes)
    assert "2,564.1 a point of variance" in index.terms[2]
    assert index.contracts[7].trade_price == 19.2
    assert index.terms[8].endswith("expiring 2025-12-19 at the open.")
    assert "are not used: Ref." in read_file(DESK).warnings[1]
    with pytest.raises(InputError, match="This run is of BETA"):
        read_file(DESK, "BETA")


@pytest.mark.parametrize("name", POSITIONS)
def test_a_brokers_positions_are_read_with_a_warning_of_the_multiplier(read_file, name):
    book = read_file(POSITIONS[name])
    assert [(c.sign, c.strike) for c in book.contracts] == [(1, 100), (-1, 95)]
    assert book.quantities == (-2, 3)
    assert "No multiplier" in book.warnings[-1]


def test_a_multiplier_and_shares_among_the_options(read_file):
    book = read_file("Symbol,Quantity,Mult\nACME 16JAN26 100 C,-2,100\nACME,50,1\n")
    assert book.quantities == (-200, 50)
    assert book.terms[1] == "Long 50 stock."


def test_buy_and_sell_under_any_header_give_the_side():
    rows = [CALL | {"quantity": 50, "action": action} for action in ("SELL", "Buy to Open")]
    assert read(*rows).quantities == (-50, 50)
    assert read(*rows, input={"ignored_columns": ["action"]}).quantities == (50, 50)
    assert read(CALL | {"quantity": -50, "action": "SELL"}).quantities == (-50,)


@pytest.mark.parametrize(
    "cell", [2, "2.5%", "(1,000)", "$7.70", "2.5x", "2026-01-16", "16 Jan 2026", "1;2", "american"]
)
def test_an_unused_column_that_could_be_a_term_draws_one_warning_unless_listed(cell):
    rows = [CALL | {"Non Call": cell, "Cap Multiple": 3, "Desk": "EQD1"}] * 3
    [warning] = read(*rows).warnings
    assert "not used: Non Call, Cap Multiple." in warning
    assert not read(*rows, input={"ignored_columns": "non_call, Cap Multiple"}).warnings


@pytest.mark.parametrize(
    ("header", "cell"),
    [("Coupon Memory", "Y"), ("Barrier Observation", "Daily"), ("Structure", "BRC")],
)
def test_an_unused_column_of_words_draws_it_even_beside_a_term_with_such_words(header, cell):
    note = {"product": "autocall", "monitoring": "quarterly", "coupon": "2%", "barrier": "70%"}
    [warning] = read(note | {header: cell}).warnings
    assert f"not used: {header}." in warning


@pytest.mark.parametrize(
    ("header", "usual", "odd", "remedy"),
    [
        ("Status", "Live", "CANCELLED", "says CANCELLED, but every row is priced as held"),
        ("State", "Open", "Unwound", "Delete the rows that are not"),
        ("Direction", "Fixed", "Pay", "says Pay, which does not set a sign. Give each row a side"),
    ],
)
def test_words_that_would_change_the_total_draw_a_warning(header, usual, odd, remedy):
    rows = [CALL | {header: usual}, CALL | {header: odd}]
    [warning] = read(*rows).warnings
    assert f"the column '{header}' " in warning
    assert remedy in warning
    assert not read(rows[0], rows[0]).warnings
    assert not read(*rows, input={"ignored_columns": header}).warnings


def test_pay_or_receive_is_in_no_doubt_beside_a_side():
    assert not read(CALL | {"side": "buy", "Premium": "Pay"}).warnings


@pytest.mark.parametrize(
    "more",
    [
        {"participation": "100%"},
        {"annualisation": 252},
        {"vol_cap": 0},
        {"Target Price": 120},
    ],
)
def test_a_column_that_does_not_bear_on_a_row_leaves_it_as_it_is(more):
    note = {"product": "autocall", "monitoring": "quarterly", "coupon": "2%"}
    assert read(note | more, CALL | more).contracts == read(note, CALL).contracts


def test_a_column_named_note_is_never_taken_for_a_term():
    assert "not used: note_product." in read(CALL | {"note_product": "Asian"}).warnings[0]


def test_a_size_of_nothing_is_not_one_in_silence():
    assert read(CALL | {"notional": 0}, CALL | {"notional": 0, "quantity": 3}).quantities == (0, 3)
    assert "taken as 1" in read(CALL | {"quantity": "-"}).warnings[0]


def test_a_quote_of_another_underlying_is_refused():
    quote = CALL | {"bid": 14, "ask": 15}
    with pytest.raises(InputError, match="row 1: This run is of SYNTHETIC"):
        read(quote, quote | {"underlying": "AMZN"}, quoted=True)


def test_a_listed_column_is_not_read_though_it_bears_a_terms_name(read_file):
    text = "expiry,type,strike,quantity,notional,Lots\n2026-01-16,put,95,2,19000,7\n"
    assert read_file(text, ignored_columns=["notional"]).quantities == (2,)
    book = read_file(text, ignored_columns=["notional"], contract_columns={"quantity": "Lots"})
    assert book.quantities == (7,)
    assert "not used: quantity." in book.warnings[0]
    with pytest.raises(InputError, match=r"contract_columns\.lots: a book has no such term"):
        read_file(text, contract_columns={"lots": "Lots"})


def test_a_header_that_says_percent_is_heeded_or_asked_about(read_file):
    text = "product,expiry,monitoring,Barrier (%),Coupon %\nautocall,2026-09-15,monthly,70,{}\n"
    meant = {"product": "autocall", "monitoring": "monthly"}
    signed = read(meant | {"barrier": "70%", "coupon": "2.5%"})
    for book in read_file(text.format(2.5)), read(meant | {"Barrier (%)": 70, "Coupon %": 2.5}):
        assert (book.terms, book.warnings) == (signed.terms, ())
    assert "write 0.8%" in read_file(text.format(0.8)).warnings[0]
    assert read_file(text.format("0.8%")).contracts[0].coupon == 0.008


def test_an_earlier_outputs_own_columns_draw_no_warning():
    assert not read(CALL | {"lov_price": 1, "delta_std_error": 0, "value": 1}).warnings


def test_a_monthly_index_contract_settles_at_the_open(read_file):
    text = "contract,settlement\nSPX   260320C00100000\nSPXW  260320C00100000\n"
    morning, evening, told = read_file(text + "SPX   260320C00100000,PM\n", "SPX").contracts
    assert evening.t - morning.t == pytest.approx(6.5 / 24 / 365)
    assert told == evening
    unsure = read_file("underlying,expiry,type,strike\nSPX,2026-03-20,call,100\n", "SPX")
    assert unsure.contracts == (evening,)
    assert "Say which under settlement" in unsure.warnings[0]


@pytest.mark.parametrize("field", ["quantity", "strike", "product", "barrier"])
@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#N/A Field Not Applicable"])
def test_a_spreadsheets_error_in_a_term_is_named(field, error):
    with pytest.raises(InputError, match=f"row 0: {field} is '{error}'"):
        read(CALL | {"product": "lookback", field: error})


def test_the_levels_of_json_above_a_contract_count_or_are_refused(read_file):
    legs = {"trades": [{"quantity": -10, "legs": [OPTION | {"quantity": 1}] * 2}]}
    with pytest.raises(InputError, match="quantity both for a contract and for the trade"):
        read_file(json.dumps(legs))
    five = [OPTION | {"product": "vanilla", "quantity": 5}]
    assert read_file(json.dumps({"bought": five, "sold": five})).quantities == (5, -5)
    assert "Asian" in read_file(json.dumps({"asian": [OPTION]})).terms[0]
    assert "(group key)" in read_file(json.dumps({"kept": five, "lent": five})).warnings[0]
    dated = {"product": "asian", "observation_dates": ["2026-01-16", YEAR]}
    for book in ([OPTION | dated], dated | {"legs": [OPTION]}, OPTION | dated):
        [asian] = read_file(json.dumps(book)).contracts
        assert len(asian.closes) == 2


@pytest.mark.parametrize("field", ["start_spot", "running_average"])
def test_a_past_given_as_a_ratio_draws_a_warning(field):
    row = CALL | {"product": "asian", "strike": "100%", "start_date": "2025-06-02"}
    row |= {"start_spot": 100, "running_average": 102}
    assert not read(row).warnings
    assert f"{field} is 1.02 on a spot of 100" in read(row | {field: 1.02}).warnings[0]


def test_a_year_of_two_digits_that_could_come_first_is_asked_about(read_file):
    text = "expiry,type,strike\n26/06/18,call,100\n"
    with pytest.raises(InputError, match="date_order=year_first or day_first"):
        read_file(text)
    assert read_file(text, date_order="year_first").contracts[0].expiry == dt.date(2026, 6, 18)
    assert read_file(text, date_order="day_first").contracts[0].status == "expired"
    assert read_file(text.replace("26/06/18", "18/06/26")).contracts[0].expiry.year == 2026


def test_a_touch_does_not_change_its_side_as_the_spot_passes_it():
    row = {"product": "one_touch", "barrier": 110, "barrier_hit": "no", "start_date": "2025-06-02"}
    with pytest.raises(InputError, match="may have crossed it"):
        read(row, spot=111.0)
    for remedy in ({"start_spot": 100}, {"barrier": None, "upper": 110}):
        assert read(row | remedy, spot=111.0).contracts[0].status == "knocked_in"


def test_a_quote_is_read_in_its_unit():
    option = CALL | {"bid": "0.936%", "ask": "0.965%"}
    assert read(option, spot=1000.0, quoted=True).quotes[0] == pytest.approx((9.36, 9.65))
    note = {"product": "autocallable", "monitoring": "monthly", "coupon": "1%"}
    with pytest.raises(InputError, match=r"write 99\.5%"):
        read(note | {"bid": 99.5, "ask": 99.9}, quoted=True)
    mended = read(note | {"bid": "99.5%", "ask": "99.9%"}, quoted=True)
    assert mended.quotes[0] == pytest.approx((0.995, 0.999))


@pytest.mark.parametrize(
    ("row", "field", "meant"),
    [
        (CALL | {"strike": 1.1}, "strike", 6600),
        (CALL | {"strike": 110}, "strike", 6600),
        ({"product": "variance_swap", "strike": 30}, "strike", 0.3),
        ({"product": "cliquet", "monitoring": "monthly", "local_cap": 2}, "local_cap", 0.02),
        ({"product": "autocallable", "monitoring": "monthly", "coupon": 2.5}, "coupon", 0.025),
        (CALL | {"strike": 6000, "participation": 80}, "participation", 0.8),
    ],
)
def test_what_a_message_says_to_write_gives_the_trade_that_was_meant(row, field, meant):
    try:
        [message] = read(row, spot=6000.0).warnings
    except InputError as refusal:
        message = str(refusal)
    written = message.rpartition("write ")[2].rstrip(".")
    mended, right = (read(row | {field: cell}, spot=6000.0) for cell in (written, meant))
    for name, term in vars(mended.contracts[0]).items():
        expected = getattr(right.contracts[0], name)
        assert term == (pytest.approx(expected) if isinstance(term, float) else expected)
    assert (mended.quantities, mended.warnings) == (right.quantities, ())


class Share(float):
    """To be written as a percentage."""


def random_rows(rng):
    for _ in range(12):
        expiry = dt.date(2026, int(rng.integers(3, 13)), int(rng.integers(1, 29)))
        share, size = Share(rng.integers(160, 240) / 200), int(rng.integers(1, 9)) * 1000
        dates = [dt.date(2025, 12, 15), expiry]
        note = {"product": "autocallable", "observation_dates": dates, "notional": -size}
        note |= {"autocall_level": [share, Share(0.9)], "coupon": Share(0.025), "barrier": 61.25}
        kinds = [
            CALL | {"strike": share, "quantity": size, "participation": Share(1)},
            CALL | {"product": "DO", "barrier": Share(0.75), "rebate": Share(0.02), "quantity": 1},
            {"product": "variance_swap", "strike": Share(0.195), "vega_notional": size},
            note,
        ]
        yield kinds[rng.integers(4)] | {"expiry": expiry}


def as_text(cell):
    if isinstance(cell, list):
        return ";".join(map(as_text, cell))
    return f"{100 * cell:g}%" if isinstance(cell, Share) else str(cell)


def as_json(cell):
    if isinstance(cell, list):
        return list(map(as_json, cell))
    return as_text(cell) if isinstance(cell, Share | dt.date) else cell


@pytest.mark.parametrize("seed", range(4))
def test_csv_a_workbook_and_json_give_the_same_positions(read_file, tmp_path, seed):
    rows = list(random_rows(np.random.default_rng(seed)))
    table = pd.DataFrame([{name: as_text(cell) for name, cell in row.items()} for row in rows])
    workbook = openpyxl.Workbook()
    workbook.active.append(list(table))
    for line, row in enumerate(rows, start=2):
        for name, value in row.items():
            cell = workbook.active.cell(line, list(table).index(name) + 1)
            cell.value = as_text(value) if isinstance(value, list) else value
            if isinstance(value, Share):
                cell.number_format = "0.0%"
    workbook.save(tmp_path / "book.xlsx")
    records = [{name: as_json(cell) for name, cell in row.items()} for row in rows]
    expected = read_file(table.to_csv(index=False))
    for other in (tmp_path / "book.xlsx", json.dumps(records)):
        book = read_file(other)
        assert (book.contracts, book.quantities) == (expected.contracts, expected.quantities)
        assert book.terms == expected.terms


def test_a_blank_among_quantities_is_named(read_file):
    text = "expiry,type,strike,quantity\n2026-01-16,put,95,{}\n2026-01-16,put,90,\n"
    book = read_file(text.format(-1500))
    assert book.quantities == (-1500, 1)
    assert "quantity is blank on line 3" in book.warnings[0]
    assert not read_file(text.format("")).warnings


@pytest.mark.parametrize(
    "rows",
    [
        [{"Ccy": "USD"}, {"Ccy": "EUR"}],
        [{"Currency": "JPY"}, {"Currency": "JPY"}],
        [{"notional": "€1,000,000"}],
        [{"Notional (GBP)": 1000}],
    ],
)
def test_a_row_in_another_currency_than_its_runs_is_refused(rows):
    with pytest.raises(InputError, match="is priced in USD, and no amount is converted"):
        read(*(CALL | row for row in rows))


def test_the_runs_own_currency_and_an_ignored_column_pass():
    assert not read(CALL | {"Ccy": "USD"}, CALL | {"Ccy": "usd"}).warnings
    assert not read(CALL | {"Booked": "EUR"}, input={"ignored_columns": ["Booked"]}).warnings
