"""Bermudans, and calls and puts that start later, against QuantLib and simulation."""

import math

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.localvol.greeks.bumps import DAY
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.pricing.book import price_contracts
from lovcli.pricing.pde import pde_price
from lovcli.readers.books.terms import OfStartSpot
from tests import quantlib
from tests.pricing.test_lsmc import TABLE_1
from tests.quantlib import ql
from tests.support import (
    ScaledVariance,
    book_risk,
    contract,
    flat,
    model_on,
    pricer_factory,
    skewed,
    tanh,
    with_dividends,
)

ZERO = {"sensitivity": {"kind": "zero"}}
MARKET = {"vol": 0.25, "rate": 0.05, "dividend_yield": 0.02}
MONTHLY, FROM_TOMORROW = range(5, 366, 30), (1, 31, 61, 91)


def ours(strike, days=None, start=0, expiry=365, sign=-1, american=True):
    closes = days and tuple(day * DAY for day in days)
    terms = {"sign": sign, "strike": strike, "american": american, "closes": closes}
    return contract("vanilla", expiry * DAY, start=start * DAY, **terms)


def theirs(strike, days=None, start=0, expiry=365, sign=-1, dividends=(), **market):
    first, last, *dates = (quantlib.TODAY + day for day in (start, expiry, *(days or ())))
    exercise = ql.BermudanExercise(dates) if days else ql.AmericanExercise(first, last)
    option = ql.VanillaOption(quantlib.payoff(sign, strike), exercise)
    process = quantlib.flat_process(100.0, **MARKET | market)
    # QuantLib's error is first order: in the spot for a Bermudan's vega, in time for an American.
    grid = (1460, 801) if days else (2920, 401)
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(process, dividends, *grid, 0, ql.FdmSchemeDesc.TrBDF2())
    )
    return option


def their_greeks(terms, vol=MARKET["vol"]):
    option = theirs(**terms, vol=vol)
    up, down = (theirs(**terms, vol=vol, rate=rate).NPV() for rate in (0.0505, 0.0495))
    return {"delta": option.delta(), "gamma": option.gamma(), "rho": (up - down) / 10}


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {"strike": 100.0, "days": MONTHLY},
        {"strike": 133.0, "days": MONTHLY},
        {"strike": 118.0, "days": FROM_TOMORROW, "expiry": 91},
        {"strike": 130.0, "start": 1},
        {"strike": 130.0, "start": 180},
    ],
)
def test_the_price_and_greeks_are_quantlibs_with_no_sampling_error(terms):
    found = book_risk([ours(**terms)], flat(**MARKET), ZERO).table.loc[0]
    # 0.003% of the spot. The two nearest of these contracts are 0.09 apart.
    assert found["lov_price"] == pytest.approx(theirs(**terms).NPV(), abs=0.003)
    vega = 5 * (theirs(**terms, vol=0.251).NPV() - theirs(**terms, vol=0.249).NPV())
    for name, expected in (their_greeks(terms) | {"vega": vega}).items():
        assert found[name] == pytest.approx(expected, rel=0.01), name
    assert not found.filter(like="std_error").any()


@pytest.mark.parametrize(("vol", "t"), TABLE_1)
def test_fifty_dates_a_year_give_longstaff_and_schwartzs_table(vol, t):
    closes = tuple(np.arange(1, 50 * t + 1) / 50)
    put = contract("vanilla", t, sign=-1, strike=40.0, american=True, closes=closes)
    found = [pde_price(put, flat(vol, 0.06, spot=spot)) for spot in range(36, 45, 2)]
    # The Americans are worth at least 0.003 more.
    assert found == pytest.approx(TABLE_1[vol, t][0], abs=0.0003)


@pytest.mark.parametrize("day", [90, 91, 92])
def test_a_call_collects_a_dividend_only_by_exercise_before_it(day):
    """The stock drops just after the close of day 91."""
    terms = {"strike": 80.0, "days": (day, 182), "expiry": 182, "sign": 1}
    market = with_dividends(flat(**MARKET), [91 * DAY + AFTER_THE_CLOSE], [5.0])
    # QuantLib's dates are whole days, so its drop comes on the first that keeps their order.
    drop = ql.DividendVector([quantlib.TODAY + (92 if day == 91 else 91)], [5.0])
    expected = theirs(**terms, dividends=drop).NPV()
    assert pde_price(ours(**terms), market) == pytest.approx(expected, abs=0.003)


def test_overnight_theta_includes_an_exercise_at_the_next_close():
    found = book_risk([ours(150.0, FROM_TOMORROW, expiry=91)], flat(**MARKET), ZERO).table.loc[0]
    assert found["lov_price"] + found["overnight_theta"] == pytest.approx(50.0, abs=0.001)


