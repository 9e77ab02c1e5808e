"""Bad quotes go, each with its reason, and sound ones stay whatever the carry."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lovcli.errors import InputError
from tests.market.synthetic import EXPIRIES, TODAY, contracts, load, make_chain, reasons

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=10,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
WIDE_STRIKES = np.arange(0.3, 2.01, 0.05)
LONG_EXPIRIES = (*EXPIRIES, dt.date(2028, 6, 16))


def stale(read):
    return read.rejected[read.rejected.reason.str.startswith("stale")]


def with_quote(chain, expiry, type, strike, bid, ask):
    row = (chain.expiry == expiry) & (chain.type == type) & (chain.strike == strike)
    assert row.sum() == 1
    return chain.assign(bid=chain.bid.mask(row, bid), ask=chain.ask.mask(row, ask))


@pytest.mark.parametrize(
    ("bid", "ask", "reason"),
    [
        (0, 0, "no_quote"),
        ("", "N/A", "no_quote"),
        (0, 3.3, "no_bid"),
        (3.1, -1, "no_ask"),
        (3.3, 3.1, "crossed"),
        (2.5, 3.9, "wide"),
        ("3.1x", 3.3, "unreadable"),
        (3.1, 1.797e308, "unreadable"),
        (3.2, 3.2, None),
    ],
)
def test_each_fault_has_its_reason(save, chain, bid, ask, reason):
    chain = chain.astype({"bid": object, "ask": object}).assign(last=3.2)
    read = load(save(with_quote(chain, EXPIRIES[0], "call", 100, bid, ask)))
    assert read.rejected[["line", "reason"]].values.tolist() == ([[5, reason]] if reason else [])


@pytest.mark.parametrize(
    ("time", "filters", "expected"),
    [
        ("11:00", {}, {}),
        ("11:00", {"min_days": 1}, {"too_near": 14}),
        ("15:30", {}, {"too_near": 14}),
        ("15:30", {"min_days": 0}, {}),
        ("16:00", {}, {"expired": 14}),
    ],
)
def test_an_expiry_on_the_valuation_date_lives_until_the_close(
    save, chain, time, filters, expected
):
    path = save(chain.replace({"expiry": {EXPIRIES[0]: TODAY}}).assign(quote_time=time))
    assert reasons(load(path, filters=filters)) == expected


def test_of_duplicates_the_tightest_stays(save, chain):
    wider = chain.head(3).assign(ask=lambda rows: rows.ask + 0.05)
    read = load(save(pd.concat([wider, chain, chain.tail(2)])))
    assert (contracts(read.quotes), reasons(read)) == (contracts(chain), {"duplicate": 5})
    assert read.warnings[0].startswith("3 rows repeat a contract at another price")


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({"min_days": 19}, {"too_near": 28}),
        ({"min_days": 18, "max_days": 108}, {"too_near": 14, "too_far": 14}),
        ({"monthly_only": True}, {"not_monthly": 14}),  # Juneteenth moves June's to Thursday
        ({"min_moneyness": 0.95, "max_moneyness": 1.05}, {"moneyness": 16}),
    ],
)
def test_filters(save, filters, expected):
    chain = make_chain(expiries=[dt.date(2026, 3, 13), *EXPIRIES])
    assert reasons(load(save(chain), filters=filters)) == expected


def test_a_chain_saved_after_hours_is_called_so(save, chain):
    with pytest.raises(InputError, match=r"42 no_quote.*outside trading hours"):
        load(save(chain.assign(bid=0, ask=0)))
    read = load(save(chain.assign(bid=chain.bid.where(chain.index % 7 == 3, 0))))
    assert read.warnings[0].startswith("86% of the bids are zero")


def test_a_filter_that_leaves_nothing_is_named(save, chain):
    with pytest.raises(InputError, match=r"filters\.max_days"):
        load(save(chain), filters={"max_days": 5})


@pytest.mark.parametrize(
    ("type", "strike", "bid", "ask", "reason"),
    [
        ("put", 150, 47.5, 48, "stale_low"),
        ("call", 50, 47.5, 48, "stale_low"),
        ("put", 150, 53.5, 54, "stale_high"),
        ("call", 50, 53.5, 54, "stale_high"),
        ("call", 170, 11, 12, "stale_high"),
    ],
)
def test_a_stale_quote_goes_alone(save, type, strike, bid, ask, reason):
    chain = with_quote(make_chain(moneyness=WIDE_STRIKES), EXPIRIES[1], type, strike, bid, ask)
    found = stale(load(save(chain)))
    assert found[["type", "strike", "reason"]].values.tolist() == [[type, strike, reason]]


def test_cheap_asks_above_intrinsic_do_not_condemn_their_neighbours(save):
    chain = make_chain(moneyness=WIDE_STRIKES)
    for strike in 80, 85:
        chain = with_quote(chain, EXPIRIES[2], "call", strike, 100 - strike, 100.2 - strike)
    found = stale(load(save(chain)))
    assert found[(found.type == "call") & ~found.strike.isin([80, 85])].empty


def test_quotes_from_before_a_split_go_even_when_they_are_most(save, chain):
    old = make_chain(spot=1000.0, moneyness=np.arange(0.8, 1.21, 0.02))
    read = load(save(pd.concat([old, chain]).drop(columns="spot")))
    assert contracts(read.quotes[read.quotes.strike < 200]) == contracts(chain)
    assert len(stale(read)) > 0.9 * len(old)
    assert read.facts.spot == pytest.approx(100, abs=0.2)


def test_a_put_quoted_at_intrinsic_stays(save):
    chain = make_chain(
        spot=95.0, moneyness=[0.99, 1, 1.01, 100 / 95], expiries=[dt.date(2026, 3, 3)]
    )
    read = load(save(with_quote(chain, chain.expiry[0], "put", 100, 5, 5)))
    assert (chain.expiry[0], "put", 100, 5, 5) in contracts(read.quotes)


def test_calls_below_the_given_forwards_bound_point_at_the_forward(save):
    rows = "2026-09-11,call,2600,1529.5,1530\n2026-09-11,call,4100,250,251"
    path = save("expiry,type,strike,bid,ask\n" + rows)
    flags = {"symbol": "SPXW", "date": TODAY, "spot": 4127.83, "rate": 0.01}
    read = load(path, **flags)
    assert stale(read).strike.tolist() == [2600]
    assert "wrong forward" in read.warnings[0]
    assert stale(load(path, **flags, dividend_yield=0.015)).empty


def test_european_puts_may_lie_below_intrinsic(save):
    chain = make_chain(american=False, rate=0.06, moneyness=WIDE_STRIKES)
    assert stale(load(save(chain), exercise="european")).empty
    assert set(stale(load(save(chain))).type) == {"put"}


@pytest.mark.parametrize("american", [True, False])
@pytest.mark.parametrize(
    "world",
    [
        {"carry": 0.6, "vol": 0.6},
        {"carry": 0.6, "vol": 0.15, "expiries": LONG_EXPIRIES[1:]},
        {"carry": 0.08, "rate": -0.006},
        {"rate": 0.15, "carry": 0.1},
        {"rate": 0.25},
        {"cash": [(0.03, 8.0), (0.5, 2.0)], "vol": 0.2},
    ],
    ids=str,
)
def test_a_sound_chain_survives_any_carry(save, world, american):
    world = {"rate": 0.04, "expiries": LONG_EXPIRIES} | world
    chain = make_chain(american=american, moneyness=WIDE_STRIKES, **world).assign(spot=100.5)
    assert stale(load(save(chain), exercise="american" if american else "european")).empty


def test_a_borrow_cost_survives_with_every_strike_above_the_forward(save):
    chain = make_chain(carry=0.6, vol=0.2, expiries=LONG_EXPIRIES[2:], moneyness=WIDE_STRIKES[13:])
    assert stale(load(save(chain))).empty


@pytest.mark.parametrize("given", [{}, {"dividend_yield": 0.6}, {"carry": "fixed"}], ids=str)
def test_a_borrow_cost_survives_a_given_rate(save, given):
    chain = make_chain(carry=0.6, vol=0.6, moneyness=WIDE_STRIKES)
    assert stale(load(save(chain), rate=0.04, **given)).empty


@seeded
@given(
    vol=st.floats(0.1, 1.2),
    rate=st.floats(-0.01, 0.08),
    carry=st.floats(0, 0.6),
    cash=st.lists(st.tuples(st.floats(0.01, 2), st.floats(0.1, 4)), max_size=3),
    spot_error=st.floats(-0.005, 0.005),
    american=st.booleans(),
)
def test_no_sound_quote_is_called_stale(save, vol, rate, carry, cash, spot_error, american):
    chain = make_chain("ACME", 100.0, vol, rate, carry, cash, american, LONG_EXPIRIES, WIDE_STRIKES)
    path = save(chain.assign(spot=100 * (1 + spot_error)))
    assert stale(load(path, exercise="american" if american else "european")).empty


@seeded
@given(
    st.lists(
        st.tuples(
            st.integers(0, 41),
            st.sampled_from(["expiry", "type", "strike", "bid", "ask"]),
            st.sampled_from(["", "0", "-1", "100", "1e9", "inf", "put", "#REF!", "2026-03-02"]),
        ),
        max_size=12,
    )
)
def test_every_row_of_a_damaged_file_is_kept_or_rejected(save, chain, damage):
    table = chain.astype(object)
    for row, column, value in damage:
        table.loc[row, column] = value
    read = load(save(table))
    quotes = read.quotes
    assert sorted([*quotes.line, *read.rejected.line]) == list(range(2, 44))
    assert read.rows_read == 42
    assert ((quotes.bid > 0) & (quotes.bid <= quotes.ask) & (quotes.t > 0)).all()
    assert not quotes.duplicated(["t", "type", "strike"]).any()
