"""A trade's past, through the Python API: closes, splits, dividends and early exercise.

The right value of each case is that of the same trade written without the hazard.
"""

import datetime as dt
from functools import cache

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.market.calendar import Exchange
from lovcli.readers.books.schedule import monitored_dates
from tests.acceptance.days import MIDDLE, MONDAY, NEAR, QUICK, SPOT, TUESDAY, chain, model

pytestmark = pytest.mark.slow

PRICES = {"pricing": {"greeks": False}}
DAYS = monitored_dates("daily", dt.date(2025, 6, 2), MONDAY, Exchange())
START, EVENT = DAYS[10], DAYS[40]
BEFORE = np.array(DAYS) < EVENT
CLOSES = (SPOT * np.exp(0.01 * np.sin(np.arange(len(DAYS))[::-1] * 0.9))).round(2)
START_SPOT = CLOSES[10]
CALL = {"type": "call", "strike": 1000, "expiry": MIDDLE, "quantity": 100}
STOCK = {"product": "stock", "quantity": 100}
NOTE = {"product": "reverse_convertible", "expiry": MIDDLE, "start_date": START, "coupon": "2%"}
NOTE |= {"monitoring": "monthly", "barrier": "75%", "barrier_monitoring": "daily", "notional": 1e6}
KNOCK_OUT = CALL | {"product": "down_and_out", "barrier": 960, "monitoring": "daily"}


def closes(close=CLOSES, **columns):
    return pd.DataFrame({"date": DAYS, "close": close, **columns}).dropna(axis=1)


def price(*rows, history=None, on=None, **settings):
    return (on or model()).price(pd.DataFrame(rows), history=history, settings=PRICES | settings)


def refusal(*rows, **options):
    with pytest.raises(lovcli.InputError) as caught:
        price(*rows, **options)
    return str(caught.value)


def in_other_shares(quotes, factor):
    money = ["spot", "strike", "bid", "ask"]
    return quotes.assign(**{name: quotes[name] / factor for name in money})


@cache
def tuesday(factor=1.0):
    return lovcli.fit(in_other_shares(chain(TUESDAY, 990.0), factor), QUICK)


def test_todays_fixing_is_the_official_close_and_not_the_spot_that_the_options_imply():
    early = chain().assign(spot=998.0)
    digital = {"product": "digital", "type": "call", "strike": 999, "expiry": MONDAY}
    note = {"product": "autocallable", "expiry": MIDDLE, "start_date": START, "coupon": "2%"}
    note |= {"observation_dates": f"{MONDAY};{MIDDLE}", "start_spot": 999}
    stated, unstated = (lovcli.fit(quotes, QUICK) for quotes in (early, early.drop(columns="spot")))
    history = closes(np.append(CLOSES[:-1], 998.0))
    for table in (
        price(digital, note, on=stated),
        price(digital, note, on=unstated, history=history),
    ):
        assert (table["value"][0], table["status"][1]) == (0, "live")
    for row in digital, note, digital | {"product": "vanilla"}:
        assert "is only estimated. Give --history, or fit" in refusal(row, on=unstated)
    deep = price(digital | {"product": "vanilla", "strike": 900}, on=unstated)
    assert "settled at the close of 2025-09-15, which is only" in deep.attrs["warnings"][0]


def test_both_days_of_an_explanation_take_their_fixings_from_its_history():
    """The chain's spot would call the note on Monday, but the official close does not."""
    note = {"product": "autocallable", "expiry": MIDDLE, "start_date": START, "coupon": "3%"}
    note |= {"observation_dates": f"{MONDAY};{NEAR};{MIDDLE}", "autocall_level": 999}
    plain = note | {"observation_dates": f"{NEAR};{MIDDLE}"}
    history = pd.DataFrame({"date": [*DAYS, TUESDAY], "close": [*CLOSES[:-1], 997.0, 990.0]})
    table = tuesday().explain(pd.DataFrame([note, plain]), model(), history=history)
    assert list(table["status"]) == ["live", "live"]
    assert table["pnl"][0] == pytest.approx(table["pnl"][1], rel=1e-4)


@pytest.mark.parametrize("ratio", [2.0, 1.25, 0.1])
def test_a_start_from_before_a_split_is_worth_what_it_is_without_the_split(ratio):
    traded = np.where(BEFORE, ratio * CLOSES, CLOSES)
    history = closes(traded, split=np.where(np.array(DAYS) == EVENT, ratio, 1.0))
    cliquet = {"product": "cliquet", "local_cap": "2%", "coupon": None, "barrier": None}
    cliquet = NOTE | cliquet | {"barrier_monitoring": None}
    dated = KNOCK_OUT | {"start_date": START, "start_spot": START_SPOT}
    old_shares = {"strike": 1000 * ratio, "barrier": 960 * ratio, "quantity": 100 / ratio}
    old_start = {"start_spot": ratio * START_SPOT}
    expected = price(NOTE, cliquet, dated, history=closes())["value"].to_numpy()
    for rows in (
        [NOTE | old_start, cliquet | old_start, dated | old_shares | old_start],
        [NOTE, cliquet | {"start_spot": START_SPOT}, dated],
    ):
        assert price(*rows, history=history)["value"].to_numpy() == pytest.approx(expected, 1e-5)
    message = refusal(KNOCK_OUT | {"start_date": START}, history=history)
    assert f"could be from before or after the split of {EVENT}. Give start_date, and" in message


