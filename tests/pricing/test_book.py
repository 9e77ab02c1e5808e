"""Exotics against closed forms and QuantLib, and the book's Greeks against bumps."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from lovcli.engine.shocks import mean_and_error
from lovcli.localvol.greeks import with_vol_shift
from lovcli.market.contract import BARRIERS, Contract
from lovcli.pricing.book import price_book
from lovcli.pricing.exotics import samples
from tests import quantlib
from tests.quantlib import ql
from tests.support import (
    CALL,
    PUT,
    QUOTE_DATE,
    flat,
    lattice_for,
    model_on,
    paths_of,
    pricer_factory,
    skewed,
    tanh,
    with_dividends,
)

T, RATE, YIELD, VOL = 146 / 365, 0.05, 0.02, 0.3
ZERO = {"sensitivity": {"kind": "zero"}}
WEEKLY = tuple(days / 365 for days in range(6, 147, 7))
KINDS = dict(
    zip(
        BARRIERS,
        (ql.Barrier.UpOut, ql.Barrier.DownOut, ql.Barrier.UpIn, ql.Barrier.DownIn),
        strict=True,
    )
)


def contract(product, sign=CALL, strike=100.0, t=T, **terms):
    if product in BARRIERS:
        terms.setdefault("barrier", 125.0 if product.startswith("up") else 85.0)
    return Contract(QUOTE_DATE, t, product, sign, strike, **terms)


def book_of(contracts, local_vol, model_settings=ZERO, **settings):
    return price_book(
        contracts,
        local_vol,
        pricer_factory(local_vol, model_on(local_vol, model_settings), **settings),
    )


def asian_by_geometric_control(terms, spot, vol):
    """Kemna and Vorst (1990): simulate only the gap to the lognormal geometric average."""
    times = np.array(terms.closes or (np.arange(100) + 0.5) / 100 * terms.t)
    normals = np.random.default_rng(0).standard_normal((100_000, len(times)))
    drift = math.log(spot) + (RATE - YIELD - vol**2 / 2) * times
    logs = drift + vol * np.cumsum(normals * np.sqrt(np.diff(times, prepend=0)), axis=1)
    arithmetic, geometric = (
        np.maximum(terms.sign * (average - terms.strike), 0).mean()
        for average in (np.exp(logs).mean(axis=1), np.exp(logs.mean(axis=1)))
    )
    deviation = vol * np.minimum.outer(times, times).mean() ** 0.5
    kind = ql.Option.Call if terms.sign > 0 else ql.Option.Put
    exact = ql.blackFormula(
        kind, terms.strike, math.exp(drift.mean() + deviation**2 / 2), deviation
    )
    return math.exp(-RATE * terms.t) * (exact + arithmetic - geometric)


def closed_form(terms, spot=100.0, vol=VOL, t=T):
    process, expiry = quantlib.flat_process(spot, RATE, vol, YIELD), quantlib.exercise(t)
    drift = RATE - YIELD - vol**2 / 2

    def inside(s):
        edges = (np.log(np.array([terms.lower, terms.upper]) / spot) - drift * s) / (vol * s**0.5)
        return np.diff(norm.cdf(edges))[0]

    if terms.product in ("range_accrual", "corridor_variance"):
        unit = 1 if terms.product == "range_accrual" else vol**2
        share = (
            np.mean([inside(s) for s in terms.closes])
            if terms.closes
            else quad(inside, 0, t)[0] / t
        )
        return math.exp(-RATE * t) * unit * share
    if terms.product == "asian":
        return asian_by_geometric_control(terms, spot, vol)
    if terms.product in BARRIERS:
        payoff = quantlib.payoff(terms.sign, terms.strike)
        option = ql.BarrierOption(KINDS[terms.product], terms.barrier, 0.0, payoff, expiry)
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    elif math.isnan(terms.strike):
        kind = ql.Option.Call if terms.sign > 0 else ql.Option.Put
        option = ql.ContinuousFloatingLookbackOption(spot, ql.FloatingTypePayoff(kind), expiry)
        option.setPricingEngine(ql.AnalyticContinuousFloatingLookbackEngine(process))
    else:
        option = ql.ContinuousFixedLookbackOption(
            spot, quantlib.payoff(terms.sign, terms.strike), expiry
        )
        option.setPricingEngine(ql.AnalyticContinuousFixedLookbackEngine(process))
    return option.NPV()


EXOTICS = [
    *(contract(product, sign) for product in BARRIERS for sign in (CALL, PUT)),
    *(contract("lookback", sign, strike) for sign in (CALL, PUT) for strike in (105.0, math.nan)),
    contract("asian"),
    contract("asian", PUT, closes=WEEKLY),
    contract("range_accrual", lower=90.0, upper=112.0),
    contract("range_accrual", lower=90.0, upper=112.0, closes=WEEKLY),
    contract("corridor_variance", lower=80.0, upper=100.0),
]


@pytest.fixture(scope="module")
def flat_book():
    return book_of(
        [*EXOTICS, contract("vanilla"), contract("vanilla", PUT)], flat(VOL, RATE, YIELD)
    )


@pytest.mark.parametrize("row", range(len(EXOTICS)), ids=[terms.product for terms in EXOTICS])
def test_exotics_at_flat_vol(flat_book, row):
    found, expected = flat_book.loc[row], closed_form(EXOTICS[row])
    # Sixteen replicates give the error 15 degrees of freedom, and the reference has its own 0.1%.
    assert abs(found.lov_price - expected) < 4 * found.std_error + 0.001 * expected
    assert abs(found.lov_price - expected) < max(0.005 * expected, 3 * found.std_error)
    assert found.lv_price == found.lov_price


@pytest.mark.parametrize("row", [0, 2, 7, 8])
def test_exotic_greeks_at_flat_vol(flat_book, row):
    terms, found = EXOTICS[row], flat_book.loc[row]
    up, middle, down = (closed_form(terms, spot) for spot in (101.0, 100.0, 99.0))
    vega = (closed_form(terms, vol=VOL + 0.001) - closed_form(terms, vol=VOL - 0.001)) * 5
    theta = (closed_form(terms, t=T - 1 / 365) - closed_form(terms, t=T + 1 / 365)) / 2
    assert found.delta == pytest.approx((up - down) / 2, abs=0.004)
    assert found.gamma == pytest.approx(up - 2 * middle + down, abs=0.002)
    assert found.vega == pytest.approx(vega, abs=0.005)
    assert found.theta == pytest.approx(theta, abs=0.005)


def test_a_discretely_monitored_barrier_follows_the_continuity_correction():
    daily = tuple(np.arange(1, 147) / 365)
    found = book_of([contract("up_and_out", closes=daily)], flat(VOL, RATE, YIELD)).loc[0]
    # Broadie, Glasserman and Kou (1997): move the barrier out by 0.5826 deviations of one step.
    shifted = contract("up_and_out", barrier=125 * math.exp(0.5826 * VOL / 365**0.5))
    assert found.lov_price == pytest.approx(closed_form(shifted), rel=0.005)
    assert found.lov_price > 1.05 * closed_form(contract("up_and_out"))


def test_in_plus_out_is_the_vanilla_under_lov_with_dividends():
    contracts = [contract(product, PUT) for product in ("down_and_out", "down_and_in", "vanilla")]
    book = book_of(contracts, with_dividends(skewed(), [0.2], [2.0]), tanh(0.4), paths=1024)
    for column in ("lv_price", "lov_price", "delta", "vega"):
        assert book[column][0] + book[column][1] == pytest.approx(book[column][2], abs=1e-3)
    assert book["lov_price"][0] != book["lv_price"][0]


@pytest.mark.parametrize("barrier", [100.05, 101.0, 1000.0])
def test_barriers_very_near_and_very_far(barrier):
    terms = contract("up_and_out", PUT, barrier=barrier)
    found = book_of([terms], flat(VOL, RATE, YIELD), paths=64)["lov_price"][0]
    assert found == pytest.approx(closed_form(terms), rel=0.002)


@pytest.mark.parametrize("closes", [None, WEEKLY])
@pytest.mark.parametrize("product", ["up_and_out", "down_and_out"])
def test_the_barrier_pde_agrees_with_simulation_through_skew_and_dividends(product, closes):
    local_vol = with_dividends(skewed(), [WEEKLY[9]], [6.0])
    terms = contract(product, PUT, closes=closes)
    book = book_of([terms, contract("vanilla", PUT)], local_vol, paths=64)["lv_price"]
    paths = paths_of(model_on(local_vol, ZERO), lattice_for(local_vol, WEEKLY), 65536)
    share, error = mean_and_error(samples(terms, paths, seed=0))
    assert book[0] / book[1] == pytest.approx(share.item(), abs=4 * error.item())


def test_a_barrier_that_is_already_crossed():
    contracts = [
        contract(product, barrier=95.0) for product in ("up_and_out", "up_and_in", "vanilla")
    ]
    prices = book_of([*contracts[:2], contract("vanilla")], flat(), paths=256)["lov_price"]
    assert (prices[0], prices[1]) == pytest.approx((0, prices[2]))


def test_greeks_under_lov_agree_with_bumps_of_the_whole_price():
    local_vol = skewed((0.1, 0.25), rate=0.1)
    contracts = [
        contract("vanilla", PUT, 108.0, 0.25, american=True),
        contract("up_and_out", t=0.25),
    ]
    model = model_on(local_vol, tanh(0.45))

    def price(market, seed):
        return price_book(
            contracts, market, pricer_factory(market, model, seed, learn_exercise=False)
        )

    def at_spot(spot):
        return replace(local_vol, carry=replace(local_vol.carry, spot=spot))

    book = price(local_vol, 0)
    up, down, vol_up = (
        price(m, 0)["lov_price"]
        for m in (at_spot(102), at_spot(98), with_vol_shift(local_vol, 0.01))
    )
    error = book["std_error"] + 0.002
    assert ((book["delta"] - (up - down) / 4).abs() < error).all()
    assert ((book["gamma"] - (up + down - 2 * book["lov_price"]) / 4).abs() < error).all()
    assert ((book["vega"] - (vol_up - book["lov_price"])).abs() < 2 * error).all()
    assert book["early_exercise_premium"].tolist() == pytest.approx(
        [book["lov_price"][0] - book["european_price"][0], 0]
    )
