"""Jacobians against bumps, Greeks against QuantLib, and Black's formula against its inverse."""

import numpy as np
import pytest

from lovcli.localvol.black import black_price, black_vega, implied_vol
from lovcli.localvol.fit.jacobian import CoarsePricer, Jacobian
from lovcli.localvol.greeks.from_pde import pde_greeks
from lovcli.localvol.pde.prices import pde_prices
from tests import quantlib
from tests.support import CALL, PUT, flat, option_grid, options, skewed, with_dividends

MODEL = with_dividends(skewed(dividend_yield=0.01), [0.2], [2.0])
CONTRACTS = option_grid([0.1, 0.5], [85, 100, 115])


def directions():
    """One random move for each group of parameters."""
    groups = [
        slice(0, 1),
        MODEL.rate_columns,
        MODEL.yield_columns,
        slice(MODEL.first_vol_column, None),
    ]
    moves = np.zeros((len(groups), len(MODEL.parameters)))
    for move, group, size in zip(moves, groups, [0.1, 0.002, 0.002, 0.01], strict=True):
        move[group] = size * np.random.default_rng(0).uniform(0.5, 1.5, len(move[group]))
    return moves


def jacobian_of(pricer, contracts=CONTRACTS):
    return Jacobian(list(pricer.blocks(MODEL)), (len(contracts), len(MODEL.parameters)))


def bumped(price, move):
    up, down = (price(MODEL.with_parameters(MODEL.parameters + side * move)) for side in (1, -1))
    return (up - down) / 2


@pytest.mark.parametrize("move", directions())
def test_forward_jacobian_matches_a_bump(move):
    solver = CoarsePricer(MODEL, CONTRACTS, ~CONTRACTS.american, 1.0)
    expected = bumped(solver.prices, move)
    assert jacobian_of(solver).times(move) == pytest.approx(
        expected, abs=0.005 * np.abs(expected).max()
    )


@pytest.mark.parametrize("move", directions())
def test_american_jacobian_matches_a_bump(move):
    expected = bumped(lambda model: pde_prices(model, CONTRACTS).price, move)
    jacobian = jacobian_of(CoarsePricer(MODEL, CONTRACTS, CONTRACTS.american, 2.0))
    assert jacobian.times(move) == pytest.approx(expected, abs=0.02 * np.abs(expected).max())


def test_compressed_blocks_give_the_dense_products():
    contracts = option_grid([0.1, 0.25, 0.5], np.arange(70, 130))
    whole = jacobian_of(CoarsePricer(MODEL, contracts, contracts.sign < 0, 1.0), contracts)
    unit = np.eye(whole.shape[1])
    dense = np.transpose([whole.times(move) for move in unit])
    small = Jacobian([block.compressed(unit.sum(0), 1e-4) for block in whole.blocks], whole.shape)
    assert max(len(block.right) for block in small.blocks) < 40
    weights = np.random.default_rng(0).uniform(size=len(contracts))
    assert small.transpose_times(weights) == pytest.approx(weights @ dense, abs=1e-3)
    expected = unit + dense.T * weights @ dense
    assert small.normal(weights, unit) == pytest.approx(expected, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("days", [30, 365])
@pytest.mark.parametrize(("strike", "sign"), [(90, PUT), (100, PUT), (112, PUT), (100, CALL)])
def test_american_greeks_match_quantlib(days, strike, sign):
    def theirs(spot=100.0, vol=0.3, days=days):
        process = quantlib.flat_process(spot, 0.05, vol, 0.03)
        engine = quantlib.ql.QdFpAmericanEngine(
            process, quantlib.ql.QdFpAmericanEngine.highPrecisionScheme()
        )
        return quantlib.vanilla(days / 365, strike, sign, True, engine).NPV()

    prices, greeks = pde_greeks(flat(dividend_yield=0.03), options(days / 365, strike, sign))
    up, middle, down = theirs(100.1), theirs(), theirs(99.9)
    assert prices.price[0] == pytest.approx(middle, rel=0.001)
    assert greeks.delta[0] == pytest.approx((up - down) / 0.2, rel=0.005)
    assert greeks.gamma[0] == pytest.approx((up - 2 * middle + down) / 0.01, rel=0.02)
    assert greeks.vega[0] == pytest.approx((theirs(vol=0.301) - theirs(vol=0.299)) * 5, rel=0.01)
    assert greeks.theta[0] == pytest.approx(
        (theirs(days=days - 1) - theirs(days=days + 1)) / 2, rel=0.02
    )


def test_an_exercised_put_has_its_payoffs_greeks():
    prices, greeks = pde_greeks(flat(), options(0.5, 200, PUT))
    assert prices.price[0] == pytest.approx(100)
    assert greeks[["delta", "gamma", "vega", "theta"]].to_numpy().ravel() == pytest.approx(
        [-1, 0, 0, 0], abs=1e-8
    )


def test_black_price_and_vega_match_quantlib():
    engine = quantlib.ql.AnalyticEuropeanEngine(quantlib.flat_process(100, 0.05, 0.3, 0.02))
    theirs, contract = quantlib.vanilla(1.0, 110, PUT, False, engine), options(1.0, 110, PUT)
    carry = flat(dividend_yield=0.02).carry
    assert black_price(carry, contract, 0.3)[0] == pytest.approx(theirs.NPV())
    assert black_vega(carry, contract, 0.3)[0] == pytest.approx(theirs.vega())


def test_implied_vol_survives_short_dates_deep_in_the_money():
    contracts = option_grid([2 / 365, 1.0], [88, 100, 113])
    vols = np.linspace(0.4, 2.0, len(contracts))
    prices = black_price(flat().carry, contracts, vols)
    assert implied_vol(flat().carry, contracts, prices) == pytest.approx(vols, abs=1e-6)


def test_no_implied_vol_outside_the_bounds():
    carry = flat(rate=0.01, spot=4127.83).carry
    assert np.isnan(
        implied_vol(carry, options(0.53, 2600, [CALL, CALL]), np.array([1529.75, 4200]))
    ).all()
    at_intrinsic = implied_vol(
        flat(rate=0.0, spot=95).carry, options(1 / 365, 100, PUT), np.array([5.0])
    )
    assert np.isnan(at_intrinsic).all()
