"""Synthetic chains in the shapes that APIs answer in, and in shapes drawn at random."""

import datetime as dt
import json
import random

import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.products.book import read_book
from lovcli.readers.closes.history import read_history
from tests.market.synthetic import (
    EXPIRIES,
    TODAY,
    contracts,
    load,
    make_chain,
    occ_name,
    reasons,
    side_by_side,
)

ONE_PM = dt.datetime(2026, 3, 2, 18, tzinfo=dt.UTC)  # in New York
SECONDS = int(ONE_PM.timestamp())


def rows_of(chain):
    return list(chain.itertuples())


def name_of(row):
    return occ_name(row.symbol, row.expiry, row.type, row.strike)


def epoch(day, hour=0):
    return int(dt.datetime.combine(day, dt.time(hour), dt.UTC).timestamp())


def cboe(chain):
    options = [
        {"option": name_of(row), "bid": row.bid, "bid_size": 5, "ask": row.ask, "iv": 0.3}
        | {"last_trade_price": 1, "last_trade_time": "2026-03-02T12:44:58", "prev_day_close": 1}
        for row in rows_of(chain)
    ]
    stock = {"symbol": "ACME", "security_type": "stock", "current_price": 100.0, "close": 98.0}
    stock |= {"bid": 99.5, "ask": 101.5, "prev_day_close": 97.0}
    return {"timestamp": "2026-03-02 18:00:00", "data": {"options": options, **stock}}


def yahoo(chain):
    def side(quotes, type):
        return [
            {"contractSymbol": name_of(row), "strike": row.strike, "bid": row.bid, "ask": row.ask}
            | {"lastPrice": 1, "contractSize": "REGULAR", "expiration": epoch(row.expiry)}
            | {"lastTradeDate": SECONDS - 90_000 * (row.Index % 5), "inTheMoney": False}
            for row in rows_of(quotes[quotes.type == type])
        ]

    quote = {"quoteType": "EQUITY", "regularMarketPrice": 100.0, "regularMarketTime": SECONDS}
    quote |= {"bid": 99.0, "ask": 103.0, "exchange": "NYQ", "dividendDate": SECONDS - 9**7}
    quote |= {"regularMarketPreviousClose": 97.0, "corporateActions": [{"header": "Dividend"}]}
    options = [
        {"expirationDate": epoch(day), "calls": side(quotes, "call"), "puts": side(quotes, "put")}
        for day, quotes in chain.groupby("expiry")
    ]
    result = {"underlyingSymbol": "ACME", "expirationDates": list(map(epoch, EXPIRIES))}
    result |= {"strikes": [90.0, 95.0, 100.0], "quote": quote, "options": options}
    return {"optionChain": {"result": [result], "error": None}}


def tradier(chain):
    options = [
        {"symbol": name_of(row), "description": f"ACME {row.expiry:%b %d %Y} ${row.strike}"}
        | {"exch": "Z", "type": "option", "close": None, "bid": row.bid, "ask": row.ask}
        | {"underlying": "ACME", "strike": row.strike, "trade_date": row.Index % 2 * 1.7e12}
        | {"bid_date": 1000 * (SECONDS - 300_000 * (row.Index % 9 == 3)) * (row.Index != 5)}
        | {"expiration_date": str(row.expiry), "expiration_type": "standard"}
        | {"option_type": row.type, "root_symbol": "ACME"}
        | {"greeks": {"bid_iv": 0.3, "updated_at": "2026-02-27 20:59:08"}}
        for row in rows_of(chain)
    ]
    return {"options": {"option": options}}


def polygon(chain):
    results = [
        {
            "day": {"close": 1.0, "last_updated": (SECONDS - 10**6) * 10**9},
            "details": {"contract_type": row.type, "exercise_style": "american"}
            | {"expiration_date": str(row.expiry), "strike_price": row.strike}
            | {"ticker": f"O:{name_of(row)}", "shares_per_contract": 100},
            "greeks": {},
            "last_quote": {"ask": row.ask, "bid": row.bid, "last_updated": SECONDS * 10**9},
            "last_trade": {"conditions": [209], "price": 1.0, "exchange": 4},
            "underlying_asset": {"price": 100.0, "ticker": "ACME", "last_updated": 10**18},
        }
        for row in rows_of(chain)
    ]
    return {"request_id": "1", "results": results, "status": "OK"}