@pytest.mark.parametrize(("ratio", "source"), [(1.25, "history"), (4.0, "settings")])
def test_a_split_between_two_runs_changes_no_part_of_the_pnl(ratio, source):
    book = pd.DataFrame([STOCK, CALL, KNOCK_OUT, NOTE | {"start_date": MONDAY}])
    unsplit = tuesday().explain(book, model())
    splits = {"history": {"splits": f"{TUESDAY}:{ratio}"}}
    history = pd.DataFrame({"date": [*DAYS, TUESDAY], "close": [*CLOSES, 990.0 / ratio]})
    history["split"] = [1.0] * len(DAYS) + [ratio]
    figures = ["value", "cash", "pnl", "time", "spot", "vols", "predicted"]
    told = {source: {"settings": splits, "history": history}[source]}
    gaps = (tuesday(ratio).explain(book, model(), **told)[figures] - unsplit[figures]).abs()
    assert (gaps.max(axis=1) < 0.002 * unsplit["pnl"].abs()).all()


def test_a_move_between_runs_that_may_be_a_split_is_refused():
    with pytest.raises(lovcli.InputError, match=rf"may be a split.* history\.splits={TUESDAY}"):
        tuesday(4.0).explain(pd.DataFrame([STOCK]), model())


def test_a_special_dividend_is_cash_to_stock_and_lowers_a_listed_strike():
    special = {"market": {"dividends": [{"ex_date": TUESDAY, "amount": 100, "special": True}]}}
    after = tuesday(990 / 900)
    table = after.explain(pd.DataFrame([STOCK, CALL]), lovcli.fit(chain(), QUICK | special))
    assert list(table["cash"]) == [10_000, 0]
    assert abs(table["pnl"][0]) < 5
    assert table["value"][1] == pytest.approx(price(CALL | {"strike": 900}, on=after)["value"][0])


@pytest.mark.parametrize(("strike", "status"), [(700, "exercised"), (1000, "live")])
def test_a_covered_call_is_assigned_before_a_dividend_where_that_is_optimal(strike, status):
    quotes = chain(spot=980.0).assign(spot=1000.0)
    dividend = {"market": {"dividends": [{"ex_date": TUESDAY, "amount": 20}]}}
    call = CALL | {"strike": strike, "expiry": NEAR, "exercise": "american", "quantity": -100}
    book = pd.DataFrame([call, STOCK])
    table = model(TUESDAY, 980.0).explain(book, lovcli.fit(quotes, QUICK | dividend))
    assert table["status"][0] == status
    assert table["cash"][1] == 2000
    # A call that nobody exercised would lose its holder nearly all of the dividend, 2,000.
    assert abs(table["pnl"].sum()) < 60


def test_a_stated_past_does_not_overrule_the_closes():
    history = closes(np.where(np.array(DAYS) == EVENT, 955.0, CLOSES))
    seasoned = KNOCK_OUT | {"start_date": START}
    assert price(seasoned, history=history)["status"][0] == "knocked_out"
    message = refusal(seasoned | {"barrier_hit": "no"}, history=history)
    assert f"the fixing of {EVENT} was 955. Correct barrier_hit, or clear it" in message
    lookback = seasoned | {"product": "lookback", "barrier": None, "strike": None}
    assert "Correct running_min" in refusal(lookback | {"running_min": 985}, history=history)
    assert "Correct barrier_hit" in refusal(seasoned | {"barrier_hit": "yes"}, history=closes())


def test_a_fall_that_may_be_a_split_is_refused_until_the_user_says():
    history = closes(np.where(BEFORE, 1.48 * CLOSES, CLOSES))
    assert f"history.splits={EVENT}:1 if there was no split" in refusal(NOTE, history=history)
    real, split = (
        model().price(
            pd.DataFrame([NOTE]), history=history, settings=PRICES | {"history": {"splits": told}}
        )
        for told in (f"{EVENT}:1", f"{EVENT}:3/2")
    )
    assert (real["status"][0], split["status"][0]) == ("knocked_in", "live")
    since = NOTE | {"start_date": DAYS[45]}
    assert price(since, history=history)["value"][0] == price(since, history=closes())["value"][0]


def test_adjusted_closes_are_no_fixings():
    adjusted = np.where(BEFORE, (1 - 41 / CLOSES[39]) * CLOSES, CLOSES)
    rows = KNOCK_OUT | {"start_date": START}, CALL | {"start_date": START, "strike": "100%"}
    expected = price(*rows, history=closes())["value"].to_numpy()
    assert (expected > 0).all()
    only = closes(None, adj_close=adjusted)
    assert "only adjusted closes, so they cannot be fixings" in refusal(*rows, history=only)
    both = closes(adj_close=adjusted)
    assert price(*rows, history=both)["value"].to_numpy() == pytest.approx(expected)
    # As yfinance saves by default: the close is adjusted, and only the dividends show it.
    paid = np.where(np.array(DAYS) == EVENT, 41.0, 0.0)
    hidden = closes(adjusted, Dividends=paid, **{"Stock Splits": 0.0}).rename(columns=str.title)
    assert price(*rows, history=hidden)["value"].to_numpy() == pytest.approx(expected, rel=1e-4)
    assert "may be adjusted for its dividends" in refusal(*rows, history=hidden.round(2))


def test_an_output_that_is_priced_again_keeps_its_start():
    marked = price(KNOCK_OUT | {"strike": "100%", "barrier": "99.5%", "monitoring": None})
    assert marked["status"][0] == "live"
    again = tuesday().price(marked, history=closes(), settings=PRICES)
    assert (again["status"][0], again["value"][0]) == ("knocked_out", 0)
