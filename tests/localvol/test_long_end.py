"""The market after the last expiry, against the synthetic market that the chain was cut from."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lovcli.localvol.black import undiscounted_price
from lovcli.localvol.clock import Days
from lovcli.localvol.fit.stages import WarmStart, fit_chain
from lovcli.localvol.greeks.bumps import with_log_vols_moved
from lovcli.localvol.long_end import extend
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import at_the_money_skews, black_vols, pde_prices
from lovcli.localvol.rolling import rolled
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.tables import curves, surface_table
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.chain import CashDividend
from lovcli.market.curves import Carry
from tests.support import QUOTE_DATE, facts, option_grid, quotes_around, skewed, with_dividends

VOL, RATE = 0.25, 0.04
YEARS = np.array([1.0, 2.0, 3.0])
CURVE = ({"years": 1.0, "rate": RATE}, {"years": 10.0, "rate": RATE})


def true_forward(t, paid_on=(), share=0.01, dividend_yield=0.0):
    paid = (np.array(paid_on) <= 365 * t[:, None]).sum(axis=1)
    return 100 * np.exp((RATE - dividend_yield) * t) * (1 - share) ** paid


def true_vol(t, events=(), move=0.07):
    return np.sqrt(VOL**2 + move**2 * (np.array(events) < 365 * t[:, None]).sum(axis=1) / t)


def black_chain(days, events=(), half_spread=0.01, **carry):
    """European quotes by Black's formula, with earnings and dividends on the given days."""
    grid = option_grid(np.array(days) / 365, np.arange(88, 113, 3), american=False)
    deviation = true_vol(grid.t, events) * np.sqrt(grid.t)
    prices = undiscounted_price(true_forward(grid.t, **carry), grid.strike, grid.sign, deviation)
    return quotes_around(grid, np.exp(-RATE * grid.t) * prices, half_spread)


def fitted(quotes, warm_start=None, **known):
    chain = facts(**{"exercise": "european"} | known)
    return chain, fit_chain(chain, quotes, LocalVolSettings(attribution=False), True, warm_start)


def extended(quotes, closes=None, **known):
    chain, fit = fitted(quotes, **known)
    return extend(fit.model, chain, quotes, closes).model


def at_the_money(model, t=YEARS):
    return black_vols(model, t, model.carry.forward(t))


def around(model, half_spread=0.02, closes=None, **known):
    """The long end of a model that is taken as the fit to its own prices."""
    grid = option_grid(model.surface.expiries, np.arange(85, 116, 5), american=False)
    quotes = quotes_around(grid, pde_prices(model, grid).price, half_spread)
    return extend(model, facts(**{"rate": 0.05} | known), quotes, closes).model