def schwab(chain):
    answer = {"symbol": "ACME", "underlyingPrice": 100.0, "interestRate": 4.1}
    answer["underlying"] = {"symbol": "ACME", "bid": 99.0, "ask": 103.0, "last": 100.5}
    for row in rows_of(chain):
        by_strike = answer.setdefault(f"{row.type}ExpDateMap", {}).setdefault(
            f"{row.expiry}:{(row.expiry - TODAY).days}", {}
        )
        by_strike[str(row.strike)] = [
            {"putCall": row.type.upper(), "symbol": name_of(row).replace("ACME", "ACME  ")}
            | {"bid": row.bid, "ask": row.ask, "quoteTimeInLong": SECONDS * 1000}
            | {"strikePrice": row.strike, "expirationDate": f"{row.expiry}T20:00:00.000+00:00"}
            | {"optionDeliverablesList": [{"symbol": "ACME", "deliverableUnits": 100.0}]}
            | {"settlementType": "P", "exerciseType": "A", "nonStandard": False}
        ]
    return answer


def alpaca(chain):
    return {
        "snapshots": {
            name_of(row): {
                "dailyBar": {"c": 1.0, "t": "2026-02-20T05:00:00Z"},
                "latestQuote": {"ap": row.ask, "as": 5, "bp": row.bid, "t": ONE_PM.isoformat()},
            }
            for row in rows_of(chain)
        }
    }


@pytest.mark.parametrize("answer", [cboe, yahoo, tradier, polygon, schwab, alpaca])
def test_an_apis_answer(save, chain, answer):
    read = load(save(json.dumps(answer(chain))))
    facts = read.facts
    assert (contracts(read.quotes), read.rows_read) == (contracts(chain), len(chain))
    assert (facts.symbol, facts.quote_date, facts.quote_time) == ("ACME", TODAY, dt.time(13))
    if answer in (tradier, alpaca):
        assert (facts.spot_source, facts.spot) == ("parity", pytest.approx(100, abs=0.2))
    else:
        assert (facts.spot_source, facts.spot) == ("file", 100)


def test_deribits_answer_is_in_coin_and_holds_forwards(save):
    chain = make_chain("BTC", spot=80_000.0, rate=0.1, american=False)
    result = [
        {"instrument_name": f"BTC-{row.expiry:%d%b%y}-{row.strike:.0f}-{row.type[0]}".upper()}
        | {"bid_price": row.bid / 80_000, "ask_price": row.ask / 80_000, "mid_price": 0.5}
        | {"underlying_price": 80_000 * 1.1 ** ((row.expiry - TODAY).days / 365)}
        | {"estimated_delivery_price": 80_000, "creation_timestamp": SECONDS * 1000}
        for row in rows_of(chain)
    ]
    read = load(save(json.dumps({"jsonrpc": "2.0", "result": result, "usIn": SECONDS * 10**6})))
    assert contracts(read.quotes) == contracts(chain)
    assert (read.facts.spot, read.facts.exercise) == (80_000, "european")
    assert read.quotes.t[0] * 365 == pytest.approx(18 - 10 / 24)  # from 18:00 to 08:00 UTC


@pytest.mark.parametrize("orient", ["records", "lines", "split", "index", "columns", "table"])
def test_every_way_that_pandas_writes_it(save, chain, orient):
    options = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}
    read = load(save(chain.to_json(date_format="iso", **options)))
    assert (contracts(read.quotes), reasons(read)) == (contracts(chain), {})
    assert sorted(read.quotes.line) == list(range(1, 43))


SPELLINGS = {
    "symbol": ["symbol", "ticker", "underlyingSymbol", "underlying"],
    "quote_date": ["date", "asOf", "quote_date", "snapshot_ts", "timestamp"],
    "spot": ["spot", "underlyingPrice", "und_close", "stock_price"],
    "expiry": ["expiry", "expirationDate", "exp_date", "due_date"],
    "type": ["type", "putCall", "right", "option_type"],
    "strike": ["strike", "strikePrice", "exercise_price"],
    "bid": ["bid", "bidPrice", "best_bid_price"],
    "ask": ["ask", "offer", "best_ask_px"],
}


