"""Clean chains that are hard to fit: huge premiums, tiny vols, negative rates, tight spreads."""

import os
from dataclasses import replace

import numpy as np
import pytest

from lovcli.localvol.black import black_price
from lovcli.localvol.fit.stages import fit_chain
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes
from lovcli.market.curves import Carry
from lovcli.pricing.pde import pde_price
from tests import quantlib
from tests.localvol.random_chains import SPOT, Market
from tests.support import CALL, PUT, contract, facts, flat, option_grid, options, quotes_around

# Between them: 1% to 150% vol, rates of both signs, each kind of skew, heavy borrow and dividends.
SEEDS = (0, 3, 4, 6, 9, 12, 27, 53, 124, 168, 353, 421)
NEEDS = {0: (), 53: ("implied_yield",), 124: ("finer_surface",), 421: ("second_carry",)}
if chains := os.environ.get("LOVCLI_RANDOM_CHAINS"):
    SEEDS = range(int(chains))


def fitted(quotes, chain):
    return fit_chain(chain, quotes, LocalVolSettings(attribution=False), imply_carry=True)


def model_that_fits(market):
    quotes = market.quotes()
    fit = fitted(quotes, market.facts())
    assert quotes.inside(fit.prices.price).all()
    return fit.model


def test_the_chains_pricer_agrees_with_quantlib():
    market, listed = Market(0.25, 0.12, borrow=0.04), option_grid([1.0], [80, 100, 120])
    engine = quantlib.ql.QdFpAmericanEngine(
        quantlib.flat_process(SPOT, 0.12, 0.25, 0.04),
        quantlib.ql.QdFpAmericanEngine.highPrecisionScheme(),
    )
    terms = zip(listed.t, listed.strike, listed.sign, strict=True)
    theirs = [quantlib.vanilla(*term, True, engine).NPV() for term in terms]
    assert market.prices(listed) == pytest.approx(theirs, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_american_chain_is_fitted(seed):
    market = Market.drawn(seed)
    quotes = market.quotes()
    fit = fitted(quotes, market.facts())
    assert quotes.inside(fit.prices.price).mean() >= 0.97, market
    if seed in NEEDS:
        assert fit.attempts == NEEDS[seed]


def test_a_dividend_of_a_fifth_of_the_spot():
    model = model_that_fits(Market(0.2, 0.05, dividend=20, ex_time=151 / 365, rate_is_given=False))
    assert pde_prices(model, options(1.0, 100, CALL)).price == pytest.approx(6.259, abs=0.005)


def test_a_negative_rate_at_low_vol():
    model = model_that_fits(Market(0.03, -0.05, expiries=(0.5, 1, 3), half_spread=0.001))
    price, european = pde_prices(model, options(3.0, 80, CALL))
    assert (price[0], european[0]) == pytest.approx((20, 7.234), abs=0.005)


def test_a_barrier_on_a_forward_that_outruns_its_vol():
    model = model_that_fits(Market(0.01, 0.02, borrow=0.07, half_spread=0.0005))
    put = contract("down_and_out", 1.0, sign=PUT, barrier=95.0)
    assert pde_price(put, model) == pytest.approx(2.072, abs=0.01)


@pytest.mark.parametrize(("vol", "dividend_yield"), [(0.01, 0.8), (0.02, -0.15), (2.0, 0.8)])
def test_both_pdes_follow_a_forward_far_from_the_spot(vol, dividend_yield):
    # At a zero rate no put is exercised for a positive yield, and no call for a negative one.
    model, t = flat(vol, 0.0, dividend_yield), np.array([2.0])
    strikes = model.carry.forward(t) * np.exp(min(vol, 0.5) * np.array([-1, 0, 1]))
    listed = options(t, strikes, PUT if dividend_yield > 0 else CALL)
    exact = black_price(model.carry, listed, vol)
    swept = replace(model, carry=replace(model.carry, rates=np.array([1e-9 * dividend_yield])))
    assert listed.may_exercise_early(swept.carry).all()
    for each in (model, swept):
        assert pde_prices(each, listed).price == pytest.approx(exact, rel=0.002)


def test_a_calendar_arbitrage_costs_one_expiry_and_not_the_carry():
    listed = option_grid(
        [0.25, 0.33, 1.0], 100 * np.exp(np.linspace(-0.5, 0.5, 15)), american=False
    )
    prices = black_price(flat().carry, listed, np.where(listed.t == 0.25, 0.4, 0.27))
    quotes = quotes_around(listed, prices, 0.005)
    fit = fitted(quotes, facts(exercise="european", rate=0.05))
    carry, missed = fit.model.carry, ~quotes.inside(fit.prices.price)
    assert carry.spot == pytest.approx(100, abs=0.01)
    assert carry.mean_yield(carry.knots) == pytest.approx(0, abs=0.001)
    assert set(quotes.options.t[missed]) in ({0.25}, {0.33})


def test_each_row_is_priced_in_its_own_style():
    market = Market(0.3, 0.1)
    american, european = market.quotes(), market.quotes(american=False)
    even = np.arange(len(american)) % 2 == 0
    bid, ask = np.where(even, [american.bid, american.ask], [european.bid, european.ask])
    mixed = Quotes(replace(american.options, american=even), bid, ask)
    assert mixed.inside(fitted(mixed, market.facts()).prices.price).all()


@pytest.mark.parametrize("minutes", [5, 180])
def test_an_expiry_later_today_is_fitted_beside_one_years_away(minutes):
    market = Market(0.2, 0.05, expiries=(minutes / 525_600, 0.02, 2.0), half_spread=0.001)
    surface = model_that_fits(market).surface
    assert surface.vol(np.zeros(1), np.array([SPOT])) == pytest.approx(0.2, abs=0.01)


def test_a_smile_with_three_peaks_gets_less_smoothing_unless_the_user_chose_its_shape():
    listed = option_grid([0.1], np.arange(75.0, 125.0), american=False)
    vols = np.full(len(listed), 0.08)
    outcomes = [black_price(Carry.flat(spot, 0.0), listed, vols) for spot in (90.0, 100.0, 110.0)]
    quotes, chain = (
        quotes_around(listed, np.mean(outcomes, axis=0), 0.002),
        facts(exercise="european"),
    )
    fit = fitted(quotes, chain)
    assert quotes.inside(fit.prices.price).all()
    assert fit.attempts == ("less_smoothing",)
    chosen = fit_chain(chain, quotes, LocalVolSettings(smoothness=2), imply_carry=True)
    assert chosen.model.surface.log_vols.shape == (1, 21)
    assert chosen.attempts == ()
