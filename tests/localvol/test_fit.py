"""The fit recovers what was put into synthetic quotes."""

import numpy as np
import pytest

from lovcli.errors import InputError
from lovcli.localvol.arbitrage import calendar_breaks
from lovcli.localvol.black import black_price, black_vega, implied_vol
from lovcli.localvol.fit.stages import WarmStart, fit_chain
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes
from lovcli.market.curves import Carry
from tests.localvol import sx5e
from tests.support import (
    CALL,
    PUT,
    facts,
    flat,
    option_grid,
    options,
    quotes_around,
    skewed,
    with_dividends,
)

CONTRACTS = option_grid([0.1, 0.25, 0.5], np.arange(70, 135, 5))
HORIZON = np.array([0.5])


def quoted(model, contracts=CONTRACTS, half_spread=0.02):
    return quotes_around(contracts, pde_prices(model, contracts).price, half_spread)


def fitted(quotes, chain=None, imply=True, warm_start=None, **settings):
    chosen = LocalVolSettings(**{"attribution": False} | settings)
    return fit_chain(chain or facts(), quotes, chosen, imply, warm_start)


def test_spot_rate_and_surface_are_recovered_from_a_wrong_spot_and_rate():
    truth, quotes = skewed(), quoted(skewed())
    fit = fitted(quotes, facts(spot=100.5, rate=0.04), attribution=True)
    assert quotes.inside(fit.prices.price).all()
    assert fit.model.carry.spot == pytest.approx(100, abs=0.01)
    assert fit.model.carry.mean_rate(HORIZON) == pytest.approx(0.05, abs=5e-4)
    assert not fit.model.carry.yields.any()
    where = np.array([0.05, 0.17, 0.4]), np.array([92.0, 100.0, 108.0])
    assert fit.model.surface.vol(*where) == pytest.approx(truth.surface.vol(*where), abs=0.01)
    given, implied = (quotes.inside(prices).mean() for prices in fit.attribution.values())
    assert given < 0.7 < implied


def test_fixed_carry_is_left_as_given():
    carry = fitted(quoted(skewed()), facts(spot=100.1, rate=0.04), imply=False).model.carry
    assert (carry.spot, set(carry.rates), set(carry.yields)) == (100.1, {0.04}, {0.0})


@pytest.mark.parametrize("rate", [0.05, None])
def test_a_borrow_cost_is_implied_and_makes_calls_american(rate):
    quotes = quoted(skewed(dividend_yield=0.6), half_spread=0.05)
    fit = fitted(quotes, facts(rate=rate))
    assert quotes.inside(fit.prices.price).all()
    # With no rate given, the guess of 3% is two points short, and the quotes cannot tell.
    assert fit.model.carry.mean_yield(HORIZON) == pytest.approx(0.6, abs=0.01 if rate else 0.03)
    assert (fit.prices.price - fit.prices.european)[quotes.options.sign > 0].max() > 5


def test_dividends_that_were_not_given_show_as_a_yield():
    truth = with_dividends(skewed(), [0.15, 0.4], [0.8, 0.8])
    quotes = quoted(truth, half_spread=0.05)
    fit = fitted(quotes)
    assert fit.model.carry.exposure(np.array([0.5]))[0] @ fit.model.carry.yields.clip(0) > 0.0025
    assert fit.model.carry.forward(HORIZON) == pytest.approx(truth.carry.forward(HORIZON), abs=0.15)
    assert quotes.inside(fit.prices.price).mean() > 0.9


def test_a_european_chain_gives_both_rate_and_yield():
    contracts = option_grid([0.1, 0.25, 0.5], np.arange(70, 135, 5), american=False)
    carry = fitted(
        quoted(skewed(dividend_yield=0.02), contracts), facts(exercise="european")
    ).model.carry
    assert (carry.mean_rate(HORIZON), carry.mean_yield(HORIZON)) == pytest.approx(
        (0.05, 0.02), abs=0.001
    )


def test_gross_outliers_and_a_locked_quote_do_not_spoil_the_rest():
    clean = quoted(skewed())
    bid, ask, stale = clean.bid.copy(), clean.ask.copy(), np.arange(len(clean)) % 17 == 3
    bid[stale], ask[stale] = bid[stale] + 1.5, ask[stale] + 1.5
    bid[0] = ask[0] = clean.mid[0]
    assert clean.inside(fitted(Quotes(clean.options, bid, ask)).prices.price).all()


