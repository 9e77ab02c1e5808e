"""The kinds of layout that vendors use, each written here from one synthetic chain."""

import datetime as dt

import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.chain.load import list_chains
from tests.market.synthetic import (
    CONTRACT,
    TODAY,
    contracts,
    load,
    make_chain,
    occ_name,
    occ_names,
    reasons,
    side_by_side,
)

TUESDAY = dt.date(2026, 3, 3)


def assert_whole(read, chain):
    assert contracts(read.quotes) == contracts(chain)
    assert (read.facts.symbol, read.facts.quote_date) == ("ACME", TODAY)
    assert read.facts.spot == pytest.approx(100, abs=0.2)


@pytest.mark.parametrize(
    "header",
    [
        "underlying_symbol,quotedate,underlying_last,expiration,cp_flag,strike_price,best_bid,offer",
        "Ticker,As Of,Spot Price ($),Expiration Date,Call/Put,Strike (USD),Bid Price,Ask Price",
        "ticker,date,underlying_asset.price,details.expiry,details.type,details.strike,"
        "last_quote.bid,last_quote.ask",
        "act_symbol,tradeDate,stkPx,expirDate,right,K,PX_BID,PX_ASK",
    ],
)
def test_synonyms(save, chain, header):
    assert_whole(load(save(chain, header=header.split(","))), chain)


def test_a_missing_column_names_the_setting_that_mends_it(save, chain):
    path = save(chain.rename(columns={"bid": "Achat"}))
    with pytest.raises(InputError, match=r"no column for bid.*Achat.*input\.columns\.bid"):
        load(path)
    assert_whole(load(path, input={"columns": {"bid": "achat"}}), chain)
    with pytest.raises(InputError, match=r"input\.columns\.spot names the header Kurs"):
        load(path, input={"columns": {"bid": "achat", "spot": "Kurs"}})


@pytest.mark.parametrize("column", ["expiry", "type", "strike", "ask"])
def test_each_needed_column_is_asked_for(save, chain, column):
    with pytest.raises(InputError, match=f"no column for {column}"):
        load(save(chain.drop(columns=column)))


def test_two_bid_columns_are_not_guessed_between(save, chain):
    with pytest.raises(InputError, match="2 columns for bid"):
        load(save(pd.concat([chain, chain[["bid", "ask"]] * 2], axis=1)))


@pytest.mark.parametrize("puts_first", [False, True])
@pytest.mark.parametrize(
    "form", ["{price}", "{type} {price}", "[{type[0]}_{price}]", "{price}_{type}"]
)
def test_calls_beside_puts(save, chain, form, puts_first):
    types = ["put", "call"] if puts_first else ["call", "put"]
    prices = [(price, type) for type in types for price in ("bid", "ask")]
    shared = ["symbol", "quote_date", "expiry", "strike"]
    table = side_by_side(chain)[shared + [f"{price}_{type}" for price, type in prices]]
    header = shared + [form.format(price=price, type=type) for price, type in prices]
    read = load(save(table, header=header))
    assert_whole(read, chain)
    assert read.facts.spot_source == "parity"


def test_types_that_the_prices_belie_are_refused(save, chain):
    with pytest.raises(InputError, match="swapped"):
        load(save(chain.assign(type=chain.type.map({"call": "put", "put": "call"}))))


def test_stacked_blocks_under_titles(save, chain):
    lines = ["Symbol,Last,Bid,Ask", "ACME,100.1,100,100.2", "As of,2 March 2026"]
    for (expiry, type), block in chain.groupby(["expiry", "type"]):
        lines += [f"{type.title()}s for {expiry:%B %d %Y}", block[CONTRACT[2:]].to_csv(index=False)]
    read = load(save("\n".join([*lines, "Synthetic. Not advice."])))
    assert_whole(read, chain)
    assert (read.facts.spot, read.rows_read) == (100.1, len(chain))


