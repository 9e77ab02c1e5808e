"""Chains in several files or sheets, in coin, with forwards for a spot, or with codes for names."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.chain.load import list_chains
from lovcli.readers.vendors.names import parse_name, rows_among_codes
from tests.market.synthetic import CONTRACT, EXPIRIES, TODAY, contracts, load, make_chain, reasons
from tests.readers.test_layouts import assert_whole


def test_calls_and_puts_in_two_files_of_different_make(save, chain):
    calls, puts = (rows.drop(columns="type") for _, rows in chain.groupby("type"))
    puts.loc[7, "strike"] = None
    titled = "Symbol: ACME;As of: 2026-03-02\n" + puts.iloc[:, 3:].to_csv(sep=";", decimal=",")
    paths = [save(calls, "acme_calls.csv"), save(titled, "AcmePuts.txt")]
    read = load(paths)
    assert_whole(read, chain.drop(7))
    assert read.rejected[["part", "line"]].values.tolist() == [["AcmePuts.txt", 3]]
    assert list_chains(paths, InputSettings()) == [("ACME", TODAY)]


def test_files_of_other_days_or_symbols_are_not_merged(save, chain):
    calls = save(chain[chain.type == "call"], "a.csv")
    puts = chain[chain.type == "put"].drop(columns="quote_date")
    for text, message in [
        ("As of 2026-03-03 11:00\n" + puts.to_csv(), "2 dates"),
        (puts.assign(symbol="BETA").to_csv(), "2 symbols"),
    ]:
        with pytest.raises(InputError, match=message):
            load([calls, save(text, "b.csv")])


def test_names_that_the_prices_belie_are_refused(save, chain):
    parts = [rows.drop(columns="type") for _, rows in chain.groupby("type")]
    for paths in (
        [save(parts[0], "puts.csv"), save(parts[1], "calls.csv")],
        [save(parts[0], "puts.csv")],
    ):
        with pytest.raises(InputError, match="swapped"):
            load(paths)


def test_a_file_of_one_type_may_say_so_in_its_name(save, chain):
    puts = chain[chain.type == "put"]
    with pytest.raises(InputError, match="put calls or puts in its name"):
        load(save(puts.drop(columns="type")))
    assert_whole(load(save(puts.drop(columns="type"), "chain_puts.csv")), puts)


def test_a_file_an_expiry(save, chain):
    paths = [
        save(rows.drop(columns="expiry"), f"acme_{day:%Y%m%d}_saved_2026-03-02.csv")
        for day, rows in chain.groupby("expiry")
    ]
    read = load(paths)
    assert_whole(read, chain)
    assert sum("taken from its name" in warning for warning in read.warnings) == 3
    with pytest.raises(InputError, match="Drop --expiry"):
        load(paths, expiry=EXPIRIES[0])


@pytest.mark.parametrize("by", ["type", "expiry"])
@pytest.mark.parametrize("keeps_column", [True, False])
def test_sheets_that_complement_each_other(tmp_path, chain, by, keeps_column):
    with pd.ExcelWriter(path := tmp_path / "chain.xlsx") as book:
        for key, rows in chain.groupby(by):
            title = f"{key.title()}s" if by == "type" else f"{key:%d %b %Y}"
            (rows if keeps_column else rows.drop(columns=by)).to_excel(book, sheet_name=title)
    assert_whole(load(path), chain)


def test_the_expiry_flag_never_overrides_a_file(save, chain):
    with pytest.raises(InputError, match="--expiry is for a file that names none"):
        load(save(chain), expiry=EXPIRIES[0])


def in_coin(chain):
    return chain.assign(bid=chain.bid / chain.spot, ask=chain.ask / chain.spot)


def with_forwards(chain, rate):
    years = np.array([(day - TODAY).days / 365 for day in chain.expiry])
    forwards = chain.spot * np.exp(rate * years)
    return chain.drop(columns="spot").assign(underlying_price=forwards)


@pytest.mark.parametrize("spot", [150.0, 2200.0, 90_000.0])
def test_prices_in_coin_are_converted_with_a_note(save, spot):
    chain = make_chain("ETH", spot=spot, rate=0.1, american=False)
    read = load(save(in_coin(chain)))
    assert contracts(read.quotes) == contracts(chain)
    assert "units of the underlying" in read.warnings[0]
    by_forwards = load(save(with_forwards(in_coin(chain), 0.1)))
    assert by_forwards.quotes.ask.to_numpy() == pytest.approx(read.quotes.ask.to_numpy())
    assert load(save(chain)).warnings == ()


def test_small_prices_in_money_stay_as_they_are(save):
    chain = make_chain(vol=0.01, rate=0, moneyness=(0.995, 1, 1.005), expiries=EXPIRIES[:1])
    chain = chain.assign(bid=chain.bid + 0.001, ask=chain.ask + 0.004)
    assert load(save(chain)).quotes.ask.max() < 1


@pytest.mark.parametrize("types", [["call", "put"], ["put"]], ids=str)
def test_a_forward_is_never_taken_for_the_spot(save, types):
    chain = make_chain(rate=0.08, american=False)
    read = load(
        save(with_forwards(chain[chain.type.isin(types)], 0.08)), exercise="european", rate=0.08
    )
    assert read.facts.spot == pytest.approx(100, abs=0.02)
    assert "holds each expiry's forward" in read.warnings[0]


def test_a_spot_that_moved_between_expiries_is_still_the_spot(save, chain):
    read = load(save(chain.assign(spot=np.repeat([100.0, 100.1, 100.2], 14))))
    assert (read.facts.spot, read.facts.spot_source) == (100.1, "file")


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_codes_in_the_symbol_column(save, chain, form):
    codes = [f"ACME{'AM'[row.type == 'put']}{row.Index + 1}" for row in chain.itertuples()]
    path = save(getattr(chain.assign(symbol=codes), f"to_{form}")())
    assert_whole(load(path), chain)
    assert load(path, symbol="ACME4").rows_read == 42


def test_tickers_with_digits_are_not_codes(save, chain):
    stocks = pd.concat([chain.assign(symbol=f"ACM{letter}4") for letter in "ABCDE"])
    with pytest.raises(InputError, match="5 symbols"):
        load(save(stocks))


@pytest.mark.parametrize(
    ("wanted", "kept"),
    [
        ("7203", ["7203"]),
        ("petr4", ["PETR4", "PETRB930", "PETRN930"]),
        ("VALE3", ["6758", "7203", "PETR4", "PETRB930", "PETRN930", "VALEB700"]),
    ],
)
def test_a_ticker_among_labels_that_look_like_codes_spares_reading_the_others(wanted, kept):
    labels = pd.Series(["6758", "7203", "PETR4", "PETRB930", "PETRN930", "VALEB700"])
    assert list(labels[rows_among_codes(labels, wanted)]) == kept


def test_one_of_many_numbered_tickers_is_read_from_parquet(save, chain):
    stocks = pd.concat([chain.assign(symbol=str(number)) for number in range(7201, 7206)])
    assert load(save(stocks.to_parquet()), symbol="7203").rows_read == len(chain)


@pytest.mark.parametrize(
    "name",
    [
        "ACME2618R97.5",
        "ACME_061826P97.5",
        "ACME-18JUN26-97d5-P",
        "ACME-260618-97.5-P",
        "ACME-18JUN26-97.5-P-USDT",
        "OPTSTKACME18-06-2026PE97.50",
        "ACME18JUN26P97.5",
        "ACME Jun 18 2026 $97.50 Put",
        "ACME 06/18/2026 97.50 P",
        "ACME|20260618|97.50P",
    ],
)
def test_the_names_of_more_venues(name):
    assert parse_name(name) == ("ACME", dt.date(2026, 6, 18), "put", 97.5)


@pytest.mark.parametrize(
    "header",
    [
        "und_symbol,capture_ts,und_close,due_date,category,strike_px,best_bid_price,best_offer_px",
        "Stock Symbol,Effective Date,Stock Px,Option Exp Date,Kind,Option Strike,Top Bid,Top Ask",
    ],
)
def test_headers_are_understood_by_their_words(save, chain, header):
    decoys = chain.assign(bid_size=1, ask_iv=0.3, prev_bid=2, und_open=90, last_trade_price=3)
    read = load(save(decoys, header=[*header.split(","), *decoys.columns[8:]]))
    assert_whole(read, chain)
    assert read.facts.spot_source == "file"


def test_a_header_that_its_cells_belie_gives_way(save, chain):
    table = chain.rename(columns={"type": "side", "quote_date": "timestamp", "expiry": "maturity"})
    assert_whole(load(save(table.assign(type="option", date="closed", exp="weekly"))), chain)


def test_indian_digit_groups(save):
    chain = make_chain(spot=150_000.0)
    strikes = [f"1,{strike // 1000 - 100:.0f},{strike % 1000:06.2f}" for strike in chain.strike]
    assert contracts(load(save(chain.assign(strike=strikes))).quotes) == contracts(chain)


def test_parquet_with_null_view_struct_and_list_columns(tmp_path, chain):
    view = pa.string_view() if int(pa.__version__.split(".")[0]) > 20 else pa.string()  # writable
    columns = {name: pa.array(chain[name]) for name in ("quote_date", "spot", "expiry", "strike")}
    columns |= {
        "symbol": pa.nulls(len(chain)),
        "root": pa.array(chain.symbol.tolist(), view),
        "type": pa.array(chain.type.tolist(), view),
        "quote": pa.array(chain[["bid", "ask"]].to_dict("records")),
        "exchange": pa.array([[1, 2]] * len(chain)),
    }
    pq.write_table(pa.table(columns), path := tmp_path / "chain.parquet")
    assert_whole(load(path), chain)


def test_a_thin_chain_keeps_its_wide_quotes_unless_told_not_to(save, chain):
    thin = chain.assign(bid=chain.bid.where(chain.index % 2 == 0, (chain.bid * 0.6).round(2)))
    read = load(save(thin))
    assert contracts(read.quotes) == contracts(thin[CONTRACT])
    assert "thin, so 21 of the 42" in read.warnings[0]
    assert reasons(load(save(thin), filters={"max_spread": 0.25})) == {"wide": 21}


def test_a_column_called_time_is_weak_evidence_of_the_date(save, chain):
    traded = ["02/27/26", "15:59 ET", "02/26/26"] * 14
    table = chain.drop(columns="quote_date").assign(Time=traded).to_csv(index=False)
    assert_whole(load(save(table + "Downloaded as of 2026-03-02 08:10pm CST")), chain)
    stamped = save(chain.drop(columns="quote_date").assign(updated_at="2026-02-27T19:00:00Z"))
    assert load(stamped).facts.quote_time == dt.time(14)
    assert_whole(load(stamped, date=TODAY), chain)


def test_a_currency_is_no_style_and_a_price_no_settlement(save, chain):
    read = load(save(chain.assign(currency="EUR", settlement=[0] * 41 + [1])))
    assert (read.facts.exercise, read.quotes.t.nunique()) == ("american", 3)


def test_a_ticker_is_preferred_to_the_letters_of_codes(save, chain):
    codes = [f"ACM{chr(65 + row % 26)}Q{row % 9}" for row in chain.index]
    assert load(save(chain.assign(symbol=codes))).facts.symbol == "ACM"
    assert_whole(load(save(chain.assign(symbol=codes, underlying="ACME"))), chain)
