"""Quotes that offer an arbitrage are named, and no others."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from lovcli.localvol.arbitrage import calendar_breaks, contradictions
from lovcli.localvol.black import black_price, implied_vol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import ROUNDING, Quotes
from tests.support import CALL, PUT, flat, option_grid, quotes_around, skewed, with_dividends

STRIKES = np.arange(70, 135, 5)


def chain(model, american=True, half_spread=0.02):
    listed = option_grid([0.1, 0.25, 0.5], STRIKES, american=american)
    return quotes_around(listed, pde_prices(model, listed).price, half_spread)


def moved(quotes, rows, by):
    return Quotes(quotes.options, quotes.bid + by * rows, quotes.ask + by * rows)


@pytest.mark.parametrize("american", [True, False])
@pytest.mark.parametrize(("rate", "dividend_yield"), [(0.15, 0.0), (-0.05, 0.0), (0.02, 0.6)])
def test_a_models_own_prices_never_contradict_each_other(american, rate, dividend_yield):
    model = with_dividends(skewed(rate=rate, dividend_yield=dividend_yield), [0.2], [10.0])
    assert not contradictions(model.carry, chain(model, american, 0.002)).any()


def test_a_dear_quote_is_named_with_those_that_it_is_dear_against():
    quotes = chain(skewed())
    listed = quotes.options
    stale = (listed.t == 0.5) & (listed.sign == PUT) & (listed.strike == 100)
    named = listed[contradictions(skewed().carry, moved(quotes, stale, 0.4))]
    assert set(named.t) == {0.5}
    assert set(named.strike) == {95, 100, 105}


def test_a_break_of_parity_is_named_though_calls_and_puts_are_each_convex():
    quotes = chain(skewed(), american=False)
    listed = quotes.options
    stale = (listed.t == 0.5) & (listed.sign == CALL) & (listed.strike == 70)
    named = contradictions(skewed().carry, moved(quotes, stale, 0.3))
    assert named[stale].all()
    assert set(listed.strike[named]) == {70}


def test_a_wrong_carry_does_not_excuse_the_quotes():
    carry = replace(skewed().carry, spot=103.0)
    assert not contradictions(carry, chain(skewed(), american=False)).any()


def test_falling_total_variance_names_both_expiries_and_no_third():
    listed, carry = option_grid([0.2, 0.3, 1.0], STRIKES, american=False), flat().carry
    prices = black_price(carry, listed, np.where(listed.t == 0.2, 0.45, 0.3))
    quotes = quotes_around(listed, prices, 0.02)
    assert set(quotes.options.t[contradictions(carry, quotes)]) == {0.2, 0.3}


@pytest.mark.parametrize(("dear", "expected"), [([], []), ([100], []), ([95, 100], [(0.2, 0.21)])])
def test_it_takes_two_quotes_to_name_a_pair_of_expiries(dear, expected):
    listed = option_grid([0.2, 0.21, 0.5], STRIKES, american=False)
    vols = np.where((listed.t == 0.2) & np.isin(listed.strike, dear), 0.35, 0.3)
    breaks = calendar_breaks(flat().carry, listed, vols - 0.002, vols + 0.002)
    assert [tuple(listed.t[list(rows)]) for rows in breaks] == expected


def test_a_cash_dividend_is_no_calendar_arbitrage():
    model = with_dividends(skewed(), [0.2], [10.0])
    listed = option_grid([0.199, 0.201], STRIKES, american=False)
    vols = implied_vol(model.carry, listed, pde_prices(model, listed).price)
    assert not calendar_breaks(model.carry, listed, vols, vols)


@pytest.mark.parametrize("seed", range(5))
def test_every_bid_above_a_butterfly_is_found(seed):
    listed, carry = option_grid([0.5], np.arange(80, 121, 2), [PUT]), flat().carry
    noise = np.random.default_rng(seed).normal(0, 0.08, len(listed))
    quotes = quotes_around(listed, pde_prices(flat(), listed).price + noise, 0.02)
    strike, above, involved = listed.strike, set(), set()
    for low, middle, high in combinations(range(len(listed)), 3):
        wings = np.interp(strike[middle], strike[[low, high]], quotes.ask[[low, high]])
        if quotes.bid[middle] > wings + 2 * ROUNDING:
            above.add(middle)
            involved |= {low, middle, high}
    for low, high in combinations(range(len(listed)), 2):
        if quotes.bid[low] > quotes.ask[high] + 2 * ROUNDING:
            involved |= {low, high}
    assert above
    assert above <= set(np.flatnonzero(contradictions(carry, quotes))) <= involved
