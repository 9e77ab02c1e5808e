"""Exotics against closed forms and QuantLib, and the book's Greeks against bumps."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.localvol.greeks.bumps import with_spot, with_vol_shift
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.book import price_contracts
from lovcli.pricing.monte_carlo import draw_paths
from lovcli.pricing.pde import pde_price
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.scenario import TODAY
from lovcli.pricing.settings import PricingSettings
from lovcli.pricing.trades import Trades
from lovcli.pricing.values import values
from lovcli.products.registry import PRODUCTS
from tests import literal, quantlib, support
from tests.quantlib import ql
from tests.support import (
    CALL,
    PUT,
    ScaledVariance,
    flat,
    grid_for,
    model_on,
    pricer_factory,
    skewed,
    tanh,
    with_dividends,
)

T, RATE, YIELD, VOL = 146 / 365, 0.05, 0.02, 0.3
ZERO = {"sensitivity": {"kind": "zero"}}
WEEKLY = tuple(days / 365 for days in range(6, 147, 7))
BARRIERS = {
    "up_and_out": ql.Barrier.UpOut,
    "down_and_out": ql.Barrier.DownOut,
    "up_and_in": ql.Barrier.UpIn,
    "down_and_in": ql.Barrier.DownIn,
}
NAMES = {kind: name for name, kind in PRODUCTS.items()}


def contract(name, sign=CALL, strike=100.0, t=T, **terms):
    if name in BARRIERS:
        terms.setdefault("barrier", 125.0 if name.startswith("up") else 85.0)
    if "lower" not in terms:
        terms |= {"sign": sign, "strike": strike}
    return support.contract(name, t, **terms)


def book_of(contracts, local_vol, model_settings=ZERO, **settings):
    return support.book_risk(contracts, local_vol, model_settings, **settings).table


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
    drift, name = RATE - YIELD - vol**2 / 2, NAMES[type(terms)]

    def inside(s):
        edges = (np.log(np.array([terms.lower, terms.upper]) / spot) - drift * s) / (vol * s**0.5)
        return np.diff(norm.cdf(edges))[0]

    if name in ("range_accrual", "corridor_variance"):
        unit = 1 if name == "range_accrual" else vol**2
        share = (
            np.mean([inside(s) for s in terms.closes])
            if terms.closes
            else quad(inside, 0, t)[0] / t
        )
        return math.exp(-RATE * t) * unit * share
    if name == "asian":
        return asian_by_geometric_control(terms, spot, vol)
    if name == "vanilla":
        option = quantlib.vanilla(
            t, terms.strike, terms.sign, False, ql.AnalyticEuropeanEngine(process)
        )
    elif name in BARRIERS:
        payoff = quantlib.payoff(terms.sign, terms.strike)
        option = ql.BarrierOption(BARRIERS[name], terms.barrier, 0.0, payoff, expiry)
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    elif terms.strike is None:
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
    *(contract("lookback", sign, strike) for sign in (CALL, PUT) for strike in (105.0, None)),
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


@pytest.mark.parametrize("row", range(len(EXOTICS)), ids=[NAMES[type(terms)] for terms in EXOTICS])
def test_exotics_at_flat_vol(flat_book, row):
    found, expected = flat_book.loc[row], closed_form(EXOTICS[row])
    # Sixteen replicates give the error 15 degrees of freedom, and the reference has its own 0.1%.
    assert abs(found.lov_price - expected) < 4 * found.std_error + 0.001 * expected
    assert abs(found.lov_price - expected) < max(0.005 * expected, 3 * found.std_error)
    assert found.lv_price == found.lov_price


def closed_form_greeks(terms, scale=1.0):
    """At `scale` times the variance. Vega is still for a point on VOL."""

    def price(spot=100.0, vol=VOL, t=T):
        return closed_form(terms, spot, vol * scale**0.5, t)

    return {
        "delta": (price(101.0) - price(99.0)) / 2,
        "gamma": price(101.0) - 2 * price() + price(99.0),
        "vega": (price(vol=VOL + 0.001) - price(vol=VOL - 0.001)) * 5,
        "theta": (price(t=T - 1 / 365) - price(t=T + 1 / 365)) / 2,
    }


@pytest.mark.parametrize("row", [0, 2, 7, 8, 11])
def test_exotic_greeks_at_flat_vol(flat_book, row):
    for name, expected in closed_form_greeks(EXOTICS[row]).items():
        # Simulated gammas and thetas are the noisiest.
        tolerance = 0.1 if name in ("gamma", "theta") else 0.02
        assert flat_book[name][row] == pytest.approx(expected, rel=tolerance, abs=1e-6), name


# Each with the Greeks whose shifts are large beside their noise.
SHIFTED = {
    "call": (contract("vanilla"), 131_072, ("gamma", "vega", "theta", "delta")),
    "knock-out": (contract("up_and_out", barrier=135.0), 16_384, ("delta",)),
    "knock-in": (contract("down_and_in", PUT, barrier=80.0), 65_536, ("delta", "gamma", "vega")),
}


@pytest.mark.slow
@pytest.mark.parametrize(("terms", "paths", "names"), SHIFTED.values(), ids=SHIFTED)
def test_the_simulated_part_of_each_greek_is_right_where_the_model_has_a_closed_form(
    terms, paths, names
):
    local_vol = flat(VOL, RATE, YIELD)
    model = ScaledVariance(model_on(local_vol, {"corridors": 2}).corridors, scale=2.0)
    found = book_of([terms], local_vol, model, paths=paths).loc[0]
    local = closed_form_greeks(terms)
    for name, expected in closed_form_greeks(terms, model.scale).items():
        shift = abs(expected - local[name])
        slack = 3 * found[f"{name}_std_error"] + 0.05 * shift  # which a bump's width may cost
        assert abs(found[name] - expected) < slack, name
        assert name not in names or slack < 0.15 * shift, name


@pytest.mark.slow
def test_exotics_under_lov_agree_with_an_independent_simulation():
    amplitude, t, n_steps = 0.45, 0.25, 63
    closes = tuple(t * np.arange(1, n_steps + 1) / n_steps)
    own, local = (
        literal.tanh_lov_paths(size, VOL, RATE, t, n_steps, 100_000) for size in (amplitude, 0.0)
    )
    payoffs = {
        contract("up_and_out", t=t, barrier=118.0, closes=closes): lambda x: (
            np.maximum(x[-1] - 100, 0) * (x.max(axis=0) < 118)
        ),
        contract("lookback", PUT, None, t, closes=closes): lambda x: x.max(axis=0) - x[-1],
        contract("lookback", CALL, None, t, closes=closes): lambda x: x[-1] - x.min(axis=0),
    }
    local_vol = flat(VOL, RATE, horizon=t)
    pricer_for = pricer_factory(local_vol, model_on(local_vol, tanh(amplitude)), paths=32768)
    book = price_contracts(list(payoffs), pricer_for)
    for found, payoff in zip(book.itertuples(), payoffs.values(), strict=True):
        shift, error = literal.mean_and_error(math.exp(-RATE * t) * (payoff(own) - payoff(local)))
        noise = 3 * math.hypot(error, found.std_error)
        assert abs(found.lov_price - found.lv_price - shift) < noise < abs(shift) / 2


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
@pytest.mark.parametrize(
    "terms",
    [
        contract("up_and_out", PUT),
        contract("down_and_out", PUT),
        contract("down_and_out", rebate=8.0, rebate_at_hit=True, paid=1.0),
        contract("up_and_in", PUT, rebate=2.0, paid=1.0),
        support.contract("double_knock_out", T, lower=75.0, upper=130.0, rebate=1.0),
    ],
    ids=["up", "down", "rebate at the hit", "knock-in", "double"],
)
def test_the_barrier_pde_agrees_with_simulation_through_skew_and_dividends(
    terms, closes, monkeypatch
):
    monkeypatch.setattr("lovcli.pricing.trades.solvable_part", lambda contract: None)
    local_vol = with_dividends(skewed(rate=0.05 + 0.15 * bool(terms.rebate)), [WEEKLY[9]], [6.0])
    terms = replace(terms, closes=closes)
    solved = pde_price(terms, local_vol)
    grid, model = grid_for(local_vol, WEEKLY), model_on(local_vol, ZERO)
    trades = Trades(np.arange(1), [terms], {"": Pricer(model, grid, PricingSettings(), seed=0)})
    raw = values(trades, [TODAY], draw_paths(trades, 65536, seeded(0, Stream.SOBOL)))
    [simulated], [error] = mean_and_error(raw.total[0])
    # Daily steps through a skew cost the simulation about a cent.
    assert solved == pytest.approx(simulated, abs=4 * error + 0.01)


@pytest.mark.slow
def test_what_lov_adds_to_each_greek_agrees_with_bumps_of_its_whole_shift():
    local_vol = flat(rate=0.1, horizon=0.25)
    put, model = (
        contract("vanilla", PUT, 108.0, 0.25, american=True),
        model_on(local_vol, tanh(0.45)),
    )

    def shift(market):
        found = support.model_prices(
            market, model, Vanillas.of([put.listed_like]), learn_exercise=False, paths=65536
        )
        return found.controlled_shift[0]

    found = book_of([put], local_vol, tanh(0.45), learn_exercise=False, paths=65536).loc[0]
    added = found[["delta", "vega"]] - book_of([put], local_vol).loc[0, ["delta", "vega"]]
    up, down = (shift(with_spot(local_vol, spot)) for spot in (102.0, 98.0))
    assert added["delta"] == pytest.approx((up - down) / 4, rel=0.15)
    # The shift's vega is small, so it is held to half a percent of the whole.
    up, down = (shift(with_vol_shift(local_vol, points)) for points in (0.03, -0.03))
    assert added["vega"] == pytest.approx((up - down) / 6, abs=0.005 * found["vega"])
    assert found["early_exercise_premium"] == found["lov_price"] - found["european_price"] > 0