def random_shape(chain, draw):
    """The chain grouped by some of its terms, each as a key or a field, under any wrappers."""
    names = {field: draw.choice(spellings) for field, spellings in SPELLINGS.items()}
    groups = draw.sample(["expiry", "type", "strike"], draw.randint(0, 3))
    as_key = {field: draw.random() < 0.5 for field in groups}
    levels = {f: draw.randint(0, len(groups) + 1) for f in ("symbol", "quote_date", "spot")}
    date_form = draw.choice([str, epoch, lambda day: f"{day:%d-%b-%Y}"])
    number_form = draw.choice([float, str])
    leaf = draw.choice(["objects", "nested", "columns", "rows"])
    wrappers = [draw.sample(["data", "result", "chain"], draw.randint(0, 2)) for _ in range(5)]

    def cell(value):
        if isinstance(value, dt.date):
            return date_form(value)
        return value if isinstance(value, str) else number_form(value)

    def build(rows, level):
        above = {names[f]: cell(rows[0][f]) for f, at in levels.items() if at == level}
        if level == len(groups):
            own = [f for f in SPELLINGS if f not in groups and levels.get(f, 9) > level]
            records = [{names[f]: cell(row[f]) for f in own} | {"volume": 7} for row in rows]
            body = leaves(records)
        else:
            field, parts = groups[level], {}
            for row in rows:
                parts.setdefault(cell(row[field]), []).append(row)
            built = {key: build(part, level + 1) for key, part in parts.items()}
            listed = [{names[field]: key, **part} for key, part in built.items()]
            body = built if as_key[field] else listed
        for wrapper in wrappers[level]:
            body = {wrapper: body, "status": "OK"}
        return {"meta": above, "items": body} if draw_meta else {**above, "items": body}

    def leaves(records):
        headers = list(records[0])
        if leaf == "columns":
            return {name: [record[name] for record in records] for name in headers}
        if leaf == "rows":
            return {"columns": headers, "values": [list(record.values()) for record in records]}
        for record in records if leaf == "nested" else ():
            record["quote"] = {name: record.pop(name) for name in (names["bid"], names["ask"])}
        return records

    draw_meta = draw.random() < 0.3
    return build(chain.to_dict("records"), 0)


