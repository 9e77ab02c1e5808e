"""Each remedy that a message names, once applied, gives the trade that the row stood for."""

import json
import math

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.products.book import read_book
from tests.products.books import CALL, YEAR, history, price, read
from tests.support import facts

CALL_PRICE = 14.231255  # Black and Scholes's, for a year
SWAP = {"product": "variance_swap", "strike": "20%", "monitoring": "continuous"}
SWAP_PRICE = (0.09 - 0.04) * math.exp(-0.05)
# Certain to be repaid, so that it is worth its coupons and its principal, discounted.
BOND = {"product": "reverse_convertible", "coupon": "2%", "barrier": "5%", "strike": "100%"}
QUARTERS = np.exp(-0.05 * np.array([91, 182, 273, 365]) / 365)
BOND_PRICE = 0.02 * QUARTERS.sum() + QUARTERS[-1]
DATES = "2025-12-15;2026-03-16;2026-06-15;2026-09-15"
LATE = math.exp(-0.05 * 3 / 365)

# The row, the words of the remedy, the cells and the settings that apply it, and the right value.
CASES = {
    "a size under another header": (
        CALL | {"Lots": 7},
        "input.contract_columns.TERM=HEADER",
        {"input": {"contract_columns": {"quantity": "Lots"}}},
        7 * CALL_PRICE,
    ),
    "a column of no bearing": (
        CALL | {"Cost": 7},
        "input.ignored_columns",
        {"input": {"ignored_columns": ["Cost"]}},
        CALL_PRICE,
    ),
    "a misspelt vega notional": (
        SWAP | {"vega notionl": 100_000},
        "input.contract_columns.vega_notional=vega notionl",
        {"input": {"contract_columns": {"vega_notional": "vega notionl"}}},
        2500 * 1e4 * SWAP_PRICE,
    ),
    "a size given twice, kept as a quantity": (
        CALL | {"quantity": 20, "notional": 2000},
        "list its column in input.ignored_columns",
        {"input": {"ignored_columns": ["notional"]}},
        20 * CALL_PRICE,
    ),
    "a size given twice, kept as a notional": (
        CALL | {"quantity": 20, "notional": 2000},
        "clear the other",
        {"quantity": None},
        20 * CALL_PRICE,
    ),
    "a swap's notional that is a vega notional": (
        SWAP | {"notional": 100_000},
        "money for a vol point, as vega_notional",
        {"notional": None, "vega_notional": 100_000},
        2500 * 1e4 * SWAP_PRICE,
    ),
    "a swap's notional as it is read": (
        SWAP | {"notional": 100_000},
        "pays 10 a point of variance. If that is meant, give it as quantity",
        {"notional": None, "quantity": 100_000},
        10 * 1e4 * SWAP_PRICE,
    ),
    "a quantity that is not known": (
        CALL | {"quantity": "n/a"},
        "quantity is 'n/a', and is taken as 1",
        {"quantity": 1},
        CALL_PRICE,
    ),
    "a sign given twice": (
        CALL | {"side": "sell", "quantity": -5},
        "it must be positive",
        {"quantity": 5},
        -5 * CALL_PRICE,
    ),
    "no multiplier": (
        CALL | {"product": "listed option", "quantity": 2},
        "such as 100, in a column multiplier",
        {"multiplier": 100},
        200 * CALL_PRICE,
    ),
    "a strike as a ratio": (CALL | {"strike": 1}, "write 100%", {"strike": "100%"}, CALL_PRICE),
    "a note's barrier in points": (
        BOND | {"monitoring": "quarterly", "barrier": 20},
        "write 20%",
        {"barrier": "20%"},
        BOND_PRICE,
    ),
    "a list in two units": (
        BOND | {"monitoring": "quarterly", "coupon": "0;2%;0.5;2%"},
        "Write them all in one unit",
        {"coupon": "0;2%;0.5%;2%"},
        QUARTERS @ [0, 0.02, 0.005, 1.02],
    ),
    "a vega notional in thousands": (
        SWAP | {"Vega Notional (k)": 100},
        "in that term's unit, call it so",
        {"Vega Notional (k)": None, "vega_notional": 100_000},
        2500 * 1e4 * SWAP_PRICE,
    ),
    "a vol in points": (SWAP | {"strike": 20}, "Give a fraction, 0.2", {"strike": 0.2}, SWAP_PRICE),
    "a cap as a multiple": (
        SWAP | {"vol_cap": 1.25},
        "Give a vol with its percent sign",
        {"vol_cap": "25%"},
        (0.0625 - 0.04) * math.exp(-0.05),
    ),
    "a fixed strike with a later start": (
        CALL | {"start_date": "2025-12-15"},
        "If it is fixed already, clear start_date",
        {"start_date": None},
        CALL_PRICE,
    ),
    "no frequency": (
        BOND | {"notional": 100},
        "monitoring is missing",
        {"observation_dates": DATES},
        100 * BOND_PRICE,
    ),
    "a knock-in's frequency under the coupons'": (
        BOND | {"monitoring": "daily"},
        "A knock-in's is barrier_monitoring",
        {"monitoring": "quarterly", "barrier_monitoring": "daily"},
        BOND_PRICE,
    ),
    "a maturity after the last fixing": (
        BOND | {"observation_dates": DATES, "expiry": "2026-09-18"},
        "a later day of payment is payment_date",
        {"expiry": YEAR, "payment_date": "2026-09-18"},
        0.02 * QUARTERS[:3].sum() + 1.02 * QUARTERS[3] * LATE,
    ),
    "dates with commas": (
        BOND | {"observation_dates": DATES.replace(";", ", ")},
        "separate them by ;",
        {"observation_dates": DATES},
        BOND_PRICE,
    ),
    "a touch that may have been crossed": (
        {"product": "one_touch", "barrier": 99, "barrier_hit": "no", "start_date": "2025-06-02"},
        "Give start_spot",
        {"start_spot": 90},
        math.exp(-0.05),
    ),
    "a trade date without a past": (
        CALL | {"strike": "80%", "trade_date": "2025-06-02"},
        "Give start_spot",
        {"start_spot": 125},
        CALL_PRICE,
    ),
}


