"""A chain as a whole: all its pages, one deliverable, one moment, and a sensible reading."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings, MarketSettings
from lovcli.readers.dividends import read_dividends
from tests.market.synthetic import (
    CONTRACT,
    EXPIRIES,
    TODAY,
    contracts,
    load,
    make_chain,
    occ_names,
    reasons,
    side_by_side,
)

EVERY_QUOTE = {"max_spread": 2}
MORNING = 6.5 / 24 / 365


def answer(rows, **above):
    return json.dumps({"results": rows.to_dict("records"), **above}, default=str)


def named(chain, root):
    table = chain.assign(contract=occ_names(chain.assign(symbol=root)))
    return table.drop(columns=["expiry", "type", "strike"])


@pytest.mark.parametrize(
    ("above", "is_cut"),
    [
        ({"next_page_token": "QUNN"}, True),
        ({"links": {"next": "page2"}}, True),
        ({"pageInfo": {"hasNextPage": True}}, True),
        ({"has_more": True}, True),
        ({"is_last": False}, True),
        ({"isChainTruncated": True}, True),
        ({"meta": {"total": 56}}, True),
        ({"page": 1, "total_pages": 3}, True),
        ({"next_url": None, "has_more": False, "truncated": False, "next": ""}, False),
        ({"page": 3, "total_pages": 3, "totalCount": 42, "total_volume": 900}, False),
        ({"next_earnings": "2026-04-30", "nextDividendAmount": 0.2}, False),
    ],
    ids=str,
)
def test_one_page_of_an_answer_is_not_the_chain(save, chain, above, is_cut):
    warnings = load(save(answer(chain, **above))).warnings
    assert ["more pages" in warning for warning in warnings] == [True] * is_cut


def test_all_the_pages_are_the_chain(tmp_path, save, chain):
    paths = [tmp_path / f"page{n}.json" for n in range(3)]
    for n, path in enumerate(paths):
        path.write_text(answer(chain[n::3], next_url="more" if n < 2 else None, total=42))
    assert load(paths).warnings == ()
    assert load(save("\n".join(path.read_text() for path in paths))).warnings == ()
    assert "total of 42, and 28" in load(paths[1:]).warnings[0]


def test_rows_that_begin_with_a_separator_are_put_under_their_headers(save, chain):
    header, *rows = side_by_side(chain).to_csv(index=False).splitlines()
    read = load(save("\n".join([f"{header},", *(f",{row}," for row in rows)])), None, EVERY_QUOTE)
    assert contracts(read.quotes) == contracts(chain)
    assert "empty cell" in read.warnings[0]


def shuffled(chain):
    bids = np.random.default_rng(0).permutation(chain.bid)
    return chain.assign(bid=bids, ask=bids + 0.05)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda c: c.assign(bid=c.bid.mask(c.index % 3 > 0, c.ask + 1)), "67% of the bids.*line 2"),
        (shuffled, "higher strike.* headers"),
        (lambda c: c.assign(bid=100 * c.bid, ask=100 * c.ask), "price_scale=100,"),
        (lambda c: c.assign(strike=100 * c.strike, spot=1e4), "strike_scale=100,"),
        (lambda c: c[c.type == "put"].assign(bid=100 * c.bid, ask=100 * c.ask), "price_scale=100,"),
        (lambda c: c[c.type == "call"].assign(spot=121), "no-arbitrage bound.* spot of 121"),
    ],
    ids=range(6),
)
def test_a_reading_that_makes_no_sense_is_refused(save, chain, damage, cause):
    with pytest.raises(InputError, match=f"makes no sense.*{cause}"):
        load(save(damage(chain)))


def test_prices_in_billionths_are_scaled_and_the_largest_integer_is_none(save, chain):
    table = chain.assign(
        **{side: (chain[side] * 1e9).round().astype(int) for side in ("bid", "ask")}
    )
    table.loc[0, "ask"] = 2**63 - 1
    read = load(save(table), {"price_scale": 1e9}, EVERY_QUOTE)
    assert contracts(read.quotes) == contracts(chain[1:])


@pytest.mark.parametrize(
    ("symbol", "root", "has_symbol"),
    [("CMCSA", "CMCS1", True), ("CMCSA", "CMCS1", False), ("ACME", "OLD2", True)],
)
def test_an_adjusted_root_under_other_letters_is_not_fitted(save, chain, symbol, root, has_symbol):
    other = named(chain.assign(strike=chain.strike + 0.4), root)
    table = pd.concat([named(chain, symbol), other]).assign(symbol=symbol)
    read = load(save(table if has_symbol else table.drop(columns="symbol")), None, EVERY_QUOTE)
    assert (contracts(read.quotes), reasons(read)) == (contracts(chain), {"adjusted": 42})


def test_a_weekly_root_joins_its_index_and_settles_at_the_close(save, chain):
    table = pd.concat([named(chain, "DJX"), named(chain, "DJXW")]).drop(columns="symbol")
    first = load(save(table)).quotes.query("expiry == @EXPIRIES[0]").groupby("root").t.first()
    assert first.to_dict() == pytest.approx({"DJX": 18 / 365 - MORNING, "DJXW": 18 / 365})


@pytest.mark.parametrize(
    ("symbol", "settlement", "early"),
    [("^N225", "auto", 6.5), ("^N225", "close", 0), ("ACME", "open", 6.5), ("ACME", "auto", 0)],
)
def test_weeklies_too_may_settle_at_the_open(save, symbol, settlement, early):
    chain = make_chain(symbol, expiries=[dt.date(2026, 3, 13)], american=False)
    read = load(save(chain), settlement=settlement)
    assert read.quotes.t[0] * 365 == pytest.approx(11 - early / 24)


@pytest.mark.parametrize(
    ("header", "words"), [("expiryTod", ("am", "pm")), ("Settlement", ("Open", "Close"))]
)
def test_a_column_tells_morning_from_evening(save, chain, header, words):
    first = chain[chain.expiry == EXPIRIES[0]].assign(symbol="SPX")
    read = load(save(pd.concat([first.assign(**{header: word}) for word in words])))
    assert read.quotes.t.unique() == pytest.approx([18 / 365 - MORNING, 18 / 365])


@pytest.mark.parametrize(
    "columns",
    [
        {"date": 20260302, "ms_of_day": 46_800_000},
        {"date": TODAY, "seconds_since_midnight": 46_800},
        {"date": TODAY, "time": 130000},
        {"date": TODAY, "quote_time": 1300},
        {"ts_event": "2026-03-02T17:00:00Z", "ts_recv": 1772474400 * 10**9},
    ],
    ids=str,
)
def test_the_time_of_day_is_read(save, chain, columns):
    facts = load(save(chain.drop(columns="quote_date").assign(**columns))).facts
    assert (facts.quote_date, facts.quote_time) == (TODAY, dt.time(13))


def test_the_levels_of_an_order_book_are_quotes_of_the_contract_above(save, chain):
    lines = [
        json.dumps(
            {"date": str(TODAY), "price": 1, "symbol": name, "levels": [{"bid_px": b, "ask_px": a}]}
        )
        for name, b, a in zip(occ_names(chain), chain.bid, chain.ask, strict=True)
    ]
    read = load(save("\n".join(lines)), None, EVERY_QUOTE)
    assert (contracts(read.quotes), read.facts.spot_source) == (contracts(chain), "parity")


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda puts: puts.assign(spot=101), "spots differ: 100 in calls.csv and 101 in puts.csv"),
        (lambda puts: puts.drop(columns=["spot", "quote_date"]), "No date is in puts.csv"),
        (lambda puts: puts.drop(columns="quote_date").assign(spot=100.1), None),
    ],
)
def test_parts_of_different_times_are_warned_of(tmp_path, chain, change, said):
    paths = [tmp_path / "calls.csv", tmp_path / "puts.csv"]
    chain[chain.type == "call"].to_csv(paths[0], index=False)
    change(chain[chain.type == "put"]).to_csv(paths[1], index=False)
    assert [said in warning for warning in load(paths).warnings] == [True] * bool(said)


@pytest.mark.parametrize(("call", "put"), [("買權", "賣權"), (1, -1), ("Kauf", "Verkauf")])
def test_the_users_words_name_the_types(save, chain, call, put):
    path = save(chain.assign(type=chain.type.map({"call": call, "put": put})))
    with pytest.raises(InputError, match=r"input\.call_words"):
        load(path)
    read = load(path, {"call_words": call, "put_words": put}, EVERY_QUOTE)
    assert contracts(read.quotes) == contracts(chain)
    with pytest.raises(InputError, match="swapped"):
        load(path, {"call_words": put, "put_words": call})


def test_the_users_words_also_head_blocks(save, chain):
    blocks = [
        f"{word}\n{chain[chain.type == type].drop(columns='type').to_csv(index=False)}"
        for type, word in (("call", "買權"), ("put", "賣權"))
    ]
    read = load(save("".join(blocks)), {"call_words": "買權", "put_words": "賣權"}, EVERY_QUOTE)
    assert contracts(read.quotes[CONTRACT]) == contracts(chain)


@pytest.mark.parametrize(
    ("header", "usual", "special"),
    [("type", "regular", "Special Cash"), ("dividend_type", "CD", "SC"), ("is_special", 0, 1)],
)
def test_a_special_dividend_lowers_the_strikes_and_so_is_left_out(
    save, tmp_path, chain, header, usual, special
):
    rows = [
        f"2026-04-01,{cash},{kind}" for cash, kind in ((0.1, special), (0.2, usual), (5, special))
    ]
    (path := tmp_path / "cash.csv").write_text("\n".join([f"ex_date,amount,{header}", *rows]))
    dividends = read_dividends(path, InputSettings())
    saved = MarketSettings(dividends=dividends).model_dump(mode="json")["dividends"]
    assert saved[1] == {"ex_date": "2026-04-01", "amount": 0.2}
    read = load(save(chain), dividends=saved)
    assert [cash.amount for cash in read.facts.dividends] == [0.1, 0.2]
    assert ["5 on 2026-04-01 is special" in warning for warning in read.warnings] == [True]


@pytest.mark.parametrize(
    ("name", "kept", "said"),
    [
        *((f"{name}_page1.json", 19, "more pages") for name in ("alpaca", "eodhd", "polygon")),
        ("schwab_truncated.json", 19, "more pages"),
        *((f"{name}_adjusted.csv", 52, None) for name in ("cmcsa", "ticker_change")),
        *((name, 52, None) for name in ("databento_pretty.csv", "databento_pretty.jsonl")),
        *((name, 52, None) for name in ("djxw.csv", "theta_v2.csv")),
        ("orats_spx_am_pm.json", 66, None),
    ],
)
def test_saved_answers(market_data, name, kept, said):
    read = load(market_data / "cases" / "chains" / name)
    assert len(read.quotes) == kept
    assert said in read.warnings[0] if said else not read.warnings


def test_the_nses_short_header(market_data):
    path = market_data / "public_files" / "nse_short_header.csv"
    read = load(path, symbol="NIFTY", date="2022-10-21", expiry="2022-10-27")
    assert read.facts.spot == pytest.approx(17_650, abs=20)