def closes_at(vol, years=5, dividend=0.0):
    dates = pd.bdate_range(end=QUOTE_DATE, periods=261 * years)
    signs = (-1.0) ** np.arange(len(dates))
    traded = 100 * np.exp(-dividend * (np.arange(len(dates)) // 65))
    returns = signs * vol / 261**0.5
    return pd.DataFrame({"date": dates.date, "log_return": returns, "close": 100, "traded": traded})


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_blacks_prices_go_on_as_blacks(exercise):
    model = around(LocalVol(Carry.flat(100, 0.05), _flat_slices()), exercise=exercise)
    t = np.array([0.3, 1.0, 5.0, 20.0])
    assert at_the_money(model, t) == pytest.approx(VOL, abs=1e-3)
    assert model.carry.forward(t) == pytest.approx(100 * np.exp(0.05 * t))


def _flat_slices():
    surface = skewed((0.05, 0.1)).surface
    return replace(surface, log_vols=np.full_like(surface.log_vols, np.log(VOL)))


@pytest.mark.parametrize("first", [5, 30, 71], ids=["first", "middle", "last"])
def test_a_dividend_in_any_period_recurs_each_quarter(first):
    paid_on = first + 91 * np.arange(20)
    model = extended(black_chain([18, 45, 67, 74], paid_on=paid_on))
    assert model.carry.spot == pytest.approx(100, abs=0.02)
    # It is spread over the quarter, so it may be up to one dividend early or late.
    assert model.carry.forward(YEARS) == pytest.approx(true_forward(YEARS, paid_on), rel=0.01)
    assert at_the_money(model) == pytest.approx(VOL, abs=1e-3)


def test_a_steady_yield_goes_on_only_if_the_spreads_determine_it():
    def yield_after(half_spread):
        quotes = black_chain([14, 28, 42], half_spread=half_spread, dividend_yield=0.03)
        return np.diff(YEARS * extended(quotes, rates=CURVE).carry.mean_yield(YEARS))

    assert yield_after(0.005) == pytest.approx(0.03, abs=1e-3)
    assert yield_after(0.15) == pytest.approx(0.0, abs=1e-12)


@pytest.mark.parametrize("first", [10, 40, 57], ids=["first", "middle", "last"])
@pytest.mark.parametrize("is_given", [False, True])
def test_earnings_in_any_period_recur_each_quarter(first, is_given):
    events = first + 91 * np.arange(20)
    given = [str(QUOTE_DATE + dt.timedelta(first)) + ":before"] * is_given
    model = extended(black_chain([18, 32, 45, 53, 60], events), earnings=given)
    # With no date, a high first period may as well be a vol that falls, and so counts in part.
    slack = 0.015 if first == 10 and not is_given else 0.007
    assert at_the_money(model) == pytest.approx(true_vol(YEARS, events), abs=slack)
    # The weeks that follow the chain have no earnings.
    soon = np.array([80 / 365])
    assert at_the_money(model, soon) == pytest.approx(true_vol(soon, events), abs=0.003)


def test_only_a_stock_is_assumed_to_have_earnings_that_its_chain_is_too_short_to_show():
    def events(expiries, **known):
        model = skewed(expiries)
        level = replace(model.surface, log_vols=model.surface.log_vols[[0] * len(expiries)])
        clock = around(replace(model, surface=level), **known).surface.clock
        return 365 * (clock.elapsed(2.0) - clock.elapsed(1.0) - 1)

    short, long = np.array([7, 14, 21]) / 365, np.arange(1, 9) * 14 / 365
    assert 40 < events(short) < 80
    assert events(long) < 10
    assert events(short, symbol="SPY") == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("days", "amounts", "later"),
    [
        ([20], [0.5], [(111, 0.5), (202, 0.5)]),
        ([20], [4.0], [(384, 4.0), (748, 4.0)]),
        ([20, 111, 202], [0.5, 0.5, 0.6], [(293, 0.6), (384, 0.6)]),
        ([20, 111, 202], [0.5, 0.5, 3.0], [(293, 0.5), (384, 0.5)]),
        ([20, 50, 80], [0.2] * 3, [(110, 0.2), (140, 0.2)]),
        ([20, 170], [1.0, 2.0], [(384, 1.0), (534, 2.0)]),
        ([20], [20.0], []),
    ],
    ids=["lone", "yearly", "raised", "extra", "monthly", "interim and final", "one-off"],
)
def test_given_dividends_go_on_at_their_pace(days, amounts, later):
    model = with_dividends(skewed((0.05, 0.1)), np.array(days) / 365, amounts)
    carry = around(model).carry
    found = np.column_stack([365 * carry.dividend_times, carry.dividends])[len(days) :][:2]
    assert found.ravel() == pytest.approx(np.ravel(later))
    assert carry.forward(np.array([30.0])) > 20


def test_dividends_go_on_as_a_yield_once_they_are_no_longer_in_cash():
    carry = around(with_dividends(skewed((0.05, 0.1)), [0.06], [1.0])).carry
    in_cash = replace(carry, yields=0 * carry.yields, dividends=np.ones(40))
    in_cash = replace(in_cash, dividend_times=0.06 + np.arange(40) * 91 / 365)
    t = np.array([4.9, 6.9])
    assert carry.forward(t) == pytest.approx(in_cash.forward(t), rel=0.01)


def test_dividends_that_stop_short_of_the_chain_are_not_counted_twice():
    paid_on = 30 + 91 * np.arange(20)
    given = [CashDividend(ex_date=QUOTE_DATE + dt.timedelta(30), amount=1.0, t=30 / 365)]
    quotes = black_chain([60, 150, 240, 365], paid_on=paid_on)
    carry = extended(quotes, dividends=given, rates=CURVE).carry
    assert carry.forward(YEARS) == pytest.approx(true_forward(YEARS, paid_on), rel=0.002)


def test_the_closes_pull_the_long_run_level_toward_their_own():
    quotes = black_chain([18, 45, 74])
    low, same, high = (at_the_money(extended(quotes, closes_at(v)))[-1] for v in (0.15, VOL, 0.4))
    assert same == pytest.approx(VOL, abs=1e-3)
    assert 0.17 < low < 0.22
    assert 0.29 < high < 0.35
    assert VOL < at_the_money(extended(quotes, closes_at(0.4, years=1)))[-1] < 0.28


def test_past_dividends_go_on_where_a_short_chain_cannot_tell():
    def yield_after(closes, **known):
        model = around(skewed((0.05, 0.1)), 0.1, closes, **known)
        return np.diff(YEARS * model.carry.mean_yield(YEARS))

    assert yield_after(closes_at(VOL, dividend=0.007)) == pytest.approx(0.028, abs=1e-3)
    assert yield_after(closes_at(VOL)) == pytest.approx(0, abs=1e-12)
    assert yield_after(closes_at(VOL, dividend=0.007), dividend_yield=0) == pytest.approx(
        0, abs=1e-12
    )


def test_a_dividend_within_the_noise_of_a_short_american_chain_moves_no_long_forward():
    def yield_after(half_spread):
        paying = replace(skewed((0.05, 0.1, 0.2)).carry, knots=np.array([0.1, 0.2]))
        paying = replace(paying, rates=np.full(2, 0.05), yields=np.array([0.0, 0.07]))
        model = around(replace(skewed((0.05, 0.1, 0.2)), carry=paying), half_spread)
        return np.diff(YEARS * model.carry.mean_yield(YEARS))

    assert yield_after(0.005) == pytest.approx(0.028, abs=1e-3)
    assert yield_after(0.08) == pytest.approx(0, abs=1e-12)


def test_a_holiday_in_the_last_week_is_not_taken_for_a_lull():
    """Thanksgiving takes a day and a half from the week to 28 November."""
    t = np.array([60, 67, 74]) / 365
    trading = Days.ahead_of(facts(), 1.0).clock(0.15, np.zeros(1)).elapsed(np.append(0, t))
    model = skewed(t)
    steady = model.surface.log_vols[[0] * 3]
    dipping = steady + np.log(np.diff(trading) / np.diff(t, prepend=0))[:, None] / 2

    def long_vol(log_vols, **known):
        fit = replace(model, surface=replace(model.surface, log_vols=log_vols))
        return at_the_money(around(fit, 0.005, exercise="european", **known))

    assert long_vol(dipping) == pytest.approx(long_vol(steady, closed_day_weight=1), rel=0.01)
    assert (long_vol(dipping, closed_day_weight=1) < 0.97 * long_vol(dipping)).all()


def test_an_index_reverts_from_a_crash_and_from_a_lull():
    def long_vol(factor):
        model = skewed((0.02, 0.04))
        model = with_log_vols_moved(model, np.log(factor))
        model = replace(model, surface=replace(model.surface, width=0.3 * factor))
        return at_the_money(around(model, symbol="SPX"))[-1]

    assert 0.25 < long_vol(2.5) < 0.4
    assert 0.13 < long_vol(0.3) < 0.2


def test_the_skew_flattens_and_no_arbitrage_appears():
    fit = skewed((0.05, 0.1, 0.2))
    model, t = around(fit), np.array([0.2, 0.21, 0.3, 0.5, 1.0, 4.0, 16.0])
    skews = at_the_money_skews(model, t)
    assert skews[5] / skews[4] == pytest.approx(0.5, abs=0.1)
    assert (np.diff(skews[2:]) > 0).all()
    forwards, moneyness = model.carry.forward(t)[:, None], np.linspace(0.7, 1.4, 15)
    grid = option_grid(t, moneyness, signs=[1.0], american=False)
    calls = pde_prices(model, replace(grid, strike=(forwards * moneyness).ravel())).price
    calls = calls.reshape(len(t), -1) / forwards / model.carry.discount(t)[:, None]
    assert (np.diff(calls, axis=0) > 0).all()
    assert (np.diff(calls, 2, axis=1) > 0).all()


def test_no_listed_price_moves():
    fit = with_dividends(skewed(), [0.2, 0.45], [0.5, 0.5])
    listed = option_grid(fit.surface.expiries, [85, 100, 115])
    assert pde_prices(around(fit), listed).price == pytest.approx(
        pde_prices(fit, listed).price, abs=1e-9
    )


def test_it_follows_a_move_of_the_quotes_and_the_passing_of_days():
    model = around(skewed())
    higher = with_log_vols_moved(model, np.log(1.05))
    assert at_the_money(higher) / at_the_money(model) == pytest.approx(1.05, abs=0.003)
    spots = np.array([70.0, 100.0, 130.0])
    later = rolled(model, 0.12).surface.vol(YEARS, spots)
    assert later == pytest.approx(model.surface.vol(YEARS + 0.12, spots), rel=0.01)


def test_the_exported_tables_hold_it():
    model = around(with_dividends(skewed((0.05, 0.1)), [0.06], [1.0]))
    curve = curves(model).set_index("t")
    assert curve["forward"].loc[YEARS].to_numpy() == pytest.approx(model.carry.forward(YEARS))
    # Another pricer would sum the table's variance over its own steps.
    vols = surface_table(model).pivot(index="t", columns="spot", values="local_vol")[100.0]
    t = np.linspace(0, 10, 36501)
    exact = model.surface.variance(t[:-1], t[1:], np.array([100.0]))[:, 0].cumsum()
    summed = (np.interp((t[:-1] + t[1:]) / 2, vols.index, vols) ** 2).cumsum()
    assert summed[3649::3650] == pytest.approx(exact[3649::3650], rel=0.002)


@pytest.mark.parametrize("american", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("when", "amount"), [(0.01, 0.7), (0.06, 2.0), (0.11, 2.0)])
def test_a_dividend_before_the_first_expiry_is_not_taken_out_of_the_spot(american, when, amount):
    truth = with_dividends(skewed((0.12, 0.3), rate=RATE), [when], [amount])
    grid = option_grid(truth.surface.expiries, np.arange(80, 125, 5), american=american)
    quotes = quotes_around(grid, pde_prices(truth, grid).price, 0.02)
    _, fit = fitted(quotes, exercise="american" if american else "european")
    assert fit.model.carry.spot == pytest.approx(100, abs=0.02)
    assert 0 < fit.first_dividend < 1.1 * amount / 100


def test_a_spot_from_another_minute_is_not_taken_for_a_dividend():
    truth = skewed((0.12, 0.3), rate=RATE)
    grid = option_grid(truth.surface.expiries, np.arange(70, 125, 5))
    _, fit = fitted(
        quotes_around(grid, pde_prices(truth, grid).price, 0.02), exercise="american", spot=100.6
    )
    assert (fit.model.carry.spot, fit.first_dividend) == (pytest.approx(100, abs=0.02), 0)


def test_loose_distant_quotes_give_the_same_marks_cold_and_warm():
    def chain(rate, seed):
        truth = skewed((0.1, 0.5, 2.0, 5.0), rate=rate)
        grid = option_grid(truth.surface.expiries, np.arange(80, 125, 10), american=False)
        half = 0.02 + 0.06 * grid.t**2
        mids = pde_prices(truth, grid).price + half * np.random.default_rng(seed).uniform(
            -0.5, 0.5, len(grid)
        )
        return Quotes(grid, mids - half, mids + half)

    yesterday = WarmStart(fitted(chain(0.03, seed=1))[1].model, 1 / 365)
    cold, warm = (fitted(chain(RATE, seed=2), start)[1].model for start in (None, yesterday))
    marks = Vanillas.of([(5.0, 100.0, sign, False) for sign in (1, -1)])
    assert warm.carry.spot == pytest.approx(cold.carry.spot, abs=0.005)
    assert pde_prices(warm, marks).price == pytest.approx(pde_prices(cold, marks).price, abs=0.05)