def test_cboe_download(save, chain):
    lines = [
        '"Acme, Inc.",Last: 100.05,Change:  1.01',
        '"Date: March 2, 2026 at 8:30 PM EST",Bid: 99,Ask: 101',
        "Expiration Date,Calls,Last Sale,Bid,Ask,Strike,Puts,Last Sale,Bid,Ask",
    ]
    for row in side_by_side(chain).itertuples():
        for root, extra in ("ACME", 0), ("ACME1", 1):
            call, put = (occ_name(root, row.expiry, type, row.strike) for type in "CP")
            lines.append(
                f"{row.expiry:%a %b %d %Y},{call},9,{row.bid_call + extra},{row.ask_call + extra},"
                f"{row.strike},{put},9,{row.bid_put},{row.ask_put}"
            )
    read = load(save("\n".join(lines)))
    assert_whole(read, chain)
    assert (read.facts.spot, reasons(read)) == (100.05, {"adjusted": len(chain)})


def test_thinkorswim_blocks_keep_their_series_apart(save):
    wide = side_by_side(make_chain("SPX", american=False, expiries=[dt.date(2026, 3, 20)]))
    table = wide[["bid_call", "ask_call", "expiry", "strike", "bid_put", "ask_put"]]
    block = table.to_csv(index=False, header=["BID", "ASK", "Exp", "Strike", "BID", "ASK"])
    lines = ["Stock quote and option quote for SPX on 3/2/26 18:30:11", "UNDERLYING"]
    lines += ["LAST,LX,BID,ASK,Ex Div.Date", "100.02,P,99,101,1/15/26"]
    for series in "100", "100 (Weeklys)", "25/100":
        lines += [f"20 MAR 26  (18)  {series}", block]
    read = load(save("\n".join(lines)))
    assert (read.facts.symbol, read.facts.spot, reasons(read)) == ("SPX", 100.02, {"adjusted": 14})
    assert list(read.quotes.t.unique() * 365) == pytest.approx([18 - 6.5 / 24, 18])


def test_values_written_once_for_a_group(save, chain):
    merged = chain.copy()
    for column in "symbol", "quote_date", "expiry", "type":
        merged[column] = chain[column].mask(chain[column] == chain[column].shift())
    assert_whole(load(save(merged)), chain)


def test_a_lone_gap_is_not_filled_from_above(save, chain):
    chain.loc[14, "expiry"] = None
    assert reasons(load(save(chain))) == {"unreadable": 1}


def test_names_alone_give_the_contract(save, chain):
    table = chain[["quote_date", "bid", "ask"]].assign(ticker=occ_names(chain))
    assert_whole(load(save(table)), chain)


def test_a_name_in_an_unknown_form_still_gives_the_symbol(save, chain):
    names = [f"ACME|{row.expiry:%Y%m%d}|{row.strike}{row.type[0]}" for row in chain.itertuples()]
    assert_whole(load(save(chain.assign(symbol=names))), chain)


def test_the_date_flag_settles_the_order_of_the_date_it_names(save, chain):
    path = save(chain.assign(quote_date="02/03/2026"))
    with pytest.raises(InputError, match="day first or month first"):
        load(path)
    assert_whole(load(path, date=TODAY), chain)


def test_a_trade_date_that_differs_by_contract_is_not_the_quote_date(save, chain):
    traded = [TODAY - dt.timedelta(weeks=row % 4) for row in chain.index]
    path = save(chain.drop(columns="quote_date").assign(trade_date=traded, symbol=occ_names(chain)))
    assert_whole(load(path), chain)
    assert_whole(load(path, date=TODAY), chain)


@pytest.mark.parametrize("header", ["quote_date", "trade_date", "timestamp"])
@pytest.mark.parametrize("time", ["", " 15:30"])
@pytest.mark.parametrize("dropped", [[], ["spot"]])
def test_days_whose_strikes_move_with_the_spot_stay_apart(save, header, time, dropped):
    spots = {TODAY + dt.timedelta(n): spot for n, spot in enumerate([100.0, 101.0, 99.5])}
    table = pd.concat(make_chain(today=day, spot=spot) for day, spot in spots.items())
    table[header] = table.pop("quote_date").astype(str) + time
    path = save(table.drop(columns=dropped))
    assert list_chains(path, InputSettings()) == [("ACME", day) for day in spots]
    assert load(path, date=max(spots)).facts.spot == pytest.approx(99.5, abs=0.3)