def messages(*rows, **more):
    try:
        return " ".join(read(*rows, **more).warnings)
    except InputError as refusal:
        return str(refusal)


def value(book):
    return price(book, paths=64)["lov_price"] @ np.array(book.quantities)


@pytest.mark.parametrize("name", CASES)
def test_the_remedy_gives_the_right_value_and_no_further_message(name):
    row, words, remedy, right = CASES[name]
    assert words in messages(row)
    cells = {term: cell for term, cell in remedy.items() if term != "input"}
    book = read(row | cells, input=remedy.get("input"))
    assert (value(book), book.warnings) == (pytest.approx(right, rel=2e-4), ())


@pytest.mark.parametrize("header", ["var notional", "Coupon p.a.", "Strike Shift"])
def test_another_quantity_is_not_offered_as_a_misspelt_term(header):
    assert "are not used" in messages({"product": "lookback", "type": "put", header: 5})


def test_a_notes_barrier_is_low_only_beside_the_spot_at_its_start():
    row = BOND | {"observation_dates": DATES, "barrier": 30, "start_date": "2025-09-12"}
    assert "write 30%" in messages(row | {"start_spot": 100})
    assert messages(row | {"start_spot": 50}) == ""


def test_a_barrier_above_the_strike_repays_no_more_than_the_principal():
    row = BOND | {"monitoring": "quarterly", "strike": "20%", "barrier": 120}
    assert "above that has no effect" in messages(row)
    assert value(read(row)) == pytest.approx(BOND_PRICE, rel=2e-4)


def test_the_dates_in_a_warning_give_the_same_trade_when_listed():
    row = BOND | {"monitoring": "quarterly", "expiry": "2026-09-18"}
    dates = messages(row).partition("Its dates are ")[2].partition(".")[0]
    listed = read(row | {"monitoring": None, "observation_dates": dates})
    assert (listed.contracts, listed.warnings) == (read(row).contracts, ())


def test_a_history_gives_a_trade_date_its_spot_and_the_terms_show_it():
    row = CALL | {"strike": "80%", "trade_date": "2025-09-02"}
    assert "--history" in messages(row)
    days = pd.bdate_range("2025-09-02", "2025-09-12").date
    book = read(row, closes=history(days, np.linspace(125, 100, len(days))))
    assert value(book) == pytest.approx(CALL_PRICE, rel=2e-4)
    assert "starting 2025-09-02 at a spot of 125" in book.terms[0]


def test_legs_with_their_whole_quantities_are_the_trade(save):
    def read_trade(trade, quantities):
        legs = [CALL | {"expiry": YEAR, "quantity": each} for each in quantities]
        path = save(json.dumps({"trades": [trade | {"legs": legs}]}), "book.json")
        return read_book(path, InputSettings(), Market(facts(exercise="european"), 100.0))

    with pytest.raises(InputError, match="the two multiplied, and the trade none"):
        read_trade({"quantity": -10}, [3, -1])
    assert value(read_trade({}, [-30, 10])) == pytest.approx(-20 * CALL_PRICE, rel=2e-4)


def test_a_quote_divided_by_its_participation_is_the_plain_contracts():
    row = CALL | {"participation": "50%", "bid": 7.0, "ask": 7.2}
    assert "Divide the bid and the ask by it, and clear it" in messages(row, quoted=True)
    book = read(row | {"participation": None, "bid": 14.0, "ask": 14.4}, quoted=True)
    assert book.quotes[0][0] < value(book) < book.quotes[0][1]