def test_falling_total_variance_gives_a_positive_surface_and_names_the_pair():
    contracts = option_grid([0.2, 0.3, 0.5], np.arange(80, 125, 5), american=False)
    vols, carry = np.where(contracts.t == 0.2, 0.45, 0.3), flat().carry
    quotes = quotes_around(contracts, black_price(carry, contracts, vols), 0.02)
    model = fitted(quotes, facts(exercise="european", rate=0.05), imply=False).model
    everywhere = model.surface.vol(np.array([0, 1e-6, 0.25, 30]), np.array([1e-3, 100, 1e6]))
    assert np.isfinite(everywhere).all()
    assert (everywhere > 0).all()
    bid_vol, ask_vol = (
        implied_vol(carry, quotes.options, side) for side in (quotes.bid, quotes.ask)
    )
    breaks = calendar_breaks(carry, quotes.options, bid_vol, ask_vol)
    assert [tuple(quotes.options.t[list(rows)]) for rows in breaks] == [(0.2, 0.3)]


def test_the_tree_is_right_without_skew_and_wrong_with_it():
    def gap(model):
        quotes = quoted(model)
        fit, exact = fitted(quotes, deamericanise="tree"), pde_prices(model, quotes.options)
        return np.abs(fit.tree_premiums - (exact.price - exact.european))[
            quotes.options.strike <= 115
        ].max()

    assert gap(flat()) < 0.01
    assert gap(skewed()) > 0.02


def test_a_warm_start_keeps_the_surface_steadier_under_noise():
    def noisy(seed):
        quotes = quoted(skewed(), half_spread=0.08)
        noise = np.random.default_rng(seed).uniform(-0.05, 0.05, len(quotes))
        return Quotes(quotes.options, quotes.bid + noise, quotes.ask + noise)

    def change(fit):
        return np.abs(fit.model.surface.log_vols - first.surface.log_vols).mean()

    first = fitted(noisy(1)).model
    warm = fitted(noisy(2), warm_start=WarmStart(first, 0.0))
    assert noisy(2).inside(warm.prices.price).all()
    assert change(warm) < change(fitted(noisy(2))) / 2


def test_one_expiry_of_calls_is_enough():
    quotes = quoted(skewed(), option_grid([0.25], np.arange(80, 125, 5), [CALL]))
    assert quotes.inside(fitted(quotes).prices.price).all()


def test_what_cannot_be_fitted_says_what_to_change():
    puts = quoted(skewed(), option_grid([0.25], np.arange(80, 125, 5), [PUT]))
    with pytest.raises(InputError, match="fit_to=all"):
        fitted(puts, fit_to="calls")
    with pytest.raises(InputError, match="--rate"):
        fitted(puts, imply=False)


def test_a_model_survives_json():
    model = with_dividends(skewed(), [0.2], [1.0])
    restored = LocalVol.from_dict(model.to_dict())
    assert (pde_prices(restored, CONTRACTS).price == pde_prices(model, CONTRACTS).price).all()


def test_sx5e_is_repriced_at_least_as_well_as_by_quantlib():
    """QuantLib's cubic Andreasen-Huge fit is off by 11.7 bp at most and 2.8 bp on average."""
    rows = [(days / 365, *point) for days, smile in sx5e.SMILES.items() for point in smile]
    t, moneyness, vols = np.array(rows).T
    contracts = options(t, sx5e.SPOT * moneyness, np.where(moneyness < 1, PUT, CALL), False)
    carry = Carry.flat(sx5e.SPOT, 0.0)
    # The vols come with no spread, so they get a nominal one, and are exact, so smoothing is cut.
    mids, half_spread = (
        black_price(carry, contracts, vols),
        1e-3 * black_vega(carry, contracts, vols),
    )
    chain = facts(spot=sx5e.SPOT, rate=0.0, exercise="european")
    quotes = Quotes(contracts, mids - half_spread, mids + half_spread)
    fit = fitted(quotes, chain, imply=False, knots=41, smoothness=1e-4)
    errors = 1e4 * np.abs(implied_vol(carry, contracts, fit.prices.price) - vols)
    assert errors.max() <= 11.7
    assert errors.mean() <= 2.8