def test_a_few_stale_stamps_with_their_own_spots_make_no_other_day(save, chain):
    stale = chain.index % 10 == 0
    stamps = [f"{TODAY - dt.timedelta(3 * int(is_old))} 15:30" for is_old in stale]
    table = chain.drop(columns="quote_date").assign(time=stamps, spot=100 + 0.1 * stale)
    assert_whole(load(save(table)), chain)


def test_names_settle_an_unclear_type_and_date_order(save):
    chain = make_chain(expiries=[dt.date(2026, 4, 10), dt.date(2026, 5, 8)])
    dates = {name: [f"{day:%d/%m/%Y}" for day in chain[name]] for name in ("quote_date", "expiry")}
    with pytest.raises(InputError, match=r"day first or month first.*input\.date_order"):
        load(save(chain.assign(**dates)))
    assert_whole(load(save(chain.assign(**dates)), input={"date_order": "day_first"}), chain)
    coded = chain.assign(**dates, type=(chain.type == "put").astype(int))
    assert_whole(load(save(coded.assign(contract=occ_names(chain)))), chain)
    with pytest.raises(InputError, match=r"No type .* line 2 has '0'"):
        load(save(coded), input={"date_order": "day_first"})


def test_year_first_dates_are_not_taken_for_day_first(save, chain):
    dates = {name: [f"{day:%y/%m/%d}" for day in chain[name]] for name in ("quote_date", "expiry")}
    dates["quote_date"] = "26/03/19"
    with pytest.raises(InputError, match="year_first"):
        load(save(chain.assign(**dates)))
    read = load(save(chain.assign(**dates)), input={"date_order": "year_first"})
    assert contracts(read.quotes) == contracts(chain)


def test_a_row_that_contradicts_its_name_is_rejected(save, chain):
    named = chain.assign(contract=occ_names(chain))
    named.loc[0, "type"], named.loc[1, "strike"], named.loc[2, "expiry"] = "put", 96, "2026-03-27"
    assert reasons(load(save(named))) == {"mismatch": 3}


@pytest.mark.parametrize("dropped", [[], ["spot"]])
def test_strikes_in_thousandths(save, chain, dropped):
    read = load(save(chain.assign(strike=chain.strike * 1000).drop(columns=dropped)))
    assert_whole(read, chain)
    assert read.understood["strikes"] == "divided by 1000"


def test_another_strike_scale_is_asked_for(save, chain):
    path = save(chain.assign(strike=chain.strike * 100))
    with pytest.raises(InputError, match=r"input\.strike_scale"):
        load(path)
    assert_whole(load(path, input={"strike_scale": 100}), chain)


def test_high_strikes_are_not_taken_for_scaled_ones(save):
    chain = make_chain(spot=40_000.0)
    assert contracts(load(save(chain.drop(columns="spot"))).quotes) == contracts(chain)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_several_chains_are_listed_and_chosen_from(save, chain, form):
    others = [make_chain("BETA", spot=50.0), make_chain(vol=0.5, today=TUESDAY)]
    content = getattr(pd.concat([*others, chain], ignore_index=True), f"to_{form}")()
    path = save(content)
    assert list_chains(path, InputSettings()) == [
        ("ACME", TODAY),
        ("ACME", TUESDAY),
        ("BETA", TODAY),
    ]
    for flags, message in [
        ({}, "2 symbols: ACME, BETA.*--symbol"),
        ({"symbol": "ACM"}, "ACME, BETA, not ACM.*--symbol"),
        ({"symbol": "ACME"}, "2 dates.*2026-03-02, 2026-03-03.*--date"),
        ({"symbol": "BETA", "date": TUESDAY}, "2026-03-02, not 2026-03-03.*--date"),
    ]:
        with pytest.raises(InputError, match=message):
            load(path, **flags)
    read = load(path, symbol="ACME", date=TODAY)
    assert_whole(read, chain)
    assert (read.rows_read, read.quotes.line.min()) == (42, 86)


def test_a_file_without_symbol_or_date_lists_neither(save, chain):
    assert list_chains(save(chain[CONTRACT]), InputSettings()) == [(None, None)]