def test_random_chains_in_random_shapes_are_read_back(save):
    for seed in range(20):
        draw = random.Random(seed)
        spot = draw.choice([12.0, 100.0, 40_000.0])
        chain = make_chain(spot=spot, vol=draw.uniform(0.4, 0.9), moneyness=(0.95, 1, 1.05))
        text = json.dumps(random_shape(chain, draw), indent=draw.choice([None, 1]))
        read = load(save(text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"]))))
        assert contracts(read.quotes) == contracts(chain), seed
        facts = read.facts
        assert (facts.symbol, facts.quote_date, facts.spot) == ("ACME", TODAY, spot), seed


def test_groups_under_any_names_keep_their_own_expiry(save, chain):
    groups = {
        label: {
            "expiry": str(day),
            "rows": rows[["type", "strike", "bid", "ask"]].to_dict("records"),
        }
        for label, (day, rows) in zip(["near", "mid", "far"], chain.groupby("expiry"), strict=True)
    }
    read = load(save(json.dumps({"date": str(TODAY), **groups})))
    assert contracts(read.quotes) == contracts(chain)


def test_keys_may_be_symbols_and_quote_dates(save, chain):
    def records(quotes):
        return json.loads(
            quotes.drop(columns=["symbol", "quote_date"]).to_json(
                orient="records", date_format="iso"
            )
        )

    days = {str(TODAY): records(chain), "2026-03-03": records(make_chain(vol=0.5))}
    path = save(json.dumps({"ACME": days, "BETA": days}))
    read = load(path, symbol="ACME", date=TODAY)
    assert (contracts(read.quotes), read.rows_read) == (contracts(chain), 42)


def test_records_that_only_head_others_hand_down_their_fields(save, chain):
    lines = [{"symbol": "ACME", "date": str(TODAY), "spot": 100}]
    for day, quotes in side_by_side(chain).groupby("expiry"):
        lines.append({"expirygroup": f"{day:%B %d, %Y}", "c_Bid": None, "strike": None})
        lines += [
            {"expirygroup": "", "expiryDate": f"{day:%b %d}", "strike": str(row.strike)}
            | {"c_Bid": row.bid_call, "c_Ask": row.ask_call}
            | {"p_Bid": row.bid_put, "p_Ask": row.ask_put}
            for row in rows_of(quotes)
        ]
    read = load(save("\n".join(map(json.dumps, lines))))
    assert (contracts(read.quotes), read.rows_read) == (contracts(chain), 42)
    assert (read.facts.symbol, read.facts.spot) == ("ACME", 100)


def test_comments_and_fences_around_it_are_passed_over(save, chain):
    text = f"// saved by hand\n```json\n{json.dumps(cboe(chain))}\n```\n"
    assert contracts(load(save(text)).quotes) == contracts(chain)


def test_a_record_without_a_bid_never_takes_the_underlyings(save, chain):
    answer = cboe(chain)
    del answer["data"]["options"][0]["bid"]
    assert reasons(load(save(json.dumps(answer)))) == {"no_bid": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"strike": 1, "bid": 1, "ask"', "not sound JSON"),
        ('{"a":' * 40 + "1" + "}" * 40, "more than 32 levels"),
        ("[" * 100_000, "more than 32 levels"),
        ('[{"bid": 1, "bid": 2}]', "'bid' twice"),
        ('{"error": "Invalid key"}', "no column for .*its records have error"),
        (json.dumps([{f"f{n}x": 1 for n in range(1001)}]), "more than 1,000 different fields"),
        ('{"columns": ["bid", "ask"], "data": [[1, 2], [1]]}', "rows of a table"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        load(save(text))


def test_the_row_limit_counts_records(save, chain):
    with pytest.raises(InputError, match="more than 41 rows"):
        load(save(json.dumps(cboe(chain))), input={"max_rows": 41})


DAYS = list(pd.bdate_range(end=TODAY, periods=30).date)
CLOSES = [100 + n % 3 for n in range(30)]
BARS = list(zip(DAYS, CLOSES, strict=True))


@pytest.mark.parametrize(
    "answer",
    [
        {"ticker": "ACME", "results": [{"o": 1, "c": c, "t": epoch(d, 5) * 1000} for d, c in BARS]},
        {"history": {"day": [{"date": str(day), "open": 1, "close": c} for day, c in BARS]}},
        {
            "Meta Data": {"2. Symbol": "ACME", "3. Last Refreshed": str(TODAY)},
            "Time Series (Daily)": {str(d): {"1. open": "1", "4. close": str(c)} for d, c in BARS},
        },
        {
            "chart": {
                "result": [
                    {
                        "meta": {"symbol": "ACME", "regularMarketPrice": 7, "ranges": ["1d", "5d"]},
                        "timestamp": [epoch(day, 14) for day in DAYS],
                        "events": {"dividends": {"1770000000": {"amount": 1, "date": 1770000000}}},
                        "indicators": {
                            "quote": [{"close": [2 * close for close in CLOSES]}],
                            "adjclose": [{"adjclose": CLOSES}],
                        },
                    }
                ]
            }
        },
        {"Close": {str(epoch(day) * 1000): close for day, close in BARS}},
        {str(day): close for day, close in BARS},
        {"columns": ["Close"], "index": list(map(str, DAYS)), "data": [[c] for c in CLOSES]},
        [["date", "close"], *([str(day), close] for day, close in BARS)],
    ],
    ids=range(8),
)
def test_a_history(save, chain, answer):
    facts = load(save(chain)).facts
    closes = read_history(save(json.dumps(answer)), InputSettings(), facts).closes
    assert list(zip(closes["date"], closes["close"], strict=True)) == BARS


def test_contracts_are_those_of_the_same_table(save, chain):
    facts = load(save(chain)).facts

    def read(text):
        book = read_book(save(text), InputSettings(), Market(facts, facts.spot, None))
        return book.contracts, book.quantities

    table = "product,expiry,type,strike,barrier,quantity\n"
    table += "up_and_out,2026-06-18,call,100,130,2\n,2026-09-18,put,95,,-1\n"
    barrier = {"product": "up_and_out", "strike": 100, "barrier": {"level": 130}, "quantity": 2}
    put = {"expiry": "2026-09-18", "strike": 95, "quantity": -1}
    nested = {"underlying": "ACME", "expiry": "2026-06-18", "calls": [barrier], "puts": [put]}
    assert read(json.dumps(nested)) == read(table)
    puts = [{"type": "put", **put, "quantity": 1}]
    assert read(json.dumps({"long": puts, "short": puts}))[1] == (1, -1)
    by_product = read(json.dumps({"asian": puts, "digital": puts}))[0]
    assert [type(contract).__name__ for contract in by_product] == ["Asian", "Digital"]
    with pytest.raises(InputError, match="This run is of ACME"):
        read(json.dumps({"BETA": puts}))
    for term, message in ({"barrier": [80, 130]}, "barrier"), ({"barier": 130}, "looks like"):
        with pytest.raises(InputError, match=message):
            read(json.dumps([{"type": "call", **put, **term}]))