def test_a_bermudan_that_gains_nothing_early_is_worth_its_european():
    found = book_risk([ours(100.0, MONTHLY, sign=1)], flat(), ZERO).table.loc[0]
    assert 0 <= found["early_exercise_premium"] < 0.001
    assert not found["floored"]


@pytest.mark.parametrize(("start", "days"), [(1, None), (180, None), (358, None), (185, (90, 180))])
def test_at_flat_vol_a_later_strike_scales_with_the_spot(start, days):
    """Rubinstein (1991): the value is today's of the same life, less the yield until the start."""
    later = ours(OfStartSpot(1.05), days and [start + day for day in days], start)
    found = book_risk([later], flat(**MARKET), ZERO).table.loc[0]
    expected = theirs(105.0, days, expiry=365 - start).NPV() * math.exp(-0.02 * start * DAY)
    assert found["lov_price"] == pytest.approx(expected, abs=0.002)
    assert found["delta"] == pytest.approx(expected / 100, rel=0.001)
    assert abs(found["gamma"]) < 1e-4
    assert found["theta"] == pytest.approx(0.02 * DAY * expected, abs=1e-4)


def test_under_a_skew_and_a_dividend_the_pde_agrees_with_simulation(monkeypatch):
    market = with_dividends(skewed(), [30 * DAY, 120 * DAY], [2.0, 2.0])
    book = [
        ours(OfStartSpot(1.0), start=60, expiry=182, american=False),
        ours(OfStartSpot(0.9), start=60, expiry=182, sign=1),
        ours(110.0, range(32, 183, 30), expiry=182),
    ]
    solved = [pde_price(each, market) for each in book]
    monkeypatch.setattr("lovcli.pricing.trades.solvable_part", lambda contract: None)
    simulated = price_contracts(book, pricer_factory(market, model_on(market, ZERO)))
    slack = 4 * simulated["std_error"]
    assert (abs(simulated["lov_price"] - solved) < slack).all()
    assert slack.max() < 0.08


@pytest.mark.slow
def test_a_models_greeks_are_quantlibs_at_that_models_vol():
    market, terms = flat(**MARKET), {"strike": 105.0, "days": range(31, 92, 30), "expiry": 91}
    model = ScaledVariance(model_on(market, ZERO).corridors, scale=1.2)
    found = book_risk([ours(**terms)], market, model, paths=65536).table.loc[0]
    unshifted, expected = their_greeks(terms), their_greeks(terms, vol=0.25 * 1.2**0.5)
    for name in ("delta", "gamma"):
        # Local vol's exercise rule is not this model's best, which biases the shift a little.
        shift = abs(expected[name] - unshifted[name])
        slack = 4 * found[f"{name}_std_error"] + 0.1 * shift
        assert abs(found[name] - expected[name]) < slack < shift / 2, name


def test_a_models_delta_of_a_later_strike_is_its_value_over_the_spot():
    market = flat(**MARKET | {"rate": 0.2})
    model = ScaledVariance(model_on(market, ZERO).corridors, scale=1.2)
    found = book_risk([ours(OfStartSpot(1.04), start=10, expiry=70)], market, model).table.loc[0]

    def delta_at(vol):
        return theirs(104.0, expiry=60, rate=0.2, vol=vol).NPV() * math.exp(-0.02 * 10 * DAY) / 100

    # Local vol's exercise rule loses a little of the shift. The European's shift is 13% larger.
    expected, unshifted = delta_at(0.25 * 1.2**0.5), delta_at(0.25)
    slack = 4 * found["delta_std_error"] + 0.05 * (expected - unshifted)
    assert abs(found["delta"] - expected) < slack < 0.1 * (expected - unshifted)
    assert found["theta_std_error"] < 0.002


def test_an_american_that_starts_tomorrow_has_the_greeks_of_one_that_has_started():
    book = [ours(105.0, start=start, expiry=60) for start in (0, 1)]
    table = book_risk(book, skewed(), tanh(0.45)).table
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        slack = 4 * np.hypot(*table[f"{name}_std_error"])
        assert abs(table[name][1] - table[name][0]) < slack < 0.15 * abs(table[name][0]), name
    assert table["theta_std_error"][1] < table["theta_std_error"][0]


def test_the_book_of_bermudans_has_its_noted_values(market_data):
    settings = {"market": {"exercise": "european"}}
    model = lovcli.fit(market_data / "cases/chains/flat25.csv", settings)
    book = pd.read_csv(market_data / "cases/books/bermudans.csv")
    found = model.price(book)
    for note, name in {"d": "delta", "g": "gamma", "v": "vega", "rho": "rho"}.items():
        assert list(found[name]) == pytest.approx(list(book[f"note_{note}"]), rel=0.01), name
    assert list(found["lov_price"]) == pytest.approx(list(book["note_p"]), abs=0.005)
